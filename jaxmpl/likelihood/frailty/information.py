"""The score and the information of clusters that share a frailty.

The score is the rows' own, averaged over the frailty's posterior. The information is theirs, averaged likewise, less
what is missing: the posterior variance of the cluster's score (Louis's identity).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.likelihood.derivatives import (
    Contracted,
    Expanded,
    RowDerivatives,
    assembled,
    contracted,
    row_scores,
)
from jaxmpl.likelihood.design import Block
from jaxmpl.likelihood.frailty.clusters import Clusters, averaged
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.row_model import Scalars
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized

T = TypeVar("T")

_CLUSTERS_AT_ONCE = 16


def cluster_slopes(model: FrailtyModel, blocks: Block, params: Params, store: bool = False) -> Scalars:
    """The derivatives of the log-likelihood in each row's scalars, for each unit of its weight."""
    clusters = Clusters.at(model, blocks, params, store)
    found = clusters.posterior()
    return clusters.by_row(lambda *part: averaged(clusters.derivatives(found, *part).first, found.roots[part[2]]))


def expand_clusters(model: FrailtyModel, blocks: Block, params: Params, store: bool = False) -> Expanded:
    """As `expand_rows`."""
    clusters = Clusters.at(model, blocks, params, store)
    found, size, repeats = clusters.posterior(), len(flatten(params)), jnp.sqrt(lax.stop_gradient(clusters.copies))

    def moments(rows: Block, scalars: Scalars, code: Array) -> tuple[RowDerivatives, Scalars]:
        """The mean derivatives; and the first ones about their means, scaled so that their squares add up."""
        each, roots = clusters.derivatives(found, rows, scalars, code), found.roots[code]
        mean, scale = averaged(each, roots), (rows.weights * repeats[code])[:, None] * roots
        return mean, {
            name: scale * (first - mean.first[name][:, None]) for name, first in each.first.items() if name != "eta"
        }

    def add(sums: _Sums, rows: Block, scalars: Scalars, code: Array, block: Block) -> _Sums:
        def stored(function: Callable[[Any], T], operand: Any) -> T:
            return materialized(function, operand, code[0] >= 0) if store else function(operand)

        mean, spread = stored(lambda part: moments(*part), (rows, scalars, code))
        expected = contracted(block, params, jax.tree.map(lambda part: block.weights * part, mean))
        directions = stored(lambda block: _directions(block, params, scalars), block)
        scores = stored(_outer_sums, [(spread[name], direction) for name, direction in directions.items()])
        # The last cluster of a block may go on in the next, so it waits there, in the first place.
        places = jnp.maximum(code - code[0] + (code[0] > sums.last), 0)
        count = jnp.max(places)
        totals = jnp.zeros((len(code) + _CLUSTERS_AT_ONCE, *sums.unfinished.shape), scores.dtype)
        totals = totals.at[0].set(sums.unfinished).at[places].add(scores)
        missing = sums.missing + _squares(totals, count)
        return _Sums(jax.tree.map(jnp.add, sums.expected, expected), missing, jnp.max(code), totals[count])

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, found.z.dtype)

    block, part = jax.tree.map(lambda part: part[0], (blocks, (clusters.rows, clusters.scalars, clusters.code)))
    like = jax.eval_shape(lambda: contracted(block, params, moments(*part)[0]))
    nothing = jax.tree.map(lambda part: zeros(*part.shape), like)
    sums = clusters.over_blocks(
        add, _Sums(nothing, zeros(size, size), jnp.int32(0), zeros(len(found.z.T), size)), blocks
    )
    score, information = assembled(sums.expected)
    return clusters.copies @ found.loglik, score, information - sums.missing - sums.unfinished.T @ sums.unfinished


class _Sums(NamedTuple):
    """Over the blocks so far. The scores of the `last` cluster are `unfinished`, and not yet in the `missing`."""

    expected: Contracted
    missing: Float[Array, "position position"]
    last: Int[Array, ""]
    unfinished: Float[Array, "nodes position"]


def _directions(block: Block, params: Params, scalars: Scalars) -> dict[str, Float[Array, "rows position"]]:
    """A row's score is the sum of these, each times its derivative in that scalar.

    `η` acts only as a factor on the baseline's scalars, so it can join them, and needs no direction of its own.
    """
    names, zeros = [*scalars, FRAILTY], jnp.zeros_like(block.weights)
    return {
        name: row_scores(
            block, params, dict.fromkeys(names, zeros) | {name: zeros + 1, "eta": scalars.get(name, zeros)}
        ).T
        for name in names
        if name != "eta"
    }


def _outer_sums(pairs: list[tuple[Array, Array]]) -> Float[Array, "rows nodes position"]:
    return functools.reduce(jnp.add, (first[..., None] * direction[:, None] for first, direction in pairs))


def _squares(scores: Float[Array, "clusters nodes position"], count: Array) -> Float[Array, "position position"]:
    """`Σ s sᵀ` over the first `count` clusters, a few at a time, so that the others cost nothing."""
    step, size = _CLUSTERS_AT_ONCE, scores.shape[-1]

    def add(total: Array, first: Array) -> Array:
        counted = first + jnp.arange(step)[:, None, None] < count
        some = jnp.where(counted, lax.dynamic_slice_in_dim(scores, first, step), 0).reshape(-1, size)
        return total + some.T @ some

    def unless_past(total: Array, first: Array) -> tuple[Array, None]:
        return loops.cond(first < count, add, lambda total, _: total, total, first), None

    return loops.scan(unless_past, jnp.zeros((size, size), scores.dtype), jnp.arange(0, len(scores) - step, step))[0]
