"""Parsing a formula, and listing the factors and the columns in its terms.

A formula means what it would in R, or is refused here with the spelling to use.
"""

import functools
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.backticks import with_backticks, without_backticks
from jaxmpl.frames.formulas.expressions import Expression
from jaxmpl.frames.formulas.operators import checked_terms, is_literal
from jaxmpl.frames.formulas.spellings import check_expression, hint_for
from jaxmpl.frames.terms.syntax import Request, separated
from jaxmpl.runtime.errors import DataError


class _ParsedFormula(NamedTuple):
    """The ordinary terms of a formula, including those inside its special terms; and the special terms."""

    terms: SimpleFormula
    requests: tuple[Request, ...]


def parse(formula: object) -> SimpleFormula:
    """Return the ordinary terms of a right-hand side. They start with an intercept, whose part the baseline plays."""
    if not isinstance(formula, str):
        raise DataError(f'The formula must be text, such as "treatment + age", not {formula!r}.')
    return _parse(formula).terms


def requests_in(formula: str) -> tuple[Request, ...]:
    """Return the `tv`, `s` and `ridge` terms of a formula that `parse` has read."""
    return _parse(formula).requests


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> _ParsedFormula:
    terms, requests = separated(_read_terms(formula))
    for factor in factors_of(terms):
        if not is_lookup(factor):
            check_expression(Expression(factor.expr, ()))
    intercept = Term([Factor("1", eval_method="literal")])
    return _ParsedFormula(terms=SimpleFormula([intercept, *dict.fromkeys(terms)]), requests=requests)


def _read_terms(formula: str) -> list[Term]:
    """Return the terms as formulaic's parser finds them, without any intercept."""
    # Formulaic confuses quoted names that differ only in their symbols, so it sees stand-ins.
    text, quoted_names = without_backticks(formula.strip().removeprefix("~"))
    if "~" in _outside_brackets(text):
        raise DataError(
            f'The formula must be a right-hand side alone, such as "treatment + age", not {formula!r}. '
            "Name the times with `left` and `right`, or `time` and `event`."
        )

    try:
        tree = DefaultFormulaParser(include_intercept=False, feature_flags=set()).get_ast(text)
        if tree is None:
            return []
        terms_with_stand_ins = checked_terms(tree, quoted_names)
    except DataError:
        raise
    except (FormulaicError, SyntaxError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = with_backticks(str(error).splitlines()[0], quoted_names)
        raise DataError(f"The formula {formula!r} cannot be read: {cause.rstrip('.')}. {hint_for(text)}") from None

    terms = []
    for term in terms_with_stand_ins:
        if term.degree:
            terms.append(Term([_with_real_names(factor, quoted_names) for factor in term.factors]))
    return terms


def _outside_brackets(text: str) -> str:
    """Return the text without anything that stands between parentheses or braces."""
    without_innermost = re.sub(r"\([^()]*\)|\{[^{}]*\}", "", text)
    if without_innermost == text:
        return text
    return _outside_brackets(without_innermost)


def _with_real_names(factor: Factor, quoted_names: dict[str, str]) -> Factor:
    """Return the factor with each stand-in replaced by the name that it stands for."""
    # Formulaic would take a column named 1 for the intercept, so that one keeps its backticks.
    if is_lookup(factor) and quoted_names.get(factor.expr) != "1":
        return Factor(quoted_names.get(factor.expr, factor.expr), eval_method="lookup")
    return Factor(with_backticks(factor.expr, quoted_names), eval_method="python")


def is_lookup(factor: Factor) -> bool:
    """Return whether the factor is a column as it stands, and not an expression to compute."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def term_name(term: Term) -> str:
    """Return the name by which a fit knows a term: its factors, joined by colons."""
    return ":".join(factor.expr for factor in term.factors)


def factors_of(terms: Iterable[Term]) -> Iterator[Factor]:
    """Return the factors of the terms in order, each once, and without the intercept."""
    factors = (factor for term in terms for factor in term.factors if not is_literal(factor))
    return iter(dict.fromkeys(factors))


def columns_of(factor: Factor, available: Iterable[Hashable]) -> list[str]:
    """Return the columns that one factor reads, as the formula spells them. `available` is as in `Expression`."""
    if is_lookup(factor):
        return [factor.expr]
    return Expression(factor.expr, available).columns


def used_columns(terms: Iterable[Term], *frames: pd.DataFrame | None) -> list[str]:
    """Return the columns that the terms read from any of the frames, in order and each once."""
    available = []
    for frame in frames:
        if frame is not None:
            available.extend(frame.columns.tolist())
    names = (name for factor in factors_of(terms) for name in columns_of(factor, available))
    return list(dict.fromkeys(names))


def declared_factors(terms: Iterable[Term], names: Iterable[str]) -> set[str]:
    """Return the columns that the terms declare to be factors, by having them alone inside `C()`."""
    available = list(names)
    declared = set()
    for factor in factors_of(terms):
        if not is_lookup(factor):
            name = Expression(factor.expr, available).categorized
            if name is not None:
                declared.add(name)
    return declared
