"""Finding the special terms `tv`, `s` and `ridge` in a parsed formula, and reading their options."""

import ast
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.expressions import Column, Expression, spelled
from jaxmpl.runtime.errors import DataError

MOST_KNOTS = 40

_OPTIONS_OF_KIND = {
    "tv": ("breaks", "smoothing", "knots"),
    "s": ("smoothing", "knots"),
    "ridge": ("smoothing", "scale"),
}

# A ridge over many columns whose text is longer than this is labelled by its first and last column.
_LONGEST_LABEL = 60


class Request(NamedTuple):
    """A special term as it was written in the formula, before any data are seen.

    Attributes:
        kind: `"tv"`, `"s"` or `"ridge"`.
        label: The term's name in tables and messages.
        inner: The names of the ordinary terms inside it.
        breaks: The times that divide a `tv` term into periods.
        smoothing: The λ of its penalty, or `None` to choose it from the data.
        knots: The number of interior knots, or `None` for the default.
        scale: Whether a ridge allows for the variance of each column.
    """

    kind: str
    label: str
    inner: tuple[str, ...]
    breaks: tuple[float, ...] | None = None
    smoothing: float | None = None
    knots: int | None = None
    scale: bool = True


def separated(terms: list[Term]) -> tuple[list[Term], tuple[Request, ...]]:
    """Return the terms with each special one replaced by the ordinary terms inside it, and the special terms."""
    ordinary_terms = []
    requests = []
    for term in dict.fromkeys(terms):
        call = _special_call_in(term)
        if call is None:
            ordinary_terms.append(term)
            continue
        if len(term.factors) > 1:
            raise DataError(
                f"{spelled(call)} cannot be part of an interaction. Keep it as a term of its own, and write "
                "the interaction with the column itself, as in s(age) + arm + age:arm."
            )
        factors = _inner_factors(call)
        ordinary_terms.extend(Term([factor]) for factor in factors)
        inner = tuple(dict.fromkeys(factor.expr for factor in factors))
        requests.append(_read_request(call, inner))

    _refuse_shared_terms(requests)
    return ordinary_terms, tuple(requests)


def _special_call_in(term: Term) -> ast.Call | None:
    """Return the first of the term's factors that is a call of `tv`, `s` or `ridge`, if any is."""
    python_factors = [factor for factor in term.factors if factor.eval_method is Factor.EvalMethod.PYTHON]
    trees = [Expression(factor.expr, ()).tree for factor in python_factors]
    for tree in trees:
        if isinstance(tree, ast.Call) and spelled(tree.func) in _OPTIONS_OF_KIND:
            return tree
    return None


def _refuse_shared_terms(requests: list[Request]) -> None:
    """Raise `DataError` for an ordinary term that is inside two special terms."""
    label_of_term: dict[str, str] = {}
    for request in requests:
        for name in request.inner:
            first_label = label_of_term.setdefault(name, request.label)
            if first_label != request.label:
                raise DataError(f"{name!r} is in both {first_label} and {request.label}. Keep it in one of them.")


def _inner_factors(call: ast.Call) -> list[Factor]:
    """Return the positional arguments of a special term, each as a factor of the formula."""
    kind = spelled(call.func)
    if kind == "ridge":
        has_right_arguments = len(call.args) >= 1
        expected = "columns"
        remedy = "Put commas between the columns"
    else:
        has_right_arguments = len(call.args) == 1
        expected = "one column, and then options by name"
        remedy = f"Give each column a `{kind}` of its own"
    if not has_right_arguments:
        raise DataError(f"{spelled(call)} cannot be used: `{kind}` takes {expected}.")

    factors = []
    for argument in call.args:
        if isinstance(argument, Column):
            factors.append(Factor(argument.name, eval_method="lookup"))
        elif isinstance(argument, ast.Name):
            factors.append(Factor(argument.id, eval_method="lookup"))
        elif isinstance(argument, ast.Call | ast.Compare):
            factors.append(Factor(spelled(argument), eval_method="python"))
        else:
            raise DataError(f"{spelled(call)} cannot be used. {remedy}; for arithmetic, write I({spelled(argument)}).")
    return factors


def _read_request(call: ast.Call, inner: tuple[str, ...]) -> Request:
    """Return a special term with its options checked. They must be literals, and none of them is run."""
    kind = spelled(call.func)
    label = spelled(call)
    allowed = _OPTIONS_OF_KIND[kind]

    options = {}
    for keyword in call.keywords:
        if keyword.arg not in allowed:
            raise DataError(f"`{kind}` has no option {keyword.arg!r}. It takes {', '.join(allowed)}.")
        option = _OPTIONS[keyword.arg]
        try:
            options[keyword.arg] = option.check(ast.literal_eval(keyword.value))
        except (ArithmeticError, TypeError, ValueError):
            raise DataError(f"In {label}, `{keyword.arg}` must be {option.requirement}.") from None
    if "breaks" in options and len(options) > 1:
        raise DataError(f"In {label}, `breaks` gives each period a free coefficient, so nothing is smoothed.")

    if len(label) > _LONGEST_LABEL and len(inner) > 3:
        label = f"ridge({inner[0]}, ..., {inner[-1]})"
    return Request(kind=kind, label=label, inner=inner, **options)


def _checked_number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ValueError
    return float(value)


def _checked_breaks(value: object) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value]
    times = tuple(map(_checked_number, values))
    is_increasing = list(times) == sorted(set(times))
    if not 0 < len(times) <= MOST_KNOTS or not is_increasing or times[0] == 0:
        raise ValueError
    return times


def _checked_knots(value: object) -> int:
    if type(value) is not int or not 1 <= value <= MOST_KNOTS:
        raise ValueError
    return value


def _checked_flag(value: object) -> bool:
    if type(value) is not bool:
        raise ValueError
    return value


class _Option(NamedTuple):
    """An option of the special terms.

    Attributes:
        check: Returns the value as the field of `Request` with the option's name holds it, or raises `ValueError`.
        requirement: What the value must be, in words that finish a message.
    """

    check: Callable[[object], Any]
    requirement: str


_OPTIONS = {
    "breaks": _Option(
        check=_checked_breaks,
        requirement=f"up to {MOST_KNOTS} positive times in increasing order, such as [12, 24]",
    ),
    "smoothing": _Option(check=_checked_number, requirement="a finite number that is not negative"),
    "knots": _Option(check=_checked_knots, requirement=f"a number of interior knots from 1 to {MOST_KNOTS}"),
    "scale": _Option(check=_checked_flag, requirement="True or False"),
}
