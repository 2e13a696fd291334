"""The curves of some subjects along time, and their event times, as pure functions of a law's parameters."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis, cumulative_terms, event_terms
from jaxmpl.hazards.transition import BASELINE, Scalars, piece_integral
from jaxmpl.laws.roots import time_of_reaching
from jaxmpl.laws.states.spells import Spells, design_of_spells
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.design import time_unit
from jaxmpl.likelihood.history import cut_everywhere
from jaxmpl.likelihood.params import Params, block_of, by_block
from jaxmpl.likelihood.pieces import basis_of_pieces, cut, pieces_of
from jaxmpl.runtime.arrays import nonnegative

if TYPE_CHECKING:
    from jaxmpl.laws.base import Law

# Times have the subjects on their last axis, whose length is 1 if all have the same.
Times = Float[Array, "times #rows"]


class Trajectory(NamedTuple):
    """These are some subjects under a law. Of their `rows`, only the covariates, offsets and strata are read.

    Wherever it appears, `start` is a time at which they are known to be free of the event, and `None` is time 0.

    Attributes:
        params: The parameters, with a row of `theta` for each stratum even if there is only one.
    """

    law: "Law"
    basis: Basis
    params: Params
    rows: Rows

    def curve(self, kind: str, start: Array | None, ends: Times) -> Float[Array, "times rows"]:
        """Return one of the law's `CURVES` at the `ends`, none of which is before the start."""
        return self.curve_of(kind, self.scalars(start, ends), start, ends)

    def curve_of(self, kind: str, scalars: Scalars, start: Array | None, ends: Times) -> Float[Array, "times rows"]:
        """Return such a curve, from its `scalars`."""
        shape = (len(ends), len(self.rows.x))
        start = jnp.zeros_like(ends) if start is None else start
        vectors = jax.tree.map(lambda array: jnp.broadcast_to(array, shape).ravel(), (scalars, start, ends))
        return self.law.curve(kind, *vectors).reshape(shape)

    def event_times(self, start: Array | None, uniforms: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Return the time at which each subject's survival falls to its uniform draw, or `inf` if it never does."""

        def cumulative_hazard(times: Array) -> Array:
            return self.curve("cumulative_hazard", start, times[None])[0]

        origin = jnp.zeros_like(uniforms) if start is None else start
        return time_of_reaching(cumulative_hazard, -jnp.log(uniforms), origin, time_unit(self.basis), self.law.horizon)

    def scalars(self, start: Array | None, ends: Times) -> Scalars:
        """Return the scalars of rows that enter at the start, and have an exact event at the `ends`."""
        if self.rows.history is None:
            scalars = self._with_steady_covariates(start, ends)
        else:
            scalars = lax.map(lambda end: self._along_history(self._rows_between(start, end)), ends)
        # Beyond this, `exp(η)` would overflow, and give NaN where there is no hazard.
        highest = 0.85 * np.log(jnp.finfo(ends.dtype).max)
        scalars["eta"] = jnp.minimum(scalars["eta"] + self.rows.offset, highest)
        return scalars | jax.vmap(lambda end: self._further_scalars(self._rows_between(start, end)))(ends)

    def _with_steady_covariates(self, start: Array | None, ends: Times) -> Scalars:
        transition = self.law.transition(self.basis.at(self.params.theta).in_strata(self.rows.strata))
        edges = None if self.law.shapes is None else self.law.shapes.fine_edges()

        def of_spells(start: Array, stop: Array) -> Scalars:
            spells = Spells(start=start, stop=stop, event_time=stop, exact=jnp.ones((1, 1), bool))
            design = design_of_spells(transition, self.rows.x, spells, edges)
            scalars = design.scalars(self.params, self.rows.strata)
            return scalars | {"a": nonnegative(scalars["a"]), "d": scalars["d"] / design.span}

        zero = jnp.zeros((), ends.dtype)
        scalars = of_spells(zero if start is None else start, ends)
        if start is not None:
            scalars["e"] = of_spells(zero, start)["a"]
        if self.law.needs_horizon:
            horizon = jnp.where(self.law.horizon < jnp.inf, self.law.horizon, zero).astype(ends.dtype)
            scalars["z"] = of_spells(zero if start is None else start, jnp.full_like(ends, horizon))["a"]
        return scalars

    def _along_history(self, rows: Rows) -> Scalars:
        """Return the scalars of rows whose covariates change. The linear predictor is inside those of the baseline."""
        assert rows.history is not None
        history = rows.history
        if self.law.shapes is not None:
            history = cut_everywhere(history, rows.x, self.law.shapes.fine_edges())

        transition = self.law.transition(self.basis.at(self.params.theta))
        _, times = cut(rows._replace(history=history), transition, before_entry=rows.entry is not None)

        def mass(start: Array, stop: Array) -> Array:
            basis = basis_of_pieces(transition.basis, rows.strata, times.row, len(start))
            return event_terms(basis, start, stop, cumulative_terms(basis, start)).T

        pieces = pieces_of(times, history.x, transition, mass)
        theta = self.params.theta[0 if rows.strata is None else rows.strata[pieces.row]]
        integrals = piece_integral(pieces.x @ self.params.beta, jnp.sum(pieces.mass * theta, axis=1))
        sums = jnp.zeros((len(BASELINE), len(rows.x)), integrals.dtype).at[pieces.scalar, pieces.row].add(integrals)
        return dict(zip(BASELINE, sums, strict=True)) | {"eta": jnp.zeros_like(rows.left)}

    def _further_scalars(self, rows: Rows) -> Scalars:
        blocks = by_block(self.params)
        return {name: columns @ blocks[block_of(name)] for name, columns in self.law.columns(rows).items()}

    def _rows_between(self, start: Array | None, end: Float[Array, " #rows"]) -> Rows:
        """Return the subjects as rows that enter at the start, and have an exact event at the end."""
        shape = self.rows.left.shape
        end = jnp.broadcast_to(end, shape)
        entry = None if start is None else jnp.broadcast_to(start, shape)
        always = jnp.ones(shape, bool)
        return self.rows._replace(entry=entry, left=end, right=end, exact=always, interval=~always)
