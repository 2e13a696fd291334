"""The design of rows whose covariates or effects change, which depends on `β`.

At any one `β`, the pieces add up to an ordinary `Design`, with `drifts` for the way in which its scalars move with
`β`. The rows' likelihood and its derivatives then serve as they are. What is left of the Hessian is a sum over pieces.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import cumulative_terms, event_terms
from jaxmpl.hazards.transition import BASELINE, Scalars, Transition, piece_integral
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.design import Design, in_tiles
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.pieces import EVENT, Pieces, PieceTimes, basis_of_pieces, cut, pieces_of
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized

T = TypeVar("T")

_PIECES_IN_A_TILE = 512


def with_pieces(
    transition: Transition,
    rows: Rows,
    with_entry: bool,
    x_units: ArrayLike = 1,
    mass_units: ArrayLike = 1,
    time_unit: ArrayLike = 1,
) -> tuple[Rows, Pieces]:
    """Return the rows with their covariates at `left` and no history, and their pieces, in tiles.

    The covariates are multiplied by `x_units`, the basis by `mass_units`, and an exact time's `ψ` by `time_unit` too.
    """
    assert rows.history is not None
    measured = rows.history.x
    x_at_left, piece_times = cut(rows, transition, before_entry=with_entry and rows.entry is not None)

    def across(pieces: tuple[Array, Array, Array]) -> Array:
        row, start, stop = pieces
        basis = basis_of_pieces(transition.basis, rows.strata, row, len(start))
        return event_terms(basis, start, stop, cumulative_terms(basis, start))

    def mass(row: Array, start: Array, stop: Array) -> Array:
        # Fused with its transposition, the basis would be evaluated one number at a time.
        return materialized(across, (row, start, stop), stop[0] >= 0).T

    def evaluated(times: PieceTimes) -> Pieces:
        pieces = pieces_of(times, measured, transition, functools.partial(mass, times.row))
        is_instant = rows.exact[pieces.row] & (pieces.scalar == EVENT)
        masses = pieces.mass * mass_units * jnp.where(is_instant, time_unit, 1)[:, None]
        return pieces._replace(x=pieces.x * x_units, mass=masses)

    def unless_empty(times: PieceTimes) -> Pieces:
        return materialized(evaluated, times, jnp.any(times.live))

    tiles = jax.tree.map(functools.partial(in_tiles, most=_PIECES_IN_A_TILE), piece_times)
    return rows._replace(x=x_at_left, history=None), lax.map(jax.checkpoint(unless_empty), tiles)


def at_beta(tiles: Design, pieces: Pieces | None, params: Params, store: bool = False) -> Design:
    """Return the design as it stands at these parameters. With `store`, it is not going to be differentiated in `β`."""
    if pieces is None:
        return tiles
    names = [name for name in BASELINE if name in tiles.matrices]
    terms = len(params.beta)
    rows = tiles.weights.size

    def add(totals: Array, some: Pieces) -> Array:
        slopes = jnp.hstack(_slopes(tiles, some, params))
        return totals.at[some.scalar * rows + some.row].add(slopes)

    empty = jnp.zeros((len(names) * rows, terms + pieces.mass.shape[-1]), pieces.x.dtype)
    totals = _accumulated(add, empty, pieces, store)
    totals = totals.reshape(len(names), *tiles.weights.shape, -1).swapaxes(2, 3)

    # The pieces have all of `β`'s part in `η`.
    matrices = {name: matrix for name, matrix in tiles.matrices.items() if name != "eta"}
    matrices.update(zip(names, totals[:, :, terms:], strict=True))
    return tiles._replace(matrices=matrices, drifts=dict(zip(names, totals[:, :, :terms], strict=True)))


def path_curvature(
    tiles: Design, pieces: Pieces, params: Params, row_slopes: Scalars, store: bool = False
) -> Float[Array, "position position"]:
    """Return the part of the Hessian that comes from the scalars' own curvature in the parameters.

    `row_slopes` are the derivatives of the log-likelihood in each row's scalars, for each unit of its weight.
    """
    terms = len(params.beta)
    size = len(flatten(params))
    slopes = jnp.stack([(tiles.weights * row_slopes[name]).ravel() for name in BASELINE if name in row_slopes])

    def add(total: Array, some: Pieces) -> Array:
        in_beta, in_theta = _slopes(tiles, some, params)
        if tiles.strata is not None:
            in_stratum = tiles.strata.ravel()[some.row, None] == jnp.arange(len(params.theta))
            in_theta = jnp.where(in_stratum[:, :, None], in_theta[:, None, :], 0).reshape(len(in_stratum), -1)
        # A piece is an exponential in `β`, so one more derivative in `β` only multiplies it by `x`.
        return total + jnp.hstack([in_beta, in_theta]).T @ (slopes[some.scalar, some.row][:, None] * some.x)

    empty = jnp.zeros((terms + params.theta.size, terms), slopes.dtype)
    beta_columns = _accumulated(add, empty, pieces, store)
    beta_columns = jnp.pad(beta_columns, ((0, size - len(beta_columns)), (0, size - terms)))
    return beta_columns + jnp.where(np.arange(size) < terms, 0, beta_columns.T)


def _slopes(tiles: Design, pieces: Pieces, params: Params) -> tuple[Array, Array]:
    """Return the derivatives of what each piece adds to its scalar: in `β`, and in the `θ` of its stratum."""
    theta = params.theta.reshape(-1, pieces.mass.shape[-1])
    # A row of weight zero may hold anything, and must stay finite.
    eta = jnp.minimum(pieces.x @ params.beta, np.log(jnp.finfo(pieces.x.dtype).max) / 4)
    if tiles.strata is None:
        mass = pieces.mass @ theta[0]
    else:
        mass = jnp.sum(pieces.mass * theta[tiles.strata.ravel()[pieces.row]], axis=1)
    integrals, pullback = jax.vjp(piece_integral, eta, mass)
    in_eta, in_mass = pullback(jnp.ones_like(integrals))
    return in_eta[:, None] * pieces.x, in_mass[:, None] * pieces.mass


def _accumulated(add: Callable[[T, Pieces], T], start: T, pieces: Pieces, store: bool) -> T:
    """Fold `add` over the tiles of pieces."""
    if not store:
        total, _ = loops.scan(jax.checkpoint(lambda total, some: (add(total, some), None)), start, pieces)
        return total

    # Tiles of padding are skipped, by a loop that reverse mode could not differentiate.
    is_live = jnp.any(pieces.stop > 0, axis=1) | jnp.any(pieces.scalar > 0, axis=1)
    (live_tiles,) = jnp.nonzero(is_live, size=len(is_live))

    def step(turn: Array, total: T) -> T:
        take = functools.partial(lax.dynamic_index_in_dim, index=live_tiles[turn], keepdims=False)
        return add(total, jax.tree.map(take, pieces))

    return loops.fori_loop(0, jnp.sum(is_live), step, start)
