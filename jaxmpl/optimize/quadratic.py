"""The constrained Newton step: the maximum of the objective's quadratic expansion, within the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.saddle import Split, eliminate, newton_system, pivot_scales, split_stiffness
from jaxmpl.optimize.sweep import damped, sweep, take
from jaxmpl.runtime import loops

# Murty's method is finite in exact arithmetic, but rounding could flip one degenerate bound for ever.
_MOST_PIVOTS_PER_UNKNOWN = 6


class Quadratic(NamedTuple):
    """A quadratic holds the Newton equations at one position, solved within the bounds.

    Attributes:
        tableau: The swept equations. Its rows are the unknowns, then the forces, then the right-hand side.
        split: How each row's stiffness was split in those equations.
        free: Which unknowns the step does not hold at their bounds.
        step: The Newton step.
        decrement: Twice the gain that the step predicts. It is zero only at a KKT point.
    """

    tableau: Float[Array, "side side"]
    split: Split
    free: Bool[Array, " position"]
    step: Float[Array, " position"]
    decrement: Float[Array, ""]

    @property
    def forces(self) -> Float[Array, " contrasts"]:
        """These are the forces `μ` after the step."""
        return self.tableau[-1, len(self.free) : -1]


def maximize_quadratic(
    objective: Objective, expansion: Expansion, position: Float[Array, " position"], forces: Float[Array, " contrasts"]
) -> Quadratic:
    """Return the Newton step from `position`, with its decrement and the equations that gave it.

    Where the expansion is not concave in the free unknowns, it is damped until it is, so the step ascends.

    `forces` is a guess at `μ`. Solving for its correction makes the right-hand side vanish at the optimum,
    and the solve's rounding error with it, which very uneven rows of the penalty would otherwise make large.
    """
    size = len(position)
    penalties = objective.penalties
    forces = jnp.where(jnp.isfinite(forces), forces, 0)
    room = position - objective.lower
    stiffness = objective.row_stiffness
    scales = pivot_scales(objective, expansion, position)
    split = split_stiffness(objective, scales)

    system = newton_system(expansion, penalties.root, split, position, forces)
    tableau = eliminate(system, objective.groups, room > 0, scales)
    tableau, free, step = _settle_bounds(tableau, room, scales, objective.is_held)
    tableau = tableau.at[-1, size:-1].add(forces)

    # The forces give the contrasts at the end of the step, since `μ = √e L position`.
    new_contrasts = tableau[-1, size:-1] / jnp.sqrt(split.indirect)
    decrement = step @ (expansion.gradient - (stiffness * new_contrasts) @ penalties.root)
    contrast_changes = penalties.beyond_rounding(new_contrasts - penalties.root @ position, position)
    decrement += jnp.sum(stiffness * contrast_changes**2)
    return Quadratic(tableau=tableau, split=split, free=free, step=step, decrement=jnp.abs(decrement))


class _Pivoting(NamedTuple):
    """This is the state of Murty's method between two pivots.

    Attributes:
        tableau: The Newton equations, with the `free` unknowns swept in.
        free: Which unknowns are not held at their bounds.
        room: How far each unknown may fall. Once it has been held, it is measured from its bound, and this is zero.
        violation: The index of the next pivot, or the number of unknowns if none is needed.
        pivots: How many pivots have been made.
    """

    tableau: Float[Array, "side side"]
    free: Bool[Array, " position"]
    room: Float[Array, " position"]
    violation: Int[Array, ""]
    pivots: Int[Array, ""]


def _settle_bounds(
    tableau: Float[Array, "side side"],
    room: Float[Array, " position"],
    scales: Float[Array, " position"],
    is_held: Bool[Array, " position"] | None,
) -> tuple[Float[Array, "side side"], Bool[Array, " position"], Float[Array, " position"]]:
    """Return the tableau, the free unknowns and the step, once no bound is violated.

    This is Murty's method: pivot on the first bound that is crossed, or that holds against the gradient.
    `room` is how far each unknown may fall, and the unknowns that have some are swept in already.
    """
    size = len(room)
    indices = jnp.arange(size, dtype=jnp.int32)

    def first_violation(tableau: Array, free: Array, room: Array) -> Int[Array, ""]:
        # The last row has the step of a free unknown, and the gradient of a held one.
        solution = tableau[-1, :size]
        is_violated = jnp.where(free, solution < -room, solution > 0)
        if is_held is not None:
            is_violated &= ~is_held
        return jnp.min(jnp.where(is_violated, indices, size))

    def goes_on(state: _Pivoting) -> Bool[Array, ""]:
        return (state.violation < size) & (state.pivots < _MOST_PIVOTS_PER_UNKNOWN * size)

    def pivot(state: _Pivoting) -> _Pivoting:
        tableau, changes_side = _sweep_violation(state, scales)
        free = state.free ^ changes_side
        room = jnp.where(changes_side, 0, state.room)
        violation = first_violation(tableau, free, room)
        return _Pivoting(tableau=tableau, free=free, room=room, violation=violation, pivots=state.pivots + 1)

    free = room > 0
    violation = first_violation(tableau, free, room)
    start = _Pivoting(tableau=tableau, free=free, room=room, violation=violation, pivots=jnp.int32(0))
    end = loops.while_loop(goes_on, pivot, start)

    move = jnp.where(end.free, jnp.maximum(end.tableau[-1, :size], -end.room), 0)
    # The move of an unknown that was ever held starts at its bound.
    fall_to_bound = jnp.where(end.room == room, 0, room)
    return end.tableau, end.free, move - fall_to_bound


def _sweep_violation(
    state: _Pivoting, scales: Float[Array, " position"]
) -> tuple[Float[Array, "side side"], Bool[Array, " position"]]:
    """Sweep the violating unknown out if it is free, or in if it is held. Return the tableau, and a mask of it."""
    index = state.violation
    side = len(state.tableau)
    is_leaving = take(state.free, index)
    row = take(state.tableau, index)
    # Adding the room to the right-hand side measures the unknown from its bound.
    row = jnp.where(jnp.arange(side) == side - 1, row + take(state.room, index), row)

    pivot = take(row, index)
    scale = take(scales, index)
    # Where the penalty pins an unknown, its variance can round to zero.
    least_variance = jnp.finfo(row.dtype).eps ** 2 / scale
    pivot = jnp.where(is_leaving, jnp.minimum(pivot, -least_variance), damped(pivot, scale))

    is_pivot = jnp.arange(side, dtype=jnp.int32) == index
    sign = 1 - 2 * is_leaving.astype(row.dtype)
    return sweep(state.tableau, row, is_pivot, 1 / pivot, sign), is_pivot[: len(scales)]
