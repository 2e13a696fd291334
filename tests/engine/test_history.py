"""Covariates that change with time, on arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl import DataError, History, Observations, Status
from tests import oracle, paths, samples

PLAIN, RICH = samples.simple(), samples.rich()
TABLE, RICH_TABLE = paths.measured(PLAIN), paths.measured(RICH)
DATA = paths.with_history(PLAIN, TABLE)
OPTIONS = {"knots": 3, "smoothing": "reml"}
_log_likelihood = jax.jit(jaxmpl.log_likelihood, static_argnames="family")


@functools.cache
def solved():
    return jaxmpl.solve(DATA, **OPTIONS)


def assert_same_fit(found, expected):
    assert found.converged
    for name in ("loglik", "smoothing", "covariance"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(oracle.flat(found.params), oracle.flat(expected.params), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("r", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_fit_is_the_maximum_of_the_likelihood_written_as_loops_with_its_information(r):
    data, family = paths.with_history(RICH, RICH_TABLE), "odds" if r else "hazards"
    fit = jaxmpl.solve(data, **OPTIONS, family=family, covariance="sandwich")
    position, rest = oracle.flat(fit.params), (RICH, RICH_TABLE, fit.basis, np.asarray(fit.center), r)
    assert fit.converged
    assert fit.loglik == pytest.approx(RICH.weights @ paths.row_logliks(position, *rest), rel=1e-10)

    def score(position):
        return RICH.weights @ paths.row_scores(position, *rest)

    free, penalty = position != 0, oracle.penalty_hessian(fit)
    np.testing.assert_allclose((score(position) - penalty @ position)[free], 0, atol=1e-6)
    whole = jax.jit(jax.hessian(lambda z: jaxmpl.log_likelihood(jaxmpl.Params(z[:4], z[4:]), data, fit.basis, family)))
    information, step = -np.asarray(whole(position)), 1e-6 * free
    np.testing.assert_allclose(2 * information @ step, score(position - step) - score(position + step), rtol=1e-5)
    inverse = np.linalg.inv((information + penalty)[np.ix_(free, free)])
    expected = inverse @ information[np.ix_(free, free)] @ inverse
    np.testing.assert_allclose(fit.covariance[np.ix_(free, free)], expected, rtol=1e-5, atol=1e-9)


@given(st.integers(0, 10**6))
def test_the_likelihood_is_that_of_the_loops_for_any_history_in_any_order(seed):
    data, basis = samples.rich(seed, 20), jaxmpl.MSpline(np.array([0, 0.4, 1, 9]))
    table, rng = paths.measured(data, seed).sample(frac=1, random_state=seed), np.random.default_rng(seed)
    params, both = jaxmpl.Params(rng.normal(size=4) / 3, rng.uniform(0.2, 1, (2, 5))), paths.with_history(data, table)
    expected = data.weights @ paths.row_logliks(oracle.flat(params), data, table, basis, both.center, 1)
    assert _log_likelihood(params, both, basis, family="odds") == pytest.approx(expected, rel=1e-9)


def test_a_history_that_never_changes_gives_the_plain_fit():
    table = TABLE.assign(z=TABLE.groupby("id")["z"].transform("first"))
    plain = samples.changed(PLAIN, x=np.c_[PLAIN.x, table["z"][::4]])
    assert_same_fit(jaxmpl.solve(paths.with_history(PLAIN, table), **OPTIONS), jaxmpl.solve(plain, **OPTIONS))


def test_cutting_a_path_and_measuring_after_the_end_change_nothing():
    early = TABLE[TABLE["time"] == 0][:20].assign(time=1e-4)
    late = pd.DataFrame({"id": range(10), "time": [50, np.inf] * 5, "z": np.nan})
    assert_same_fit(jaxmpl.solve(paths.with_history(PLAIN, pd.concat([late, TABLE, early])), **OPTIONS), solved())


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table.assign(time=table["time"] + 1e-3 * (table.index == 0)),
        lambda table: table[table["id"] != 7],
        lambda table: table.assign(z=table["z"].where(table.index != 0)),
        lambda table: table.assign(time=table["time"].where(table.index != 1)),
        lambda table: pd.concat([table, table[:1].assign(z=9)]),
    ],
    ids=["late start", "no measurement", "no value", "no time", "two values"],
)
def test_a_faulty_history_gives_a_status(damage):
    assert jaxmpl.solve(paths.with_history(PLAIN, damage(TABLE)), **OPTIONS).status == Status.INVALID_DATA


def test_a_batch_gives_each_data_set_its_own_fit():
    shorter = paths.with_history(PLAIN, TABLE[TABLE.index % 40 != 3])
    batch = jaxmpl.solve_many([shorter, DATA], **OPTIONS)
    for index, expected in enumerate([jaxmpl.solve(shorter, **OPTIONS), solved()]):
        assert_same_fit(jax.tree.map(lambda leaf, index=index: leaf[index], batch), expected)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["map", "vmap", "jit"])
def test_stacked_histories_are_fitted_in_lanes_and_under_transformations(how):
    values = np.stack([TABLE["z"], 2 * TABLE["z"]])

    def fit(values):
        twice = [np.stack([part] * 2) for part in (PLAIN.left, PLAIN.right, PLAIN.x, TABLE["id"], TABLE["time"])]
        data = Observations(*twice[:3], history=History(*twice[3:], values))
        return jaxmpl.solve_many(data, **OPTIONS, schedule=how.replace("jit", "vmap")).params.beta

    expected = np.asarray(solved().params.beta) / [[1, 1, 1, 1], [1, 1, 1, 2]]
    np.testing.assert_allclose((jax.jit(fit) if how == "jit" else fit)(values), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_through_the_fit_is_that_of_refitting():
    def effect(time, z):
        return jaxmpl.solve(samples.changed(PLAIN, history=History(TABLE["id"], time, z)), **OPTIONS).params.beta[3]

    point, rng = [TABLE[name].to_numpy() for name in ("time", "z")], np.random.default_rng(0)
    at_an_end = (point[0] == 0) | (point[0] == PLAIN.left.repeat(4))
    steps = [1e-6 * rng.normal(size=len(TABLE)) * moves for moves in (~at_an_end, 1)]
    gradients = jax.jit(jax.grad(effect, (0, 1)))(*point)
    for index, (gradient, step) in enumerate(zip(gradients, steps, strict=True)):
        up, down = ([part + sign * step * (at == index) for at, part in enumerate(point)] for sign in (1, -1))
        assert gradient @ step == pytest.approx(float(effect(*up) - effect(*down)) / 2, rel=1e-3)


@pytest.mark.slow
def test_float32_and_many_blocks_give_the_same_coefficients():
    many = samples.simple(n=5000)
    table = paths.measured(many)
    fit = jaxmpl.solve(paths.with_history(many, table), **OPTIONS)
    expected = paths.row_logliks(oracle.flat(fit.params), many, table, fit.basis, np.asarray(fit.center)).sum()
    assert fit.loglik == pytest.approx(expected, rel=1e-10)
    single = jaxmpl.solve(jax.tree.map(lambda a: jnp.float32(a) if a.dtype == float else a, DATA), **OPTIONS)
    assert single.params.beta.dtype == np.float32
    assert np.max(np.abs(single.params.beta - solved().params.beta) / solved().se) < 0.02


def test_what_cannot_take_a_history_says_so():
    params, basis = solved().params, solved().basis
    for refused in (
        lambda: jaxmpl.row_log_likelihood(0.0, params.theta, DATA, basis),
        lambda: jaxmpl.analytic.score(params, DATA, basis, 0.0),
        lambda: jaxmpl.study.fit_pl(DATA),
    ):
        with pytest.raises(DataError, match="with a `history`"):
            refused()
    for history, message in [
        (lambda: History([0, 120], [0, 0], [1, 2]), "names row 120"),
        (lambda: History([0, -1], [0, 0], [1, 2]), "positions among the rows"),
        (lambda: History([0, 1], [0], [1, 2]), "have shapes"),
        (lambda: TABLE, "must be a jaxmpl.History"),
    ]:
        with pytest.raises(DataError, match=message):
            samples.changed(PLAIN, history=history())
