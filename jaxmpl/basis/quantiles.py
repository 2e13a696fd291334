"""Weighted quantiles that can be compiled and differentiated, and need no sorting."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import lenient

# XLA stores an array before it sums along it. Folding makes that array smaller, and blocks keep it in the cache.
_BLOCK_LENGTH = 4096
_MOST_FOLDS = 8


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def weighted_quantiles(
    values: Float[Array, "#levels points"],
    weights: Float[Array, " points"],
    numerators: Float[Array, " levels"],
    denominator: int,
) -> Float[Array, " levels"]:
    """Return, for each fraction, the smallest of the non-negative `values` with that share of weight up to it.

    A weight of `k` acts as `k` copies, and a weight of zero as none. Each result is one of the values,
    so it is differentiable in them and locally constant in the weights.

    This bisects on the value: a dozen vectorized passes cost a fifth of XLA's sort on a CPU.
    """
    is_used = weights > 0
    total = jnp.sum(weights)
    lightest = jnp.min(jnp.where(is_used, weights, jnp.inf))
    # With whole weights a target could equal a cumulative weight, where the quantile would jump. So it is set lower.
    mean_weight = total / jnp.sum(is_used, dtype=total.dtype)
    targets = (total * numerators - jnp.minimum(1, mean_weight) / 2) / denominator
    largest = jnp.broadcast_to(jnp.max(jnp.where(is_used, values, 0), axis=1), targets.shape)
    resolution = 8 * jnp.finfo(total.dtype).eps
    tiny = jnp.finfo(total.dtype).tiny

    # A bracket is one array of four rows: its two ends, and the weight of the values up to each.
    def is_wide(bracket: Array) -> Array:
        low, high, weight_to_low, weight_to_high = bracket
        is_undecided = (targets - weight_to_low > lightest) & (weight_to_high - targets >= lightest)
        can_be_halved = high - low > resolution * (high + resolution * largest) + tiny
        return jnp.any(is_undecided & can_be_halved)

    def halve(bracket: Array) -> Array:
        low, high, weight_to_low, weight_to_high = bracket
        middle = (low + high) / 2
        weight_to_middle = _weight_up_to(middle, values, weights)
        lower_half = jnp.stack([low, middle, weight_to_low, weight_to_middle])
        upper_half = jnp.stack([middle, high, weight_to_middle, weight_to_high])
        return jnp.where(weight_to_middle >= targets, lower_half, upper_half)

    below_zero = -resolution * largest - tiny
    widest = jnp.stack([below_zero, largest, jnp.zeros_like(largest), jnp.full_like(largest, total)])
    low, high, _, weight_to_high = loops.while_loop(is_wide, halve, widest)[..., None]

    # The quantile is the last value of its bracket, or else the first: the search stops as soon as either is certain.
    is_last = weight_to_high - targets[:, None] < lightest
    # With the sign changed, one minimum finds the last value too.
    sign = jnp.where(is_last, -1, 1).astype(values.dtype)
    is_inside = is_used & (values > low) & (values <= high)
    return sign[:, 0] * jnp.min(jnp.where(is_inside, sign * values, jnp.inf), axis=1)


@weighted_quantiles.defjvp
@lenient
def _quantiles_jvp(denominator: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Tied values share the derivative, which is exact when they move together."""
    values, weights, numerators = primals
    quantiles = weighted_quantiles(values, weights, numerators, denominator)
    is_tied = ((weights > 0) & (values == quantiles[:, None])).astype(quantiles.dtype)

    def sum_over_ties(terms: Array) -> Array:
        return jnp.einsum("lp,lp->l", is_tied, jnp.where(weights > 0, terms, 0), precision="highest")

    return quantiles, sum_over_ties(tangents[0]) / sum_over_ties(jnp.ones_like(values))


def _weight_up_to(limits: Array, values: Array, weights: Array) -> Float[Array, " levels"]:
    """Return the weight of the values that are at most each limit, summed a block of points at a time."""

    def add_block(index: Array, total: Array) -> Array:
        start = index * _BLOCK_LENGTH
        block_values = lax.dynamic_slice_in_dim(values, start, _BLOCK_LENGTH, axis=-1)
        block_weights = lax.dynamic_slice_in_dim(weights, start, _BLOCK_LENGTH, axis=-1)
        return total + _block_weight_up_to(limits, block_values, block_weights)

    # The last block may be shorter, so it is summed outside the loop.
    earlier_blocks = (len(weights) - 1) // _BLOCK_LENGTH
    last_start = earlier_blocks * _BLOCK_LENGTH
    total = _block_weight_up_to(limits, values[:, last_start:], weights[last_start:])
    if earlier_blocks == 0:
        return total
    return loops.fori_loop(0, earlier_blocks, add_block, total)


def _block_weight_up_to(limits: Array, values: Array, weights: Array) -> Float[Array, " levels"]:
    """Return `_weight_up_to` for one block. Its equal parts are folded onto one another before they are summed."""
    fold_count = math.gcd(len(weights), _MOST_FOLDS)
    folds = zip(jnp.split(values, fold_count, axis=1), jnp.split(weights, fold_count), strict=True)
    counted = [jnp.where(fold_values <= limits[:, None], fold_weights, 0) for fold_values, fold_weights in folds]
    folded = sum(counted[1:], counted[0])
    return jnp.matmul(folded, jnp.ones(folded.shape[1], folded.dtype), precision="highest")
