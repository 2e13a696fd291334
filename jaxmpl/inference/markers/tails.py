"""This module finds a better tail than the normal one, for a marker whose score is far out.

A rare marker's score is skewed, like a Poisson count with a small mean. Here the rows' own likelihood is maximized
along the adjusted marker, and the signed root `r` of the likelihood ratio gets Barndorff-Nielsen's correction,
`r* = r + log(q / r) / r`, where `q` is Wald's statistic. In an exponential family that is the saddlepoint tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri_exp

from jaxmpl.hazards.transition import Scalars
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.markers.scores import NullModel
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.design import Design, row_logliks
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.compiling import FAST_TO_RUN
from jaxmpl.runtime.devices import preferring_host
from jaxmpl.runtime.padding import grown, padded_size
from jaxmpl.runtime.tiers import Tiered

# No step moves any row's `η` by more than this.
_LONGEST_STEP = 1.5

# The search ends with a step that is shorter than this many standard errors.
_TOLERANCE = 0.03

_MOST_STEPS = 40


class Tail(NamedTuple):
    """Each marker has the coefficient at its maximum, its standard error, and the normal deviate that has its tail."""

    coef: np.ndarray
    se: np.ndarray
    z: np.ndarray


class Lines:
    """This holds the likelihood of a fit's rows, to be maximized as `η` moves along one marker or another."""

    def __init__(self, training: Training, null: NullModel) -> None:
        design, scalars, derivatives = training.rows
        self._null = null
        self._padded_size = padded_size(len(design.weights))
        self._loglik = np.sum(null.weights * derivatives.loglik, where=null.weights > 0)
        self._law = replace_fields(training.solution.law, shapes=None)
        bare_design = design._replace(matrices={}, drifts=None, strata=None)
        with jax.enable_x64(True), preferring_host():
            padded = jax.tree.map(lambda column: grown(column, self._padded_size), (bare_design, scalars))
            self._design, self._scalars = jax.device_put(padded)

    def tails(self, adjusted: np.ndarray, score: np.ndarray, information: np.ndarray, factor: np.ndarray) -> Tail:
        """Return the tail of each marker, which is a row of `adjusted`.

        A marker's `score` has the variance `factor * information`.
        """
        loglik_at_zero = np.full(len(score), self._loglik)
        slope_at_zero = adjusted @ self._null.slopes
        curvature_at_zero = adjusted**2 @ self._null.curvatures
        starts = np.column_stack([loglik_at_zero, slope_at_zero, curvature_at_zero, score])
        lines = grown(adjusted, len(adjusted), self._padded_size)
        with jax.enable_x64(True):
            maxima = [
                _maximum(self._law, self._design, self._scalars, line, start)
                for line, start in zip(lines, starts, strict=True)
            ]
        coef, gain, curvature = np.array(maxima).T

        # The line leaves the shape of the baseline, and the penalties, as they are. This allows for them.
        share = information / curvature_at_zero
        r = np.sqrt(2 * gain / (share * factor))
        q = np.sqrt(coef**2 * curvature / (share * factor))
        r_star = r + np.log(q / r) / r
        # Where the maximum is at infinity, as when no carrier has had the event, this is half the chance of that.
        least_deviate = -ndtri_exp(np.log(0.5) - r**2 / 2)
        return Tail(
            coef=coef / share,
            se=np.sqrt(factor / (curvature * share)),
            z=np.sign(score) * np.fmax(r_star, least_deviate),
        )


class _Search(NamedTuple):
    """Newton's search is at `coef`, where `expansion` has the gain in log-likelihood, its slope and its curvature."""

    coef: jax.Array
    expansion: jax.Array
    steps: jax.Array


def _maximize_along(law: Law, block: Design, scalars: Scalars, line: jax.Array, start: jax.Array) -> jax.Array:
    """Return the coefficient of `line` that maximizes the likelihood, with the gain and the curvature there.

    `start` has the log-likelihood, its slope and its curvature at zero, and the score. A linear term is added to the
    log-likelihood, which makes its slope at zero equal to the score.
    """
    loglik_at_zero, slope_at_zero, curvature_at_zero, score = start
    longest_step = _LONGEST_STEP / jnp.max(jnp.abs(line))
    added_slope = score - slope_at_zero

    def logliks(coef: jax.Array) -> jax.Array:
        return row_logliks(law, block, scalars | {"eta": scalars["eta"] + coef * line})

    def expansion_at(coef: jax.Array) -> jax.Array:
        one = jnp.ones_like(coef)

        def logliks_and_slopes(coef: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(logliks, (coef,), (one,))

        (values, slopes), (_, second_derivatives) = jax.jvp(logliks_and_slopes, (coef,), (one,))
        gain = block.weights @ values + added_slope * coef - loglik_at_zero
        slope = block.weights @ slopes + added_slope
        curvature = -block.weights @ second_derivatives
        return jnp.stack([gain, slope, curvature])

    def should_continue(search: _Search) -> jax.Array:
        _, slope, curvature = search.expansion
        return (slope**2 > _TOLERANCE**2 * curvature) & (search.steps < _MOST_STEPS)

    def newton_step(search: _Search) -> _Search:
        _, slope, curvature = search.expansion
        coef = search.coef + jnp.clip(slope / jnp.abs(curvature), -longest_step, longest_step)
        return _Search(coef=coef, expansion=expansion_at(coef), steps=search.steps + 1)

    first = _Search(coef=jnp.zeros_like(score), expansion=jnp.stack([0, score, curvature_at_zero]), steps=jnp.int32(0))
    last = lax.while_loop(should_continue, newton_step, first)
    # The last step is taken on the quadratic expansion, which needs no further pass over the rows.
    gain, slope, curvature = last.expansion
    return jnp.stack([last.coef + slope / curvature, gain + slope**2 / (2 * curvature), curvature])


_maximum = Tiered(_maximize_along, FAST_TO_RUN)
