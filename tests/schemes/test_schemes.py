"""Truncation, uncertain origins and imperfect tests, against likelihoods that are written out by hand."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmpl
from jaxmpl.frames.schemes.windows import Windows
from tests.laws.methods import reloaded
from tests.schemes.samples import ACCURACY, DELAY, WINDOW, exposures, outbreak, screened

TRUNCATED = {"truncation": "truncation"}
OUTBREAK = outbreak(growth=0.05)
VISITS = screened()
ARMS = pd.DataFrame({"arm": [0, 1]})


def weibulls(model):
    """SciPy's distribution in each arm."""
    shape, scale = model.distribution.summary()["estimate"]
    return [stats.weibull_min(shape, scale=scale * np.exp(-arm * model.coef["arm"] / shape)) for arm in (0, 1)]


def chance(delay, first, last, left, right):
    """The chance of the interval, or the density of an exact time, averaged over the window."""

    def given_origin(origin):
        return delay.pdf(left - origin) if left == right else delay.cdf(right - origin) - delay.cdf(left - origin)

    if first == last:
        return given_origin(first)
    kinks = [time for time in (left, right) if first < time < last]
    return integrate.quad(given_origin, first, last, points=kinks or None)[0] / (last - first)


# The likelihoods


@settings(max_examples=40)
@given(
    window=st.sampled_from([0, 0.5, 3, 20]),
    lag=st.sampled_from([-2, 0, 0.25, 3, 9]),
    width=st.sampled_from([0, 1, 4, 30, np.inf]),
    shape=st.sampled_from([0.6, 1, 3]),
)
def test_the_scenarios_of_a_window_add_up_to_its_integral(window, lag, width, shape):
    times = np.array([[5 + lag], [max(5 + lag + width, 5.1)], [5], [5 + window]], float)
    left, right, log_weights = Windows(*times, None).law_x().reshape(3, -1)
    delay = stats.weibull_min(shape, scale=6)
    terms = delay.sf(left) - np.where(right < 0, 0, delay.sf(right))
    found = np.exp(log_weights) @ np.where(left == right, delay.pdf(left.clip(1e-9)), terms)
    assert found == pytest.approx(chance(delay, 5, 5 + window, *times[:2, 0]), rel=1e-4)


def test_the_likelihood_of_a_window_with_truncation():
    frame = outbreak(n=60, window=4, growth=0.03)
    model = jaxmpl.fit(frame, "arm", distribution="weibull", **TRUNCATED, **WINDOW)
    delays = weibulls(model)
    ratios = [
        chance(delays[row.arm], row.first, row.last, row.left, row.right)
        / chance(delays[row.arm], row.first, row.last, 0, row.truncation)
        for row in frame.itertuples()
    ]
    assert model.loglik == pytest.approx(np.log(ratios).sum(), abs=1e-5)


def test_the_likelihood_of_truncation_on_both_sides():
    frame = OUTBREAK.assign(entry=OUTBREAK["left"].clip(upper=6) * (OUTBREAK.index % 2) / 2, count=1 + OUTBREAK["arm"])
    frame.loc[:20, "truncation"] = np.inf
    roles = {"entry": "entry", "weights": "count", "weight_type": "counts"}
    model = jaxmpl.fit(frame, "arm", distribution="weibull", **TRUNCATED, **roles)
    expected = 0
    for delay, (_, rows) in zip(weibulls(model), frame.groupby("arm"), strict=True):
        seen = delay.sf(rows["entry"]) - delay.sf(rows["truncation"])
        expected += rows["count"] @ np.log(delay.pdf(rows["left"]) / seen)
    assert model.loglik == pytest.approx(expected, abs=1e-7)


def test_the_likelihood_of_tests_whose_accuracy_differs_by_visit():
    visits = screened(n=80, prevalence=0.1).sample(frac=1, random_state=0)
    visits["sens"] = np.where(visits["time"] < 3, 0.7, 1.0)
    visits.loc[visits["time"] > 3, "status"] = visits.sort_values("time").groupby("id")["status"].cummax()
    visits = pd.concat([visits, visits.groupby("id").head(1).assign(time=0.0, status=0.0, sens=0.6)], ignore_index=True)
    model = jaxmpl.fit_tests(
        visits, "arm", sensitivity="sens", specificity=0.95, prevalence=0.1, distribution="weibull"
    )

    expected = 0
    for _, tests in visits.dropna().groupby("id"):

        def of_results(onset, tests=tests):
            positive = np.where(tests["time"] >= onset, tests["sens"], 0.05)
            return np.prod(np.where(tests["status"] == 1, positive, 1 - positive))

        onset = weibulls(model)[tests["arm"].iloc[0]]
        gaps = itertools.pairwise([*np.sort(tests["time"]), np.inf])
        later = sum((onset.sf(start) - onset.sf(end)) * of_results(end) for start, end in gaps)
        expected += np.log(0.1 * of_results(-1) + 0.9 * later)
    assert model.loglik == pytest.approx(expected, abs=1e-7)


