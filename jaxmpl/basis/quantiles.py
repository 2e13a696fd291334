"""Weighted quantiles under `jit`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import lenient

_BLOCK, _FOLDS = 4096, 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def weighted_quantiles(
    values: Float[Array, "#levels points"],
    weights: Float[Array, " points"],
    numerators: Float[Array, " levels"],
    denominator: int,
) -> Float[Array, " levels"]:
    """For each fraction, the smallest of the non-negative `values` with that share of weight up to it.

    A weight of `k` acts as `k` copies, and a weight of zero as none. Each result is one of the values,
    so it is differentiable in them and locally constant in the weights.

    This bisects on the value: a dozen vectorized passes cost a fifth of XLA's sort on a CPU.
    """
    used = weights > 0
    total = jnp.sum(weights)
    lightest = jnp.min(jnp.where(used, weights, jnp.inf))
    # With whole weights a target can equal a cumulative weight, where the quantile would jump.
    targets = (total * numerators - jnp.minimum(1, total / jnp.sum(used, dtype=total.dtype)) / 2) / denominator
    top = jnp.broadcast_to(jnp.max(jnp.where(used, values, 0), axis=1), targets.shape)
    resolution, tiny = 8 * jnp.finfo(total.dtype).eps, jnp.finfo(total.dtype).tiny

    def is_wide(bracket: Array) -> Array:
        low, high, weight_low, weight_high = bracket
        several = (targets - weight_low > lightest) & (weight_high - targets >= lightest)
        return jnp.any(several & (high - low > resolution * (high + resolution * top) + tiny))

    def halve(bracket: Array) -> Array:
        low, high, weight_low, weight_high = bracket
        middle = (low + high) / 2
        weight = _weight_up_to(middle, values, weights)
        lower = jnp.stack([low, middle, weight_low, weight])
        return jnp.where(weight >= targets, lower, jnp.stack([middle, high, weight, weight_high]))

    below = -resolution * top - tiny
    start = jnp.stack([below, top, jnp.zeros_like(top), jnp.full_like(top, total)])
    low, high, _, weight_high = loops.while_loop(is_wide, halve, start)[..., None]
    # The quantile is the last value of its bracket, or else the first: the search stops as soon as either is certain.
    is_last = weight_high - targets[:, None] < lightest
    sign = jnp.where(is_last, -1, 1).astype(values.dtype)
    inside = used & (values > low) & (values <= high)
    return sign[:, 0] * jnp.min(jnp.where(inside, sign * values, jnp.inf), axis=1)


@weighted_quantiles.defjvp
@lenient
def _quantiles_jvp(denominator: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Tied values share the derivative, which is exact when they move together."""
    values, weights, numerators = primals
    found = weighted_quantiles(values, weights, numerators, denominator)
    tied = ((weights > 0) & (values == found[:, None])).astype(found.dtype)

    def over_ties(terms: Array) -> Array:
        return jnp.einsum("lp,lp->l", tied, jnp.where(weights > 0, terms, 0), precision="highest")

    return found, over_ties(tangents[0]) / over_ties(jnp.ones_like(values))


def _weight_up_to(limits: Array, values: Array, weights: Array) -> Array:
    def part(values: Array, weights: Array) -> Array:
        folds = math.gcd(len(weights), _FOLDS)
        slices = zip(jnp.split(values, folds, axis=1), jnp.split(weights, folds), strict=True)
        first, *others = (jnp.where(some <= limits[:, None], weight, 0) for some, weight in slices)
        return jnp.matmul(sum(others, first), jnp.ones(first.shape[1], first.dtype), precision="highest")

    # XLA stores an array before it sums along it. Folding makes that array smaller, and blocks keep it in the cache.
    def add_block(index: Array, total: Array) -> Array:
        return total + part(
            *(lax.dynamic_slice_in_dim(array, index * _BLOCK, _BLOCK, -1) for array in (values, weights))
        )

    blocks = (len(weights) - 1) // _BLOCK
    rest = part(values[:, blocks * _BLOCK :], weights[blocks * _BLOCK :])
    return loops.fori_loop(0, blocks, add_block, rest) if blocks else rest
