"""What every law must do, in its designs: agree with its oracle, and with itself by every route to an answer."""

import inspect
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from tests.laws.cases import LAWS, ORDINARY, ordinary_survival
from tests.laws.designs import DESIGNS, HISTORY, ROLES, Study, simulate, study_of
from tests.laws.methods import CURVES, GIVEN, METHODS, REFITTING, TIMES, new_rows, numbers, refusals, reloaded
from tests.laws.oracle import Oracle, quadrature
from tests.samples import Logarithmic

QUICK = {("hazards", "history_periods"), ("cure", "tv_clusters"), ("gamma", "history_periods")}


def pair(law_name, design_name):
    marks = () if (law_name, design_name) in QUICK else pytest.mark.slow
    return pytest.param((law_name, design_name), id=f"{law_name}-{design_name}", marks=marks)


@pytest.fixture(
    params=[pair(name, design) for name, law in LAWS.items() for design in law.designs + law.oracle_designs]
)
def study(request):
    return study_of(*request.param)


# For the tests that take too long to run in a law's `oracle_designs` as well.
in_full_designs = pytest.mark.parametrize(
    "study", [pair(name, design) for name, law in LAWS.items() for design in law.designs], indirect=True
)


@pytest.fixture(params=LAWS.values(), ids=LAWS)
def law(request):
    return request.param


def tolerance(study):
    """The relative error allowed in a probability. Two quadrature rules of jaxmpl's are not exact."""
    if study.term == "tv(c)":
        return 1e-4
    if "frailty" in study.keywords:
        return 1e-5
    return 1e-7


def estimates(table):
    """A table of predictions, as an array with a row for each subject."""
    return table["estimate"].to_numpy().reshape(table["row"].nunique(), -1)


def test_the_contract_has_every_option_and_every_method():
    tried = {"history", "solver"}
    for law in LAWS.values():
        tried |= set(law.fit_keywords)
        for design in law.designs:
            tried |= set(DESIGNS[design].keywords)
    # Firth's penalty changes what is maximized, so `test_firths_penalty_is_taken_or_refused_by_name` has it instead.
    # The ways of observing have laws of their own, in `tests/schemes`.
    elsewhere = {"frame", "formula", "firth", "truncation", "origin_window"}
    assert tried == set(inspect.signature(jaxmpl.fit).parameters) - elsewhere
    assert set(METHODS) == {name for name in dir(jaxmpl.Model) if not name.startswith("_")}


def test_firths_penalty_is_taken_or_refused_by_name(study):
    try:
        model = study.fit(firth=True)
    except jaxmpl.DataError as error:
        assert "`firth`" in str(error)
    else:
        moves = np.abs(model.coef - study.model.coef)[["a", "b"]] / study.model.se[["a", "b"]]
        assert model.converged and 0 < moves.max() < 0.3


# The likelihood


def test_the_log_likelihood_is_the_oracles(study):
    oracle = Oracle.at_estimate(study)
    assert_allclose(study.model.loglik, oracle.log_likelihood(study.rows), rtol=tolerance(study))

    others = study.rows[:60].assign(b=lambda rows: -rows["b"], weight=1)
    found = study.ask(study.model.log_likelihood, others)
    assert_allclose(found, oracle.log_likelihood(others), rtol=tolerance(study))


def test_the_oracle_is_flat_in_each_unpenalized_parameter_at_the_estimate(study):
    oracle = Oracle.at_estimate(study)
    _, added_errors = study.law.added(study.model)
    errors = np.r_[study.model.se[["a", "b"]], added_errors]

    def log_likelihood(step):
        parameters = oracle.parameters._replace(added=oracle.parameters.added + step[2:])
        moved = replace(oracle, coefficients=oracle.coefficients + step[:2], parameters=parameters)
        return moved.log_likelihood(study.rows)

    # A slope for each standard error is about the distance from the maximum, in standard errors.
    slopes = [(log_likelihood(step) - log_likelihood(-step)) / 2e-3 for step in 1e-3 * np.diag(errors)]
    assert_allclose(slopes, 0, atol=2e-3)


# Predictions


@pytest.mark.parametrize("given", [None, GIVEN])
def test_the_curves_are_the_oracles_survival_and_its_slope(study, given):
    oracle = Oracle.at_estimate(study)
    rows = new_rows(study)
    at_start = oracle.survival(rows, given) if given else 1
    survival = oracle.survival(rows, TIMES) / at_start
    density = (oracle.survival(rows, TIMES - 1e-5) - oracle.survival(rows, TIMES + 1e-5)) / 2e-5 / at_start
    expected = {
        "survival": survival,
        "risk": 1 - survival,
        "density": density,
        "hazard": density / survival,
        "cumulative_hazard": -np.log(survival),
    }
    for kind in CURVES:
        table = study.ask(study.model.predict, rows, TIMES, kind, given=given)
        assert_allclose(estimates(table), expected[kind], rtol=tolerance(study), err_msg=kind)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all(), kind


