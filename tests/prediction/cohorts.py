"""Synthetic cohorts whose true times are kept, and the scores that those times give, by counting."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

MEASURES = ["brier", "auc", "concordance", "observed_expected", "calibration_slope"]
TIME = 1.0


class Cohort(NamedTuple):
    frame: pd.DataFrame
    times: np.ndarray
    risks: np.ndarray


def weibull_risk(eta, time=TIME):
    return -np.expm1(-0.45 * time**1.5 * np.exp(eta))


def weibull_times(rng, eta):
    return (rng.exponential(size=len(eta)) / 0.45 / np.exp(eta)) ** (1 / 1.5)


def right_model(rng, n):
    eta = rng.normal(size=n)
    return weibull_times(rng, eta), weibull_risk(eta)


def wrong_model(rng, n):
    """The true effect is U-shaped and the hazards cross. The risks know neither, and are too high and too spread."""
    x = rng.normal(size=n)
    shape = np.exp(0.3 - 0.45 * x.clip(-2, 2))
    eta = 0.4 * x + 0.5 * x**2 - 0.5 + rng.normal(0, 0.5, n)
    times = 0.7 * (rng.exponential(size=n) / 0.3 / np.exp(eta)) ** (1 / shape)
    return times, weibull_risk(1.8 * x + 0.5)


def skewed_model(rng, n):
    """The risks are right, but a log-normal marker and a rare group make them very skewed, and a third are cured."""
    eta = 0.5 * np.exp(rng.normal(size=n)) + 2.5 * (rng.random(n) < 0.15) - 1.5
    return np.where(rng.random(n) < 1 / 3, np.inf, weibull_times(rng, eta)), 2 / 3 * weibull_risk(eta)


MODELS = {"right": right_model, "wrong": wrong_model, "skewed": skewed_model}

# Each gives the times of the visits of `n` subjects.
VISITS = {
    "dense": lambda rng, n: np.cumsum(rng.uniform(0.05, 0.2, (n, 20)), axis=1),
    "sparse": lambda rng, n: np.cumsum(rng.uniform(0.3, 1.5, (n, 3)), axis=1),
    "one": lambda rng, n: rng.uniform(0.05, 2.5, (n, 1)),
}


def seen(rng, times, visits):
    """The intervals that a schedule gives. Those with more than one visit can be lost after the first."""
    visits = VISITS[visits](rng, len(times))
    is_lost = visits > np.maximum(rng.exponential(5, (len(times), 1)), visits[:, :1])
    visits[is_lost] = np.nan
    left = np.where(visits < times[:, None], visits, 0).max(axis=1)
    return pd.DataFrame({"left": left, "right": np.where(visits >= times[:, None], visits, np.inf).min(axis=1)})


def cohort(seed, n, model="right", visits="sparse"):
    rng = np.random.default_rng([seed, n])
    times, risks = MODELS[model](rng, n)
    return Cohort(seen(rng, times, visits), times, risks)


def true_scores(times, risks, time=TIME):
    """The scores of complete data. An event of another cause is an infinite time."""
    is_case = times <= time
    in_order = comparable = 0.0
    for case in np.flatnonzero(is_case):
        later = risks[times > times[case]]
        in_order += np.sum(later < risks[case]) + np.sum(later == risks[case]) / 2
        comparable += len(later)
    controls = np.sort(risks[~is_case])
    below = np.searchsorted(controls, risks[is_case], "left") + np.searchsorted(controls, risks[is_case], "right")

    x = np.log(-np.log1p(-risks.clip(max=1 - 1e-16)))
    low, median, high = np.quantile(x, [0.1, 0.5, 0.9], method="inverted_cdf")
    trends = np.c_[np.ones(len(x)), np.clip(x - median, -2 * (high - low), 2 * (high - low))] / len(x)
    _, slope = fsolve(lambda line: (is_case + np.expm1(-np.exp(line[0] + line[1] * x))) @ trends, [-0.5, 0.3])
    scores = [np.mean((is_case - risks) ** 2), below.mean() / 2 / len(controls), in_order / comparable]
    return pd.Series([*scores, is_case.mean() / risks.mean(), slope], MEASURES)


def by_measure(table, column="estimate"):
    return table.set_index("measure")[column]


def markers(seed, n, p, visits="sparse", correlation=0.3):
    """A cohort with `p` correlated markers, of which the first three matter, and a factor whose last level does."""
    rng = np.random.default_rng([seed, n, p])
    x = np.sqrt(1 - correlation) * rng.normal(size=(n, p)) + np.sqrt(correlation) * rng.normal(size=(n, 1))
    grade = rng.choice(list("abc"), n)
    eta = x[:, :3] @ [0.6, -0.5, 0.4] + 0.6 * (grade == "c")
    times = weibull_times(rng, eta)
    frame = pd.DataFrame(x).add_prefix("m").join(seen(rng, times, visits).assign(grade=grade))
    return Cohort(frame, times, weibull_risk(eta))


def formula_of(p):
    return " + ".join(f"m{number}" for number in range(p))
