"""The limited-memory BFGS solver, which takes its steps from optax."""

from typing import NamedTuple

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

# Of the tries from one position, every one in so many starts a new run.
_TRIES_PER_RUN = 10


class _Run(NamedTuple):
    """A run is an unbroken series of L-BFGS steps, at one λ.

    Attributes:
        unbounded: The position, with each bounded unknown replaced by the square root of its height above the bound.
        optimizer: optax's memory of the past steps.
        stiffness: The weights of the penalties, `2λ`, during the run.
    """

    unbounded: Float[Array, " position"]
    optimizer: optax.OptState
    stiffness: Float[Array, " penalties"]


class LBFGS(Solver):
    """This solver runs optax's L-BFGS on the square root of each unknown's height above its bound.

    Its steps use the gradient alone.

    Attributes:
        memory: The number of past steps that it remembers.
    """

    max_iterations: int = eqx.field(static=True, default=10_000)
    memory: int = eqx.field(static=True, default=30)

    def init(self, objective: Objective, position: Float[Array, " position"]) -> _Run:
        """Return a run that starts at `position` and remembers no step."""
        if varying_axes(position):
            raise DataError("Inside `shard_map`, optax's L-BFGS needs `check_vma=False`. Give that, or another solver.")
        # The gradient in a square root vanishes at zero, so an unknown that started there would stay.
        least_height = jnp.finfo(position.dtype).eps ** 0.5 * objective.extent(position)
        height = jnp.maximum(objective.height(position), least_height)
        unbounded = jnp.where(objective.bounded, jnp.sqrt(height), position)
        optimizer = optax.lbfgs(memory_size=self.memory).init(unbounded)
        return _Run(unbounded=unbounded, optimizer=optimizer, stiffness=objective.stiffness)

    def step(self, objective: Objective, current: Iterate, state: _Run) -> tuple[Float[Array, " position"], _Run]:
        """Return the position after one L-BFGS step with its line search, and the run that includes that step."""

        def position_of(unbounded: Array) -> Array:
            return jnp.where(objective.bounded, objective.lower + unbounded**2, unbounded)

        def loss(unbounded: Array) -> Array:
            return -objective(position_of(unbounded))

        # The memory is of no use once λ has moved, or once the steps have stopped gaining.
        smoothing_moved = jnp.any(state.stiffness != objective.stiffness)
        is_stuck = current.rejections % _TRIES_PER_RUN == _TRIES_PER_RUN - 1
        run = select(smoothing_moved | is_stuck, self.init(objective, current.position), state)

        value, gradient = jax.value_and_grad(loss)(run.unbounded)
        update, optimizer = optax.lbfgs(memory_size=self.memory).update(
            gradient, run.optimizer, run.unbounded, value=value, grad=gradient, value_fn=loss
        )
        run = _Run(unbounded=run.unbounded + update, optimizer=optimizer, stiffness=objective.stiffness)
        trial = position_of(run.unbounded)
        # The loop carries the state, so its types must be the same in every pass.
        return trial, jax.tree.map(lambda new, old: new.astype(old.dtype), run, state)
