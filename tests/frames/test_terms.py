"""The columns, shapes and penalties of `tv`, `s` and `ridge`, with no fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from jaxmpl import DataError
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import read_sample
from jaxmpl.frames.terms.curved_basis import place_curves
from tests import paths

FRAME = paths.study()[0]


def read(formula, frame=FRAME):
    return read_sample(frame, formula, OutcomeColumns("left", "right", None, None, None, None, None), {})


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_penalty_of_a_bend_is_its_squared_curvature_and_beyond_the_knots_it_is_straight(seed, count):
    rng = np.random.default_rng(seed)
    bends = place_curves(rng.lognormal(0, 2, 50), count)
    beta, width = rng.normal(size=count), np.ptp(bends.knots)
    second = CubicSpline(bends.knots / width, bends.at(bends.knots) @ beta, bc_type="natural")(bends.knots / width, 2)
    integral = np.diff(bends.knots / width) @ (second[1:] ** 2 + second[1:] * second[:-1] + second[:-1] ** 2) / 3
    assert integral == pytest.approx(beta @ beta, rel=1e-5)
    beyond = bends.at(bends.knots[-1] + width * np.arange(3)) @ beta
    assert beyond[2] - beyond[1] == pytest.approx(beyond[1] - beyond[0])


def test_the_coefficients_keep_the_formulas_order_and_a_term_may_be_repeated_plainly():
    expansion = read("tv(group, breaks=[1]) + b + s(b, knots=2) + ridge(a, np.log(c + 9))").layout.expansion
    assert expansion.names == [
        *(f"group[T.{level}] {period}" for level in "qr" for period in ("(0, 1]", "after 1")),
        *("b[line]", "b[bend 1]", "b[bend 2]", "a", "np.log(c + 9)"),
    ]
    assert list(expansion.terms) == ["tv(group, breaks=[1])", "s(b, knots=2)", "ridge(a, np.log(c + 9))"]


def test_each_term_keeps_its_shapes_when_another_adds_edges():
    times = np.r_[np.linspace(0, 4, 50), 0.7, 0.7 + 1e-12]
    both = read("tv(a, breaks=[0.7]) + tv(b) + c").shapes.at(times)
    np.testing.assert_array_equal(both[:, :2], np.c_[times <= 0.7, times > 0.7])
    np.testing.assert_allclose(both[:, 2:-1], read("tv(b)").shapes.at(times), atol=1e-12)
    assert (both[:, [2, -1]].round(12) == 1).all()


def test_a_ridge_penalizes_the_variance_that_each_term_adds_unless_told_not_to():
    beta = np.array([0.3, -1, 2])
    sample = read("ridge(b, group)")
    parts = FRAME["b"] * 0.3, FRAME["group"].map({"p": 0, "q": -1, "r": 2})
    assert beta @ sample.penalties["ridge(b, group)"][0].matrix @ beta == pytest.approx(sum(map(np.var, parts)))
    ((penalty, _),) = read("ridge(b, group, scale=False, smoothing=2)").penalties.values()
    assert penalty.matrix.tolist() == np.eye(3).tolist() and penalty.smoothing == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(a)", "at least three values"),
        ("s(group)", "A factor has no curve"),
        ("s(b):a", "part of an interaction"),
        ("s(b, c)", "takes one column"),
        ("ridge(b + c)", "Put commas"),
        ("tv(s(b))", "term of its own"),
        ("tv(b) + s(b)", "is in both"),
        ("s(b, k=5)", "It takes smoothing, knots"),
        ("s(b, smoothing=-1)", "not negative"),
        ("tv(a, breaks=[2, 1])", "increasing order"),
        ("tv(a, breaks=c(1, 2))", r"such as \[12, 24\]"),
        ("tv(a, breaks=[1], smoothing=1)", "nothing is smoothed"),
        ("tv(a, breaks=[1, 99])", "no event can lie in the period after 99"),
        ("tv(a) + I(2 * a)", "collinear"),
        ("tt(a)", r"write tv\(a\)"),
    ],
)
def test_a_term_that_cannot_be_fitted_says_what_to_write(formula, message):
    with pytest.raises(DataError, match=message):
        read(formula)
