"""L-BFGS, from optax."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.solver import Iterate, Solver
from jaxmpl.runtime.arrays import select
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.loops import varying_axes


class _Run(NamedTuple):
    """An unbroken series of L-BFGS steps, at one λ."""

    unbounded: Float[Array, " position"]
    optimizer: Any
    stiffness: Float[Array, " penalties"]


class LBFGS(Solver):
    """optax's L-BFGS on the square root of each unknown's height above its bound. Its steps use the gradient alone.

    Attributes:
        memory: The number of past steps that it remembers.
    """

    max_iterations: int = eqx.field(static=True, default=10_000)
    memory: int = eqx.field(static=True, default=30)

    def init(self, objective: Objective, position: Float[Array, " position"]) -> _Run:
        if varying_axes(position):
            raise DataError("Inside `shard_map`, optax's L-BFGS needs `check_vma=False`. Give that, or another solver.")
        # The gradient in a square root vanishes at zero, so an unknown that started there would stay.
        least = jnp.finfo(position.dtype).eps ** 0.5 * objective.extent(position)
        unbounded = jnp.where(objective.bounded, jnp.sqrt(jnp.maximum(objective.height(position), least)), position)
        return _Run(unbounded, optax.lbfgs(memory_size=self.memory).init(unbounded), objective.stiffness)

    def step(self, objective: Objective, current: Iterate, state: _Run) -> tuple[Float[Array, " position"], _Run]:
        def bounded(unbounded: Array) -> Array:
            return jnp.where(objective.bounded, objective.lower + unbounded**2, unbounded)

        def loss(unbounded: Array) -> Array:
            return -objective(bounded(unbounded))

        # Its memory is of no use once λ has moved, or once its steps have stopped gaining.
        stale = jnp.any(state.stiffness != objective.stiffness) | (current.rejections % 10 == 9)
        run = select(stale, self.init(objective, current.position), state)
        value, gradient = jax.value_and_grad(loss)(run.unbounded)
        update, optimizer = optax.lbfgs(memory_size=self.memory).update(
            gradient, run.optimizer, run.unbounded, value=value, grad=gradient, value_fn=loss
        )
        moved = _Run(run.unbounded + update, optimizer, objective.stiffness)
        return bounded(moved.unbounded), jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state)
