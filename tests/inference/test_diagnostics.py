import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from statsmodels.duration.survfunc import SurvfuncRight

import jaxmpl
from tests import oracle, samples


def shifted_logliks(model, data, shift):
    fit = model.solution
    moved = samples.changed(data, offset=data.offset + shift)
    return oracle.row_logliks(fit.params.beta, fit.params.theta, moved, fit.basis)


def test_martingale_and_deviance_residuals_measure_a_rows_own_linear_predictor(rich_model):
    data = samples.rich()
    slope = (shifted_logliks(rich_model, data, 1e-6) - shifted_logliks(rich_model, data, -1e-6)) / 2e-6
    np.testing.assert_allclose(rich_model.residuals("martingale"), slope, atol=1e-5)
    shifts = np.r_[-30, np.linspace(-7, 9, 801), 30]
    with np.errstate(divide="ignore"):
        gain = np.max([shifted_logliks(rich_model, data, shift) for shift in shifts], axis=0)
    gain -= shifted_logliks(rich_model, data, 0)
    deviance = rich_model.residuals("deviance")
    np.testing.assert_allclose(deviance**2, 2 * gain, atol=2e-4)
    assert (np.sign(deviance) == np.sign(slope)).all()


def test_a_cox_snell_residual_is_an_interval_of_a_unit_exponential(model):
    data, found = samples.simple(), model.residuals("cox_snell")
    censored = found[data.left < data.right]
    chance = np.exp(-censored.left) - np.exp(-censored.right)
    np.testing.assert_allclose(np.log(chance), shifted_logliks(model, data, 0)[data.left < data.right])
    means = [integrate.quad(lambda t: t * np.exp(-t), *ends)[0] for ends in censored[["left", "right"]].to_numpy()]
    np.testing.assert_allclose(censored.expected, means / chance, rtol=1e-6)
    np.testing.assert_allclose(*found[data.left == data.right][["left", "expected"]].to_numpy().T, atol=1e-12)


