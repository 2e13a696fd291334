import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from statsmodels.duration.hazard_regression import PHReg

import jaxmpl
from jaxmpl.likelihood.observations import take_rows
from jaxmpl.study import fit_cm, fit_em, fit_lps, fit_pl
from tests import oracle
from tests.samples import changed, rich, simple

ESTIMATORS = [fit_pl, fit_cm, fit_em, fit_lps]
seeds = st.integers(0, 10**6)


@given(seeds)
def test_pl_is_the_partial_likelihood_of_the_midpoints_with_ties_entry_and_strata(seed):
    data = rich(seed)
    left, right, entry = np.ceil(8 * data.left), np.ceil(8 * data.right), np.floor(4 * data.entry) + 0.1
    left = np.maximum(left, entry + 0.4)
    right = np.maximum(left, right)
    time = np.where(np.isinf(right), left, (left + right) / 2)
    expected = PHReg(time, data.x, np.isfinite(right), entry, data.strata, data.offset, ties="efron").fit()
    found = fit_pl(changed(data, left=left, right=right, entry=entry, weights=None))
    np.testing.assert_allclose([found.beta, found.se], [expected.params, expected.bse], rtol=1e-5, atol=1e-7)


def test_pl_has_breslows_baseline():
    data = simple(exact=1)
    found = fit_pl(data)
    times = np.sort(data.left)
    jumps = 1 / ((data.left >= times[:, None]) @ np.exp(data.x @ found.beta))
    np.testing.assert_allclose(found.cumulative_hazard(times), np.cumsum(jumps))
    np.testing.assert_allclose(found.hazard(times - 1e-9) * np.diff(times, prepend=0), jumps)


@pytest.mark.parametrize("seed", range(4))
def test_cm_reaches_the_maximum_over_jumps_at_every_time(seed):
    data = changed(rich(seed, 25), strata=None)
    data = changed(data, x=data.x[:, :1], entry=data.entry if seed % 2 else None)
    entry = 0 * data.left if data.entry is None else data.entry
    times = np.unique(np.r_[entry, data.right[np.isfinite(data.right)]])[:, None]
    inside = ((data.left < times) | (data.right == times)) & (entry < times) & (times <= data.right)
    survived = (entry < times) & (times <= data.left) & ~inside

    def loss(z):
        risk, jumps = np.exp(data.x[:, 0] * z[0] + data.offset), z[1:] ** 2
        chance = np.where(np.isinf(data.right), 1, -np.expm1(-risk * (jumps @ inside)))
        return -data.weights @ (np.log(chance) - risk * (jumps @ survived))

    best = optimize.minimize(loss, np.r_[0, np.full(len(times), 0.2)], method="BFGS", options={"gtol": 1e-7})
    found = fit_cm(data)
    assert found.converged and -1e-7 < found.loglik + best.fun < 1e-3
    assert found.beta[0] == pytest.approx(best.x[0], abs=2e-3) and np.isnan(found.se).all()


@given(seeds, st.sampled_from([0.0, 0.25, 1.0]))
def test_em_reaches_the_engines_optimum_without_smoothing(seed, exact):
    data = changed(
        rich(seed), entry=None, strata=None, **{k: getattr(simple(seed, exact=exact), k) for k in ("left", "right")}
    )
    found = fit_em(data)
    expected = jaxmpl.solve(data, knots=found.knots, smoothing=0)
    assert found.converged and expected.converged and found.loglik == pytest.approx(float(expected.loglik), abs=1e-7)
    np.testing.assert_allclose(found.beta, expected.params.beta, atol=1e-6)
    np.testing.assert_allclose(found.covariance, expected.covariance[:3, :3], rtol=1e-4)
    psi, shift = oracle.msplines(found.knots)([0.7, 1.0]), np.exp(-data.center @ found.beta)
    hazard = shift * psi @ expected.params.theta
    slopes = np.c_[-np.outer(hazard, data.center), shift * psi]
    np.testing.assert_allclose(found.hazard([0.7, 1.0]), hazard, rtol=1e-5)
    np.testing.assert_allclose(found.hazard_se([0.7, 1.0]) ** 2, np.diag(slopes @ expected.covariance @ slopes.T), 1e-4)


