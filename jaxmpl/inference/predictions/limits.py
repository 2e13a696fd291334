"""Limits for an answer whose gradient is at hand. They allow for the penalty's bias, and for hazards with no events."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.bands import log_interval
from jaxmpl.inference.predictions.eventless import eventless_allowance, eventless_exposure
from jaxmpl.inference.predictions.linearized import with_gradient
from jaxmpl.likelihood.params import THETA, block_positions


class Uncertainty(NamedTuple):
    """This is all that limits need to know of the parameters.

    Attributes:
        exposure: The `eventless_exposure` of each, which is NaN for all but a `θ` that no event supports.
    """

    covariance: np.ndarray
    bias: np.ndarray
    exposure: np.ndarray


class Figures(NamedTuple):
    """`fall` and `rise` are what each value could lose to, or gain from, a hazard where no event was seen."""

    value: np.ndarray
    se: np.ndarray
    bias: np.ndarray
    fall: np.ndarray
    rise: np.ndarray


def uncertainty_of(solution: Solution) -> Uncertainty:
    """Return that of one fit's parameters."""
    exposure = np.full(len(solution.covariance), np.nan)
    exposure[block_positions(solution.params)[THETA]] = eventless_exposure(solution).ravel()
    return Uncertainty(np.asarray(solution.covariance), np.asarray(solution.bias), exposure)


def figures_of(value: np.ndarray, gradient: np.ndarray, uncertainty: Uncertainty, z: float) -> Figures:
    """Return the figures of an answer with axes for rows and points, and in its `gradient` one for the parameters."""
    answer = with_gradient(value, gradient)
    return Figures(
        value=value,
        se=answer.standard_error(uncertainty.covariance),
        bias=answer.change(uncertainty.bias),
        fall=eventless_allowance(-gradient, uncertainty.exposure, z),
        rise=eventless_allowance(gradient, uncertainty.exposure, z),
    )


def limits_of_share(figures: Figures, greatest: np.ndarray | float, z: float) -> dict[str, np.ndarray]:
    """Return the limits, on the log(-log) scale, of an answer that falls from its `greatest` value toward zero."""
    value, se, bias, fall, _ = figures
    lost = np.maximum(-np.log(value / greatest), 0)
    least_lost, most_lost = log_interval(lost, se / value, z, -bias / value)
    most_lost = np.maximum(most_lost, lost + fall / value)
    return {
        "lower": np.where(value > 0, greatest * np.exp(-most_lost), value),
        "upper": np.where(value > 0, greatest * np.exp(-least_lost), value),
    }


def limits_of_complement(figures: Figures, greatest: np.ndarray | float, z: float) -> dict[str, np.ndarray]:
    """Return the limits of an answer that rises from zero, from those of what it leaves of the `greatest` value."""
    rest = Figures(greatest - figures.value, figures.se, -figures.bias, fall=figures.rise, rise=figures.fall)
    limits = limits_of_share(rest, greatest, z)
    return {"lower": greatest - limits["upper"], "upper": greatest - limits["lower"]}


def limits_of_difference(figures: Figures, greatest: np.ndarray | float, z: float) -> dict[str, np.ndarray]:
    """Return the limits and `p` of a difference between two answers, each of which is from zero to `greatest`."""
    down = np.hypot(z * figures.se, figures.fall)
    up = np.hypot(z * figures.se, figures.rise)
    distance = z * np.abs(figures.value) / np.where(figures.value > 0, down, up)
    return {
        "lower": np.maximum(figures.value - down, -greatest),
        "upper": np.minimum(figures.value + up, greatest),
        "p": 2 * ndtr(-distance),
    }


def widened(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Return the table with limits that hold those of the `other` one too, and with the larger of each two `p`."""
    widest = {"lower": np.fmin, "upper": np.fmax, "p": np.fmax}
    return table.assign(**{name: pick(table[name], other[name]) for name, pick in widest.items() if name in table})
