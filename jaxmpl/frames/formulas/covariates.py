"""Building the matrix of a formula's ordinary terms from a frame, and building it again for new rows."""

import copy
import dataclasses
from collections.abc import Collection, Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.column_values import ColumnValues, read_covariate
from jaxmpl.frames.formulas.expressions import Expression
from jaxmpl.frames.formulas.formula import declared_factors, factors_of, is_lookup, term_name, used_columns
from jaxmpl.frames.formulas.safe_formulas import unlisted_part
from jaxmpl.frames.formulas.transforms import TransformState, refuse_other_levels
from jaxmpl.frames.formulas.width import refuse_too_wide
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column_as_it_is, column_of_levels, finite_numbers, level_codes
from jaxmpl.tables.rows import refuse_rows

# Formulaic's record of how it coded one factor: its kind, and a state that may have "categories" and "contrasts".
Encoder: TypeAlias = tuple[Factor.Kind, dict[str, Any]]

_DEPENDS_ON_OTHER_ROWS = (
    "A term of the formula depends on the other rows, as `x - x.mean()` does, so on new rows it would not mean what "
    "it meant in the fit. Use `center`, `scale`, `bs` or `cr`, which remember the fit, or compute it as a column."
)

# Whether a term depends on the other rows is tried on about so many of the rows at the ends of the columns.
_EXTREME_ROWS_TRIED = 12


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A parsed formula, with what its transforms and factors learned from the rows of the fit.

    Attributes:
        formula: The parsed terms.
        states: What each call of a stateful transform learned, by the text of the call.
        encoders: Formulaic's record of each factor's levels, by the text of the factor.
        counting: Whether true plus true is 2. It is false only for a model saved in format 1, whose fit took that
            sum to be true.
    """

    formula: SimpleFormula
    states: dict[str, TransformState] = dataclasses.field(default_factory=dict)
    encoders: dict[str, Encoder] = dataclasses.field(default_factory=dict)
    counting: bool = True

    def apply(self, table: dict[str, ColumnValues], index: pd.Index) -> tuple[np.ndarray, ModelSpec, "Recipe"]:
        """Evaluate the formula on some columns, whose rows `index` labels for messages.

        Returns:
            The matrix without its intercept, formulaic's account of its columns, and a copy of the recipe that has
            anything that was newly learned.
        """
        rows = pd.RangeIndex(len(index))
        states = copy.deepcopy(self.states)
        factor_values = self._evaluate_factors(table, rows, states)
        self._refuse_new_levels(factor_values, table, index)

        x, spec = self._encode(factor_values, rows)
        for name, is_bad in zip(spec.column_names[1:], ~np.isfinite(x.T), strict=True):
            fault = f"The term {name!r} is not finite"
            refuse_rows(is_bad, index, fault, "Change the transform, or remove those rows.")
        return x, spec, dataclasses.replace(self, states=states, encoders=spec.encoder_state)

    def _evaluate_factors(
        self, table: dict[str, ColumnValues], rows: pd.RangeIndex, states: dict[str, TransformState]
    ) -> dict[str, object]:
        """Return the value of each factor, by its text. What the transforms learn is added to `states`."""
        columns = {name: pd.Series(values, rows, name=name, copy=False) for name, values in table.items()}
        factor_values = {}
        for factor in factors_of(self.formula):
            if is_lookup(factor):
                factor_values[factor.expr] = columns[factor.expr]
            else:
                value = Expression(factor.expr, table).evaluate(columns, states, self.counting)
                factor_values[factor.expr] = _checked_value(value, factor, len(rows))
        return factor_values

    def _refuse_new_levels(
        self, factor_values: dict[str, object], table: dict[str, ColumnValues], index: pd.Index
    ) -> None:
        """Raise `DataError` if a computed factor has a level that the fit never saw. A column was checked as read."""
        for text, (_, state) in self.encoders.items():
            is_computed = text in factor_values and text not in table
            if is_computed and "categories" in state:
                name = Expression(text, table).categorized or text
                refuse_other_levels(factor_values[text], state["categories"], name, index)

    def _encode(self, factor_values: dict[str, object], rows: pd.RangeIndex) -> tuple[np.ndarray, ModelSpec]:
        """Have formulaic code the factors and multiply them into terms. Return its matrix less the intercept."""
        terms = [_with_lookups(term, factor_values) for term in self.formula]
        spec = ModelSpec(SimpleFormula(terms), output="pandas", na_action="ignore", encoder_state=dict(self.encoders))
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(pd.DataFrame(index=rows), context=factor_values)
            x = matrix.iloc[:, 1:].to_numpy(float, copy=True)
        except (FormulaicError, ArithmeticError, LookupError, ValueError, TypeError) as error:
            raise DataError(f"The formula cannot be evaluated: {error}") from None
        return x, matrix.model_spec


def _with_lookups(term: Term, computed: Collection[str]) -> Term:
    """Return the term with its `computed` factors marked as lookups, so that formulaic does not evaluate them."""
    factors = []
    for factor in term.factors:
        if term.degree and factor.expr in computed:
            factors.append(Factor(factor.expr, eval_method="lookup"))
        else:
            factors.append(factor)
    return Term(factors)


def _checked_value(value: object, factor: Factor, n_rows: int) -> object:
    """Return a computed factor in a form that formulaic can code. Raise `DataError` if it lacks a value for a row."""
    is_wrapped = isinstance(value, FactorValues)
    unwrapped = value.__wrapped__ if isinstance(value, FactorValues) else value
    # A spline gives a dictionary of columns.
    if not isinstance(unwrapped, dict) and getattr(unwrapped, "shape", ())[:1] != (n_rows,):
        raise DataError(f"The term {factor.expr} does not give a value for each row.")

    dtype = getattr(value, "dtype", None)
    is_numpy_text = getattr(dtype, "kind", "") == "U"
    if is_numpy_text and not is_wrapped:
        return pd.Series(value, dtype=object)
    return value


@dataclasses.dataclass(frozen=True)
class Covariates:
    """The ordinary terms of a fit, which turn any frame into a matrix with the fit's levels, contrasts and splines.

    Attributes:
        recipe: How to compute the terms. It is `None` if they are just numeric columns, as formulaic would then take
            longer than the fit.
        columns: The columns of the frame that the terms read.
        levels: The levels of those columns that are factors.
        names: The name of each column of the matrix.
        terms: The positions in the matrix of each term's columns, by the term's name.
        row_by_row: Whether a row's values depend on that row alone. If not, new rows are refused.
    """

    recipe: Recipe | None
    columns: list[str]
    levels: dict[str, list[Hashable]]
    names: list[str]
    terms: dict[str, list[int]]
    row_by_row: bool = True

    def factor_levels(self) -> dict[str, list[Hashable]]:
        """Return each factor's levels, by the factor as it was written, such as `C(site)`."""
        if self.recipe is None:
            return {}
        encoders = self.recipe.encoders
        return {name: list(state["categories"]) for name, (_, state) in encoders.items() if "categories" in state}

    def factors(self) -> dict[str, tuple[list[Hashable], Hashable | None]]:
        """Return each factor's levels and its reference level, which is `None` if its contrasts have none.

        A loaded model has no record of its contrasts, and so returns no factors.
        """
        if self.recipe is None:
            return {}
        factors = {}
        for name, (_, state) in self.recipe.encoders.items():
            if "contrasts" in state:
                levels = list(state["categories"])
                coding = np.asarray(state["contrasts"].get_coding_matrix())
                factors[name] = (levels, _reference_level(levels, coding))
        return factors

    @property
    def learns_only_levels(self) -> bool:
        """Whether any subset of the rows would give the same columns by itself, so long as it has every level."""
        if self.recipe is None:
            return True
        return _is_all_listed(self.recipe.formula, self.columns) and not any(self.recipe.states.values())

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the matrix of new rows, whose columns mean what they meant in the fit."""
        if not self.row_by_row:
            raise DataError(_DEPENDS_ON_OTHER_ROWS)
        table = {name: self._read_new_column(frame, name) for name in self.columns}
        if self.recipe is None:
            return _side_by_side(table, len(frame))

        x, spec, new_recipe = self.recipe.apply(table, frame.index)
        positions = pd.Index(spec.column_names[1:]).get_indexer(self.names)
        # A transform that found no state has learned one from the new rows.
        has_learned = repr(new_recipe.states) != repr(self.recipe.states)
        if has_learned or (positions < 0).any():
            raise DataError(_DEPENDS_ON_OTHER_ROWS)
        if positions.tolist() == list(range(x.shape[1])):
            return x
        return x[:, positions]

    def _read_new_column(self, frame: pd.DataFrame, name: str) -> ColumnValues:
        """Return a column of new rows as the fit had it: as numbers, or as a factor with the fit's levels."""
        series = column_of_levels(frame, name, "the formula", self.levels.get(name, []))
        refuse_rows(series.isna().to_numpy(), frame.index, f"Column {name!r} is missing", "Give it a value.")
        if name not in self.levels:
            return finite_numbers(series)
        levels = self.levels[name]
        return pd.Categorical.from_codes(level_codes(series, levels), pd.Index(levels, dtype=object), ordered=True)

    def without(self, terms: Collection[str]) -> tuple["Covariates", list[int]]:
        """Return the covariates with some terms left out, and the positions of the columns that remain.

        The other terms are coded as before, which they might not be if the formula itself lacked those terms.
        """
        kept_terms = {name: positions for name, positions in self.terms.items() if name not in terms}
        kept_columns = [position for positions in kept_terms.values() for position in positions]
        places = {position: place for place, position in enumerate(kept_columns)}
        renumbered_terms = {name: [places[own] for own in positions] for name, positions in kept_terms.items()}
        kept_names = [self.names[position] for position in kept_columns]
        return dataclasses.replace(self, names=kept_names, terms=renumbered_terms), kept_columns

    def only(self, terms: Collection[str], table: dict[str, ColumnValues]) -> tuple["Covariates", list[int]]:
        """Return what `without` does for all the other terms, but reading only the columns that these need.

        `table` has the columns of the fit.
        """
        covariates, positions = self.without(self.terms.keys() - set(terms))
        if self.recipe is None or not terms:
            return dataclasses.replace(covariates, recipe=None, columns=covariates.names, levels={}), positions

        # How an interaction is coded depends on the terms within it, so those are still computed.
        kept = [set(term.factors) for term in covariates.parsed_terms().values()]
        needed = [term for term in self.recipe.formula if any(factors.issuperset(term.factors) for factors in kept)]
        texts = {factor.expr for factor in factors_of(needed)}
        recipe = dataclasses.replace(
            self.recipe,
            formula=SimpleFormula([self.recipe.formula[0], *needed]),
            encoders={text: encoder for text, encoder in self.recipe.encoders.items() if text in texts},
        )
        columns = used_columns(needed, pd.DataFrame(columns=self.columns))
        _, spec, _ = recipe.apply({name: table[name] for name in columns}, pd.RangeIndex(len(table[columns[0]])))
        if not set(covariates.names) <= set(spec.column_names):
            return covariates, positions
        levels = {name: values for name, values in self.levels.items() if name in columns}
        return dataclasses.replace(covariates, recipe=recipe, columns=columns, levels=levels), positions

    def parsed_terms(self) -> dict[str, Term]:
        """Return formulaic's terms, by their names in `terms`. A formula of plain numeric columns has none."""
        if self.recipe is None:
            return {}
        parsed = {term_name(term): term for term in self.recipe.formula}
        return {name: term for name, term in parsed.items() if name in self.terms}


