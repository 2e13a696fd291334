"""What is kept of each fit."""

from typing import NamedTuple

import numpy as np

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.study.design import Truth

Z = normal_quantile(0.95)
QUARTILES = 3


class Records(NamedTuple):
    """Some replicates of one method in one scenario. What the method does not give is NaN.

    Attributes:
        estimate, se, lower, upper: A row for each replicate: `β`, then the baseline hazard at the quartiles.
        discrepancy: The integral of the hazard's absolute error.
        converged: Whether the fit counts.
        curves: The hazard and its two limits on the grid, summed over the fits that count.
    """

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    discrepancy: np.ndarray
    converged: np.ndarray
    curves: np.ndarray


def record(beta: np.ndarray, hazard: np.ndarray, converged: np.ndarray, truth: Truth) -> Records:
    """`beta` and `hazard`, at the truth's times, each stack the estimates, standard errors and two limits."""
    estimate, se, lower, upper = np.concatenate([beta, hazard[..., :QUARTILES]], axis=-1)
    discrepancy = np.abs(hazard[0] - truth.hazard)[:, QUARTILES:].mean(axis=1) * truth.horizon
    converged = converged & np.isfinite(discrepancy)
    curves = hazard[[0, 2, 3]][:, converged, QUARTILES:].sum(axis=1)
    return Records(estimate, se, lower, upper, discrepancy, converged, curves)


def symmetric(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The four parts that `record` takes, with Wald limits."""
    return np.stack([estimate, se, estimate - Z * se, estimate + Z * se])


def joined(parts: list[Records]) -> Records:
    """Blocks of replicates, in order."""
    *columns, curves = zip(*parts, strict=True)
    return Records._make([*map(np.concatenate, columns), np.sum(curves, axis=0)])
