import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl import Status, Transformation
from tests import oracle
from tests.samples import Logarithmic, changed, rich, simple, transformed

seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from([0.3, 1.0, 3.0]))
def test_the_estimate_is_a_maximum_with_the_covariance_of_its_formula(seed, r):
    data = transformed(seed, r=r)
    solution = jaxmpl.solve(data, smoothing="reml", family=Transformation(r))
    assert solution.converged and oracle.kkt_violation(solution, data, r) < 1e-7
    information, inverse = oracle.inverse_information(solution, data, r)
    np.testing.assert_allclose(solution.covariance, inverse, rtol=1e-3, atol=1e-5 * inverse.max())
    assert solution.edf == pytest.approx(np.trace(inverse @ information), rel=1e-4)


@given(seeds)
def test_so_it_is_with_entry_weights_offsets_strata_and_clusters(seed):
    data = changed(rich(seed), cluster=np.arange(120) // 4)
    solution = jaxmpl.solve(data, smoothing="reml", covariance="robust", family="odds")
    assert solution.converged and oracle.kkt_violation(solution, data, 1) < 1e-7
    scores = oracle.row_scores(oracle.flat(solution.params), data, solution.basis, 1) * data.weights[:, None]
    influence = scores.reshape(30, 4, -1).sum(axis=1) @ oracle.inverse_information(solution, data, 1)[1]
    np.testing.assert_allclose(solution.se, np.linalg.norm(influence[:, :3], axis=0), rtol=1e-3)


def test_with_one_visit_proportional_odds_is_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 3))
    had_it = rng.random(120) < 1 / (1 + np.exp(-x @ [1, -0.5, 0]))
    data = jaxmpl.Observations(np.where(had_it, 0, 2.0), np.where(had_it, 2, np.inf), x)
    solution = jaxmpl.solve(data, jaxmpl.PiecewiseConstant([0, 2]), family="odds")
    glm = sm.Logit(had_it, sm.add_constant(x)).fit(disp=False, tol=1e-13)
    table = solution.summary(0.9)
    assert list(table.columns) == ["coef", "se", "z", "p", "odds_ratio", "lower", "upper"]
    ratios = np.exp(np.c_[glm.params, glm.conf_int(0.1)])
    np.testing.assert_allclose(table, np.c_[glm.params, glm.bse, glm.tvalues, glm.pvalues, ratios][1:], rtol=1e-5)
    assert solution.aic == pytest.approx(glm.aic)


@pytest.mark.parametrize("r", [0, 1e-8])
def test_a_tiny_r_is_proportional_hazards_even_with_intervals_a_billionth_wide(r):
    for data in map(simple, range(20)):
        hazards = jaxmpl.solve(data, smoothing="reml")
        for right in (data.right, np.where(data.left == data.right, data.right + 1e-9, data.right)):
            options = {"knots": np.asarray(hazards.basis.knots) * (1 + 1e-8), "smoothing": "reml"}
            found = jaxmpl.solve(changed(data, right=right), family=Transformation(r), **options)
            np.testing.assert_allclose(found.params.beta, hazards.params.beta, atol=1e-6)


def test_a_users_family_gives_the_fit_of_the_built_in_one_alone_and_in_a_batch():
    sets, options = [transformed(seed) for seed in range(5)], {"smoothing": "reml"}
    expected = [jaxmpl.solve(data, family=Transformation(2.0), **options) for data in sets]
    single = jaxmpl.solve(sets[0], family=Logarithmic(2.0), **options)
    batch = jaxmpl.solve_many(sets, family=Logarithmic(2.0), schedule="vmap", **options)
    last = jax.tree.map(lambda leaf: leaf[4], batch)
    for found, wanted in ((single, expected[0]), (last, expected[4])):
        np.testing.assert_allclose([found.params.beta, found.se], [wanted.params.beta, wanted.se], atol=1e-6)
        assert found.family.r == 2 and "exp_coef" in found.summary()
    np.testing.assert_allclose(batch.se, [solution.se for solution in expected], atol=1e-6)
    with pytest.raises(jaxmpl.DataError, match="batch"):
        batch.summary()


