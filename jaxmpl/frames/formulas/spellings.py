"""Recognizing what people write in a formula out of habit from R, and telling them how it is spelled here."""

import ast
import builtins
import re

import numpy as np

from jaxmpl.frames.formulas.expressions import Expression, spelled
from jaxmpl.frames.formulas.transforms import FORMULA_NAMES
from jaxmpl.runtime.errors import DataError

_USE_A_SPLINE = (
    'Write cr({x}, df={count}, constraints="center") for a natural cubic spline, or s({x}) for a penalized one.'
)
_USE_A_KEYWORD = 'Take it out of the formula, and pass {name}="{bare}".'

# The remedy for each function that a formula cannot call. `_fill_in` explains the fields of these templates.
_FUNCTION_REMEDIES = {
    **dict.fromkeys(("factor", "ordered", "as_factor"), "Write C({x})."),
    **dict.fromkeys(("relevel", "fct_relevel"), 'Write C({x}, contr.treatment("the reference level")).'),
    **dict.fromkeys(("ns", "nsk", "rcs", "pspline"), _USE_A_SPLINE),
    **dict.fromkeys(("tv", "s", "ridge"), "It must be a term of its own, and not inside another function."),
    "tt": "For an effect that changes with time, write tv({x}).",
    **dict.fromkeys(("cluster", "offset", "weights"), _USE_A_KEYWORD),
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

# The remedy for each pattern in a formula that cannot be parsed. The first that matches is given.
_SYNTAX_REMEDIES = {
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
    """Return the likeliest remedy for a formula that cannot be parsed."""
    for pattern, remedy in _SYNTAX_REMEDIES.items():
        if re.search(pattern, text):
            return remedy
    return "Put a name that has spaces or symbols between backticks."


def check_expression(expression: Expression) -> None:
    """Raise `DataError` for a function that does not exist here, or an operator that Python reads unlike R."""
    for node in ast.walk(expression.tree):
        remedy = _remedy_for(node)
        if remedy is not None:
            raise DataError(f"The formula has {spelled(node)}, which cannot be used. {remedy}")


def _remedy_for(node: ast.AST) -> str | None:
    """Return what to write in place of one node of an expression, or `None` if it can stay."""
    match node:
        case ast.Call(func=ast.Name(id=name)) if name not in FORMULA_NAMES:
            return _remedy_for_function(name, node)
        case ast.Call(func=ast.Name(id="log") | ast.Attribute(attr="log"), args=[x, *others]):
            if others or node.keywords:
                return f"For another base, write I(log({spelled(x)}) / log(the base)), or log2 or log10."
        case ast.BinOp(op=ast.BitXor()) if not _is_made_of_comparisons(node):
            as_power = spelled(node).replace(" ^ ", "**")
            return f"For a power, write ** for ^, as in I({as_power})."
        case ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return "Write &, | and ~ for and, or and not, with each comparison between parentheses."
        case ast.Compare() if _lacks_parentheses(node):
            return "Put each comparison between parentheses, as in I((age > 60) & (age < 80))."
    return None


def _remedy_for_function(name: str, call: ast.Call) -> str | None:
    """Return the remedy for a call of a function that formulas do not define, or `None` if Python itself does."""
    arguments = [spelled(argument) for argument in call.args] or ["x"]
    is_builtin = hasattr(builtins, name)
    # With one argument, as in max(age), Python's own function does what R's would.
    works_as_in_r = is_builtin and len(arguments) == 1
    if name in _FUNCTION_REMEDIES and not works_as_in_r:
        return _fill_in(_FUNCTION_REMEDIES[name], name, arguments, call.keywords)
    if is_builtin:
        return None
    if hasattr(np, name):
        return f"Write np.{name}({', '.join(arguments)})."
    return "There is no such function."


def _fill_in(template: str, name: str, arguments: list[str], keywords: list[ast.keyword]) -> str:
    """Fill in a remedy with the parts of the user's call.

    The fields are the function's `name`, and its `arguments` as they were written. The first argument is `x`, or
    `bare` without backticks. `count` is the degrees of freedom. `columns` has the arguments as a Python literal, and
    `crossed` has them as an interaction.
    """
    bare_names = [argument.strip("`") for argument in arguments]
    columns = bare_names if len(bare_names) > 1 else bare_names[0]

    # The degrees of freedom are the second argument, or else the keyword `df`, or else 3.
    df_keywords = [spelled(keyword.value) for keyword in keywords if keyword.arg == "df"]
    counts = [*arguments[1:], *df_keywords, "3"]
    return template.format(
        name=name,
        arguments=", ".join(arguments),
        x=arguments[0],
        bare=bare_names[0],
        count=counts[0],
        columns=repr(columns).replace("'", '"'),
        crossed=" * ".join(arguments),
    )


def _is_made_of_comparisons(node: ast.AST) -> bool:
    """Return whether the node is a comparison, or only combines comparisons."""
    if isinstance(node, ast.BinOp):
        return _is_made_of_comparisons(node.left) and _is_made_of_comparisons(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_made_of_comparisons(node.operand)
    return isinstance(node, ast.Compare)


def _lacks_parentheses(comparison: ast.Compare) -> bool:
    """Return whether a comparison is chained, or has `&` or `|` on one side.

    Python reads `flag & age > 60` as `(flag & age) > 60`.
    """
    if len(comparison.comparators) > 1:
        return True
    for side in (comparison.left, *comparison.comparators):
        is_logical = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        if is_logical and not _is_made_of_comparisons(side):
            return True
    return False
