"""The three covariances of the parameters. Those held at a bound have zero rows and columns in each."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.engine.scaling import ScaledLikelihood, scaled_likelihood
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.derivatives import row_scores
from jaxmpl.likelihood.design import Block
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.row_model import RowModel, Scalars
from jaxmpl.likelihood.totals import row_slopes
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import reciprocal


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


def sandwich_of(data: Observations, model: RowModel, basis: Basis, params: Params, bayesian: Array) -> Array:
    """The sandwich covariance of a finished fit, in the user's units."""
    objective = scaled_likelihood(model, classify(data), basis, data.n_strata)
    units = flatten(objective.units.params)
    position = objective.position_of(flatten(params) / units)
    scale = units * objective.slopes(position)
    scales = scale[:, None] * scale
    return scales * covariance_of_kind("sandwich", bayesian * reciprocal(scales), objective, position, None)


def _score_variance(
    objective: ScaledLikelihood, position: Array, cluster: Int[Array, " rows"] | None
) -> Float[Array, "position position"]:
    """`Σ s sᵀ`, over clusters. Without them, a row of weight `w` stands for `w` independent subjects."""

    blocks, params = objective.blocks_at(position), objective.params(position)

    def add(total: Array, part: tuple[Block, Scalars, Array | None]) -> tuple[Array, None]:
        block, first, codes = part
        scores = objective.slopes(position)[:, None] * row_scores(block, params, first)
        weighted = scores * block.weights
        return total + weighted @ scores.T if codes is None else total.at[codes].add(weighted.T), None

    parts = (
        blocks,
        row_slopes(objective.model, blocks, params),
        None if cluster is None else objective.in_blocks(cluster),
    )
    empty = jnp.zeros((len(position if cluster is None else cluster), len(position)), position.dtype)
    total, _ = loops.scan(jax.checkpoint(add), empty, parts)
    return total if cluster is None else total.T @ total
