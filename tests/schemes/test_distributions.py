"""The five distributions against SciPy's, and with the parts of jaxmpl that the contract of the laws leaves out."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxmpl
from jaxmpl.sklearn import CoxMPL
from tests.cli.test_fit import fit as fit_by_command
from tests.laws.methods import reloaded
from tests.schemes.samples import TIMES, trial

WEIBULL = trial("weibull")


def in_scipy(name, parameters):
    """The distribution that a table of parameters stands for."""
    if name == "gompertz":
        shape, rate = parameters
        return stats.gompertz(rate / shape, scale=1 / shape)
    return TIMES[name].dist(*parameters[:-1], scale=parameters[-1])


def log_likelihood(frame, distribution):
    left, right = frame["left"], frame["right"]
    return np.log(np.where(left == right, distribution.pdf(left), distribution.sf(left) - distribution.sf(right))).sum()


@pytest.mark.parametrize("name", TIMES)
def test_the_printed_parameters_maximize_scipys_likelihood_and_give_its_curves(name):
    frame = trial(name)
    model = jaxmpl.fit(frame, "1", distribution=name)
    parameters = model.distribution.summary()["estimate"].to_numpy()
    best = optimize.minimize(
        lambda logs: -log_likelihood(frame, in_scipy(name, np.exp(logs))),
        np.log(parameters) + 0.1,
        method="Nelder-Mead",
    )
    assert_allclose(parameters, np.exp(best.x), rtol=1e-3)
    assert model.aic == pytest.approx(2 * best.fun + 2 * len(parameters), abs=1e-3)

    expected = in_scipy(name, parameters)
    loaded = reloaded(model)
    assert str(loaded) == str(model) and loaded.distribution.name == name
    with pytest.warns(jaxmpl.DataWarning, match="extrapolation"):
        assert_allclose(loaded.baseline([0.01, 3, 15], "density")["estimate"], expected.pdf([0.01, 3, 15]), rtol=1e-8)
        assert_allclose(loaded.quantile(frame[:1], [0.1, 0.9999])["estimate"], expected.ppf([0.1, 0.9999]), rtol=1e-7)
        mean = loaded.restricted_mean(frame[:1], 60)["estimate"]
    assert_allclose(mean, expected.expect(lambda time: time, ub=60) + 60 * expected.sf(60), rtol=1e-5)


@pytest.mark.parametrize("name", ["exponential", "weibull", "loglogistic", "lognormal"])
def test_a_time_ratio_is_the_ratio_of_every_quantile(name):
    model = jaxmpl.fit(trial(name), "arm + age", distribution=name)
    quantiles = model.quantile(pd.DataFrame({"arm": [0, 1], "age": 1.0}), [0.1, 0.6])["estimate"].to_numpy()
    assert_allclose(quantiles[2:] / quantiles[:2], model.summary(scale="time").loc["arm", "time_ratio"], rtol=1e-7)
    assert "time ratio" in str(model) and "scale" in str(model)


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"distribution": "gompertz"}, "Gompertz distribution has no time ratios"),
        ({"distribution": "weibull", "strata": "arm"}, "each stratum has its own shape"),
        ({}, "smooth baseline has no time ratios"),
    ],
)
def test_a_model_without_time_ratios_says_so(keywords, reason):
    model = jaxmpl.fit(WEIBULL, "age", **keywords)
    with pytest.raises(jaxmpl.DataError, match=reason):
        model.summary(scale="time")
    assert (reason in str(model)) == bool(keywords)


def test_strata_with_no_covariates_are_separate_fits():
    together = jaxmpl.fit(WEIBULL, "1", strata="arm", distribution="weibull").distribution.summary()
    apart = jaxmpl.fit_many(WEIBULL, "1", by="arm", distribution="weibull")
    for arm in (0, 1):
        assert_allclose(together.loc[arm], apart[arm].distribution.summary(), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({}, {"distribution": "gamma"}, "`distribution`"),
        ({}, {"distribution": "weibull", "knots": 3}, "`knots`"),
        ({}, {"distribution": "weibull", "family": "odds"}, "family of its own"),
        ({"left": 0.0, "right": 0.0}, {"distribution": "lognormal"}, "time 0.* row 7"),
        ({"left": 0.0, "right": 0.0}, {"family": "probit"}, "time 0.* row 7"),
    ],
)
def test_what_a_distribution_cannot_take_is_named(change, keywords, message):
    frame = WEIBULL.copy()
    for name, value in change.items():
        frame.loc[7, name] = value
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.fit(frame, "arm", **keywords)


def test_the_smooth_probit_model_is_near_the_log_normal_where_that_is_true():
    frame = trial("lognormal", n=1000)
    smooth = jaxmpl.fit(frame, "arm + age", family="probit")
    parametric = jaxmpl.fit(frame, "arm + age", distribution="lognormal")
    assert_allclose((smooth.coef - parametric.coef) / parametric.se, 0, atol=0.2)
    assert_allclose(smooth.se, parametric.se, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gompertz", "lognormal"])
def test_gradients_and_batches(name):
    model = jaxmpl.fit(trial(name), "arm + age", distribution=name)
    data = model.observations
    direction = np.random.default_rng(0).uniform(size=len(data))

    def figure(steps):
        moved = data.replace(weights=1 + steps[0] * direction, right=data.right + steps[1] * (data.left < data.right))
        solution = jaxmpl.solve(moved, distribution=name, solver=jaxmpl.Newton(tolerance=1e-14))
        return solution.params.beta[0] + solution.se[1] + solution.predict(np.ones((1, 2)), np.array([3.0]))[0, 0]

    value_and_gradient = jax.jit(jax.value_and_grad(figure))
    differences = [(value_and_gradient(step)[0] - value_and_gradient(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(value_and_gradient(np.zeros(2))[1], differences, rtol=1e-4)

    batch = jaxmpl.solve_many([data, data[50:]], distribution=name)
    assert_allclose(batch.params.beta[0], model.coef, rtol=1e-6)
    assert_allclose(batch.se[1], jaxmpl.fit(trial(name)[50:], "arm + age", distribution=name).se, rtol=1e-6)


@pytest.mark.slow
def test_competing_causes_seen_exactly_are_separate_fits():
    rng = np.random.default_rng(0)
    times = np.c_[rng.weibull(2, 300), rng.weibull(0.8, 300)]
    frame = pd.DataFrame({"time": times.min(axis=1), "cause": 1 + times.argmin(axis=1), "age": rng.normal(size=300)})
    frame.loc[::10, "cause"] = 0
    distributions = {1: "weibull", 2: "gompertz"}
    model = jaxmpl.fit_competing(frame, "age", cause="cause", time="time", censored=0, distribution=distributions)
    for cause, name in distributions.items():
        alone = jaxmpl.fit(
            frame.assign(event=frame["cause"] == cause), "age", time="time", event="event", distribution=name
        )
        assert_allclose(
            reloaded(model).transitions[cause].distribution.summary(), alone.distribution.summary(), rtol=1e-5
        )
    assert "shape" in str(model) and "time ratio" not in str(model)


def test_the_command_scikit_learn_and_the_lasso_take_a_distribution():
    model = jaxmpl.fit(WEIBULL, "arm + age", distribution="weibull")
    document = json.loads(fit_by_command(WEIBULL, "--distribution", "weibull", "--json", formula="arm + age").stdout)
    assert document["aic"] == pytest.approx(model.aic)
    ratio = document["distribution"]["time_ratios"]["arm"]["time_ratio"]
    assert ratio == pytest.approx(model.summary(scale="time").loc["arm", "time_ratio"])
    estimator = CoxMPL(distribution="weibull").fit(WEIBULL[["arm", "age"]], WEIBULL[["left", "right"]].to_numpy())
    assert_allclose(estimator.coef_, model.coef, rtol=1e-6)
    path = jaxmpl.fit_lasso(WEIBULL, "arm + age", penalties=[1e-9], folds=None, distribution="weibull")
    assert_allclose(path.model(1e-9).coef, model.coef, atol=1e-5)
    assert "Weibull" in str(path.model(1e-9))


def test_a_comparison_prefers_the_true_distribution_and_marks_the_extrapolation():
    frame = trial("loglogistic", n=1000)
    comparison = jaxmpl.compare_distributions(frame, "arm", ["exponential", "gompertz", "loglogistic"])
    assert comparison.table.index[0] == "loglogistic" and len(comparison.table) == 4
    assert comparison.table.loc["smooth", "aic"] == jaxmpl.fit(frame, "arm").aic

    ax = comparison.plot(by="arm", until=30, ax=Figure().add_subplot())
    times, survival = ax.lines[3].get_data()
    truth = in_scipy("loglogistic", comparison.models["loglogistic"].distribution.summary()["estimate"].to_numpy())
    assert_allclose(survival, truth.sf(times), rtol=1e-7)
    last_seen = frame.query("arm == 0")[["left", "right"]].replace(np.inf, 0).max(axis=None)
    (shade,) = ax.patches
    assert_allclose([shade.get_x(), shade.get_x() + shade.get_width()], [last_seen, 30])


def test_the_scale_of_sampling_weights_has_no_effect_on_a_comparison():
    options = {"weights": "weight", "weight_type": "sampling"}
    weighted = jaxmpl.compare_distributions(WEIBULL.assign(weight=1000), "arm", ["weibull"], **options)
    assert_allclose(weighted.table, jaxmpl.compare_distributions(WEIBULL, "arm", ["weibull"]).table, rtol=1e-6)


@settings(max_examples=20)
@given(spread=st.sampled_from([0.003, 0.05, 0.07, 0.1, 1, 5, 8]), shortest=st.sampled_from([1, 1e-3, 1e-12]))
def test_a_log_normal_of_exact_times_has_the_mean_and_spread_of_their_logarithms(spread, shortest):
    logs = np.random.default_rng(0).normal(2, spread, 300)
    logs[0] += np.log(shortest)
    model = jaxmpl.fit(pd.DataFrame({"left": np.exp(logs), "right": np.exp(logs)}), "1", distribution="lognormal")
    assert_allclose(model.distribution.summary()["estimate"], [logs.std(), np.exp(logs.mean())], rtol=1e-6)


def test_one_wild_time_is_named():
    frame = trial("weibull", n=1000)
    frame.loc[frame["arm"].idxmax(), ["left", "right"]] = 9999
    with pytest.warns(jaxmpl.ConvergenceWarning, match="One row decides"):
        jaxmpl.fit(frame, "arm", distribution="weibull")


@pytest.mark.slow
def test_a_lifetime_incidence_is_the_integral_of_the_fitted_hazards():
    rng = np.random.default_rng(0)
    times = np.c_[np.full(600, 8), 10 * rng.weibull(2, 600), 15 * rng.weibull(0.7, 600)]
    frame = pd.DataFrame({"time": times.min(axis=1), "cause": times.argmin(axis=1)})
    model = jaxmpl.fit_competing(frame, "1", cause="cause", time="time", censored=0, distribution="weibull")
    first, second = (
        in_scipy("weibull", own.distribution.summary()["estimate"].values) for own in model.transitions.values()
    )
    with pytest.warns(jaxmpl.DataWarning, match="extrapolation"):
        incidence = model.predict(frame[:1], [60, 1e3, 1e5], "incidence").query("state == 1")["estimate"]
        free = model.time_in_states(frame[:1], 1e4)["estimate"].iloc[0]
    assert_allclose(incidence, first.expect(second.sf), atol=1e-3)
    assert free == pytest.approx(integrate.quad(lambda time: first.sf(time) * second.sf(time), 0, 100)[0], rel=1e-3)
