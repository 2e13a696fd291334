"""The design of rows whose covariates or effects change, which depends on `β`.

At any one `β`, the pieces add up to an ordinary `Block`, with `drifts` for the way in which its scalars move with
`β`. The rows' likelihood and its derivatives then serve as they are. What is left of the Hessian is a sum over pieces.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmpl.basis.base import Basis, cumulative_terms, event_terms
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.derivatives import Expanded
from jaxmpl.likelihood.design import Block, in_blocks
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.pieces import D, Pieces, Spans, cut, pieces_of
from jaxmpl.likelihood.row_model import BASELINE, RowModel
from jaxmpl.likelihood.totals import expand, row_slopes
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized

T = TypeVar("T")

_SPANS_AT_ONCE = 512


def with_pieces(model: RowModel, rows: Rows, basis: Basis, units: tuple[Any, Any, Any]) -> tuple[Rows, Pieces]:
    """The rows with their covariates at `left`, and their pieces, in blocks.

    Of the `units`, the first divides the covariates and the second the basis; the third multiplies an exact time's `ψ`.
    """
    assert rows.history is not None
    values, (sizes, masses, span) = rows.history.x, units
    own, spans = cut(rows, model.shapes, rows.entry is not None and not model.is_memoryless)

    def across(ends: tuple[Array, Array]) -> Array:
        return event_terms(basis, *ends, cumulative_terms(basis, ends[0]))

    def mass(start: Array, stop: Array) -> Array:
        # Fused with its transposition, the basis would be evaluated one number at a time.
        return materialized(across, (start, stop), stop[0] >= 0).T

    def block(spans: Spans) -> Pieces:
        pieces = pieces_of(spans, values, model.shapes, mass)
        exact = rows.exact[pieces.row] & (pieces.scalar == D)
        return pieces._replace(x=pieces.x / sizes, mass=pieces.mass / masses * jnp.where(exact, span, 1)[:, None])

    def unless_empty(spans: Spans) -> Pieces:
        return materialized(block, spans, jnp.any(spans.live))

    blocks = jax.tree.map(functools.partial(in_blocks, most=_SPANS_AT_ONCE), spans)
    return rows._replace(x=own, history=None), lax.map(jax.checkpoint(unless_empty), blocks)


def at_beta(blocks: Block, pieces: Pieces | None, params: Params, store: bool = False) -> Block:
    """The blocks as they stand at these parameters. With `store`, they are not going to be differentiated in `β`."""
    if pieces is None:
        return blocks
    names, terms = [name for name in BASELINE if name in blocks.matrices], len(params.beta)

    def add(totals: Array, piece: Pieces) -> Array:
        parts = jnp.hstack(_slopes(blocks, piece, params))
        return totals.at[piece.scalar * blocks.weights.size + piece.row].add(parts)

    empty = jnp.zeros((len(names) * blocks.weights.size, terms + pieces.mass.shape[-1]), pieces.x.dtype)
    totals = _accumulated(add, empty, pieces, store).reshape(len(names), *blocks.weights.shape, -1).swapaxes(2, 3)
    # The pieces have all of `β`'s part in `η`.
    others = {name: matrix for name, matrix in blocks.matrices.items() if name != "eta"}
    return blocks._replace(
        matrices=others | dict(zip(names, totals[:, :, terms:], strict=True)),
        drifts=dict(zip(names, totals[:, :, :terms], strict=True)),
    )


def expand_paths(
    model: RowModel, blocks: Block, pieces: Pieces | None, params: Params, store: bool = False
) -> Expanded:
    """`expand`, for rows that may have pieces."""
    blocks = at_beta(blocks, pieces, params, store)
    loglik, score, information = expand(model, blocks, params, store)
    if pieces is None:
        return loglik, score, information
    terms, count = len(params.beta), len(params.theta)

    slopes = row_slopes(model, blocks, params)
    first = jnp.stack([(blocks.weights * slopes[name]).ravel() for name in BASELINE if name in slopes])

    def add(total: Array, piece: Pieces) -> Array:
        of_beta, of_theta = _slopes(blocks, piece, params)
        if blocks.strata is not None:
            own = blocks.strata.ravel()[piece.row, None] == jnp.arange(count)
            of_theta = jnp.where(own[:, :, None], of_theta[:, None, :], 0).reshape(len(own), -1)
        return total + jnp.hstack([of_beta, of_theta]).T @ (first[piece.scalar, piece.row][:, None] * piece.x)

    bends = _accumulated(add, jnp.zeros((terms + params.theta.size, terms), score.dtype), pieces, store)
    bends = jnp.pad(bends, ((0, len(score) - len(bends)), (0, len(score) - terms)))
    return loglik, score, information - bends - jnp.where(np.arange(len(score)) < terms, 0, bends.T)


def _slopes(blocks: Block, piece: Pieces, params: Params) -> tuple[Array, Array]:
    """Of what each piece adds to its scalar: in `β`, and in its stratum's `θ`."""
    theta = params.theta.reshape(-1, piece.mass.shape[-1])
    # A row of weight zero may hold anything, and must stay finite.
    risk = jnp.exp(jnp.minimum(piece.x @ params.beta, np.log(jnp.finfo(piece.x.dtype).max) / 4))
    if blocks.strata is None:
        mass = piece.mass @ theta[0]
    else:
        mass = jnp.sum(piece.mass * theta[blocks.strata.ravel()[piece.row]], axis=1)
    return (risk * mass)[:, None] * piece.x, risk[:, None] * piece.mass


def _accumulated(add: Callable[[T, Pieces], T], start: T, pieces: Pieces, store: bool) -> T:
    if not store:
        return loops.scan(jax.checkpoint(lambda total, piece: (add(total, piece), None)), start, pieces)[0]
    # Blocks of padding are skipped, by a loop that reverse mode could not differentiate.
    live = jnp.any(pieces.stop > 0, axis=1) | jnp.any(pieces.scalar > 0, axis=1)
    (order,) = jnp.nonzero(live, size=len(live))

    def step(turn: Array, total: T) -> T:
        return add(
            total, jax.tree.map(lambda part: lax.dynamic_index_in_dim(part, order[turn], keepdims=False), pieces)
        )

    return loops.fori_loop(0, jnp.sum(live), step, start)
