"""`smoothing="adaptive"`: the data choose how the penalty grows with time.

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
from jaxmpl.optimize.maximum import finish
from jaxmpl.optimize.newton import Newton
from jaxmpl.optimize.rule import Rule, overlap_factors
from jaxmpl.optimize.saddle import group_indices, newton_system
from jaxmpl.optimize.sweep import log_determinant
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import replace_fields, select, without_derivatives

POWERS = (0.0, -1.5, 1.5, 3.0, 4.5)

# A normal prior on the power keeps small samples near the unweighted penalty.
_PRIOR_SD = 2.0

_ROUGHLY = Newton(tolerance=1e-4, max_iterations=60)


def with_power(basis: Basis, power: Array) -> Basis:
    """Weights `t^power` at the middle of each knot interval, with time from the first knot and geometric mean 1."""
    log_time = jnp.log((basis.knots[1:] + basis.knots[:-1]) / 2 - basis.knots[0])
    return replace_fields(basis, roughness_weights=jnp.exp(power * (log_time - jnp.mean(log_time))))


def choose_power(
    basis: Basis, objective: ScaledLikelihood, counts: EventCounts, options: Options, cold: loop.Start
) -> tuple[Array, Array, Array]:
    """The best power, with its position and `log 2λ` to start from. If every fit fails, 0 and a cold start."""
    basis, options, cold = without_derivatives((basis, options, cold))

    def try_power(warm: Array, power: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        weighted = with_roughness_of(objective, with_power(basis, power), options.penalties)
        rule = make_rule(options, basis.nullity, weighted, counts)
        assert rule is not None
        task, first = loop.Task(weighted, rule, counts.weight), jnp.where(rule.chosen, rule.start, cold.log_stiffness)
        state = loop.run(task, _ROUGHLY, loop.begin(task, _ROUGHLY, loop.Start(warm, first, cold.status)))
        score = _log_marginal(weighted, rule, state, counts.has_events, basis.nullity) - (power / _PRIOR_SD) ** 2 / 2
        good = (state.status == loop.CONVERGED) & jnp.isfinite(score)
        position, log_stiffness = select(good, (state.trial, state.log_stiffness), (cold.position, first))
        return position, (jnp.where(good, score, -jnp.inf), position, log_stiffness)

    powers = jnp.asarray(POWERS, cold.position.dtype)
    scores, positions, log_stiffnesses = loops.scan(try_power, cold.position, powers)[1]
    best = jnp.argmax(scores)
    return powers[best], positions[best], log_stiffnesses[best]


def _log_marginal(
    objective: ScaledLikelihood, rule: Rule, state: loop.State, counted: Bool[Array, " strata"], nullity: int
) -> Array:
    """Laplace's approximation, up to a constant."""
    found, ending = finish(objective, state)
    objective, groups, penalties = objective.at(found.log_stiffness), objective.groups, objective.penalties
    size, free = len(found.position), jnp.pad(ending.free, (0, len(penalties.root)), constant_values=True)

    # The determinant of F: that of each stratum's baseline, over that of the other parameters' covariance.
    system = newton_system(state.expansion, penalties.root, state.quadratic.split, found.position, found.forces)
    own = group_indices(groups, size)
    apart = own.reshape(1, -1) if groups.coupled else own
    baselines = jax.vmap(log_determinant)(system[apart[:, :, None], apart[:, None, :]], free[apart])
    baselines /= jnp.sum(counted) if groups.coupled else 1
    shared = np.setdiff1d(np.arange(size), own)
    others = log_determinant(found.inverse[np.ix_(shared, shared)], free[shared])

    held = jnp.where(ending.free, 0, _log_half_integral(ending.multipliers, ending.curvatures))
    rank, roughness = groups.size - nullity, penalties.root[: groups.contrasts, own[0, : groups.size]]
    prior = rank * found.log_stiffness[0] / 2 + _log_volume(roughness, rank)
    by_stratum = prior - baselines / 2 + jnp.sum(groups.of(held), axis=1)
    if rule.span is None:
        coefficient_prior = (penalties.members @ rule.counted)[1:] @ found.log_stiffness[1:] / 2
    else:
        lengths = jnp.diagonal(overlap_factors(rule.span, penalties, objective.row_stiffness)[1])
        coefficient_prior = jnp.sum(jnp.log(jnp.abs(lengths)))
    # Nothing holds the `β` of a column of padding, so its integral is infinite, and the same for every power.
    others_held = jnp.sum(jnp.where(held[shared] < jnp.inf, held[shared], 0))
    fit = found.expansion.value - objective.penalty(found.position)
    return fit + coefficient_prior + others / 2 + others_held + jnp.sum(jnp.where(counted, by_stratum, 0))


def _log_half_integral(slope: Array, curvature: Array) -> Array:
    """`∫ exp(-slope t - curvature t² / 2)` over `t > 0`, within 6%, on the scale of a free coefficient's `√2π`."""
    return math.log(2 / math.sqrt(2 * math.pi)) - jnp.log(slope + jnp.sqrt(slope**2 + 8 / math.pi * curvature))


def _log_volume(root: Float[Array, "contrasts bases"], rank: int) -> Array:
    """Half the log of the product of `R`'s positive eigenvalues. From the last row up, a triangular root is exact."""
    lengths = jnp.diagonal(triangular_factor(root[::-1]))
    return jnp.sum(jnp.log(lengths if rank == len(root) else jnp.sort(lengths)[-rank:]))