def _reference_level(levels: list[Hashable], coding: np.ndarray) -> Hashable | None:
    """Return the first level that the contrasts code as all zeros, if there is one."""
    for level, row in zip(levels, coding, strict=True):
        if not row.any():
            return level
    return None


def build_covariates(
    formula: SimpleFormula,
    frame: pd.DataFrame,
    shrunk: Collection[str] = (),
    learned: dict[str, TransformState] | None = None,
    for_lasso: bool = False,
) -> tuple[np.ndarray, Covariates, dict[str, ColumnValues]]:
    """Evaluate a formula on the rows of a fit.

    Args:
        formula: The ordinary terms, from `parse`.
        frame: The rows, with no missing value in the formula's columns.
        shrunk: The terms that a ridge shrinks, which may have more columns than there are rows.
        learned: The states of an earlier fit's transforms, to be used and not learned again.
        for_lasso: Whether the lasso is to choose among the terms, of which there may then be any number.

    Returns:
        The matrix, the `Covariates` that build it for new rows, and the columns that were read.
    """
    columns = used_columns(formula, frame)
    declared = declared_factors(formula, columns)
    table = {}
    for name in columns:
        series = column_as_it_is(frame, name, "the formula")
        table[name] = read_covariate(series, is_declared_factor=name in declared)
    refuse_too_wide(formula, len(frame), table, shrunk, for_lasso)

    levels = {name: values.categories.tolist() for name, values in table.items() if isinstance(values, pd.Categorical)}
    terms_after_intercept = list(formula)[1:]
    if not levels and all(map(_is_plain_column, terms_after_intercept)):
        terms = {name: [position] for position, name in enumerate(columns)}
        covariates = Covariates(recipe=None, columns=columns, levels={}, names=columns, terms=terms)
        return _side_by_side(table, len(frame)), covariates, table

    x, spec, recipe = Recipe(formula=formula, states=learned or {}).apply(table, frame.index)
    covariates = Covariates(
        recipe=recipe,
        columns=columns,
        levels=levels,
        names=list(spec.column_names[1:]),
        terms=_positions_of_terms(spec),
        row_by_row=_is_row_by_row(recipe, table, x),
    )
    return x, covariates, table


