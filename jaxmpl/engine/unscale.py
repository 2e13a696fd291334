"""All that comes after the loop: from the optimizer's maximum to a `Solution` in the user's units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.basis.base import is_penalized
from jaxmpl.engine.covariance import covariance_of_kind
from jaxmpl.engine.options import Options
from jaxmpl.engine.prepare import Prepared
from jaxmpl.engine.scaling import ScaledLikelihood
from jaxmpl.engine.smoothing import chosen_smoothing, given_smoothing
from jaxmpl.engine.solution import Boundary, Solution, Status
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten, unflatten
from jaxmpl.likelihood.totals import design_score
from jaxmpl.optimize.loop import RUNNING
from jaxmpl.optimize.maximum import Ending, Maximum
from jaxmpl.runtime.arrays import without_derivatives


def solution_of(data: Observations, options: Options, prepared: Prepared, found: Maximum, ending: Ending) -> Solution:
    """A fit that never began is NaN throughout; any other failure keeps its last iterate."""
    objective, size, dtype = prepared.objective, len(found.position), found.position.dtype
    units = objective.units
    began = jnp.where(prepared.start.status == RUNNING, jnp.ones((), dtype), jnp.nan)
    factors, (parameters, signs) = began * flatten(units.params), objective.reported(found.position)
    scale = signs * factors * objective.slopes(found.position)
    multipliers, curvatures = _boundary(objective, found, ending)

    def by_name(position: Float[Array, " position"]) -> Params:
        params = unflatten(position, units.params)
        return Params(params.beta, params.theta[0] if data.strata is None else params.theta, params.extra)

    sought = began * jnp.exp(found.log_stiffness + units.log_smoothing)
    chosen = chosen_smoothing(options, is_penalized(prepared.basis.size, prepared.basis.nullity))
    smoothing = jnp.where(
        chosen, sought, jnp.stack([jnp.asarray(value).astype(dtype) for value in given_smoothing(options)])
    )
    inverse = found.inverse[:size, :size]
    covariance = covariance_of_kind(options.covariance, inverse, objective, found.position, data.cluster)
    return Solution(
        params=by_name(parameters * factors),
        basis=prepared.basis,
        smoothing=smoothing[0],
        edf=began * jnp.sum(signs**2 * inverse * found.expansion.information),
        loglik=began * (found.expansion.value + units.loglik),
        covariance=covariance * (scale[:, None] * scale),
        converged=ending.status == Status.CONVERGED,
        status=ending.status,
        iterations=ending.iterations,
        center=jnp.asarray(data.center),
        boundary=Boundary(by_name(multipliers / factors).theta, by_name(curvatures / factors**2).theta),
        bias=-scale * (inverse @ found.expansion.gradient),
        penalty_smoothing=smoothing[1:],
        row_model=objective.model,
    )


def _boundary(objective: ScaledLikelihood, found: Maximum, ending: Ending) -> tuple[Array, Array]:
    """On the log scale the loop never saw a `θ` that no event supports. Raising one costs just its time at risk."""
    if objective.flat is None:
        return ending.multipliers, ending.curvatures
    objective, position = without_derivatives((objective, found.position))
    score = design_score(objective.model, objective.blocks_at(position, store=True), objective.params(position))
    return jnp.where(ending.free, 0, jnp.maximum(-score, 0)), jnp.zeros_like(position)
