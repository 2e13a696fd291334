import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxmpl
from jaxmpl import DataError, Penalty
from tests import oracle
from tests.samples import changed, transformed

BETA = np.r_[0.5, np.sin(np.arange(6.0)) / 2, 0.6, -0.6, 0]
KNOTS = np.array([0, 0.4, 0.8, 1.3, 3.0])
DIFFERENCES = np.diff(np.eye(6), 2, axis=0)
SPLINE, RIDGE = (range(1, 7), DIFFERENCES.T @ DIFFERENCES), ([9, 7, 8], np.diag([1.0, 2, 3]))
APART = [Penalty(*SPLINE), Penalty(*RIDGE)]
OVERLAPPING = [Penalty(*SPLINE), Penalty(slice(4, 10), np.eye(6))]


def sample(seed=0, beta=BETA):
    return transformed(seed, 250, 0.01, beta)


def scipy_fit(data, smoothing, penalties):
    """L-BFGS-B on the oracle's likelihood, then Newton's method over the free coefficients."""
    hessian = np.pad(2 * smoothing * oracle.roughness(KNOTS), (10, 0))
    for penalty in penalties:
        hessian[np.ix_(penalty.columns, penalty.columns)] += 2 * penalty.smoothing * penalty.matrix

    def loss(z):
        value = oracle.row_logliks(z[:10], z[10:], data, KNOTS).sum() - z @ hessian @ z / 2
        return -value, hessian @ z - oracle.row_scores(z, data, KNOTS).sum(axis=0)

    bounds = [(None, None)] * 10 + [(1e-12, None)] * 6
    z = optimize.minimize(loss, np.r_[np.zeros(10), np.ones(6)], jac=True, bounds=bounds, tol=1e-13).x
    free = np.abs(z) > 1e-10
    z *= free
    for _ in range(3):
        z[free] -= np.linalg.solve((oracle.information(z, data, KNOTS) + hessian)[np.ix_(free, free)], loss(z)[1][free])
    return z, -loss(z)[0]


@pytest.mark.parametrize(("spline", "ridge"), [(0, 5), (5, 0), (0.3, 40), (1e4, 0.1)])
def test_at_given_smoothing_values_the_optimum_is_scipys(spline, ridge):
    data, penalties = sample(), [Penalty(*SPLINE, spline), Penalty(*RIDGE, ridge)]
    solution = jaxmpl.solve(data, knots=KNOTS, smoothing=0.05, penalties=penalties)
    position, value = scipy_fit(data, 0.05, penalties)
    np.testing.assert_allclose(oracle.flat(solution.params), position, atol=1e-7)
    np.testing.assert_allclose(
        solution.covariance, oracle.inverse_information(solution, data, 0, penalties)[1], 1e-4, 1e-8
    )
    assert solution.penalty_smoothing.tolist() == [spline, ridge] and solution.smoothing == 0.05
    objective = jax.jit(jaxmpl.penalized_log_likelihood, static_argnums=4)
    assert objective(solution.params, data, solution.basis, 0.05, "hazards", penalties) == pytest.approx(value)


def test_under_enormous_smoothing_only_the_unpenalized_shapes_are_left_with_their_standard_errors():
    data, penalties = sample(), [Penalty(*SPLINE, 1e15), Penalty(*RIDGE, 1e15)]
    stiff = jaxmpl.solve(data, knots=KNOTS, smoothing=0.05, penalties=penalties)
    left = np.c_[np.eye(10)[0], np.r_[0, np.ones(6), 0, 0, 0], np.r_[0, np.arange(6), 0, 0, 0]]
    plain = jaxmpl.solve(changed(data, x=data.x @ left), knots=KNOTS, smoothing=0.05)
    assert stiff.converged and stiff.edf == pytest.approx(plain.edf)
    np.testing.assert_allclose(stiff.params.beta, left @ plain.params.beta, atol=1e-8)
    np.testing.assert_allclose(stiff.covariance[:10, :10], left @ plain.covariance[:3, :3] @ left.T, atol=1e-8)


