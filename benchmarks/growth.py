"""How time and memory grow, each in a process of its own, so that its peak is its own."""

import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import jaxmpl
from benchmarks.timing import Timing, peak_memory, row, sample, side_by_side


def alone(function: Callable[[Any], Any], argument: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def _large_fits(few: int) -> tuple[list[Timing], list[int], int]:
    jax.config.update("jax_enable_x64", True)
    sets = [sample(0, n) for n in (few, 10 * few)]
    solutions = [jaxmpl.solve(data) for data in sets]
    if not all(solution.converged for solution in solutions):
        raise RuntimeError("A large fit did not converge.")
    timings = side_by_side(*(functools.partial(jaxmpl.solve, data) for data in sets))
    return timings, [int(solution.iterations) for solution in solutions], peak_memory()


def rows() -> None:
    (small, large), (few, many), peak = alone(_large_fits, 100_000)
    ratio = large.seconds / small.seconds
    detail = f"{small}, {few} iterations; then {large}, {many} iterations"
    row("n from 100,000 to 1,000,000", detail, f"{ratio:.1f} times the time")
    row("Peak memory at 1,000,000", "the whole process", f"{peak / 1e9:.2f} GB")


def _streams(few: int) -> tuple[list[Timing], list[int], int]:
    """The peaks are those of one run each. Ten short runs are timed beside one long one, to meet the same noise.

    They share a process: between processes, what the compiler leaves varies by more than the results.
    """
    jax.config.update("jax_enable_x64", True)

    def run(count: int) -> int:
        solutions = jaxmpl.solve_many(map(sample, range(count)), knots=9, smoothing="reml", progress=False)
        return sum(leaf.nbytes for leaf in jax.tree.leaves(solutions))

    (small, low), (large, high) = ((run(count), peak_memory()) for count in (few, 10 * few))
    short, long = side_by_side(lambda: [run(few) for _ in range(10)], lambda: run(10 * few), rounds=3)
    return [short.per(10), long], [low, high], large - small


def stream() -> None:
    (short, long), (low, high), results = alone(_streams, 2_000)
    ratio = long.seconds / short.seconds
    detail = f"{short}, then {long}, with making the data"
    row("2,000 to 20,000 from a generator", detail, f"{ratio:.1f} times the time")
    detail = f"{low / 1e6:.0f} MB, then {high / 1e6:.0f} MB; the results grow by {results / 1e6:.1f} MB"
    row("Their peak memory", detail, f"{(high - low) / 1e6:+.1f} MB")
