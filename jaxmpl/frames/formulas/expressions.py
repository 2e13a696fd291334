"""The Python inside a formula, such as `np.log(size)`: which columns it reads, and its value.

Formulaic combines and codes the values. It does not compute them, since its own evaluation loses the state of a
transform that is used twice, confuses quoted names, and takes the sum of two comparisons for an "or".
"""

import ast
import builtins
import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.transforms import NAMES, as_number, as_truth, is_stateful, whole_numbers
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_MODULES = ("np", "contr")
_LOGICAL = {ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.Invert: "~"}

# NumPy computes these in half precision, or as logic, if it is given true and false.
_ARITHMETIC = re.compile(r"(np\.)?(log(10|2|1p)?|exp(2|m1)?|sqrt|cbrt|add|subtract|negative|(arc)?(sin|cos|tan)h?)")


def without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Each quoted name as a Python name of its own, and the names that those stand for."""
    stand_ins: dict[str, str] = {}
    prefix = "quoted"
    while prefix in text:
        prefix += "_"

    def replace(match: re.Match[str]) -> str:
        return match[1] or stand_ins.setdefault(match[2], f"{prefix}{len(stand_ins)}")

    return _QUOTED.sub(replace, text), {stand_in: name for name, stand_in in stand_ins.items()}


class Column(ast.Name):
    """A column, however it was spelled. Its `id` is the name between backticks, if it needs them."""

    name: str


class Expression:
    """One factor of a formula, in whose `tree` each column is a `Column`. Nothing runs until `evaluate`.

    A name is a column unless it is called, or is known to Python and none of the `available` columns has it.
    """

    def __init__(self, text: str, available: Iterable[Any]) -> None:
        self.text, self._available = text, set(available)
        plain, self._quoted = without_backticks(text)
        try:
            self.tree = self._with_columns(ast.parse(plain.strip(), mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise DataError(f"The term {text} cannot be read. Put odd column names between backticks.") from None

    @property
    def columns(self) -> list[str]:
        return [node.name for node in ast.walk(self.tree) if isinstance(node, Column)]

    @property
    def categorized(self) -> str | None:
        """The column, if this is `C(column, ...)`."""
        return _categorized(self.tree)

    def stateful_calls(self) -> Iterator[ast.Call]:
        """Each keeps its state under `spelled(call)`."""
        return filter(_is_stateful_call, ast.walk(self.tree))  # type: ignore[arg-type]

    def evaluate(self, table: Mapping[str, pd.Series], states: dict[str, Any], counting: bool = True) -> Any:
        """A transform learns its state if `states` lacks it. Unless `counting`, true plus true is true."""
        helpers = {
            "_column": table.__getitem__,
            "_state": lambda key: states.setdefault(key, {}),
            "_number": as_number if counting else lambda value: value,
            "_truth": as_truth,
            "_whole": whole_numbers,
        }
        code = ast.fix_missing_locations(ast.Expression(_Runnable().visit(copy.deepcopy(self.tree))))
        try:
            with np.errstate(all="ignore"):
                return eval(compile(code, "<formula>", "eval"), NAMES | helpers)
        except (DataError, MemoryError, Warning):
            raise
        except Exception as error:  # The user's own Python can raise anything.
            raise DataError(f"The formula cannot be evaluated at {self.text}: {error}") from None

    def _with_columns(self, node: Any, called: bool = False) -> Any:
        if not called and (name := self._name_of_column(node)) is not None:
            found = Column(name if name.isidentifier() else f"`{name}`", ast.Load())
            found.name = name
            return found
        if called and (dotted := _dotted(node)) and (len(dotted) == 1 or not self._starts_with_a_column(dotted[:-1])):
            return node
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(
                    node, field, [self._with_columns(item) if isinstance(item, ast.AST) else item for item in value]
                )
            elif isinstance(value, ast.AST) and not ((dotted := _dotted(node)) and self._is_module(dotted[0])):
                setattr(node, field, self._with_columns(value, field == "func"))
        return node

    def _name_of_column(self, node: ast.AST) -> str | None:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
            case ast.Name(id=name) if name in self._quoted:
                return self._quoted[name]
            case ast.Name(id=name):
                return name if name in self._available or not (name in NAMES or hasattr(builtins, name)) else None
        # R's names have dots in them.
        if (dotted := _dotted(node)) is None or dotted[0] in self._quoted:
            return None
        whole = ".".join(dotted)
        return (
            whole
            if self._is_available(whole) or not (dotted[0] in _MODULES or self._starts_with_a_column(dotted))
            else None
        )

    def _is_module(self, name: str) -> bool:
        return name in _MODULES and name not in self._available

    def _starts_with_a_column(self, dotted: list[str]) -> bool:
        starts = (".".join(dotted[:count]) for count in range(1, len(dotted) + 1))
        return dotted[0] in self._quoted or (dotted[0] not in _MODULES and any(map(self._is_available, starts)))

    def _is_available(self, name: str) -> bool:
        return name in self._available or folded(name) in map(folded, self._available)


def spelled(node: ast.AST) -> str:
    """Part of an expression's `tree`, as the user would write it."""
    plain = _Plain().visit(copy.deepcopy(node))
    return ast.unparse(plain)


class _Plain(ast.NodeTransformer):
    def visit_Column(self, node: Column) -> ast.AST:
        return ast.Name(node.id)


class _Runnable(ast.NodeTransformer):
    """With the helpers of `evaluate` put in."""

    def visit_Column(self, node: Column) -> ast.AST:
        return _call("_column", ast.Constant(node.name))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(self._operand(node.left, node.op), node.op, self._operand(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, self._operand(node.operand, node.op))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        key, name, of_a_column = spelled(node), spelled(node.func), _categorized(node) is not None
        stateful = _is_stateful_call(node)
        self.generic_visit(node)
        if stateful:
            node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(key))))
        if _ARITHMETIC.fullmatch(name):
            node.args = [_call("_number", argument) for argument in node.args]
        if of_a_column:
            node.args[0] = _call("_whole", node.args[0])
        return node

    def _operand(self, node: ast.expr, operator: ast.AST) -> ast.expr:
        if type(operator) not in _LOGICAL:
            return _call("_number", self.visit(node))
        context = ast.Constant(spelled(node)), ast.Constant(_LOGICAL[type(operator)])
        return _call("_truth", self.visit(node), *context)


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _dotted(node: ast.AST) -> list[str] | None:
    """The parts of `a.b.c`."""
    if isinstance(node, ast.Attribute):
        return (start := _dotted(node.value)) and [*start, node.attr]
    return [node.id] if type(node) is ast.Name else None


def _categorized(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[Column(name=name), *_]):
            return name
    return None


def _is_stateful_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and is_stateful(NAMES.get(node.func.id))
