"""What one odd row, a skewed column or a sampled design does to a fit, over many seeds. All the data are synthetic."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks.mixture_designs import LATENCIES, clustered, cured
from benchmarks.timing import row

SEEDS = 100


def followed(rng: np.random.Generator, log_risk: np.ndarray) -> pd.DataFrame:
    """A constant hazard, and six uneven visits, by the last of which most have had the event."""
    times = rng.exponential(size=len(log_risk)) / np.exp(log_risk - np.median(log_risk))
    visits = (np.arange(6) + rng.uniform(0.3, 1, (len(times), 6))) / 3
    before = visits < times[:, None]
    ends = {"left": np.where(before, visits, 0).max(axis=1), "right": np.where(before, np.inf, visits).min(axis=1)}
    return pd.DataFrame(ends)


def _fit(frame: pd.DataFrame, formula: str, **options: Any) -> tuple[jaxmpl.Model, bool]:
    """The model, and whether it gave a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return jaxmpl.fit(frame, formula, **options), bool(caught)


def bowl(seed: int, far: float = 999.0) -> pd.DataFrame:
    """The effect of a normal `x` is `0.5 min(x², 4)`, and its first value is replaced."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    return followed(rng, 0.5 * np.minimum(x**2, 4)).assign(x=np.append(far, x[1:]))


def skewed(seed: int) -> pd.DataFrame:
    """The logarithm of `x` has a standard deviation of 3, and the effect is a quarter of it."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 3, 1000)
    return followed(rng, logs / 4).assign(x=np.exp(logs))


def _bends() -> None:
    """A fit has collapsed if it finds under a quarter of the true contrast."""
    cases = {
        "one value of 999": (bowl, 1.5, 0.0, 1.125),
        "one value of -1e6": (lambda seed: bowl(seed, -1e6), 1.5, 0.0, 1.125),
        "a log-normal column": (skewed, 20.0, 0.05, np.log(400) / 4),
    }
    for title, (draw, at, reference, truth) in cases.items():
        fits = [_fit(draw(seed), "s(x)") for seed in range(SEEDS)]
        found = np.array([model.effect(at=[at], reference=reference)["estimate"].item() for model, _ in fits])
        warned = np.array([said for _, said in fits])
        collapsed = found < truth / 4
        detail = f"the contrast is {np.median(found):.2f}, for {truth:.2f}; {warned.sum()} warn"
        row(f"`s(x)`, {title}", detail, f"{collapsed.sum()} collapse, {np.sum(collapsed & ~warned)} silently")


def _moved(title: str, estimate: Callable[[int, bool], tuple[float, bool]], limit: float) -> None:
    """`estimate` gives a figure, with the odd row or without it, and whether the fit warned."""
    plain, odd = (np.array([estimate(seed, is_odd) for seed in range(SEEDS)]) for is_odd in (False, True))
    change = np.abs(odd[:, 0] - plain[:, 0])
    moved = ~(change < limit)
    detail = f"the largest change is {change.max():.2g}; without the row, {plain[:, 1].sum():.0f} warn"
    row(title, detail, f"{moved.sum()} move by {limit} or more, {np.sum(moved & (odd[:, 1] == 0))} silently")


def _sloped(seed: int, is_odd: bool) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, 400))
    return followed(rng, 0.5 * x - 0.3 * z).assign(id=np.arange(400), x=np.append(999 if is_odd else x[0], x[1:]), z=z)


def _in_term(formula: str) -> Callable[[int, bool], tuple[float, bool]]:
    def estimate(seed: int, is_odd: bool) -> tuple[float, bool]:
        model, warned = _fit(_sloped(seed, is_odd), formula)
        return model.coef.iloc[0], warned

    return estimate


def _in_history(seed: int, is_odd: bool) -> tuple[float, bool]:
    frame = _sloped(seed, False)
    history = pd.concat([frame[["id", "x"]].assign(time=time) for time in (0, 0.05)], ignore_index=True)
    history.loc[400, "x"] += 999 * is_odd
    model, warned = _fit(frame.drop(columns="x"), "x + z", id="id", history=history, history_time="time")
    return model.coef["x"], warned


def _in_frailty(change: dict[str, float]) -> Callable[[int, bool], tuple[float, bool]]:
    def estimate(seed: int, is_odd: bool) -> tuple[float, bool]:
        frame = clustered(seed, "gamma", 0.5, clusters=100)
        for name, value in change.items() if is_odd else ():
            frame.loc[0, name] = value
        model, warned = _fit(frame, "arm + age", frailty="group")
        return model.frailty.variance, warned

    return estimate


