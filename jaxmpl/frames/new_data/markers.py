"""Reading a table of markers for a scan: checked against the rows of a fit, and read a few columns at a time."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jaxmpl.frames.design import selector
from jaxmpl.frames.sample import Sample
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import numbers
from jaxmpl.tables.libraries import as_frame

# Anything that has a shape and a NumPy type, and can be sliced, may stand in for the array.
MarkerTable: TypeAlias = pd.DataFrame | sparse.csc_array | np.ndarray

# The values by which files of genotypes usually mark a missing dosage.
_USUAL_CODES = (-999, -127, -99, -9, -1, 9, 99, 127, 255, 999)


class _CodesSeen(NamedTuple):
    """The values in one block of columns that may be codes for a missing value: the least, and their number."""

    least: int
    n_values: int


class Markers:
    """A table with a column for each marker, and a row for each row of the frame that was given to `fit`.

    Nothing is copied until it is asked for, so the table may be a memory map.

    Args:
        table: The user's frame, array or sparse matrix.
        sample: The rows of the fit.
        missing: The codes of a missing value. If it is `None`, those are the negative values of int8 dosages.
        frame: The frame that was given to `fit`.

    Attributes:
        names: The name of each marker.
    """

    def __init__(self, table: object, sample: Sample, missing: ArrayLike | None, frame: pd.DataFrame) -> None:
        self._table = _as_marker_table(table, sample)
        _check_shape(self._table, sample)
        if isinstance(self._table, pd.DataFrame):
            _check_labels(self._table.index, frame)
        self._rows = selector(sample.kept)
        self._declared_codes = _checked_codes(missing)
        self.names = _marker_names(self._table)

        # These are kept by each block's first column, so that a column that is read again is not counted again.
        self._taken_as_missing: dict[int, _CodesSeen] = {}
        self._suspected: dict[int, _CodesSeen] = {}

    def read(self, columns: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Return some columns for the rows of the fit, in their own type, and a mask of their missing values.

        The mask is `None` if no value is missing.
        """
        block = self._block(columns)[self._rows]
        values = np.ma.getdata(block, subok=False)

        masks = []
        if np.ma.is_masked(block):
            masks.append(np.ma.getmaskarray(block))
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            _refuse_infinite_values(values, self.names[columns])
            masks.append(np.isnan(values))
        masks.extend(self._masks_of_codes(values, columns))
        return values, _union_of(masks)

    def warn_of_codes(self) -> None:
        """Warn of values that were taken for codes, or that look like codes, once the table has been read through.

        Neither is certain, since a marker may also be coded -1, 0, 1.
        """
        if self._taken_as_missing:
            code, n_values = _total(self._taken_as_missing)
            warn(
                f"Negative int8 dosages, such as {code}, were taken to be missing: {n_values:,} in all. If "
                f"that is right, pass missing={code} to say so. If they are real values, pass missing=[].",
                DataWarning,
            )
        if self._suspected:
            code, n_values = _total(self._suspected)
            warn(
                f"Among dosages from 0 to 2, values such as {code} were used as they are: {n_values:,} in "
                f"all. If they mean a missing value, pass missing={code}. If they are real, pass missing=[].",
                DataWarning,
            )

    def _masks_of_codes(self, values: np.ndarray, columns: slice) -> list[np.ndarray]:
        """Return masks of the values that are codes for a missing value. Note any that the user did not declare."""
        if self._declared_codes is not None:
            return [values == code for code in self._declared_codes]

        masks = []
        if values.dtype == np.int8:
            least = values.min()
            if least < 0:
                is_negative = values < 0
                masks.append(is_negative)
                seen = _CodesSeen(least=int(least), n_values=int(is_negative.sum()))
                self._taken_as_missing.setdefault(columns.start, seen)

        suspected = _likely_codes(values)
        if suspected is not None:
            self._suspected.setdefault(columns.start, suspected)
        return masks

    def _block(self, columns: slice) -> np.ndarray:
        """Return some columns as a dense array, with every row."""
        if isinstance(self._table, sparse.csc_array):
            return self._table[:, columns].toarray()
        if not isinstance(self._table, pd.DataFrame):
            return np.asanyarray(self._table[:, columns])

        block = self._table.iloc[:, columns]
        if _has_one_numeric_type(block):
            return block.to_numpy()

        # As floats, the columns no longer show which were int8. So their codes must be dealt with here.
        values = np.column_stack([numbers(series) for _, series in block.items()])
        is_int8 = [getattr(dtype, "numpy_dtype", dtype) == np.int8 for dtype in block.dtypes]
        is_code = (values < 0) & is_int8
        if self._declared_codes is None and is_code.any():
            seen = _CodesSeen(least=int(values[is_code].min()), n_values=int(is_code.sum()))
            self._taken_as_missing.setdefault(columns.start, seen)
            values[is_code] = np.nan
        return values


