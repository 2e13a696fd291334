"""Synthetic studies whose covariates or effects change or bend, and the coverage of the fits to them.

Follow-up runs to about time 3, with a Weibull baseline. One event in five is seen exactly; the rest lie between visits.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks.timing import row

REPLICATES = 500
ARM, MARKER = -0.5, 0.5

_GRID = np.linspace(0, 3, 601)
_MIDDLES = (_GRID[1:] + _GRID[:-1]) / 2
_TIMES, _VALUES = np.linspace(0.1, 2.7, 14), np.linspace(-1.8, 1.8, 10)


def _baseline(time: np.ndarray) -> np.ndarray:
    return 0.4 * time**1.3


def _event_times(rng: np.random.Generator, edges: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """`eta` holds between each row's `edges`. With no event by the last edge, the time is `inf`."""
    edges, each = np.broadcast_to(edges, (len(eta), eta.shape[1] + 1)), np.arange(len(eta))
    totals = np.cumsum(np.exp(eta) * np.diff(_baseline(edges)), axis=1)
    wanted = rng.exponential(size=len(eta))
    cell = np.minimum(np.sum(totals < wanted[:, None], axis=1), eta.shape[1] - 1)
    reached = _baseline(edges[each, cell + 1]) - (totals[each, cell] - wanted) / np.exp(eta[each, cell])
    return np.where(wanted < totals[:, -1], (reached / 0.4) ** (1 / 1.3), np.inf)


def _observed(rng: np.random.Generator, times: np.ndarray, visits: int = 4) -> pd.DataFrame:
    seen = np.sort((np.arange(visits) + rng.uniform(0.4, 1, (len(times), visits))) * 3 / visits, axis=1)
    left = np.where(seen < times[:, None], seen, 0).max(axis=1)
    right = np.where(seen >= times[:, None], seen, np.inf).min(axis=1)
    exact = (rng.random(len(times)) < 0.2) & np.isfinite(right)
    return pd.DataFrame({"left": np.where(exact, times, left), "right": np.where(exact, times, right)})


def changing_marker(
    seed: int, n: int = 500, measurements: int = 8, throughout: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A random walk, measured at times of its own. `throughout` puts them all within each subject's follow-up."""
    rng = np.random.default_rng([seed, n])
    arm, marker = rng.integers(0, 2, n), np.cumsum(rng.normal(0, 0.5, (n, measurements)), axis=1)
    edges = np.c_[np.zeros(n), np.sort(rng.uniform(0, 3, (n, measurements - 1)), axis=1), np.full(n, 3)]
    subjects = _observed(rng, _event_times(rng, edges, ARM * arm[:, None] + MARKER * marker))
    subjects = subjects.assign(id=np.arange(n), arm=arm, age=rng.normal(60, 10, n), dose=rng.lognormal(size=n))
    times = edges[:, :-1]
    if throughout:
        times = times * subjects["right"].where(np.isfinite, subjects["left"]).to_numpy()[:, None] / 3
    visits = {"id": np.arange(n).repeat(measurements), "time": times.ravel(), "marker": marker.ravel()}
    return subjects, pd.DataFrame(visits)


def effect_in_time(seed: int, effect: Callable) -> pd.DataFrame:
    """500 subjects in two arms, `x`, whose log hazard ratio is a function of time."""
    rng = np.random.default_rng([seed, 1])
    arm, z = rng.integers(0, 2, 500), rng.normal(size=500)
    eta = arm[:, None] * effect(_MIDDLES) + 0.5 * z[:, None]
    return _observed(rng, _event_times(rng, _GRID, eta)).assign(x=arm, z=z)


def _bent_effect(seed: int, effect: Callable) -> pd.DataFrame:
    rng = np.random.default_rng([seed, 2])
    x, z = rng.uniform(-2, 2, 500), rng.normal(size=500)
    return _observed(rng, _event_times(rng, _GRID[[0, -1]], (effect(x) + 0.5 * z)[:, None])).assign(x=x, z=z)


_CURVES = {
    "`tv`, a waning effect": ("tv", lambda t: -1.5 * np.exp(-t / 1.2)),
    "`tv`, a weak trend": ("tv", lambda t: -0.8 + 0.25 * t),
    "`tv`, a constant effect": ("tv", lambda t: -0.5 + 0 * t),
    "`s`, a U shape": ("s", lambda x: 0.4 * x**2 - 0.5),
    "`s`, a shallow U": ("s", lambda x: 0.1 * x**2),
    "`s`, a straight line": ("s", lambda x: 0.4 * x),
}


def coverage() -> None:
    covered, failed = [], 0
    for seed in range(REPLICATES):
        subjects, visits = changing_marker(seed)
        model = jaxmpl.fit(subjects, "arm + marker", id="id", history=visits, history_time="time")
        covered.append(np.abs(model.coef - [ARM, MARKER]) < 1.96 * model.se)
        failed += not model.converged
    shares = "{:.3f} and {:.3f}".format(*np.mean(covered, axis=0))
    row("A marker that changes inside intervals", f"{failed} of {REPLICATES} fail", f"β covered {shares}")
    for title in _CURVES:
        curve_coverage(title)


def curve_coverage(title: str) -> None:
    kind, effect = _CURVES[title]
    make, at, reference = (effect_in_time, _TIMES, None) if kind == "tv" else (_bent_effect, _VALUES, 0.0)
    truth, covered, rejected, failed = effect(at) - (0 if reference is None else effect(reference)), [], [], 0
    for seed in range(REPLICATES):
        model = jaxmpl.fit(make(seed, effect), f"{kind}(x) + z")
        curve = model.effect("x", at, reference)
        covered.append((curve["lower"] <= truth) & (truth <= curve["upper"]))
        rejected.append(model.term_tests()["p"].item() < 0.05)
        failed += not model.converged
    shares = np.mean(covered, axis=0)
    detail = f"{failed} of {REPLICATES} fail; the test rejects {np.mean(rejected):.3f}"
    row(title, detail, f"the curve is covered {shares.mean():.4f} on average, and at least {shares.min():.3f}")
