"""The Python that a saved formula may hold. Each listed transform gives a row a value that depends on it alone."""

import ast
import keyword
from collections.abc import Collection

from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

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

KEYWORD_MARK = "\N{MIDDLE DOT} "


def stand_in(name: str) -> str:
    """Formulaic cannot take a column named by a Python keyword inside a call, so it gets another name there."""
    return name + KEYWORD_MARK if keyword.iskeyword(name) else name


def unlisted_part(factor: Factor, columns: Collection[str]) -> str | None:
    """The first part of the factor that is outside the list, if any. Nothing is evaluated."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return None if factor.expr in columns else factor.expr
    # Formulaic's own reading of backticks, so that what is checked is what would run.
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return None if isinstance(tree, ast.Constant) else factor.expr
        names = {*columns, *(alias for alias, name in aliases.items() if name in map(stand_in, columns))}
        part = _unlisted(tree, names, columns)
        return None if part is None else ast.unparse(part)
    except (SyntaxError, ValueError, IndexError, RecursionError):
        return factor.expr


def _unlisted(node: ast.expr, names: set[str], columns: Collection[str]) -> ast.expr | None:
    children: list[ast.expr] = []
    match node:
        case ast.Constant():
            pass
        case ast.Name() | ast.Attribute() if ast.unparse(node) in CONTRASTS:
            pass
        case ast.Name(id=name) if name in names:
            pass
        case ast.List(elts=items) | ast.Tuple(elts=items):
            children = items
        case ast.UnaryOp(operand=operand):
            children = [operand]
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS) and _is_bounded(node):
            children = [left, right]
        case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
            children = [left, right]
        case ast.Call(args=arguments, keywords=keywords) if _is_listed(node, columns):
            children = [*arguments, *(keyword.value for keyword in keywords)]
        case _:
            return node
    return next(filter(None, (_unlisted(child, names, columns) for child in children)), None)


def _is_bounded(node: ast.BinOp) -> bool:
    """Not `9**9**9`, nor a list or a string repeated."""
    sides = node.left, node.right
    if any(
        isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes) for side in sides
    ):
        return False
    return not isinstance(node.op, ast.Pow) or any(isinstance(part, ast.Name) for part in ast.walk(node))


def _is_listed(call: ast.Call, columns: Collection[str]) -> bool:
    name = ast.unparse(call.func)
    if name not in (*FUNCTIONS, *CONTRASTS) or any((keyword.arg or "_").startswith("_") for keyword in call.keywords):
        return False
    # Formulaic pastes the text of a call that keeps a state into more code, between double quotes.
    if getattr(TRANSFORMS.get(name), "__is_stateful_transform__", False) and {'"', "\\"} & set(ast.unparse(call)):
        return False
    if name != "Q":
        return True
    return not call.keywords and all(isinstance(item, ast.Constant) and item.value in columns for item in call.args)
