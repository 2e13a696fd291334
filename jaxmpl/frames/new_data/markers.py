"""A table of markers, checked against the rows of a fit and read a few columns at a time."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.design import selector
from jaxmpl.frames.sample import Sample
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import as_frame, numbers


class Markers:
    """Nothing is copied until it is asked for, so the table may be a memory map.

    `missing` is the codes of a missing value. If it is `None`, those are the negative values of int8 dosages.
    """

    def __init__(self, table: Any, sample: Sample, missing: Any) -> None:
        if isinstance(table, pd.Series):
            table = table.to_frame()
        elif isinstance(table, dict) or hasattr(table, "to_pandas"):
            table = as_frame(table).reset_index(drop=True)
            table = table.set_axis(sample.given) if len(table) == len(sample.given) else table
        elif not isinstance(getattr(table, "dtype", None), np.dtype) and not isinstance(table, pd.DataFrame):
            table = np.asarray(table)
        self._table = table[:, None] if len(table.shape) == 1 else table
        _check_rows(self._table, sample)
        self._rows, self._codes, self._assumed = selector(sample.kept), _checked_codes(missing), set[int]()
        is_frame = isinstance(table, pd.DataFrame)
        self.names = (table.columns if is_frame else pd.RangeIndex(self._table.shape[1])).set_names(
            "marker" if not is_frame or table.columns.nlevels == 1 else table.columns.names
        )

    def read(self, columns: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """The values of the rows used, in their own type; and which are missing, if any are."""
        block = self._block(columns)[self._rows]
        gaps = [np.ma.getmaskarray(block)] if np.ma.is_masked(block) else []
        values = np.ma.getdata(block, subok=False)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            for name in self.names[columns][np.isinf(values).any(axis=0)][:1]:
                raise DataError(f"The marker {name!r} has an infinite value. Correct it, or make it missing.")
            gaps.append(np.isnan(values))
        if self._codes is not None:
            gaps += [values == code for code in self._codes]
        elif values.dtype == np.int8 and (least := values.min()) < 0:
            gaps.append(values < 0)
            self._assumed.add(int(least))
        absent = np.logical_or.reduce(gaps) if gaps[1:] else next(iter(gaps), None)
        return values, absent if absent is not None and absent.any() else None

    def warn_of_assumed_codes(self) -> None:
        """Once the table has been read. A marker may also be coded -1, 0, 1."""
        if self._assumed:
            code = min(self._assumed)
            warn(
                f"Negative int8 dosages, such as {code}, were taken to be missing. If that is right, pass "
                f"missing={code} to say so. If they are real values, pass missing=[].",
                DataWarning,
            )

    def _block(self, columns: slice) -> np.ndarray:
        if not isinstance(self._table, pd.DataFrame):
            return np.asanyarray(self._table[:, columns])
        part = self._table.iloc[:, columns]
        kinds = set(part.dtypes)
        if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "biuf":
            return part.to_numpy()
        found = np.column_stack([numbers(series) for _, series in part.items()])
        if self._codes is None:
            assumed = (found < 0) & [kind == np.int8 for kind in part.dtypes]
            self._assumed.update(found[assumed][:1].astype(int).tolist())
            found[assumed] = np.nan
        return found


def _checked_codes(missing: Any) -> list[float] | None:
    codes = None if missing is None else np.atleast_1d(missing)
    if codes is not None and (codes.ndim > 1 or codes.dtype.kind not in "iuf"):
        raise DataError(f"`missing` must be a number or a list of numbers, such as -1; not {missing!r}.")
    return None if codes is None else codes.tolist()


def _check_rows(table: Any, sample: Sample) -> None:
    rows = len(sample.given)
    if len(table.shape) != 2 or not (isinstance(table, pd.DataFrame) or table.dtype.kind in "biuf"):
        raise DataError("`markers` must be a frame or an array of numbers, with a column for each marker.")
    if table.shape[0] != rows:
        hint = " It seems to have a row for each marker: pass `markers.T`." * (table.shape[1] == rows)
        hint = hint or " Include the rows that the fit dropped." * (table.shape[0] == len(sample.weights))
        raise DataError(f"`markers` has {table.shape[0]:,} rows, but {rows:,} were given to `fit`.{hint}")
    if (
        isinstance(table, pd.DataFrame)
        and not table.index.equals(sample.given)
        and table.index.isin(sample.given).all()
    ):
        raise DataError(
            "`markers` has the index labels of the fit's frame, but in another order. To match the rows by label, "
            "pass `markers.loc[frame.index]`; to match them by position, `markers.set_axis(frame.index)`."
        )
