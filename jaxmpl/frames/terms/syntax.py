"""Finding `tv`, `s` and `ridge` in a parsed formula, and reading their options."""

import ast
import math
from typing import Any, NamedTuple

from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.expressions import Column, Expression, spelled
from jaxmpl.runtime.errors import DataError

_OPTIONS = {"tv": ("breaks", "smoothing", "knots"), "s": ("smoothing", "knots"), "ridge": ("smoothing", "scale")}
MOST_KNOTS = 40


class Request(NamedTuple):
    """One such term as it was written, and the names of the ordinary terms inside it."""

    kind: str
    label: str
    inner: tuple[str, ...]
    breaks: tuple[float, ...] | None = None
    smoothing: float | None = None
    knots: int | None = None
    scale: bool = True


def separated(terms: list[Term]) -> tuple[list[Term], tuple[Request, ...]]:
    """The formula with the ordinary terms in the place of those that hold them; and the requests."""
    plain, requests = [], []
    for term in dict.fromkeys(terms):
        calls = [call for factor in term.factors if (call := _call_in(factor)) is not None]
        if not calls:
            plain.append(term)
            continue
        if len(term.factors) > 1:
            raise DataError(
                f"{spelled(calls[0])} cannot be part of an interaction. Keep it as a term of its own, and write "
                "the interaction with the column itself, as in s(age) + arm + age:arm."
            )
        factors = _arguments(calls[0])
        plain += [Term([factor]) for factor in factors]
        requests.append(_request(calls[0], tuple(dict.fromkeys(factor.expr for factor in factors))))
    holders: dict[str, str] = {}
    for request in requests:
        for name in request.inner:
            if holders.setdefault(name, request.label) != request.label:
                raise DataError(f"{name!r} is in both {holders[name]} and {request.label}. Keep it in one of them.")
    return plain, tuple(requests)


def _call_in(factor: Factor) -> ast.Call | None:
    tree = Expression(factor.expr, ()).tree if factor.eval_method is Factor.EvalMethod.PYTHON else None
    return tree if isinstance(tree, ast.Call) and spelled(tree.func) in _OPTIONS else None


def _arguments(call: ast.Call) -> list[Factor]:
    kind = spelled(call.func)
    if not call.args or (len(call.args) > 1 and kind != "ridge"):
        takes = "columns" if kind == "ridge" else "one column, and then options by name"
        raise DataError(f"{spelled(call)} cannot be used: `{kind}` takes {takes}.")
    factors = []
    for argument in call.args:
        if isinstance(argument, ast.Name):
            factors.append(Factor(argument.name if isinstance(argument, Column) else argument.id, eval_method="lookup"))
        elif isinstance(argument, ast.Call | ast.Compare):
            factors.append(Factor(spelled(argument), eval_method="python"))
        else:
            remedy = "Put commas between the columns" if kind == "ridge" else f"Give each column a `{kind}` of its own"
            raise DataError(f"{spelled(call)} cannot be used. {remedy}; for arithmetic, write I({spelled(argument)}).")
    return factors


def _request(call: ast.Call, inner: tuple[str, ...]) -> Request:
    kind, label, options = spelled(call.func), spelled(call), {}
    for keyword in call.keywords:
        if keyword.arg not in _OPTIONS[kind]:
            raise DataError(f"`{kind}` has no option {keyword.arg!r}. It takes {', '.join(_OPTIONS[kind])}.")
        check, wanted = _CHECKS[keyword.arg]
        try:
            options[keyword.arg] = check(ast.literal_eval(keyword.value))
        except (ArithmeticError, TypeError, ValueError):
            raise DataError(f"In {label}, `{keyword.arg}` must be {wanted}.") from None
    if "breaks" in options and len(options) > 1:
        raise DataError(f"In {label}, `breaks` gives each period a free coefficient, so nothing is smoothed.")
    if len(label) > 60 and len(inner) > 3:
        label = f"ridge({inner[0]}, ..., {inner[-1]})"
    return Request(kind, label, inner, **options)


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not 0 <= value < math.inf:
        raise ValueError
    return float(value)


def _breaks(value: Any) -> tuple[float, ...]:
    times = tuple(map(_number, value if isinstance(value, list | tuple) else [value]))
    if not 0 < len(times) <= MOST_KNOTS or list(times) != sorted(set(times)) or times[0] == 0:
        raise ValueError
    return times


def _knots(value: Any) -> int:
    if type(value) is not int or not 1 <= value <= MOST_KNOTS:
        raise ValueError
    return value


def _truth(value: Any) -> bool:
    if type(value) is not bool:
        raise ValueError
    return value


_CHECKS: dict[str, Any] = {
    "breaks": (_breaks, f"up to {MOST_KNOTS} positive times in increasing order, such as [12, 24]"),
    "smoothing": (_number, "a finite number that is not negative"),
    "knots": (_knots, f"a number of interior knots from 1 to {MOST_KNOTS}"),
    "scale": (_truth, "True or False"),
}
