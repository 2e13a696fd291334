"""A translated program, and how it runs: lists of calls to NumPy, and the loops and branches between them.

No call changes its operands, so arrays are shared freely. Everything here can be pickled.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Values = Sequence[Any]

# To broadcast along rows that are shorter than its buffer, NumPy copies them. A table has at least this many rows.
_BUFFER_SIZE = 1024


class OverBudget(Exception):
    """A run has done all the work that it was allowed."""


@dataclass
class Meter:
    """A meter holds the work done, and the most that is allowed, in about nanoseconds.

    Work is counted from the steps and the sizes of their arrays, not timed, so it is the same in every run.
    """

    budget: float = math.inf
    spent: float = 0.0


_meter: ContextVar[Meter] = ContextVar("meter")


class Step(NamedTuple):
    """A step is one call. `read` picks its arguments from the block's slots, and its result goes to `target`."""

    function: Callable[..., Any]
    read: Callable[[list[Any]], Values]
    target: int


@dataclass(frozen=True, eq=False)
class Block:
    """A block is a list of steps that run in order, on a list of slots that starts with the block's inputs.

    Attributes:
        steps: The calls to make.
        workspace: The slots after the inputs: the constants, and then room for the results of the steps.
        read_results: The function that picks the block's results from the slots.
        work: What one run adds to the meter.
    """

    steps: list[Step]
    workspace: list[Any]
    read_results: Callable[[list[Any]], Values]
    work: float

    def __call__(self, *inputs: Any) -> Values:
        meter = _meter.get()
        meter.spent += self.work
        if meter.spent > meter.budget:
            raise OverBudget
        slots = [*inputs, *self.workspace]
        for function, read, target in self.steps:
            slots[target] = function(*read(slots))
        return self.read_results(slots)


@dataclass(frozen=True)
class Translation:
    """A translation is the program for a whole jaxpr.

    Attributes:
        block: Its outermost block.
        dtypes: The types of its inputs.
        equations: How many equations the jaxpr had, which is a measure of how long XLA would take over it.
    """

    block: Block
    dtypes: list[np.dtype]
    equations: int

    def run(self, arrays: Values, meter: Meter) -> list[np.ndarray]:
        """Return the results. Like those of XLA, they are read-only and share no memory with the inputs.

        Raises:
            OverBudget: As soon as the `meter` passes its budget.
        """
        token = _meter.set(meter)
        try:
            with np.errstate(all="ignore"):
                # Leaving `errstate` restores the size.
                np.setbufsize(_BUFFER_SIZE)
                inputs = [np.asarray(array, dtype)[()] for array, dtype in zip(arrays, self.dtypes, strict=True)]
                results = [np.array(result, order="C") for result in self.block(*inputs)]
        finally:
            _meter.reset(token)
        for result in results:
            result.flags.writeable = False
        return results


def pack(*values: Any) -> Values:
    """Return the arguments as a tuple, so that one slot can hold them all."""
    return values


def run_branch(index: Any, branches: Sequence[Block], *captured: Values) -> Values:
    """Run a `lax.switch`. Each branch has its own `captured` values, which are those that it uses from outside."""
    chosen = min(max(int(index), 0), len(branches) - 1)
    return branches[chosen](*captured[chosen])


def run_while(goes_on: Block, test_captured: Values, body: Block, body_captured: Values, carry: Values) -> Values:
    """Run a `lax.while_loop`. Each of its two blocks takes the carry, and then the values that it captured."""
    while goes_on(*carry, *test_captured)[0]:
        carry = body(*carry, *body_captured)
    return carry


def run_while_in_lanes(
    goes_on: Block, test_captured: Values, body: Block, body_captured: Values, carry: Values
) -> Values:
    """Run a `lax.while_loop` under `vmap`. The carry's leading axes are lanes. A finished lane stays as it is."""
    while True:
        running = goes_on(*carry, *test_captured)[0]
        if not running.any():
            return carry
        moved = body(*carry, *body_captured)
        carry = [_in_running_lanes(running, new, old) for new, old in zip(moved, carry, strict=True)]


def _in_running_lanes(running: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    trailing_axes = (1,) * (new.ndim - running.ndim)
    return np.where(running.reshape(running.shape + trailing_axes), new, old)


def run_scan(
    body: Block,
    captured: Values,
    carry: Values,
    sequences: Values,
    order: range,
    stacked: Sequence[tuple[tuple[int, ...], np.dtype]],
) -> Values:
    """Run a `lax.scan` over the indices in `order`. `stacked` has the shape and type of each result that is kept."""
    stacks = [np.empty(shape, dtype) for shape, dtype in stacked]
    carry_count = len(carry)
    for index in order:
        results = body(*carry, *[sequence[index] for sequence in sequences], *captured)
        carry = results[:carry_count]
        for stack, result in zip(stacks, results[carry_count:], strict=True):
            stack[index] = result
    return [*carry, *stacks]
