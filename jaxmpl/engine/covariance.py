"""The three covariances of the parameters. A parameter that is held has a row and a column of zeros in each."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.scaling import scaled_likelihood
from jaxmpl.hazards.transition import Scalars
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.derivatives import score_variance
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import reciprocal


def covariance_of_kind(
    kind: str,
    inverse: Float[Array, "position position"],
    objective: ScaledLikelihood,
    position: Float[Array, " position"],
    cluster: Int[Array, " rows"] | None,
) -> Float[Array, "position position"]:
    """Return the `inverse` of the penalized information over the free parameters, or a sandwich of it."""
    covariance = inverse
    if kind == "sandwich":
        covariance = inverse @ objective.information(position) @ inverse
    elif kind == "robust":
        covariance = inverse @ _variance_of_the_score(objective, position, cluster) @ inverse
    return (covariance + covariance.T) / 2


def sandwich_of(data: Observations, law: Law, basis: Basis, params: Params, bayesian: Array) -> Array:
    """Return the sandwich covariance of a finished fit, in the user's units."""
    objective = scaled_likelihood(law, classify(data), basis, data.n_strata)
    units = flatten(objective.units.params)
    position = objective.position_of(flatten(params) / units)
    scale = units * objective.slopes(position)
    scales = scale[:, None] * scale
    return scales * covariance_of_kind("sandwich", bayesian * reciprocal(scales), objective, position, None)


def _variance_of_the_score(
    objective: ScaledLikelihood, position: Array, cluster: Int[Array, " rows"] | None
) -> Float[Array, "position position"]:
    tiles = objective.tiles_at(position)
    params = objective.params(position)
    tiles_and_slopes = tiles, objective.law.row_slopes(tiles, params)

    @jax.checkpoint
    def scores_of(tile_and_slopes: tuple[Design, Scalars]) -> Float[Array, "rows position"]:
        tile, slopes = tile_and_slopes
        return objective.law.row_scores(tile, params, slopes).T * objective.slopes(position)

    if cluster is not None:
        scores = lax.map(scores_of, tiles_and_slopes).reshape(-1, len(position))
        return score_variance(scores, tiles.weights.ravel(), objective.in_tiles(cluster).ravel())

    # Independent rows can be added up a tile at a time, which spares the memory of all their scores.
    @jax.checkpoint
    def add(total: Array, tile_and_slopes: tuple[Design, Scalars]) -> tuple[Array, None]:
        return total + score_variance(scores_of(tile_and_slopes), tile_and_slopes[0].weights, None), None

    total, _ = loops.scan(add, jnp.zeros((len(position), len(position)), position.dtype), tiles_and_slopes)
    return total
