"""The maximum of the objective's quadratic expansion, within the bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.saddle import Split, eliminate, newton_system, pivot_scales, split_stiffness
from jaxmpl.optimize.sweep import repaired, sweep, take
from jaxmpl.runtime import loops


class Quadratic(NamedTuple):
    """The swept Newton equations: the position, the forces, and the right-hand side."""

    tableau: Float[Array, "side side"]
    split: Split
    free: Bool[Array, " position"]
    step: Float[Array, " position"]
    decrement: Float[Array, ""]

    @property
    def forces(self) -> Float[Array, " contrasts"]:
        """`μ` after the step."""
        return self.tableau[-1, len(self.free) : -1]


def maximize_quadratic(objective: Objective, expansion: Expansion, position: Array, forces: Array) -> Quadratic:
    """The Newton step, and its decrement: twice the gain it predicts, zero only at a KKT point.

    Where the expansion is not concave in the free unknowns, it is damped until it is, so the step ascends.

    `forces` is a guess at `μ`. Solving for its correction makes the right-hand side vanish at the optimum,
    and the solve's rounding error with it, which very uneven rows of the penalty would otherwise make large.
    """
    forces, room = jnp.where(jnp.isfinite(forces), forces, 0), position - objective.lower
    penalties, stiffness = objective.penalties, objective.row_stiffness
    scales = pivot_scales(objective, expansion, position)
    split = split_stiffness(objective, scales)
    system = newton_system(expansion, penalties.root, split, position, forces)
    tableau, free, step = _settle_bounds(eliminate(system, objective.groups, room > 0, scales), room, scales)
    tableau = tableau.at[-1, len(free) : -1].add(forces)

    rough = tableau[-1, len(free) : -1] / jnp.sqrt(split.indirect)
    decrement = step @ (expansion.gradient - (stiffness * rough) @ penalties.root)
    decrement += jnp.sum(stiffness * penalties.resolved(rough - penalties.root @ position, position) ** 2)
    return Quadratic(tableau, split, free, step, jnp.abs(decrement))


class _Pivoting(NamedTuple):
    tableau: Array
    free: Array
    room: Array
    at: Array
    pivots: Array


def _settle_bounds(tableau: Array, room: Array, scales: Array) -> tuple[Array, Array, Array]:
    """Murty's method: pivot on the first bound that is crossed, or that holds against the gradient.

    `room` is how far each unknown may fall. A held unknown is measured from its bound from then on.
    """
    size = len(room)
    positions = jnp.arange(size, dtype=jnp.int32)

    def first_violation(tableau: Array, free: Array, room: Array) -> Array:
        column = tableau[-1, :size]
        return jnp.min(jnp.where(jnp.where(free, column < -room, column > 0), positions, size))

    def pivot(state: _Pivoting) -> _Pivoting:
        leaving = take(state.free, state.at)
        row = take(state.tableau, state.at)
        row = jnp.where(jnp.arange(len(row)) == len(row) - 1, row + take(state.room, state.at), row)
        value = take(row, state.at)
        # Where the penalty pins an unknown, its variance can round to zero.
        least = jnp.finfo(row.dtype).eps ** 2 / take(scales, state.at)
        value = jnp.where(leaving, jnp.minimum(value, -least), repaired(value, take(scales, state.at)))
        at = jnp.arange(len(row), dtype=jnp.int32) == state.at
        tableau = sweep(state.tableau, row, at, 1 / value, 1 - 2 * leaving.astype(row.dtype))
        here = at[:size]
        free, room = state.free ^ here, jnp.where(here, 0, state.room)
        return _Pivoting(tableau, free, room, first_violation(tableau, free, room), state.pivots + 1)

    # The method is finite in exact arithmetic; rounding could flip one degenerate bound for ever.
    start = _Pivoting(tableau, room > 0, room, first_violation(tableau, room > 0, room), jnp.int32(0))
    end = loops.while_loop(lambda state: (state.at < size) & (state.pivots < 6 * size), pivot, start)
    moved = jnp.where(end.free, jnp.maximum(end.tableau[-1, :size], -end.room), 0)
    return end.tableau, end.free, moved - jnp.where(end.room == room, 0, room)