def _as_marker_table(table: object, sample: Sample) -> MarkerTable:
    """Return the user's markers as a table whose columns can be sliced. A single marker becomes one column."""
    if isinstance(table, pd.Series):
        return table.to_frame()
    if isinstance(table, sparse.sparray | sparse.spmatrix):
        if table.ndim == 1:
            return sparse.csc_array(table.reshape(-1, 1))
        return sparse.csc_array(table)
    if isinstance(table, dict) or hasattr(table, "to_pandas"):
        # These have no labels of their own, so they take those of the fit's frame.
        frame = as_frame(table).reset_index(drop=True)
        if len(frame) == len(sample.given):
            return frame.set_axis(sample.given)
        return frame
    if isinstance(table, pd.DataFrame):
        return table

    # An array on disk must stay there, so only what has no NumPy type is converted.
    has_numpy_type = isinstance(getattr(table, "dtype", None), np.dtype)
    array = cast(np.ndarray, table) if has_numpy_type else np.asarray(table)
    if len(array.shape) == 1:
        return array[:, None]
    return array


def _marker_names(table: MarkerTable) -> pd.Index:
    """Return a frame's columns, or an array's positions, as the index of a scan's results."""
    if not isinstance(table, pd.DataFrame):
        return pd.RangeIndex(table.shape[1], name="marker")
    if table.columns.nlevels == 1:
        return table.columns.set_names("marker")
    return table.columns.copy()


def _has_one_numeric_type(block: pd.DataFrame) -> bool:
    dtypes = set(block.dtypes)
    if len(dtypes) != 1:
        return False
    dtype = dtypes.pop()
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _refuse_infinite_values(values: np.ndarray, names: pd.Index) -> None:
    infinite_markers = names[np.isinf(values).any(axis=0)].tolist()
    if infinite_markers:
        raise DataError(f"The marker {infinite_markers[0]!r} has an infinite value. Correct it, or make it missing.")


def _union_of(masks: list[np.ndarray]) -> np.ndarray | None:
    """Return a mask of what any of the masks marks, or `None` if they mark nothing. A lone mask is not copied."""
    if not masks:
        return None
    union = masks[0] if len(masks) == 1 else np.logical_or.reduce(masks)
    if not union.any():
        return None
    return union


def _total(seen_by_block: dict[int, _CodesSeen]) -> _CodesSeen:
    blocks = seen_by_block.values()
    return _CodesSeen(least=min(seen.least for seen in blocks), n_values=sum(seen.n_values for seen in blocks))


