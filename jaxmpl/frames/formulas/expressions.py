"""Reading the Python inside a formula, such as `np.log(size)`: which columns it reads, and what its value is.

Formulaic combines and codes the values. It does not compute them, since its own evaluation loses the state of a
transform that is used twice, confuses quoted names, and takes the sum of two comparisons for an "or".
"""

import ast
import builtins
import copy
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.backticks import without_backticks
from jaxmpl.frames.formulas.transforms import (
    FORMULA_NAMES,
    TransformState,
    as_number,
    as_truth,
    is_stateful,
    whole_numbers,
)
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded

_Node = TypeVar("_Node", bound=ast.AST)

_MODULES = ("np", "contr")
_LOGICAL_SYMBOLS = {ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.Invert: "~"}

# NumPy computes these in half precision, or as logic, if it is given true and false.
_ARITHMETIC_FUNCTION = re.compile(
    r"(np\.)?(log(10|2|1p)?|exp(2|m1)?|sqrt|cbrt|add|subtract|negative|(arc)?(sin|cos|tan)h?)"
)


class Column(ast.Name):
    """A node of an expression's tree that reads a column, however the formula spelled it.

    Attributes:
        name: The column's name. The inherited `id` has it between backticks, if it needs them.
    """

    name: str


class Expression:
    """One factor of a formula, parsed as Python. Nothing in it runs until `evaluate`.

    A name is a column unless it is called, or is known to Python and none of the `available` columns has it.

    Args:
        text: The factor as it was written.
        available: The names of the columns of the data, so far as they are known.

    Attributes:
        tree: The syntax tree, in which each column is a `Column`.
    """

    def __init__(self, text: str, available: Iterable[Hashable]) -> None:
        self.text = text
        self._available = set(available)
        plain_text, self._quoted_names = without_backticks(text)
        try:
            tree = ast.parse(plain_text.strip(), mode="eval").body
            self.tree = self._with_columns(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise DataError(f"The term {text} cannot be read. Put odd column names between backticks.") from None

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the expression reads. One that is read twice is listed twice."""
        return [node.name for node in ast.walk(self.tree) if isinstance(node, Column)]

    @property
    def categorized(self) -> str | None:
        """The name of the column if the expression is `C(column, ...)`, and otherwise `None`."""
        return _categorized_column(self.tree)

    def stateful_calls(self) -> Iterator[ast.Call]:
        """Yield each call of a stateful transform. Its state is kept under the key `spelled(call)`."""
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and _is_stateful_call(node):
                yield node

    def evaluate(
        self, table: Mapping[str, pd.Series], states: dict[str, TransformState], counting: bool = True
    ) -> object:
        """Run the expression, and return its value.

        Args:
            table: The columns that it reads.
            states: What its transforms have learned. One whose state is lacking learns it now, and adds it here.
            counting: Whether true plus true is 2. If not, it is true.
        """
        helpers = {
            "_column": table.__getitem__,
            "_state": lambda key: states.setdefault(key, {}),
            "_number": as_number if counting else _unchanged,
            "_truth": as_truth,
            "_whole": whole_numbers,
        }
        runnable_tree = _InsertHelpers().visit(copy.deepcopy(self.tree))
        code = ast.fix_missing_locations(ast.Expression(runnable_tree))
        try:
            with np.errstate(all="ignore"):
                return eval(compile(code, "<formula>", "eval"), FORMULA_NAMES | helpers)
        except (DataError, MemoryError, Warning):
            raise
        except Exception as error:  # The user's own Python can raise anything.
            raise DataError(f"The formula cannot be evaluated at {self.text}: {error}") from None

    def _with_columns(self, node: _Node, is_called: bool = False) -> _Node | Column:
        """Return a tree with a `Column` in place of each reference to a column. The tree is changed in place."""
        if is_called:
            if self._is_function(node):
                return node
        else:
            name = self._name_of_column(node)
            if name is not None:
                return _column_node(name)

        dotted = _dotted_name(node)
        if dotted is not None and self._is_module(dotted[0]):
            return node

        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, field, self._with_columns(child, is_called=field == "func"))
            elif isinstance(child, list):
                items = [self._with_columns(item) if isinstance(item, ast.AST) else item for item in child]
                setattr(node, field, items)
        return node

    def _is_function(self, callee: ast.AST) -> bool:
        """Return whether what is called is just a function's name, and not a column's method such as `age.mean`."""
        dotted = _dotted_name(callee)
        if dotted is None:
            return False
        return len(dotted) == 1 or not self._starts_with_a_column(dotted[:-1])

    def _name_of_column(self, node: ast.AST) -> str | None:
        """Return the name of the column that the whole node refers to, or `None` if it is something else."""
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
            case ast.Name(id=name) if name in self._quoted_names:
                return self._quoted_names[name]
            case ast.Name(id=name):
                is_known_to_python = name in FORMULA_NAMES or hasattr(builtins, name)
                if is_known_to_python and name not in self._available:
                    return None
                return name

        # R's names have dots in them, which Python reads as attributes.
        dotted = _dotted_name(node)
        if dotted is None or dotted[0] in self._quoted_names:
            return None
        whole_name = ".".join(dotted)
        if self._is_available(whole_name):
            return whole_name
        if dotted[0] in _MODULES or self._starts_with_a_column(dotted):
            return None
        return whole_name

    def _is_module(self, name: str) -> bool:
        return name in _MODULES and name not in self._available

    def _starts_with_a_column(self, dotted: list[str]) -> bool:
        """Return whether `a`, `a.b` or `a.b.c` is a column, given the parts of `a.b.c`."""
        if dotted[0] in self._quoted_names:
            return True
        if dotted[0] in _MODULES:
            return False
        prefixes = (".".join(dotted[:length]) for length in range(1, len(dotted) + 1))
        return any(map(self._is_available, prefixes))

    def _is_available(self, name: str) -> bool:
        """Return whether the data have this column, but for case and spaces."""
        return name in self._available or folded(name) in map(folded, self._available)


def spelled(node: ast.AST) -> str:
    """Return the text of a part of an expression's `tree`, as the user would write it."""
    plain_tree = _ColumnsAsNames().visit(copy.deepcopy(node))
    return ast.unparse(plain_tree)


class _ColumnsAsNames(ast.NodeTransformer):
    """This turns each `Column` into a plain name, which `ast.unparse` knows how to write."""

    def visit_Column(self, node: Column) -> ast.AST:
        return ast.Name(node.id)


class _InsertHelpers(ast.NodeTransformer):
    """This makes a tree runnable, by inserting calls of the helpers that `Expression.evaluate` supplies."""

    def visit_Column(self, node: Column) -> ast.AST:
        return _helper_call("_column", ast.Constant(node.name))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(left=self._operand(node.left, node.op), op=node.op, right=self._operand(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(op=node.op, operand=self._operand(node.operand, node.op))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # These must be read before the visit rewrites the call's children.
        state_key = spelled(node)
        function_name = spelled(node.func)
        declares_a_factor = _categorized_column(node) is not None
        needs_state = _is_stateful_call(node)

        self.generic_visit(node)
        if needs_state:
            node.keywords.append(ast.keyword("_state", _helper_call("_state", ast.Constant(state_key))))
        if _ARITHMETIC_FUNCTION.fullmatch(function_name):
            node.args = [_helper_call("_number", argument) for argument in node.args]
        if declares_a_factor:
            node.args[0] = _helper_call("_whole", node.args[0])
        return node

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        """Wrap an operand so that it becomes true and false for a logical operator, and a number for any other."""
        if type(operator) not in _LOGICAL_SYMBOLS:
            return _helper_call("_number", self.visit(node))
        text = ast.Constant(spelled(node))
        symbol = ast.Constant(_LOGICAL_SYMBOLS[type(operator)])
        return _helper_call("_truth", self.visit(node), text, symbol)


def _unchanged(value: object) -> object:
    return value


def _column_node(name: str) -> Column:
    spelling = name if name.isidentifier() else f"`{name}`"
    node = Column(spelling, ast.Load())
    node.name = name
    return node


def _helper_call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(func=ast.Name(helper, ast.Load()), args=list(arguments), keywords=[])


def _dotted_name(node: ast.AST) -> list[str] | None:
    """Return the parts of a name such as `a` or `a.b.c`, or `None` for any other node, including a `Column`."""
    if type(node) is ast.Name:
        return [node.id]
    if isinstance(node, ast.Attribute):
        earlier_parts = _dotted_name(node.value)
        if earlier_parts is not None:
            return [*earlier_parts, node.attr]
    return None


def _categorized_column(node: ast.AST) -> str | None:
    """Return the name of the column if the node is `C(column, ...)`, and otherwise `None`."""
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[Column(name=name), *_]):
            return name
    return None


def _is_stateful_call(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Name) and is_stateful(FORMULA_NAMES.get(call.func.id))
