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

# A step takes about so many nanoseconds for the call, and so many for each element of its result.
_CALL_WORK = 700
_ELEMENT_WORK = 1.0

# A larger result of constants is left to be computed in each run, so that a program on disk stays small.
_LARGEST_FOLDED = 4096


class Call:
    """A rule gives a call: a function, and arguments that are nodes or else plain settings such as an axis."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.arguments = arguments


@dataclass(eq=False, slots=True)
class Node:
    """A node is a value in a program.

    It is a constant, which has no `scope`; or an input of its scope; or the result of a `function` of its `operands`.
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
        """The node is inside so many loops and branches."""
        return 0 if self.scope is None else self.scope.depth


@dataclass(eq=False)
class Scope:
    """A scope holds the calls of the whole program, or of one loop or branch, by their function and operands.

    Nothing moves out of a branch, which might not be taken.
    """

    parent: "Scope | None" = None
    is_loop: bool = False
    depth: int = 0
    calls: dict[Hashable, Node] = field(default_factory=dict)
    constants: dict[Hashable, Node] = field(default_factory=dict)

    def nested(self, is_loop: bool) -> "Scope":
        """Return the scope of a loop or a branch inside this one. All scopes share their constants."""
        return Scope(parent=self, is_loop=is_loop, depth=self.depth + 1, constants=self.constants)

    def input(self, shape: Shape, dtype: np.dtype) -> Node:
        """Return a node for a new input of this scope."""
        return Node(shape, dtype, scope=self)

    def constant(self, array: Any, dtype: np.dtype) -> Node:
        """Return the node for a constant array, which all equal arrays share.

        One with no axes is held as a NumPy scalar, whose arithmetic is ten times as quick as an array's.
        """
        array = np.array(array, dtype, order="C")
        key = (array.dtype, array.shape, array.tobytes())
        return self.constants.setdefault(key, Node(array.shape, array.dtype, value=array[()]))

    def setting(self, value: object) -> Node:
        """Return the node for a setting. Slices cannot be hashed, so settings are told apart by their pickles."""
        return self.constants.setdefault(pickle.dumps(value), Node((), None, value=value))

    def add(self, call: Call, shape: Shape = (), dtype: np.dtype | None = None) -> Node:
        """Return the node for the result of this call. It has no `dtype` if that result is a tuple."""
        operands = tuple([each if isinstance(each, Node) else self.setting(each) for each in call.arguments])
        if dtype is not None and math.prod(shape) <= _LARGEST_FOLDED and all(each.is_constant for each in operands):
            return self.constant(call.function(*[each.value for each in operands]), dtype)

        # The call moves out of each loop in which none of its operands changes.
        home = self
        deepest = max([each.depth for each in operands], default=0)
        while home.parent is not None and home.is_loop and home.depth > deepest:
            home = home.parent

        key = (call.function, operands)
        if key not in home.calls:
            home.calls[key] = Node(shape, dtype, scope=home, function=call.function, operands=operands)
        return home.calls[key]


def assemble(scope: Scope, inputs: Sequence[Node], results: Sequence[Node]) -> tuple[Block, list[Node]]:
    """Return the block that gives these results, and the nodes of outer scopes that it takes after its own `inputs`."""
    calls = _needed_calls(scope, results)
    operands = [operand for call in calls for operand in call.operands]
    used = dict.fromkeys([*operands, *results])
    captured = [node for node in used if not node.is_constant and node.scope is not scope]
    constants = [node for node in used if node.is_constant]
    slots = {node: slot for slot, node in enumerate([*inputs, *captured, *constants])}
    workspace = [node.value for node in constants]

    # A result takes the slot of a value that is no longer needed, which frees that value while it is in the cache.
    last_uses = _last_uses(scope, calls, results)
    vacant_slots: list[int] = []
    steps = []
    for call in calls:
        assert call.function is not None
        for operand in dict.fromkeys(call.operands):
            if last_uses.get(operand) is call:
                vacant_slots.append(slots[operand])
        if not vacant_slots:
            vacant_slots.append(len(inputs) + len(captured) + len(workspace))
            workspace.append(None)
        slots[call] = vacant_slots.pop()
        read_operands = _reader([slots[operand] for operand in call.operands])
        steps.append(Step(function=call.function, read=read_operands, target=slots[call]))

    read_results = _reader([slots[result] for result in results])
    work = _CALL_WORK + sum(_CALL_WORK + _ELEMENT_WORK * math.prod(call.shape) for call in calls)
    return Block(steps=steps, workspace=workspace, read_results=read_results, work=work), captured


def _needed_calls(scope: Scope, results: Sequence[Node]) -> list[Node]:
    """Return the scope's calls that the results depend on, in the order in which they were added."""
    needed = set(results)
    for call in reversed(scope.calls.values()):
        if call in needed:
            needed.update(call.operands)
    return [call for call in scope.calls.values() if call in needed]


def _last_uses(scope: Scope, calls: Sequence[Node], results: Sequence[Node]) -> dict[Node, Node]:
    """Return the last call that reads each node of the scope. The results are left out, as they must outlast all."""
    last_uses = {}
    for call in calls:
        for operand in call.operands:
            if operand.scope is scope:
                last_uses[operand] = call
    for result in results:
        last_uses.pop(result, None)
    return last_uses


def _reader(slots: list[int]) -> Callable[[list[Any]], Values]:
    """Return a function that picks these slots from a list, as a sequence."""
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    # `itemgetter` gives a sequence only for two indices or more, or for a slice.
    if slots:
        return operator.itemgetter(slice(slots[0], slots[0] + 1))
    return operator.itemgetter(slice(0))


# A rule takes a primitive's operands and parameters. It gives the call that does its work, or a node that has done it.
Rule = Callable[..., Call | Node]


def same_for_all(function: Callable[..., Any]) -> Rule:
    """Return the rule of a primitive that has no parameters, and is this function of its operands."""
    return lambda *operands: Call(function, *operands)
