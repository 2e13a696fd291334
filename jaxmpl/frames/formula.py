"""Covariates from a formula."""

import ast
import builtins
import copy
import functools
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from pandas.api import types

from jaxmpl.engine.options import MAX_TERMS
from jaxmpl.errors import DataError
from jaxmpl.frames.memory import fit_bytes, require_memory
from jaxmpl.frames.safe_formulas import KEYWORD_MARK, stand_in, unlisted_part
from jaxmpl.tables.cells import is_mostly_numbers
from jaxmpl.tables.cells import is_number as is_spelled_number
from jaxmpl.tables.columns import categories, column, finite_numbers, refuse_dates, refuse_rows

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_REBUILT = (
    "A term of the formula depends on the other rows, as `x - x.mean()` does, so on new rows it would not mean what "
    "it meant in the fit. Use `center`, `scale`, `bs` or `cr`, which remember the fit, or compute it as a column."
)


def parse(formula: Any) -> SimpleFormula:
    """The right-hand side, always with an intercept: the baseline plays that part."""
    if not isinstance(formula, str):
        raise DataError(f'The formula must be text, such as "treatment + age", not {formula!r}.')
    return _parse(formula)


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> SimpleFormula:
    try:
        text = re.sub(r"`([^`]*)`", lambda match: f"`{stand_in(match[1])}`", formula)
        parsed = Formula(text.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} "
            "Put a name that has spaces or symbols between backticks."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f'The formula must be a right-hand side alone, such as "treatment + age", not {formula!r}. '
            "Name the times with `left` and `right`, or `time` and `event`."
        )
    terms = [
        Term([Factor(_shown(f.expr), eval_method="lookup") if _is_lookup(f) else f for f in term.factors])
        for term in parsed
    ]
    return SimpleFormula([Term([Factor("1", eval_method="literal")]), *(term for term in terms if term.degree)])


