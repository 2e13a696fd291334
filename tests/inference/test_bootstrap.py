from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmpl
from jaxmpl.batch.resampling import Resampler
from jaxmpl.running.padding import waste
from tests import oracle, samples

F = "a + b + c"
TIMES = np.linspace(0.3, 1.3, 30)


def thousand(model, seed):
    """At the table's own size. Unoptimized code for its size class would take longer than compiling."""
    with mock.patch.object(waste, "_worth_a_program", 1):
        return model.bootstrap(1000, seed=seed)


@pytest.fixture(scope="module")
def result(model):
    return thousand(model, 0)


@pytest.fixture(scope="module")
def fresh(model):
    return thousand(model, 1)


def refit(model, weights, smoothing="reml"):
    data = samples.changed(samples.simple(), weights=weights, center=model.solution.center)
    return data, jaxmpl.solve(data, model.solution.basis, smoothing=smoothing)


def test_a_replicate_is_the_cold_fit_of_its_resample_with_its_own_smoothing(model, result):
    for index, weights in enumerate(Resampler(np.ones(120), None, 0)(np.arange(20), 20)):
        data, cold = refit(model, weights)
        assert weights.sum() == 120 and oracle.kkt_violation(cold, data) < 1e-7
        np.testing.assert_allclose(result.coef.loc[index], cold.params.beta, atol=1e-6)
        assert result.smoothing[index] == pytest.approx(float(cold.smoothing), rel=1e-4)


def test_smoothing_can_be_fixed(model):
    weights = Resampler(np.ones(120), None, 0)(np.arange(1), 1)[0]
    for option, value in (("fixed", model.smoothing), (0.5, 0.5)):
        fixed = model.bootstrap(5, seed=0, smoothing=option)
        np.testing.assert_allclose(fixed.smoothing, value)
        np.testing.assert_allclose(fixed.coef.loc[0], refit(model, weights, value)[1].params.beta, atol=1e-8)


def test_standard_errors_and_percentile_intervals(model, result):
    table = result.summary(0.9)
    assert result.coef.shape == (1000, 3) and result.n_failed == 0 and list(table) == list(model.summary())
    np.testing.assert_allclose(result.se, model.se, rtol=0.25)
    np.testing.assert_allclose(np.log(table[["lower", "upper"]]).T, np.percentile(result.coef, [5, 95], axis=0))


def test_bca_matches_the_textbook_formula_with_a_jackknife_of_refits(model, result):
    left_out = np.array([refit(model, weights, model.smoothing)[1].params.beta for weights in 1 - np.eye(120) / 100])
    spread = left_out.mean(axis=0) - left_out
    acceleration = (spread**3).sum(axis=0) / (6 * (spread**2).sum(axis=0) ** 1.5)
    np.testing.assert_allclose(result._acceleration(), acceleration, atol=0.001)
    for term, a in zip("abc", result._acceleration(), strict=True):
        bias = stats.norm.ppf(np.mean(result.coef[term] < model.coef[term]))
        z = bias + stats.norm.ppf([0.025, 0.975])
        expected = np.quantile(result.coef[term], stats.norm.cdf(bias + z / (1 - a * z)))
        np.testing.assert_allclose(np.log(result.summary(method="bca").loc[term, ["lower", "upper"]]), expected)


@pytest.mark.parametrize("kind", ["hazard", "cumulative_hazard", "survival", "density"])
def test_bands_hold_their_share_of_fresh_replicates(model, result, fresh, kind):
    new = pd.DataFrame({"a": [1], "b": [2.0], "c": [3.0]})
    pointwise, whole = (result.predict(new, TIMES, kind, 0.9, simultaneous) for simultaneous in (False, True))
    np.testing.assert_allclose(pointwise.estimate, model.predict(new, TIMES, kind).estimate)
    spline = oracle.msplines(model.solution.basis)
    risk = np.exp(fresh.coef.to_numpy() @ (new.to_numpy() - model.solution.center).T)
    hazard, cumulative = (
        risk * (fresh._params.theta[1:, 0] @ terms(TIMES).T) for terms in (spline, spline.antiderivative())
    )
    curves = {"hazard": hazard, "cumulative_hazard": cumulative, "survival": np.exp(-cumulative)}
    curves = curves.get(kind, hazard * np.exp(-cumulative))
    inside = [(band.lower.to_numpy() <= curves) & (curves <= band.upper.to_numpy()) for band in (pointwise, whole)]
    # Two samples of 1,000 give a share near 0.9 a standard error of 0.013.
    assert inside[0].mean() == pytest.approx(0.9, abs=0.04) and inside[0].all(axis=1).mean() < 0.82
    assert inside[1].all(axis=1).mean() == pytest.approx(0.9, abs=0.04)
    assert result.baseline([0], "survival", simultaneous=True).iloc[0].tolist() == [0, 1, 0, 1, 1]