def test_plain_em_gets_to_the_same_place():
    plain, quick = fit_em(simple(), accelerate=False), fit_em(simple())
    assert plain.converged and plain.iterations > 10 * quick.iterations
    np.testing.assert_allclose(plain.beta, quick.beta, atol=1e-6)


def test_lps_is_a_penalized_maximum_at_the_variance_that_the_marginal_likelihood_chooses():
    data = simple(1, 60)
    found, ends = fit_lps(data), np.where(np.isinf(data.right), data.left, data.right)
    lines = np.c_[np.ones(len(found.knots)), np.maximum(found.knots[:, None] - found.knots[:-1], 0)]
    grid = np.unique(np.r_[found.knots, data.left, ends, np.linspace(0, ends.max(), 4000)])

    def loglik(z):
        hazard, risk = np.exp(np.interp(grid, found.knots, lines @ z[3:])), np.exp(data.x @ z[:3])
        cumulative = integrate.cumulative_trapezoid(hazard, grid, initial=0)
        left, right = (np.exp(-risk * np.interp(t, grid, cumulative)) for t in (data.left, ends))
        density = risk * np.interp(data.left, grid, hazard) * left
        return np.log(np.where(data.left == data.right, density, left - np.isfinite(data.right) * right)).sum()

    z = np.r_[found.beta, np.linalg.solve(lines, np.log(found.hazard(found.knots)))]
    steps = 1e-3 * np.eye(len(z))

    def score(z):
        return np.array([loglik(z + h) - loglik(z - h) for h in steps]) / 2e-3

    assert found.converged and len(found.knots) == 17 and found.loglik == pytest.approx(loglik(z), abs=1e-3)
    gradient, b = score(z), z[5:]
    precision = gradient[5:] @ b / (b @ b)
    np.testing.assert_allclose(gradient, np.r_[np.zeros(5), precision * b], atol=3e-3)
    information = -np.array([score(z + h) - score(z - h) for h in steps]) / 2e-3
    covariance = np.linalg.inv(information + np.diag(np.r_[np.zeros(5), np.full(len(b), precision)]))
    np.testing.assert_allclose(found.se**2, np.diag(covariance)[:3], rtol=2e-3)
    np.testing.assert_allclose(found.hazard_se([0]) / found.hazard([0]), covariance[3, 3] ** 0.5, rtol=2e-3)
    assert 1 / precision == pytest.approx((b @ b + np.trace(covariance[5:, 5:])) / len(b), rel=2e-3)
    assert found.cumulative_hazard(1.0) == pytest.approx(
        integrate.quad(found.hazard, 0, 1, points=found.knots)[0], rel=1e-6
    )


@pytest.mark.parametrize("fit", ESTIMATORS)
def test_units_and_rows_of_weight_zero_change_nothing(fit):
    data = simple()
    expected = fit(take_rows(data, np.arange(110)))
    moved = changed(data, left=data.left * 3e7, right=data.right * 3e7, x=data.x * 1e6, weights=np.arange(120) < 110)
    found = fit(moved)
    np.testing.assert_allclose(found.beta * 1e6, expected.beta, atol=1e-5)
    assert found.cumulative_hazard(2.1e7) == pytest.approx(expected.cumulative_hazard(0.7), rel=1e-4)


@pytest.mark.parametrize("fit", ESTIMATORS)
def test_a_level_with_no_events_is_not_called_converged_and_bad_data_are_refused(fit):
    data = simple()
    assert not fit(changed(data, x=np.isinf(data.right) & (np.arange(120) % 2 == 0))).converged
    for change, words in [
        ({"left": -data.left}, "impossible"),
        ({"right": data.right + np.inf}, "no events"),
        ({"left": 0 * data.left}, "no time at risk"),
    ]:
        with pytest.raises(jaxmpl.DataError, match=words):
            fit(changed(data, **change))
    with pytest.raises(jaxmpl.DataError, match="others determine"):
        fit(changed(data, x=data.x[:, [0, 1, 1]]))


@pytest.mark.parametrize("fit", ESTIMATORS[1:])
def test_strata_are_refused_and_not_ignored(fit):
    with pytest.raises(jaxmpl.DataError, match="does not support `strata`"):
        fit(changed(rich(), entry=None))
