"""The list of the Python that a saved formula may hold, and the check of a factor against that list.

A saved model may come from anyone, so its formula must not be able to run arbitrary code. Each listed function also
gives a row a value that depends on that row alone, so a fit knows that a listed formula works for new rows.
"""

import ast
from collections.abc import Collection

from formulaic.parser.types import Factor

from jaxmpl.engine.options import MAX_TERMS
from jaxmpl.frames.formulas.expressions import Column, Expression, spelled
from jaxmpl.frames.formulas.transforms import FORMULA_NAMES, is_stateful
from jaxmpl.runtime.errors import DataError

_NUMPY_FUNCTIONS = (
    *("abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "square", "sin", "cos", "floor", "ceil"),
    *("minimum", "maximum", "clip", "where"),
)
CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
)
FUNCTIONS = (
    *("C", "I", "Q", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"),
    *("abs", "exp", "log", "log10", "log2"),
    *(f"np.{name}" for name in _NUMPY_FUNCTIONS),
)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)

# The positions of the arguments `df` and `degree`, which set the number of columns of a transform.
_SIZE_POSITIONS = {"bs": (1, 3), "poly": (1,), "cr": (1,), "cs": (1,), "cc": (1,)}


def unlisted_part(factor: Factor, columns: Collection[str]) -> str | None:
    """Return the text of the first part of a factor that is outside the list, or `None` if all of it is listed.

    The only names that it may read are those of the `columns`. Nothing is evaluated.
    """
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        if factor.expr in columns:
            return None
        return factor.expr
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        if factor.expr.replace(".", "", 1).isdecimal():
            return None
        return factor.expr

    try:
        # What is checked is the very tree that would run.
        node = _first_unlisted(Expression(factor.expr, columns).tree, columns)
        if node is None:
            return None
        return spelled(node)
    except (DataError, RecursionError):
        return factor.expr


def _first_unlisted(node: ast.expr, columns: Collection[str]) -> ast.expr | None:
    """Return the first node of a tree that is outside the list, or `None` if there is none."""
    children = _children_if_listed(node, columns)
    if children is None:
        return node
    for child in children:
        unlisted = _first_unlisted(child, columns)
        if unlisted is not None:
            return unlisted
    return None


def _children_if_listed(node: ast.expr, columns: Collection[str]) -> list[ast.expr] | None:
    """Return the children that remain to be checked if the node itself is listed, and `None` if it is not."""
    match node:
        case ast.Constant():
            return []
        case Column(name=name):
            return [] if name in columns else None
        case ast.Name() | ast.Attribute() if spelled(node) in CONTRASTS:
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS) and _is_bounded(node):
            return [left, right]
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if isinstance(comparison, _COMPARISONS):
            return [left, right]
        case ast.Call(args=arguments, keywords=keywords) if _is_listed_call(node):
            return [*arguments, *(keyword.value for keyword in keywords)]
    return None


def _is_bounded(node: ast.BinOp) -> bool:
    """Return whether an operation has a result of bounded size, unlike `9**9**9` or a list or a string repeated."""
    for side in (node.left, node.right):
        is_text = isinstance(getattr(side, "value", None), str | bytes)
        if is_text or isinstance(side, ast.List | ast.Tuple):
            return False
    if isinstance(node.op, ast.Pow):
        return any(isinstance(descendant, Column) for descendant in ast.walk(node))
    return True


def _is_listed_call(call: ast.Call) -> bool:
    """Return whether a call is of a listed function, with only such keywords and options as a user would give."""
    name = spelled(call.func)
    if name not in FUNCTIONS and name not in CONTRASTS:
        return False
    # A proper `Q` has become a column.
    if name == "Q":
        return False
    # A keyword such as `_state` reaches inside formulaic, and one without a name is `**`, which could hold any.
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        return False
    if is_stateful(FORMULA_NAMES.get(name)):
        return _has_plain_options(name, call)
    return True


def _has_plain_options(name: str, call: ast.Call) -> bool:
    """Return whether a transform is given no text but a word, and no more degrees of freedom than a fit has columns."""
    for option in [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
        if isinstance(option, ast.Constant) and isinstance(option.value, str) and not option.value.isalpha():
            return False

    sizes = [keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree")]
    for position in _SIZE_POSITIONS.get(name, ()):
        if position < len(call.args):
            sizes.append(call.args[position])
    return all(map(_is_small, sizes))


def _is_small(node: ast.expr) -> bool:
    """Return whether a size is `None`, a number within the limit on columns, or a sum or difference of such."""
    match node:
        case ast.Constant(value=value):
            return value is None or (isinstance(value, int | float) and value <= MAX_TERMS)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return _is_small(left) and _is_small(right)
    return False
