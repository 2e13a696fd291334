"""Measuring, and printing what was measured."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmpl import Observations
from jaxmpl.study.designs import DESIGNS


class Timing(NamedTuple):
    """Wall-clock seconds, and the cores in use: processor time over wall-clock time."""

    seconds: float
    cores: float

    def per(self, count: int) -> "Timing":
        return Timing(self.seconds / count, self.cores)

    def __str__(self) -> str:
        return f"{duration(self.seconds)} on {self.cores:.1f} cores"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def sample(seed: int, n: int = 500) -> Observations:
    """The paper's Simulation 2, with 25% exact times."""
    return DESIGNS["sim2"].sample(n, 0.25, seed)


def once(function: Callable[[], Any]) -> Timing:
    wall, processor = time.perf_counter(), time.process_time()
    jax.block_until_ready(function())
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    return Timing(wall, processor / wall)


def side_by_side(*functions: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """Medians over rounds in which the functions take turns, so that a slow spell hits them all."""
    table = [[once(function) for function in functions] for _ in range(rounds)]
    return [Timing(*map(statistics.median, zip(*column, strict=True))) for column in zip(*table, strict=True)]


def peak_memory() -> int:
    """Of this process so far, in bytes."""
    if sys.platform == "linux":
        # getrusage would include the peak of the process that started this one.
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def row(measure: str, detail: str, result: str = "") -> None:
    print(f"| {measure} | {detail} | {result} |", flush=True)
