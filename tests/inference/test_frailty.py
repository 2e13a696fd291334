"""What a model with a frailty reports, against SciPy."""

import functools
from types import SimpleNamespace
from unittest import mock

import hypothesis
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import jaxmpl
from benchmarks import mixture_designs
from jaxmpl import ConvergenceWarning, DataError, Frailty
from jaxmpl.batch.resampling import Resampler
from jaxmpl.inference.laws.frailty import variance as variance_profile
from tests import mixtures, oracle

FRAME = mixtures.shared_frame()
DATA, NEW, TIMES = mixtures.arrays(FRAME), FRAME[:2], np.array([1e-7, 0.3, 1.5])
BOTH = ["gamma", pytest.param("lognormal", marks=pytest.mark.slow)]


def fit(frame=FRAME, distribution="gamma", formula="a + b", **options):
    return jaxmpl.fit(frame, formula, frailty="g", frailty_distribution=distribution, **mixtures.ROLES | options)


@functools.cache
def model_of(distribution="gamma"):
    return fit(distribution=distribution)


def logliks(distribution, data=DATA):
    return lambda position: mixtures.cluster_logliks(
        position, data, model_of(distribution).solution.basis, distribution
    )


@pytest.mark.parametrize("distribution", BOTH)
def test_the_fit_is_the_maximum_and_its_covariances_allow_for_the_variance(distribution):
    model = model_of(distribution)
    solution, terms = model.solution, logliks(distribution)
    mixtures.assert_is_the_maximum(solution, terms)
    assert model.loglik == pytest.approx(terms(mixtures.flat(solution.params)).sum(), abs=1e-4)
    assert model.frailty.variance == pytest.approx(mixtures.flat(solution.params)[-1] ** 2)
    assert model.frailty.se == pytest.approx(mixtures.delta_se(lambda z: z[-1] ** 2, solution))
    influence = mixtures.jacobian(terms, mixtures.flat(solution.params)) @ solution.covariance[:, :2]
    np.testing.assert_allclose(model.cov("robust"), influence.T @ influence, rtol=1e-4)
    np.testing.assert_allclose(model.residuals("dfbeta").groupby(DATA.cluster).sum(), influence, atol=1e-6)
    np.testing.assert_allclose(fit(distribution=distribution, cluster="g").cov(), model.cov("robust"))
    assert "model-based" in str(model) and "not conditioned on survival to entry" in str(model)


def test_strata_are_coupled_by_the_clusters_that_span_them():
    solution, data = fit(strata="s").solution, mixtures.arrays(FRAME, strata=True)
    mixtures.assert_is_the_maximum(solution, lambda z: mixtures.cluster_logliks(z, data, solution.basis, "gamma"))


def test_the_order_of_the_rows_and_counts_in_place_of_repeats_change_nothing():
    repeated = FRAME.loc[FRAME.index.repeat(FRAME["w"])].sample(frac=1, random_state=0).assign(w=1)
    model, expected = fit(repeated), model_of()
    np.testing.assert_allclose(model.summary(), expected.summary(), rtol=1e-5)
    figures = ["estimate", "lower", "upper"]
    found = model.frailty.values.loc[expected.frailty.values.index]
    np.testing.assert_allclose(found[figures], expected.frailty.values[figures], rtol=1e-5)


@pytest.mark.slow
def test_the_test_and_the_interval_are_those_of_the_profile_likelihood():
    model = model_of()

    def fall(variance):
        held = fit(distribution=Frailty("gamma", variance), basis=model.solution.basis, smoothing=model.smoothing)
        assert held.frailty.variance == pytest.approx(variance) and "as given" in str(held)
        position, _, matrix = oracle.log_penalty(held.solution)
        return held.loglik - position @ matrix @ position / 2

    top = fall(model.frailty.variance)
    for level in (0.95, 0.8):
        for limit in model.frailty.interval(level):
            assert 2 * (top - fall(limit)) == pytest.approx(stats.chi2(1).ppf(level), abs=0.01)
    assert model.frailty.p == pytest.approx(stats.chi2(1).sf(2 * (top - fall(0.0))) / 2, rel=1e-3)
    assert (model.frailty.lower, model.frailty.upper) == model.frailty.interval(0.95)


def normal_limits(clusters, size, spread, fails_above=np.inf):
    """On the profile of a balanced normal model, whose clusters' means vary `spread` times as much as by chance.

    The limits, and the likelihood ratio statistic at each.
    """

    def loglik(sd):
        return -clusters / 2 * (np.log1p(size * sd**2) + spread / (1 + size * sd**2))

    def root(value):
        fall = np.nan if value**2 > fails_above else max(loglik(sd) - loglik(value), 0)
        return np.copysign(np.sqrt(2 * fall), value - sd)

    sd = np.sqrt(max(spread - 1, 0) / size)
    se = spread / (size * sd * np.sqrt(2 * clusters)) if sd else 0
    with mock.patch.object(
        variance_profile, "Profile", lambda refit, position: SimpleNamespace(estimate=sd, se=se, root=root)
    ):
        limits = variance_profile.VarianceProfile(mock.sentinel.refit).limits()
    return limits, 2 * (loglik(sd) - loglik(np.sqrt(np.minimum(limits, 100))))