def test_perfect_tests_give_the_usual_fit():
    visits = screened(sensitivity=1, specificity=1)
    usual = jaxmpl.fit(jaxmpl.intervals_from_visits(visits, first_visit="left-censored"), "arm")
    perfect = jaxmpl.fit_tests(visits, "arm", sensitivity=1, specificity=1)
    assert str(perfect) == str(usual)
    assert_allclose(perfect.residuals(), usual.residuals())
    nearly = jaxmpl.fit_tests(visits, "arm", sensitivity=1 - 1e-9, specificity=1 - 1e-9)
    assert_allclose(nearly.summary(), usual.summary(), rtol=1e-3)


def test_a_window_of_no_width_and_no_truncation_give_the_usual_fit():
    frame = exposures().assign(last=lambda rows: rows["first"], truncation=np.inf)
    shifted = frame.assign(left=frame["left"] - frame["first"], right=frame["right"] - frame["first"])
    options = {"distribution": "loglogistic", "covariance": "robust"}
    usual = jaxmpl.fit(shifted, "arm", **options)
    model = jaxmpl.fit(frame, "arm", **options, **WINDOW, **TRUNCATED)
    assert model.loglik == pytest.approx(usual.loglik)
    assert_allclose(model.summary(), usual.summary(), rtol=1e-6)
    assert_allclose(model.cov("sandwich"), usual.cov("sandwich"), rtol=1e-6)


# The truth


def test_the_ratio_from_imperfect_tests_is_not_drawn_toward_one():
    visits = screened(n=4000, prevalence=0.05)
    ratio = jaxmpl.fit_tests(visits, "arm", prevalence=0.05, **ACCURACY).summary().loc["arm"]
    assert ratio["lower"] < 2 < ratio["upper"] < 2.4


def test_a_smooth_truncated_curve_is_given_an_event_by_the_last_truncation_time():
    frame = outbreak(n=2000, days=12)
    last = frame["truncation"].max()
    model = reloaded(jaxmpl.fit(frame, "1", **TRUNCATED))
    assert f"given an event by {last:.4g}" in str(model)
    times = np.array([4.0, 7.0, 10.0])
    risks = model.baseline(times, "risk")
    assert_allclose((risks["estimate"] - DELAY.cdf(times) / DELAY.cdf(last)) / risks["se"], 0, atol=2.5)

    risk = risks["estimate"].to_numpy()
    assert_allclose(model.quantile(frame[:1], risk)["estimate"], times, rtol=1e-7)
    assert_allclose(model.baseline(times, "survival", given=4)["estimate"], (1 - risk) / (1 - risk[0]))
    slopes = (model.baseline(times + 1e-6, "risk")["estimate"] - risk) / 1e-6
    assert_allclose(model.baseline(times, "density")["estimate"], slopes, rtol=1e-4)
    assert_allclose(model.solution.predict(np.zeros((1, 0)), times, "risk")[0], risk)
    with pytest.warns(jaxmpl.DataWarning, match="last truncation time"):
        assert model.baseline(20, "risk")["estimate"].item() == 1


def test_strata_are_all_given_an_event_by_the_time_that_each_was_watched_for():
    new = outbreak(n=600, days=8)
    frame = pd.concat([OUTBREAK.assign(variant="old"), new.assign(variant="new")], ignore_index=True)
    model = jaxmpl.fit(frame, "1", strata="variant", **TRUNCATED)
    last = new["truncation"].max()
    risks = model.baseline(5, "risk")
    assert_allclose((risks["estimate"] - DELAY.cdf(5) / DELAY.cdf(last)) / risks["se"], 0, atol=2.5)
    assert f"given an event by {last:.4g}" in str(model)


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_ratio_gets_a_warning_unless_the_events_die_away(seed):
    with pytest.warns(jaxmpl.ConvergenceWarning) as caught:
        jaxmpl.fit(outbreak(seed, days=8), "arm", **TRUNCATED)
    assert "tail is not identified" in str(caught[-1].message)


