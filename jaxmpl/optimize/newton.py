"""The default solver, which takes Newton steps in all the unknowns at once."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.solver import Iterate, Solver

# After so many refusals in a row, the solver gives up shortening the Newton step.
_MOST_SHORTENINGS = 8

# No unknown that lacks a bound moves farther than this in one step, unless it is a coefficient that is larger already.
_LONGEST_STEP = 8.0

# While a step promises more than `_LARGE_GAIN`, it goes only the share `_SHORT_OF_A_BOUND` of the way to a bound.
_LARGE_GAIN = 10.0
_SHORT_OF_A_BOUND = 0.9


class Newton(Solver):
    """The default solver steps to the maximum of the quadratic expansion, within the bounds.

    The step lands exactly on the bounds that it meets. A refused step is shortened; if that keeps
    failing, the solver falls back on the two halves of a Newton-MI iteration, in turn. Each try is one
    pass of the loop, so there is no inner loop for the lanes of a `vmap` to wait on.
    """

    def step(self, objective: Objective, current: Iterate, state: PyTree) -> tuple[Float[Array, " position"], PyTree]:
        """Return the position to try next, which is nearer after each refusal. This solver keeps no state."""
        rejections = current.rejections.astype(current.position.dtype)
        newton_step = _shortened_newton_step(objective, current, rejections)
        # The fallback alternates between two kinds of step, so it shrinks after every second refusal.
        fallback_size = 0.25 ** ((rejections - _MOST_SHORTENINGS) // 2)
        fallback_step = fallback_size * _alternating_step(objective, current)
        step = jnp.where(rejections < _MOST_SHORTENINGS, newton_step, fallback_step)
        return current.position + step, state


def _shortened_newton_step(
    objective: Objective, current: Iterate, rejections: Float[Array, ""]
) -> Float[Array, " position"]:
    """Return the Newton step, shortened for each refusal so far, and wherever the whole of it would be rash."""
    # Where the curvature is nearly zero, the step in an unknown with no bound could overflow the objective.
    unbounded_lengths = jnp.where(objective.bounded, 0, jnp.abs(current.newton_step))
    # One far value makes its column's unit tiny, and so its coefficient huge. That can be reached only by doubling.
    sizes = jnp.where(objective.may_run_off, 0, jnp.abs(current.position))
    excess = jnp.max(unbounded_lengths / jnp.maximum(sizes, _LONGEST_STEP), initial=1)
    # The first refusal halves the step, and each later one cuts it by more than the one before.
    backtracking = 0.5 ** (rejections * (rejections + 3) / 4)
    step = backtracking / excess * current.newton_step
    if objective.groups.concave:
        return step

    # A wild step can land beside a pole at the bounds, from which Newton's method only doubles its way back.
    falls = current.newton_step < 0
    lands_on_a_bound = jnp.any(falls & (current.position + current.newton_step <= objective.lower))
    promises_much = current.gradient @ current.newton_step > _LARGE_GAIN
    return step * jnp.where(lands_on_a_bound & promises_much, _SHORT_OF_A_BOUND, 1)


def _alternating_step(objective: Objective, current: Iterate) -> Float[Array, " position"]:
    """Return, by turns, a diagonal Newton step in the unbounded unknowns or a multiplicative one in the rest.

    Both steps ascend.
    """
    gradient = current.gradient
    bounded = objective.bounded
    tiny = jnp.finfo(current.position.dtype).tiny

    curvature = jnp.abs(jnp.diagonal(current.expansion.information))
    diagonal_step = gradient / (curvature + jnp.abs(gradient) + tiny)

    steepest = jnp.max(jnp.where(bounded, jnp.abs(gradient), 0))
    multiplicative_step = objective.height(current.position) * gradient / (steepest + tiny)

    is_turn_of_unbounded = current.rejections % 2 == 0
    waits = bounded == is_turn_of_unbounded
    return jnp.where(waits, 0, jnp.where(bounded, multiplicative_step, diagonal_step))
