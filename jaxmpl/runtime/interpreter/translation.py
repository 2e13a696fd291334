"""A jaxpr becomes a program for NumPy, each equation by its rule, with calls inlined and loops as nested blocks.

A jaxpr's classes move between releases of JAX, so none is imported. If they change, translating fails, and XLA is used.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmpl.runtime.interpreter import blocks
from jaxmpl.runtime.interpreter.blocks import Block, Translation
from jaxmpl.runtime.interpreter.graph import Call, Node, Rule, Scope, Shape, assemble
from jaxmpl.runtime.interpreter.rules import elementwise, indexing, reductions, shapes

Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Variable: TypeAlias = Any
ArrayType: TypeAlias = Any

# These rules need operands of their full shapes, with no broadcast put off.
_SHAPED_RULES = shapes.RULES | reductions.RULES | indexing.RULES

_DTYPES = {np.dtype(code) for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")}

# Many primitives have these parameters, which ask for nothing when they are `None`, or name no devices.
_OPTIONAL = {"sharding", "out_sharding", "accuracy", "out_dtype"}


class _CallParameters(NamedTuple):
    """One parameter of a call holds its `jaxpr`. Those for the compiler or for autodiff can be `ignored`."""

    jaxpr: str
    ignored: set[str]


# These primitives only call a jaxpr.
_CALLS = {
    "jit": _CallParameters(
        jaxpr="jaxpr",
        ignored={
            "name",
            "inline",
            "keep_unused",
            "donated_invars",
            "in_shardings",
            "out_shardings",
            "in_layouts",
            "out_layouts",
            "ctx_mesh",
            "compiler_options_kvs",
        },
    ),
    "custom_jvp_call": _CallParameters(jaxpr="call_jaxpr", ignored={"jvp_jaxpr_fun", "num_consts", "symbolic_zeros"}),
    "custom_vjp_call": _CallParameters(
        jaxpr="call_jaxpr", ignored={"fwd_jaxpr_thunk", "bwd", "out_trees", "num_consts", "symbolic_zeros"}
    ),
    "remat2": _CallParameters(jaxpr="jaxpr", ignored={"prevent_cse", "differentiated", "policy"}),
}


def translate(jaxpr: Jaxpr) -> Translation:
    """Return the jaxpr's program for NumPy. Any exception means that it needs XLA, and a note names the primitive."""
    writer = _Writer(Scope(), equation_counts=[])
    inputs = writer.inputs_like(jaxpr.in_avals)
    with np.errstate(all="ignore"):
        block, _ = writer.block(jaxpr, inputs, inputs)
    return Translation(block=block, dtypes=[node.dtype for node in inputs], equations=sum(writer.equation_counts))


def _asks_nothing(parameter: str, value: object) -> bool:
    if parameter not in _OPTIONAL:
        return False
    # NumPy's functions are as accurate as XLA's can be asked to be.
    if parameter == "accuracy" and getattr(value, "name", None) == "HIGHEST":
        return True
    return value is None or (isinstance(value, jax.NamedSharding) and value.mesh.empty)


