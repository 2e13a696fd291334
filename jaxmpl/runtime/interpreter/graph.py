"""The calls of a program while it is being translated, and their assembly into blocks.

Autodiff repeats itself, and leaves much that is constant or unused. So a call that was made already is shared, one
of constants is made at once, one that a loop does not change is moved out of it, and one that nothing needs is dropped.
"""

import math
import operator
import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmpl.runtime.interpreter.blocks import Block, Step, Values

Shape = tuple[int, ...]

# The work of a step, in about nanoseconds: for the call, and for each element of its result.
_CALL_WORK, _ELEMENT_WORK = 700, 1.0

# A larger result of constants is left to be computed in each run, so that a program on disk stays small.
_LARGEST_FOLDED = 4096


class Call:
    """What a rule gives: a function, and arguments that are nodes or else plain settings such as an axis."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments


@dataclass(eq=False, slots=True)
class Node:
    """A value in a program: a constant, which has no `scope`; an input of its scope; or the result of a `function`.

    The `shape` is the one that NumPy will see. It can be smaller than the jaxpr's, as broadcasting is put off.
    A tuple or a setting has no `dtype`.
    """

    shape: Shape
    dtype: Any
    scope: "Scope | None" = None
    value: Any = None
    function: Callable[..., Any] | None = None
    operands: "tuple[Node, ...]" = ()

    @property
    def is_constant(self) -> bool:
        return self.scope is None

    @property
    def depth(self) -> int:
        """How many loops and branches it is inside."""
        return 0 if self.scope is None else self.scope.depth


@dataclass(eq=False)
class Scope:
    """The calls of the whole program, or of one loop or branch, by their function and operands.

    Nothing moves out of a branch, which might not be taken.
    """

    parent: "Scope | None" = None
    is_loop: bool = False
    depth: int = 0
    calls: dict[Hashable, Node] = field(default_factory=dict)
    constants: dict[Hashable, Node] = field(default_factory=dict)

    def nested(self, is_loop: bool) -> "Scope":
        return Scope(self, is_loop, self.depth + 1, constants=self.constants)

    def input(self, shape: Shape, dtype: np.dtype) -> Node:
        return Node(shape, dtype, self)

    def constant(self, array: Any, dtype: np.dtype) -> Node:
        """One with no axes is held as a NumPy scalar, whose arithmetic is ten times as quick as an array's."""
        array = np.array(array, dtype, order="C")
        key = array.dtype, array.shape, array.tobytes()
        return self.constants.setdefault(key, Node(array.shape, array.dtype, value=array[()]))

    def setting(self, value: Any) -> Node:
        """Slices cannot be hashed, so settings are told apart by their pickles."""
        return self.constants.setdefault(pickle.dumps(value), Node((), None, value=value))

    def add(self, call: Call, shape: Shape = (), dtype: np.dtype | None = None) -> Node:
        """The node for the result of this call."""
        operands = tuple([each if isinstance(each, Node) else self.setting(each) for each in call.arguments])
        if dtype is not None and math.prod(shape) <= _LARGEST_FOLDED and all(each.is_constant for each in operands):
            return self.constant(call.function(*[each.value for each in operands]), dtype)

        home = self
        deepest = max([each.depth for each in operands], default=0)
        while home.parent is not None and home.is_loop and home.depth > deepest:
            home = home.parent
        key = call.function, operands
        if key not in home.calls:
            home.calls[key] = Node(shape, dtype, home, None, call.function, operands)
        return home.calls[key]


def assemble(scope: Scope, inputs: Sequence[Node], results: Sequence[Node]) -> tuple[Block, list[Node]]:
    """The block that gives these results, and the nodes of outer scopes that it takes after its own `inputs`."""
    calls = _needed_calls(scope, results)
    used = dict.fromkeys([*(operand for call in calls for operand in call.operands), *results])
    captured = [node for node in used if not node.is_constant and node.scope is not scope]
    constants = [node for node in used if node.is_constant]
    slots = {node: slot for slot, node in enumerate([*inputs, *captured, *constants])}
    workspace = [node.value for node in constants]

    # A result takes the slot of a value that is no longer needed, which frees that value while it is in the cache.
    last_use = {operand: call for call in calls for operand in call.operands if operand.scope is scope}
    for result in results:
        last_use.pop(result, None)
    vacant: list[int] = []
    steps = []
    for call in calls:
        assert call.function is not None
        vacant += [slots[operand] for operand in dict.fromkeys(call.operands) if last_use.get(operand) is call]
        if not vacant:
            vacant.append(len(inputs) + len(captured) + len(workspace))
            workspace.append(None)
        slots[call] = vacant.pop()
        steps.append(Step(call.function, _reader([slots[operand] for operand in call.operands]), slots[call]))

    work = sum(_CALL_WORK + _ELEMENT_WORK * math.prod(call.shape) for call in calls)
    return Block(steps, workspace, _reader([slots[result] for result in results]), _CALL_WORK + work), captured


def _needed_calls(scope: Scope, results: Sequence[Node]) -> list[Node]:
    needed = set(results)
    for call in reversed(scope.calls.values()):
        if call in needed:
            needed.update(call.operands)
    return [call for call in scope.calls.values() if call in needed]


def _reader(slots: list[int]) -> Callable[[list[Any]], Values]:
    """`itemgetter` gives a sequence only for two indices or more, or for a slice."""
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


Rule = Callable[..., Call | Node]


def same_for_all(function: Callable[..., Any]) -> Rule:
    """The rule of a primitive that has no parameters, and is this function of its operands."""
    return lambda *operands: Call(function, *operands)