def _positions_of_terms(spec: ModelSpec) -> dict[str, list[int]]:
    """Return each term's columns in the matrix without the intercept. Raise `DataError` for a term that has none."""
    terms = {}
    for term, indices in spec.term_indices.items():
        if term.degree:
            terms[term_name(term)] = [index - 1 for index in indices]

    for name, positions in terms.items():
        if not positions:
            message = f"The term {name!r} is constant: it has one level in the rows used. Remove it."
            raise DataError(message, status="MISSING_LEVEL")
    return terms


def _is_all_listed(formula: SimpleFormula, columns: Collection[str]) -> bool:
    """Return whether the formula uses only the listed functions, which are known to work row by row."""
    return all(unlisted_part(factor, columns) is None for factor in factors_of(formula))


def _is_row_by_row(recipe: Recipe, table: dict[str, ColumnValues], x: np.ndarray) -> bool:
    """Return whether the rows at the ends of each column keep their values when they come alone, as new rows may."""
    if _is_all_listed(recipe.formula, table):
        return True

    extreme_rows = np.unique([x.argmin(axis=0), x.argmax(axis=0)])
    stride = 1 + len(extreme_rows) // _EXTREME_ROWS_TRIED
    for row in [*extreme_rows[::stride], len(x) // 2, len(x) - 1]:
        one_row = {name: values[[row]] for name, values in table.items()}
        try:
            alone, _, _ = recipe.apply(one_row, pd.Index([row]))
        except DataError:
            return False
        if alone.shape != x[[row]].shape:
            return False
        if (np.abs(alone - x[row]) > 1e-9 * np.abs(x).max(axis=0)).any():
            return False
    return True


def _is_plain_column(term: Term) -> bool:
    return len(term.factors) == 1 and is_lookup(term.factors[0])


def _side_by_side(table: dict[str, ColumnValues], n_rows: int) -> np.ndarray:
    """Return numeric columns as a matrix, which may have no columns."""
    if not table:
        return np.zeros((n_rows, 0))
    return np.column_stack(list(table.values()))