def _is_lookup(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def _shown(text: object) -> str:
    """Without the marks of `stand_in`."""
    return str(text).replace(KEYWORD_MARK, "")


def used_columns(formula: SimpleFormula, frame: pd.DataFrame) -> list[str]:
    """The columns that the formula reads."""
    names = [name for term in formula for factor in term.factors for name in _columns_of(factor, frame)]
    return list(dict.fromkeys(names))


def _columns_of(factor: Factor, frame: pd.DataFrame) -> list[str]:
    if _is_lookup(factor):
        return [factor.expr]
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    # Formulaic finds the names by evaluating parts of the expression, which fails without the data.
    quoted = re.findall("`([^`]*)`", factor.expr)
    try:
        tree = ast.parse(re.sub("`[^`]*`", "(...)", factor.expr), mode="eval")
    except SyntaxError:
        raise DataError(f"The term {factor.expr} cannot be read. Put odd column names between backticks.") from None
    names = list(map(_shown, quoted))
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in functions:
            if node.id in frame.columns or not (node.id in TRANSFORMS or hasattr(builtins, node.id)):
                names.append(node.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
            names += [str(argument.value) for argument in node.args if isinstance(argument, ast.Constant)]
    return names


@dataclass(frozen=True)
class Covariates:
    """How a frame becomes a matrix. Levels, contrasts and spline terms are those of the fit.

    `names` has one entry for each coefficient, and `terms` the coefficients of each term of the formula.
    `spec` is `None` if the terms are just numeric columns, as formulaic would then take longer than the fit.
    """

    spec: ModelSpec | None
    columns: list[str]
    levels: dict[str, list[Any]]
    names: list[str]
    terms: dict[str, list[int]]
    row_by_row: bool = True

    def factors(self) -> dict[str, tuple[list[Any], Any]]:
        """Each factor's levels, and its reference level if its contrasts have one."""
        found = {}
        for name, (_, state) in ({} if self.spec is None else self.spec.encoder_state).items():
            if "contrasts" in state:
                levels, coding = list(state["categories"]), np.asarray(state["contrasts"].get_coding_matrix())
                references = [level for level, row in zip(levels, coding, strict=True) if not row.any()]
                found[_shown(name)] = levels, references[0] if references else None
        return found

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The covariates of new rows."""
        if not self.row_by_row:
            raise DataError(_REBUILT)
        table: dict[str, Any] = {}
        for name in self.columns:
            series = column(frame, name, "the formula")
            refuse_rows(series.isna().to_numpy(), frame.index, f"Column {name!r} is missing", "Give it a value.")
            if name in self.levels:
                codes = level_codes(series, self.levels[name])
                table[name] = pd.Categorical.from_codes(codes, pd.Index(self.levels[name], dtype=object))
            else:
                table[name] = finite_numbers(series)
        if self.spec is None:
            return _side_by_side(table, len(frame))
        # Formulaic fills in any state that it does not find, from the new rows.
        state = self.spec.transform_state
        x, spec = _evaluate(self.spec.update(transform_state=copy.deepcopy(state)), table, frame.index)
        if repr(spec.transform_state) != repr(state) or list(map(_shown, spec.column_names[1:])) != self.names:
            raise DataError(_REBUILT)
        return x


def level_codes(series: pd.Series, levels: list[Any]) -> np.ndarray:
    """The position of each value among the levels of the fit."""
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(series.astype(object), dtype=object))
    if (codes < 0).any():
        fault = f"Column {series.name!r} has the level {series[codes < 0].tolist()[0]!r}, which the fit never saw,"
        refuse_rows(codes < 0, series.index, fault, f"The levels are {', '.join(map(repr, levels[:12]))}.")
    return codes


def build_covariates(formula: SimpleFormula, frame: pd.DataFrame) -> tuple[np.ndarray, Covariates, dict[str, Any]]:
    """The matrix of a frame that has no missing values, the recipe for new rows, and the columns read."""
    used = used_columns(formula, frame)
    declared = declared_factors(formula, used)
    table = {name: _covariate(column(frame, name, "the formula"), name in declared) for name in used}
    _refuse_too_wide(formula, frame, table)
    levels = {name: values.categories.tolist() for name, values in table.items() if isinstance(values, pd.Categorical)}
    if not levels and all(map(_is_column, list(formula)[1:])):
        columns = list(table)
        terms = {name: [position] for position, name in enumerate(columns)}
        return _side_by_side(table, len(frame)), Covariates(None, columns, {}, columns, terms), table

    # A frame keeps each column in one piece, which is quicker to build and to check.
    x, spec = _evaluate(ModelSpec(formula=formula, output="pandas", na_action="ignore"), table, frame.index)
    terms = {_shown(term): [i - 1 for i in found] for term, found in spec.term_indices.items() if term.degree}
    for term, found in terms.items():
        if not found:
            raise DataError(f"The term {term!r} is constant: it has one level in the rows used. Remove it.")
    names = list(map(_shown, spec.column_names[1:]))
    return x, Covariates(spec, list(table), levels, names, terms, _is_row_by_row(spec, table, x)), table


def _is_row_by_row(spec: ModelSpec, table: dict[str, Any], x: np.ndarray) -> bool:
    """Whether the rows at the ends of each column keep their values when they come alone, as new rows may."""
    if all(unlisted_part(factor, table) is None for term in spec.formula for factor in term.factors):
        return True
    for row in np.unique([x.argmin(axis=0), x.argmax(axis=0)])[:8]:
        try:
            alone = _evaluate(spec, {name: values[[row]] for name, values in table.items()}, pd.Index([row]))[0]
        except DataError:
            return False
        if alone.shape != x[[row]].shape or (np.abs(alone - x[row]) > 1e-9 * np.abs(x).max(axis=0)).any():
            return False
    return True


def _is_column(term: Term) -> bool:
    return len(term.factors) == 1 and _is_lookup(term.factors[0])


def _side_by_side(table: dict[str, np.ndarray], rows: int) -> np.ndarray:
    return np.column_stack(list(table.values())) if table else np.zeros((rows, 0))


def declared_factors(formula: SimpleFormula, names: Iterable[str]) -> set[str]:
    """The columns that stand inside `C()`."""
    return {name for name in names for term in formula for factor in term.factors if _is_factor_of(factor, name)}


def _covariate(series: pd.Series, declared: bool) -> Any:
    refuse_dates(series)
    is_number = types.is_numeric_dtype(series) or types.is_bool_dtype(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return categories(series)
    if is_number or types.infer_dtype(series) in _NUMBER_KINDS:
        return finite_numbers(series)
    factor = categories(series)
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


def _evaluate(spec: ModelSpec, table: dict[str, Any], index: pd.Index) -> tuple[np.ndarray, ModelSpec]:
    # Whole numbers inside C() keep their spelling in the coefficients' names.
    table = table | {name: _whole(table[name]) for name in declared_factors(spec.formula, table)}
    table |= {stand_in(name): values for name, values in table.items()}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Formulaic would only warn of a level that the fit never saw, and code it as the reference.
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(pd.DataFrame(table, pd.RangeIndex(len(index)), copy=False), context={})
        x = matrix.iloc[:, 1:].to_numpy(float, copy=True)
    except (FormulaicError, DataMismatchWarning, ArithmeticError, LookupError, ValueError, TypeError) as error:
        raise DataError(f"The formula cannot be evaluated: {error}") from None
    for name, bad in zip(matrix.model_spec.column_names[1:], ~np.isfinite(x.T), strict=True):
        refuse_rows(
            bad, index, f"The term {_shown(name)!r} is not finite", "Change the transform, or remove those rows."
        )
    return x, matrix.model_spec


def _is_factor_of(factor: Factor, name: str) -> bool:
    return factor.expr.startswith(
        tuple(f"C({spelling}{end}" for spelling in (name, f"`{stand_in(name)}`", f"Q({name!r})") for end in ",)")
    )


def _whole(values: Any) -> Any:
    whole = isinstance(values, np.ndarray) and (values == np.round(values)).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values


def _refuse_too_wide(formula: SimpleFormula, frame: pd.DataFrame, table: dict[str, Any]) -> None:
    def width(factor: Factor) -> int:
        names = _columns_of(factor, frame)
        if factor.expr in table and isinstance(table[factor.expr], pd.Categorical):
            return max(len(table[factor.expr].categories) - 1, 1)
        levels = [len(pd.unique(table[name])) - 1 for name in names if _is_factor_of(factor, name)]
        # The degrees of freedom of a spline or a polynomial.
        asked = re.findall(r"\b(?:df|degree)=(\d+)|^(?:bs|c[crs]|poly)\([^,]*, (\d+)", factor.expr)
        return max([1, *levels, *(int("".join(found)) for found in asked)])

    widths = {str(term): math.prod(map(width, term.factors)) for term in formula if term.degree}
    total = sum(widths.values())
    if total > MAX_TERMS or (total >= len(frame) - 1 and max(widths.values(), default=0) > 5):
        widest = max(widths, key=lambda term: widths[term])
        raise DataError(
            f"The formula gives {total:,} columns for {len(frame):,} rows, {widths[widest]:,} of them from "
            f"{widest!r}. The limit is {MAX_TERMS}, and fewer than the rows. If that term is an identifier, "
            "remove it or pass it as `cluster`."
        )
    require_memory(fit_bytes(len(frame), total), f"{len(frame):,} rows of {total:,} columns", "Use fewer terms.")
