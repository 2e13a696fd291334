"""Reading a formula. It means what it would in R, or is refused here with the spelling to use."""

import functools
import keyword
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from jaxmpl.frames.formulas.expressions import Expression, without_backticks
from jaxmpl.frames.formulas.spellings import check_expression, hint_for
from jaxmpl.frames.terms.syntax import Request, separated
from jaxmpl.runtime.errors import DataError

_OUTCOME = "Name the times with `left` and `right`, or `time` and `event`."
_MOST_PRODUCTS = 100_000


def parse(formula: Any) -> SimpleFormula:
    """The ordinary terms of the right-hand side, always with an intercept: the baseline plays that part."""
    if not isinstance(formula, str):
        raise DataError(f'The formula must be text, such as "treatment + age", not {formula!r}.')
    return _parse(formula)[0]


def requests_in(formula: str) -> tuple[Request, ...]:
    """The `tv`, `s` and `ridge` terms of a formula that `parse` has read."""
    return _parse(formula)[1]


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> tuple[SimpleFormula, tuple[Request, ...]]:
    # Formulaic confuses quoted names that differ only in their symbols, so it sees stand-ins.
    text, names = without_backticks(formula.strip().removeprefix("~"))
    if "~" in _outside_brackets(text):
        raise DataError(
            f'The formula must be a right-hand side alone, such as "treatment + age", not {formula!r}. {_OUTCOME}'
        )
    try:
        tree = DefaultFormulaParser(include_intercept=False, feature_flags=set()).get_ast(text)
        found = [] if tree is None else _terms_of(tree, names)
    except DataError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = _restored(str(error).splitlines()[0], names)
        raise DataError(f"The formula {formula!r} cannot be read: {cause.rstrip('.')}. {hint_for(text)}") from None
    terms = [Term([_with_names(factor, names) for factor in term.factors]) for term in found if term.degree]
    terms, requests = separated(terms)
    for factor in factors_of(terms):
        if not is_lookup(factor):
            check_expression(Expression(factor.expr, ()))
    return SimpleFormula([Term([Factor("1", eval_method="literal")]), *dict.fromkeys(terms)]), requests


def _outside_brackets(text: str) -> str:
    shorter = re.sub(r"\([^()]*\)|\{[^{}]*\}", "", text)
    return text if shorter == text else _outside_brackets(shorter)


def _terms_of(node: ASTNode | Token, names: dict[str, str]) -> list[Term]:
    """Outside `I()`, an operator combines terms. Where it would drop or rescale one, arithmetic was surely meant."""
    if isinstance(node, ASTNode):
        sides = [_terms_of(argument, names) for argument in node.args]
        if (fault := _fault(node.operator.symbol, sides)) is not None:
            meant = _restored(_as_python(node), names)
            raise DataError(f"In a formula, {meant} {fault}. For the arithmetic, write I({meant}).")
    return list(node.to_terms(context={}))


def _fault(symbol: str, sides: list[list[Term]]) -> str | None:
    numbers = [[f.expr for term in side for f in term.factors if _is_literal(f)] for side in sides]
    if symbol in ("**", "^"):
        power = numbers[1][0] if len(sides[1]) == len(numbers[1]) == 1 else ""
        if not power.isdigit() or numbers[0] or len(sides[0]) < 2 or int(power) == 0:
            return None if power == "1" else "is not a power, but the interactions among terms"
        if len(sides[0]) ** min(int(power), 20) > _MOST_PRODUCTS:
            raise DataError(f"The formula asks for too many interactions: {len(sides[0])} terms to the power {power}.")
        together = {factor for term in sides[0] for factor in term.factors}
        return "adds no term" if int(power) > 1 and len(sides[0]) == 2 ** len(together) - 1 else None
    if symbol in ("+", "-"):
        if any(number != "1" for side in numbers for number in side):
            return "does not add or subtract a number"
        kept, removed = ([[], *sides])[-2:]
        unknown = symbol == "-" and any(term.degree and term not in kept for term in removed)
        return "does not subtract, but removes a term that is not there" if unknown else None
    if any(numbers):
        return "does not multiply or divide by a number"
    for one, other in (sides, sides[::-1]) if sides else ():
        if len(one) == 1 and any(factor in term.factors for factor in one[0].factors for term in other):
            return "adds nothing, since a term's interaction with itself is itself"
    return None


def _as_python(node: ASTNode | Token) -> str:
    if not isinstance(node, ASTNode):
        return node.token
    symbol = {":": "*", "^": "**"}.get(node.operator.symbol, node.operator.symbol)
    # A sum's earlier terms are not part of the mistake.
    arguments = list(node.args)
    while symbol in "+-" and len(arguments) == 2 and isinstance(first := arguments[0], ASTNode):
        if first.operator.symbol != "+":
            break
        arguments[0] = list(first.args)[-1]
    parts = [f"({_as_python(part)})" if isinstance(part, ASTNode) else part.token for part in arguments]
    if symbol == "*" and parts[0] == parts[-1]:
        return f"{parts[0]}**2"
    return symbol + parts[0] if len(parts) == 1 else (symbol if symbol == "**" else f" {symbol} ").join(parts)


def _with_names(factor: Factor, names: dict[str, str]) -> Factor:
    # Formulaic would take a column named 1 for the intercept, so that one keeps its backticks.
    if is_lookup(factor) and names.get(factor.expr) != "1":
        return Factor(names.get(factor.expr, factor.expr), eval_method="lookup")
    return Factor(_restored(factor.expr, names), eval_method="python")


def _restored(text: str, names: dict[str, str]) -> str:
    def spelled(match: re.Match[str]) -> str:
        name = names.get(match[0], match[0])
        # Python would read x² as x2.
        is_plain = name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
        return name if name == match[0] or is_plain else f"`{name}`"

    return re.sub(r"\w+", spelled, text)


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def is_lookup(factor: Factor) -> bool:
    """Whether the factor is a column as it stands."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def factors_of(terms: Iterable[Term]) -> Iterator[Factor]:
    """Each once, without the intercept."""
    return iter(dict.fromkeys(factor for term in terms for factor in term.factors if not _is_literal(factor)))


def columns_of(factor: Factor, available: Iterable[Any]) -> list[str]:
    """The columns that one factor reads, as the formula spells them."""
    return [factor.expr] if is_lookup(factor) else Expression(factor.expr, available).columns


def used_columns(terms: Iterable[Term], *frames: pd.DataFrame | None) -> list[str]:
    """The columns that the terms read, from any of the frames."""
    known = [name for frame in frames if frame is not None for name in frame.columns.tolist()]
    return list(dict.fromkeys(name for factor in factors_of(terms) for name in columns_of(factor, known)))


def declared_factors(terms: Iterable[Term], names: Iterable[str]) -> set[str]:
    """Those of the columns that stand alone inside `C()`."""
    names = list(names)
    found = (Expression(factor.expr, names).categorized for factor in factors_of(terms) if not is_lookup(factor))
    return {name for name in found if name is not None}