def fellner_schall(solution, data, penalties):
    """For each penalty, the freedom that it leaves and its cost."""
    position, inverse = oracle.flat(solution.params), oracle.inverse_information(solution, data, 0, penalties)[1]
    matrices = list(oracle.embedded(solution, penalties, len(position)))
    prior = np.linalg.pinv(sum(matrices), 1e-14, hermitian=True)
    return np.array([(np.trace((prior - inverse) @ matrix), position @ matrix @ position) for matrix in matrices]).T


@pytest.mark.parametrize("penalties", [APART, OVERLAPPING], ids=["apart", "overlapping"])
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0, 0.3, 1]))
def test_each_chosen_value_solves_its_equation_or_stops_where_no_freedom_is_left(penalties, seed, size):
    data = sample(seed, size * BETA)
    solution = jaxmpl.solve(data, smoothing="reml", penalties=penalties)
    assert solution.converged and oracle.kkt_violation(solution, data, 0, penalties) < 1e-7
    left, cost = fellner_schall(solution, data, penalties)
    assert ((np.abs(left - cost) < 1e-4) | (left < 1.01e-3)).all()


def test_the_baselines_value_is_chosen_with_them_and_a_given_one_is_kept():
    roots = 0
    for data in map(sample, range(10)):
        solution = jaxmpl.solve(data, smoothing="reml", penalties=APART)
        position, rough = oracle.flat(solution.params), oracle.penalty_hessian(solution)
        nu = np.trace(oracle.inverse_information(solution, data, 0, APART)[1] @ rough)
        roots += abs(solution.basis.size - 2 - nu - position @ rough @ position) < 1e-4
    assert roots > 2
    mixed = [Penalty(*SPLINE, 2.0), Penalty(*RIDGE)]
    solution = jaxmpl.solve(sample(), smoothing=0.05, penalties=mixed)
    left, cost = fellner_schall(solution, sample(), mixed)
    assert (solution.smoothing, solution.penalty_smoothing[0]) == (0.05, 2) and left[1] == pytest.approx(cost[1])


@given(st.integers(0, 10**6))
def test_the_units_of_penalized_columns_change_nothing(seed):
    data, units = sample(seed), 10 ** np.random.default_rng(seed).uniform(-6, 6, 10)
    restated = [Penalty(p.columns, p.matrix * np.outer(*[units[list(p.columns)]] * 2)) for p in APART]
    first = jaxmpl.solve(data, smoothing="reml", penalties=APART)
    second = jaxmpl.solve(changed(data, x=data.x * units), smoothing="reml", penalties=restated)
    np.testing.assert_allclose(
        [second.params.beta * units, second.se * units], [first.params.beta, first.se], 1e-5, 1e-7
    )
    np.testing.assert_allclose(second.penalty_smoothing, first.penalty_smoothing, rtol=1e-5)


def test_a_column_that_the_data_barely_touch_does_not_slow_the_fit():
    for data in map(sample, range(10)):
        faint = changed(data, x=data.x * np.where(np.arange(10) == 6, 1e-9, 1))
        solution = jaxmpl.solve(faint, smoothing="reml", penalties=APART)
        assert solution.converged and solution.iterations < 25


def test_a_ridge_fits_more_columns_than_rows():
    data = transformed(0, 40, 0.01, np.r_[1, np.full(59, 0.15)])
    penalties = [Penalty(np.arange(60) >= 0, np.eye(60))]
    solution = jaxmpl.solve(data, smoothing="reml", penalties=penalties)
    assert solution.converged and solution.edf < 30 and oracle.kkt_violation(solution, data, 0, penalties) < 1e-7


