"""What a study keeps of each fit."""

from typing import NamedTuple

import numpy as np

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.study.design import QUARTILES, Truth

# Every interval in a study has the level 95%.
Z = normal_quantile(0.95)


class Intervals(NamedTuple):
    """Estimates with their standard errors and limits. Each array has a row for each replicate."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Records(NamedTuple):
    """Some replicates of one method in one scenario. What the method does not give is NaN.

    The names of the fields are those of the arrays in a study's folder, so they must not change.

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


def wald_intervals(estimate: np.ndarray, se: np.ndarray) -> Intervals:
    """Return the estimates with symmetric limits."""
    return Intervals(estimate=estimate, se=se, lower=estimate - Z * se, upper=estimate + Z * se)


def record(beta: Intervals, hazard: Intervals, converged: np.ndarray, truth: Truth) -> Records:
    """Return what is kept of a block of fits. `hazard` has a column for each of the truth's times."""
    grid_error = np.abs(hazard.estimate - truth.hazard)[:, QUARTILES:]
    discrepancy = grid_error.mean(axis=1) * truth.horizon
    converged = converged & np.isfinite(discrepancy)
    curves = np.stack([hazard.estimate, hazard.lower, hazard.upper])
    return Records(
        estimate=np.hstack([beta.estimate, hazard.estimate[:, :QUARTILES]]),
        se=np.hstack([beta.se, hazard.se[:, :QUARTILES]]),
        lower=np.hstack([beta.lower, hazard.lower[:, :QUARTILES]]),
        upper=np.hstack([beta.upper, hazard.upper[:, :QUARTILES]]),
        discrepancy=discrepancy,
        converged=converged,
        curves=curves[:, converged, QUARTILES:].sum(axis=1),
    )


def join_blocks(blocks: list[Records]) -> Records:
    """Return the records of several blocks as one, with the replicates in the order of the blocks."""
    return Records(
        estimate=np.concatenate([block.estimate for block in blocks]),
        se=np.concatenate([block.se for block in blocks]),
        lower=np.concatenate([block.lower for block in blocks]),
        upper=np.concatenate([block.upper for block in blocks]),
        discrepancy=np.concatenate([block.discrepancy for block in blocks]),
        converged=np.concatenate([block.converged for block in blocks]),
        curves=np.sum([block.curves for block in blocks], axis=0),
    )
