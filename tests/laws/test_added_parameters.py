"""A law with a bounded parameter goes through the solver, smoothing, covariance, derivatives, batches and saving."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.packing import pack, widened
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.runner import run_chunks
from jaxmpl.engine.options import checked_options
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.params import ParameterBlock, flatten
from jaxmpl.likelihood.rows import transition_log_likelihood
from jaxmpl.running.solve import solve_checked
from jaxmpl.saving import solution as saving
from tests import oracle
from tests.samples import changed, transformed


class Mixture(Law):
    """Some subjects never have the event. The odds of that are `ratio exp(x₀ tilt)`; `ratio` may be zero."""

    def columns(self, rows):
        return {"tilt": rows.x[:, :1], "ratio": jnp.ones_like(rows.x[:, :1])}

    def blocks(self, rows):
        return {"ratio": ParameterBlock(start=0.2, lower=0.0)}

    def log_likelihood(self, scalars, exact, interval):
        odds = scalars["ratio"] * jnp.exp(scalars["tilt"])
        usual = transition_log_likelihood(self.family, scalars, exact, interval)
        return jnp.where(exact | interval, usual, jnp.log(odds + jnp.exp(usual))) - jnp.log1p(odds)


class Share(Mixture):
    def columns(self, rows):
        return {"ratio": super().columns(rows)["ratio"]}

    def log_likelihood(self, scalars, exact, interval):
        return super().log_likelihood(scalars | {"tilt": 0.0}, exact, interval)


def options_for(law, covariance="bayesian"):
    return checked_options("mspline", 3, 3, "reml", None, covariance, law())


def sample(seed, cured=0.3):
    data, rng = transformed(seed, 500, 1e-3), np.random.default_rng(seed)
    never = rng.random(500) < cured
    ends = np.where(never, rng.uniform(1, 3, 500), data.left), np.where(never, np.inf, data.right)
    return changed(data, left=ends[0], right=ends[1], strata=np.arange(500) % 2)


def row_scores(position, data, knots):
    def rows(z):
        usual = np.exp(oracle.row_logliks(z[:3], z[3:15], data, knots))
        odds = z[15] * np.exp((z[16] if len(z) > 16 else 0) * (data.x - data.center)[:, 0])
        return np.log((usual + odds * np.isinf(data.right)) / (1 + odds))

    return np.stack([rows(z).imag / 1e-30 for z in position + 1e-30j * np.eye(len(position))], axis=1)


def assert_solves_the_model(solution, data, robust=False):
    position, knots = np.asarray(flatten(solution.params)), np.asarray(solution.basis.knots)
    free, rough = position != 0, np.pad(oracle.penalty_hessian(solution), (0, len(position) - 15))
    scores = row_scores(position, data, knots)
    gradient = scores.sum(axis=0) - rough @ position
    assert solution.converged and np.abs(gradient[free]).max() < 1e-5 and (gradient[~free] < 1e-5).all()
    steps = 1e-6 * np.eye(len(position))
    information = np.array(
        [row_scores(position - h, data, knots) - row_scores(position + h, data, knots) for h in steps]
    )
    inverse = np.zeros_like(rough)
    inverse[np.ix_(free, free)] = np.linalg.inv((information.sum(axis=1) / 2e-6 + rough)[np.ix_(free, free)])
    expected = inverse @ scores.T @ scores @ inverse if robust else inverse
    np.testing.assert_allclose(solution.covariance, expected, rtol=1e-3, atol=1e-5 * expected.max())
    return 12 - 4 - np.trace(inverse @ rough) - position @ rough @ position


def test_the_estimate_its_smoothing_and_its_robust_covariance_are_the_models_own():
    imbalances = []
    for data in map(sample, range(6)):
        solution = solve_checked(data, options_for(Mixture, "robust"))
        imbalances.append(assert_solves_the_model(solution, data, robust=True))
        assert list(solution.params.extra) == ["ratio", "tilt"]
        assert abs(solution.params.extra["ratio"][0] - 0.3 / 0.7) < 0.2
    assert np.abs(imbalances).min() < 1e-4


@pytest.fixture(scope="module")
def batch():
    sets, plan = [sample(seed, cured=0) for seed in range(12)], Plan()
    return sets, run_chunks(pack(sets, options_for(Share), plan, None, FitEach), plan, None).in_order()


def test_in_a_batch_an_added_parameter_can_be_held_at_its_bound(batch):
    sets, solutions = batch
    for index, data in enumerate(sets):
        assert_solves_the_model(jax.tree.map(lambda leaf, index=index: leaf[index], solutions), data)
    assert 0 < np.sum(solutions.params.extra["ratio"] == 0) < 12
    np.testing.assert_array_equal(widened(solutions, 8).covariance[:, -1, -1], solutions.covariance[:, -1, -1])


def test_it_is_saved_and_read_back(batch, monkeypatch):
    monkeypatch.setitem(saving.PARTS, "share", Share)
    solution = jax.tree.map(lambda leaf: leaf[np.argmax(batch[1].params.extra["ratio"])], batch[1])
    loaded = saving.decode_solution(json.loads(json.dumps(saving.encode_solution(solution))), 3, 2)
    jax.tree.map(np.testing.assert_array_equal, loaded, solution)


@pytest.mark.slow
def test_it_has_implicit_derivatives():
    data, noise = sample(0), np.random.default_rng(0).normal(size=500)

    def estimate(shift):
        return flatten(solve_checked(changed(data, weights=1 + shift * noise), options_for(Mixture)).params)

    both = jax.jit(lambda shift: jax.jvp(estimate, (shift,), (1.0,)))
    expected = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
    assert np.abs(expected[-2:]).min() > 1e-3
    np.testing.assert_allclose(both(0.0)[1], expected, rtol=1e-3, atol=1e-5)


class Misspelled(Mixture):
    def blocks(self, rows):
        return {"ration": ParameterBlock(lower=0.0)}


def test_a_block_that_no_column_has_is_refused():
    with pytest.raises(TypeError, match="'ration', which none of its columns has"):
        jaxmpl.solve(jaxmpl.Observations([1, 2], [1, 3], [0, 1]), family=Misspelled())


class MarkedByCovariates(Mixture):
    def marks(self, rows):
        return {"total": rows.x.sum(axis=1)}


def test_a_curve_is_refused_if_the_marks_read_covariates():
    with pytest.raises(TypeError, match="need more than a row's times"):
        MarkedByCovariates().cumulative_hazard({}, np.zeros(1), np.ones(1))