@hypothesis.settings(max_examples=300)
@hypothesis.given(st.integers(2, 200), st.integers(2, 10_000), st.floats(0.01, 50))
@hypothesis.example(2, 160, 0.01)
def test_the_limits_are_found_however_the_profile_bends(clusters, size, spread):
    for limit, statistic in zip(*normal_limits(clusters, size, spread), strict=True):
        assert statistic < 3.841 if limit in (0, np.inf) else statistic == pytest.approx(3.841, abs=0.03)


def test_a_failed_refit_is_stepped_back_from_or_else_leaves_the_interval_open():
    limits, statistics = normal_limits(5, 1000, 0.5, fails_above=0.1)
    assert limits[0] == 0 and statistics[1] == pytest.approx(3.841, abs=0.03)
    with pytest.warns(ConvergenceWarning, match=r"is above [67]\.?\d*, where refits stop converging"):
        limits, statistics = normal_limits(3, 10, 40, fails_above=8)
    assert statistics[0] == pytest.approx(3.841, abs=0.03) and limits[1] == np.inf


def test_a_variance_of_zero_gives_the_plain_fit_and_a_one_sided_interval():
    # Every cluster has the same rows, so they differ less than chance allows.
    frame = FRAME.iloc[np.tile(np.arange(40), 6)].assign(g=np.arange(240) // 40).reset_index(drop=True)
    model, plain = fit(frame), jaxmpl.fit(frame, "a + b", **mixtures.ROLES)
    frailty = model.frailty
    assert model.converged and (frailty.variance, frailty.lower) == (0, 0) and 0.001 < frailty.upper < 0.2
    assert frailty.p == pytest.approx(0.5, abs=1e-3) and np.isnan(frailty.se)
    np.testing.assert_allclose(model.summary(), plain.summary(), rtol=1e-4)
    np.testing.assert_allclose([model.aic, model.edf], [plain.aic, plain.edf], rtol=1e-6)
    pd.testing.assert_frame_equal(model.predict(NEW, TIMES), plain.predict(NEW, TIMES), rtol=1e-5, atol=0)
    np.testing.assert_allclose(frailty.values[["estimate", "lower", "upper"]], 1)
    assert plain.frailty is None and plain.cure is None


@pytest.mark.parametrize("distribution", BOTH)
def test_each_clusters_frailty_is_its_posterior_widened_by_the_other_estimates(distribution):
    model, grid = model_of(distribution), mixtures.GRID

    def posterior(position):
        joint = mixtures.joint_densities(position, DATA, model.solution.basis, distribution)
        masses = np.exp(joint - joint.real.max(axis=1, keepdims=True))
        return masses / masses.sum(axis=1, keepdims=True)

    shares, values = posterior(mixtures.flat(model.solution.params)), model.frailty.posterior(0.9)
    assert values.index.tolist() == FRAME["g"].unique().tolist() and values.index.name == "g"
    assert values["rows"].equals(FRAME["g"].value_counts()[values.index].rename("rows"))
    np.testing.assert_allclose(values["estimate"], shares @ np.exp(grid), rtol=1e-5)
    low, mid, high = np.transpose([np.interp([0.05, 0.5, 0.95], np.cumsum(own) - own / 2, grid) for own in shares])
    unsure = stats.norm.ppf(0.95) * mixtures.delta_se(lambda position: posterior(position) @ grid, model.solution)
    expected = mid - np.hypot(mid - low, unsure), mid + np.hypot(high - mid, unsure)
    np.testing.assert_allclose(np.log(values[["lower", "upper"]].T), expected, atol=0.01)
    ax = model.plot("frailty", Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), np.sort(shares @ np.exp(grid)), rtol=1e-5)


