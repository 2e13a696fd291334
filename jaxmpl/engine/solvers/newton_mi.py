"""The paper's Newton-MI iteration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.engine.design import Block, by_stratum, predictors, sum_blocks, weighted_derivatives
from jaxmpl.engine.objective import Iterate, Objective
from jaxmpl.engine.solvers.base import Solver
from jaxmpl.engine.sweep import sweep_in

_SUFFICIENT_GAIN = 1e-2
_SHORTEST_STEP = 2.0**-60


class NewtonMI(Solver):
    """A Newton step in `β`, then a multiplicative step in `θ`, each with an Armijo search.

        β ← β + ω₁ inv(-∂²Φ/∂β∂β') ∂Φ/∂β
        θ ← θ + ω₂ (θ / d) ∂Φ/∂θ

    It never lowers the objective, but it needs hundreds or thousands of iterations, and more as λ grows.
    """

    max_iterations: int = eqx.field(static=True, default=200_000)

    def step(self, objective: Objective, current: Iterate, state: Any) -> tuple[Float[Array, " position"], Any]:
        beta, theta = objective.unpack(current.position)
        direction = objective.pack(_newton_direction(current), jnp.zeros_like(theta))
        position = _armijo(objective, current.position, direction, current.noise)

        beta, theta = objective.unpack(position)
        _, gradient = objective.unpack(jax.grad(objective)(position))
        step = theta * gradient / _denominator(objective, beta, theta)
        # A coefficient that underflowed to zero could never grow again.
        floor = jnp.finfo(theta.dtype).eps * jnp.max(theta, axis=1, keepdims=True)
        step = jnp.where((theta < floor) & (gradient > 0), floor, step)
        return _armijo(objective, position, objective.pack(jnp.zeros_like(beta), step), current.noise), state


def _newton_direction(current: Iterate) -> Float[Array, " terms"]:
    information, score = current.expansion.beta_beta, current.expansion.beta_score
    system = jnp.block([[information, score[:, None]], [score[None], jnp.zeros((1, 1), score.dtype)]])
    scales = jnp.where(jnp.diagonal(system) > 0, jnp.diagonal(system), 1)
    return sweep_in(system, np.arange(len(score)), jnp.ones(len(system), bool), scales)[-1, :-1]


def _denominator(objective: Objective, beta: Array, theta: Array) -> Float[Array, "strata bases"]:
    """The paper's `d`: the negative terms of `∂Φ/∂θ`, summed over the rows, plus a small `ξ`."""

    def negative_terms(block: Block) -> Array:
        eta, a, d = predictors(block, beta, theta)
        _, _, l_a, l_d, *_ = weighted_derivatives(block, block.weights, (eta, a, d))
        # For an interval, l_d - l_a = exp(η) S(left) / (S(left) - S(right)).
        return by_stratum(block.survived, block, len(theta)) @ (jnp.where(block.interval, l_d, 0) - l_a)

    total = sum_blocks(negative_terms, objective.problem.blocks) + jnp.maximum(objective.penalty_gradient(theta), 0)
    return total + 1e-6 * jnp.max(total) + jnp.finfo(total.dtype).tiny


def _armijo(objective: Objective, position: Array, direction: Array, noise: Array) -> Array:
    """Halve the step until it gains a share of what the slope promised."""

    def along(size: Array) -> tuple[Array, Array]:
        return jax.jvp(objective, (position + size * direction,), (direction,))

    one = jnp.ones((), position.dtype)
    value, slope = along(0 * one)

    def too_long(size: Array) -> Array:
        new_value, new_slope = along(size)
        gain = new_value - value
        # Near the optimum the gain is lost in rounding, but the slopes still measure it.
        gain = jnp.where(jnp.abs(gain) <= noise, size * (slope + new_slope) / 2, gain)
        return ~(gain >= _SUFFICIENT_GAIN * size * slope) & (size > _SHORTEST_STEP)

    size = lax.while_loop(too_long, lambda size: size / 2, one)
    return jnp.where(size > _SHORTEST_STEP, position + size * direction, position)
