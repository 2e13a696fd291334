"""With `smoothing="adaptive"`, the data choose how the penalty grows with time.

The roughness at time `t` is weighted by `t^q`, for a few powers `q`. Each gets its own λ by REML, and
the power with the highest marginal likelihood wins. The choice is discrete, so it has no derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.quadrature import triangular_factor
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.options import Options
from jaxmpl.engine.scaling import with_roughness_of
from jaxmpl.engine.smoothing import make_rule
from jaxmpl.engine.start import EventCounts
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import Maximum, finish
from jaxmpl.optimize.newton import Newton
from jaxmpl.optimize.rule import Rule, overlap_factors
from jaxmpl.optimize.saddle import group_indices, newton_system
from jaxmpl.optimize.sweep import log_determinant
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import replace_fields, select, without_derivatives

POWERS = (0.0, -1.5, 1.5, 3.0, 4.5)

# A normal prior on the power keeps small samples near the unweighted penalty.
_PRIOR_SD = 2.0

_ROUGH_SOLVER = Newton(tolerance=1e-4, max_iterations=60)


def with_power(basis: Basis, power: Array) -> Basis:
    """Return the basis with its roughness weighted by `t^power`.

    `t` is the time from the first knot to the middle of each knot interval. The weights have a geometric mean of 1.
    """
    middles = (basis.knots[1:] + basis.knots[:-1]) / 2
    log_time = jnp.log(middles - basis.knots[0])
    return replace_fields(basis, roughness_weights=jnp.exp(power * (log_time - jnp.mean(log_time))))


def choose_power(
    basis: Basis, objective: ScaledLikelihood, counts: EventCounts, options: Options, cold: loop.Start
) -> tuple[Array, Array, Array]:
    """Return the best power, with the position and the `log 2λ` of its fit, from which to start.

    If every fit fails, the power is 0 and the start is a cold one.
    """
    basis, options, cold = without_derivatives((basis, options, cold))

    def try_power(warm_position: Array, power: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        weighted = with_roughness_of(objective, with_power(basis, power), options.penalties)
        rule = make_rule(options, basis.nullity, weighted, counts)
        assert rule is not None
        task = loop.Task(objective=weighted, rule=rule, weight=counts.weight)
        first_log_stiffness = jnp.where(rule.chosen, rule.start, cold.log_stiffness)
        start = loop.Start(position=warm_position, log_stiffness=first_log_stiffness, status=cold.status)
        state = loop.run(task, _ROUGH_SOLVER, loop.begin(task, _ROUGH_SOLVER, start))

        log_marginal = _log_marginal(weighted, rule, state, counts.has_events, basis.nullity)
        score = log_marginal - (power / _PRIOR_SD) ** 2 / 2
        succeeded = (state.status == loop.CONVERGED) & jnp.isfinite(score)
        position, log_stiffness = select(
            succeeded, (state.trial, state.log_stiffness), (cold.position, first_log_stiffness)
        )
        return position, (jnp.where(succeeded, score, -jnp.inf), position, log_stiffness)

    powers = jnp.asarray(POWERS, cold.position.dtype)
    _, (scores, positions, log_stiffnesses) = loops.scan(try_power, cold.position, powers)
    best = jnp.argmax(scores)
    return powers[best], positions[best], log_stiffnesses[best]


def _log_marginal(
    objective: ScaledLikelihood, rule: Rule, state: loop.State, has_events: Bool[Array, " strata"], nullity: int
) -> Array:
    """Return Laplace's approximation to the log marginal likelihood, up to a constant.

    Only the strata that have events count.
    """
    groups = objective.groups
    penalties = objective.penalties
    maximum, ending = finish(objective, state)
    objective = objective.at(maximum.log_stiffness)
    size = len(maximum.position)
    free = jnp.pad(ending.free, (0, len(penalties.root)), constant_values=True)

    # The determinant of F is that of each stratum's baseline, over that of the other parameters' covariance.
    system = newton_system(state.expansion, penalties.root, state.quadratic.split, maximum.position, maximum.forces)
    in_strata = group_indices(groups, size)
    # Strata that are coupled make one block, whose determinant they share equally.
    blocks = in_strata.reshape(1, -1) if groups.coupled else in_strata
    log_det_baselines = jax.vmap(log_determinant)(system[blocks[:, :, None], blocks[:, None, :]], free[blocks])
    log_det_baselines /= jnp.sum(has_events) if groups.coupled else 1
    others = np.setdiff1d(np.arange(size), in_strata)
    log_det_covariance = log_determinant(maximum.inverse[np.ix_(others, others)], free[others])

    # An unknown that is held at its bound is integrated over one side of it.
    held_integrals = jnp.where(ending.free, 0, _log_half_integral(ending.multipliers, ending.curvatures))

    rank = groups.size - nullity
    roughness_root = penalties.root[: groups.contrasts, in_strata[0, : groups.size]]
    baseline_prior = rank * maximum.log_stiffness[0] / 2 + _log_volume(roughness_root, rank)
    by_stratum = baseline_prior - log_det_baselines / 2 + jnp.sum(groups.of(held_integrals), axis=1)
    coefficient_prior = _log_coefficient_prior(objective, rule, maximum)

    # Nothing holds the `β` of a column of padding, so its integral is infinite, and the same for every power.
    others_held = jnp.sum(jnp.where(held_integrals[others] < jnp.inf, held_integrals[others], 0))
    penalized_loglik = maximum.expansion.value - objective.penalty(maximum.position)
    without_baselines = penalized_loglik + coefficient_prior + log_det_covariance / 2 + others_held
    return without_baselines + jnp.sum(jnp.where(has_events, by_stratum, 0))


def _log_coefficient_prior(objective: ScaledLikelihood, rule: Rule, maximum: Maximum) -> Array:
    """Return the log of the normalizing constant of the prior that the penalties after the first stand for."""
    penalties = objective.penalties
    if rule.span is None:
        ranks = penalties.members @ rule.counted
        return ranks[1:] @ maximum.log_stiffness[1:] / 2
    _, triangle = overlap_factors(rule.span, penalties, objective.row_stiffness)
    return jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle))))


def _log_half_integral(slope: Array, curvature: Array) -> Array:
    """Return the log of `∫ exp(-slope t - curvature t² / 2)` over `t > 0`.

    The integral is right to within 6%. It is divided by `√2π`, as that of a free coefficient is.
    """
    return math.log(2 / math.sqrt(2 * math.pi)) - jnp.log(slope + jnp.sqrt(slope**2 + 8 / math.pi * curvature))


def _log_volume(root: Float[Array, "contrasts bases"], rank: int) -> Array:
    """Return half the log of the product of the positive eigenvalues of `R`, given its root."""
    # Taken from the last row up, a triangular root is factored exactly.
    lengths = jnp.diagonal(triangular_factor(root[::-1]))
    if rank != len(root):
        lengths = jnp.sort(lengths)[-rank:]
    return jnp.sum(jnp.log(lengths))