@pytest.mark.parametrize("code", [999, np.inf])
def test_curves_that_rest_on_one_long_truncation_time_get_a_warning(code):
    frame = outbreak(days=8)
    frame.loc[0, "truncation"] = code
    with pytest.warns(jaxmpl.ConvergenceWarning, match="Every curve rests on those few"):
        jaxmpl.fit(frame, "1", **TRUNCATED)


def test_windows_too_wide_for_the_quadrature_give_a_warning():
    rng = np.random.default_rng(0)
    delay = stats.lognorm(0.02, scale=30).rvs(200, rng)
    wide = np.arange(200) % 2 * 60.0
    onset = wide * rng.random(200) + delay
    left = np.where(wide > 0, onset // 45 * 45, onset)
    frame = pd.DataFrame({"first": 0.0, "last": wide, "left": left, "right": left + 0.75 * wide})
    with pytest.warns(jaxmpl.ConvergenceWarning) as caught:
        jaxmpl.fit(frame, "1", distribution="lognormal", **WINDOW)
    assert "too coarse" in str(caught[-1].message)


def test_one_wild_row_is_named():
    frame = exposures().assign(dose=np.random.default_rng(0).normal(size=300))
    frame.loc[frame.eval("left - last").idxmax(), "dose"] = 400
    with pytest.warns(jaxmpl.ConvergenceWarning, match="One row decides"):
        jaxmpl.fit(frame, "dose", **WINDOW)


# Options and methods

MODELS = {
    "truncation": lambda formula="arm", **options: jaxmpl.fit(OUTBREAK, formula, **TRUNCATED, **options),
    "origin_window": lambda formula="arm", **options: jaxmpl.fit(exposures(), formula, **WINDOW, **options),
    "imperfect tests": lambda formula="arm", **options: jaxmpl.fit_tests(VISITS, formula, **ACCURACY, **options),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_method_answers_or_is_refused_by_name(name, tmp_path):
    model = MODELS[name]()
    loaded = reloaded(model)
    assert str(loaded) == str(model) and "arm" in str(model.table())
    assert_allclose(loaded.predict(ARMS, 4)["estimate"], model.standardize(4, "arm")["estimate"])
    assert_allclose(model.cov("robust"), model.cov(), rtol=0.3)
    assert_allclose(model.with_solution(model.solve(model.observations)).coef, model.coef, rtol=1e-6)
    assert model.solution.log_likelihood(model.observations).sum() == pytest.approx(model.loglik, rel=1e-3)
    parametric = MODELS[name](distribution="lognormal")
    assert_allclose(parametric.summary(interval="profile")["lower"], parametric.summary()["lower"], rtol=0.05)
    assert len(model.plot("survival", Figure().add_subplot(), by="arm").lines) == 2
    test = model.likelihood_ratio_test(MODELS[name]("1"))
    assert_allclose(test["statistic"], model.wald_test()["statistic"].iloc[0], rtol=0.1, atol=0.1)

    rows = OUTBREAK[:20]
    for refused in [
        model.residuals,
        model.concordance,
        model.proportional_hazards_test,
        lambda: model.validate(times=4),
        lambda: model.report(tmp_path / "report.html"),
        lambda: model.subgroups("arm", "arm"),
        lambda: model.scan(np.ones((model.n, 1))),
        lambda: model.check_fit([2, 4]),
        lambda: loaded.simulate(ARMS, [2, 4]),
        lambda: loaded.log_likelihood(rows),
        lambda: loaded.observations_for(rows),
        *(lambda kind=kind: model.plot(kind, Figure().add_subplot()) for kind in ("turnbull", "intervals", "deviance")),
    ]:
        with pytest.raises(jaxmpl.DataError, match=name):
            refused()


@pytest.mark.parametrize("name", MODELS)
def test_an_option_that_cannot_be_had_is_refused_by_name(name):
    for keyword, value in {"frailty": "arm", "cure": "1", "firth": True, "history": VISITS}.items():
        with pytest.raises(jaxmpl.DataError, match=f"{name}.* cannot take `{keyword}`"):
            MODELS[name](**{keyword: value})
    with pytest.raises(jaxmpl.DataError, match="cannot take `tv`"):
        MODELS[name]("tv(arm)")


def test_the_lasso_and_cross_validation_refuse_a_scheme():
    for function in (jaxmpl.fit_lasso, jaxmpl.cross_validate):
        with pytest.raises(jaxmpl.DataError, match="`truncation`"):
            function(OUTBREAK, "arm", **TRUNCATED)


@pytest.mark.slow
def test_strata_groups_the_bootstrap_and_gradients():
    options = {"distribution": "lognormal", **TRUNCATED}
    groups = jaxmpl.fit_many(OUTBREAK, "1", by="arm", **options)
    strata = jaxmpl.fit(OUTBREAK, "1", strata="arm", **options)
    assert_allclose(groups[1].distribution.summary(), strata.distribution.summary().loc[1], rtol=1e-6)

    groups = jaxmpl.fit_many(exposures(), "1", by="arm", **WINDOW)
    assert str(groups[1]) == str(jaxmpl.fit(exposures().query("arm == 1"), "1", **WINDOW))

    model = jaxmpl.fit_tests(VISITS.assign(age=np.cos(VISITS["id"])), "arm + s(age)", covariance="robust", **ACCURACY)
    assert_allclose(model.bootstrap(60, seed=0, smoothing="fixed").se["arm"], model.se["arm"], rtol=0.3)

    model = MODELS["origin_window"](distribution="weibull", solver=jaxmpl.Newton(tolerance=1e-14))
    data = model.observations
    tilt = np.cos(np.arange(len(data)))
    slope = jax.jit(jax.value_and_grad(lambda step: model.solve(data.replace(weights=1 + step * tilt)).params.beta[0]))
    assert_allclose(slope(0.0)[1], (slope(1e-5)[0] - slope(-1e-5)[0]) / 2e-5, rtol=1e-5)


# Bad input


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"left": 40.5, "right": 41}, "after the time in 'truncation'.* row 7"),
        ({"right": np.inf}, "after the time in 'truncation'.* row 7"),
        ({"first": 9, "last": 8}, "'first' is greater than 'last'.* row 7"),
        ({"first": 9, "last": 10, "left": 3, "right": 4}, "no later than the earliest origin.* row 7"),
    ],
)
def test_an_impossible_row_is_named(change, message):
    frame = outbreak(window=4)
    frame.loc[7, list(change)] = list(change.values())
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.fit(frame, "1", **TRUNCATED, **WINDOW)


