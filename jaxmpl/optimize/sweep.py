"""The sweep operator: Gauss-Jordan elimination that can be undone one index at a time.

Sweeping a set `f` of a symmetric `K` leaves `-inv(K[f, f])` in that block, the solution in any column
appended as a right-hand side, and the Schur complement in the rest. So one array gives the Newton step,
the multipliers of the bounds and the inverse, and a bound enters or leaves for a rank-one update.
It is plain JAX, so it batches under `vmap` on any device, with no call to LAPACK.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.runtime import loops

# The pivots of a block are written out one by one, so a longer one takes longer to trace and to compile.
_BLOCK = 14


def take(array: Array, index: Array) -> Array:
    """`array[index]`, without the handling of negative indices."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


# Under `jit`, it is traced once and not for each pivot of a block.
@jax.jit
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
    """Sweep in each wanted index, in the given order.

    A CPU keeps one fit's tableau in its cache, and a batch is 12% quicker there with a pivot at a time. A GPU or
    NumPy would read and write the tableaux of all its lanes for every pivot, so those take a block at a time.
    """
    if len(order) == 0:
        return tableau
    operands = loops.varying_alike((tableau, wanted, jnp.where(wanted, scales, jnp.inf)))
    in_blocks = functools.partial(_in_blocks, order)
    return lax.platform_dependent(
        *operands, cpu=functools.partial(_one_by_one, order), numpy=in_blocks, default=in_blocks
    )


def _one_by_one(order: np.ndarray, tableau: Array, wanted: Array, scales: Array) -> Array:
    """An index that is not wanted has a scale of `inf`, and so a factor of zero."""
    indices = jnp.asarray(np.append(order, 0), jnp.int32)
    rank = np.full(len(tableau), -1, np.int32)
    rank[order] = np.arange(len(order))
    turns = jnp.where(wanted, rank, -1)

    def with_pivot(tableau: Array, index: Array) -> tuple[Array, Array, Array]:
        row = take(tableau, index)
        return tableau, row, 1 / repaired(take(row, index), take(scales, index))

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau, row, factor = carry
        # Slicing the next row here, not in its own step, lets XLA update the tableau in place.
        return with_pivot(sweep(tableau, row, turns == k, factor, 1), take(indices, k + 1))

    return loops.fori_loop(jnp.int32(0), jnp.int32(len(order)), step, with_pivot(tableau, indices[0]))[0]


def _in_blocks(order: np.ndarray, tableau: Array, wanted: Array, scales: Array) -> Array:
    """Only a block's own rows are eliminated pivot by pivot. One product then updates the rest of the tableau."""
    count = -(-len(order) // _BLOCK)
    length = -(-len(order) // count)
    is_real = np.arange(count * length).reshape(count, length) < len(order)
    blocks = np.resize(order, (count, length)).astype(np.int32)

    def sweep_block(tableau: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        indices, taken, scales = block
        own = taken[:, None] & (indices[:, None] == jnp.arange(len(tableau), dtype=jnp.int32))
        swept = jnp.any(own, axis=0)
        rows = jnp.take(tableau, indices, axis=0, mode="clip")
        corner = jnp.take(rows, indices, axis=1, mode="clip")
        edges, factors = _eliminated(corner, jnp.where(swept, -own.astype(rows.dtype), rows), scales)
        update = jnp.tensordot(edges * factors[:, None], edges, (0, 0))
        return jnp.where(swept[:, None] | swept, 0, tableau) - update, None

    parts = blocks, wanted[blocks] & is_real, jnp.where(is_real, scales[blocks], jnp.inf)
    return loops.scan(sweep_block, tableau, parts)[0]


def _eliminated(
    corner: Float[Array, "block block"], rows: Float[Array, "block size"], scales: Float[Array, " block"]
) -> tuple[Float[Array, "block size"], Float[Array, " block"]]:
    """The `rows` after forward elimination of the `corner`, and one over each pivot."""
    rest = jnp.hstack([corner, rows])
    edges, factors = [], []
    for index in range(len(corner)):
        edge, remaining = rest[0], len(corner) - index
        factor = 1 / repaired(edge[0], scales[index])
        rest = rest[1:, 1:] - (edge[1:remaining] * factor)[:, None] * edge[1:]
        edges.append(edge[remaining:])
        factors.append(factor)
    return jnp.stack(edges), jnp.stack(factors)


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
