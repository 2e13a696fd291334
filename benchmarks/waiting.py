"""How long a user waits. Each figure is the median of three fresh processes, timed after their imports.

`python -m benchmarks.waiting NAME` runs one piece of work in this process, and prints the seconds of its steps.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxmpl
from benchmarks import analysis, peers, tour
from benchmarks.timing import duration, once, row, sample

Steps = dict[str, Callable[[], object]]

_ROUNDS = 3


class Measured(NamedTuple):
    seconds: float
    compilations: int


def _loop_of_fits() -> Steps:
    frames = [peers.as_frame(sample(seed)) for seed in range(2000)]
    return {"A loop of 2,000 fits": lambda: [jaxmpl.fit(frame, "a + b + c").coef for frame in frames]}


def _large_fit() -> Steps:
    frame = peers.as_frame(sample(0, 1_000_000))
    return {"One fit of a million rows": lambda: jaxmpl.fit(frame, "a + b + c")}


_WORK: dict[str, Callable[[], Steps]] = {
    "first": lambda: analysis.steps("first"),
    "second": lambda: analysis.steps("second"),
    "further": analysis.further_steps,
    "tour": tour.steps,
    "loop": _loop_of_fits,
    "large": _large_fit,
}


def _measure_here(name: str) -> dict[str, Measured]:
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    measured = {}
    for title, step in _WORK[name]().items():
        events.clear()
        start = time.perf_counter()
        step()
        measured[title] = Measured(time.perf_counter() - start, sum("backend_compile" in event for event in events))
    return measured


def _measure(name: str, cache: str, mode: str = "auto") -> dict[str, Measured]:
    environment = os.environ | {"JAXMPL_CACHE_DIR": cache, "JAXMPL_COMPILE": mode}
    output = subprocess.run([sys.executable, "-m", __name__, name], env=environment, capture_output=True, check=True)
    return {title: Measured(*figures) for title, figures in json.loads(output.stdout).items()}


def _total(steps: dict[str, Measured]) -> Measured:
    return Measured(*map(sum, zip(*steps.values(), strict=True)))


def _report(one_round: Callable[[str], dict[str, Measured]]) -> None:
    """Each round has an empty folder for its cache, and is followed by ten of the peer's fits."""
    datasets = [sample(seed) for seed in range(10)]
    peers.surpyval_fit(datasets[0])
    rounds, units = [], []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append(one_round(cache))
        units.append(once(lambda: [peers.surpyval_fit(data) for data in datasets]).per(10).seconds)
    unit = statistics.median(units)
    row("surpyval, warm", duration(unit))
    for title in rounds[0]:
        seconds = statistics.median(steps[title].seconds for steps in rounds)
        compilations = max(steps[title].compilations for steps in rounds)
        row(title, f"{duration(seconds)}; compilations: {compilations}", f"{seconds / unit:.1f} surpyval fits")


def ten_models() -> None:
    """An analysis with an empty cache, then another with the cache that it left; and what may follow the first."""
    analysis.steps("first")

    def one_round(cache: str) -> dict[str, Measured]:
        with tempfile.TemporaryDirectory() as other_cache:
            further = _measure("further", other_cache)
        return _measure("first", cache) | _measure("second", cache) | further

    _report(one_round)


def a_tour() -> None:
    """A tour with an empty cache, and again with the cache that it left."""
    tour.stops()

    def one_round(cache: str) -> dict[str, Measured]:
        first = _total(_measure("tour", cache))
        return {"A tour, with an empty cache": first, "The tour again": _total(_measure("tour", cache))}

    _report(one_round)


def agreement() -> None:
    """The tour's estimates and standard errors from NumPy, against XLA's."""
    for kind, stop in tour.stops().items():
        figures = []
        for mode in ("never", "always"):
            with mock.patch.dict(os.environ, JAXMPL_COMPILE=mode), warnings.catch_warnings(action="ignore"):
                model = stop.fit()
            figures.append(np.array([model.coef, model.se]))
        gap = np.max(np.abs(figures[0] - figures[1]) / figures[1][1])
        row(f"NumPy against XLA: {kind}", "the largest gap in a coefficient or its error", f"{gap:.0e} standard errors")


def heavy_work() -> None:
    """Work that repays compiling, with no cache, beside the same work compiled from the start."""
    for name in ("loop", "large"):
        rounds = [[_measure(name, "", mode) for mode in ("auto", "always")] for _ in range(_ROUNDS)]
        (title,) = rounds[0][0]
        tiered, compiled = (
            statistics.median(steps[title].seconds for steps in side) for side in zip(*rounds, strict=True)
        )
        detail = f"{duration(tiered)}; always compiled, {duration(compiled)}"
        row(title, detail, f"{tiered / compiled:.2f} times the time")


def waiting() -> None:
    """All of the above."""
    for section in (ten_models, a_tour, agreement, heavy_work):
        section()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmpl.DataWarning)
    assert jaxmpl.fit
    print(json.dumps(_measure_here(sys.argv[1])))
