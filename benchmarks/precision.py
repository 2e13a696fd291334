"""Fits in float32, beside the same in float64."""

import jax
import numpy as np

import jaxmpl
from benchmarks.timing import row, sample


def float32() -> None:
    """Default fits of 1,000 data sets, in lanes as on a GPU. Gaps are in the standard errors of float64."""
    datasets = [sample(seed) for seed in range(1000)]
    rounded = [jax.tree.map(np.float32, data) for data in datasets]
    double = jaxmpl.solve_many(datasets, progress=False)
    with jax.enable_x64(False):
        single = jaxmpl.solve_many(rounded, schedule="vmap", progress=False)

    errors = np.asarray(double.se)
    gaps = {
        "coefficients": np.asarray(single.params.beta) - np.asarray(double.params.beta),
        "standard errors": np.asarray(single.se) - errors,
    }
    row("Fits that fail in float32", f"{np.sum(~np.asarray(single.converged))} of {len(datasets):,}")
    for name, gap in gaps.items():
        relative = np.abs(gap) / errors
        row(f"Float32: {name}", f"the median gap is {np.median(relative):.0e}", f"the largest, {relative.max():.0e}")
