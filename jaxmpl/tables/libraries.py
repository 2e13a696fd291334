"""This module makes a table of any library a pandas frame, with nothing lost on the way.

A Parquet file takes the same road, as an Arrow table.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa

# A float holds every whole number up to this, and merges those beyond.
LARGEST_EXACT = 2**53

# From pandas 3, a shallow copy is copied when either side is written to.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

# Below so many cells, a deep copy is cheap.
_FEW_CELLS = 10**6


def as_frame(table: object) -> pd.DataFrame:
    """Return a pandas frame for a pandas or Polars frame, an Arrow table, or a mapping of columns."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, dict):
        return _from_mapping(table)
    import narwhals

    wrapped = narwhals.from_native(table, eager_only=True, pass_through=True)
    if isinstance(wrapped, narwhals.DataFrame) and not wrapped.implementation.is_pandas_like():
        return from_arrow(wrapped.to_arrow())
    if hasattr(table, "to_pandas"):
        return pd.DataFrame(table.to_pandas())
    raise DataError(f"The data must be a data frame, not {type(table).__name__}.")


def own_copy(table: object) -> pd.DataFrame:
    """Return the table as a frame that the user's later edits do not reach."""
    frame = as_frame(table)
    return frame.copy(deep=frame.size < _FEW_CELLS or not _COPIES_ON_WRITE)


def _from_mapping(table: dict[Hashable, object]) -> pd.DataFrame:
    """Return the frame of a mapping from names to columns. Single values alone make one row."""
    try:
        if table and not any(map(types.is_list_like, table.values())):
            return pd.DataFrame([table])
        return pd.DataFrame({name: _as_column(values) for name, values in table.items()})
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}") from None


def _as_column(values: object) -> object:
    """Return one column of a mapping in a form that pandas takes without loss."""
    if hasattr(values, "to_pandas"):
        return _through_arrow(values)
    if isinstance(values, list) and any(type(value) is int and abs(value) > LARGEST_EXACT for value in values):
        # Beside a gap, pandas would make floats of these integers.
        return pd.array(values)
    return values


def _through_arrow(values: object) -> pd.api.extensions.ExtensionArray:
    """Return one column that Arrow can read as a pandas array, by the rules of `from_arrow`."""
    import pyarrow as pa

    frame = from_arrow(pa.table({"": values}))
    return frame[""].array


def from_arrow(table: "pa.Table", with_index: bool = True) -> pd.DataFrame:
    """Return an Arrow table as a frame, with the index that pandas stored in it if `with_index` is true.

    Long ids and int8 dosages stay integers beside a gap, and the order of the rows never picks a reference level.
    """
    import pyarrow as pa

    nullable_types = {pa.int8(): pd.Int8Dtype(), pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    types_mapper = None
    if any(values.null_count and values.type in nullable_types for values in table.columns):
        types_mapper = nullable_types.get
    frame = table.to_pandas(ignore_metadata=not with_index, types_mapper=types_mapper)
    _sort_undeclared_levels(frame, table.schema)
    return frame


def _sort_undeclared_levels(frame: pd.DataFrame, schema: "pa.Schema") -> None:
    """Sort, in place, the levels of each factor whose order nobody chose."""
    # Pandas and R write a factor's levels in the order that they were declared.
    schema_keys = set(schema.metadata or ())
    are_declared = b"pandas" in schema_keys or b"r" in schema_keys
    polars_factors = {field.name for field in schema if b"_PL_CATEGORICAL" in b"".join(field.metadata or ())}
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, pd.CategoricalDtype):
            continue
        factor = frame.iloc[:, position].array
        if frame.columns[position] in polars_factors or (not are_declared and _follows_the_rows(factor)):
            frame.isetitem(position, factor.reorder_categories(factor.categories.sort_values()))


def _follows_the_rows(factor: pd.Categorical) -> bool:
    """Return whether the factor is unordered, and has its levels just in the order in which they first occur."""
    codes_by_occurrence = pd.unique(factor.codes[factor.codes >= 0])
    return not factor.ordered and np.array_equal(codes_by_occurrence, np.arange(len(factor.categories)))


def typed_column(series: pd.Series) -> pd.Series:
    """Return a column that is an Arrow dictionary as a factor, and any other column as it is."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    import pyarrow as pa

    if not pa.types.is_dictionary(series.dtype.pyarrow_dtype):
        return series
    factor = _through_arrow(pa.array(series.array))
    return pd.Series(factor, index=series.index, name=series.name)


def is_blank(value: object) -> bool:
    """Return whether the value is text that shows nothing."""
    return isinstance(value, str) and not value.strip()


def without_blanks(series: pd.Series) -> pd.Series:
    """Return the column with blank text made missing, as it is in a file."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _without_blank_levels(series)
    if series.dtype == object:
        blank = np.fromiter(map(is_blank, series.to_numpy()), bool, len(series))
    elif types.is_string_dtype(series.dtype):
        blank = (series.str.isspace() | (series == "")).to_numpy(bool, na_value=False)
    else:
        return series
    if blank.any():
        return series.mask(blank)
    return series


def _without_blank_levels(series: pd.Series) -> pd.Series:
    levels = series.cat.categories
    if levels.dtype.kind != "O":
        return series
    blank_levels = list(filter(is_blank, levels))
    if blank_levels:
        return series.cat.remove_categories(blank_levels)
    return series
