"""Newton steps in all the unknowns at once."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.solver import Iterate, Solver

_HALVINGS = 8
_LONGEST_STEP = 8.0

# While a step promises more than this gain, it goes only this share of the way to a bound.
_FAR, _SHORT_OF_A_BOUND = 10.0, 0.9


class Newton(Solver):
    """The default solver: step to the maximum of the quadratic expansion, within the bounds.

    The step lands exactly on the bounds that it meets. A refused step is shortened; if that keeps
    failing, the solver falls back on the two halves of a Newton-MI iteration, in turn. Each try is one
    pass of the loop, so there is no inner loop for the lanes of a `vmap` to wait on.
    """

    def step(self, objective: Objective, current: Iterate, state: Any) -> tuple[Float[Array, " position"], Any]:
        tries = current.rejections.astype(current.position.dtype)
        # Where the curvature is nearly zero, the step in an unknown with no bound could overflow the objective.
        longest = jnp.max(jnp.where(objective.bounded, 0, jnp.abs(current.newton_step)), initial=_LONGEST_STEP)
        joint = 0.5 ** (tries * (tries + 3) / 4) * (_LONGEST_STEP / longest) * current.newton_step
        if not objective.groups.concave:
            # A wild step can land beside a pole at the bounds, from which Newton's method only doubles its way back.
            lands = jnp.any((current.newton_step < 0) & (current.position + current.newton_step <= objective.lower))
            joint *= jnp.where(lands & (current.gradient @ current.newton_step > _FAR), _SHORT_OF_A_BOUND, 1)
        separate = 0.25 ** ((tries - _HALVINGS) // 2) * _alternating_step(objective, current)
        return current.position + jnp.where(tries < _HALVINGS, joint, separate), state


def _alternating_step(objective: Objective, current: Iterate) -> Float[Array, " position"]:
    """A diagonal Newton step in the unbounded unknowns, or a multiplicative one in the rest. Both ascend."""
    gradient, bounded, tiny = current.gradient, objective.bounded, jnp.finfo(current.position.dtype).tiny
    diagonal = gradient / (jnp.abs(jnp.diagonal(current.expansion.information)) + jnp.abs(gradient) + tiny)
    steepest = jnp.max(jnp.where(bounded, jnp.abs(gradient), 0))
    multiplicative = objective.height(current.position) * gradient / (steepest + tiny)
    return jnp.where(bounded == (current.rejections % 2 == 0), 0, jnp.where(bounded, multiplicative, diagonal))
