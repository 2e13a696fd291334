"""A table of markers, checked against the rows of a fit and read a few columns at a time."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxmpl.frames.design import selector
from jaxmpl.frames.sample import Sample
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import numbers
from jaxmpl.tables.libraries import as_frame

_USUAL_CODES = (-999, -127, -99, -9, -1, 9, 99, 127, 255, 999)


class Markers:
    """Nothing is copied until it is asked for, so the table may be a memory map.

    `missing` is the codes of a missing value. If it is `None`, those are the negative values of int8 dosages.
    """

    def __init__(self, table: Any, sample: Sample, missing: Any, frame: pd.DataFrame) -> None:
        """`frame` is the one that was given to `fit`."""
        if isinstance(table, pd.Series):
            table = table.to_frame()
        elif sparse.issparse(table):
            table = sparse.csc_array(table.reshape(-1, 1) if table.ndim == 1 else table)
        elif isinstance(table, dict) or hasattr(table, "to_pandas"):
            table = as_frame(table).reset_index(drop=True)
            table = table.set_axis(sample.given) if len(table) == len(sample.given) else table
        elif not isinstance(getattr(table, "dtype", None), np.dtype) and not isinstance(table, pd.DataFrame):
            table = np.asarray(table)
        self._table = table[:, None] if len(table.shape) == 1 else table
        _check_rows(self._table, sample)
        if isinstance(table, pd.DataFrame):
            _check_labels(table.index, frame)
        self._rows, self._codes = selector(sample.kept), _checked_codes(missing)
        # For each block by its start: a code that was taken as missing, or was only suspected; and its count.
        self._assumed: dict[int, tuple[int, int]] = {}
        self._suspected: dict[int, tuple[int, int]] = {}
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
            self._assumed.setdefault(columns.start, (int(least), int(gaps[-1].sum())))
        if self._codes is None and (suspected := _likely_codes(values)):
            self._suspected.setdefault(columns.start, suspected)
        absent = np.logical_or.reduce(gaps) if gaps[1:] else next(iter(gaps), None)
        return values, absent if absent is not None and absent.any() else None

    def warn_of_codes(self) -> None:
        """Once the table has been read through. A marker may also be coded -1, 0, 1."""
        if self._assumed:
            codes, counts = zip(*self._assumed.values(), strict=True)
            warn(
                f"Negative int8 dosages, such as {min(codes)}, were taken to be missing: {sum(counts):,} in all. If "
                f"that is right, pass missing={min(codes)} to say so. If they are real values, pass missing=[].",
                DataWarning,
            )
        if self._suspected:
            codes, counts = zip(*self._suspected.values(), strict=True)
            warn(
                f"Among dosages from 0 to 2, values such as {min(codes)} were used as they are: {sum(counts):,} in "
                f"all. If they mean a missing value, pass missing={min(codes)}. If they are real, pass missing=[].",
                DataWarning,
            )

    def _block(self, columns: slice) -> np.ndarray:
        if sparse.issparse(self._table):
            return self._table[:, columns].toarray()
        if not isinstance(self._table, pd.DataFrame):
            return np.asanyarray(self._table[:, columns])
        part = self._table.iloc[:, columns]
        kinds = set(part.dtypes)
        if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "biuf":
            return part.to_numpy()
        found = np.column_stack([numbers(series) for _, series in part.items()])
        assumed = (found < 0) & [getattr(kind, "numpy_dtype", kind) == np.int8 for kind in part.dtypes]
        if self._codes is None and assumed.any():
            self._assumed.setdefault(columns.start, (int(found[assumed].min()), int(assumed.sum())))
            found[assumed] = np.nan
        return found


def _likely_codes(values: np.ndarray) -> tuple[int, int] | None:
    """A usual code for a missing value, in columns that otherwise hold dosages; and how many such there are."""
    least, greatest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    # Those of int8 that are negative count as missing already.
    usual = [code for code in _USUAL_CODES if least <= code <= greatest and (code > 0 or values.dtype != np.int8)]
    if not usual:
        return None
    is_code = np.isin(values, usual)
    is_dosage = ~((values < 0) | (values > 2))
    # Without a 2, the values -1, 0 and 1 are a coding of their own.
    is_centred = (np.fmin.reduce(values) == -1) & (np.fmax.reduce(values) <= 1)
    found = values[is_code & (is_code | is_dosage).all(axis=0) & ~is_centred]
    return (int(found.min()), len(found)) if len(found) else None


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


def _check_labels(labels: pd.Index, frame: pd.DataFrame) -> None:
    """Rows are matched by position, so labels must not show another order, whether as numbers or as text."""
    if labels.equals(frame.index):
        return
    own, are_plain = _as_text(labels), labels.equals(pd.RangeIndex(len(labels)))
    if own.equals(given := _as_text(frame.index)):
        return
    if own.isin(given).mean() > (0.5 if not are_plain else 1 - 1e-9):
        raise DataError(
            "`markers` has the index labels of the fit's frame, but in another order. To match the rows by label, "
            "give both indexes one type, and pass `markers.loc[frame.index]`; to match them by position, "
            "`markers.set_axis(frame.index)`."
        )
    starts_alike = np.flatnonzero(_as_text(frame.iloc[0]) == own[0])
    if not are_plain and not any(_as_text(frame.iloc[:, at]).equals(own) for at in starts_alike):
        warn(
            f"The index of `markers`, with labels such as {labels[:1].tolist()[0]!r}, is neither that of the fit's "
            "frame nor one of its columns, in order. The rows were matched by position. If that is right, pass "
            "`markers.set_axis(frame.index)`.",
            DataWarning,
        )


def _as_text(labels: Any) -> pd.Index:
    """A whole number reads the same as a float, or with zeros before it."""
    return pd.Index(list(map(str, labels)), dtype=object).str.replace(r"^\s*0*(\d+)(\.0)?\s*$", r"\1", regex=True)