def test_survival_and_density_are_the_likelihoods_of_a_censored_row_and_of_an_event(study):
    time = TIMES[-1]
    row = new_rows(study)[-1:].assign(entry=0.0, weight=1, left=time)
    for kind, right in {"survival": np.inf, "density": time}.items():
        log_likelihood = study.ask(study.model.log_likelihood, row.assign(right=right))
        curve = study.ask(study.model.predict, row, time, kind)
        assert_allclose(curve["estimate"], np.exp(log_likelihood), rtol=tolerance(study), err_msg=kind)


def test_a_quantile_inverts_the_curve(study):
    oracle = Oracle.at_estimate(study)
    rows = new_rows(study)
    times = estimates(study.ask(study.model.quantile, rows, 0.2, given=GIVEN))[:, 0]
    survival = oracle.survival(rows, times) / oracle.survival(rows, GIVEN)
    assert_allclose(np.diagonal(survival), 0.8, rtol=tolerance(study))


def test_a_restricted_mean_integrates_the_curve(study):
    oracle = Oracle.at_estimate(study)
    rows = new_rows(study)
    points, weights = quadrature(oracle.edges(TIMES[-1]))
    area = oracle.survival(rows, points.ravel()) @ weights.ravel()
    found = study.ask(study.model.restricted_mean, rows, TIMES[-1])
    assert_allclose(found["estimate"], area, rtol=tolerance(study))


def test_a_standardized_curve_is_the_weighted_mean_of_the_curves(study):
    rows = study.rows[:20]
    curves = Oracle.at_estimate(study).survival(rows, TIMES)
    population = {"population": study.frame(rows), "weights": "weight", **study.history(rows)}
    found = study.model.standardize(TIMES, weight_type="sampling", **population)
    assert_allclose(found["estimate"], np.average(curves, axis=0, weights=rows["weight"]), rtol=tolerance(study))


def test_a_known_frailty_and_the_susceptible_follow_the_family(study):
    oracle = Oracle.at_estimate(study)
    rows = new_rows(study)
    u = oracle.cumulative_risk(rows, TIMES) * study.law.subpopulation.get("frailty", 1)
    found = study.ask(study.model.predict, rows, TIMES, **study.law.subpopulation)
    assert_allclose(estimates(found), ordinary_survival(rows, TIMES, u, oracle.parameters), rtol=tolerance(study))


# Arrays, derivatives and batches


def observations(law, rows, **changes):
    columns = {
        "left": rows["left"].to_numpy(),
        "right": rows["right"].to_numpy(),
        "x": rows[["a", "b", "c"]].to_numpy(),
        "entry": rows["entry"].to_numpy(),
        "weights": rows["weight"].to_numpy(),
        "offset": rows["offset"].to_numpy(),
        "strata": rows["stratum"].to_numpy(),
    }
    return jaxmpl.Observations(**columns | law.arrays(rows) | changes)


