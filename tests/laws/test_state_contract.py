"""What every law of several transitions must do: agree with its oracle, and with itself by every route to an answer."""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl.engine.scaling import scaled_likelihood
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.params import flatten, unflatten
from jaxmpl.running.solve import solve_checked
from jaxmpl.runtime.arrays import replace_fields
from tests.laws import state_oracle
from tests.laws.methods import numbers, reloaded
from tests.laws.state_oracle import BREAK, FOLLOW_UP, Hazard, competing_rows, illness_rows

TIMES = np.array([0.7, 1.4, 2.1])
GIVEN = 0.5
NEW_ROWS = pd.DataFrame(
    {"a": [0.0, 1, 1], "b": [0.5, -0.5, 0], "c": [-0.6, 0.1, 0.5], "stratum": [0, 1, 0], "weight": [1, 2, 4]}
)
# Predictions are integrals on a grid. No one reads a chance to more than four places.
CHANCE_TOLERANCE = 1e-4

LAWS = {
    "competing": (state_oracle.CauseSpecific, {"cause": "cause"}),
    "fine_gray": (state_oracle.FineAndGray, {"cause": "cause", "effects_on": "incidence"}),
    "forward": (state_oracle.ClockForward, {"clock": "forward"}),
    "reset": (state_oracle.ClockReset, {"clock": "reset"}),
}
# Each design has the formulas of the first transition, of any between, and of the last; and its keywords.
DESIGNS = {
    "spline": (
        ["a + b + s(c)", "b", "a + c"],
        {"knots": 3, "strata": "stratum", "cluster": "site", "weight_type": "sampling"},
    ),
    "steps": (
        ["a + b", "b", f"a + tv(c, breaks=[{BREAK}])"],
        {"basis": "piecewise", "knots": [0, 0.5, 1, FOLLOW_UP], "strata": "stratum", "weight_type": "counts"},
    ),
    "tv": (["a + b", "b", "a + tv(c)"], {"knots": 3, "weight_type": "counts"}),
}
QUICK = [("competing", "spline"), ("forward", "spline")]
SLOW = [("competing", "steps"), ("fine_gray", "tv"), ("forward", "steps"), ("reset", "spline"), ("reset", "steps")]


@dataclass(frozen=True)
class Study:
    law: str
    design: str
    seed: int = 0

    @property
    def has_illness(self):
        return self.law in ("forward", "reset")

    @property
    def formulas(self):
        first, between, last = DESIGNS[self.design][0]
        if self.has_illness:
            return {"illness": first, "death_well": between, "death_ill": last}
        return {"death": first, "relapse": last}

    @functools.cached_property
    def rows(self):
        return (illness_rows if self.has_illness else competing_rows)(240 - 3 * self.seed, self.seed)

    @functools.cached_property
    def model(self):
        fit = jaxmpl.fit_illness_death if self.has_illness else jaxmpl.fit_competing
        keywords = LAWS[self.law][1] | DESIGNS[self.design][1]
        return fit(self.rows, self.formulas, entry="entry", weights="weight", **keywords)

    @property
    def arrays(self):
        """The data and the options that the engine was given."""
        joint = self.model._fitted.training.joint
        return joint.sample.data, joint.options

    @property
    def starts(self):
        """The keywords of each time and state that a prediction can start from."""
        return [{}, {"given": GIVEN}, *[{"given": GIVEN, "start": "ill"}] * self.has_illness]

    def oracle(self, rows, with_tail=True):
        hazards = {name: Hazard.of(self.model, name, own, rows, with_tail) for name, own in self.formulas.items()}
        return LAWS[self.law][0](rows, hazards)


study_of = functools.cache(Study)


def case(law, design):
    return pytest.param((law, design), id=f"{law}-{design}", marks=() if (law, design) in QUICK else pytest.mark.slow)


@pytest.fixture(params=[case(law, design) for law, design in QUICK + SLOW])
def study(request):
    return study_of(*request.param)


def estimates(table):
    """A table of predictions, as an array with axes for the times, the states, and the rows or groups."""
    n_times = table["time" if "time" in table else "horizon"].nunique()
    return table["estimate"].to_numpy().reshape(-1, table["state"].nunique(), n_times).T


def at_times(chances, given=0.0, **start):
    return np.array([chances(time, given, **start) for time in TIMES])


# The likelihood


def test_the_log_likelihood_is_the_oracles(study):
    assert study.model.converged
    assert_allclose(study.model.loglik, study.oracle(study.rows, with_tail=False).log_likelihood(), rtol=1e-5)