def test_a_row_with_no_truncation_time_is_dropped_with_a_warning():
    with pytest.warns(jaxmpl.DataWarning, match="missing values in 'truncation': row 7"):
        model = jaxmpl.fit(OUTBREAK.assign(truncation=OUTBREAK["truncation"].drop(7)), "1", **TRUNCATED)
    assert model.loglik == pytest.approx(jaxmpl.fit(OUTBREAK.drop(7), "1", **TRUNCATED).loglik)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("arm", {"sensitivity": 0.6, "specificity": 0.4}, "add up to 1 or less"),
        ("arm", {"sensitivity": 85}, "`sensitivity` must be a chance"),
        ("arm", {"specificity": "time"}, "'time' is not a chance"),
        ("arm", {"prevalence": 1}, "`prevalence`"),
        ("arm", {"sensitivity": 1, "specificity": 1}, "impossible for subjects"),
        ("arm", {"entry": "time"}, "cannot take `entry`"),
        ("time", {}, "'time' changes for subjects"),
    ],
)
def test_what_the_tests_cannot_take_is_named(formula, keywords, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.fit_tests(VISITS, formula, **ACCURACY | keywords)


def test_many_reversals_point_to_fit_tests_and_a_few_do_not():
    for accuracy, points in {0.85: True, 0.999: False}.items():
        with pytest.warns(jaxmpl.DataWarning, match="negative after a positive") as caught:
            jaxmpl.intervals_from_visits(
                screened(n=1000, sensitivity=accuracy, specificity=accuracy), first_visit="entry"
            )
        assert ("fit_tests" in str(caught[0].message)) == points


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda: jaxmpl.fit(outbreak(n=80, window=4), "1", strata="arm", distribution="weibull", **TRUNCATED, **WINDOW),
        lambda: jaxmpl.fit_tests(screened(n=100), "arm", family="odds", knots=2, **ACCURACY),
    ],
)
def test_the_fast_derivatives_are_those_of_autodiff_and_of_differences(fit):
    model = fit()
    solution = model.solution
    params = jax.tree.map(lambda values: 1.1 * values, solution.params)
    assert jaxmpl.check_derivatives(params, model.observations, solution.basis, family=solution.law).ok
