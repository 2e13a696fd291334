"""Refusing a formula that would give too many columns, before its matrix is built."""

import math
import re
from collections.abc import Collection

import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxmpl.engine.options import MAX_PENALIZED_TERMS, MAX_TERMS
from jaxmpl.frames.formulas.column_values import ColumnValues
from jaxmpl.frames.formulas.formula import declared_factors, term_name
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import fit_bytes, require_memory

# The degrees of freedom of a spline or a polynomial, given by name or as the second argument.
_DEGREES_OF_FREEDOM = re.compile(r"\b(?:df|degree)=(\d+)|^(?:bs|c[crs]|poly)\([^,]*, (\d+)")

# Too few rows are blamed on a term only if it has more columns than this.
_WIDE_TERM = 5

_COPIES_IN_A_LASSO = 8


def refuse_too_wide(
    formula: SimpleFormula, n_rows: int, table: dict[str, ColumnValues], shrunk: Collection[str], for_lasso: bool
) -> None:
    """Raise `DataError` if the formula gives more columns than the engine, the rows or the memory allow.

    The terms that are `shrunk` by a ridge have a higher limit, and may have more columns than there are rows.
    The lasso gives the engine none of its columns, so only the memory limits those.
    """
    widths = {}
    for term in formula:
        if term.degree:
            widths[term_name(term)] = math.prod(_width_of(factor, table) for factor in term.factors)
    n_columns = sum(widths.values())
    if for_lasso:
        needed = _COPIES_IN_A_LASSO * 8 * n_rows * n_columns
        require_memory(needed, f"{n_rows:,} rows of {n_columns:,} columns", "Use fewer terms.")
        return
    if shrunk and n_columns > MAX_PENALIZED_TERMS:
        raise DataError(f"The formula gives {n_columns:,} columns; with `ridge`, the limit is {MAX_PENALIZED_TERMS:,}.")

    free_widths = {name: width for name, width in widths.items() if name not in shrunk}
    n_free = sum(free_widths.values())
    has_wide_term = max(free_widths.values(), default=0) > _WIDE_TERM
    if n_free > MAX_TERMS or (n_free >= n_rows - 1 and has_wide_term):
        widest = max(free_widths, key=lambda name: free_widths[name])
        raise DataError(
            f"The formula gives {n_free:,} columns for {n_rows:,} rows, {free_widths[widest]:,} of them from "
            f"{widest!r}. The limit is {MAX_TERMS}, and fewer than the rows. If that term is an identifier, "
            "remove it or pass it as `cluster`. To shrink many columns together, put them in `ridge(...)`."
        )

    require_memory(fit_bytes(n_rows, n_columns), f"{n_rows:,} rows of {n_columns:,} columns", "Use fewer terms.")


def _width_of(factor: Factor, table: dict[str, ColumnValues]) -> int:
    """Estimate the number of columns that one factor gives, without evaluating it."""
    if factor.expr in table:
        values = table[factor.expr]
        if isinstance(values, pd.Categorical):
            return max(len(values.categories) - 1, 1)
        return 1

    widths = [1]
    for name in declared_factors([Term([factor])], table):
        widths.append(len(pd.unique(table[name])) - 1)
    for by_name, by_position in _DEGREES_OF_FREEDOM.findall(factor.expr):
        widths.append(int(by_name or by_position))
    return max(widths)
