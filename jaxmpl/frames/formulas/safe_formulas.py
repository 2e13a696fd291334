"""The Python that a saved formula may hold. Each listed transform gives a row a value that depends on it alone."""

import ast
from collections.abc import Collection

from formulaic.parser.types import Factor

from jaxmpl.engine.options import MAX_TERMS
from jaxmpl.frames.formulas.expressions import Column, Expression, spelled
from jaxmpl.frames.formulas.transforms import NAMES, is_stateful
from jaxmpl.runtime.errors import DataError

_OF_NUMBERS = ("abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "square", "sin", "cos", "floor", "ceil")
CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)
FUNCTIONS = (
    *("C", "I", "Q", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"),
    *("abs", "exp", "log", "log10", "log2"),
    *(f"np.{name}" for name in (*_OF_NUMBERS, "minimum", "maximum", "clip", "where")),
)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def unlisted_part(factor: Factor, columns: Collection[str]) -> str | None:
    """The first part of the factor that is outside the list, if any. Nothing is evaluated."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return None if factor.expr in columns else factor.expr
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return None if factor.expr.replace(".", "", 1).isdecimal() else factor.expr
    try:
        # What is checked is the very tree that would run.
        part = _unlisted(Expression(factor.expr, columns).tree, columns)
        return None if part is None else spelled(part)
    except (DataError, RecursionError):
        return factor.expr


def _unlisted(node: ast.expr, columns: Collection[str]) -> ast.expr | None:
    children: list[ast.expr] = []
    match node:
        case ast.Constant():
            pass
        case Column(name=name):
            return None if name in columns else node
        case ast.Name() | ast.Attribute() if spelled(node) in CONTRASTS:
            pass
        case ast.List(elts=items) | ast.Tuple(elts=items):
            children = items
        case ast.UnaryOp(operand=operand):
            children = [operand]
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS) and _is_bounded(node):
            children = [left, right]
        case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
            children = [left, right]
        case ast.Call(args=arguments, keywords=keywords) if _is_listed(node):
            children = [*arguments, *(keyword.value for keyword in keywords)]
        case _:
            return node
    return next(filter(None, (_unlisted(child, columns) for child in children)), None)


def _is_bounded(node: ast.BinOp) -> bool:
    """Not `9**9**9`, nor a list or a string repeated."""
    sides = node.left, node.right
    if any(
        isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes) for side in sides
    ):
        return False
    return not isinstance(node.op, ast.Pow) or any(isinstance(part, Column) for part in ast.walk(node))


def _is_listed(call: ast.Call) -> bool:
    name = spelled(call.func)
    hidden = any((keyword.arg or "_").startswith("_") for keyword in call.keywords)
    # A proper `Q` has become a column.
    return name in (*FUNCTIONS, *CONTRASTS) and name != "Q" and not hidden and _has_plain_options(call)


def _has_plain_options(call: ast.Call) -> bool:
    """A transform takes no text but a word, and no more degrees of freedom than a fit has columns."""
    if not is_stateful(NAMES.get(spelled(call.func))):
        return True
    options = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if any(
        isinstance(item, ast.Constant) and isinstance(item.value, str) and not item.value.isalpha() for item in options
    ):
        return False
    sizes = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    sizes += call.args[1 : {"bs": 4, "poly": 2, "cr": 2, "cs": 2, "cc": 2}.get(spelled(call.func), 0) : 2]
    return all(map(_is_small, sizes))


def _is_small(node: ast.expr) -> bool:
    match node:
        case ast.Constant(value=value):
            return value is None or (isinstance(value, int | float) and value <= MAX_TERMS)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return _is_small(left) and _is_small(right)
    return False
