"""Fits with `tv`, `s` and `ridge`: their curves, their tests, and their limits under heavy smoothing."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import chi2

import jaxmpl
from benchmarks import time_designs
from jaxmpl import DataError, DataWarning
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.inference.term_tests import weighted_chi_squared_tail
from tests import oracle, paths

FRAME, VISITS = paths.study()
WANING = time_designs.effect_in_time(1, lambda t: -2 * np.exp(-t))
TIMES = [0.2, 0.6, 1.0]


@functools.cache
def fitted(formula):
    return jaxmpl.fit(WANING if "x" in formula else FRAME, formula)


def test_heavy_smoothing_gives_a_constant_effect_and_a_straight_line():
    model, plain = fitted("tv(group, smoothing=1e12) + s(b, smoothing=1e12) + c"), fitted("group + b + c")
    curve = model.effect("group", TIMES)
    assert curve["term"].tolist() == ["group[T.q]"] * 3 + ["group[T.r]"] * 3
    np.testing.assert_allclose(
        curve[["estimate", "se"]], plain.summary()[["coef", "se"]][:2].to_numpy().repeat(3, 0), 1e-6
    )
    line = model.effect("b", [1, 2], reference=3)
    np.testing.assert_allclose(line[["estimate", "se"]], np.outer([2, 1], [-plain.coef["b"], plain.se["b"]]), 1e-6)
    pd.testing.assert_frame_equal(model.summary(), plain.summary()[-1:], rtol=1e-6)
    pd.testing.assert_frame_equal(model.predict(FRAME[:2], TIMES), plain.predict(FRAME[:2], TIMES), rtol=1e-6)
    np.testing.assert_allclose(model.term_tests()["edf"], [2, 1], atol=1e-6)
    assert model.term_tests()["p"].isna().all()


def test_the_tests_hardly_depend_on_the_smoothing():
    light, heavy = (fitted(f"tv(group, smoothing={value}) + s(b, smoothing={value}) + c") for value in (1, 1000))
    np.testing.assert_allclose(light.term_tests()["p"], heavy.term_tests()["p"], rtol=0.1)


def test_the_likelihood_and_the_curves_of_a_smooth_effect_are_those_of_adaptive_quadrature():
    model = fitted("tv(x) + z")
    solution, shapes = model.solution, model.solution.row_model.shapes
    spline, breaks = oracle.msplines(solution.basis), [*solution.basis.breaks(), *shapes.edges]

    def rate(position, x):
        def at(t):
            effect = shapes.at(np.array(t))[:-1] @ position[:8]
            return (
                spline(t) @ position[9:] * np.exp((x - solution.center[0]) * effect - solution.center[-1] * position[8])
            )

        return at

    position, some = oracle.flat(solution.params), WANING[:25]
    expected = 0
    for left, right, x, z in some.to_numpy():
        own, risk = rate(position, x), np.exp(z * position[8])

        def u(t, own=own, risk=risk):
            return risk * paths.accumulated(own, breaks, 0, t)

        expected += paths.row_loglik(u, lambda t, own=own, risk=risk: risk * own(t), 0, left, right, 0)
    assert model.log_likelihood(some) == pytest.approx(expected, abs=1e-3)
    assert model.log_likelihood(WANING) == pytest.approx(model.loglik, rel=1e-10)
    cumulative = model.predict({"x": 1, "z": 0}, TIMES, "cumulative_hazard")["estimate"]
    np.testing.assert_allclose(cumulative, [paths.accumulated(rate(position, 1), breaks, 0, t) for t in TIMES], 1e-4)
    hazards = model.predict({"x": [1, 0], "z": 0}, TIMES, "hazard")
    oracle.assert_delta_method(hazards, solution, lambda z: np.array([rate(z, x)(t) for x in (1, 0) for t in TIMES]))
    ratios = np.divide(*hazards["estimate"].to_numpy().reshape(2, -1))
    np.testing.assert_allclose(model.effect("x", TIMES)["estimate"], np.log(ratios), rtol=1e-9)


def test_a_waning_effect_is_suggested_found_printed_and_drawn():
    advised = fitted("x + z").proportional_hazards_test()
    assert "write tv(x) in" in " ".join(repr(advised).split()) and "tv(x)" in advised._repr_html_()
    assert list(advised) == ["statistic", "df", "p"] and "tv" not in repr(
        fitted("group + b + c").proportional_hazards_test()
    )
    model, at = fitted("tv(x) + z"), np.array([0.5, 1, 2])
    curve, tests = model.effect("x", at), model.term_tests()
    assert (np.abs(curve["estimate"] + 2 * np.exp(-at)) < 2.5 * curve["se"]).all() and tests["p"].item() < 0.01
    assert [line.split() for line in repr(model).splitlines() if "x" in line.partition(" ")[0]] == [
        ["tv(x)", "constant", "effect", p_text(tests["p"].item()), f"{tests['edf'].item():.2f}"]
    ]
    assert model.proportional_hazards_test().index.tolist() == ["z", "(all terms)"]
    ax = model.plot("effect", Figure().add_subplot(), term="x", at=at)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[at, np.exp(curve["estimate"])])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], np.exp([curve["lower"].min(), curve["upper"].max()]))


def test_units_reference_levels_and_counts_change_no_curve():
    expected = fitted("tv(group) + s(b)")
    frame = FRAME.assign(left=FRAME["left"] * 365, right=FRAME["right"] * 365, b=1000 * FRAME["b"] + 5)
    model = jaxmpl.fit(frame, 'tv(C(group, contr.treatment("q"))) + s(b)')
    np.testing.assert_allclose(model.term_tests()[["edf", "p"]], expected.term_tests()[["edf", "p"]], rtol=1e-4)
    np.testing.assert_allclose(
        model.effect("group", np.multiply(TIMES, 365))["estimate"][:3],
        -expected.effect("group", TIMES)["estimate"][:3],
        1e-4,
    )
    np.testing.assert_allclose(model.effect("b", [1005], 2005)["se"], expected.effect("b", [1], 2)["se"], rtol=1e-4)
    counts = np.arange(120) % 3 + 1
    weighted = jaxmpl.fit(FRAME.assign(k=counts), "tv(a) + s(b) + ridge(c)", weights="k")
    repeated = jaxmpl.fit(FRAME.iloc[np.arange(120).repeat(counts)], "tv(a) + s(b) + ridge(c)")
    np.testing.assert_allclose(weighted.coef, repeated.coef, rtol=1e-5, atol=1e-8)


def test_a_path_cut_into_more_pieces_gives_the_same_smooth_effect():
    more = pd.concat([VISITS, VISITS.assign(time=VISITS["time"] + 1e-7)])
    one, other = (jaxmpl.fit(FRAME, "tv(z) + s(b) + stage", **paths.tracked(visits)) for visits in (VISITS, more))
    pd.testing.assert_frame_equal(one.effect("z", TIMES), other.effect("z", TIMES), rtol=1e-9)
    assert one.log_likelihood(FRAME, history=more) == pytest.approx(one.loglik, rel=1e-10)


@pytest.mark.slow
def test_a_ridge_at_a_given_smoothing_is_the_penalty_on_arrays_and_a_transformed_column_takes_its_own_values():
    model = jaxmpl.fit(FRAME, "ridge(a, b, scale=False, smoothing=3) + c")
    data = jaxmpl.Observations(FRAME["left"], FRAME["right"], FRAME[list("abc")])
    expected = jaxmpl.solve(data, penalties=[jaxmpl.Penalty([0, 1], np.eye(2), 3.0)])
    np.testing.assert_allclose(model.summary()[["coef", "se"]].T, [expected.params.beta, expected.se], rtol=1e-6)
    model = jaxmpl.fit(FRAME.assign(size=np.exp(FRAME["b"])), "s(log(size))")
    np.testing.assert_allclose(
        model.effect("size", np.exp([1, 2]), np.e**3)["se"], fitted("s(b)").effect("b", [1, 2], 3)["se"]
    )


@pytest.mark.slow
def test_periods_are_the_history_that_switches_columns_and_have_a_likelihood_ratio():
    options = {"basis": "piecewise", "knots": [0, 0.5, 1, 9], "smoothing": 0}
    model, plain = (jaxmpl.fit(FRAME, formula, **options) for formula in ("tv(a, breaks=[1]) + b", "a + b"))
    periods = [FRAME.assign(time=0, early=FRAME["a"], late=0), FRAME.assign(time=1, early=0, late=FRAME["a"])]
    by_hand = jaxmpl.fit(FRAME, "early + late + b", **options, **paths.tracked(pd.concat(periods)))
    np.testing.assert_allclose(model.summary(), by_hand.summary(), rtol=1e-6)
    np.testing.assert_allclose(model.effect("a", [0, 1, 1.01])["estimate"], by_hand.coef.iloc[[0, 0, 1]], rtol=1e-6)
    assert model.term_tests()["p"].item() == pytest.approx(by_hand.wald_test({"early": 1, "late": -1})["p"].item())
    for larger in (model, by_hand):
        test = larger.likelihood_ratio_test(plain).iloc[0]
        assert test.tolist()[:2] == pytest.approx([2 * (model.loglik - plain.loglik), 1])


@pytest.mark.slow
@pytest.mark.optimized
def test_a_ridge_fits_500_columns_to_200_rows_and_gives_no_test():
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(200, 500)), rng.normal(size=500) / 15
    times = rng.exponential(size=200) / np.exp(x @ beta)
    frame = pd.DataFrame(x).add_prefix("g").assign(left=np.minimum(times, 3), right=np.where(times < 3, times, np.inf))
    model = jaxmpl.fit(frame, f"ridge({', '.join(frame.columns[:500])})")
    assert model.converged and np.corrcoef(model.coef, beta)[0, 1] > 0.25
    assert "not tested" in repr(model) and len(repr(model).splitlines()) < 15


@given(st.floats(0.01, 0.95), st.floats(1e-4, 600), st.integers(1, 400))
def test_the_tail_of_a_weighted_sum_is_that_of_known_cases(weight, statistic, count):
    """Each weight twice makes a sum of two exponentials."""
    expected = (np.exp(-statistic / 2) - weight * np.exp(-statistic / (2 * weight))) / (1 - weight)
    found = weighted_chi_squared_tail(statistic, np.array([1, 1, weight, weight, 0]))
    assert found == pytest.approx(expected, rel=1e-8, abs=0)
    found = weighted_chi_squared_tail(weight * statistic, np.full(count, weight))
    assert found == pytest.approx(chi2.sf(statistic, count), rel=1e-8, abs=0)


def test_what_a_term_cannot_answer_is_refused_or_warned_of():
    model = fitted("tv(group) + s(b)")
    for ask, message in [
        (lambda: model.effect("c", TIMES), "'group', 'b'; not 'c'"),
        (lambda: model.plot("effect"), "Name one"),
        (lambda: model.effect("group", TIMES, reference=1), "takes no `reference`"),
        (lambda: model.effect("b", ["old"]), "list of numbers"),
        (lambda: model.plot("forest"), "no one ratio"),
        (lambda: model.wald_test(["s(b)", "tv(group)"]), "test of its own"),
        (lambda: model.likelihood_ratio_test(fitted("group + b + c")), r"penalized term tv\(group\)"),
        (lambda: model.solution.linear_predictor(np.zeros(25)), "`tv` term"),
        (lambda: fitted("group + b + c").effect("b"), "no `tv` or `s` term"),
    ]:
        with pytest.raises(DataError, match=message):
            ask()
    for ask in (
        lambda: model.effect("b", [99]),
        lambda: model.effect("group", [99]),
        lambda: model.predict(FRAME.assign(b=-9), 1),
    ):
        with pytest.warns(DataWarning, match="extrapolation"):
            ask()
