"""From a frame to the matrix of covariates, by a formula; and the same again for new rows."""

import copy
import dataclasses
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from pandas.api import types

from jaxmpl.engine.options import MAX_PENALIZED_TERMS, MAX_TERMS
from jaxmpl.frames.formulas.expressions import Expression
from jaxmpl.frames.formulas.formula import declared_factors, factors_of, is_lookup, used_columns
from jaxmpl.frames.formulas.safe_formulas import unlisted_part
from jaxmpl.frames.formulas.transforms import refuse_other_levels
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import fit_bytes, require_memory
from jaxmpl.tables.cells import is_mostly_numbers
from jaxmpl.tables.cells import is_number as is_spelled_number
from jaxmpl.tables.columns import (
    categories,
    column_as_it_is,
    column_of_levels,
    finite_numbers,
    level_codes,
    refuse_dates,
)
from jaxmpl.tables.rows import refuse_rows

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_REBUILT = (
    "A term of the formula depends on the other rows, as `x - x.mean()` does, so on new rows it would not mean what "
    "it meant in the fit. Use `center`, `scale`, `bs` or `cr`, which remember the fit, or compute it as a column."
)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A formula, with what its transforms and factors learned from the rows of the fit.

    Attributes:
        formula: The parsed terms.
        states: Of each call of a stateful transform, by its text.
        encoders: Formulaic's record of each factor's levels.
        counting: False only for a model saved in format 1, whose fit took true plus true to be true.
    """

    formula: SimpleFormula
    states: dict[str, Any] = dataclasses.field(default_factory=dict)
    encoders: dict[str, Any] = dataclasses.field(default_factory=dict)
    counting: bool = True

    def apply(self, table: dict[str, Any], index: pd.Index) -> tuple[np.ndarray, ModelSpec, "Recipe"]:
        """The matrix without its intercept, formulaic's account of it, and the recipe with anything newly learned."""
        rows, states = pd.RangeIndex(len(index)), copy.deepcopy(self.states)
        series = {name: pd.Series(values, rows, name=name, copy=False) for name, values in table.items()}
        values = {
            factor.expr: series[factor.expr]
            if is_lookup(factor)
            else _checked(Expression(factor.expr, table).evaluate(series, states, self.counting), factor, len(rows))
            for factor in factors_of(self.formula)
        }
        for text, (_, state) in self.encoders.items():
            if "categories" in state and text in values and text not in table:
                refuse_other_levels(
                    values[text], state["categories"], Expression(text, table).categorized or text, index
                )
        looked_up = [
            Term(
                [Factor(f.expr, eval_method="lookup") if f.expr in values and term.degree else f for f in term.factors]
            )
            for term in self.formula
        ]
        spec = ModelSpec(
            SimpleFormula(looked_up), output="pandas", na_action="ignore", encoder_state=dict(self.encoders)
        )
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=rows), context=values)
            x = matrix.iloc[:, 1:].to_numpy(float, copy=True)
        except (FormulaicError, ArithmeticError, LookupError, ValueError, TypeError) as error:
            raise DataError(f"The formula cannot be evaluated: {error}") from None
        spec = matrix.model_spec
        for name, bad in zip(spec.column_names[1:], ~np.isfinite(x.T), strict=True):
            refuse_rows(bad, index, f"The term {name!r} is not finite", "Change the transform, or remove those rows.")
        return x, spec, dataclasses.replace(self, states=states, encoders=spec.encoder_state)


def _checked(value: Any, factor: Factor, rows: int) -> Any:
    plain = value.__wrapped__ if isinstance(value, FactorValues) else value
    if not isinstance(plain, dict) and getattr(plain, "shape", ())[:1] != (rows,):
        raise DataError(f"The term {factor.expr} does not give a value for each row.")
    if not isinstance(value, FactorValues) and getattr(getattr(value, "dtype", None), "kind", "") == "U":
        return pd.Series(value, dtype=object)
    return value


