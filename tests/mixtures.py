"""Synthetic data with frailties and cures, and their likelihoods in NumPy and SciPy, sharing no code with jaxmpl."""

import functools

import jax
import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import jaxmpl
from tests import oracle

ROLES = {"entry": "e", "weights": "w", "offset": "o"}


def _observed(rng, times, ends):
    """All four kinds of row, with entry times, counts and offsets."""
    n = len(times)
    visits = np.sort(rng.uniform(0.03, 1, (n, 6)), axis=1) * ends[:, None]
    before, watched = visits < times[:, None], rng.random(n) < 0.3
    left, right = np.where(before, visits, 0).max(axis=1), np.where(before, np.inf, visits).min(axis=1)
    left, right = (np.where(watched & np.isfinite(right), times, end) for end in (left, right))
    entry = np.where(left > 0, left, right) * rng.uniform(0, 0.3, n) * (np.arange(n) % 3 == 1)
    return {"left": left, "right": right, "e": entry, "w": rng.integers(1, 3, n), "o": rng.normal(0, 0.1, n)}


@functools.cache
def shared_frame(seed=0, variance=0.8):
    """Shuffled clusters of 1 to 6 rows, and one that is longer than a block."""
    rng = np.random.default_rng([seed, 4])
    group = rng.permutation(np.repeat(np.arange(41), [*rng.integers(1, 7, 40), 140]))
    a, b = rng.integers(0, 2, len(group)), rng.normal(size=len(group))
    frailty = rng.gamma(1 / variance, variance, 41)[group] if variance else 1
    times = (rng.exponential(size=len(a)) / (frailty * np.exp(0.6 * a - 0.4 * b))) ** (1 / 1.4)
    columns = {"a": a, "b": b, "g": [f"g{code}" for code in group], "s": rng.choice(["x", "y"], len(a))}
    return pd.DataFrame(columns | _observed(rng, times, np.full(len(a), 2.5)))


@functools.cache
def cured_frame(seed=0, n=300, follow_up=8.0, intercept=0.4):
    rng = np.random.default_rng([seed, 5])
    a, b, year = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(1990, 2010, n)
    times = (rng.exponential(size=n) / np.exp(0.6 * a - 0.2 * b)) ** (1 / 1.4)
    times[rng.random(n) > special.expit(intercept + 0.7 * a + 0.05 * (year - 2000))] = np.inf
    columns = {"a": a, "b": b, "year": year, "s": rng.choice(["x", "y"], n)}
    return pd.DataFrame(columns | _observed(rng, times, follow_up * rng.uniform(0.4, 1, n)))


def arrays(frame, strata=False, **fields):
    codes = pd.factorize(frame["s"], sort=True)[0] if strata else None
    fields |= {"cluster": pd.factorize(frame["g"])[0]} if "g" in frame else {}
    roles = frame["e"], frame["w"], frame["o"], codes
    return jaxmpl.Observations(frame["left"], frame["right"], frame[["a", "b"]], *roles, **fields)


def flat(params):
    return np.concatenate([params.beta, np.ravel(params.theta), *params.extra.values()])


def log_prior(distribution, b, variance):
    """Of `b = log w`."""
    if distribution == "lognormal":
        return -(b**2) / (2 * variance) - np.log(2 * np.pi * variance) / 2
    return (b - np.exp(b) - np.log(variance)) / variance - special.loggamma(1 / variance)


def _risks(position, data, basis):
    """`u'` at `left`, and `u` at entry, `left` and `right`."""
    spline, n = oracle.msplines(basis), len(data.left)
    thetas = position[2 : 2 + data.n_strata * spline.c.shape[1]].reshape(data.n_strata, -1)
    theta = thetas[np.zeros(n, int) if data.strata is None else data.strata]
    risk, left = np.exp((data.x - data.center) @ position[:2] + data.offset), np.maximum(data.left, data.entry)
    ends = map(spline.antiderivative(), (data.entry, left, np.where(np.isinf(data.right), left, data.right)))
    return [risk * np.sum(theta * values, axis=1) for values in (spline(left), *ends)]


def _transform(u, r):
    return special.log1p(r * u) / r if r else u


GRID = np.arange(-45, 9, 0.04)


def joint_densities(position, data, basis, distribution, r=0):
    """The log of each cluster's likelihood times the prior, on the `GRID` of `log w`. The last position is `σ`."""
    rate, entry, left, right = (np.exp(GRID) * part[:, None] for part in _risks(position, data, basis))
    exact, seen = (flag[:, None] for flag in (data.left == data.right, np.isfinite(data.right)))
    across = -special.expm1(_transform(left, r) - _transform(right, r))
    rows = _transform(entry, r) - _transform(left, r) + np.log(np.where(exact, rate / (1 + r * left), across + ~seen))
    members = (data.cluster == np.arange(data.cluster.max() + 1)[:, None]) * data.weights
    return members @ rows + log_prior(distribution, GRID, position[-1] ** 2)


def cluster_logliks(position, *arguments):
    joint = joint_densities(position, *arguments)
    top = joint.real.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(joint - top).sum(axis=1) * (GRID[1] - GRID[0]))


