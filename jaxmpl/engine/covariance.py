"""The three covariances of `(β, θ)`. Coefficients held at zero have zero rows and columns in each."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.engine.design import Block, expand, row_scores, sum_blocks
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.problem import build_problem, in_blocks
from jaxmpl.engine.rows import classify
from jaxmpl.engine.solution import Solution

COVARIANCES = ("bayesian", "sandwich", "robust")


def covariance_of_kind(
    kind: str,
    inverse: Float[Array, "position position"],
    blocks: Block,
    beta: Array,
    theta: Float[Array, "strata bases"],
    cluster: Int[Array, " rows"] | None,
) -> Float[Array, "position position"]:
    """`inverse`, the inverse of the penalized information over the free coefficients, or a sandwich of it."""
    if kind == "sandwich":
        inverse = inverse @ expand(blocks, beta, theta).information() @ inverse
    elif kind == "robust":
        inverse = inverse @ _score_variance(blocks, beta, theta, cluster) @ inverse
    return (inverse + inverse.T) / 2


def convert_covariance(data: Observations, solution: Solution, kind: str) -> Float[Array, "position position"]:
    """Another kind of covariance, from a solution that holds the Bayesian one."""
    blocks, beta, theta, scale = _restate(data, solution)
    scales = scale[:, None] * scale
    return scales * covariance_of_kind(kind, solution.covariance / scales, blocks, beta, theta, data.cluster)


def row_influence(data: Observations, solution: Solution) -> Float[Array, "rows terms"]:
    """The change in `β` for each unit of a row's weight, at fixed λ; `solution` holds the Bayesian covariance."""
    blocks, beta, theta, scale = _restate(data, solution)
    inverse = solution.covariance[: len(beta)] / scale
    influence = lax.map(lambda block: (inverse @ row_scores(block, beta, theta)).T, blocks)
    return influence.reshape(blocks.weights.size, len(beta))[: len(data.left)]


def _restate(data: Observations, solution: Solution) -> tuple[Block, Array, Array, Array]:
    """The design and the estimate in the engine's units, and the factors back to the user's."""
    blocks, _, units = build_problem(classify(data), solution.basis)
    beta, theta = solution.params.beta / units.beta, solution.params.theta.reshape(data.n_strata, -1) / units.theta
    return blocks, beta, theta, jnp.concatenate([units.beta, jnp.tile(units.theta, data.n_strata)])


def _score_variance(
    blocks: Block, beta: Array, theta: Float[Array, "strata bases"], cluster: Int[Array, " rows"] | None
) -> Float[Array, "position position"]:
    """`Σ s sᵀ`, over clusters. Without them, a row of weight `w` stands for `w` independent subjects."""

    scores = functools.partial(row_scores, beta=beta, theta=theta)
    if cluster is None:
        return sum_blocks(lambda block: (scores(block) * block.weights) @ scores(block).T, blocks)

    def add(totals: Array, part: tuple[Block, Array]) -> tuple[Array, None]:
        block, codes = part
        return totals.at[codes].add((scores(block) * block.weights).T), None

    empty = jnp.zeros((len(cluster), len(beta) + theta.size), theta.dtype)
    totals, _ = lax.scan(jax.checkpoint(add), empty, (blocks, in_blocks(cluster)))
    return totals.T @ totals
