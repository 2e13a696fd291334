"""Synthetic studies with a shared frailty or a cured fraction, and the coverage of the fits to them."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmpl
from benchmarks.timing import row

REPLICATES = 500
BETA, CURE_BETA = np.array([-0.5, 0.4]), np.array([0.57, 0.6])
PAIR_BETA = np.array([0.7, 0.4])
PAIR_VARIANCE = 1.0

# Each turns a unit exponential into a time, with a median near 0.7.
LATENCIES: dict[str, Callable] = {
    "a rising hazard": lambda level: level ** (1 / 1.5),
    "a constant hazard": lambda level: level,
    "a falling hazard": lambda level: level ** (1 / 0.6),
}


def _covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"arm": rng.integers(0, 2, n), "age": rng.normal(size=n)})


def _at_visits(rng: np.random.Generator, times: np.ndarray, ends: Any, visits: int) -> dict[str, np.ndarray]:
    """Each row's visits are uneven, and the last is near its end. With no visits, times are exact up to that end."""
    if visits == 0:
        return {"left": np.minimum(times, ends), "right": np.where(times <= ends, times, np.inf)}
    seen = (np.arange(visits) + rng.uniform(0.3, 1, (len(times), visits))) * np.reshape(ends, (-1, 1)) / visits
    before = seen < times[:, None]
    return {"left": np.where(before, seen, 0).max(axis=1), "right": np.where(before, np.inf, seen).min(axis=1)}


def clustered(seed: int, distribution: str, variance: float, clusters: int = 200, size: int = 4) -> pd.DataFrame:
    """Interval-censored, by five visits, with a Weibull baseline. The column `true` has the frailty."""
    rng = np.random.default_rng([seed, clusters, size])
    frame, group = _covariates(rng, clusters * size), np.arange(clusters).repeat(size)
    if distribution == "gamma" and variance > 0:
        frailty = rng.gamma(1 / variance, variance, clusters)[group]
    else:
        frailty = rng.lognormal(0, np.sqrt(variance), clusters)[group]
    times = (rng.exponential(size=len(frame)) / (0.6 * frailty * np.exp(frame.to_numpy() @ BETA))) ** (1 / 1.3)
    return frame.assign(group=group, true=frailty, **_at_visits(rng, times, 3.0, 5))


def surviving_pairs(seed: int, pairs: int = 300) -> pd.DataFrame:
    """Pairs share a gamma frailty, and are seen only if both reach their entry. Then there are five visits."""
    rng = np.random.default_rng([seed, pairs])
    candidates = 8 * pairs
    frame = _covariates(rng, 2 * candidates)
    frailty = rng.gamma(1 / PAIR_VARIANCE, PAIR_VARIANCE, candidates).repeat(2)
    times = (rng.exponential(size=len(frame)) / (0.6 * frailty * np.exp(frame.to_numpy() @ PAIR_BETA))) ** (1 / 1.3)
    entry = rng.uniform(0, 2, candidates).repeat(2)
    since_entry = _at_visits(rng, times - entry, 3.0, 5)
    frame = frame.assign(group=np.arange(candidates).repeat(2), entry=entry)
    frame = frame.assign(left=entry + since_entry["left"], right=entry + since_entry["right"])
    both_enter = (times > entry).reshape(-1, 2).all(axis=1).repeat(2)
    return frame[both_enter][: 2 * pairs].reset_index(drop=True)


def cured(seed: int, latency: str, follow_up: float, visits: int, cure: bool = True, n: int = 500) -> pd.DataFrame:
    """With `cure`, 30% never have the event. Follow-up ends between half of `follow_up` and all of it."""
    rng = np.random.default_rng([seed, n])
    frame = _covariates(rng, n)
    times = LATENCIES[latency](rng.exponential(size=n) / np.exp(frame.to_numpy() @ BETA + 0.25))
    never = rng.random(n) > expit(CURE_BETA[0] + CURE_BETA[1] * frame["arm"].to_numpy())
    ends = follow_up * rng.uniform(0.5 if visits != 1 else 0.02, 1, n)
    return frame.assign(**_at_visits(rng, np.where(never & cure, np.inf, times), ends, visits))