class _Writer:
    """A writer adds equations to one scope. `equation_counts` has the size of each jaxpr so far, in any scope."""

    def __init__(self, scope: Scope, equation_counts: list[int]) -> None:
        self.scope = scope
        self.equation_counts = equation_counts

    def nested(self, is_loop: bool) -> "_Writer":
        """Return the writer for a loop or a branch inside this scope."""
        return _Writer(self.scope.nested(is_loop), self.equation_counts)

    def inputs_like(self, types: Sequence[ArrayType]) -> list[Node]:
        """Return new inputs of the scope, one of each type."""
        return [self.scope.input(each.shape, _dtype_of(each)) for each in types]

    def block(self, jaxpr: Jaxpr, inputs: list[Node], operands: Sequence[Node]) -> tuple[Block, list[Node]]:
        """Return the block of a jaxpr, and the nodes that it captures, as `assemble` does.

        The jaxpr's `operands` are the scope's `inputs`, and nodes from outside.
        """
        results = self.inline(jaxpr, operands)
        whole = [self.whole(node, each.shape) for node, each in zip(results, jaxpr.out_avals, strict=True)]
        return assemble(self.scope, inputs, whole)

    def inline(self, closed: Jaxpr, operands: Sequence[Node]) -> list[Node]:
        """Add the equations of a jaxpr, which may have constants of its own, and return its results."""
        jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
        self.equation_counts.append(len(jaxpr.eqns))
        nodes = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            nodes[variable] = self.scope.constant(value, _dtype_of(variable.aval))

        def read(atom: Variable) -> Node:
            is_literal = hasattr(atom, "val")
            if is_literal:
                return self.scope.constant(atom.val, _dtype_of(atom.aval))
            return nodes[atom]

        for equation in jaxpr.eqns:
            try:
                results = self.equation(equation, [read(atom) for atom in equation.invars])
            except Exception as error:
                error.add_note(f"In the primitive {equation.primitive.name}")
                raise
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: Equation, operands: list[Node]) -> list[Node]:
        """Add one equation, and return its results."""
        name = equation.primitive.name
        params = {key: value for key, value in equation.params.items() if not _asks_nothing(key, value)}
        if name in _CALLS:
            return self.inline(_called_jaxpr(_CALLS[name], params), operands)
        if name == "broadcast_in_dim":
            return [self.broadcast(*operands, **params)]
        if name == "cond":
            return self.cond(equation, *operands, **params)
        if name in elementwise.RULES:
            call = elementwise.RULES[name](*operands, **params)
            return [self.result(call, _broadcast_shape(operands), equation.outvars[0])]

        operands = [self.whole(node, atom.aval.shape) for node, atom in zip(operands, equation.invars, strict=True)]
        call = self.shaped_rule(name)(*operands, **params)
        if equation.primitive.multiple_results:
            assert isinstance(call, Call)
            return self.unpacked(call, equation.outvars)
        return [self.result(call, equation.outvars[0].aval.shape, equation.outvars[0])]

    def shaped_rule(self, name: str) -> Rule:
        """Return the rule of a primitive that needs operands of their full shapes."""
        if name == "while":
            return self.while_loop
        if name == "scan":
            return self.scan
        if name not in _SHAPED_RULES:
            raise NotImplementedError("a primitive that has no rule")
        return _SHAPED_RULES[name]

    def result(self, call: Call | Node, shape: Shape, variable: Variable) -> Node:
        """Return the node for what a rule gave, as the value of this variable."""
        if isinstance(call, Node):
            return call
        return self.scope.add(call, shape, _dtype_of(variable.aval))

    def packed(self, nodes: Sequence[Node]) -> Node:
        """Return one node for the tuple of these nodes."""
        return self.scope.add(Call(blocks.pack, *nodes))

    def unpacked(self, call: Call, variables: Sequence[Variable]) -> list[Node]:
        """Add a call that has several results, and return a node for each."""
        results = self.scope.add(call)
        return [
            self.result(Call(operator.getitem, results, index), variable.aval.shape, variable)
            for index, variable in enumerate(variables)
        ]

    def broadcast(self, node: Node, *, shape: Shape, broadcast_dimensions: Sequence[int]) -> Node:
        """Return the node with axes of length 1 added. NumPy broadcasts them as it goes, or else `whole` does."""
        if list(broadcast_dimensions) != sorted(broadcast_dimensions):
            raise NotImplementedError("a broadcast that transposes")
        if len(node.shape) in (0, len(shape)):
            return node
        lengths = dict(zip(broadcast_dimensions, node.shape, strict=True))
        index = tuple(shapes.ALL if axis in lengths else None for axis in range(len(shape)))
        widened = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
        return self.scope.add(Call(operator.getitem, node, index), widened, node.dtype)

    def whole(self, node: Node, shape: Shape) -> Node:
        """Return the node in its full shape, by making any broadcast that was put off."""
        if node.shape == shape:
            return node
        return self.scope.add(Call(shapes.spread, node, shape), shape, node.dtype)

    def cond(
        self,
        equation: Equation,
        index: Node,
        *operands: Node,
        branches: Sequence[Jaxpr],
        branches_platforms: Any = None,
    ) -> list[Node]:
        """Add a conditional, and return its results.

        The index of a choice between platforms is a constant, so other platforms' branches are never looked at.
        """
        if index.is_constant:
            chosen = min(max(int(index.value), 0), len(branches) - 1)
            return self.inline(branches[chosen], operands)
        assembled = [self.nested(is_loop=False).block(branch, [], operands) for branch in branches]
        captured = [self.packed(nodes) for _, nodes in assembled]
        branch_blocks = _unique([block for block, _ in assembled])
        return self.unpacked(Call(blocks.run_branch, index, branch_blocks, *captured), equation.outvars)

    def loop_block(self, jaxpr: Jaxpr, fixed: Sequence[Node]) -> tuple[Node, Node]:
        """Return the block of a jaxpr whose first operands are `fixed` throughout a loop, and what it captures."""
        inside = self.nested(is_loop=True)
        inputs = inside.inputs_like(jaxpr.in_avals[len(fixed) :])
        block, captured = inside.block(jaxpr, inputs, [*fixed, *inputs])
        return _unique(block), self.packed(captured)

    def while_loop(
        self, *operands: Node, cond_jaxpr: Jaxpr, cond_nconsts: int, body_jaxpr: Jaxpr, body_nconsts: int
    ) -> Call:
        """Return the call of a while loop. Its operands are those fixed in the test and in the body, then the carry."""
        fixed_count = cond_nconsts + body_nconsts
        test, test_captured = self.loop_block(cond_jaxpr, operands[:cond_nconsts])
        body, body_captured = self.loop_block(body_jaxpr, operands[cond_nconsts:fixed_count])
        carry = self.packed(operands[fixed_count:])
        has_lanes = bool(cond_jaxpr.out_avals[0].shape)
        run = blocks.run_while_in_lanes if has_lanes else blocks.run_while
        return Call(run, test, test_captured, body, body_captured, carry)

    def scan(self, *operands: Node, jaxpr: Jaxpr, length: int, reverse: bool, unroll: Any, **layout: Any) -> Call:
        """Return the call of a scan. Its operands are the fixed ones, the carry, and then the sequences."""
        fixed_count, carried_count = _scan_counts(**layout)
        carry_end = fixed_count + carried_count
        body, captured = self.loop_block(jaxpr, operands[:fixed_count])
        carry = self.packed(operands[fixed_count:carry_end])
        sequences = self.packed(operands[carry_end:])
        order = range(length)
        if reverse:
            order = order[::-1]
        stacked = [((length, *each.shape), _dtype_of(each)) for each in jaxpr.out_avals[carried_count:]]
        return Call(blocks.run_scan, body, captured, carry, sequences, order, stacked)


