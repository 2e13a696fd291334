"""This checkout beside an earlier revision: the same estimates, and the ratios of their times and their memory.

Usage: python -m benchmarks.revision REVISION [estimates] [warm] [gradients] [large]
"""

import contextlib
import functools
import io
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
SCENARIOS = [("sim1", 200, 0.0), ("sim2", 100, 0.25), ("sim2", 500, 0.25), ("sim3", 100, 0.5), ("falling", 300, 0.0)]

_work: dict[str, Any] = {}


def _start(folder: str) -> None:
    """jaxmpl is imported only here, in a process for each revision."""
    sys.path.insert(0, folder)
    os.environ["JAXMPL_COMPILE"] = "always"
    import jax

    import jaxmpl

    jax.config.update("jax_enable_x64", True)
    if not Path(jaxmpl.__file__).is_relative_to(folder):
        raise RuntimeError(f"jaxmpl came from {jaxmpl.__file__}, not from {folder}.")
    sets = [jaxmpl.study.DESIGNS["sim2"].sample(500, 0.25, seed) for seed in range(2000)]
    _work["solve"] = lambda: [jax.block_until_ready(jaxmpl.solve(data, smoothing="reml")) for data in sets[:400]]
    _work["batch"] = lambda: jaxmpl.solve_many(sets, knots=9, smoothing="reml", progress=False)
    _work["default batch"] = lambda: jaxmpl.solve_many(sets, progress=False)
    frames = [
        {"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))} for data in sets[:100]
    ]
    _work["fit"] = lambda: [jaxmpl.fit(frame, "a + b + c", smoothing="reml") for frame in frames]
    _work["default fit"] = lambda: [jaxmpl.fit(frame, "a + b + c") for frame in frames]

    def first_gradient(**options: str) -> None:
        def coefficient(weights: jax.Array) -> jax.Array:
            data = jaxmpl.Observations(sets[0].left, sets[0].right, sets[0].x, weights=weights)
            return jaxmpl.solve(data, **options).params.beta[0]

        jax.clear_caches()
        jax.grad(coefficient)(np.ones(500)).block_until_ready()

    def large_frame(rows: int) -> dict[str, np.ndarray]:
        data = jaxmpl.study.DESIGNS["sim2"].sample(rows, 0.25, 0)
        return {"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))}

    large = functools.cache(large_frame)
    small_model = functools.cache(lambda: jaxmpl.fit(frames[0], "a + b + c"))
    _work["a million rows"] = lambda: jaxmpl.fit(large(1_000_000), "a + b + c")
    _work["100,000 rows at 50 times"] = lambda: small_model().predict(large(100_000), np.linspace(0.1, 1.5, 50))
    _work["default solve"] = lambda: [jax.block_until_ready(jaxmpl.solve(data)) for data in sets[:400]]
    _work["first gradient"] = lambda: first_gradient(smoothing="reml")
    _work["first gradient, with each one's default"] = first_gradient


def _estimates(design: str, n: int, exact: float) -> np.ndarray:
    import jaxmpl

    sets = [jaxmpl.study.DESIGNS[design].sample(n, exact, seed) for seed in range(1000)]
    found = jaxmpl.solve_many(sets, smoothing="reml", progress=False)
    errors = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))
    return np.column_stack([found.params.beta, found.params.theta, errors, found.loglik, found.edf, found.status])


def _seconds(name: str) -> float:
    start = time.perf_counter()
    _work[name]()
    return time.perf_counter() - start


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


@contextlib.contextmanager
def _processes(earlier_folder: str) -> Iterator[list[ProcessPoolExecutor]]:
    """A fresh process for the earlier revision, and one for this checkout."""
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, _start, (earlier_folder,)) as before,
        ProcessPoolExecutor(1, context, _start, (str(ROOT),)) as now,
    ):
        yield [before, now]


def _compare_estimates(pools: list[ProcessPoolExecutor]) -> None:
    for scenario in SCENARIOS:
        old, new = (job.result() for job in [pool.submit(_estimates, *scenario) for pool in pools])
        gap = np.max(np.abs(new - old) / np.maximum(np.abs(old), 1))
        print(f"{scenario[0]}, n = {scenario[1]}, 1,000 fits: the largest difference is {gap:.1e}", flush=True)


def _compare_costs(pools: list[ProcessPoolExecutor], name: str, count: int) -> None:
    """The first round only warms up. The peak of memory is that of the process so far."""
    rounds = [[pool.submit(_seconds, name).result() for pool in pools] for _ in range(1 + count)][1:]
    ratio = statistics.median(new / old for old, new in rounds)
    old_peak, new_peak = (pool.submit(_peak_megabytes).result() for pool in pools)
    print(
        f"{name}: {ratio:.2f} times the earlier time of {rounds[-1][0]:.3g} s, "
        f"and {new_peak / old_peak:.2f} times its peak of {old_peak:,.0f} MB",
        flush=True,
    )


def main(revision: str, *sections: str) -> None:
    # Each section's measures share one pair of processes, except for the large ones.
    timed = {
        "warm": [dict.fromkeys(("solve", "default solve", "fit", "default fit", "batch", "default batch"), 7)],
        "gradients": [dict.fromkeys(("first gradient", "first gradient, with each one's default"), 3)],
        "large": [{"a million rows": 3}, {"100,000 rows at 50 times": 5}],
    }
    archive = subprocess.run(["git", "archive", revision, "jaxmpl"], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for section in sections or ("estimates", *timed):
            if section == "estimates":
                with _processes(folder) as pools:
                    _compare_estimates(pools)
                continue
            for counts in timed[section]:
                with _processes(folder) as pools:
                    for name, count in counts.items():
                        _compare_costs(pools, name, count)


if __name__ == "__main__":
    main(*sys.argv[1:])