@dataclasses.dataclass(frozen=True)
class Covariates:
    """How a frame becomes a matrix. Levels, contrasts and spline terms are those of the fit.

    `names` has one entry for each coefficient, and `terms` the coefficients of each term of the formula.
    `recipe` is `None` if the terms are just numeric columns, as formulaic would then take longer than the fit.
    """

    recipe: Recipe | None
    columns: list[str]
    levels: dict[str, list[Any]]
    names: list[str]
    terms: dict[str, list[int]]
    row_by_row: bool = True

    def factor_levels(self) -> dict[str, list[Any]]:
        """Each factor's levels, by the factor as it was written."""
        encoders = {} if self.recipe is None else self.recipe.encoders
        return {name: list(state["categories"]) for name, (_, state) in encoders.items() if "categories" in state}

    def factors(self) -> dict[str, tuple[list[Any], Any]]:
        """Each factor's levels, and its reference level if its contrasts have one. A loaded model has none."""
        found = {}
        for name, (_, state) in ({} if self.recipe is None else self.recipe.encoders).items():
            if "contrasts" in state:
                levels, coding = list(state["categories"]), np.asarray(state["contrasts"].get_coding_matrix())
                references = [level for level, row in zip(levels, coding, strict=True) if not row.any()]
                found[name] = levels, references[0] if references else None
        return found

    @property
    def learns_only_levels(self) -> bool:
        """Whether any of the rows would give the same columns by themselves, so long as they have every level."""
        if self.recipe is None:
            return True
        listed = all(unlisted_part(factor, self.columns) is None for factor in factors_of(self.recipe.formula))
        return listed and not any(self.recipe.states.values())

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The covariates of new rows."""
        if not self.row_by_row:
            raise DataError(_REBUILT)
        table: dict[str, Any] = {}
        for name in self.columns:
            series = column_of_levels(frame, name, "the formula", self.levels.get(name, []))
            refuse_rows(series.isna().to_numpy(), frame.index, f"Column {name!r} is missing", "Give it a value.")
            if name in self.levels:
                levels = pd.Index(self.levels[name], dtype=object)
                table[name] = pd.Categorical.from_codes(level_codes(series, self.levels[name]), levels, ordered=True)
            else:
                table[name] = finite_numbers(series)
        if self.recipe is None:
            return _side_by_side(table, len(frame))
        x, spec, recipe = self.recipe.apply(table, frame.index)
        positions = pd.Index(spec.column_names[1:]).get_indexer(self.names)
        # A transform that found no state has learned one from the new rows.
        if repr(recipe.states) != repr(self.recipe.states) or (positions < 0).any():
            raise DataError(_REBUILT)
        return x if positions.tolist() == list(range(x.shape[1])) else x[:, positions]

    def without(self, terms: list[str]) -> tuple["Covariates", list[int]]:
        """Some terms get no coefficients, but the others are coded as before. Also, the columns that remain."""
        kept = [index for term, found in self.terms.items() if term not in terms for index in found]
        rest = {term: list(map(kept.index, found)) for term, found in self.terms.items() if term not in terms}
        return dataclasses.replace(self, names=[self.names[index] for index in kept], terms=rest), kept

    def parsed_terms(self) -> dict[str, Term]:
        """By their names in `terms`. Plain numeric columns have none."""
        found = [] if self.recipe is None else self.recipe.formula
        return {name: term for term in found if (name := _name_of(term)) in self.terms}


def _name_of(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def build_covariates(
    formula: SimpleFormula, frame: pd.DataFrame, shrunk: Collection[str] = (), learned: dict[str, Any] | None = None
) -> tuple[np.ndarray, Covariates, dict[str, Any]]:
    """The matrix of a frame that has no missing values, the recipe for new rows, and the columns read.

    The terms that are `shrunk` by a penalty may have more columns than there are rows. Transforms keep what they
    have `learned` in an earlier fit.
    """
    used = used_columns(formula, frame)
    declared = declared_factors(formula, used)
    table = {name: _covariate(column_as_it_is(frame, name, "the formula"), name in declared) for name in used}
    _refuse_too_wide(formula, len(frame), table, shrunk)
    levels = {name: values.categories.tolist() for name, values in table.items() if isinstance(values, pd.Categorical)}
    if not levels and all(map(_is_column, list(formula)[1:])):
        columns = list(table)
        terms = {name: [position] for position, name in enumerate(columns)}
        return _side_by_side(table, len(frame)), Covariates(None, columns, {}, columns, terms), table

    x, spec, recipe = Recipe(formula, learned or {}).apply(table, frame.index)
    terms = {_name_of(term): [i - 1 for i in found] for term, found in spec.term_indices.items() if term.degree}
    for term, found in terms.items():
        if not found:
            message = f"The term {term!r} is constant: it has one level in the rows used. Remove it."
            raise DataError(message, status="MISSING_LEVEL")
    names = list(spec.column_names[1:])
    return x, Covariates(recipe, list(table), levels, names, terms, _is_row_by_row(recipe, table, x)), table


def _is_row_by_row(recipe: Recipe, table: dict[str, Any], x: np.ndarray) -> bool:
    """Whether the rows at the ends of each column keep their values when they come alone, as new rows may."""
    if all(unlisted_part(factor, table) is None for factor in factors_of(recipe.formula)):
        return True
    ends = np.unique([x.argmin(axis=0), x.argmax(axis=0)])
    for row in [*ends[:: 1 + len(ends) // 12], len(x) // 2, len(x) - 1]:
        try:
            alone = recipe.apply({name: values[[row]] for name, values in table.items()}, pd.Index([row]))[0]
        except DataError:
            return False
        if alone.shape != x[[row]].shape or (np.abs(alone - x[row]) > 1e-9 * np.abs(x).max(axis=0)).any():
            return False
    return True


def _is_column(term: Term) -> bool:
    return len(term.factors) == 1 and is_lookup(term.factors[0])


def _side_by_side(table: dict[str, np.ndarray], rows: int) -> np.ndarray:
    return np.column_stack(list(table.values())) if table else np.zeros((rows, 0))


def _covariate(series: pd.Series, declared: bool) -> Any:
    if not (declared and series.dtype == object):
        refuse_dates(series)
    is_number = types.is_numeric_dtype(series) or types.is_bool_dtype(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return categories(series)
    if is_number or types.infer_dtype(series) in _NUMBER_KINDS:
        return finite_numbers(series)
    factor = categories(series)
    if not declared:
        refuse_dates(series, factor.categories)
    # Numbers must not become a factor because of a stray word among them, or because they came as text.
    texts = [str(level).strip() for level in factor.categories]
    numeric = np.array(list(map(is_spelled_number, texts)))
    are_codes = len(texts) <= 12 and all(map(str.isdigit, texts))
    if not declared and not are_codes and is_mostly_numbers(numeric, factor.codes):
        remedy = f"If it is a factor, write C({series.name}) in the formula."
        if numeric.all():
            raise DataError(
                f"Column {series.name!r} holds numbers as text. Convert it with `read_table` or pandas. {remedy}"
            )
        fault = f"Column {series.name!r} must hold numbers, but has {factor.categories[~numeric][0]!r}"
        refuse_rows(~numeric[factor.codes], series.index, fault, f"Correct the value, or leave it empty. {remedy}")
    return factor


def _refuse_too_wide(formula: SimpleFormula, rows: int, table: dict[str, Any], shrunk: Collection[str]) -> None:
    def width(factor: Factor) -> int:
        if factor.expr in table:
            values = table[factor.expr]
            return max(len(values.categories) - 1, 1) if isinstance(values, pd.Categorical) else 1
        levels = [len(pd.unique(table[name])) - 1 for name in declared_factors([Term([factor])], table)]
        # The degrees of freedom of a spline or a polynomial.
        asked = re.findall(r"\b(?:df|degree)=(\d+)|^(?:bs|c[crs]|poly)\([^,]*, (\d+)", factor.expr)
        return max([1, *levels, *(int("".join(found)) for found in asked)])

    widths = {_name_of(term): math.prod(map(width, term.factors)) for term in formula if term.degree}
    if (whole := sum(widths.values())) > MAX_PENALIZED_TERMS and shrunk:
        raise DataError(f"The formula gives {whole:,} columns; with `ridge`, the limit is {MAX_PENALIZED_TERMS:,}.")
    widths = {name: count for name, count in widths.items() if name not in shrunk}
    total = sum(widths.values())
    if total > MAX_TERMS or (total >= rows - 1 and max(widths.values(), default=0) > 5):
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The formula gives {total:,} columns for {rows:,} rows, {widths[widest]:,} of them from "
            f"{widest!r}. The limit is {MAX_TERMS}, and fewer than the rows. If that term is an identifier, "
            "remove it or pass it as `cluster`. To shrink many columns together, put them in `ridge(...)`."
        )
    require_memory(fit_bytes(rows, whole), f"{rows:,} rows of {whole:,} columns", "Use fewer terms.")
