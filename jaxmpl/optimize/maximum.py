"""The maximum, and the inverse information there, as they are read off the last pass of the loop."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.loop import CONVERGED, STALLED, UNDETERMINED, State
from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.saddle import Split
from jaxmpl.optimize.sweep import sweep, take


class Maximum(NamedTuple):
    """A maximum holds those results of the loop that have derivatives.

    Attributes:
        position: The estimate.
        forces: The forces `μ` of the penalties' rows there. `saddle.py` defines them, and the matrix `K`.
        log_stiffness: Each penalty's `log 2λ`.
        expansion: The unpenalized objective there, to second order.
        inverse: `inv(K)` over the free unknowns and the forces, padded with zeros for the held unknowns.
    """

    position: Float[Array, " position"]
    forces: Float[Array, " contrasts"]
    log_stiffness: Float[Array, " penalties"]
    expansion: Expansion
    inverse: Float[Array, "unknowns unknowns"]


class Ending(NamedTuple):
    """An ending says how the loop ended. It holds the results that stay constant in a derivative.

    Attributes:
        free: Which unknowns are not held at their bounds.
        shares: How a stiffness of 1 is split, in each row of the penalties.
        multipliers: Raising a held unknown by `t` lowers the objective by `multipliers * t + curvatures * t² / 2`.
        curvatures: The second coefficient of that fall. Both are zero for a free unknown.
        equation: The equation that each λ satisfies, in the codes of `search.py`.
        status: Why the loop ended.
        iterations: How many trials it evaluated after the start.
    """

    free: Bool[Array, " position"]
    shares: Split
    multipliers: Float[Array, " position"]
    curvatures: Float[Array, " position"]
    equation: Int[Array, " penalties"]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def finish(objective: Objective, state: State) -> tuple[Maximum, Ending]:
    """Return the results of a loop that ended in this `state`.

    The status becomes `UNDETERMINED` if an unknown with no bound or group runs to infinity, or has no maximum.
    It becomes `STALLED` at any other saddle point.
    """
    converged = state.status == CONVERGED
    tableau, free = _hold_at_jump(state, converged)
    size = len(free)
    position = jnp.where(converged, jnp.where(free, state.trial, objective.lower), state.position)

    # The estimate is one small step beyond the position that was evaluated last.
    last_step = position - state.position
    value = state.expansion.value + state.expansion.gradient @ last_step
    is_swept = jnp.pad(free, (0, len(tableau) - 1 - size), constant_values=True)
    maximum = Maximum(
        position=position,
        forces=tableau[-1, size:-1],
        log_stiffness=state.log_stiffness,
        expansion=state.expansion._replace(value=value),
        inverse=jnp.where(is_swept[:, None] & is_swept, -tableau[:-1, :-1], 0),
    )

    split = state.quadratic.split
    identity_diagonal = _identity_diagonal(objective, maximum, split)
    is_undetermined = _is_undetermined(objective, maximum, last_step, identity_diagonal, converged)
    # A stationary point where the objective curves upward is no maximum.
    curves_upward = jnp.any(free & (identity_diagonal < -0.01))
    is_saddle = converged & curves_upward & (not objective.groups.concave)
    status = jnp.where(is_saddle, STALLED, state.status)
    status = jnp.where(is_undetermined, UNDETERMINED, status)

    stiffness = split.direct + split.indirect
    ending = Ending(
        free=free,
        shares=Split(direct=split.direct / stiffness, indirect=split.indirect / stiffness),
        multipliers=jnp.where(free, 0, jnp.maximum(-tableau[-1, :size], 0)),
        curvatures=jnp.where(free, 0, jnp.maximum(jnp.diagonal(tableau)[:size], 0)),
        equation=state.search.equation,
        status=status.astype(jnp.int32),
        iterations=jnp.maximum(state.iterations, 0),
    )
    return maximum, ending


def _hold_at_jump(
    state: State, converged: Bool[Array, ""]
) -> tuple[Float[Array, "side side"], Bool[Array, " position"]]:
    """Return the tableau and the free unknowns, with the unknown at which λ stopped, if any, swept out.

    Where λ stopped at a jump, that unknown is exactly at its bound, and counts as held.
    """
    tableau = state.quadratic.tableau
    free = state.quadratic.free
    equation = state.search.equation
    at_jump = converged & (jnp.arange(len(free)) == equation[0])

    index = jnp.maximum(equation[0], 0)
    row = take(tableau, index)
    leaves = at_jump & free
    is_pivot = jnp.pad(leaves, (0, len(row) - len(free)))
    # With a factor of zero, the sweep changes nothing.
    factor = jnp.where(jnp.any(leaves), 1 / take(row, index), 0)
    return sweep(tableau, row, is_pivot, factor, sign=-1), free & ~at_jump


def _identity_diagonal(objective: Objective, maximum: Maximum, split: Split) -> Float[Array, " position"]:
    """Return the diagonal of `inv(F) F`, which is 1 for a free unknown unless a pivot had to be damped.

    `F` is the penalized information. Its penalty enters through the forces' rows of the inverse, so it is not formed.
    """
    size = len(maximum.position)
    penalty_rows = (split.ratio * jnp.sqrt(split.indirect))[:, None] * objective.penalties.root
    return jnp.sum(maximum.inverse[:, :size] * jnp.vstack([maximum.expansion.information, penalty_rows]), axis=0)


def _is_undetermined(
    objective: Objective,
    maximum: Maximum,
    last_step: Float[Array, " position"],
    identity_diagonal: Float[Array, " position"],
    converged: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Return whether the objective fails to determine some unknown that has no bound, and may not run off."""
    position = maximum.position
    size = len(position)
    variance = jnp.diagonal(maximum.inverse)[:size]

    # The decrement alone would call it converged where the objective has gone flat, and long steps gain nothing.
    was_damped = ~(jnp.abs(identity_diagonal - 1) < 0.5)
    is_still_moving = (jnp.abs(last_step) > 0.1) & (variance > 1e3)
    is_flat = was_damped | is_still_moving

    # An unfinished fit may have been following a ridge, gaining a little at every step.
    is_huge = jnp.abs(position) > 20
    is_large_and_vague = (jnp.abs(position) > 5) & (variance > 25)
    is_on_a_ridge = is_huge | is_large_and_vague

    is_judged = ~objective.bounded & ~objective.may_run_off
    return jnp.any(is_judged & jnp.where(converged, is_flat, is_on_a_ridge))