@pytest.mark.parametrize("distribution", BOTH)
def test_predictions_average_over_the_frailty_unless_given_one(distribution):
    model, grid = model_of(distribution), mixtures.GRID
    solution, spline = model.solution, oracle.msplines(model_of(distribution).solution.basis)

    def risks(position, values):
        return np.outer(np.exp((NEW[["a", "b"]] - solution.center) @ position[:2] + NEW["o"]), values @ position[2:-1])

    def mean(position, times, power=0):
        u, prior = (
            risks(position, spline.antiderivative()(times)),
            mixtures.log_prior(distribution, grid, position[-1] ** 2),
        )
        return np.exp(power * grid + prior - u[..., None] * np.exp(grid)).sum(axis=-1) / np.exp(prior).sum()

    curves = {
        ("survival", None): lambda z: mean(z, TIMES),
        ("hazard", None): lambda z: risks(z, spline(TIMES)) * mean(z, TIMES, 1) / mean(z, TIMES),
        ("cumulative_hazard", 0.2): lambda z: np.log(mean(z, [0.2]) / mean(z, TIMES.clip(0.2))),
        ("density", 0.2): lambda z: risks(z, spline(TIMES)) * mean(z, TIMES, 1) / mean(z, [0.2]) * (TIMES > 0.2),
    }
    position = mixtures.flat(solution.params)
    for (kind, given), curve in curves.items():
        found = model.predict(NEW, TIMES, kind, given=given)
        np.testing.assert_allclose(found["estimate"], curve(position).ravel(), rtol=1e-6, err_msg=kind)
        np.testing.assert_allclose(found["se"], mixtures.delta_se(curve, solution).ravel(), 1e-5, 1e-15, err_msg=kind)
    u = risks(position, spline.antiderivative()([1.5]))[:, 0]
    expected = [mixtures.population_survival(own, distribution, model.frailty.variance) for own in u]
    assert model.standardize(1.5, population=NEW)["estimate"].item() == pytest.approx(np.mean(expected))
    np.testing.assert_allclose(model.predict(NEW, 1.5, frailty=[1, 2.5])["estimate"], np.exp(-u * [1, 2.5]))
    medians = model.quantile(NEW)["estimate"]
    np.testing.assert_allclose(np.diagonal(mean(position, medians)), 0.5, rtol=1e-6)
    zeros = pd.DataFrame({"a": [0], "b": 0, "o": 0})
    for among in ({}, {"frailty": 1}):
        np.testing.assert_allclose(
            model.baseline(TIMES, **among), model.predict(zeros, TIMES, "hazard", **among).loc[:, "time":"upper"]
        )


def test_residuals_take_the_frailty_at_its_mean_except_those_that_should_be_exponential():
    model = fit(entry=None)
    frailties = model.frailty.values["estimate"][FRAME["g"]].to_numpy()
    censored = np.isinf(FRAME["right"]).to_numpy()
    solution = model.solution
    u = np.exp((DATA.x - solution.center) @ solution.params.beta + DATA.offset)
    u *= oracle.msplines(solution.basis).antiderivative()(FRAME["left"]) @ solution.params.theta
    np.testing.assert_allclose(model.residuals()[censored], -(frailties * u)[censored])
    variance = model.frailty.variance
    np.testing.assert_allclose(model.residuals("cox_snell")["left"], np.log1p(variance * u) / variance)


def test_held_out_clusters_are_scored_as_new_ones():
    other, solution = mixtures.shared_frame(1).query("left < 1 and (right < 1 or right > 9)"), model_of().solution
    data = mixtures.arrays(other, center=solution.center)
    expected = logliks("gamma", data)(mixtures.flat(solution.params)).sum()
    assert model_of().log_likelihood(other) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_the_bootstrap_draws_clusters_and_one_drawn_twice_has_two_frailties():
    model = model_of()
    result = model.bootstrap(30, seed=1, smoothing="fixed")
    drawn = Resampler(np.ones(len(FRAME)), DATA.cluster, 1)(np.arange(1), 1)[0].astype(int)
    assert drawn.max() > 1 and pd.Series(drawn).groupby(DATA.cluster).nunique().max() == 1
    copies = pd.concat(
        [FRAME[drawn > copy].assign(g=lambda own, k=copy: own["g"] + f"/{k}") for copy in range(drawn.max())]
    )
    refit = fit(copies.reset_index(drop=True), basis=model.solution.basis, smoothing=model.smoothing)
    np.testing.assert_allclose(result.coef.iloc[0], refit.coef, rtol=1e-5)
    assert result.frailty_variance[0] == pytest.approx(refit.frailty.variance, rel=1e-5) and result.cure_coef is None
    for among in ({}, {"frailty": 2}):
        found, expected = result.predict(NEW, TIMES[1:], **among), model.predict(NEW, TIMES[1:], **among)
        np.testing.assert_allclose(found["estimate"], expected["estimate"])
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.6)


@pytest.mark.slow
def test_a_quadrature_that_is_too_coarse_is_reported():
    frame = mixtures.shared_frame(variance=4).query("g != 'g40'")
    with pytest.warns(ConvergenceWarning, match=r"not integrated accurately.*Frailty\('gamma', nodes=24\)"):
        fit(frame, Frailty(nodes=8))
    assert fit(frame).converged


