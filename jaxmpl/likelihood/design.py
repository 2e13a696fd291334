"""The design: the matrices that turn the parameters into each row's scalars."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.basis.base import Basis, cumulative_terms, event_terms
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, RowModel, Scalars
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import nonnegative

T = TypeVar("T")

BLOCK_ROWS = 2048


class Block(NamedTuple):
    """Some rows of the design, with a matrix for each scalar. Rows run along the last axis, where a CPU vectorizes.

    Where covariates change, the baseline's scalars depend on `β` too, and `drifts` has their derivatives in it.
    With no matrix for `eta`, that is the offset alone. `marks` are the model's own.
    """

    matrices: dict[str, Float[Array, "_ rows"]]
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    exact: Bool[Array, " rows"]
    interval: Bool[Array, " rows"]
    strata: Int[Array, " rows"] | None
    drifts: dict[str, Float[Array, "terms rows"]] | None = None
    marks: dict[str, Array] | None = None


def design(model: RowModel, rows: Rows, basis: Basis) -> Block:
    """Evaluate the basis on the rows."""
    to_left = cumulative_terms(basis, rows.left)
    event = jnp.where(rows.exact | rows.interval, event_terms(basis, rows.left, rows.right, to_left), 0)
    matrices = {"eta": rows.x.T, "a": to_left, "d": event}
    if rows.entry is not None:
        to_entry = cumulative_terms(basis, rows.entry)
        matrices["a"] = nonnegative(to_left - to_entry)
        if not model.is_memoryless:
            matrices["e"] = to_entry
    matrices |= {name: addition.columns.T for name, addition in model.additions(rows).items()}
    return Block(matrices, rows.offset, rows.weights, rows.exact, rows.interval, rows.strata, None, model.marks(rows))


def scalars_of(block: Block, params: Params) -> Scalars:
    """Each row's scalars."""
    theta = params.theta.reshape(-1, len(block.matrices["a"]))
    own = None if block.strata is None else theta.T[:, block.strata]

    def scalar(name: str, matrix: Array) -> Array:
        if name in BASELINE:
            return (theta @ matrix)[0] if own is None else jnp.sum(own * matrix, axis=0)
        return params.beta @ matrix + block.offset if name == "eta" else params.extra[name] @ matrix

    return {"eta": block.offset} | {name: scalar(name, matrix) for name, matrix in block.matrices.items()}


def row_logliks(model: RowModel, block: Block, scalars: Scalars) -> Float[Array, " rows"]:
    """Each row's log-likelihood, unweighted. It is finite at weight zero, where an infinity would make the sum NaN."""
    left_out, eta, d = block.weights == 0, scalars["eta"], scalars["d"]
    tamed = scalars | (block.marks or {}) | {"eta": jnp.where(left_out & (jnp.abs(eta) > 20), 0, eta)}
    possible = ~left_out | (d > jnp.finfo(d.dtype).tiny ** 0.2)
    return model.log_likelihood(tamed, block.exact & possible, block.interval & possible)


def by_stratum(terms: Float[Array, "bases rows"], block: Block, count: int) -> Float[Array, "strata bases rows"]:
    """A copy of `terms` for each stratum, zero in the rows of the others."""
    if block.strata is None:
        return terms[None]
    return jnp.where(block.strata == jnp.arange(count)[:, None, None], terms, 0)


def in_blocks(column: Array, most: int = BLOCK_ROWS) -> Array:
    """Split the rows into equal blocks, padding the last with zeros."""
    count = -(-len(column) // most)
    size = -(-len(column) // count)
    padding = [(0, count * size - len(column))] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, padding).reshape(count, size, *column.shape[1:])


def sum_blocks(function: Callable[[Block], T], blocks: Block) -> T:
    """Add `function` over the leading axis of `blocks`. One block at a time stays in the cache."""
    first = jax.tree.map(lambda part: part[0], blocks)
    if len(blocks.weights) == 1:
        return function(first)

    # Without the checkpoint, reverse mode would keep every block's intermediate values.
    @jax.checkpoint
    def add(total: T, block: Block) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, function(block)), None

    zero = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(function, first))
    return loops.scan(add, zero, blocks)[0]
