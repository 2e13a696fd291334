"""The score and the information of clusters that share a frailty.

The score is the rows' own, averaged over the frailty's posterior. The information is theirs, averaged likewise, less
what is missing: the posterior variance of the cluster's score (Louis's identity).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxmpl.hazards.transition import Scalars
from jaxmpl.laws.frailty.clusters import ClusterRows, Clusters, averaged
from jaxmpl.laws.frailty.settings import FRAILTY
from jaxmpl.likelihood.derivatives import Contracted, Expanded, RowDerivatives, assembled, contracted, row_scores
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized

T = TypeVar("T")

_CLUSTERS_AT_ONCE = 16


class _Sums(NamedTuple):
    """The sums over the tiles so far. The scores of the `last` cluster are `unfinished`, and not yet in `missing`."""

    expected: Contracted
    missing: Float[Array, "position position"]
    last: Int[Array, ""]
    unfinished: Float[Array, "nodes position"]


def cluster_slopes(clusters: Clusters) -> Scalars:
    """Return the derivatives of the log-likelihood in each row's scalars, for each unit of its weight."""
    posterior = clusters.posterior()

    def of_tile(tile: ClusterRows) -> Scalars:
        return averaged(clusters.derivatives(posterior, tile).first, posterior.roots[tile.code])

    return clusters.by_tile(of_tile)


def expand_clusters(clusters: Clusters, tiles: Design, params: Params) -> Expanded:
    """Return the marginal log-likelihood of the clusters, with its score and its information."""
    posterior = clusters.posterior()
    root_copies = jnp.sqrt(lax.stop_gradient(clusters.copies))

    def moments(rows: ClusterRows) -> tuple[RowDerivatives, Scalars]:
        """Return the mean derivatives, and the first ones about their means, scaled so that their squares add up."""
        at_nodes = clusters.derivatives(posterior, rows)
        roots = posterior.roots[rows.code]
        means = averaged(at_nodes, roots)
        scale = (rows.design.weights * root_copies[rows.code])[:, None] * roots
        deviations = {
            name: scale * (slopes - means.first[name][:, None])
            for name, slopes in at_nodes.first.items()
            if name != "eta"
        }
        return means, deviations

    def add(sums: _Sums, rows: ClusterRows, tile: Design) -> _Sums:
        code = rows.code

        def stored(function: Callable[[PyTree], T], operand: PyTree) -> T:
            return materialized(function, operand, code[0] >= 0) if clusters.store else function(operand)

        means, deviations = stored(moments, rows)
        expected = contracted(tile, params, jax.tree.map(lambda mean: tile.weights * mean, means))
        directions = stored(lambda tile: _directions(tile, params, rows.scalars), tile)
        scores = stored(_outer_sums, [(deviations[name], direction) for name, direction in directions.items()])

        # The last cluster of a tile may go on in the next, so it waits there, in the first place.
        places = jnp.maximum(code - code[0] + (code[0] > sums.last), 0)
        finished = jnp.max(places)
        totals = jnp.zeros((len(code) + _CLUSTERS_AT_ONCE, *sums.unfinished.shape), scores.dtype)
        totals = totals.at[0].set(sums.unfinished).at[places].add(scores)
        return _Sums(
            expected=jax.tree.map(jnp.add, sums.expected, expected),
            missing=sums.missing + _squares(totals, finished),
            last=jnp.max(code),
            unfinished=totals[finished],
        )

    dtype = posterior.z.dtype
    size = len(flatten(params))
    first_tile, first_rows = jax.tree.map(lambda array: array[0], (tiles, clusters.tiles))
    shapes = jax.eval_shape(lambda: contracted(first_tile, params, moments(first_rows)[0]))
    nothing = _Sums(
        expected=jax.tree.map(lambda like: jnp.zeros(like.shape, dtype), shapes),
        missing=jnp.zeros((size, size), dtype),
        last=jnp.int32(0),
        unfinished=jnp.zeros((posterior.z.shape[1], size), dtype),
    )
    sums = clusters.over_tiles(add, nothing, tiles)
    score, complete_information = assembled(sums.expected, params)
    information = complete_information - sums.missing - sums.unfinished.T @ sums.unfinished
    return Expanded(clusters.copies @ posterior.loglik, score, information)


def _directions(tile: Design, params: Params, scalars: Scalars) -> dict[str, Float[Array, "rows position"]]:
    """Return a direction for each scalar. A row's score is their sum, each times its derivative in that scalar.

    `η` acts only as a factor on the baseline's scalars, so it can join them, and needs no direction of its own.
    """
    names = [*scalars, FRAILTY]
    zeros = jnp.zeros_like(tile.weights)

    def direction(name: str) -> Array:
        slopes = dict.fromkeys(names, zeros) | {name: zeros + 1, "eta": scalars.get(name, zeros)}
        return row_scores(tile, params, slopes).T

    return {name: direction(name) for name in names if name != "eta"}


def _outer_sums(pairs: list[tuple[Array, Array]]) -> Float[Array, "rows nodes position"]:
    return functools.reduce(jnp.add, (slopes[..., None] * direction[:, None] for slopes, direction in pairs))


def _squares(scores: Float[Array, "clusters nodes position"], count: Array) -> Float[Array, "position position"]:
    """Return `Σ s sᵀ` over the first `count` clusters. It takes a few at a time, so that the others cost nothing."""
    step = _CLUSTERS_AT_ONCE
    size = scores.shape[-1]

    def add(total: Array, first: Array) -> Array:
        is_counted = first + jnp.arange(step)[:, None, None] < count
        some = jnp.where(is_counted, lax.dynamic_slice_in_dim(scores, first, step), 0).reshape(-1, size)
        return total + some.T @ some

    def unless_past(total: Array, first: Array) -> tuple[Array, None]:
        return loops.cond(first < count, add, lambda total, _: total, total, first), None

    firsts = jnp.arange(0, len(scores) - step, step)
    total, _ = loops.scan(unless_past, jnp.zeros((size, size), scores.dtype), firsts)
    return total
