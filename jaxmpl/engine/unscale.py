"""All that comes after the loop: from the optimizer's maximum to a `Solution` in the user's units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.engine.covariance import covariance_of_kind
from jaxmpl.engine.options import Options
from jaxmpl.engine.prepare import Prepared
from jaxmpl.engine.smoothing import chosen_smoothing, given_smoothing
from jaxmpl.engine.solution import Boundary, Solution, Status
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.optimize.loop import RUNNING
from jaxmpl.optimize.maximum import Ending, Maximum


def solution_of(data: Observations, options: Options, prepared: Prepared, found: Maximum, ending: Ending) -> Solution:
    """A fit that never began is NaN throughout; any other failure keeps its last iterate."""
    objective, size, dtype = prepared.objective, len(found.position), found.position.dtype
    units = objective.units
    began = jnp.where(prepared.start.status == RUNNING, jnp.ones((), dtype), jnp.nan)
    scale = began * flatten(units.params)

    def by_name(position: Float[Array, " position"]) -> Params:
        params = objective.params(position)
        return Params(params.beta, params.theta[0] if data.strata is None else params.theta, params.extra)

    sought = began * jnp.exp(found.log_stiffness + units.log_smoothing)
    chosen = chosen_smoothing(options, prepared.basis.size > prepared.basis.nullity)
    smoothing = jnp.stack(
        [
            value if is_chosen else jnp.asarray(0 if given is None else given).astype(dtype)
            for value, is_chosen, given in zip(sought, chosen, given_smoothing(options), strict=True)
        ]
    )
    inverse = found.inverse[:size, :size]
    covariance = covariance_of_kind(options.covariance, inverse, objective, found.position, data.cluster)
    return Solution(
        params=by_name(found.position * scale),
        basis=prepared.basis,
        smoothing=smoothing[0],
        edf=began * jnp.sum(inverse * found.expansion.information),
        loglik=began * (found.expansion.value + units.loglik),
        covariance=covariance * (scale[:, None] * scale),
        converged=ending.status == Status.CONVERGED,
        status=ending.status,
        iterations=ending.iterations,
        center=jnp.asarray(data.center),
        boundary=Boundary(by_name(ending.multipliers / scale).theta, by_name(ending.curvatures / scale**2).theta),
        bias=-scale * (inverse @ found.expansion.gradient),
        penalty_smoothing=smoothing[1:],
        row_model=objective.model,
    )
