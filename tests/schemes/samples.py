"""Synthetic studies with a known truth, for parametric models and for events that are seen only indirectly."""

import numpy as np
import pandas as pd
from scipy import stats

LOG_RATIO = np.log(2)
ACCURACY = {"sensitivity": 0.85, "specificity": 0.97}
DELAY = stats.lognorm(0.5, scale=7.4)
WINDOW = {"origin_window": ("first", "last")}

# Each is the time to the event in the arm 0. In the other it is shorter by `TIME_RATIO`, or for Gompertz's the hazard
# is twice as high.
TIME_RATIO = 0.7
TIMES = {
    "exponential": stats.expon(scale=5),
    "weibull": stats.weibull_min(1.6, scale=5),
    "gompertz": stats.gompertz(0.3, scale=4),
    "loglogistic": stats.fisk(2.2, scale=4),
    "lognormal": stats.lognorm(0.7, scale=4),
}


def at_visits(rng, times):
    """All four kinds of row, from six uneven visits."""
    visits = np.cumsum(rng.uniform(0.5, 2, (len(times), 6)), axis=1)
    is_clear = visits < times[:, None]
    left = np.where(is_clear, visits, 0).max(axis=1)
    right = np.where(is_clear, np.inf, visits).min(axis=1)
    is_exact = np.isfinite(right) & (rng.random(len(times)) < 0.2)
    return {"left": np.where(is_exact, times, left), "right": np.where(is_exact, times, right)}


def trial(name, seed=0, n=300):
    rng = np.random.default_rng([seed, 1])
    arm = rng.integers(0, 2, n)
    uniforms = rng.random(n)
    times = (
        TIMES[name].isf(uniforms ** (0.5**arm)) if name == "gompertz" else TIMES[name].isf(uniforms) * TIME_RATIO**arm
    )
    return pd.DataFrame({"arm": arm, "age": rng.normal(size=n), **at_visits(rng, times)})


def screened(seed=0, n=300, tests=6, prevalence=0.0, missed=0.1, sensitivity=0.85, specificity=0.97):
    """A row for each test, about once a year. The arm 1 has twice the hazard."""
    rng = np.random.default_rng([seed, 2])
    arm = rng.integers(0, 2, n)
    onset = 1.5 * tests * (rng.exponential(size=n) / 2**arm) ** (1 / 1.3)
    onset = np.where(rng.random(n) < prevalence, -1, onset)
    times = np.arange(1, tests + 1) + rng.uniform(-0.2, 0.2, (n, tests))
    is_positive = rng.random((n, tests)) < np.where(times >= onset[:, None], sensitivity, 1 - specificity)
    is_missed = (rng.random((n, tests)) < missed) & (np.arange(tests) > 0)
    columns = {"id": np.arange(n).repeat(tests), "time": times.ravel(), "arm": arm.repeat(tests)}
    return pd.DataFrame(columns | {"status": np.where(is_missed, np.nan, is_positive).ravel()})


def outbreak(seed=0, n=300, growth=0.1, days=40, window=0.0):
    """The cases whose onset has come by the last day, of an outbreak that grows. Each delay is from `DELAY`.

    With no `window`, times count from the infection. With one they are on the calendar, and the onset is known to a
    day. Each infection is then uniform on its window.
    """
    rng = np.random.default_rng([seed, 3])
    first = np.floor(np.log1p(rng.random(20 * n) * np.expm1(growth * days)) / growth)
    last = first + window * rng.integers(0, 3, len(first)) / 2
    infection = rng.uniform(first, last if window else first + 1)
    delay = DELAY.rvs(len(first), rng)
    onset = infection + delay
    if window:
        columns = {"first": first, "last": last, "left": np.floor(onset), "right": np.ceil(onset), "truncation": days}
    else:
        columns = {"left": delay, "right": delay, "truncation": days - infection}
    return pd.DataFrame(columns | {"arm": rng.integers(0, 2, len(first))})[onset <= days][:n].reset_index(drop=True)


def exposures(seed=0, n=300):
    """Windows of up to ten days, which an onset may overlap. One case in ten is lost before its onset."""
    rng = np.random.default_rng([seed, 4])
    first = rng.integers(0, 50, n).astype(float)
    last = first + rng.integers(0, 11, n)
    onset = rng.uniform(first, last) + DELAY.rvs(n, rng)
    loss = np.where(rng.random(n) < 0.2, first + rng.integers(2, 20, n), np.inf)
    is_exact = rng.random(n) < 0.2
    left = np.where(onset > loss, loss, np.where(is_exact, onset, np.floor(onset)))
    right = np.where(onset > loss, np.inf, np.where(is_exact, onset, np.ceil(onset)))
    return pd.DataFrame({"first": first, "last": last, "left": left, "right": right, "arm": rng.integers(0, 2, n)})
