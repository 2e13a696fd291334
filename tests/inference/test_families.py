"""Answers in other families than proportional hazards, against the oracle and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize

import jaxmpl
from jaxmpl.batch.resampling import Resampler
from tests import oracle, samples

R = 1.5
NEW = pd.DataFrame({"a": [0, 1, 1], "b": [2, 2.5, 1], "c": [3, 4, 6.0], "s": ["x", "y", "x"], "o": [0, 0.2, -0.1]})
TIMES, SHARES = np.array([0.6, 0.9]), [0.2, 0.4]


@pytest.fixture(scope="module")
def model():
    return jaxmpl.fit(samples.rich_frame(), "a + b + c", **samples.ROLES, family=jaxmpl.Transformation(R))


def answer_of(model, rows, kind, start):
    """Of the mean curve of these rows of `NEW`, as a function of all the parameters."""
    spline, frame = oracle.msplines(model.solution.basis), NEW.iloc[rows]
    integral, x = spline.antiderivative(), frame[["a", "b", "c"]].to_numpy() - model.solution.center

    def answer(z):
        risky = z[3:].reshape(2, -1)[1 * (frame.s == "y").to_numpy()].T * np.exp(x @ z[:3] + frame.o.to_numpy())

        def curve(t):
            return np.mean(
                oracle.survival_at(integral(t) @ risky, R) / oracle.survival_at(integral(start) @ risky, R), -1
            )

        if kind == "quantile":
            return np.array([optimize.brentq(lambda t, q=q: curve(t) - 1 + q, start, 1.8, xtol=1e-14) for q in SHARES])
        if kind == "restricted_mean":
            return np.array([integrate.simpson(curve(t := np.linspace(start, end, 801)), x=t) for end in TIMES])
        hazard = (spline(TIMES) @ risky / (1 + R * integral(TIMES) @ risky))[:, 0]
        curves = {"hazard": hazard, "cumulative_hazard": -np.log(curve(TIMES)), "density": hazard * curve(TIMES)}
        return curves.get(kind, curve(TIMES))

    return answer


def assert_delta_method(table, model, answer):
    oracle.assert_delta_method(table, model.solution, answer)
    assert (table.lower < table.estimate - table.se).all() and (table.estimate + table.se < table.upper).all()


@pytest.mark.parametrize("given", [None, 0.4])
@pytest.mark.parametrize("kind", ["survival", "hazard", "cumulative_hazard", "density"])
def test_curves(model, kind, given):
    table = model.predict(NEW, TIMES, kind, given=given).query("row == 1")
    assert_delta_method(table, model, answer_of(model, [1], kind, given or 0))


@pytest.mark.parametrize("given", [None, 0.4])
@pytest.mark.parametrize("kind", ["survival", "quantile", "restricted_mean"])
def test_quantiles_restricted_means_and_standardized_survival(model, kind, given):
    at = SHARES if kind == "quantile" else TIMES
    table = model.standardize(at, kind=kind, population=NEW, given=given)
    assert_delta_method(table, model, answer_of(model, [0, 1, 2], kind, given or 0))
    if kind != "survival":
        table = getattr(model, kind)(NEW, at, given=given).query("row == 2")
        assert_delta_method(table, model, answer_of(model, [2], kind, given or 0))


def test_an_extreme_risk_gives_a_survival_of_zero_or_one_and_no_nan(model):
    for kind in ("survival", "hazard", "density"):
        assert not model.predict(NEW.assign(c=[1e4, -1e4, 0]), TIMES, kind).isna().any(axis=None)
    np.testing.assert_allclose(model.predict(NEW[:2].assign(c=[1e4, -1e4]), 0.9).estimate, [0, 1], atol=1e-12)


def test_residuals_are_on_the_scale_of_each_rows_own_cumulative_hazard(model):
    data, fit, found = samples.rich(), model.solution, model.residuals("cox_snell")
    logliks = oracle.row_logliks(fit.params.beta, fit.params.theta, data, fit.basis, R)
    censored, seen = data.left < data.right, np.isfinite(data.right)
    chance = (np.exp(-found.left) - np.exp(-found.right))[censored]
    np.testing.assert_allclose(np.log(chance), logliks[censored])
    means = [integrate.quad(lambda t: t * np.exp(-t), *ends)[0] for ends in found[censored].to_numpy()[:, :2]]
    np.testing.assert_allclose(model.residuals("martingale")[censored], 1 - means / chance, atol=1e-6)
    factors, ends = np.exp(np.linspace(-12, 9, 4001))[:, None], found[censored & seen]
    best = np.max(np.exp(-factors * ends.left.to_numpy()) - np.exp(-factors * ends.right.to_numpy()), axis=0)
    gain = np.log(best) - logliks[censored & seen]
    np.testing.assert_allclose(model.residuals("deviance")[censored & seen] ** 2, 2 * gain, atol=5e-3)
    scores = oracle.row_scores(oracle.flat(fit.params), data, fit.basis, R) * data.weights[:, None]
    influence = scores @ oracle.inverse_information(fit, data, R)[1][:, :3]
    np.testing.assert_allclose(model.residuals("dfbeta"), influence, rtol=1e-3, atol=1e-6)
    assert model.log_likelihood(samples.rich_frame()) == pytest.approx(data.weights @ logliks)


def test_the_bootstraps_curves_are_the_familys(model):
    result, data = model.bootstrap(20, seed=0, smoothing="fixed"), samples.rich()
    weights = Resampler(data.weights, np.arange(120), 0)(np.arange(1), 1)[0]
    redrawn = samples.changed(data, weights=weights, center=data.center)
    refit = jaxmpl.solve(redrawn, model.solution.basis, smoothing=model.smoothing, family=model.family)
    np.testing.assert_allclose(result.coef.iloc[0], refit.params.beta, atol=1e-7)
    for kind in ("survival", "hazard"):
        table = result.predict(NEW[:1], TIMES, kind, given=0.4)
        np.testing.assert_allclose(table.estimate, answer_of(model, [0], kind, 0.4)(oracle.flat(model.solution.params)))
    assert "exp_coef" in result.summary()


def frame_of(seed, n, r):
    data = samples.transformed(seed, n, r, (1.5, -1, 0.5))
    return pd.DataFrame({"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))})


@pytest.mark.filterwarnings("ignore:One row decides")
def test_the_profile_is_each_familys_own_fit_and_points_to_the_true_one():
    tables = [jaxmpl.fit(frame_of(seed, 120, 1), "a + b + c").transformation_profile([0, 1, 4]) for seed in range(20)]
    assert pd.concat(tables).groupby("r").aic.mean().idxmin() == 1
    for family, row in (("hazards", 0), ("odds", 1)):
        own = jaxmpl.fit(frame_of(0, 120, 1), "a + b + c", family=family)
        np.testing.assert_allclose(tables[0].loc[row, ["loglik", "edf", "aic"]], [own.loglik, own.edf, own.aic])
    for bad in ([], [1, -1], "odds", [[1, 2]]):
        with pytest.raises(jaxmpl.DataError, match="`r`"):
            own.transformation_profile(bad)


def test_a_profile_never_passes_off_a_failed_fit():
    frame = samples.frame()
    hurried = jaxmpl.fit(frame, "a + b + c", smoothing=0.01, solver=jaxmpl.Newton(max_iterations=9))
    with pytest.warns(jaxmpl.ConvergenceWarning, match="at r = 300:"):
        assert hurried.transformation_profile([0, 300]).aic.isna().tolist() == [False, True]
    with pytest.warns(jaxmpl.ConvergenceWarning):
        model = jaxmpl.fit(frame.assign(a=np.isinf(frame.right)), "a + b + c")
    with pytest.raises(jaxmpl.DataError, match="did not converge"):
        model.transformation_profile()


def test_a_likelihood_ratio_needs_one_family():
    frame = frame_of(0, 120, 1)
    large = jaxmpl.fit(frame, "a + b + c", family="odds")
    small = jaxmpl.fit(frame, "a + b", family=jaxmpl.Transformation(1))
    assert large.likelihood_ratio_test(small).statistic.item() == pytest.approx(large.summary().z["c"] ** 2, rel=0.1)
    with pytest.raises(jaxmpl.DataError, match="differ in `family`"):
        large.likelihood_ratio_test(jaxmpl.fit(frame, "a + b", family=jaxmpl.Transformation(2)))


@pytest.mark.parametrize(
    ("r", "column", "title", "words"),
    [
        (0, "hazard_ratio", "Proportional hazards model", "hazard ratio"),
        (1, "odds_ratio", "Proportional odds model", "odds ratio"),
        (0.5, "exp_coef", "Transformation model, r = 0.5", "exp(coef)"),
    ],
)
def test_the_ratio_is_named_for_what_it_is(r, column, title, words):
    model = jaxmpl.fit(samples.frame(), "a + b + c", family=jaxmpl.Transformation(r))
    assert model.summary().columns[4] == model.contrast("a").columns[4] == column
    assert str(model).startswith(f"{title}: ") and words in str(model) and "earliest entry" not in str(model)
    assert model.plot("forest", Figure().add_subplot()).get_xlabel().lower().startswith(words)


def test_a_late_first_entry_is_where_the_odds_start_and_the_model_says_so(model):
    frame = samples.rich_frame()
    late = frame.assign(e=frame.e + 65, left=np.maximum(frame.left, frame.e) + 65, right=frame.right + 65)
    found = jaxmpl.fit(late, "a + b + c", **samples.ROLES, family=model.family)
    np.testing.assert_allclose(found.coef, model.coef, atol=1e-6)
    assert "after 65, the earliest entry" in str(found)
