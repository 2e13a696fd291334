"""The sweep operator: Gauss-Jordan elimination that can be undone one index at a time.

Sweeping a set `f` of a symmetric `K` leaves `-inv(K[f, f])` in that block, the solution in any column
appended as a right-hand side, and the Schur complement in the rest. So one array gives the Newton step,
the multipliers of the bounds and the inverse, and a bound enters or leaves for a rank-one update.
It is plain JAX, so it batches under `vmap` on any device, with no call to LAPACK.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.runtime import loops


def take(array: Array, index: Array) -> Array:
    """`array[index]`, without the handling of negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def repaired(pivot: Array, scale: Array) -> Array:
    """The pivot, damped if the matrix is indefinite or singular there.

    `scale` is the size the pivot had before elimination; zero exempts it. Replacing a pivot is the
    same as adding to that diagonal entry, so the step remains an ascent direction.
    """
    eps = jnp.finfo(pivot.dtype).eps
    floor = jnp.where(pivot < -(eps**0.5) * scale, 0.05, eps**0.5) * scale
    return jnp.where((pivot > 16 * eps * scale) | (scale == 0), pivot, jnp.maximum(-pivot, floor))


def sweep(
    tableau: Float[Array, "size size"], row: Array, at: Bool[Array, " size"], factor: Array, sign: Array | int
) -> Float[Array, "size size"]:
    """Sweep the index marked in `at`, whose row is `row`, in (`sign` 1) or out (-1).

    `factor` is one over the pivot. With no index marked and a factor of zero, nothing changes.
    """
    # Written with no indexing, so that XLA vectorizes it.
    edge = jnp.where(at, -sign, row)
    return jnp.where(at[:, None] | at, 0, tableau) - (edge * factor)[:, None] * edge


def sweep_in(
    tableau: Float[Array, "size size"],
    order: np.ndarray,
    wanted: Bool[Array, " size"],
    scales: Float[Array, " size"],
) -> Float[Array, "size size"]:
    """Sweep in each wanted index, in the given order."""
    if len(order) == 0:
        return tableau
    indices = jnp.asarray(np.append(order, 0), jnp.int32)
    rank = np.full(len(tableau), -1, np.int32)
    rank[order] = np.arange(len(order))
    turns, scales = jnp.where(wanted, rank, -1), jnp.where(wanted, scales, jnp.inf)

    def with_pivot(tableau: Array, index: Array) -> tuple[Array, Array, Array]:
        row = take(tableau, index)
        return tableau, row, 1 / repaired(take(row, index), take(scales, index))

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau, row, factor = carry
        # Slicing the next row here, not in its own step, lets XLA update the tableau in place.
        return with_pivot(sweep(tableau, row, turns == k, factor, 1), take(indices, k + 1))

    return loops.fori_loop(jnp.int32(0), jnp.int32(len(order)), step, with_pivot(tableau, indices[0]))[0]


def log_determinant(matrix: Float[Array, "size size"], wanted: Bool[Array, " size"]) -> Float[Array, ""]:
    """The log of the absolute determinant of the wanted rows and columns, from their pivots in order."""
    if len(matrix) == 0:
        return jnp.zeros((), matrix.dtype)

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        row = take(rest, k)
        pivot = jnp.where(take(wanted, k), take(row, k), jnp.inf)
        return rest - row[:, None] * (row / pivot), pivot

    pivots = loops.scan(step, matrix, jnp.arange(len(matrix)))[1]
    return jnp.sum(jnp.where(wanted, jnp.log(jnp.abs(pivots)), 0))
