import jax
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl import Status
from tests import oracle
from tests.samples import BASES, changed, rich, simple

seeds = st.integers(0, 10**6)


def standard_errors(solution):
    return np.sqrt(np.diagonal(solution.covariance))[: len(solution.params.beta)]


@pytest.mark.parametrize(
    "solver",
    [jaxmpl.Newton(), jaxmpl.NewtonMI()],
    ids=["newton", "newton_mi"],
)
def test_a_step_basis_without_smoothing_is_a_poisson_glm(solver):
    data = rich(n=300)
    time = np.where(data.left > 0, data.left, data.right)
    event = data.left == data.right
    data = changed(data, left=time, right=np.where(event, time, np.inf))
    knots = np.array([0, 0.5, 0.8, time.max()])
    solution = jaxmpl.solve(data, jaxmpl.PiecewiseConstant(knots), smoothing=0, solver=solver)

    exposure = np.minimum(time[:, None], knots[1:]) - np.maximum(data.entry[:, None], knots[:-1])
    row, piece = np.nonzero(exposure > 0)
    glm = sm.GLM(
        event[row] & (time[row] <= knots[1:][piece]),
        np.c_[data.x[row] - data.center, np.eye(6)[3 * data.strata[row] + piece]],
        sm.families.Poisson(),
        offset=np.log(exposure[row, piece]) + data.offset[row],
        var_weights=data.weights[row],
    ).fit(tol=1e-13)
    np.testing.assert_allclose(solution.params.beta, glm.params[:3], rtol=1e-8)
    np.testing.assert_allclose(np.ravel(solution.params.theta), np.exp(glm.params[3:]), rtol=1e-8)
    np.testing.assert_allclose(standard_errors(solution), glm.bse[:3], rtol=1e-5)
    assert solution.edf == pytest.approx(9)


@given(seeds, st.sampled_from([0.0, 0.25, 1.0]), st.sampled_from([1e-5, 1e-2, 10.0, "reml", "marginal", "auto"]))
def test_the_kkt_conditions_hold(seed, exact, smoothing):
    data = simple(seed, exact=exact)
    solution = jaxmpl.solve(data, smoothing=smoothing)
    assert solution.converged and (solution.params.theta >= 0).all()
    assert oracle.kkt_violation(solution, data) < 1e-7
    expected = oracle.row_logliks(solution.params.beta, solution.params.theta, data, solution.basis).sum()
    assert solution.loglik == pytest.approx(expected, abs=1e-8)


@given(seeds)
def test_the_kkt_conditions_hold_with_entry_weights_offsets_and_strata(seed):
    data = rich(seed)
    solution = jaxmpl.solve(data)
    assert solution.converged and solution.params.theta.shape == (2, 14)
    assert oracle.kkt_violation(solution, data) < 1e-7


def test_many_rows_are_summed_in_blocks_to_the_same_optimum():
    data = simple(n=5000)
    solution = jaxmpl.solve(data, knots=5)
    assert solution.converged and oracle.kkt_violation(solution, data) < 1e-7


