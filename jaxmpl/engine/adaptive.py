"""`smoothing="adaptive"`: the data choose how the penalty grows with time.

The roughness at time `t` is weighted by `t^q`, for a few powers `q`. Each gets its own λ by REML, and
the power with the highest marginal likelihood wins. The choice is discrete, so it has no derivative.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.arrays import select
from jaxmpl.basis.base import Basis, with_roughness_weights
from jaxmpl.basis.quadrature import triangular_factor
from jaxmpl.engine import loop
from jaxmpl.engine.objective import Objective
from jaxmpl.engine.optimum import finish
from jaxmpl.engine.problem import Problem, with_penalty_of
from jaxmpl.engine.saddle import stratum_systems
from jaxmpl.engine.smoothing import make_rule
from jaxmpl.engine.solvers.newton import Newton
from jaxmpl.engine.start import Counts
from jaxmpl.engine.status import Status
from jaxmpl.engine.sweep import log_determinant

POWERS = (0.0, -1.5, 1.5, 3.0, 4.5)

# A normal prior on the power keeps small samples near the unweighted penalty.
_PRIOR_SD = 2.0

_ROUGHLY = Newton(tolerance=1e-4, max_iterations=60)


def with_power(basis: Basis, power: Array) -> Basis:
    """Weights `t^power` at the middle of each knot interval, with time from the first knot and geometric mean 1."""
    log_time = jnp.log((basis.knots[1:] + basis.knots[:-1]) / 2 - basis.knots[0])
    return with_roughness_weights(basis, jnp.exp(power * (log_time - jnp.mean(log_time))))


def choose_power(basis: Basis, problem: Problem, counts: Counts, cold: loop.Start) -> tuple[Array, loop.Start]:
    """The best power, and its optimum to start from. If every fit fails, 0 and `cold`."""
    basis = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, basis)
    problem, counts, cold = lax.stop_gradient((problem, counts, cold))

    def try_power(warm: Array, power: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        weighted = with_penalty_of(with_power(basis, power), problem)
        rule = make_rule("reml", basis.nullity, weighted.root, counts)
        task = loop.Task(weighted, rule, counts.weight)
        state = loop.run(task, _ROUGHLY, loop.begin(task, _ROUGHLY, loop.Start(warm, rule.start, cold.status)))
        score = _log_marginal(weighted, state, counts.has_events, basis.nullity) - (power / _PRIOR_SD) ** 2 / 2
        good = (state.status == Status.CONVERGED) & jnp.isfinite(score)
        position, log_stiffness = select(good, (state.trial, state.log_stiffness), (cold.position, rule.start))
        return position, (jnp.where(good, score, -jnp.inf), position, log_stiffness)

    powers = jnp.asarray(POWERS, cold.position.dtype)
    scores, positions, log_stiffnesses = lax.scan(try_power, cold.position, powers)[1]
    best = jnp.argmax(scores)
    return powers[best], loop.Start(positions[best], log_stiffnesses[best], cold.status)


def _log_marginal(problem: Problem, state: loop.State, counted: Bool[Array, " strata"], nullity: int) -> Array:
    """Laplace's approximation, up to a constant."""
    found, frozen = finish(state)
    objective = Objective(problem, jnp.exp(found.log_stiffness))
    terms, (_, theta) = objective.terms, objective.unpack(found.position)
    free = objective.unpack(frozen.free)[1]

    # The determinant of F: that of each stratum's baseline, over that of β's covariance.
    systems = stratum_systems(state.expansion, problem.root, state.quadratic.split, theta, found.forces)
    wanted = jnp.pad(free, ((0, 0), (0, len(problem.root))), constant_values=True)
    baselines = jax.vmap(log_determinant)(systems[:, terms:-1, terms:-1], wanted)
    coefficients = log_determinant(found.inverse[:terms, :terms], jnp.ones(terms, bool))

    held = _log_half_integral(*(objective.unpack(part)[1] for part in (frozen.multipliers, frozen.curvatures)))
    rank = theta.shape[1] - nullity
    prior = rank * found.log_stiffness / 2 + _log_volume(problem.root, rank)
    by_stratum = prior - baselines / 2 + jnp.sum(jnp.where(free, 0, held), axis=1)
    fit = found.expansion.loglik - objective.penalty(theta)
    return fit + coefficients / 2 + jnp.sum(jnp.where(counted, by_stratum, 0))


def _log_half_integral(slope: Array, curvature: Array) -> Array:
    """`∫ exp(-slope t - curvature t² / 2)` over `t > 0`, within 6%, on the scale of a free coefficient's `√2π`."""
    return math.log(2 / math.sqrt(2 * math.pi)) - jnp.log(slope + jnp.sqrt(slope**2 + 8 / math.pi * curvature))


def _log_volume(root: Float[Array, "contrasts bases"], rank: int) -> Array:
    """Half the log of the product of `R`'s positive eigenvalues. From the last row up, a triangular root is exact."""
    lengths = jnp.diagonal(triangular_factor(root[::-1]))
    return jnp.sum(jnp.log(lengths if rank == len(root) else jnp.sort(lengths)[-rank:]))
