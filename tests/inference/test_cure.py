"""What a cure model reports, against SciPy, and when it admits that it cannot know."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxmpl
from jaxmpl import ConvergenceWarning, DataError, DataWarning
from tests import mixtures, oracle

FRAME = mixtures.cured_frame()
NEW, TIMES = FRAME[:2].assign(a=[0, 1]), np.array([1e-7, 0.6, 1.5, 6.0])
CENTER = np.average(FRAME[["a", "year"]], axis=0, weights=FRAME["w"])
DATA = mixtures.arrays(FRAME, cure_x=FRAME[["a", "year"]] - CENTER)


def fit(frame=FRAME, formula="a + b", cure="a + year", **options):
    return jaxmpl.fit(frame, formula, cure=cure, **mixtures.ROLES | options)


@functools.cache
def model():
    return fit()


def logliks(position):
    return DATA.weights * mixtures.cure_logliks(position, DATA, model().solution.basis, model().cure.horizon)


def susceptible(position, rows=NEW):
    return 1 / (1 + np.exp(-position[-3] - (rows[["a", "year"]].to_numpy() - CENTER) @ position[-2:]))


def latency(position, times):
    """The survival of the susceptible, and their hazard."""
    solution, times = model().solution, np.atleast_1d(times)
    spline, risk = (
        oracle.msplines(solution.basis),
        np.exp((NEW[["a", "b"]] - solution.center) @ position[:2] + NEW["o"]),
    )
    u, rate = (np.outer(risk, values @ position[2:-3]) for values in (spline.antiderivative()(times), spline(times)))
    return np.exp(-u) * (times < model().cure.horizon), rate


def survival(position, times):
    return 1 - susceptible(position)[:, None] * (1 - latency(position, times)[0])


def test_the_fit_is_the_maximum_and_its_intercept_is_at_covariates_of_zero():
    solution, cure = model().solution, model().cure
    mixtures.assert_is_the_maximum(solution, logliks)
    position = mixtures.flat(solution.params)
    assert model().loglik == pytest.approx(logliks(position).sum()) == model().log_likelihood(FRAME)

    def coef(z):
        return np.r_[z[-3] - CENTER @ z[-2:], z[-2:]]

    table = cure.summary()
    assert table.index.tolist() == ["Intercept", "a", "year"] and "odds_ratio" in table and cure.identified
    np.testing.assert_allclose([cure.coef, cure.se], [coef(position), mixtures.delta_se(coef, solution)])
    np.testing.assert_allclose(np.diagonal(cure.cov()), cure.se**2)
    influence = mixtures.jacobian(logliks, position) @ solution.covariance[:, :2]
    np.testing.assert_allclose(model().residuals("dfbeta"), influence, atol=1e-8)
    np.testing.assert_allclose(model().cov("robust"), influence.T / DATA.weights @ influence, rtol=1e-6)


def test_the_fraction_has_its_interval_on_the_logit_scale_for_rows_and_for_the_sample():
    solution, position = model().solution, mixtures.flat(model().solution.params)
    shares = {
        "rows": lambda z: 1 - susceptible(z),
        None: lambda z: 1 - susceptible(z, FRAME) @ DATA.weights[:, None] / DATA.weights.sum(),
    }
    for name, share in shares.items():
        found = model().cure.fraction(name and NEW, level=0.9)
        reach = stats.norm.ppf(0.95) * mixtures.delta_se(lambda z, f=share: np.log(f(z) / (1 - f(z))), solution)
        limits = [special.expit(special.logit(share(position)) + step) for step in (-reach, reach)]
        np.testing.assert_allclose(
            found.loc[:, "estimate":"upper"].T, [share(position), mixtures.delta_se(share, solution), *limits]
        )


def test_predictions_are_for_the_population_unless_for_the_susceptible():
    solution, position = model().solution, mixtures.flat(model().solution.params)

    def density(z):
        return susceptible(z)[:, None] * np.prod(latency(z, TIMES), axis=0)

    curves = {
        ("survival", None, False): lambda z: survival(z, TIMES),
        ("hazard", None, False): lambda z: density(z) / survival(z, TIMES),
        ("cumulative_hazard", 0.4, False): lambda z: np.log(survival(z, 0.4) / survival(z, TIMES.clip(0.4))),
        ("density", 0.4, False): lambda z: density(z) / survival(z, 0.4) * (TIMES > 0.4),
        ("survival", 5.9, False): lambda z: survival(z, TIMES.clip(5.9)) / survival(z, 5.9),
        ("survival", None, True): lambda z: latency(z, TIMES)[0],
    }
    for (kind, since, only), curve in curves.items():
        found = model().predict(NEW, TIMES, kind, given=since, susceptible=only)
        np.testing.assert_allclose(found["estimate"], curve(position).ravel(), rtol=1e-6, err_msg=kind)
        np.testing.assert_allclose(found["se"], mixtures.delta_se(curve, solution).ravel(), 1e-6, 1e-15, err_msg=kind)
        assert (found["lower"] <= found["estimate"]).all() and (found["estimate"] <= found["upper"]).all()
    breaks = [*solution.basis.knots[:-1], model().cure.horizon]
    areas = integrate.quad_vec(lambda time: survival(position, time)[:, 0], 0, 6, points=breaks)[0]
    np.testing.assert_allclose(model().restricted_mean(NEW, 6)["estimate"], areas, rtol=1e-6)
    with pytest.warns(DataWarning, match="held at zero"):
        np.testing.assert_allclose(model().predict(NEW, 100)["estimate"], 1 - susceptible(position))
    everyone = model().standardize(6)["estimate"].item()
    assert everyone == pytest.approx(model().cure.fraction()["estimate"].item())


def test_a_quantile_that_is_never_reached_is_infinite_and_says_so():
    position = mixtures.flat(model().solution.params)
    near = susceptible(position)[0] - 0.01
    with pytest.warns(DataWarning, match="quantiles are infinite"):
        found = model().quantile(NEW[:1], [0.3, near, near + 0.02, 0.95])
    np.testing.assert_allclose(survival(position, found["estimate"][:2])[0], [0.7, 1 - near])
    assert np.isinf(found[["estimate", "lower", "upper"]]).to_numpy().tolist() == [
        [0, 0, 0],
        [0, 0, 1],
        [1, 0, 1],
        [1, 1, 1],
    ]
    band = model().predict(NEW[:1], found.loc[0, ["lower", "upper"]])
    np.testing.assert_allclose([band["lower"][0], band["upper"][1]], 0.7, atol=1e-3)
    for ask in (lambda: model().standardize(0.95, kind="quantile"), lambda: model().quantile(NEW, 0.95, reference=0)):
        with pytest.warns(DataWarning, match="quantiles are infinite"):
            assert not np.isfinite(ask()["estimate"]).any()
    median = model().quantile(NEW, susceptible=True)["estimate"]
    np.testing.assert_allclose(np.diagonal(latency(position, median)[0]), 0.5)


def test_residuals_are_on_the_scale_of_the_populations_cumulative_hazard():
    found, censored = model().residuals("cox_snell"), np.isinf(FRAME["right"])
    chance = np.exp(-found["left"]) - np.exp(-found["right"])
    expected = logliks(mixtures.flat(model().solution.params)) / DATA.weights
    inexact = FRAME["left"] < FRAME["right"]
    np.testing.assert_allclose(np.log(chance[inexact]), expected[inexact], atol=1e-9)
    np.testing.assert_allclose(model().residuals()[censored], expected[censored], atol=1e-9)


@pytest.mark.slow
def test_the_other_tests_allow_for_the_cure():
    both = model().likelihood_ratio_test(fit(formula="a", cure="a"))
    assert both["df"].item() == 2 and "(cure: a + year)" in both.index[0]
    year = model().likelihood_ratio_test(fit(cure="a"))["statistic"].item()
    assert year == pytest.approx(model().cure.summary().loc["year", "z"] ** 2, rel=0.1)
    with pytest.raises(DataError, match="not nested"):
        model().likelihood_ratio_test(fit(cure="b"))
    # A plain model would take the cured for a fading effect.
    with warnings.catch_warnings(action="ignore"):
        frames = [mixtures.cured_frame(seed, 1000).assign(e=0.0, w=1) for seed in range(40)]
        statistics = [fit(frame).proportional_hazards_test()["statistic"].iloc[-1] for frame in frames]
    assert stats.kstest(statistics, stats.chi2(2).cdf).pvalue > 0.01


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_covariance():
    result = model().bootstrap(300, seed=0)
    np.testing.assert_allclose(result.cure_coef.std(), model().cure.se, rtol=0.2)
    for only in (False, True):
        found, expected = (own.predict(NEW, TIMES[1:], susceptible=only) for own in (result, model()))
        np.testing.assert_allclose(found["estimate"], expected["estimate"])
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.3)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(0.5, 2.5))
def test_with_no_cure_and_short_follow_up_no_fraction_is_claimed(seed, follow_up):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fit(mixtures.cured_frame(seed, follow_up=follow_up, intercept=40), cure="1")
    assert any("shows no plateau" in str(warning.message) for warning in caught)
    with pytest.warns(ConvergenceWarning, match="not identified"):
        share = found.cure.fraction()
    assert not found.cure.identified and share["lower"].item() == 0 and np.isnan(share["se"].item())
    assert "Share cured: not identified" in str(found) and "Intercept" not in str(found)


def test_without_a_plateau_no_quantile_is_called_infinite():
    with pytest.warns(ConvergenceWarning, match=r"after time 0\.\d+, events still come at"):
        found = fit(mixtures.cured_frame(follow_up=1.0))
    with pytest.warns(DataWarning, match="not reached"):
        assert found.quantile(NEW, 0.95)["estimate"].isna().all()
    with pytest.warns(ConvergenceWarning, match="curves of the susceptible are not identified"):
        found.predict(NEW, 0.2, susceptible=True)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1e-3, 1, 365]))
def test_a_long_plateau_is_seen_in_any_unit_and_despite_one_late_event(seed, unit):
    frame = mixtures.cured_frame(seed, follow_up=12.0).copy()
    frame.loc[0, ["left", "right", "e", "w"]] = 11.0, 11.0, 0.0, 1
    with warnings.catch_warnings(action="ignore"):
        assert fit(frame.assign(**{name: frame[name] * unit for name in ("left", "right", "e")})).cure.identified


@pytest.mark.parametrize(("side", "words"), [(True, "no one is cured"), (False, "everyone is cured")])
def test_a_covariate_that_separates_the_cured_is_named(side, words):
    marked = (np.isfinite(FRAME["right"]) == side) & (FRAME.index % 4 == 0)
    with pytest.warns(ConvergenceWarning, match=rf"term 'stage\[T.late\]' is infinite in `cure`.*{words}"):
        found = fit(FRAME.assign(stage=np.where(marked, "late", "early")), cure="a + stage")
    assert not found.converged and "Share cured: not known" in str(found)
    share = found.cure.fraction(pd.DataFrame({"a": [0], "stage": "late"}))
    assert share["upper"].item() - share["lower"].item() > 0.99


def test_when_every_row_has_the_event_no_one_is_cured():
    with pytest.warns(ConvergenceWarning, match="every row has"), pytest.warns(ConvergenceWarning, match="No subject"):
        assert not fit(FRAME[np.isfinite(FRAME["right"])]).converged


def test_a_column_of_the_cure_alone_is_read_dropped_and_compared_like_any_other():
    frame = FRAME.assign(year=FRAME["year"].mask(FRAME.index == 3))
    with pytest.warns(DataWarning, match="Dropped 1 row with missing values in 'year'"):
        found = fit(frame, "b", "s + year")
    np.testing.assert_allclose(found.cure.coef, fit(frame.drop(3), "b", "s + year").cure.coef)
    levels = found.standardize(6, by="s")
    for level, estimate in zip(levels["group"], levels["estimate"], strict=True):
        shares = found.cure.fraction(frame.drop(3).assign(s=level))["estimate"]
        assert estimate == pytest.approx(np.average(shares, weights=frame["w"].drop(3)))
    with pytest.raises(DataError, match="'year'"):
        found.predict(NEW.drop(columns="year"), 1)


VISITS = {"id": "id", "history": pd.DataFrame({"id": FRAME.index, "t": 0, "z": FRAME["b"]}), "history_time": "t"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(cure="age"), "In `cure`: .*'age'"),
        (lambda: fit(cure=True), "In `cure`: The formula must be text"),
        (lambda: fit(cure="s(year)"), r"In `cure`: The term s\(year\) is not supported"),
        (lambda: fit(FRAME.assign(year=1)), "'year' is constant.*the intercept absorbs"),
        (lambda: fit(cure="a + I(2 * a)"), "In `cure`: .*collinear"),
        (lambda: fit(FRAME.assign(id=FRAME.index), cure="z", **VISITS), "'z' comes from the `history`"),
        (lambda: model().predict(NEW, 1, susceptible="yes"), "true or false"),
        (lambda: model().cure.fraction(NEW[:0]), "no rows"),
        (lambda: model().likelihood_ratio_test(fit(formula="a", cure=None)), "one of the models has a `cure`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(DataError, match=message), warnings.catch_warnings(action="ignore"):
        call()


@pytest.mark.filterwarnings("ignore:.*extrapolation:jaxmpl.DataWarning")
def test_a_held_out_event_after_the_horizon_scores_as_susceptible_and_free_of_it_until_then():
    horizon = model().cure.horizon
    row = FRAME[:1].assign(left=1.1 * horizon, right=1.1 * horizon, w=1)
    free = model().predict(row, horizon * (1 - 1e-9), susceptible=True)["estimate"].item()
    expected = np.log((1 - model().cure.fraction(row)["estimate"].item()) * free)
    assert model().log_likelihood(row) == pytest.approx(expected, rel=1e-6)