def _called_jaxpr(known: _CallParameters, params: dict[str, Any]) -> Jaxpr:
    """Return the jaxpr that a primitive calls, unless it has a parameter that might change what the call means."""
    unknown = params.keys() - known.ignored - {known.jaxpr}
    if unknown:
        raise NotImplementedError(f"the parameters {sorted(unknown)}")
    return params[known.jaxpr]


def _scan_counts(num_consts: int = 0, num_carry: int = 0, ft_in: Any = None, ft_out: Any = None) -> tuple[int, int]:
    """Return how many of a scan's operands are fixed, and how many carried. Later releases of JAX say so by a tree."""
    if ft_in is None:
        return num_consts, num_carry
    fixed, carried, _ = ft_in.unpack()
    return len(fixed), len(carried)


def _unique(value: object) -> Node:
    """Return a constant that is never taken for another."""
    return Node((), None, value=value)


def _broadcast_shape(operands: Sequence[Node]) -> Shape:
    """Return the shape of an elementwise result. Each operand has either no axes, or all of them."""
    distinct = {node.shape for node in operands if node.shape}
    return tuple(0 if 0 in lengths else max(lengths) for lengths in zip(*distinct, strict=True))


def _dtype_of(array_type: ArrayType) -> np.dtype:
    if array_type.dtype not in _DTYPES:
        raise NotImplementedError(f"arrays of {array_type.dtype}")
    return array_type.dtype
