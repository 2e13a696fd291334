"""From a jaxpr to a program for NumPy: each equation by its rule, with calls inlined and loops as nested blocks.

A jaxpr's classes move between releases of JAX, so none is imported. If they change, translating fails, and XLA is used.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxmpl.runtime.interpreter import blocks
from jaxmpl.runtime.interpreter.blocks import Block, Translation
from jaxmpl.runtime.interpreter.graph import Call, Node, Scope, Shape, assemble
from jaxmpl.runtime.interpreter.rules import elementwise, indexing, reductions, shapes

Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Variable: TypeAlias = Any

_SHAPED_RULES = shapes.RULES | reductions.RULES | indexing.RULES

_DTYPES = {np.dtype(code) for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")}

# Parameters that many primitives have, and that ask for nothing when they are `None`.
_OPTIONAL = {"sharding", "out_sharding", "accuracy", "out_dtype"}

# Primitives that only call a jaxpr: the parameter that holds it, and then those for the compiler or for autodiff.
_CALLS = {
    "jit": "jaxpr name inline keep_unused donated_invars in_shardings out_shardings in_layouts out_layouts ctx_mesh "
    "compiler_options_kvs",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "remat2": "jaxpr prevent_cse differentiated policy",
}


def translate(jaxpr: Jaxpr) -> Translation:
    """Any exception means that the jaxpr needs XLA. It has a note that names the primitive."""
    writer = _Writer(Scope(), counts=[])
    inputs = writer.inputs_like(jaxpr.in_avals)
    with np.errstate(all="ignore"):
        block, _ = writer.block(jaxpr, inputs, inputs)
    return Translation(block, [node.dtype for node in inputs], sum(writer.counts))


class _Writer:
    """Adds equations to one scope. `counts` has the number of equations in each jaxpr so far, in any scope."""

    def __init__(self, scope: Scope, counts: list[int]) -> None:
        self.scope = scope
        self.counts = counts

    def nested(self, is_loop: bool) -> "_Writer":
        return _Writer(self.scope.nested(is_loop), self.counts)

    def inputs_like(self, types: Sequence[Any]) -> list[Node]:
        return [self.scope.input(each.shape, _dtype_of(each)) for each in types]

    def block(self, jaxpr: Jaxpr, inputs: list[Node], operands: Sequence[Node]) -> tuple[Block, list[Node]]:
        """`assemble` for a jaxpr. Its `operands` are the scope's `inputs`, and nodes from outside."""
        results = self.inline(jaxpr, operands)
        whole = [self.whole(node, each.shape) for node, each in zip(results, jaxpr.out_avals, strict=True)]
        return assemble(self.scope, inputs, whole)

    def inline(self, closed: Jaxpr, operands: Sequence[Node]) -> list[Node]:
        """The results of a jaxpr, with or without constants of its own."""
        jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
        self.counts.append(len(jaxpr.eqns))
        nodes = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            nodes[variable] = self.scope.constant(value, _dtype_of(variable.aval))

        def read(atom: Variable) -> Node:
            is_literal = hasattr(atom, "val")
            return self.scope.constant(atom.val, _dtype_of(atom.aval)) if is_literal else nodes[atom]

        for equation in jaxpr.eqns:
            try:
                results = self.equation(equation, [read(atom) for atom in equation.invars])
            except Exception as error:
                error.add_note(f"In the primitive {equation.primitive.name}")
                raise
            nodes.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: Equation, operands: list[Node]) -> list[Node]:
        name = equation.primitive.name
        params = {key: value for key, value in equation.params.items() if value is not None or key not in _OPTIONAL}
        if name in _CALLS:
            known = _CALLS[name].split()
            if unknown := params.keys() - known:
                raise NotImplementedError(f"the parameters {sorted(unknown)}")
            return self.inline(params[known[0]], operands)
        if name == "broadcast_in_dim":
            return [self.broadcast(*operands, **params)]
        if name == "cond":
            return self.cond(equation, *operands, **params)
        if name in elementwise.RULES:
            call = elementwise.RULES[name](*operands, **params)
            return [self.result(call, _broadcast_shape(operands), equation.outvars[0])]

        operands = [self.whole(node, atom.aval.shape) for node, atom in zip(operands, equation.invars, strict=True)]
        loops: dict[str, Callable[..., Call]] = {"while": self.while_loop, "scan": self.scan}
        if name not in _SHAPED_RULES and name not in loops:
            raise NotImplementedError("a primitive that has no rule")
        call = (loops.get(name) or _SHAPED_RULES[name])(*operands, **params)
        if equation.primitive.multiple_results:
            assert isinstance(call, Call)
            return self.unpacked(call, equation.outvars)
        return [self.result(call, equation.outvars[0].aval.shape, equation.outvars[0])]

    def result(self, call: Call | Node, shape: Shape, variable: Variable) -> Node:
        return call if isinstance(call, Node) else self.scope.add(call, shape, _dtype_of(variable.aval))

    def packed(self, nodes: Sequence[Node]) -> Node:
        return self.scope.add(Call(blocks.pack, *nodes))

    def unpacked(self, call: Call, variables: Sequence[Variable]) -> list[Node]:
        results = self.scope.add(call)
        return [
            self.result(Call(operator.getitem, results, index), variable.aval.shape, variable)
            for index, variable in enumerate(variables)
        ]

    def broadcast(self, node: Node, *, shape: Shape, broadcast_dimensions: Sequence[int]) -> Node:
        """Only axes of length 1 are added. NumPy broadcasts the rest as it goes, or else `whole` does."""
        if list(broadcast_dimensions) != sorted(broadcast_dimensions):
            raise NotImplementedError("a broadcast that transposes")
        if len(node.shape) in (0, len(shape)):
            return node
        lengths = dict(zip(broadcast_dimensions, node.shape, strict=True))
        index = tuple(shapes.ALL if axis in lengths else None for axis in range(len(shape)))
        widened = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
        return self.scope.add(Call(operator.getitem, node, index), widened, node.dtype)

    def whole(self, node: Node, shape: Shape) -> Node:
        """With any broadcast that was put off."""
        return node if node.shape == shape else self.scope.add(Call(shapes.spread, node, shape), shape, node.dtype)

    def cond(
        self,
        equation: Equation,
        index: Node,
        *operands: Node,
        branches: Sequence[Jaxpr],
        branches_platforms: Any = None,
    ) -> list[Node]:
        """The index of a choice between platforms is a constant, so other platforms' branches are never looked at."""
        if index.is_constant:
            return self.inline(branches[min(max(int(index.value), 0), len(branches) - 1)], operands)
        assembled = [self.nested(is_loop=False).block(branch, [], operands) for branch in branches]
        captured = [self.packed(nodes) for _, nodes in assembled]
        choices = _unique([block for block, _ in assembled])
        return self.unpacked(Call(blocks.run_branch, index, choices, *captured), equation.outvars)

    def loop_block(self, jaxpr: Jaxpr, fixed: Sequence[Node]) -> tuple[Node, Node]:
        """The block of a jaxpr whose first operands are `fixed` throughout a loop, and what it captures."""
        inside = self.nested(is_loop=True)
        inputs = inside.inputs_like(jaxpr.in_avals[len(fixed) :])
        block, captured = inside.block(jaxpr, inputs, [*fixed, *inputs])
        return _unique(block), self.packed(captured)

    def while_loop(
        self, *operands: Node, cond_jaxpr: Jaxpr, cond_nconsts: int, body_jaxpr: Jaxpr, body_nconsts: int
    ) -> Call:
        fixed_count = cond_nconsts + body_nconsts
        test = self.loop_block(cond_jaxpr, operands[:cond_nconsts])
        body = self.loop_block(body_jaxpr, operands[cond_nconsts:fixed_count])
        run = blocks.run_while_in_lanes if cond_jaxpr.out_avals[0].shape else blocks.run_while
        return Call(run, *test, *body, self.packed(operands[fixed_count:]))

    def scan(self, *operands: Node, jaxpr: Jaxpr, length: int, reverse: bool, unroll: Any, **layout: Any) -> Call:
        fixed_count, carried_count = _scan_counts(**layout)
        carry_end = fixed_count + carried_count
        body = self.loop_block(jaxpr, operands[:fixed_count])
        carry = self.packed(operands[fixed_count:carry_end])
        order = range(length)[:: -1 if reverse else 1]
        stacked = [((length, *each.shape), _dtype_of(each)) for each in jaxpr.out_avals[carried_count:]]
        return Call(blocks.run_scan, *body, carry, self.packed(operands[carry_end:]), order, stacked)


def _scan_counts(num_consts: int = 0, num_carry: int = 0, ft_in: Any = None, ft_out: Any = None) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried. Later releases of JAX say so by a tree."""
    if ft_in is None:
        return num_consts, num_carry
    fixed, carried, _ = ft_in.unpack()
    return len(fixed), len(carried)


def _unique(value: Any) -> Node:
    """A constant that is never taken for another."""
    return Node((), None, value=value)


def _broadcast_shape(operands: Sequence[Node]) -> Shape:
    """Each operand has either no axes, or all of them."""
    distinct = {node.shape for node in operands if node.shape}
    return tuple(0 if 0 in lengths else max(lengths) for lengths in zip(*distinct, strict=True))


def _dtype_of(array_type: Any) -> np.dtype:
    if array_type.dtype not in _DTYPES:
        raise NotImplementedError(f"arrays of {array_type.dtype}")
    return array_type.dtype