def far_values() -> None:
    """In each kind of term, and beside a frailty."""
    _bends()
    _moved("`tv(x)`, one value of 999", _in_term("tv(x) + z"), 0.1)
    _moved("`ridge(x, z)`, one value of 999", _in_term("ridge(x, z)"), 0.1)
    _moved("A history, one measurement of 999", _in_history, 0.1)
    changes = {
        "a covariate of 999": {"age": 999},
        "an interval up to 1,000": {"left": 0.2, "right": 1000},
        "a row censored at 1,000": {"left": 1000, "right": np.inf},
        "an event at 1,000": {"left": 1000, "right": 1000},
        "an event at 1e-6": {"left": 1e-6, "right": 1e-6},
    }
    for title, change in changes.items():
        _moved(f"A frailty's variance, {title}", _in_frailty(change), 0.1)


def wide_interval() -> None:
    """The share cured, when the first row becomes an interval that ends long after the events, or after everything."""

    def share(draw: Callable[[int], pd.DataFrame], end: float) -> Callable[[int, bool], tuple[float, bool]]:
        def estimate(seed: int, is_odd: bool) -> tuple[float, bool]:
            frame = draw(seed)
            if is_odd:
                frame.loc[0, ["left", "right"]] = 0.5, end
            model, warned = _fit(frame, "arm + age", cure="arm")
            with warnings.catch_warnings(action="ignore"):
                return model.cure.fraction()["estimate"].item(), warned

        return estimate

    for end in (9, 100):
        _moved(f"Relapses, (0.5, {end}]", share(lambda seed: jaxmpl.datasets.simulate_relapses(seed=seed), end), 0.02)
    for latency, visits in zip(LATENCIES, (0, 12, 1), strict=True):
        draw = lambda seed, latency=latency, visits=visits: cured(seed, latency, 20, visits)  # noqa: E731
        _moved(f"With {latency} and {visits} visits, (0.5, 100]", share(draw, 100), 0.02)


def after_the_last_event() -> None:
    """The hazard midway between the last event and the end of follow-up, where it goes on, and where it stops."""
    for title, stop in (("goes on", np.inf), ("stops", 1.0)):
        ratios, covered, finite = [], [], []
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)
            times, ends = rng.exponential(size=400), rng.exponential(size=400)
            times[times > stop] = np.inf
            frame = pd.DataFrame({"left": np.minimum(times, ends), "right": np.where(times <= ends, times, np.inf)})
            model = _fit(frame[:200], "1")[0]
            basis, held_out = model.solution.basis, jaxmpl.Observations(frame["left"][200:], frame["right"][200:], None)
            finite.append(np.isfinite(model.solution.log_likelihood(held_out)))
            if basis.last_event < basis.knots[-1]:
                curve = model.baseline([(basis.last_event + basis.knots[-1]) / 2]).iloc[0]
                ratios.append(curve["estimate"])
                covered.append(curve["lower"] <= float(curve["time"] < stop) <= curve["upper"])
        detail = f"its median is {np.median(ratios):.2g}, and it is covered {np.mean(covered):.0%} of the time"
        row(f"A hazard of 1 that {title}", detail, f"{np.sum(finite)} held-out log-likelihoods are finite")


def case_cohort() -> None:
    """Of 4,000 subjects, every case is kept, and one in twenty of the others, who then have a weight of 20."""
    truth, covered = np.array([0.5, -0.3]), {"sampling": [], "counts": []}
    for seed in range(5 * SEEDS):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.random(4000) < 0.5, rng.normal(size=4000)]
        times = rng.exponential(size=4000) / (0.007 * np.exp(x @ truth))
        is_case = times < 5
        ends = {"left": np.floor(times).clip(max=5), "right": np.where(is_case, np.floor(times) + 1, np.inf)}
        frame = pd.DataFrame(ends).assign(a=x[:, 0], b=x[:, 1], w=np.where(is_case, 1, 20))
        frame = frame[is_case | (rng.random(4000) < 1 / 20)]
        for weight_type, hits in covered.items():
            model = _fit(frame, "a + b", weights="w", weight_type=weight_type)[0]
            hits.append(np.abs(model.coef - truth) < 1.96 * model.se)
    for weight_type, hits in covered.items():
        shares = " and ".join(f"{share:.3f}" for share in np.mean(hits, axis=0))
        row(f'A case-cohort study, with `weight_type="{weight_type}"`', f"{len(hits)} data sets", f"covered {shares}")