def test_dfbeta_is_the_change_from_leaving_a_row_out_and_scores_make_the_robust_covariance(model, rich_model):
    data, fit = samples.simple(), model.solution
    refits = [
        jaxmpl.solve(samples.changed(data, weights=weights, center=fit.center), fit.basis, smoothing=model.smoothing)
        for weights in 1 - 1e-4 * np.eye(120)[:10]
    ]
    changes = [(fit.params.beta - refit.params.beta) / 1e-4 for refit in refits]
    np.testing.assert_allclose(model.residuals("dfbeta")[:10], changes, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(model.residuals("score") @ model.cov(), model.residuals("dfbeta"), atol=1e-12)
    influence = rich_model.residuals("dfbeta")
    np.testing.assert_allclose(influence.T @ influence, rich_model.cov(), rtol=1e-6)


def test_residuals_keep_the_labels_of_the_rows_used():
    frame = samples.frame().set_axis(range(1000, 1120))
    with pytest.warns(jaxmpl.DataWarning):
        model = jaxmpl.fit(frame.assign(b=frame.b.drop(1005)), "a + b + c")
    assert model.residuals("score").index.equals(frame.index.drop(1005))


@pytest.mark.parametrize(("robust", "r"), [(False, 0), (True, 0), (False, 1), (True, 1)])
def test_the_test_of_proportional_hazards_is_the_score_test_of_a_drifting_coefficient(robust, r):
    data, roles = (samples.rich(), samples.ROLES) if robust else (samples.simple(), {})
    model = jaxmpl.fit(samples.rich_frame(), "a + b + c", **roles, family="odds" if r else "hazards")
    fit, entry = model.solution, data.entry if robust else np.zeros(120)
    left, exact = np.maximum(data.left, entry), data.left == data.right
    right, x = np.where(np.isinf(data.right), left, data.right), data.x - data.center
    spline, (nodes, shares) = oracle.msplines(fit.basis), np.polynomial.legendre.leggauss(40)
    spans = (0 * entry, entry), (entry, left), (left, right)
    times = [low[:, None] + (high - low)[:, None] * (1 + nodes) / 2 for low, high in spans]
    terms, weights = [spline(t) for t in times], data.weights / data.weights.mean()

    def logliks(z):
        theta = z[6:].reshape(data.n_strata, -1)[data.strata if robust else np.zeros(120, int)]
        eta, drift = (x @ z[3:6] + data.offset)[:, None], (x @ z[:3])[:, None]
        rates = [
            np.einsum("ikb,ib->ik", psi, theta) * np.exp(eta + drift * t) for psi, t in zip(terms, times, strict=True)
        ]
        u = np.cumsum(
            [rate @ shares * (high - low) / 2 for rate, (low, high) in zip(rates, spans, strict=True)], axis=0
        )
        at_entry, at_left, at_right = oracle.survival_at(u, r)
        density = rates[2][:, 0] * at_left / (1 + r * u[1])
        return np.log(np.where(exact, density, at_left - np.where(right > left, at_right, 0)) / at_entry)

    def scores(z):
        return np.stack([logliks(step).imag / 1e-30 for step in z + 1e-30j * np.eye(len(z))], axis=1)

    z = np.r_[0, 0, 0, oracle.flat(fit.params)]
    information = np.array([weights @ (scores(z - h) - scores(z + h)) / 2e-6 for h in 1e-6 * np.eye(len(z))])
    free = 3 + np.flatnonzero(z[3:])
    penalized = information + np.pad(oracle.penalty_hessian(fit), (3, 0)) / data.weights.mean()
    adjustment = np.linalg.solve(penalized[np.ix_(free, free)], information[free, :3])
    efficient = weights[:, None] * (scores(z)[:, :3] - scores(z)[:, free] @ adjustment)
    variance = efficient.T @ efficient if robust else information[:3, :3] - information[:3, free] @ adjustment
    score = weights @ scores(z)[:, :3]
    expected = [*score**2 / np.diag(variance), score @ np.linalg.solve(variance, score)]
    table = model.proportional_hazards_test("time")
    np.testing.assert_allclose(table.statistic, expected, rtol=0.02, atol=0.005)
    np.testing.assert_allclose(table.p, stats.chi2.sf(table.statistic, [1, 1, 1, 3]))


def test_it_finds_crossing_hazards_between_visits_and_blames_the_right_term():
    rejected = []
    for seed in range(60):
        frame, rng = samples.frame(seed), np.random.default_rng([seed, 2])
        time = rng.exponential(size=120) ** np.where(frame.a, 1 / 2.5, 1 / 0.7)
        left = np.minimum(np.floor(4 * time), 8) / 4
        model = jaxmpl.fit(frame.assign(left=left, right=np.where(time > 2, np.inf, left + 0.25)), "a + b + c")
        rejected.append(model.proportional_hazards_test().p < 0.05)
    shares = np.mean(rejected, axis=0)
    assert shares[[0, 3]].min() > 0.9 and shares[[1, 2]].max() < 0.2


def test_with_one_visit_there_is_nothing_to_test():
    frame = samples.frame(exact=1)
    with pytest.warns(jaxmpl.ConvergenceWarning, match="shape"):
        once = frame.assign(left=np.where(frame.left < 0.8, 0, 0.8), right=np.where(frame.left < 0.8, 0.8, np.inf))
        model = jaxmpl.fit(once, "a + b + c")
    with pytest.warns(jaxmpl.ConvergenceWarning, match="too little"):
        assert model.proportional_hazards_test().p.isna().all()


@given(st.integers(0, 10**6), st.booleans())
def test_turnbulls_curve_is_kaplan_and_meiers_for_exact_times(seed, delayed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": rng.integers(1, 12, 40), "died": rng.random(40) < 0.7, "w": rng.integers(1, 4, 40)})
    frame["start"] = np.floor(frame.t * rng.random(40)) + 0.5 if delayed else 0.0
    repeated = frame.loc[frame.index.repeat(frame.w)]
    expected = SurvfuncRight(repeated.t, repeated.died, repeated.start)
    found = jaxmpl.turnbull(frame, time="t", event="died", entry="start", weights="w")
    np.testing.assert_allclose(found.survival, expected.surv_prob[: len(found)], atol=1e-5)
    assert found.start.tolist() == found.end.tolist() == expected.surv_times[: len(found)].tolist()
    assert len(found) == len(expected.surv_times) or found.survival.iloc[-1] < 1e-5


def test_a_time_when_no_one_is_at_risk_is_not_a_drop():
    rows = {"start": [0, 0, 5, 5], "t": [1, 2, 6, 7], "died": [1, 0, 1, 0]}
    assert jaxmpl.turnbull(rows, time="t", event="died", entry="start").survival.tolist() == pytest.approx(
        [0.5, 0.25], 1e-4
    )


def test_turnbulls_curve_is_the_isotonic_regression_of_current_status_data():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 3, 200))
    by_then, group = rng.exponential(size=200) < visit, np.resize(["u", "v"], 200)
    frame = pd.DataFrame({"left": np.where(by_then, 0, visit), "right": np.where(by_then, visit, np.inf), "g": group})
    curve = jaxmpl.turnbull(frame, by="g").query("group == 'v'")
    found = np.append(1, curve.survival)[np.searchsorted(curve.end, visit[1::2], side="right")]
    np.testing.assert_allclose(1 - found, optimize.isotonic_regression(by_then[1::2]).x, atol=1e-5)