@pytest.mark.parametrize("second", [RIDGE[0], pytest.param([4, 5, 7], marks=pytest.mark.slow)])
def test_gradients_flow_through_the_choice_and_into_given_values_and_matrices(second):
    data = sample(1)
    noise = np.random.default_rng(0).normal(size=250)

    def outputs(shift):
        moved = changed(data, weights=1 + shift[0] * noise, offset=shift[1] * noise)
        penalties = [
            Penalty(SPLINE[0], (DIFFERENCES.T * (1 + shift[2] * np.arange(4))) @ DIFFERENCES),
            Penalty(second, jnp.eye(3) + shift[3]),
            Penalty([0], 1, 2 + shift[4]),
        ]
        fit = jaxmpl.solve(moved, knots=5, smoothing="reml", penalties=penalties)
        logs = jnp.log(jnp.append(fit.penalty_smoothing, fit.smoothing))
        return jnp.concatenate([fit.params.beta, fit.se, logs, fit.edf[None]]), fit.converged

    both = jax.jit(lambda shift: (outputs(shift)[0], *jax.jacrev(outputs, has_aux=True)(shift)))
    _, jacobian, converged = both(np.zeros(5))
    expected = np.transpose([both(step)[0] - both(-step)[0] for step in 1e-4 * np.eye(5)]) / 2e-4
    assert converged and np.abs(expected[20:22, :4]).min() > 1e-3
    np.testing.assert_allclose(jacobian, expected, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize(
    "options",
    [{"smoothing": "reml"}, pytest.param({"smoothing": "adaptive", "family": "odds"}, marks=pytest.mark.slow)],
)
def test_a_batch_with_strata_gives_each_data_set_its_own_values(options):
    sets = [changed(sample(seed), strata=np.arange(250) % 2) for seed in range(3)]
    batch = jaxmpl.solve_many(sets, penalties=APART, **options)
    assert batch.converged.all() and batch.penalty_smoothing.shape == (3, 2)
    for index, data in enumerate(sets):
        found, r = jax.tree.map(lambda leaf, index=index: leaf[index], batch), int("family" in options)
        assert oracle.kkt_violation(found, data, r, APART) < 1e-7
    assert len(set(batch.penalty_smoothing[:, 1].tolist())) == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], np.eye(3)), "must be square, for 2 columns"),
        (([0, 0], np.eye(2)), "twice"),
        (([-1, 0], np.eye(2)), "counted from 0"),
        ((["age"], 1), "positions"),
        (([], np.eye(0)), "positions"),
        (([0, 1], [[1, 2], [2, 1]]), "negative eigenvalue"),
        (([0, 1], [[1, 0.5], [0, 1]]), "symmetric"),
        (([0, 1], [[1, 0], [0, np.nan]]), "finite"),
        (([0, 1], np.zeros((2, 2))), "not all zero"),
        (([0], 1, -1), "not negative"),
        (([0], 1, "reml"), "smoothing"),
    ],
)
def test_a_bad_penalty_is_refused(arguments, words):
    with pytest.raises(DataError, match=words):
        Penalty(*arguments)


def test_penalties_must_suit_the_data():
    for fit in (jaxmpl.solve, lambda data, **options: jaxmpl.solve_many([data], **options)):
        with pytest.raises(DataError, match="Penalty 1 is on column 10, but `x` has 10 columns"):
            fit(sample(), penalties=[Penalty([0], 1), Penalty([10], 1)])
    with pytest.raises(DataError, match=r"list of jaxmpl\.Penalty"):
        jaxmpl.solve(sample(), penalties=[np.eye(10)])


@pytest.mark.slow
def test_under_jit_a_bad_matrix_or_value_is_a_status():
    status = jax.jit(lambda matrix, value: jaxmpl.solve(sample(), penalties=[Penalty([0, 1], matrix, value)]).status)
    assert status(np.eye(2), 1.0) == jaxmpl.Status.CONVERGED
    assert status(np.eye(2), -1.0) == status(np.diag([1.0, -1]), 1.0) == jaxmpl.Status.INVALID_SMOOTHING
