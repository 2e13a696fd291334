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

from jaxmpl.arrays import replace_fields
from jaxmpl.compiling import FAST_TO_RUN, Compiled
from jaxmpl.inference.fitted import Training
from jaxmpl.likelihood.design import Block, row_logliks
from jaxmpl.likelihood.padding import padded_size
from jaxmpl.likelihood.row_model import RowModel, Scalars

# No step moves any row's `η` by more than this. The last is shorter than `_CLOSE` standard errors.
_LONGEST, _CLOSE, _MOST_STEPS = 1.5, 0.03, 40


class Tail(NamedTuple):
    """The maximum along the marker, its standard error, and the normal deviate that has its tail."""

    coef: np.ndarray
    se: np.ndarray
    z: np.ndarray


class Lines:
    """The likelihood of a fit's rows, as `η` moves along one marker or another."""

    def __init__(self, training: Training) -> None:
        design, scalars, _ = training.rows
        self._added = padded_size(len(design.weights)) - len(design.weights)
        bare = design._replace(matrices={}, drifts=None, strata=None)
        self._model = replace_fields(training.solution.row_model, shapes=None)
        self._rows = jax.tree.map(lambda column: np.pad(column, (0, self._added)), (bare, scalars))

    def tails(self, adjusted: np.ndarray, score: np.ndarray, information: np.ndarray, factor: Any) -> Tail:
        """For a row of `adjusted` each, whose score has the variance `factor * information`."""
        with jax.enable_x64(True):
            found = [
                _maximum(self._model, *self._rows, np.pad(line, (0, self._added)), np.asarray(slope))
                for line, slope in zip(adjusted, score, strict=True)
            ]
            coef, gain, curvature, first = np.reshape([np.asarray(one) for one in found], (-1, 4)).T
        # The line leaves the shape of the baseline, and the penalties, as they are. This allows for them.
        share = information / first
        r, q = (np.sqrt(square / (share * factor)) for square in (2 * gain, coef**2 * curvature))
        # Where the maximum is at infinity, as when no carrier has had the event, this is half the chance of that.
        least = -ndtri_exp(np.log(0.5) - r**2 / 2)
        z = np.sign(score) * np.fmax(r + np.log(q / r) / r, least)
        return Tail(coef / share, np.sqrt(factor / (curvature * share)), z)


def _along(model: RowModel, block: Block, scalars: Scalars, line: jax.Array, score: jax.Array) -> jax.Array:
    """The maximum, its gain and its curvature; and the curvature at zero, where the slope is made to be `score`."""

    def expand(coef: jax.Array) -> jax.Array:
        def values(coef: jax.Array) -> jax.Array:
            return row_logliks(model, block, scalars | {"eta": scalars["eta"] + coef * line})

        one = jnp.ones_like(coef)
        (value, slope), (_, bend) = jax.jvp(lambda coef: jax.jvp(values, (coef,), (one,)), (coef,), (one,))
        return jnp.stack(
            lax.reduce(tuple(block.weights * part for part in (value, slope, -bend)), (0.0,) * 3, _add, [0])
        )

    start, reach = expand(jnp.zeros_like(score)), _LONGEST / jnp.max(jnp.abs(line))

    def is_far(state: tuple[jax.Array, ...]) -> jax.Array:
        _, (_, slope, curvature), steps = state
        return (slope**2 > _CLOSE**2 * curvature) & (steps < _MOST_STEPS)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        coef, (_, slope, curvature), steps = state
        coef += jnp.clip(slope / jnp.abs(curvature), -reach, reach)
        extra = score - start[1]
        return coef, expand(coef) + jnp.stack([extra * coef - start[0], extra, 0]), steps + 1

    first: Any = jnp.zeros_like(score), jnp.stack([0, score, start[2]]), jnp.int32(0)
    coef, (gain, slope, curvature), _ = lax.while_loop(is_far, step, first)
    return jnp.stack([coef + slope / curvature, gain + slope**2 / (2 * curvature), curvature, start[2]])


def _add(these: tuple[jax.Array, ...], those: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return tuple(map(jnp.add, these, those))


_maximum = Compiled(_along, FAST_TO_RUN)
