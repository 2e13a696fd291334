"""The marginal likelihood of clusters that share a frailty, and the posterior of each one's frailty.

The rows are sorted by cluster and taken a block at a time, and there are at most as many clusters as rows. So memory
grows with the rows alone, however unequal the clusters are.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.derivatives import (
    RowDerivatives,
    row_derivatives,
)
from jaxmpl.likelihood.design import Block, row_logliks, scalars_of
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel, log_frailty_limit
from jaxmpl.likelihood.frailty.quadrature import Nodes, Span, find_span
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import Scalars
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized, reciprocal, without_derivatives

T = TypeVar("T")

# A block's scores, at every node, should stay in the cache.
CLUSTERED_ROWS = 128


def by_cluster(rows: Rows) -> tuple[Rows, Int[Array, " rows"]]:
    """The rows sorted, with their clusters renumbered without gaps; and where each came from."""
    assert rows.cluster is not None
    order = jnp.argsort(rows.cluster).astype(jnp.int32)
    rows = jax.tree.map(lambda column: column[order], rows)
    codes: Any = rows.cluster
    return rows._replace(cluster=jnp.cumsum(jnp.diff(codes, prepend=codes[:1]) != 0, dtype=jnp.int32)), order


class Posterior(NamedTuple):
    """Each cluster's frailty, given its rows: the nodes `z`, and the square `roots` of its probabilities at them.

    `slope` and `bend` are the derivatives in `σ` of the prior's log density.
    """

    z: Float[Array, "clusters nodes"]
    roots: Float[Array, "clusters nodes"]
    slope: Float[Array, "clusters nodes"]
    bend: Float[Array, " clusters"]
    loglik: Float[Array, " clusters"]


class Clusters:
    """The sorted rows at given parameters. `scalars` has the leading axis of the `blocks`.

    A cluster's `size` is the weight of its rows. It counts `copies` times, as one does that a bootstrap draws again.
    """

    def __init__(self, model: FrailtyModel, blocks: Block, scalars: Scalars, sd: Array, store: bool = False) -> None:
        assert blocks.marks is not None
        self.model, self.store, self.estimate, self.sd = model, store, sd, model.sd(sd)
        self.code, count = blocks.marks["cluster"], blocks.marks["count"]
        self.size, total = (self._summed(part.ravel()) for part in (count, blocks.weights))
        self.copies = total * reciprocal(self.size)
        counted = jnp.where(self.copies[self.code] > 0, count, 0)
        self.rows = Block({}, counted, counted, blocks.exact, blocks.interval, None)
        self.scalars = {name: value for name, value in scalars.items() if name != FRAILTY}

    @classmethod
    def at(cls, model: FrailtyModel, blocks: Block, params: Params, store: bool = False) -> "Clusters":
        scalars = jax.vmap(scalars_of, (0, None))(blocks, params)
        return cls(model, blocks, scalars, params.extra[FRAILTY][0], store)

    def span(self) -> Span:
        """Where each cluster's nodes belong."""
        model, rows, scalars, sd = without_derivatives((self.model, self.rows, self.scalars, self.sd))
        rows, scalars, code = jax.tree.map(jnp.ravel, (rows, scalars, self.code))
        sign, size = jnp.where(sd < 0, -1, 1), jnp.abs(sd)

        def log_integrand(z: Array) -> Array:
            own = rows.weights * row_logliks(model, rows, _shifted(scalars, size * z[:, code]))
            return self._summed(own.T).T + model.frailty.log_density(z, size)

        peak, *reaches = find_span(log_integrand, self.copies > 0, size, depth_for(model.frailty.nodes))
        return Span(sign * peak, *jnp.where(sd < 0, jnp.stack(reaches[::-1]), jnp.stack(reaches)))

    def posterior(self) -> Posterior:
        """Of every cluster."""
        density, one = self.model.frailty.log_density, jnp.ones_like(self.sd)

        def place(span: Span) -> tuple[Nodes, Array]:
            found = span.nodes(self.model.frailty.nodes)
            return found, density(found.z, self.sd)

        def add(totals: Array, rows: Block, scalars: Scalars, code: Array) -> Array:
            rows, scalars = self._at_nodes(rows, scalars, placed.z[code])
            return totals.at[code].add(rows.weights * row_logliks(self.model, rows, scalars))

        def normalize(parts: tuple[Nodes, Array, Array]) -> Posterior:
            (z, widths), logs, copies = parts
            top = lax.stop_gradient(jnp.max(logs, axis=1, keepdims=True))
            roots = jnp.sqrt(widths) * jnp.exp((logs - top) / 2)
            total = jnp.sum(roots**2, axis=1, keepdims=True)
            roots, loglik = roots * lax.rsqrt(total), jnp.where(copies > 0, (top + jnp.log(total))[:, 0], 0)
            slope, bend = jax.jvp(lambda sd: jax.jvp(lambda sd: density(z, sd), (sd,), (one,))[1], (self.sd,), (one,))
            return Posterior(z, roots, slope, averaged(bend, roots), loglik)

        placed, prior = self._by_cluster(place, self.span())
        return self._by_cluster(normalize, (placed, self.over_blocks(add, prior), self.copies))

    def derivatives(self, found: Posterior, rows: Block, scalars: Scalars, code: Array) -> RowDerivatives:
        """Of one block's rows, unweighted, at each node. They share out the prior's derivatives in `σ`."""
        z, free = found.z[code], jax.grad(self.model.sd)(self.estimate)
        rows, scalars = self._at_nodes(rows, scalars, z)
        value, first, second = row_derivatives(self.model, rows, jnp.ones_like(z), scalars)
        lever, share = (
            jnp.where(jnp.abs(self.sd * z) < log_frailty_limit(z), free * z, 0),
            free * reciprocal(self.size[code, None]),
        )
        mixed = {(FRAILTY, name): lever * second["eta", name] for name in first}
        mixed[FRAILTY, FRAILTY] = lever**2 * second["eta", "eta"] + share * found.bend[code, None]
        return RowDerivatives(
            value, first | {FRAILTY: lever * first["eta"] + share * found.slope[code]}, second | mixed
        )

    def over_blocks(self, add: Callable[..., T], start: T, *others: Any) -> T:
        """Fold `add(total, rows, scalars, code, *others)` over the blocks."""

        def step(total: T, parts: Any) -> tuple[T, None]:
            if self.store:
                return loops.cond(jnp.any(parts[0].weights > 0), add, lambda total, *_: total, total, *parts), None
            return jax.checkpoint(add)(total, *parts), None

        return loops.scan(step, start, (self.rows, self.scalars, self.code, *others))[0]

    def by_row(self, function: Callable[[Block, Scalars, Array], T]) -> T:
        """`function(rows, scalars, code)` of each block."""

        def of_block(parts: Any) -> T:
            if self.store:
                return materialized(lambda parts: function(*parts), parts, jnp.any(parts[0].weights > 0))
            return jax.checkpoint(function)(*parts)

        return lax.map(of_block, (self.rows, self.scalars, self.code))

    def _by_cluster(self, function: Callable[[Any], T], arrays: Any) -> T:
        """There is room for as many clusters as rows. To `store`, the room that is not needed gets zeros."""
        if not self.store:
            return function(arrays)
        parts = jax.tree.map(lambda part: part.reshape(*self.code.shape, *part.shape[1:]), (arrays, self.copies))
        found = lax.map(lambda part: materialized(function, part[0], jnp.any(part[1] > 0)), parts)
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), found)

    def _at_nodes(self, rows: Block, scalars: Scalars, z: Array) -> tuple[Block, Scalars]:
        rows, scalars = jax.tree.map(lambda column: column[:, None], (rows, scalars))
        return rows, _shifted(scalars, self.sd * z)

    def _summed(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.code.ravel(), self.code.size)


def depth_for(nodes: int) -> float:
    """How far the log of an integrand is followed down. With more nodes, the tails are the greater error."""
    return min(3.1 * math.sqrt(nodes), 36.0)


def _shifted(scalars: Scalars, log_frailty: Array) -> Scalars:
    limit = log_frailty_limit(log_frailty)
    eta = scalars["eta"] + log_frailty.clip(-limit, limit)
    return {name: jnp.broadcast_to(value, eta.shape) for name, value in scalars.items()} | {"eta": eta}


def averaged(values: T, roots: Float[Array, "rows nodes"]) -> T:
    """Posterior means, of each array of a pytree."""
    return jax.tree.map(lambda part: jnp.sum(roots**2 * part, axis=1), values)
