"""The sweep operator: Gauss-Jordan elimination that can be undone one index at a time.

Sweeping a set `f` of a symmetric `K` leaves `-inv(K[f, f])` in that block, the solution in any column
appended as a right-hand side, and the Schur complement in the rest. So one array, the tableau, gives the Newton step,
the multipliers of the bounds and the inverse, and a bound enters or leaves for a rank-one update.
It is plain JAX, so it batches under `vmap` on any device, with no call to LAPACK.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.runtime import loops

# The pivots of a block are written out one by one, so a longer one takes longer to trace and to compile.
_LONGEST_BLOCK = 14


def take(array: Array, index: Array) -> Array:
    """Return `array[index]`, without the operations that handle a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


# Under `jit`, it is traced once and not for each pivot of a block.
@jax.jit
def damped(pivot: Array, scale: Array) -> Array:
    """Return the pivot, or a positive replacement if the matrix is indefinite or singular there.

    `scale` is the size the pivot had before elimination; zero exempts it. Replacing a pivot is the
    same as adding to that diagonal entry, so the step remains an ascent direction.
    """
    eps = jnp.finfo(pivot.dtype).eps
    is_clearly_negative = pivot < -(eps**0.5) * scale
    least = jnp.where(is_clearly_negative, 0.05, eps**0.5) * scale
    is_sound = (pivot > 16 * eps * scale) | (scale == 0)
    return jnp.where(is_sound, pivot, jnp.maximum(-pivot, least))


def sweep(
    tableau: Float[Array, "size size"], row: Array, at: Bool[Array, " size"], factor: Array, sign: Array | int
) -> Float[Array, "size size"]:
    """Sweep the index marked in `at`, whose row is `row`, in (`sign` 1) or out (-1).

    `factor` is one over the pivot. With no index marked and a factor of zero, nothing changes.
    """
    # This is written with no indexing, so that XLA vectorizes it.
    edge = jnp.where(at, -sign, row)
    return jnp.where(at[:, None] | at, 0, tableau) - (edge * factor)[:, None] * edge


def sweep_in(
    tableau: Float[Array, "size size"],
    order: np.ndarray,
    wanted: Bool[Array, " size"],
    scales: Float[Array, " size"],
) -> Float[Array, "size size"]:
    """Sweep in each wanted index, in the given order. Its pivot is damped if need be, by its entry of `scales`.

    A CPU keeps one fit's tableau in its cache, and a batch is 12% quicker there with a pivot at a time. A GPU or
    NumPy would read and write the tableaux of all its lanes for every pivot, so those take a block at a time.
    """
    if len(order) == 0:
        return tableau
    # An index that is not wanted gets a scale of `inf`, and so a factor of zero.
    scales = jnp.where(wanted, scales, jnp.inf)
    operands = loops.varying_alike((tableau, wanted, scales))
    one_by_one = functools.partial(_one_by_one, order)
    in_blocks = functools.partial(_in_blocks, order)
    return lax.platform_dependent(*operands, cpu=one_by_one, numpy=in_blocks, default=in_blocks)


class _NextPivot(NamedTuple):
    """This is a tableau, with the row of its next pivot and one over that pivot."""

    tableau: Float[Array, "size size"]
    row: Float[Array, " size"]
    factor: Float[Array, ""]


def _one_by_one(order: np.ndarray, tableau: Array, wanted: Array, scales: Array) -> Array:
    """Sweep a pivot at a time. An index that is not wanted must have a scale of `inf`."""
    # The last turn looks ahead too, so it needs one more index.
    indices = jnp.asarray(np.append(order, 0), jnp.int32)
    place_in_order = np.full(len(tableau), -1, np.int32)
    place_in_order[order] = np.arange(len(order))
    turns = jnp.where(wanted, place_in_order, -1)

    def look_ahead(tableau: Array, index: Array) -> _NextPivot:
        row = take(tableau, index)
        pivot = damped(take(row, index), take(scales, index))
        return _NextPivot(tableau=tableau, row=row, factor=1 / pivot)

    def sweep_one(turn: Array, state: _NextPivot) -> _NextPivot:
        tableau = sweep(state.tableau, state.row, turns == turn, state.factor, sign=1)
        # Slicing the next row here, not in its own step, lets XLA update the tableau in place.
        return look_ahead(tableau, take(indices, turn + 1))

    start = look_ahead(tableau, indices[0])
    return loops.fori_loop(jnp.int32(0), jnp.int32(len(order)), sweep_one, start).tableau


