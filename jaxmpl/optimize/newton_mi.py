"""The paper's Newton-MI solver, which alternates a Newton step and a multiplicative iterative (MI) step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.solver import Iterate, Solver
from jaxmpl.optimize.sweep import sweep_in
from jaxmpl.runtime import loops

# Armijo's condition asks a step for this share of the gain that the slope promised.
_SUFFICIENT_GAIN = 1e-2

# The search gives up at this step size, and stays where it was.
_SHORTEST_STEP = 2.0**-60


class NewtonMI(Solver):
    """This solver takes a Newton step in the unbounded unknowns `β`, then a multiplicative step in the bounded `θ`.

        β ← β + ω₁ inv(-∂²Φ/∂β∂β') ∂Φ/∂β
        θ ← θ + ω₂ (θ / d) ∂Φ/∂θ

    `Φ` is the objective, `d` sums the negative terms of `∂Φ/∂θ`, and each `ω` comes from an Armijo search. The solver
    never lowers the objective, but it needs hundreds or thousands of iterations, and more as λ grows.
    """

    max_iterations: int = eqx.field(static=True, default=200_000)

    def step(self, objective: Objective, current: Iterate, state: PyTree) -> tuple[Float[Array, " position"], PyTree]:
        """Return the position after both halves of one iteration. This solver keeps no state."""
        beta_direction = _newton_direction(objective, current)
        halfway = _armijo_search(objective, current.position, beta_direction, current.noise)
        theta_direction = _multiplicative_direction(objective, halfway)
        return _armijo_search(objective, halfway, theta_direction, current.noise), state


def _newton_direction(objective: Objective, current: Iterate) -> Float[Array, " position"]:
    """Return `inv(-∂²Φ/∂β∂β') ∂Φ/∂β` for the unbounded unknowns, and zero for the others."""
    root = objective.penalties.root
    gradient = current.gradient
    penalized_information = current.expansion.information + (root.T * objective.row_stiffness) @ root
    system = jnp.block(
        [
            [penalized_information, gradient[:, None]],
            [gradient[None], jnp.zeros((1, 1), gradient.dtype)],
        ]
    )
    scales = jnp.where(jnp.diagonal(system) > 0, jnp.diagonal(system), 1)
    wanted = jnp.append(~objective.bounded, False)
    tableau = sweep_in(system, np.arange(len(gradient)), wanted, scales)
    return jnp.where(objective.bounded, 0, tableau[-1, :-1])


def _multiplicative_direction(objective: Objective, position: Float[Array, " position"]) -> Float[Array, " position"]:
    """Return `(θ / d) ∂Φ/∂θ` for the bounded unknowns, and zero for the others."""
    precision = jnp.finfo(position.dtype)
    gradient = jax.grad(objective)(position)
    height = objective.height(position)
    negative_terms = jnp.where(objective.bounded, objective.downward_pull(position, gradient), 0)
    # The last two terms are the paper's ξ.
    denominator = negative_terms + 1e-6 * jnp.max(negative_terms) + precision.tiny
    direction = height * gradient / denominator

    # An unknown that underflowed to its bound could never leave it.
    least_height = precision.eps * objective.extent(position)
    is_trapped = objective.bounded & (height < least_height) & (gradient > 0)
    return jnp.where(is_trapped, least_height, direction)


def _armijo_search(
    objective: Objective,
    position: Float[Array, " position"],
    direction: Float[Array, " position"],
    noise: Float[Array, ""],
) -> Float[Array, " position"]:
    """Halve the step until it gains a share of what the slope promised, and return the position that it reaches."""

    def value_and_slope(size: Array) -> tuple[Array, Array]:
        return jax.jvp(objective, (position + size * direction,), (direction,))

    full_size = jnp.ones((), position.dtype)
    value, slope = value_and_slope(0 * full_size)

    def is_too_long(size: Array) -> Bool[Array, ""]:
        new_value, new_slope = value_and_slope(size)
        gain = new_value - value
        # Near the optimum the gain is lost in rounding, but the slopes still measure it.
        gain_from_slopes = size * (slope + new_slope) / 2
        gain = jnp.where(jnp.abs(gain) <= noise, gain_from_slopes, gain)
        gains_enough = gain >= _SUFFICIENT_GAIN * size * slope
        return ~gains_enough & (size > _SHORTEST_STEP)

    size = loops.while_loop(is_too_long, lambda size: size / 2, full_size)
    return jnp.where(size > _SHORTEST_STEP, position + size * direction, position)