def cure_logliks(position, data, basis, horizon, r=0):
    """Differences of the population's survival. The last positions are those of the logistic model."""
    rate, *ends = _risks(position, data, basis)
    share = 1 / (1 + np.exp(-np.c_[np.ones(len(rate)), data.cure_x] @ position[-1 - data.cure_x.shape[1] :]))
    times = data.entry, np.maximum(data.left, data.entry), data.right
    entry, left, right = (
        1 - share + share * oracle.survival_at(u, r) * (time < horizon) for u, time in zip(ends, times, strict=True)
    )
    density = share * rate * oracle.survival_at(ends[1], r) / (1 + r * ends[1])
    return np.log(np.where(data.left == data.right, density, left - np.isfinite(data.right) * right) / entry)


def jacobian(function, position):
    """By complex steps, which are exact. The last axis is that of the position."""
    return np.stack([np.imag(function(position + step)) for step in 1e-30j * np.eye(len(position))], -1) / 1e-30


def curvature(function, position, directions):
    """Minus the second derivative of a sum, between each pair of directions."""

    def slopes(at):
        return np.array([function(at + 1e-30j * other).sum().imag for other in directions]) / 1e-30

    return np.array([slopes(position - 1e-5 * one) - slopes(position + 1e-5 * one) for one in directions]) / 2e-5


def assert_is_the_maximum(solution, terms, covariance=None):
    """`terms` gives weighted log-likelihoods. Three random directions stand for the whole covariance."""
    position, covariance = flat(solution.params), np.asarray(solution.covariance if covariance is None else covariance)
    added = len(position) - len(oracle.flat(solution.params))
    step = covariance @ (jacobian(terms, position).sum(axis=0) - np.pad(oracle.penalty_gradient(solution), (0, added)))
    se = np.sqrt(np.diagonal(covariance))
    assert solution.converged and np.abs(step[se > 0] / se[se > 0]).max() < 1e-4
    weights = np.random.default_rng(0).normal(size=(3, len(se))) / np.where(se > 0, se, np.inf)
    directions = weights @ covariance
    rough = directions @ np.pad(oracle.penalty_hessian(solution), (0, added)) @ directions.T
    expected = directions @ weights.T
    np.testing.assert_allclose(curvature(terms, position, directions) + rough, expected, atol=1e-4 * expected.max())


def delta_se(function, solution):
    gradient = jacobian(function, flat(solution.params))
    return np.sqrt(np.sum(gradient @ solution.covariance * gradient, axis=-1))


def population_survival(u, distribution, variance):
    """By SciPy's own distributions and quadrature."""
    if distribution == "gamma":
        return stats.gamma(1 / variance, scale=variance).expect(lambda w: np.exp(-w * u))
    return stats.norm(0, variance**0.5).expect(lambda b: np.exp(-np.exp(b) * u), lb=-30, ub=30, points=[-3, 0, 3])


def _adaptive_loglik(distribution, variance, left, right, eta):
    """Of one cluster under a unit hazard."""
    exact, risk = left == right, np.exp(eta)
    widths = (risk * (right - left))[np.isfinite(right) & ~exact]

    @np.errstate(all="ignore")
    def log_integrand(b):
        rows = (b + eta[exact]).sum() - np.exp(b) * (risk @ left) + np.log(-np.expm1(-np.exp(b) * widths)).sum()
        return rows + log_prior(distribution, b, variance)

    peak = optimize.minimize_scalar(lambda b: -log_integrand(b), bounds=(-30, 30), method="bounded").x
    top, edges = log_integrand(peak), peak + np.array([-400, -100, -30, -10, -3, -1, -0.3, 0, 0.3, 1, 3, 10, 30])
    found = integrate.quad(lambda b: np.exp(log_integrand(b) - top), *edges[[0, -1]], points=edges[1:-1], epsrel=1e-11)
    return top + np.log(found[0])


def quadrature_errors(frailty, count):
    """Of random clusters: 1 to 200 rows, of one kind or of all, at any level of risk, with variances of 0.01 to 4."""
    rng, basis, sets, sds, expected = np.random.default_rng(0), jaxmpl.PiecewiseConstant([0, 100.0]), [], [], []
    for _ in range(count):
        n, variance = rng.choice([1, 1, 2, 4, 10, 50, 200]), rng.choice([0.01, 0.1, 0.5, 1, 2, 4, 4])
        kinds = rng.choice([[0, 1, 2, 3], [1, 2], [1], [2], [3]][rng.integers(5)], n)
        time, eta = rng.exponential(size=n), rng.normal(rng.normal(0, 2), 0.5, n)
        left, right = (
            time * (kinds != 1),
            np.select([kinds < 2, kinds == 2], [time, np.inf], time + rng.exponential(size=n)),
        )
        expected.append(_adaptive_loglik(frailty.distribution, variance, left, right, eta))
        left, right, eta, weights = (np.pad(part, (0, 200 - n)) for part in (left, right, eta, np.ones(n)))
        sets.append(jaxmpl.Observations(left, right, None, offset=eta, weights=weights, cluster=np.zeros(200, int)))
        sds.append(variance**0.5)
    theta = 1 / np.asarray(basis.values(1.0))

    def loglik(data, sd):
        return jaxmpl.log_likelihood(jaxmpl.Params([], theta, {"frailty": sd}), data, basis, frailty=frailty)

    return np.abs(
        jax.jit(jax.vmap(loglik))(jax.tree.map(lambda *parts: np.stack(parts), *sets), np.array(sds))
        - np.array(expected)
    )
