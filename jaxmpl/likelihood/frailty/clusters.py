"""The marginal likelihood of clusters that share a frailty, and its derivatives.

The score is the rows' own, averaged over the frailty's posterior. The information is theirs, averaged likewise, less
the posterior variance of the cluster's score (Louis's identity).

The rows are sorted by cluster and taken a block at a time, and there are at most as many clusters as rows. So memory
grows with the rows alone, however unequal the clusters are.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.arrays import materialized, reciprocal, without_derivatives
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.derivatives import Expanded, RowDerivatives, assembled, contracted, row_derivatives, row_scores
from jaxmpl.likelihood.design import Block, row_logliks, scalars_of
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel
from jaxmpl.likelihood.frailty.quadrature import Span, find_span
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.row_model import Scalars

T = TypeVar("T")

# A block's scores, at every node, should stay in the cache.
CLUSTERED_ROWS, _CLUSTERS_AT_ONCE = 128, 16


def by_cluster(rows: Rows) -> tuple[Rows, Int[Array, " rows"]]:
    """The rows sorted, with their clusters renumbered without gaps; and where each came from."""
    assert rows.cluster is not None
    order = jnp.argsort(rows.cluster).astype(jnp.int32)
    rows = jax.tree.map(lambda column: column[order], rows)
    codes: Any = rows.cluster
    return rows._replace(cluster=jnp.cumsum(jnp.diff(codes, prepend=codes[:1]) != 0, dtype=jnp.int32)), order


class Posterior(NamedTuple):
    """Each cluster's frailty, given its rows: the nodes `z`, and the `shares` of its probability at them.

    `size` is the weight of its rows. It counts `copies` times, as a cluster does that a bootstrap draws again.
    """

    z: Float[Array, "clusters nodes"]
    shares: Float[Array, "clusters nodes"]
    loglik: Float[Array, " clusters"]
    size: Float[Array, " clusters"]
    copies: Float[Array, " clusters"]


class Clusters:
    """The sorted rows at given parameters. `scalars` has the leading axis of the `blocks`."""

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

    def posterior(self, span: Span | None = None, nodes: int | None = None) -> Posterior:
        """By default with the model's own nodes."""
        span = self.span() if span is None else span
        z, widths = span.nodes(nodes or self.model.frailty.nodes)

        def add(totals: Array, rows: Block, scalars: Scalars, code: Array) -> Array:
            rows, scalars = self._at_nodes(rows, scalars, z[code])
            return totals.at[code].add(rows.weights * row_logliks(self.model, rows, scalars))

        logs = self.over_blocks(add, self.model.frailty.log_density(z, self.sd))
        top = lax.stop_gradient(jnp.max(logs, axis=1, keepdims=True))
        masses = widths * jnp.exp(logs - top)
        total = jnp.sum(masses, axis=1, keepdims=True)
        loglik = jnp.where(self.copies > 0, (top + jnp.log(total))[:, 0], 0)
        return Posterior(z, masses / total, loglik, self.size, self.copies)

    def derivatives(self, found: Posterior, rows: Block, scalars: Scalars, code: Array) -> RowDerivatives:
        """Of one block's rows, unweighted, at each node. They share out the prior's derivatives in `σ`."""
        z, one = found.z[code], jnp.ones_like(self.sd)
        rows, scalars = self._at_nodes(rows, scalars, z)
        value, first, second = row_derivatives(self.model, rows, jnp.ones_like(z), scalars)

        def prior_slope(sd: Array) -> Array:
            return jax.jvp(functools.partial(self.model.frailty.log_density, z), (sd,), (one,))[1]

        free = jax.grad(self.model.sd)(self.estimate)
        slope, bend = (free * reciprocal(found.size[code, None]) * p for p in jax.jvp(prior_slope, (self.sd,), (one,)))
        lever = jnp.where(jnp.abs(self.sd * z) < _limit(z), free * z, 0)
        mixed = {(FRAILTY, name): lever * second["eta", name] for name in first}
        mixed[FRAILTY, FRAILTY] = lever**2 * second["eta", "eta"] + bend
        return RowDerivatives(value, first | {FRAILTY: lever * first["eta"] + slope}, second | mixed)

    def over_blocks(self, add: Callable[..., T], start: T, *others: Any) -> T:
        """Fold `add(total, rows, scalars, code, *others)` over the blocks."""

        def step(total: T, parts: Any) -> tuple[T, None]:
            if self.store:
                return lax.cond(jnp.any(parts[0].weights > 0), add, lambda total, *_: total, total, *parts), None
            return jax.checkpoint(add)(total, *parts), None

        return lax.scan(step, start, (self.rows, self.scalars, self.code, *others))[0]

    def by_row(self, function: Callable[[Block, Scalars, Array], T]) -> T:
        """`function(rows, scalars, code)` of each block."""
        return lax.map(jax.checkpoint(lambda parts: function(*parts)), (self.rows, self.scalars, self.code))

    def _at_nodes(self, rows: Block, scalars: Scalars, z: Array) -> tuple[Block, Scalars]:
        rows, scalars = jax.tree.map(lambda column: column[:, None], (rows, scalars))
        return rows, _shifted(scalars, self.sd * z)

    def _summed(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.code.ravel(), self.code.size)


