"""The paper's Newton-MI iteration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.solver import Iterate, Solver
from jaxmpl.optimize.sweep import sweep_in
from jaxmpl.runtime import loops

_SUFFICIENT_GAIN = 1e-2
_SHORTEST_STEP = 2.0**-60


class NewtonMI(Solver):
    """A Newton step in the unbounded unknowns `β`, then a multiplicative step in the bounded `θ`.

        β ← β + ω₁ inv(-∂²Φ/∂β∂β') ∂Φ/∂β
        θ ← θ + ω₂ (θ / d) ∂Φ/∂θ

    `d` sums the negative terms of `∂Φ/∂θ`, and each `ω` comes from an Armijo search. It never lowers the
    objective, but it needs hundreds or thousands of iterations, and more as λ grows.
    """

    max_iterations: int = eqx.field(static=True, default=200_000)

    def step(self, objective: Objective, current: Iterate, state: Any) -> tuple[Float[Array, " position"], Any]:
        position = _armijo(objective, current.position, _newton_direction(objective, current), current.noise)
        return _armijo(objective, position, _multiplicative_direction(objective, position), current.noise), state


def _newton_direction(objective: Objective, current: Iterate) -> Float[Array, " position"]:
    root, gradient = objective.penalties.root, current.gradient
    information = current.expansion.information + (root.T * objective.row_stiffness) @ root
    system = jnp.block([[information, gradient[:, None]], [gradient[None], jnp.zeros((1, 1), gradient.dtype)]])
    scales = jnp.where(jnp.diagonal(system) > 0, jnp.diagonal(system), 1)
    swept = sweep_in(system, np.arange(len(gradient)), jnp.append(~objective.bounded, False), scales)
    return jnp.where(objective.bounded, 0, swept[-1, :-1])


def _multiplicative_direction(objective: Objective, position: Array) -> Float[Array, " position"]:
    gradient, height, precision = jax.grad(objective)(position), objective.height(position), jnp.finfo(position.dtype)
    pull = jnp.where(objective.bounded, objective.downward_pull(position, gradient), 0)
    # The last two terms are the paper's ξ.
    step = height * gradient / (pull + 1e-6 * jnp.max(pull) + precision.tiny)
    # An unknown that underflowed to its bound could never leave it.
    floor = precision.eps * objective.extent(position)
    return jnp.where(objective.bounded & (height < floor) & (gradient > 0), floor, step)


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

    size = loops.while_loop(too_long, lambda size: size / 2, one)
    return jnp.where(size > _SHORTEST_STEP, position + size * direction, position)
