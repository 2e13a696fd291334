"""This checkout beside an earlier revision: the same estimates, and the times of a fit, a batch and a first gradient.

Usage: python -m benchmarks.revision REVISION
"""

import io
import multiprocessing
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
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

    def first_gradient(**options: str) -> None:
        def coefficient(weights: jax.Array) -> jax.Array:
            data = jaxmpl.Observations(sets[0].left, sets[0].right, sets[0].x, weights=weights)
            return jaxmpl.solve(data, **options).params.beta[0]

        jax.clear_caches()
        jax.grad(coefficient)(np.ones(500)).block_until_ready()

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


def main(revision: str) -> None:
    archive = subprocess.run(["git", "archive", revision, "jaxmpl"], cwd=ROOT, capture_output=True, check=True).stdout
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with (
            ProcessPoolExecutor(1, context, _start, (folder,)) as before,
            ProcessPoolExecutor(1, context, _start, (str(ROOT),)) as now,
        ):
            for scenario in SCENARIOS:
                old, new = (job.result() for job in [pool.submit(_estimates, *scenario) for pool in (before, now)])
                gap = np.max(np.abs(new - old) / np.maximum(np.abs(old), 1))
                print(f"{scenario[0]}, n = {scenario[1]}, 1,000 fits: the largest difference is {gap:.1e}", flush=True)
            gradients = "first gradient", "first gradient, with each one's default"
            warm = "solve", "fit", "batch", "default batch"
            for name, count in (dict.fromkeys(warm, 12) | dict.fromkeys(gradients, 4)).items():
                rounds = [[pool.submit(_seconds, name).result() for pool in (before, now)] for _ in range(count)][1:]
                ratio = statistics.median(new / old for old, new in rounds)
                print(f"{name}: {ratio:.2f} times the time of {revision}, which took {rounds[-1][0]:.3g} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