def test_the_oracle_is_flat_in_each_plain_coefficient_at_the_estimate(study):
    oracle = study.oracle(study.rows, with_tail=False)
    for (name, term), error in study.model.se.items():
        if term in study.rows:
            # The fit's penalty is on the baseline of the mean subject at risk, so that baseline must not move.
            fitted = study.model._fitted.transitions[name]
            centred = study.rows[term] - fitted.solution.center[fitted.terms.get_loc(term)]
            at_mean = replace(oracle, rows=study.rows.assign(**{term: centred}))
            above, below = (at_mean.moved(name, term, step * error).log_likelihood() for step in (1e-3, -1e-3))
            # A slope for each standard error is about the distance from the maximum, in standard errors.
            assert_allclose((above - below) / 2e-3, 0, atol=0.01, err_msg=f"{name}: {term}")


# A law with a `tv` term has no fast path.
@pytest.mark.slow
@pytest.mark.parametrize("study", [case(law, "spline") for law in LAWS], indirect=True)
def test_the_score_and_the_information_are_those_of_plain_autodiff(study):
    data, options = study.arrays

    @jax.jit
    def both_ways(data):
        law = options.law
        objective = scaled_likelihood(law, classify(data), options.basis, data.n_strata)
        params = objective.params(jnp.asarray(np.random.default_rng(0).uniform(0.3, 0.8, len(objective.lower))))
        assert law.has_fast_path
        arguments = objective.tiles, objective.pieces, params
        return law.expand(*arguments, store=True), law.expand_by_autodiff(*arguments)

    for fast, plain in zip(*both_ways(data), strict=True):
        assert_allclose(fast, plain, atol=1e-11 * np.abs(plain).max(), equal_nan=False)


# Predictions


def test_the_chances_of_the_states_are_the_oracles(study):
    oracle = study.oracle(NEW_ROWS)
    for start in study.starts:
        table = study.model.predict(NEW_ROWS, TIMES, **start)
        assert_allclose(estimates(table), at_times(oracle.states, **start), atol=CHANCE_TOLERANCE, err_msg=str(start))
        assert_allclose(estimates(table).sum(axis=1), 1, rtol=1e-12)
        is_possible = table["estimate"] > 0
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"]))[is_possible].all()


def test_the_incidence_is_the_oracles(study):
    oracle = study.oracle(NEW_ROWS)
    for start in study.starts[:2]:
        table = study.model.predict(NEW_ROWS, TIMES, "incidence", **start)
        assert_allclose(estimates(table), at_times(oracle.incidence, **start), atol=CHANCE_TOLERANCE)


def test_the_time_in_each_state_integrates_its_chance(study):
    oracle = study.oracle(NEW_ROWS)
    for start in study.starts:
        found = estimates(study.model.time_in_states(NEW_ROWS, TIMES[-1], **start))[0]
        expected = oracle.time_in_states(TIMES[-1], **{"given": 0.0} | start)
        assert_allclose(found, expected, atol=CHANCE_TOLERANCE * TIMES[-1], err_msg=str(start))
        assert_allclose(found.sum(axis=0), TIMES[-1] - start.get("given", 0), rtol=1e-12)

    differences = study.model.time_in_states(NEW_ROWS, TIMES[-1], reference=0, **start)
    assert_allclose(estimates(differences)[0], found[:, 1:] - found[:, :1], atol=1e-12)


def test_a_standardized_chance_is_the_weighted_mean_with_everyone_in_one_group(study):
    chances = [at_times(study.oracle(NEW_ROWS.assign(a=level)).states, GIVEN) for level in (0.0, 1.0)]
    untreated, treated = np.average(chances, axis=-1, weights=NEW_ROWS["weight"])
    population = {"population": NEW_ROWS, "weights": "weight", "weight_type": "sampling"}
    standardize = functools.partial(study.model.standardize, TIMES, {"a": [0, 1]}, given=GIVEN, **population)
    assert_allclose(estimates(standardize()), np.dstack([untreated, treated]), atol=CHANCE_TOLERANCE)
    assert_allclose(estimates(standardize(reference=0))[..., 0], treated - untreated, atol=CHANCE_TOLERANCE)


def with_step(model, step):
    """The same model, after a step in the parameters of all its transitions."""
    transitions = {}
    for name, fitted in model._fitted.transitions.items():
        params = fitted.solution.params
        own_step, step = np.split(step, [len(fitted.solution.covariance)])
        moved = jax.tree.map(np.asarray, unflatten(flatten(params) + own_step, params))
        transitions[name] = replace(fitted, solution=replace(fitted.solution, params=moved))
    return jaxmpl.StateModel(replace(model._fitted, transitions=transitions))


