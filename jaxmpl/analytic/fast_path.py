"""This module gives the score and the Hessian that the fit itself uses, in the user's units, so they can be checked."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmpl.analytic.appendix import Derivatives
from jaxmpl.analytic.penalized import penalty_derivatives
from jaxmpl.analytic.references import Point
from jaxmpl.engine.scaling import scaled_likelihood
from jaxmpl.laws.log_likelihood import settled_for
from jaxmpl.likelihood.params import THETA, block_positions, flatten, unflatten


@eqx.filter_jit
def fast_derivatives(point: Point) -> Derivatives:
    """Return the derivatives of the penalized log-likelihood, by the law's own contraction if it has one."""
    law, params, rows = settled_for(point.law, point.params, point.data, point.basis)
    n_strata = point.data.n_strata
    position = flatten(params)
    score: Array = jnp.zeros_like(position)
    hessian: Array = jnp.zeros((len(position), len(position)))
    for part_law, part_rows, part_basis in law.scored_parts(rows, point.basis):
        objective = scaled_likelihood(part_law, part_rows, part_basis, n_strata)
        units = flatten(objective.units.params)
        scaled_params = unflatten(position / units, objective.units.params)
        expanded = objective.expanded(scaled_params, store=True)
        # The likelihood does not depend on the given value of a parameter that the law holds.
        slopes = 1 / units if objective.is_held is None else jnp.where(objective.is_held, 0, 1 / units)
        score += slopes * expanded.score
        hessian -= slopes[:, None] * expanded.information * slopes

    of_theta = block_positions(params)[THETA]
    penalty_gradient, penalty_hessian = penalty_derivatives(params.theta.reshape(n_strata, -1), point.basis)
    return Derivatives(
        score=score.at[of_theta].add(-point.smoothing * penalty_gradient),
        hessian=hessian.at[of_theta, of_theta].add(-point.smoothing * penalty_hessian),
    )