@pytest.mark.parametrize("options", [{"chunk_size": 7}, pytest.param({"schedule": "vmap"}, marks=pytest.mark.slow)])
def test_a_seed_gives_the_same_replicates_however_they_are_run(model, result, options):
    np.testing.assert_allclose(model.bootstrap(40, seed=0, **options).coef, result.coef[:40], atol=1e-9)


def test_other_seeds_differ_and_a_random_seed_is_kept(model, result):
    unseeded = model.bootstrap(5)
    assert not np.allclose(unseeded.coef, result.coef[:5])
    pd.testing.assert_frame_equal(model.bootstrap(5, seed=unseeded.seed).coef, unseeded.coef)


def test_clusters_are_resampled_whole():
    frame, knots = samples.frame(n=60), [0, 0.4, 0.5, 0.6, 0.8, 1, 5]
    doubled = pd.concat([frame, frame]).assign(id=[*range(60)] * 2)
    # Doubling every row and λ doubles the objective, so each replicate is that of the single rows.
    clusters = jaxmpl.fit(doubled, F, cluster="id", knots=knots, smoothing=0.02).bootstrap(50, seed=0)
    rows = jaxmpl.fit(frame, F, knots=knots, smoothing=0.01).bootstrap(50, seed=0)
    np.testing.assert_allclose(clusters.coef, rows.coef, atol=1e-7)
    np.testing.assert_allclose(clusters.summary(method="bca"), rows.summary(method="bca"), rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, np.array([3, 3, 0, 1, 1, 4, 2])])
def test_draws_are_multinomial_and_do_not_depend_on_what_else_is_drawn(cluster):
    draw = Resampler(np.array([1, 1, 1, 0, 0, 1, 1.0]), cluster, 7)
    drawn = draw(np.arange(20_000), 20_000)
    tallies = drawn[:, [0, 1, 2, 5, 6] if cluster is None else [0, 2, 5, 6]]
    units = tallies.shape[1]
    assert (tallies.sum(axis=1) == units).all() and not drawn[:, 3:5].any()
    np.testing.assert_allclose(tallies.mean(axis=0), 1, atol=0.03)
    np.testing.assert_allclose(np.cov(tallies.T), stats.multinomial.cov(units, np.full(units, 1 / units)), atol=0.04)
    some = np.array([1234, 17, 18])
    np.testing.assert_array_equal(draw(some, 4), [*drawn[some], np.zeros(7)])


def test_counts_are_resampled_as_that_many_subjects():
    counts = np.array([0, 1, 4, 15.0])
    drawn = Resampler(counts, None, 0)(np.arange(4000), 4000)
    assert (drawn.sum(axis=1) == 20).all()
    np.testing.assert_allclose(drawn.var(axis=0), counts * (1 - counts / 20), rtol=0.1)


def test_failed_replicates_are_kept_counted_and_reported():
    frame = samples.frame()
    rare = frame.index[(frame.left == frame.right) & (frame.left > 0.7)][:2]
    with pytest.warns(jaxmpl.ConvergenceWarning, match="One row decides"):
        model = jaxmpl.fit(frame.assign(a=frame.index.isin(rare)), F)
    with pytest.warns(jaxmpl.ConvergenceWarning, match="INFINITE_COEFFICIENT") as caught:
        result = model.bootstrap(100, seed=0)
    absent = Resampler(np.ones(120), None, 0)(np.arange(100), 100)[:, rare].sum(axis=1) == 0
    assert result.coef.a.isna().tolist() == absent.tolist() and result.n_failed == absent.sum() > 0
    assert f"{absent.sum()} of 100" in str(caught[0].message) and f"{absent.sum()} failed" in str(result)
    assert np.isfinite(result.se).all()


def test_a_replicate_of_only_left_censored_rows_is_a_failure():
    frame = samples.frame()
    rare = np.flatnonzero((frame.left == frame.right) & (frame.left > 0.7))[:3]
    others = frame.assign(left=0.0, right=frame.right.where(frame.right < np.inf, frame.left))
    others.loc[rare] = frame.loc[rare]
    with pytest.warns(jaxmpl.ConvergenceWarning, match="NO_EVENTS"):
        result = jaxmpl.fit(others, F).bootstrap(100, seed=0)
    absent = Resampler(np.ones(120), None, 0)(np.arange(100), 100)[:, rare].sum(axis=1) == 0
    assert (result.status == "NO_EVENTS").tolist() == absent.tolist()


@pytest.mark.parametrize("options", [{"n": 0}, {"n": 2.5}, {"seed": -1}, {"smoothing": "auto"}, {"schedule": "x"}])
def test_bad_options_are_refused(model, options):
    with pytest.raises(jaxmpl.DataError, match=f"`{next(iter(options))}`"):
        model.bootstrap(**options)