def _likely_codes(values: np.ndarray) -> _CodesSeen | None:
    """Look for the usual codes for a missing value, in the columns that otherwise hold dosages from 0 to 2."""
    least = np.fmin.reduce(values, axis=None)
    greatest = np.fmax.reduce(values, axis=None)
    possible_codes = [code for code in _USUAL_CODES if least <= code <= greatest]
    if values.dtype == np.int8:
        # Those that are negative count as missing already.
        possible_codes = [code for code in possible_codes if code > 0]
    if not possible_codes:
        return None

    is_code = np.isin(values, possible_codes)
    is_dosage = ~((values < 0) | (values > 2))
    holds_dosages = (is_code | is_dosage).all(axis=0)
    # Without a 2, the values -1, 0 and 1 are a coding of their own.
    is_centred = (np.fmin.reduce(values) == -1) & (np.fmax.reduce(values) <= 1)
    codes = values[is_code & holds_dosages & ~is_centred]
    if len(codes) == 0:
        return None
    return _CodesSeen(least=int(codes.min()), n_values=len(codes))


def _checked_codes(missing: ArrayLike | None) -> list[float] | None:
    """Return the user's keyword `missing` as a list of numbers, or `None` if it was not given."""
    if missing is None:
        return None
    codes = np.atleast_1d(missing)
    if codes.ndim > 1 or codes.dtype.kind not in "iuf":
        raise DataError(f"`missing` must be a number or a list of numbers, such as -1; not {missing!r}.")
    return codes.tolist()


def _check_shape(table: MarkerTable, sample: Sample) -> None:
    """Raise `DataError` unless the table is a matrix of numbers, with a row for each that was given to `fit`."""
    if len(table.shape) != 2 or not (isinstance(table, pd.DataFrame) or table.dtype.kind in "biuf"):
        raise DataError("`markers` must be a frame or an array of numbers, with a column for each marker.")

    n_rows, n_columns = table.shape
    n_given = len(sample.given)
    if n_rows == n_given:
        return
    message = f"`markers` has {n_rows:,} rows, but {n_given:,} were given to `fit`."
    if n_columns == n_given:
        message += " It seems to have a row for each marker: pass `markers.T`."
    elif n_rows == len(sample.weights):
        message += " Include the rows that the fit dropped."
    raise DataError(message)


def _check_labels(labels: pd.Index, frame: pd.DataFrame) -> None:
    """Raise `DataError` if the markers have the frame's labels in another order, and warn if they have unknown ones.

    Rows are matched by position, so the labels must not show another order, whether as numbers or as text.
    """
    if labels.equals(frame.index):
        return
    marker_labels = _as_text(labels)
    frame_labels = _as_text(frame.index)
    if marker_labels.equals(frame_labels):
        return

    # The default labels 0, 1, 2, ... overlap with many an index by chance, so only a complete overlap counts.
    are_default = labels.equals(pd.RangeIndex(len(labels)))
    most_overlap = 1 - 1e-9 if are_default else 0.5
    if marker_labels.isin(frame_labels).mean() > most_overlap:
        raise DataError(
            "`markers` has the index labels of the fit's frame, but in another order. To match the rows by label, "
            "give both indexes one type, and pass `markers.loc[frame.index]`; to match them by position, "
            "`markers.set_axis(frame.index)`."
        )

    if not are_default and not _is_a_column_of(frame, marker_labels):
        warn(
            f"The index of `markers`, with labels such as {labels[:1].tolist()[0]!r}, is neither that of the fit's "
            "frame nor one of its columns, in order. The rows were matched by position. If that is right, pass "
            "`markers.set_axis(frame.index)`.",
            DataWarning,
        )


def _is_a_column_of(frame: pd.DataFrame, labels: pd.Index) -> bool:
    """Return whether some column of the frame, as text, equals the labels. The first row narrows the search."""
    candidates = np.flatnonzero(_as_text(frame.iloc[0]) == labels[0])
    return any(_as_text(frame.iloc[:, position]).equals(labels) for position in candidates)


def _as_text(labels: Iterable[object]) -> pd.Index:
    """Return the labels as text, in which a whole number reads the same as a float, or with zeros before it."""
    texts = pd.Index(list(map(str, labels)), dtype=object)
    return texts.str.replace(r"^\s*0*(\d+)(\.0)?\s*$", r"\1", regex=True)
