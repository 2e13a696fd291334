"""The interface between a solver, which proposes positions, and the loop, which judges them."""

import abc
import numbers
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.runtime.errors import DataError


class Iterate(NamedTuple):
    """An iterate is the best position so far, with what the loop knows about it. A solver steps from there.

    Attributes:
        position: The unknowns.
        value: The objective there.
        gradient: Its gradient.
        newton_step: The step to the maximum of its quadratic expansion, within the bounds.
        rejections: How many proposals in a row have been refused for lowering the objective.
        noise: Changes of the value smaller than this may be rounding error.
        expansion: The value, gradient and information without the penalties.
    """

    position: Float[Array, " position"]
    value: Float[Array, ""]
    gradient: Float[Array, " position"]
    newton_step: Float[Array, " position"]
    rejections: Int[Array, ""]
    noise: Float[Array, ""]
    expansion: Expansion


class Solver(eqx.Module):
    """A solver proposes the next position. The loop owns the bounds, λ and the test for convergence.

    A proposal is clipped to the bounds. If it lowers the objective it is refused, and `step` is called
    again from the same position with `current.rejections` one higher.

    Attributes:
        tolerance: The fit has converged when the Newton decrement, a squared distance from the KKT
            point in standard errors, is below this. The default is 1e-12, or 1e-5 in float32.
        max_iterations: The most proposals to try, the search for λ included.
    """

    tolerance: float | None = eqx.field(static=True, default=None)
    max_iterations: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        if self.tolerance is not None and not (isinstance(self.tolerance, numbers.Real) and self.tolerance >= 0):
            raise DataError(f"`tolerance` must be a number that is not negative, not {self.tolerance!r}.")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 0:
            raise DataError(f"`max_iterations` must be a whole number, not {self.max_iterations!r}.")

    def init(self, objective: Objective, position: Float[Array, " position"]) -> PyTree:
        """Return the solver's own state before its first step, as a pytree of arrays. By default there is none."""
        return None

    @abc.abstractmethod
    def step(self, objective: Objective, current: Iterate, state: PyTree) -> tuple[Float[Array, " position"], PyTree]:
        """Return the position to try next, and the solver's new state."""
