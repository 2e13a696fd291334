"""A table of any library as a pandas frame, with nothing lost on the way. A Parquet file takes the same road."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError

# A float holds every whole number up to this, and merges those beyond.
LARGEST_EXACT = 2**53

# From pandas 3, a shallow copy is copied when either side is written to. Below so many cells, a deep one is cheap.
_COPIES_ON_WRITE, _FEW_CELLS = int(pd.__version__.split(".")[0]) >= 3, 10**6


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame from a pandas or Polars frame, an Arrow table, or a mapping of columns."""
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


def own_copy(table: Any) -> pd.DataFrame:
    """As a frame that the user's later edits do not reach."""
    frame = as_frame(table)
    return frame.copy(deep=frame.size < _FEW_CELLS or not _COPIES_ON_WRITE)


def _from_mapping(table: dict[Any, Any]) -> pd.DataFrame:
    try:
        # Single values alone make one row.
        if table and not any(map(types.is_list_like, table.values())):
            return pd.DataFrame([table])
        return pd.DataFrame({name: _as_column(values) for name, values in table.items()})
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}") from None


def _as_column(values: Any) -> Any:
    if hasattr(values, "to_pandas"):
        import pyarrow as pa

        return from_arrow(pa.table({"": values}))[""].array
    is_long = isinstance(values, list) and any(type(value) is int and abs(value) > LARGEST_EXACT for value in values)
    return pd.array(values) if is_long else values


def from_arrow(table: Any, with_index: bool = True) -> pd.DataFrame:
    """Long ids and int8 dosages stay integers beside a gap, and the order of the rows never picks a reference level."""
    import pyarrow as pa

    exact = {pa.int8(): pd.Int8Dtype(), pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    has_gaps = any(values.null_count and values.type in exact for values in table.columns)
    frame = table.to_pandas(ignore_metadata=not with_index, types_mapper=exact.get if has_gaps else None)
    # Pandas and R write a factor's levels in the order that they were declared.
    are_declared = bool({b"pandas", b"r"} & set(table.schema.metadata or ()))
    from_polars = {field.name for field in table.schema if b"_PL_CATEGORICAL" in b"".join(field.metadata or ())}
    for at in np.flatnonzero([isinstance(kind, pd.CategoricalDtype) for kind in frame.dtypes]).tolist():
        factor = frame.iloc[:, at].array
        if frame.columns[at] in from_polars or (not are_declared and _follows_the_rows(factor)):
            frame.isetitem(at, factor.reorder_categories(factor.categories.sort_values()))
    return frame


def _follows_the_rows(factor: Any) -> bool:
    """Whether the levels of an unordered factor are just in the order in which they first occur."""
    firsts = pd.unique(factor.codes[factor.codes >= 0])
    return not factor.ordered and np.array_equal(firsts, np.arange(len(factor.categories)))


def typed_column(series: pd.Series) -> pd.Series:
    """With an Arrow dictionary as a factor."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    import pyarrow as pa

    if not pa.types.is_dictionary(series.dtype.pyarrow_dtype):
        return series
    return pd.Series(from_arrow(pa.table({"": pa.array(series.array)}))[""].array, series.index, name=series.name)


def is_blank(value: Any) -> bool:
    """Whether it is text that shows nothing."""
    return isinstance(value, str) and not value.strip()


def without_blanks(series: pd.Series) -> pd.Series:
    """Blank text is missing, as it is in a file."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        blanks = list(filter(is_blank, series.cat.categories)) if series.cat.categories.dtype.kind == "O" else []
        return series.cat.remove_categories(blanks) if blanks else series
    if series.dtype == object:
        blank = np.fromiter(map(is_blank, series.to_numpy()), bool, len(series))
    elif types.is_string_dtype(series.dtype):
        blank = (series.str.isspace() | (series == "")).to_numpy(bool, na_value=False)
    else:
        return series
    return series.mask(blank) if blank.any() else series
