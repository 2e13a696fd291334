"""Reading the maximum, and the inverse information there, off the last pass of the loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.loop import CONVERGED, STALLED, UNDETERMINED, State
from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.saddle import Split
from jaxmpl.optimize.sweep import sweep, take


class Maximum(NamedTuple):
    """The results that have derivatives. `inverse` is `inv(K)` over the free unknowns, padded with zeros."""

    position: Float[Array, " position"]
    forces: Float[Array, " contrasts"]
    log_stiffness: Float[Array, " penalties"]
    expansion: Expansion
    inverse: Float[Array, "unknowns unknowns"]


class Ending(NamedTuple):
    """How the loop ended: the results that are held constant in a derivative.

    Raising a held unknown by `t` lowers the objective by `multipliers * t + curvatures * t² / 2`.
    `shares` splits a stiffness of 1.
    """

    free: Bool[Array, " position"]
    shares: Split
    multipliers: Float[Array, " position"]
    curvatures: Float[Array, " position"]
    equation: Int[Array, " penalties"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def finish(objective: Objective, state: State) -> tuple[Maximum, Ending]:
    """The status is `UNDETERMINED` if an unknown with no bound or group runs to infinity, or has no maximum."""
    tableau, split, free, _, _ = state.quadratic
    size, converged, equation = len(free), state.status == CONVERGED, state.search.equation

    # Where λ stopped at a jump, the unknown is exactly at its bound, and counts as held.
    at_jump = converged & (jnp.arange(size) == equation[0])
    index = jnp.maximum(equation[0], 0)
    row = take(tableau, index)
    leaving = jnp.any(at_jump & free)
    at = jnp.pad(at_jump & free, (0, len(row) - size))
    tableau = sweep(tableau, row, at, jnp.where(leaving, 1 / take(row, index), 0), -1)
    free &= ~at_jump
    position = jnp.where(converged, jnp.where(free, state.trial, objective.lower), state.position)
    swept = jnp.pad(free, (0, len(tableau) - 1 - size), constant_values=True)
    inverse = jnp.where(swept[:, None] & swept, -tableau[:-1, :-1], 0)

    step, variance = position - state.position, jnp.diagonal(inverse)[:size]
    expansion = state.expansion._replace(value=state.expansion.value + state.expansion.gradient @ step)
    # The diagonal of inv(F) F, which is 1 unless a pivot had to be damped.
    restraint = (split.ratio * jnp.sqrt(split.indirect))[:, None] * objective.penalties.root
    identity = jnp.sum(inverse[:, :size] * jnp.vstack([expansion.information, restraint]), axis=0)
    # The decrement alone would call it converged where the objective has gone flat, and long steps gain nothing.
    flat = ~(jnp.abs(identity - 1) < 0.5) | ((jnp.abs(step) > 0.1) & (variance > 1e3))
    # An unfinished fit may have been following a ridge, gaining a little at every step.
    on_a_ridge = (jnp.abs(position) > 20) | ((jnp.abs(position) > 5) & (variance > 25))
    undetermined = jnp.any(~objective.bounded & ~objective.groups.holds(size) & jnp.where(converged, flat, on_a_ridge))
    # A stationary point where the objective curves upward is no maximum.
    saddle = converged & jnp.any(free & (identity < -0.01)) & (not objective.groups.concave)

    stiffness = split.direct + split.indirect
    return (
        Maximum(position, tableau[-1, size:-1], state.log_stiffness, expansion, inverse),
        Ending(
            free=free,
            shares=Split(split.direct / stiffness, split.indirect / stiffness),
            multipliers=jnp.where(free, 0, jnp.maximum(-tableau[-1, :size], 0)),
            curvatures=jnp.where(free, 0, jnp.maximum(jnp.diagonal(tableau)[:size], 0)),
            equation=equation,
            status=jnp.where(undetermined, UNDETERMINED, jnp.where(saddle, STALLED, state.status)).astype(jnp.int32),
            iterations=jnp.maximum(state.iterations, 0),
        ),
    )
