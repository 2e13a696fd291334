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
_BUFFER = 1024


class OverBudget(Exception):
    """A run has done all the work that it was allowed."""


@dataclass
class Meter:
    """The work done, and the most that is allowed, in about nanoseconds.

    Work is counted from the steps and the sizes of their arrays, not timed, so it is the same in every run.
    """

    budget: float = math.inf
    spent: float = 0.0


_meter: ContextVar[Meter] = ContextVar("meter")


class Step(NamedTuple):
    """One call. `read` picks its arguments from the block's slots, and `target` is the slot for its result."""

    function: Callable[..., Any]
    read: Callable[[list[Any]], Values]
    target: int


@dataclass(frozen=True, eq=False)
class Block:
    """Steps that run in order, on a list of slots: first the inputs, then the `workspace` with its constants."""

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
    """A whole jaxpr. It had so many `equations`, which is a measure of how long XLA would take over it."""

    block: Block
    dtypes: list[np.dtype]
    equations: int

    def run(self, arrays: Values, meter: Meter) -> list[np.ndarray]:
        """The results are read-only and share no memory with the inputs, as those of XLA are.

        Raises:
            OverBudget: As soon as the `meter` passes its budget.
        """
        token = _meter.set(meter)
        try:
            with np.errstate(all="ignore"):
                # The end of this block restores the size.
                np.setbufsize(_BUFFER)
                inputs = [np.asarray(array, dtype)[()] for array, dtype in zip(arrays, self.dtypes, strict=True)]
                results = [np.array(result, order="C") for result in self.block(*inputs)]
        finally:
            _meter.reset(token)
        for result in results:
            result.flags.writeable = False
        return results


def pack(*values: Any) -> Values:
    """The arguments as a tuple."""
    return values


def run_branch(index: Any, branches: Sequence[Block], *captured: Values) -> Values:
    """`lax.switch`. Each branch has its own `captured` values, which are those that it uses from outside."""
    chosen = min(max(int(index), 0), len(branches) - 1)
    return branches[chosen](*captured[chosen])


def run_while(goes_on: Block, test_captured: Values, body: Block, body_captured: Values, carry: Values) -> Values:
    """`lax.while_loop`."""
    while goes_on(*carry, *test_captured)[0]:
        carry = body(*carry, *body_captured)
    return carry


def run_while_in_lanes(
    goes_on: Block, test_captured: Values, body: Block, body_captured: Values, carry: Values
) -> Values:
    """`lax.while_loop` under `vmap`. The carry's leading axes are lanes. One that has finished stays as it is."""
    while (running := goes_on(*carry, *test_captured)[0]).any():
        moved = body(*carry, *body_captured)
        carry = [
            np.where(running.reshape(running.shape + (1,) * (new.ndim - running.ndim)), new, old)
            for new, old in zip(moved, carry, strict=True)
        ]
    return carry


def run_scan(
    body: Block,
    captured: Values,
    carry: Values,
    sequences: Values,
    order: range,
    stacked: Sequence[tuple[tuple[int, ...], np.dtype]],
) -> Values:
    """`lax.scan`, over the indices in `order`. `stacked` has the shape and the type of each result that is kept."""
    stacks = [np.empty(shape, dtype) for shape, dtype in stacked]
    carried = len(carry)
    for index in order:
        results = body(*carry, *[sequence[index] for sequence in sequences], *captured)
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[index] = result
    return [*carry, *stacks]
