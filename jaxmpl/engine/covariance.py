"""The three covariances of the parameters. Those held at a bound have zero rows and columns in each."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.arrays import reciprocal
from jaxmpl.engine.scaling import ScaledLikelihood, scaled_likelihood
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.derivatives import row_scores
from jaxmpl.likelihood.design import Block, in_blocks, sum_blocks
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import flatten


def covariance_of_kind(
    kind: str,
    inverse: Float[Array, "position position"],
    objective: ScaledLikelihood,
    position: Float[Array, " position"],
    cluster: Int[Array, " rows"] | None,
) -> Float[Array, "position position"]:
    """`inverse`, the inverse of the penalized information over the free parameters, or a sandwich of it."""
    if kind == "sandwich":
        inverse = inverse @ objective.information(position) @ inverse
    elif kind == "robust":
        inverse = inverse @ _score_variance(objective, position, cluster) @ inverse
    return (inverse + inverse.T) / 2


def convert_covariance(data: Observations, solution: Solution, kind: str) -> Float[Array, "position position"]:
    """Another kind of covariance, from a solution that holds the Bayesian one."""
    objective, position, scale = _restate(data, solution)
    scales = scale[:, None] * scale
    return scales * covariance_of_kind(
        kind, solution.covariance * reciprocal(scales), objective, position, data.cluster
    )


def _restate(data: Observations, solution: Solution) -> tuple[ScaledLikelihood, Array, Array]:
    """The likelihood and the estimate in the engine's units, and the factors back to the user's."""
    objective = scaled_likelihood(solution.row_model, classify(data), solution.basis, data.n_strata)
    units = flatten(objective.units.params)
    position = objective.position_of(flatten(solution.params) / units)
    return objective, position, units * objective.slopes(position)


def _score_variance(
    objective: ScaledLikelihood, position: Array, cluster: Int[Array, " rows"] | None
) -> Float[Array, "position position"]:
    """`Σ s sᵀ`, over clusters. Without them, a row of weight `w` stands for `w` independent subjects."""

    def scores(block: Block) -> Float[Array, "position rows"]:
        return objective.slopes(position)[:, None] * row_scores(objective.model, block, objective.params(position))

    if cluster is None:
        return sum_blocks(lambda block: (scores(block) * block.weights) @ scores(block).T, objective.blocks)

    def add(totals: Array, part: tuple[Block, Array]) -> tuple[Array, None]:
        block, codes = part
        return totals.at[codes].add((scores(block) * block.weights).T), None

    empty = jnp.zeros((len(cluster), len(position)), position.dtype)
    totals, _ = lax.scan(jax.checkpoint(add), empty, (objective.blocks, in_blocks(cluster)))
    return totals.T @ totals
