"""The design matrices of a fit, and the log-likelihood's score and information from them."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.likelihood import RowDerivatives, row_derivatives, safe_contribution
from jaxmpl.engine.materializing import materialized

T = TypeVar("T")

# Up to this many covariates, matrix-vector products are faster than one thin matrix product.
_FEW_TERMS = 4


class Block(NamedTuple):
    """Some rows of the design. Rows run along the last axis, where the CPU vectorizes."""

    x: Float[Array, "terms rows"]
    survived: Float[Array, "bases rows"]
    event: Float[Array, "bases rows"]
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    exact: Bool[Array, " rows"]
    interval: Bool[Array, " rows"]
    strata: Array | None


class Expansion(NamedTuple):
    """The log-likelihood to second order. The information `G` is block diagonal in `θ`, by stratum."""

    loglik: Float[Array, ""]
    beta_score: Float[Array, " terms"]
    theta_score: Float[Array, "strata bases"]
    beta_beta: Float[Array, "terms terms"]
    theta_beta: Float[Array, "strata bases terms"]
    theta_theta: Float[Array, "strata bases bases"]

    def information(self) -> Float[Array, "position position"]:
        """`G` as one matrix: `β` first, then `θ` by stratum."""
        count, bases, terms = self.theta_beta.shape
        cross = self.theta_beta.reshape(count * bases, terms)
        diagonal = jnp.eye(count, dtype=bool)[:, None, :, None]
        blocks = jnp.where(diagonal, self.theta_theta[:, :, None, :], 0).reshape(len(cross), len(cross))
        return jnp.block([[self.beta_beta, cross.T], [cross, blocks]])


def sum_blocks(function: Callable[[Block], T], blocks: Block) -> T:
    """Add `function` over the leading axis of `blocks`. One block at a time stays in the cache."""
    first = jax.tree.map(lambda part: part[0], blocks)
    if len(blocks.weights) == 1:
        return function(first)

    # Without the checkpoint, reverse mode would keep every block's intermediate values.
    @jax.checkpoint
    def add(total: T, block: Block) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, function(block)), None

    zero = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(function, first))
    return lax.scan(add, zero, blocks)[0]


def by_stratum(terms: Float[Array, "bases rows"], block: Block, count: int) -> Float[Array, "strata bases rows"]:
    """A copy of `terms` for each stratum, zero in the rows of the others."""
    if block.strata is None:
        return terms[None]
    return jnp.where(block.strata == jnp.arange(count)[:, None, None], terms, 0)


def predictors(block: Block, beta: Array, theta: Float[Array, "strata bases"]) -> tuple[Array, Array, Array]:
    """`η`, `a` and `d` for each row."""
    eta = beta @ block.x + block.offset
    if block.strata is None:
        return eta, (theta @ block.survived)[0], (theta @ block.event)[0]
    own = theta.T[:, block.strata]
    return eta, jnp.sum(own * block.survived, axis=0), jnp.sum(own * block.event, axis=0)


def row_logliks(block: Block, eta: Array, a: Array, d: Array) -> Array:
    """Each row's log-likelihood, unweighted."""
    return safe_contribution(eta, a, d, block.exact, block.interval, block.weights)


def weighted_derivatives(block: Block, weights: Array, scalars: tuple[Array, Array, Array]) -> RowDerivatives:
    """`row_derivatives` at these values of `η`, `a` and `d`."""
    return row_derivatives(functools.partial(row_logliks, block), weights, scalars)


def row_scores(block: Block, beta: Array, theta: Float[Array, "strata bases"]) -> Float[Array, "position rows"]:
    """Each row's score, unweighted."""
    row = weighted_derivatives(block, jnp.ones_like(block.weights), predictors(block, beta, theta))
    own = by_stratum(block.survived * row.l_a + block.event * row.l_d, block, len(theta))
    return jnp.concatenate([block.x * row.l_eta, own.reshape(theta.size, -1)])


def design_loglik(blocks: Block, beta: Array, theta: Array) -> Float[Array, ""]:
    """The log-likelihood alone."""
    return sum_blocks(lambda b: b.weights @ row_logliks(b, *predictors(b, beta, theta)), blocks)


def expand(blocks: Block, beta: Array, theta: Float[Array, "strata bases"], store: bool = False) -> Expansion:
    """Autodiff of the scalar likelihood, contracted with the design matrices.

    To `store` the rows' derivatives is faster, unless the result is itself to be differentiated.
    """
    count = len(theta)

    def expand_block(block: Block) -> Expansion:
        derivatives = functools.partial(weighted_derivatives, block, block.weights)
        scalars = predictors(block, beta, theta)
        found = materialized(derivatives, scalars, jnp.any(block.weights > 0)) if store else derivatives(scalars)
        values, l_eta, l_a, l_d, l_eta_eta, l_eta_a, l_eta_d, l_d_d = found
        survived, event = by_stratum(block.survived, block, count), by_stratum(block.event, block, count)
        mixed = survived * l_eta_a + event * l_eta_d
        if store and 0 < len(beta) <= _FEW_TERMS:
            beta_beta = -((block.x[:, None] * block.x).reshape(len(beta) ** 2, -1) @ l_eta_eta).reshape(len(beta), -1)
            theta_beta = -jnp.stack([mixed @ column for column in block.x], axis=-1)
        else:
            beta_beta = (block.x * -l_eta_eta) @ block.x.T
            theta_beta = -(mixed @ block.x.T)
        return Expansion(
            loglik=block.weights @ values,
            beta_score=block.x @ l_eta,
            theta_score=survived @ l_a + event @ l_d,
            beta_beta=beta_beta,
            theta_beta=theta_beta,
            theta_theta=(event * -l_d_d) @ block.event.T,
        )

    return sum_blocks(expand_block, blocks)