def _fit(frame: pd.DataFrame, **options: Any) -> tuple[jaxmpl.Model, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return jaxmpl.fit(frame, "arm + age", **options), [str(warning.message) for warning in caught]


def _shares(hits: Any) -> str:
    return ", ".join(f"{share:.3f}" for share in np.atleast_1d(np.mean(hits, axis=0)))


def _covered(fitted: Any, truth: np.ndarray) -> np.ndarray:
    return (np.abs(fitted.coef - truth) < 1.959964 * fitted.se).to_numpy()


def frailty_coverage(distributions: tuple[str, ...] = ("gamma", "lognormal"), replicates: int = REPLICATES) -> None:
    for distribution in distributions:
        for variance in (0.5, 0.0):
            found = []
            for seed in range(replicates):
                frame = clustered(seed, distribution, variance)
                model, notes = _fit(frame, frailty="group", frailty_distribution=distribution)
                frailty, true = model.frailty, frame.groupby("group")["true"].first()
                own = {"failed": not model.converged, "warned": bool(notes), "beta": _covered(model, BETA)}
                own |= {"variance": frailty.variance, "rejected": frailty.p < 0.05}
                if variance:
                    own["covered"] = frailty.lower <= variance <= frailty.upper
                    own["values"] = true.between(frailty.values["lower"], frailty.values["upper"]).mean()
                found.append(own)
            table, title = pd.DataFrame(found), f"{distribution}, variance {variance:g}"
            counts = f"{table['failed'].sum()} failed, {table['warned'].sum()} warned, of {replicates}"
            row(f"{title}: β covered", counts, _shares(table["beta"].tolist()))
            if variance:
                row(f"{title}: variance covered", f"mean {table['variance'].mean():.3f}", _shares(table["covered"]))
                row(f"{title}: clusters' frailties covered", "", _shares(table["values"]))
            else:
                zeros = f"{np.mean(table['variance'] == 0):.0%} of the estimates are zero"
                row(f"{title}: the test rejects", zeros, _shares(table["rejected"]))


def entry_coverage(replicates: int = REPLICATES) -> None:
    for entry in ("conditional", "unconditional"):
        figures = []
        for seed in range(replicates):
            model, notes = _fit(surviving_pairs(seed), entry="entry", frailty="group", frailty_entry=entry)
            frailty = model.frailty
            of_fit = {"failed": not model.converged, "warned": bool(notes), "arm": model.coef["arm"]}
            of_fit |= {"beta": _covered(model, PAIR_BETA), "variance": frailty.variance}
            figures.append(of_fit | {"covered": frailty.lower <= PAIR_VARIANCE <= frailty.upper})
        table = pd.DataFrame(figures)
        counts = f"{table['failed'].sum()} failed, {table['warned'].sum()} warned, of {replicates}"
        row(f"{entry}: β covered", f"mean {table['arm'].mean():.3f}; {counts}", _shares(table["beta"].tolist()))
        row(f"{entry}: variance covered", f"mean {table['variance'].mean():.3f}", _shares(table["covered"]))


SCHEMES = {"exact": 0, "12 visits": 12, "current status": 1}


def cure_coverage(replicates: int = REPLICATES) -> None:
    arms = pd.DataFrame({"arm": [0, 1]})
    truth = 1 - expit(CURE_BETA[0] + CURE_BETA[1] * arms["arm"])
    for latency, follow_up in (("a rising hazard", 6.0), ("a constant hazard", 12.0)):
        for scheme, visits in SCHEMES.items():
            found = []
            for seed in range(replicates):
                model, notes = _fit(cured(seed, latency, follow_up, visits), cure="arm")
                with warnings.catch_warnings(action="ignore"):
                    shares = model.cure.fraction(arms)
                hits = truth.between(shares["lower"], shares["upper"]).to_numpy()
                flags = not model.converged, not model.cure.identified, bool(notes)
                found.append((_covered(model, BETA), _covered(model.cure, CURE_BETA), hits, flags))
            beta, logistic, fractions, flags = zip(*found, strict=True)
            counts = "{} failed, {} had no plateau, {} warned".format(*np.sum(flags, axis=0))
            covered = f"β {_shares(beta)}; logistic {_shares(logistic)}; fractions {_shares(fractions)}"
            row(f"30% cured, {latency}, {scheme}: covered", f"{counts}, of {replicates}", covered)


def false_cures(replicates: int = REPLICATES) -> None:
    for latency in LATENCIES:
        for scheme, visits in SCHEMES.items():
            claims = []
            for seed in range(replicates):
                model, notes = _fit(cured(seed, latency, 1.5, visits, cure=False), cure="1")
                claims.append(not notes and model.cure.fraction()["lower"].item() > 0.05)
            row(f"No cure, {latency}, {scheme}: claimed without a warning", f"of {replicates}", _shares(claims))
