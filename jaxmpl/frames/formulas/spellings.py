"""What people write in a formula out of habit from R, and how it is spelled here."""

import ast
import builtins
import re

import numpy as np

from jaxmpl.frames.formulas.expressions import Expression, spelled
from jaxmpl.frames.formulas.transforms import NAMES
from jaxmpl.runtime.errors import DataError

_NATURAL = 'Write cr({x}, df={count}, constraints="center") for a natural cubic spline, or s({x}) for a penalized one.'
_ROLE = 'Take it out of the formula, and pass {name}="{bare}".'

# Each gets the function's `name`, its `arguments`, the first as `x` and as a `bare` name, and the next `count`.
_FUNCTIONS = {
    **dict.fromkeys(("factor", "ordered", "as_factor"), "Write C({x})."),
    **dict.fromkeys(("relevel", "fct_relevel"), 'Write C({x}, contr.treatment("the reference level")).'),
    **dict.fromkeys(("ns", "nsk", "rcs", "pspline"), _NATURAL),
    **dict.fromkeys(("tv", "s", "ridge"), "It must be a term of its own, and not inside another function."),
    "tt": "For an effect that changes with time, write tv({x}).",
    **dict.fromkeys(("cluster", "offset", "weights"), _ROLE),
    "strata": "Take it out of the formula, and pass strata={columns}.",
    "frailty": 'Take it out of the formula, and pass frailty="{bare}"; or for robust errors alone, cluster="{bare}".',
    "Surv": "The formula is a right-hand side alone. Name the times with `left` and `right`, or `time` and `event`.",
    "ifelse": "Write np.where({arguments}).",
    **dict.fromkeys(("pmin", "min"), "Write np.minimum({arguments})."),
    **dict.fromkeys(("pmax", "max"), "Write np.maximum({arguments})."),
    "c": "Write [{arguments}].",
    "cut": "Write C(np.digitize({x}, [the breaks], right=True)).",
    "interaction": "Write {crossed}.",
}

_SYMBOLS = {
    r"\bas\.(factor|ordered|character)\b": "For a factor, write C(x).",
    r"\bas\.(numeric|integer)\b": "A comparison, such as I(age > 60), is already a number.",
    r"\bis\.na\b": "Rows with missing values are dropped: compute such a column before fitting.",
    r"%in%": "For %in%, write np.isin(x, [1, 2]).",
    r"%[%/]%?": "For %% and %/%, write % and //, inside I().",
    r"&&|\|\||!(?!=)": "Write &, | and ~ for and, or and not, inside I(), as in I((age > 60) & ~treated).",
    r"::": "Leave out the name of the R package.",
    r"(^|[\s+])\.($|[\s+-])": "List the columns: the dot does not stand for all of them.",
    r"(^|\+)[^()]*[<>=]": "Put a comparison inside I(), as in I(age > 60).",
    r"\|": 'For a random intercept, pass its column as frailty="..."; for robust errors, cluster="...".',
}


def hint_for(text: str) -> str:
    """The likeliest remedy for a formula that cannot be parsed."""
    hints = (hint for pattern, hint in _SYMBOLS.items() if re.search(pattern, text))
    return next(hints, "Put a name that has spaces or symbols between backticks.")


def check_expression(expression: Expression) -> None:
    """Raise `DataError` for a function that does not exist here, or an operator that Python reads unlike R."""
    for node in ast.walk(expression.tree):
        if (remedy := _remedy(node)) is not None:
            raise DataError(f"The formula has {spelled(node)}, which cannot be used. {remedy}")


def _remedy(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name)) if name not in NAMES:
            return _for_function(name, node)
        case ast.Call(func=ast.Name(id="log") | ast.Attribute(attr="log"), args=[x, *_]) if (
            node.args[1:] or node.keywords
        ):
            return f"For another base, write I(log({spelled(x)}) / log(the base)), or log2 or log10."
        case ast.BinOp(op=ast.BitXor()) if not _compares(node):
            return f"For a power, write ** for ^, as in I({spelled(node).replace(' ^ ', '**')})."
        case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return "Write &, | and ~ for and, or and not, with each comparison between parentheses."
        case ast.Compare(left=left, comparators=others) if others[1:] or any(map(_is_loose_logic, [left, *others])):
            return "Put each comparison between parentheses, as in I((age > 60) & (age < 80))."
    return None


def _for_function(name: str, call: ast.Call) -> str | None:
    arguments = [spelled(argument) for argument in call.args] or ["x"]
    if name in _FUNCTIONS and not (hasattr(builtins, name) and len(arguments) == 1):
        bare = [argument.strip("`") for argument in arguments]
        counts = [*arguments[1:], *(spelled(item.value) for item in call.keywords if item.arg == "df"), "3"]
        return _FUNCTIONS[name].format(
            name=name,
            arguments=", ".join(arguments),
            x=arguments[0],
            bare=bare[0],
            count=counts[0],
            columns=repr(bare if bare[1:] else bare[0]).replace("'", '"'),
            crossed=" * ".join(arguments),
        )
    if hasattr(builtins, name):
        return None
    return f"Write np.{name}({', '.join(arguments)})." if hasattr(np, name) else "There is no such function."


def _compares(node: ast.AST) -> bool:
    """Whether this is made of comparisons alone."""
    if isinstance(node, ast.BinOp):
        return _compares(node.left) and _compares(node.right)
    return _compares(node.operand) if isinstance(node, ast.UnaryOp) else isinstance(node, ast.Compare)


def _is_loose_logic(side: ast.AST) -> bool:
    """Python reads `flag & age > 60` as `(flag & age) > 60`."""
    return isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr) and not _compares(side)
