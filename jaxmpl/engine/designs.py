"""Evaluating a law's design in the engine's units: once, or in every pass if a baseline is parametric."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import Rows, by_cluster, informative
from jaxmpl.likelihood.design import Design, in_tiles, time_unit
from jaxmpl.likelihood.params import THETA, Params, block_positions, by_block
from jaxmpl.likelihood.paths import with_pieces
from jaxmpl.likelihood.pieces import Pieces
from jaxmpl.runtime.arrays import materialized


class Evaluated(NamedTuple):
    """This is a design in tiles, with any pieces of time, and where each row came from if they have been sorted."""

    tiles: Design
    pieces: Pieces | None
    order: Int[Array, " rows"] | None


class Source(NamedTuple):
    """This is what a design is made from. Each block is in its `units`."""

    rows: Rows
    basis: Basis
    units: Params

    def evaluated(self, law: Law, params: Params) -> Evaluated:
        """Return the design, in which an exact time's rate is for each `time_unit`. It may depend on the baselines."""
        rows = self.rows
        basis = self.basis.at(params.theta)
        law = law.at(params)
        span = time_unit(basis)
        pieces = None
        if rows.history is not None:
            with_entry = not law.is_memoryless
            rows, pieces = with_pieces(
                law.transition(basis), rows, with_entry, self.units.beta, self.units.theta[0], span
            )
        order = None
        if law.shares_clusters:
            rows, order = by_cluster(rows)
            if pieces is not None:
                pieces = pieces._replace(row=jnp.argsort(order).astype(order.dtype)[pieces.row])
        return Evaluated(self._tiles(law, rows, basis, span), pieces, order)

    def shape_positions(self, law: Law) -> Int[np.ndarray, " shapes"]:
        """Return where each `θ[1]` of a parametric baseline stands among the parameters, just after its `θ[0]`."""
        positions = block_positions(self.units)
        shaped = [
            name for name, basis in {THETA: self.basis, **law.bases}.items() if basis.is_parametric and basis.size > 1
        ]
        return np.array([place for name in shaped for place in np.r_[positions[name]][1::2]], int)

    def _tiles(self, law: Law, rows: Rows, basis: Basis, span: Float[Array, ""]) -> Design:
        units_by_block = by_block(self.units) | {THETA: self.units.theta[0]}

        def design_of(rows: Rows) -> Design:
            return law.in_units(law.design(rows, basis), units_by_block, jnp.where(rows.exact, span, 1))

        def one_tile(rows: Rows) -> Design:
            return jax.tree.map(lambda array: array[None], design_of(rows))

        if len(rows.left) <= law.tile_rows:
            # Reshaping in the same expression makes XLA evaluate the basis along the rows.
            return materialized(one_tile, rows, jnp.any(informative(rows)))
        tiled_rows = jax.tree.map(lambda column: in_tiles(column, law.tile_rows), rows)
        return lax.map(jax.checkpoint(design_of), tiled_rows)
