"""A better tail than the normal one, for a marker whose score is far out.

A rare marker's score is skewed, like a Poisson count with a small mean. Here the rows' own likelihood is maximized
along the adjusted marker, and the signed root `r` of the likelihood ratio gets Barndorff-Nielsen's correction,
`r* = r + log(q / r) / r`, where `q` is Wald's statistic. In an exponential family that is the saddlepoint tail.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri_exp

from jaxmpl.engine.size_classes import grown
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.markers.scores import NullModel
from jaxmpl.likelihood.design import Block, row_logliks
from jaxmpl.likelihood.padding import padded_size
from jaxmpl.likelihood.row_model import RowModel, Scalars
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.compiling import FAST_TO_RUN
from jaxmpl.runtime.devices import preferring_host
from jaxmpl.runtime.tiers import Tiered

# No step moves any row's `η` by more than this. The last is shorter than `_CLOSE` standard errors.
_LONGEST, _CLOSE, _MOST_STEPS = 1.5, 0.03, 40


class Tail(NamedTuple):
    """The maximum along the marker, its standard error, and the normal deviate that has its tail."""

    coef: np.ndarray
    se: np.ndarray
    z: np.ndarray


class Lines:
    """The likelihood of a fit's rows, as `η` moves along one marker or another."""

    def __init__(self, training: Training, null: NullModel) -> None:
        design, scalars, derivatives = training.rows
        self._null, self._size = null, padded_size(len(design.weights))
        self._loglik = np.sum(null.weights * derivatives.loglik, where=null.weights > 0)
        bare = design._replace(matrices={}, drifts=None, strata=None)
        self._model = replace_fields(training.solution.row_model, shapes=None)
        with jax.enable_x64(True), preferring_host():
            self._rows = jax.device_put(jax.tree.map(lambda column: grown(column, self._size), (bare, scalars)))

    def tails(self, adjusted: np.ndarray, score: np.ndarray, information: np.ndarray, factor: Any) -> Tail:
        """For a row of `adjusted` each, whose score has the variance `factor * information`."""
        first = adjusted**2 @ self._null.curvatures
        starts = np.column_stack([np.full(len(score), self._loglik), adjusted @ self._null.slopes, first, score])
        lines = grown(adjusted, len(adjusted), self._size)
        with jax.enable_x64(True):
            found = [_maximum(self._model, *self._rows, *own) for own in zip(lines, starts, strict=True)]
        coef, gain, curvature = np.array(found).T
        # The line leaves the shape of the baseline, and the penalties, as they are. This allows for them.
        share = information / first
        r, q = (np.sqrt(square / (share * factor)) for square in (2 * gain, coef**2 * curvature))
        # Where the maximum is at infinity, as when no carrier has had the event, this is half the chance of that.
        least = -ndtri_exp(np.log(0.5) - r**2 / 2)
        z = np.sign(score) * np.fmax(r + np.log(q / r) / r, least)
        return Tail(coef / share, np.sqrt(factor / (curvature * share)), z)


def _along(model: RowModel, block: Block, scalars: Scalars, line: jax.Array, start: jax.Array) -> jax.Array:
    """The maximum, its gain and its curvature.

    `start` has the log-likelihood, its slope and its curvature at zero; and the score, which the slope is made to be.
    """
    loglik, slope, curvature, score = start
    reach, extra = _LONGEST / jnp.max(jnp.abs(line)), score - slope

    def values(coef: jax.Array) -> jax.Array:
        return row_logliks(model, block, scalars | {"eta": scalars["eta"] + coef * line})

    def expand(coef: jax.Array) -> jax.Array:
        one = jnp.ones_like(coef)
        (value, slope), (_, bend) = jax.jvp(lambda coef: jax.jvp(values, (coef,), (one,)), (coef,), (one,))
        return jnp.stack(
            [block.weights @ value + extra * coef - loglik, block.weights @ slope + extra, -block.weights @ bend]
        )

    def is_far(state: Any) -> jax.Array:
        _, (_, slope, curvature), steps = state
        return (slope**2 > _CLOSE**2 * curvature) & (steps < _MOST_STEPS)

    def step(state: Any) -> Any:
        coef, (_, slope, curvature), steps = state
        coef += jnp.clip(slope / jnp.abs(curvature), -reach, reach)
        return coef, expand(coef), steps + 1

    first = jnp.zeros_like(score), jnp.stack([0, score, curvature]), jnp.int32(0)
    coef, (gain, slope, curvature), _ = lax.while_loop(is_far, step, first)
    return jnp.stack([coef + slope / curvature, gain + slope**2 / (2 * curvature), curvature])


_maximum = Tiered(_along, FAST_TO_RUN)