def depth_for(nodes: int) -> float:
    """How far the log of an integrand is followed down. With more nodes, the tails are the greater error."""
    return min(3.1 * math.sqrt(nodes), 36.0)


def _limit(like: Array) -> float:
    """Of `log w`, so that the powers of `w` in the derivatives stay in range."""
    return math.log(jnp.finfo(like.dtype).max) / 5


def _shifted(scalars: Scalars, log_frailty: Array) -> Scalars:
    eta = scalars["eta"] + log_frailty.clip(-_limit(log_frailty), _limit(log_frailty))
    return {name: jnp.broadcast_to(value, eta.shape) for name, value in scalars.items()} | {"eta": eta}


def averaged(values: T, shares: Float[Array, "rows nodes"]) -> T:
    """Posterior means, of each array of a pytree."""
    return jax.tree.map(lambda part: jnp.sum(shares * part, axis=1), values)


def cluster_slopes(model: FrailtyModel, blocks: Block, params: Params) -> Scalars:
    """The derivatives of the log-likelihood in each row's scalars, for each unit of its weight."""
    clusters = Clusters.at(model, blocks, params)
    found = clusters.posterior()
    return clusters.by_row(lambda *part: averaged(clusters.derivatives(found, *part).first, found.shares[part[2]]))


def expand_clusters(model: FrailtyModel, blocks: Block, params: Params, store: bool = False) -> Expanded:
    """As `expand_rows`."""
    clusters = Clusters.at(model, blocks, params, store)
    found, size = clusters.posterior(), len(flatten(params))
    weights = found.copies[:, None] * found.shares

    def add(carry: Any, rows: Block, scalars: Scalars, code: Array, block: Block) -> Any:
        total, missing, (last, unfinished) = carry

        def moments(scalars: Scalars) -> tuple[RowDerivatives, Scalars]:
            each = clusters.derivatives(found, rows, scalars, code)
            mean = averaged(each, found.shares[code])
            spread = {
                name: rows.weights[:, None] * (each.first[name] - mean.first[name][:, None]) for name in each.first
            }
            return jax.tree.map(lambda part: block.weights * part, mean), spread

        mean, spread = materialized(moments, scalars, jnp.any(rows.weights > 0)) if store else moments(scalars)
        total = jax.tree.map(jnp.add, total, contracted(block, params, mean))
        scores = jax.vmap(row_scores, (None, None, 1))(block, params, spread).transpose(2, 0, 1)
        # The last cluster of a block may go on in the next, so it waits there, in the first place.
        places, count = jnp.maximum(code - last, 0), jnp.max(code) - last
        sums = jnp.zeros((len(code) + 1, *unfinished.shape), scores.dtype).at[0].set(unfinished).at[places].add(scores)
        own = jnp.take(weights, last + jnp.arange(len(code)), axis=0, mode="clip")
        missing += _squares(sums, own, count)
        return total, missing, (last + count, sums[count])

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, found.z.dtype)

    first, rows = jax.tree.map(lambda part: part[0], (blocks, (clusters.rows, clusters.scalars, clusters.code)))
    like = jax.eval_shape(
        lambda: contracted(first, params, averaged(clusters.derivatives(found, *rows), found.shares[rows[2]]))
    )
    start = jax.tree.map(lambda part: zeros(*part.shape), like), zeros(size, size)
    carry = clusters.over_blocks(add, (*start, (jnp.int32(0), zeros(found.z.shape[1], size))), blocks)
    (score, information), missing, (last, unfinished) = assembled(carry[0]), *carry[1:]
    return found.copies @ found.loglik, score, information - missing - (unfinished.T * weights[last]) @ unfinished


def _squares(sums: Float[Array, "clusters nodes position"], weights: Array, count: Array) -> Array:
    """`Σ weight s sᵀ` over the first `count` clusters, a few at a time, so that the others cost nothing."""
    step, size = min(_CLUSTERS_AT_ONCE, len(weights)), sums.shape[-1]

    def add(total: Array, first: Array) -> Array:
        # The last slice is moved back to fit, and must not count a cluster twice.
        start = jnp.minimum(first, len(weights) - step)
        places = start + jnp.arange(step)[:, None]
        some, own = (lax.dynamic_slice_in_dim(part, start, step) for part in (sums, weights))
        own = jnp.where((first <= places) & (places < count), own, 0)
        return total + (own[..., None] * some).reshape(-1, size).T @ some.reshape(-1, size)

    def unless_past(total: Array, first: Array) -> tuple[Array, None]:
        return lax.cond(first < count, add, lambda total, _: total, total, first), None

    return lax.scan(unless_past, jnp.zeros((size, size), sums.dtype), jnp.arange(0, len(weights), step))[0]
