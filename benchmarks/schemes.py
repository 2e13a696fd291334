"""Parametric models, imperfect tests, truncation and uncertain origins: their coverage and speed, on synthetic data."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks.growth import alone
from benchmarks.peers import Unavailable
from benchmarks.timing import once, peak_memory, row, side_by_side
from tests.schemes import samples
from tests.schemes.samples import ACCURACY, DELAY, LOG_RATIO, TIME_RATIO, TIMES, WINDOW

# A study gives a model, the limits of its figure, and the truth.
Study = Callable[[int], tuple[jaxmpl.Model, pd.Series, float]]


def _parametric(name: str, seed: int) -> tuple[jaxmpl.Model, pd.Series, float]:
    model = jaxmpl.fit(samples.trial(name, seed), "arm + age", distribution=name)
    if name == "gompertz":
        return model, model.summary().loc["arm"], 2
    return model, model.summary(scale="time").loc["arm"], TIME_RATIO


def _of_tests(prevalence: float, seed: int) -> tuple[jaxmpl.Model, pd.Series, float]:
    visits = samples.screened(seed, 500, prevalence=prevalence)
    model = jaxmpl.fit_tests(visits, "arm", prevalence=prevalence, **ACCURACY)
    return model, model.summary().loc["arm"], np.exp(LOG_RATIO)


def _median(draw: Callable[[int], pd.DataFrame], keywords: dict, seed: int) -> tuple[jaxmpl.Model, pd.Series, float]:
    frame = draw(seed)
    model = jaxmpl.fit(frame, "1", **keywords)
    truth = DELAY.ppf(DELAY.cdf(float(model.solution.law.horizon)) / 2)
    return model, model.quantile(frame[:1]).iloc[0], truth


def _studies() -> dict[str, Study]:
    studies: dict[str, Study] = {f"{name}: the ratio": functools.partial(_parametric, name) for name in TIMES}
    studies["Imperfect tests: the ratio"] = functools.partial(_of_tests, 0.0)
    studies["The same, with 5% positive from the start"] = functools.partial(_of_tests, 0.05)
    truncated = {"truncation": "truncation"}
    designs = {
        "Truncation": (samples.outbreak, truncated),
        "An uncertain origin": (samples.exposures, WINDOW),
        "Both": (functools.partial(samples.outbreak, window=4), truncated | WINDOW),
    }
    for title, (draw, keywords) in designs.items():
        for baseline in ("lognormal", None):
            study = functools.partial(_median, draw, keywords | {"distribution": baseline})
            studies[f"{title}, {baseline or 'smooth'}: the median"] = study
    return studies


def coverage(replicates: int) -> None:
    """A fit that fails counts as a miss."""
    for title, study in _studies().items():
        results = []
        for seed in range(replicates):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model, limits, truth = study(seed)
            covers = model.converged and limits["lower"] < truth < limits["upper"]
            is_silent = not caught and not np.isfinite([limits["lower"], limits["upper"]]).all()
            results.append((covers, not model.converged, bool(caught), is_silent))
        covered, failed, warned, silent = np.sum(results, axis=0)
        detail = f"{replicates} data sets: {failed} failed, {warned} warned, {silent} with no limits and no warning"
        row(title, detail, f"covered {covered / replicates:.3f}")


def beside_lifelines() -> None:
    try:
        from lifelines import WeibullAFTFitter
    except ImportError as error:
        raise Unavailable("lifelines is not installed") from error

    frame = samples.trial("weibull", n=500)
    # lifelines takes the logarithm of every left end.
    positive = frame.assign(left=frame["left"].clip(lower=1e-10))

    def with_lifelines() -> np.ndarray:
        return WeibullAFTFitter().fit_interval_censoring(positive, "left", "right").params_["lambda_"][["arm", "age"]]

    def with_jaxmpl() -> jaxmpl.Model:
        return jaxmpl.fit(frame, "arm + age", distribution="weibull")

    gap = np.abs(with_jaxmpl().summary(scale="time")["coef"] - with_lifelines()).max()
    ours, theirs = side_by_side(lambda: with_jaxmpl().loglik, lambda: with_lifelines().to_numpy(), rounds=15)
    detail = f"{ours}; lifelines {theirs}; the coefficients agree to {gap:.0e}"
    row("A Weibull `fit`, n = 500", detail, f"{theirs.seconds / ours.seconds:.1f} times as fast")


def _tested(n: int) -> tuple[float, int]:
    visits = samples.screened(0, n, tests=10, missed=0)
    times = [once(lambda: jaxmpl.fit_tests(visits, "arm", **ACCURACY).loglik).seconds for _ in range(4)]
    return float(np.median(times[1:])), peak_memory()


def growth() -> None:
    (small, _), (large, memory) = (alone(_tested, n) for n in (10_000, 100_000))
    detail = f"10,000 subjects of 10 tests: {small:.2f} s; 100,000: {large:.2f} s and {memory / 1e9:.2f} GB"
    row("`fit_tests`", detail, f"{large / small:.1f} times as long")