class _Block(NamedTuple):
    """A block is a few indices that are swept together, with whether each is wanted, and its scale."""

    indices: Int[Array | np.ndarray, "*blocks length"]
    wanted: Bool[Array, "*blocks length"]
    scales: Float[Array, "*blocks length"]


def _in_blocks(order: np.ndarray, tableau: Array, wanted: Array, scales: Array) -> Array:
    """Sweep a block at a time. An index that is not wanted must have a scale of `inf`."""
    count = math.ceil(len(order) / _LONGEST_BLOCK)
    length = math.ceil(len(order) / count)
    # The last block is filled up with repeated indices, which are not wanted there.
    indices = np.resize(order, (count, length)).astype(np.int32)
    is_real = np.arange(count * length).reshape(count, length) < len(order)
    blocks = _Block(
        indices=indices,
        wanted=wanted[indices] & is_real,
        scales=jnp.where(is_real, scales[indices], jnp.inf),
    )

    def sweep_block(tableau: Array, block: _Block) -> tuple[Array, None]:
        """Only the block's own rows are eliminated pivot by pivot. One product then updates the rest of the tableau."""
        all_indices = jnp.arange(len(tableau), dtype=jnp.int32)
        is_pivot = block.wanted[:, None] & (block.indices[:, None] == all_indices)
        is_swept = jnp.any(is_pivot, axis=0)
        rows = jnp.take(tableau, block.indices, axis=0, mode="clip")
        corner = jnp.take(rows, block.indices, axis=1, mode="clip")
        rows = jnp.where(is_swept, -is_pivot.astype(rows.dtype), rows)
        edges, factors = _forward_elimination(corner, rows, block.scales)
        update = jnp.tensordot(edges * factors[:, None], edges, (0, 0))
        return jnp.where(is_swept[:, None] | is_swept, 0, tableau) - update, None

    tableau, _ = loops.scan(sweep_block, tableau, blocks)
    return tableau


def _forward_elimination(
    corner: Float[Array, "block block"], rows: Float[Array, "block size"], scales: Float[Array, " block"]
) -> tuple[Float[Array, "block size"], Float[Array, " block"]]:
    """Return the `rows` after forward elimination of the `corner`, and one over each pivot."""
    remainder = jnp.hstack([corner, rows])
    edges = []
    factors = []
    for index in range(len(corner)):
        pivots_left = len(corner) - index
        edge = remainder[0]
        factor = 1 / damped(edge[0], scales[index])
        remainder = remainder[1:, 1:] - (edge[1:pivots_left] * factor)[:, None] * edge[1:]
        edges.append(edge[pivots_left:])
        factors.append(factor)
    return jnp.stack(edges), jnp.stack(factors)


def log_determinant(matrix: Float[Array, "size size"], wanted: Bool[Array, " size"]) -> Float[Array, ""]:
    """Return the log of the absolute determinant of the wanted rows and columns, from their pivots in order."""
    if len(matrix) == 0:
        return jnp.zeros((), matrix.dtype)

    def eliminate(remainder: Array, index: Array) -> tuple[Array, Array]:
        row = take(remainder, index)
        # An infinite pivot leaves the other rows as they are.
        pivot = jnp.where(take(wanted, index), take(row, index), jnp.inf)
        return remainder - row[:, None] * (row / pivot), pivot

    _, pivots = loops.scan(eliminate, matrix, jnp.arange(len(matrix)))
    return jnp.sum(jnp.where(wanted, jnp.log(jnp.abs(pivots)), 0))