@pytest.mark.slow
def test_the_fit_is_differentiable_in_r_and_in_the_data():
    data = rich()

    def outputs(shift):
        moved = changed(data, weights=data.weights * (1 + shift[1] * data.offset), entry=data.entry * (1 + shift[2]))
        fit = jaxmpl.solve(moved, knots=5, smoothing="reml", family=Transformation(1 + shift[0]))
        return fit.params.beta[0] + fit.se[1] + fit.aic / 10 + jnp.log(fit.smoothing), fit.converged

    both = jax.jit(jax.value_and_grad(outputs, has_aux=True))
    (_, converged), gradient = both(np.zeros(3))
    expected = np.array([both(step)[0][0] - both(-step)[0][0] for step in 1e-5 * np.eye(3)]) / 2e-5
    assert converged and (expected != 0).all()
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)


def test_another_r_needs_no_compilation(compilations):
    jaxmpl.solve(simple(), smoothing="reml", family="odds")
    compilations.clear()
    assert jaxmpl.solve(simple(), smoothing="reml", family=Transformation(0.37)).converged and compilations == []


def test_intervals_for_the_odds_ratio_cover_and_no_fit_fails():
    solutions = jaxmpl.solve_many([transformed(seed) for seed in range(600)], family="odds")
    covered = np.abs(solutions.params.beta - np.array([0.75, -0.5, 0.25])) < 1.96 * solutions.se
    assert solutions.converged.all() and 0.93 < covered.mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"basis": name} for name in ("gaussian", "piecewise", "epanechnikov")),
        *({"smoothing": value} for value in ("marginal", "adaptive", 0.1)),
        *({"solver": solver, "smoothing": 0.1} for solver in (jaxmpl.NewtonMI(), jaxmpl.LBFGS())),
    ],
    ids=str,
)
def test_every_basis_rule_and_solver_reaches_a_stationary_point(options):
    data = changed(transformed(), entry=transformed().left * (np.arange(120) % 2) / 2)
    fit = jaxmpl.solve(data, family="odds", **{"smoothing": "reml"} | options)
    gradient = jax.jit(jax.grad(jaxmpl.penalized_log_likelihood))(
        fit.params, data, fit.basis, fit.smoothing, fit.family
    )
    assert fit.converged and np.abs([*gradient.beta, *(gradient.theta * fit.params.theta)]).max() < 1e-5


@pytest.mark.slow
def test_float32_gives_the_same_odds_ratios():
    sets = [transformed(seed) for seed in range(200)]
    double = jaxmpl.solve_many(sets, family="odds")
    with jax.enable_x64(False), pytest.warns(jaxmpl.DataWarning, match="float32"):
        single = jaxmpl.solve_many(sets, family="odds")
    assert single.converged.all() and (np.abs(single.params.beta - double.params.beta) < 0.02 * double.se).all()


def test_a_transform_that_is_no_cumulative_hazard_is_refused():
    class Shifted(jaxmpl.Family):
        shift: jax.Array

        def transform(self, u):
            return self.shift[0] + self.shift[1] * u

    for shift in ([1.0, 1.0], [0.0, -1.0]):
        with pytest.raises(jaxmpl.DataError, match=r"Shifted .* 0 at 0 and increasing"):
            jaxmpl.solve(simple(), family=Shifted(np.array(shift)))
    negative = jax.tree.map(lambda r: -r / 100, Transformation(1))
    with pytest.raises(jaxmpl.DataError, match="must not be negative"):
        jaxmpl.solve(simple(), smoothing="reml", family=negative)
    with pytest.warns(jaxmpl.ConvergenceWarning, match="INVALID_FAMILY"):
        assert jaxmpl.solve_many([simple()], family=negative).status == Status.INVALID_FAMILY


@pytest.mark.parametrize(
    ("family", "words"), [("odd", "Did you mean 'odds'"), (1, "Transformation"), (Transformation, "")]
)
def test_what_is_not_a_family_is_refused(family, words):
    with pytest.raises(jaxmpl.DataError, match=f"`family` must be .*{words}"):
        jaxmpl.solve(simple(), family=family)