@pytest.mark.slow
def test_gradients_through_the_fit_match_finite_differences(law):
    rows = simulate(law, ROLES)
    data = observations(law, rows)
    rng = np.random.default_rng(0)
    x_direction = rng.normal(size=data.x.shape)
    weight_direction, offset_direction = rng.normal(size=(2, len(rows)))
    is_interval = np.isfinite(data.right) & (data.left < data.right)
    right_direction = rng.uniform(size=len(rows)) * is_interval

    def summary_of_fit(steps):
        """A mixture of the estimates, after a step in each of the covariates, weights, offsets and times."""
        moved = observations(
            law,
            rows,
            x=data.x + steps[0] * x_direction,
            weights=data.weights + steps[1] * weight_direction,
            offset=data.offset + steps[2] * offset_direction,
            right=data.right + steps[3] * right_direction,
        )
        solution = jaxmpl.solve(moved, knots=4, solver=jaxmpl.Newton(tolerance=1e-14), **law.solve_keywords)
        scalars = jnp.stack([solution.params.theta.sum(), solution.smoothing])
        results = jnp.concatenate([solution.params.beta, solution.se, law.added_in_solution(solution), scalars])
        return results @ np.cos(np.arange(len(results)))

    value_and_gradient = jax.jit(jax.value_and_grad(summary_of_fit))
    _, gradient = value_and_gradient(np.zeros(4))
    differences = [(value_and_gradient(step)[0] - value_and_gradient(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(gradient, differences, rtol=1e-4, equal_nan=False)


@pytest.mark.slow
def test_a_batch_of_arrays_gives_the_fit_of_each_frame(law):
    frames = [simulate(law, ROLES, seed)[: 200 - 3 * seed] for seed in range(3)]
    batch = jaxmpl.solve_many([observations(law, rows) for rows in frames], knots=4, **law.solve_keywords)
    for position, rows in enumerate(frames):
        solution = jax.tree.map(lambda leaf, position=position: np.asarray(leaf)[position], batch)
        model = jaxmpl.fit(rows, "a + b + c", knots=4, **ROLES | law.fit_keywords)
        added, _ = law.added(model)
        found = np.r_[solution.params.beta, solution.se, law.added_in_solution(solution), solution.loglik, solution.edf]
        assert_allclose(found, np.r_[model.coef, model.se, added, model.loglik, model.edf], rtol=1e-5)


def main_answers(study, model):
    """The estimates, and a prediction of each kind with its interval."""
    rows = new_rows(study)
    answers = [model.coef, model.se, *study.law.added(model), model.loglik, model.edf]
    answers += [study.ask(model.predict, rows, TIMES, kind, given=GIVEN) for kind in CURVES]
    answers.append(study.ask(model.quantile, rows, 0.2))
    answers.append(study.ask(model.restricted_mean, rows, TIMES))
    answers.append(study.ask(model.log_likelihood, rows))
    return numbers(answers)


@pytest.mark.slow
@pytest.mark.parametrize("law_name", LAWS)
def test_a_batch_of_groups_gives_the_fit_of_each(law_name):
    study = study_of(law_name, LAWS[law_name].designs[0])
    fewer = study.rows[:-9]
    frame = study.frame(pd.concat([study.rows.assign(part="all"), fewer.assign(part="most")]))
    models = jaxmpl.fit_many(frame, study.formula, by="part", **study.keywords, **study.history(study.rows))
    for part, model in {"all": study.model, "most": study.fit(fewer)}.items():
        found = main_answers(study, models[part])
        assert_allclose(found, main_answers(study, model), rtol=1e-5, atol=1e-6, equal_nan=False, err_msg=part)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["newton-mi", "lbfgs"])
@pytest.mark.parametrize("law_name", ["hazards", "cure", "gamma"])
def test_every_solver_reaches_the_same_maximum(law_name, solver):
    law = LAWS[law_name]
    keywords = law.fit_keywords | {"entry": "entry", "basis": "piecewise", "knots": 1, "smoothing": 1e-3}
    study = Study(law=law, term="c", keywords=keywords, rows=simulate(law, keywords))
    found = main_answers(study, study.fit(solver=solver))
    assert_allclose(found, main_answers(study, study.model), rtol=1e-4, atol=1e-5, equal_nan=False)


# Saving and resampling


@in_full_designs
def test_a_loaded_model_gives_the_same_answers(study):
    if refusal := refusals(study).get("save"):
        with pytest.raises(jaxmpl.DataError, match=refusal):
            reloaded(study.model)
        return
    loaded = reloaded(study.model)
    assert_allclose(main_answers(study, loaded), main_answers(study, study.model), rtol=1e-12, equal_nan=False)
    assert str(loaded) == str(study.model)


@pytest.mark.slow
# Every frailty resamples its clusters in the same way, and each takes long to compile.
@pytest.mark.parametrize("law_name", [name for name in LAWS if name not in ("lognormal", "conditional")])
def test_the_bootstrap_roughly_agrees_with_the_standard_errors(law_name):
    study = study_of(law_name, "plain")
    # Resampling estimates the robust errors. In a sample of this size, the model-based ones can differ by a third.
    model = study.fit(covariance="robust")
    result = model.bootstrap(50, seed=0, smoothing="fixed")
    assert result.n_failed == 0

    added, added_errors = study.law.added(model)
    errors = np.r_[model.se, added_errors]
    replicates = np.c_[result.coef, study.law.added_in_bootstrap(result)]
    # A spread from 50 replicates has an error of 10%.
    assert_allclose(replicates.std(axis=0, ddof=1), errors, rtol=0.3)
    assert_allclose((replicates.mean(axis=0) - np.r_[model.coef, added]) / errors, 0, atol=0.6)

    rows = new_rows(study)
    curves = study.ask(model.predict, rows, TIMES)
    resampled_curves = study.ask(result.predict, rows, TIMES)
    assert_allclose(resampled_curves["estimate"], curves["estimate"], rtol=1e-7)
    assert_allclose(resampled_curves["se"], curves["se"], rtol=0.3)


# Every method


@in_full_designs
def test_each_method_answers_or_is_refused_by_name(study):
    refused = refusals(study)
    for name, method in METHODS.items():
        if name in refused:
            with pytest.raises(jaxmpl.DataError, match=refused[name]):
                method(study)
        elif study.is_main or name not in REFITTING:
            assert not np.isnan(numbers(method(study))).any(), name


def test_a_lassos_model_answers_with_no_inference_or_is_refused_by_name():
    study = replace(study_of("hazards", "with_entry"))
    path = jaxmpl.fit_lasso(study.frame(study.rows), "a + b + bs(c, df=3)", penalties=[0.02], folds=None, **ROLES)
    vars(study)["model"] = path.model(0.02)
    refused = set()
    for name, method in METHODS.items():
        try:
            answers = method(study)
        except jaxmpl.DataError as error:
            assert "from the lasso" in str(error), name
            refused.add(name)
            continue
        for answer in answers if isinstance(answers, list) else [answers]:
            if isinstance(answer, pd.DataFrame) and name != "validate":
                inference = answer.filter(["se", "z", "p", "lower", "upper"])
                assert inference.isna().all(axis=None) and answer.drop(columns=inference).notna().all(axis=None), name
    assert not refused & {"predict", "quantile", "standardize", "effect", "validate", "simulate", "save", "summary"}
    assert refused >= {"cov", "table", "report", "compare", "wald_test", "contrast", "bootstrap", "scan", "solve"}


# Each is a term and keywords that bring a model so near to the ordinary one that its answers must be the same.
LIMITS = {
    "tv_transformation": ("tv(c, smoothing=1e6)", {"family": jaxmpl.Transformation(1e-9)}),
    "spline_history_own_family": ("s(c, smoothing=1e4)", HISTORY | {"family": Logarithmic(np.array(1e-9))}),
    "ridge_history_frailty": (
        "ridge(c, smoothing=1e-9)",
        HISTORY | {"frailty": "site", "frailty_distribution": jaxmpl.Frailty("lognormal", 1e-12)},
    ),
}
# These have no oracle, or have standard errors that no oracle checks.
COMPARED_AT_LIMITS = [
    "cov",
    "summary",
    "baseline",
    "predict",
    "quantile",
    "restricted_mean",
    "standardize",
    "wald_test",
    "contrast",
    "linear_predictor",
    "concordance",
    "residuals",
    "proportional_hazards_test",
    "scan",
]


def without_c(answer):
    """Drop the rows and columns that belong to `c`, since each kind of term has different ones."""
    if isinstance(answer, list):
        return [without_c(part) for part in answer]
    for axis, labels in enumerate(getattr(answer, "axes", [])):
        answer = answer.drop([name for name in labels if re.match(r"c\b|\w+\(c|\(all", str(name))], axis=axis)
    return answer


@pytest.mark.slow
@pytest.mark.parametrize(("term", "keywords"), LIMITS.values(), ids=LIMITS)
def test_at_its_limit_a_model_gives_the_answers_of_the_ordinary_one(term, keywords):
    rows = simulate(ORDINARY, ROLES).assign(drift=1e-10)
    ordinary = Study(law=ORDINARY, term="c", keywords=ROLES, rows=rows)
    limit = replace(ordinary, term=term, keywords=ROLES | keywords)
    different = set(refusals(limit))
    if "frailty" in keywords:
        # Its robust errors are of clusters, not of rows.
        different |= {"cov", *LAWS["lognormal"].refused}
    for name in COMPARED_AT_LIMITS:
        if name in different:
            continue
        # With a smooth effect, the test's own function of time is integrated by the two-point rule.
        slack = 0.01 if term.startswith("tv") and name == "proportional_hazards_test" else 1e-5
        found = numbers(without_c(METHODS[name](limit)))
        expected = numbers(without_c(METHODS[name](ordinary)))
        assert_allclose(found, expected, rtol=1e-4, atol=slack, equal_nan=False, err_msg=name)


def test_sampling_weights_are_refused_by_a_law_that_takes_none(law):
    if not law.takes_sampling_weights:
        keywords = {"weights": "weight", "weight_type": "sampling"}
        with pytest.raises(jaxmpl.DataError, match="ampling weights"):
            jaxmpl.fit(simulate(law, keywords), "a + b", **keywords, **law.fit_keywords)