def test_clusters_that_cannot_show_a_variance_are_reported():
    with pytest.warns(ConvergenceWarning, match="Every cluster of 'g' has one row"):
        fit(FRAME.assign(g=FRAME.index, w=1))
    sick = pd.factorize(FRAME["g"])[0] % 2 == 0
    time = 1 + FRAME["b"].abs()
    agreed = FRAME.assign(left=np.where(sick, 0, time), right=np.where(sick, time, np.inf), e=0)
    with pytest.warns(ConvergenceWarning, match="frailty's variance is infinite"):
        model = fit(agreed, formula="a")
    assert not model.converged and np.isnan([model.frailty.p, model.frailty.upper]).all() and "stopped" in str(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(FRAME.assign(g=1)), "has one value, but the variance of a frailty"),
        (lambda: fit(FRAME.assign(w=0.5)), "must be whole numbers"),
        (lambda: fit(cluster="s"), "`cluster` cannot name others"),
        (lambda: fit(cure="1"), "both `frailty` and `cure`"),
        (lambda: fit(distribution="normal"), "`frailty_distribution` must be one of"),
        (lambda: fit(FRAME.drop(columns="g")), "`frailty`"),
        (lambda: jaxmpl.fit(FRAME, "a", frailty_distribution="lognormal"), "give `frailty` too"),
        (lambda: model_of().predict(NEW, 1, frailty=0), "must be a positive number"),
        (lambda: model_of().predict(NEW, 1, frailty=[1, 2, 3]), "one for each row"),
        (lambda: model_of().predict(NEW, 1, susceptible=True), "has no `cure`"),
        (lambda: model_of().plot("forest", frailty=1), "was given frailty"),
        (lambda: model_of().log_likelihood(NEW.assign(g=None)), "'g' is missing"),
        (lambda: model_of().likelihood_ratio_test(jaxmpl.fit(FRAME, "a", **mixtures.ROLES)), "model.frailty.p"),
        (
            lambda: model_of().likelihood_ratio_test(fit(FRAME.assign(g=FRAME.index // 2), formula="a")),
            "their `frailty`",
        ),
        (lambda: jaxmpl.fit(FRAME, "a").predict(NEW, 1, frailty=1), "has no frailty"),
        (lambda: jaxmpl.fit(FRAME, "a").plot("frailty"), "has no `frailty`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(DataError, match=message):
        call()


@pytest.mark.slow
def test_pairs_who_must_both_reach_entry_need_the_conditional_frailty():
    frame = mixture_designs.surviving_pairs(0, pairs=2000)
    options = {"entry": "entry", "frailty": "group"}
    conditional = jaxmpl.fit(frame, "arm + age", frailty_entry="conditional", **options)
    unconditional = jaxmpl.fit(frame, "arm + age", **options)
    assert (np.abs(conditional.coef - mixture_designs.PAIR_BETA) < 3 * conditional.se).all()
    assert abs(conditional.frailty.variance - mixture_designs.PAIR_VARIANCE) < 3 * conditional.frailty.se
    assert conditional.frailty.entry == "conditional"
    assert "is conditioned on each whole cluster" in str(conditional) and '"unconditional"' in str(conditional)
    assert "is not conditioned" in str(unconditional) and 'frailty_entry="conditional"' in str(unconditional)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frailty": "g", "frailty_entry": "conditional"}, "needs `entry`"),
        ({"frailty": "g", "frailty_distribution": Frailty(entry="conditional"), "entry": "e"}, "give `frailty_entry"),
        ({"entry": "e", "frailty_entry": "conditional"}, "give `frailty` too"),
        ({"entry": "e", "frailty": "g", "frailty_entry": "condition"}, "Did you mean 'conditional'"),
    ],
)
def test_a_conditional_frailty_needs_a_frailty_and_times_of_entry(options, words):
    with pytest.raises(DataError, match=words):
        jaxmpl.fit(FRAME, "a", **options)


@pytest.mark.slow
def test_a_conditional_frailty_of_one_subjects_spells_is_doubted():
    frame = mixture_designs.surviving_pairs(0, pairs=50).assign(group=lambda frame: frame.index)
    middle = (frame["entry"] + frame["left"]) / 2
    spells = pd.concat([frame.assign(left=middle, right=np.inf), frame.assign(entry=middle)], ignore_index=True)
    options = {"frailty": "group", "frailty_entry": "conditional", "solver": jaxmpl.Newton(max_iterations=10)}
    with pytest.warns(ConvergenceWarning) as caught:
        jaxmpl.fit(spells, "arm", entry="entry", **options)
    assert any("one subject's spells" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_conditional_frailty_is_doubted_if_everyone_enters_late():
    frame = mixture_designs.surviving_pairs(0, pairs=150)
    late = frame.assign(**{name: frame[name] + 50 for name in ("entry", "left", "right")})
    with pytest.warns(ConvergenceWarning, match="No one enters before 50"):
        jaxmpl.fit(late, "arm + age", entry="entry", frailty="group", frailty_entry="conditional")