@pytest.mark.parametrize("kind", ["bayesian", "sandwich", "robust", "clustered"])
def test_covariances_follow_their_formulas_with_held_coefficients_removed(kind):
    data = changed(rich(), cluster=np.arange(120) // 4 if kind == "clustered" else None)
    solution = jaxmpl.solve(data, smoothing="reml", covariance="robust" if kind == "clustered" else kind)
    assert (solution.params.theta == 0).any()
    information, inverse = oracle.inverse_information(solution, data)
    scores = oracle.row_scores(oracle.flat(solution.params), data, solution.basis)
    totals = (scores * data.weights[:, None]).reshape(30, 4, -1).sum(axis=1)
    filling = {"sandwich": information, "robust": (scores.T * data.weights) @ scores, "clustered": totals.T @ totals}
    expected = inverse @ filling[kind] @ inverse if kind in filling else inverse
    np.testing.assert_allclose(solution.covariance, expected, rtol=1e-4, atol=1e-8)
    assert solution.edf == pytest.approx(np.trace(inverse @ information), rel=1e-5)


@pytest.mark.parametrize(("basis", "smoothing"), [("mspline", "reml"), *((basis, "auto") for basis in BASES)])
@given(time=st.floats(-6, 9), size=st.floats(-6, 6), seed=seeds)
def test_units_of_time_and_of_covariates_change_nothing(basis, smoothing, time, size, seed):
    data, unit, scale = simple(seed), 10**time, np.array([10**size, 1, -(10**-size)])
    other = changed(data, left=data.left * unit, right=data.right * unit, x=(data.x + np.array([0, 2000, 0])) * scale)
    first, second = (jaxmpl.solve(rows, basis, smoothing=smoothing) for rows in (data, other))
    assert first.converged and second.converged
    np.testing.assert_allclose(second.params.beta * scale, first.params.beta, atol=1e-7)
    np.testing.assert_allclose(standard_errors(second) * np.abs(scale), standard_errors(first), rtol=1e-6)
    power = {"piecewise": 2, "mspline": 5 * (smoothing == "reml")}.get(basis, 5)
    assert float(second.smoothing) == pytest.approx(float(first.smoothing) * unit**power, rel=1e-5)
    times = np.array([0.3, 0.6, 1.0])
    np.testing.assert_allclose(
        jaxmpl.survival(second.params.theta, second.basis, times * unit),
        jaxmpl.survival(first.params.theta, first.basis, times),
        atol=1e-7,
    )


@pytest.mark.parametrize("basis", ["mspline", "gaussian"])
@given(seed=seeds)
def test_whole_weights_equal_repeated_rows_in_any_order(basis, seed):
    data, rng = simple(seed, 70), np.random.default_rng(seed)
    counts = rng.permutation(np.arange(70) % 4)
    rows = rng.permutation(np.repeat(np.arange(70), counts))
    weighted = jaxmpl.solve(changed(data, weights=counts), basis)
    repeated = jaxmpl.solve(jaxmpl.Observations(data.left[rows], data.right[rows], data.x[rows]), basis)
    np.testing.assert_allclose(weighted.basis.knots, repeated.basis.knots, rtol=1e-13 * (basis == "mspline"))
    np.testing.assert_allclose(weighted.params.beta, repeated.params.beta, atol=1e-8)
    np.testing.assert_allclose(weighted.covariance, repeated.covariance, rtol=1e-5, atol=1e-9)


def test_solve_works_under_jit_and_vmap_and_a_bad_lane_gets_its_own_status():
    sets = [simple(seed) for seed in range(3)]
    sets += [changed(sets[0], right=np.full(120, np.inf)), changed(sets[0], left=-sets[0].left)]
    batch = jax.jit(jax.vmap(jaxmpl.solve))(jax.tree.map(lambda *leaves: np.stack(leaves), *sets))
    assert batch.status.tolist() == [0, 0, 0, Status.NO_EVENTS, Status.INVALID_DATA]
    assert np.isnan(batch.params.beta[3:]).all()
    for lane in range(3):
        solution = jax.tree.map(lambda leaf: leaf[lane], batch)  # noqa: B023
        assert oracle.kkt_violation(solution, sets[lane]) < 1e-7
        np.testing.assert_allclose(solution.params.beta, jaxmpl.solve(sets[lane]).params.beta, atol=1e-9)


def test_under_jit_bad_knots_and_smoothing_are_statuses():
    data = simple()
    status = jax.jit(lambda knots, smoothing: jaxmpl.solve(data, knots=knots, smoothing=smoothing).status)
    assert status(np.array([0, 0.5, 9]), 1.0) == Status.CONVERGED
    assert status(np.array([0, 0.5, 0.6]), 1.0) == status(np.array([0, 10.0, 9]), 1.0) == Status.INVALID_BASIS
    assert status(np.array([0, 0.5, 9]), -1.0) == Status.INVALID_SMOOTHING


def test_float32_inputs_give_a_float32_fit_even_with_time_in_seconds():
    data = simple()
    seconds = jaxmpl.Observations(*(np.float32(part) for part in (data.left * 3e7, data.right * 3e7, data.x)))
    single, double = jaxmpl.solve(seconds), jaxmpl.solve(data)
    assert single.converged and single.params.theta.dtype == single.covariance.dtype == np.float32
    assert (np.abs(single.params.beta - double.params.beta) < 0.02 * standard_errors(double)).all()


def test_a_row_of_weight_zero_cannot_overflow_the_fit():
    data = simple()
    weights = 1.0 * (np.arange(120) > 0)
    wild = changed(data, x=np.where(weights[:, None] > 0, data.x, 1e6), weights=weights)
    expected = jaxmpl.solve(jaxmpl.Observations(data.left[1:], data.right[1:], data.x[1:]))
    np.testing.assert_allclose(jaxmpl.solve(wild).params.beta, expected.params.beta, atol=1e-9)


def test_a_level_with_no_events_has_an_infinite_coefficient():
    data = simple()
    x = np.c_[np.isinf(data.right) & (np.arange(120) % 2 == 0), data.x[:, 1:]]
    assert jaxmpl.solve(changed(data, x=x)).status == Status.INFINITE_COEFFICIENT


def test_a_redundant_column_is_not_called_converged():
    data = simple()
    assert jaxmpl.solve(changed(data, x=data.x[:, [0, 1, 1]])).status == Status.INFINITE_COEFFICIENT


@pytest.mark.parametrize("make", [simple, rich])
def test_only_left_censored_rows_have_no_finite_estimate(make):
    data = make()
    seen = np.isfinite(data.right)
    # The others keep their time at risk, but have no weight.
    data = changed(data, left=np.where(seen, 0, data.left), weights=data.weights * seen)
    solution = jaxmpl.solve(data)
    assert solution.status == Status.NO_EVENTS and np.isnan(solution.params.beta).all()


def test_a_stratum_without_events_has_no_hazard():
    data = rich()
    data = changed(data, strata=np.isinf(data.right) & (np.arange(120) % 2 == 0))
    solution = jaxmpl.solve(data)
    assert solution.converged and (solution.params.theta[1] == 0).all()
    assert oracle.kkt_violation(solution, data) < 1e-7


def test_fifty_data_sets_of_about_500_rows_compile_at_most_four_times(compilations):
    for seed, n in enumerate(np.linspace(400, 600, 50).astype(int)):
        assert jaxmpl.solve(simple(seed, n)).converged
    assert 1 <= len(compilations) <= 4


def test_new_smoothing_values_and_knot_positions_do_not_recompile(compilations):
    data = simple()
    jaxmpl.solve(data, knots=[0, 0.5, 9], smoothing=1)
    compilations.clear()
    assert jaxmpl.solve(data, knots=[0, 0.7, 8], smoothing=0.02).converged
    assert compilations == []
    with pytest.raises(jaxmpl.DataError, match="span the data"):
        jaxmpl.solve(data, knots=[0, 0.5, 0.6], smoothing=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": "msplines"}, "Did you mean 'mspline'"),
        ({"smoothing": -1}, "not negative"),
        ({"smoothing": "gcv"}, "'reml'"),
        ({"knots": 10**6}, "limit is 200"),
        ({"knots": 2.5}, "number of interior knots"),
        ({"order": 0}, "order"),
        ({"solver": jaxmpl.Newton}, "jaxmpl.Newton"),
        ({"basis": jaxmpl.MSpline([0, 9]), "knots": 3}, "its own knots"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(jaxmpl.DataError, match=words):
        jaxmpl.solve(simple(), **options)


def test_a_fit_of_constants_inside_jit_is_the_same_fit_and_has_no_table_there():
    data = simple()

    def inside(scale):
        solution = jaxmpl.solve(data)
        with pytest.raises(jaxmpl.DataError, match="inside `jit`"):
            solution.summary()
        return scale * solution.se

    np.testing.assert_allclose(jax.jit(inside)(2.0), 2 * standard_errors(jaxmpl.solve(data)))


def test_the_table_of_a_failed_fit_comes_with_a_warning():
    with pytest.warns(jaxmpl.ConvergenceWarning, match="no events"):
        assert jaxmpl.solve(changed(simple(), right=np.full(120, np.inf))).summary().isna().all(axis=None)
