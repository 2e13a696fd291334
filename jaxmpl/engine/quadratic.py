"""The maximum of the objective's quadratic expansion, subject to `θ ≥ 0`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.design import Expansion
from jaxmpl.engine.saddle import Split, eliminate, pivot_scales, split_stiffness, stratum_systems, theta_scales
from jaxmpl.engine.sweep import repaired, sweep, take


class Quadratic(NamedTuple):
    """The swept Newton equations. Positions are `β`, then `θ`; `μ` and the right-hand side follow."""

    tableau: Float[Array, "size size"]
    split: Split
    free: Bool[Array, " position"]
    step: Float[Array, " position"]
    decrement: Float[Array, ""]

    @property
    def forces(self) -> Float[Array, " forces"]:
        """`μ` after the step."""
        return self.tableau[-1, len(self.free) : -1]


def resolved(rough: Array, root: Array, theta: Array) -> Array:
    """The size of `rough` beyond what rounding `θ` can cause. Stiff rows would magnify that rounding."""
    return jnp.maximum(jnp.abs(rough) - rounding(root, theta), 0)


def rounding(root: Float[Array, "contrasts bases"], theta: Float[Array, "strata bases"]) -> Array:
    """A bound on the rounding error of `L θ`. A solve leaves the rounding of the larger `θ` in the smallest too."""
    return 4 * jnp.finfo(theta.dtype).eps * ((theta + jnp.mean(theta, axis=1, keepdims=True)) @ jnp.abs(root).T)


def maximize_quadratic(
    expansion: Expansion, root: Float[Array, "contrasts bases"], stiffness: Array, theta: Array, forces: Array
) -> Quadratic:
    """The Newton step, and its decrement: twice the gain it predicts, zero only at a KKT point.

    `forces` is a guess at `μ`. Solving for its correction makes the right-hand side vanish at the optimum,
    and the solve's rounding error with it, which very uneven knots would otherwise make large.
    """
    forces = jnp.where(jnp.isfinite(forces), forces, 0)
    terms = len(expansion.beta_score)
    scales = theta_scales(expansion, theta)
    split = split_stiffness(stiffness, root, scales)
    tableau = eliminate(expansion, stratum_systems(expansion, root, split, theta, forces), theta > 0, scales)
    # β has no bound, which is to say that it has infinite room to fall.
    room = jnp.concatenate([jnp.full(terms, jnp.inf, theta.dtype), theta.ravel()])
    tableau, free, step = _settle_bounds(tableau, room, pivot_scales(expansion, scales, len(root)))
    tableau = tableau.at[-1, len(free) : -1].add(forces)

    rough = tableau[-1, len(free) : -1].reshape(split.indirect.shape) / jnp.sqrt(split.indirect)
    pull = expansion.theta_score - (stiffness * rough) @ root
    decrement = step @ jnp.concatenate([expansion.beta_score, pull.ravel()])
    decrement += jnp.sum(stiffness * resolved(rough - theta @ root.T, root, theta) ** 2)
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
        # Where the penalty pins a coefficient, its variance can round to zero.
        least = jnp.finfo(row.dtype).eps ** 2 / take(scales, state.at)
        value = jnp.where(leaving, jnp.minimum(value, -least), repaired(value, take(scales, state.at)))
        at = jnp.arange(len(row), dtype=jnp.int32) == state.at
        tableau = sweep(state.tableau, row, at, 1 / value, 1 - 2 * leaving.astype(row.dtype))
        here = at[:size]
        free, room = state.free ^ here, jnp.where(here, 0, state.room)
        return _Pivoting(tableau, free, room, first_violation(tableau, free, room), state.pivots + 1)

    # The method is finite in exact arithmetic; rounding could flip one degenerate bound for ever.
    start = _Pivoting(tableau, room > 0, room, first_violation(tableau, room > 0, room), jnp.int32(0))
    end = lax.while_loop(lambda state: (state.at < size) & (state.pivots < 6 * size), pivot, start)
    moved = jnp.where(end.free, jnp.maximum(end.tableau[-1, :size], -end.room), 0)
    return end.tableau, end.free, moved - jnp.where(end.room == room, 0, room)