@pytest.mark.slow
def test_a_predictions_standard_error_is_that_of_the_delta_method(study):
    def answers(model):
        tables = [model.predict(NEW_ROWS[1:2], TIMES[1], **start) for start in study.starts[1:]]
        tables.append(model.standardize(TIMES[1], {"a": [0, 1]}, "incidence", reference=0, population=NEW_ROWS[:1]))
        return pd.concat(tables)

    # The squared slopes along the principal axes of the covariance add up to the variance.
    variances, axes = np.linalg.eigh(study.model._fitted.covariance)
    steps = (1e-6 * axes * np.sqrt(variances.clip(0))).T[variances > 1e-12 * variances.max()]
    at_estimate = answers(study.model)
    moved = np.array([answers(with_step(study.model, step))["estimate"] for step in steps])
    slopes = (moved - at_estimate["estimate"].to_numpy()) / 1e-6
    assert_allclose(at_estimate["se"], np.linalg.norm(slopes, axis=0), rtol=1e-4, atol=1e-9)


# Derivatives and batches


@pytest.mark.slow
def test_gradients_through_the_fit_match_finite_differences():
    data, options = study_of("reset", "spline").arrays
    options = options._replace(solver=jaxmpl.Newton(tolerance=1e-14))
    rng = np.random.default_rng(0)
    x_direction = rng.normal(size=data.x.shape)
    weight_direction = rng.normal(size=data.weights.shape)

    def summary_of_fit(steps):
        """A mixture of the estimates, after a step in the covariates and one in the weights."""
        moved = replace_fields(
            data, x=data.x + steps[0] * x_direction, weights=data.weights + steps[1] * weight_direction
        )
        solution = solve_checked(moved, options)
        results = jnp.append(flatten(solution.params), jnp.log(solution.smoothing))
        return results @ np.cos(np.arange(len(results)))

    value_and_gradient = jax.jit(jax.value_and_grad(summary_of_fit))
    _, gradient = value_and_gradient(np.zeros(2))
    differences = [(value_and_gradient(step)[0] - value_and_gradient(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(gradient, differences, rtol=1e-4, equal_nan=False)


@pytest.mark.slow
def test_a_batch_of_arrays_gives_the_fit_of_each_frame():
    studies = [study_of("competing", "steps"), study_of("competing", "steps", 1)]
    _, options = studies[0].arrays
    batch = jaxmpl.solve_many([study.arrays[0] for study in studies], basis=options.basis, family=options.law)
    for position, study in enumerate(studies):
        solution = jax.tree.map(lambda leaf, position=position: np.asarray(leaf)[position], batch)
        model = study.model
        found = np.r_[solution.params.beta, solution.se, solution.loglik, solution.edf]
        assert_allclose(found, np.r_[model.coef, model.se, model.loglik, model.edf], rtol=1e-5)


# Saving and resampling


def test_a_loaded_model_gives_the_same_answers(study):
    def main_answers(model):
        answers = [model.summary(), model.cov(), model.loglik, model.aic, model.time_in_states(NEW_ROWS, TIMES[0])]
        answers += [model.predict(NEW_ROWS, TIMES, **start) for start in study.starts]
        answers += [transition.baseline(TIMES[0]) for transition in model.transitions.values()]
        return numbers(answers)

    loaded = reloaded(study.model)
    assert_allclose(main_answers(loaded), main_answers(study.model), rtol=1e-12)
    assert str(loaded) == str(study.model)


@pytest.mark.slow
def test_the_bootstrap_roughly_agrees_with_the_robust_errors():
    study = study_of("forward", "spline")
    model = study.model
    result = model.bootstrap(50, seed=0, smoothing="fixed")
    assert result.n_failed == 0

    # A spread from 50 replicates has an error of 10%.
    is_plain = model.coef.index.get_level_values("term").isin(study.rows.columns)
    assert_allclose(result.se[is_plain], model.se[is_plain], rtol=0.3)
    assert_allclose(((result.coef.mean() - model.coef) / model.se)[is_plain], 0, atol=0.6)

    chances = model.predict(NEW_ROWS, TIMES)
    resampled_chances = result.predict(NEW_ROWS, TIMES)
    assert_allclose(resampled_chances["estimate"], chances["estimate"], rtol=1e-7)
    assert_allclose(resampled_chances["se"], chances["se"], rtol=0.3)
