"""This module reads R's `.rds` and `.rda` files.

They are parsed as data, and only their data frames are looked at, so no code runs.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from rdata import parser
from rdata.parser import CharFlags, RData, RObject, RObjectType

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded
from jaxmpl.tables.formats.encodings import decoded
from jaxmpl.tables.formats.r_classes import from_posixct, from_posixlt, from_surv
from jaxmpl.tables.formats.statistical import as_dates
from jaxmpl.tables.sheet import BYTES_PER_CELL, Reading, Sheet, Stored, ValueLabels, require_room, sheet_from_frame

_NUMERIC_TYPES = (RObjectType.INT, RObjectType.REAL, RObjectType.LGL)

# The parser makes an object of about this many bytes for each text.
_BYTES_PER_TEXT = 500

# In the file, each text begins with these bytes.
_START_OF_TEXT = b"\x00\x09\x00\x00\x00"

_Expanded = TypeVar("_Expanded")


def read_r(stored: Stored, reading: Reading) -> Sheet:
    """Return the one data frame in an R file, or the one that `sheet` names."""
    parsed = _parse(stored.content)
    reader = _ObjectReader(reading.encoding or parsed.extra.encoding)
    frames = {name: r_object for name, r_object in reader.contents(parsed.object) if reader.is_data_frame(r_object)}
    if not frames:
        raise DataError("This R file holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    matching = [name for name in frames if reading.sheet is None or folded(name) == folded(reading.sheet)]
    if len(matching) != 1:
        raise DataError(f"This R file has the data frames {', '.join(map(repr, frames))}. Name one as `sheet`.")
    return _as_sheet(frames[matching[0]], reader, reading)


def _parse(content: bytes) -> RData:
    """Return the objects in the file, or raise `DataError` if they would not fit in memory or cannot be read."""
    text_bytes = content.count(_START_OF_TEXT) * _BYTES_PER_TEXT
    require_room(cells=text_bytes // BYTES_PER_CELL)

    limit = _ExpansionLimit()
    constructors = dict(parser.DEFAULT_ALTREP_MAP)
    for name, expand in parser.DEFAULT_ALTREP_MAP.items():
        if name.startswith(b"compact"):
            constructors[name] = limit.guard(expand)

    # The parser warns unless it is told the extension that suits the content.
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    try:
        return parser.parse_data(content, altrep_constructor_dict=constructors, extension=extension)
    except NotImplementedError as error:
        kind = f"an object of a kind that cannot be read ({error})"
        if "RAW" in str(error):
            kind = "a raw vector"
        raise DataError(f"This R file holds {kind}. Save the data frame without it, by saveRDS(x, file).") from None


class _ExpansionLimit:
    """An `_ExpansionLimit` keeps a file's sequences within memory. One such as `1:1e9` is stored as just its ends."""

    def __init__(self) -> None:
        self.total_length = 0

    def guard(self, expand: Callable[[RObject], _Expanded]) -> Callable[[RObject], _Expanded]:
        """Return a function like `expand` that first requires room for this sequence and all those before it."""

        def expand_if_room(state: RObject) -> _Expanded:
            self.total_length += int(state.value[0])
            require_room(cells=2 * self.total_length)
            return expand(state)

        return expand_if_room


def _as_sheet(frame: RObject, reader: "_ObjectReader", reading: Reading) -> Sheet:
    """Return the columns of a data frame, with their value labels and their titles."""
    members = list(reader.contents(frame, keep_frame_whole=False))

    # The package foreign keeps the columns' labels on the frame, and haven and Hmisc keep them on each column.
    titles: dict[str, str | None] = {}
    titles_on_frame = reader.attribute(frame, "variable.labels") or reader.attribute(frame, "var.labels")
    if len(titles_on_frame) == len(members):
        names = [name for name, _ in members]
        titles.update(zip(names, titles_on_frame, strict=True))

    columns = []
    labels = {}
    for name, member in members:
        columns += reader.columns(name, member)
        title = reader.single_attribute(member, "label")
        if isinstance(title, str):
            titles[name] = title
        value_labels = reader.value_labels(member)
        if value_labels is not None:
            labels[name] = value_labels
    return sheet_from_frame(_join_columns(columns), reading, labels, titles)


def _join_columns(columns: list[pd.Series]) -> pd.DataFrame:
    """Return a frame of the columns that hold one value a row, and warn of the others."""
    # A column of objects may be a nested table, whose length is not the number of rows.
    typed_lengths = (len(series) for series in columns if series.dtype != object)
    row_count = next(typed_lengths, len(columns[0]))
    left_out = [repr(series.name) for series in columns if len(series) != row_count]
    if left_out:
        warn(f"These columns were left out, as they do not hold one value a row: {', '.join(left_out)}.", DataWarning)
    return pd.concat([series for series in columns if len(series) == row_count], axis=1)


class _ObjectReader:
    """An `_ObjectReader` turns R's objects into columns. Its `encoding` is that of text with no mark of its own."""

    def __init__(self, encoding: str | None) -> None:
        # ANSI_X3.4-1968 is ASCII, which says nothing about the text that is not.
        if encoding in ("ANSI_X3.4-1968", ""):
            encoding = None
        self.encoding = encoding

    def contents(self, r_object: RObject, keep_frame_whole: bool = True) -> Iterator[tuple[str, RObject]]:
        """Yield the name and the object of each member of a workspace or a list.

        Any other object stands for itself, with no name. So does a data frame, if it is to be kept whole.
        """
        if r_object.info.type is RObjectType.LIST:
            yield from self._pairs(r_object)
        elif r_object.info.type is not RObjectType.VEC or (keep_frame_whole and self.is_data_frame(r_object)):
            yield "", r_object
        else:
            names = self.attribute(r_object, "names")
            if not names:
                names = [str(number) for number in range(1, len(r_object.value) + 1)]
            yield from zip(names, r_object.value, strict=True)

    def attributes(self, r_object: RObject) -> dict[str, RObject]:
        """Return all the attributes of an object, by name."""
        if r_object.attributes is None:
            return {}
        return dict(self._pairs(r_object.attributes))

    def attribute(self, r_object: RObject, name: str) -> list[Any]:
        """Return the values of one attribute, or an empty list if the object does not have it."""
        vector = self.attributes(r_object).get(name)
        if vector is None:
            return []
        return self.values(vector).tolist()

    def single_attribute(self, r_object: RObject, name: str) -> Any:
        """Return the first value of an attribute, or `None` if it has none."""
        return next(iter(self.attribute(r_object, name)), None)

    def classes(self, r_object: RObject) -> list[str]:
        """Return the names of the object's classes in R."""
        return self.attribute(r_object, "class")

    def is_data_frame(self, r_object: RObject) -> bool:
        """Return whether the object is a data frame, as a tibble is too."""
        return "data.frame" in self.classes(r_object)

    def value_labels(self, r_object: RObject) -> ValueLabels | None:
        """Return the label of each code in a labelled vector, or `None` for any other object."""
        codes = self.attributes(r_object).get("labels")
        if codes is None or codes.info.type is RObjectType.VEC:
            return None
        return dict(zip(self.values(codes), self.attribute(codes, "names"), strict=False))

    def values(self, r_object: RObject) -> pd.Series:
        """Return the values of a vector, whatever its class. Anything else gives cells that no model can use."""
        if r_object.info.type is RObjectType.STR:
            return pd.Series([self._text(text) for text in r_object.value], dtype=object)
        if r_object.info.type in _NUMERIC_TYPES:
            series = pd.Series(np.ma.getdata(r_object.value))
            is_missing = np.ma.getmaskarray(r_object.value)
            if is_missing.any():
                return series.mask(is_missing)
            return series
        if isinstance(r_object.value, list):
            return pd.Series([[] for _ in r_object.value], dtype=object)
        return pd.Series([], dtype=object)

    def columns(self, name: str, r_object: RObject) -> list[pd.Series]:
        """Return the columns for one member of a data frame. A matrix, such as a `Surv`, gives each of its own."""
        series = self._values_by_class(name, r_object)
        shape = self.attribute(r_object, "dim")
        if len(shape) != 2 or shape[1] == 1:
            return [series.rename(name)]

        # R stores a matrix column after column.
        row_count, column_count = shape
        suffixes = self._matrix_column_names(r_object) or range(1, column_count + 1)
        columns = []
        for position, suffix in enumerate(suffixes):
            start = position * row_count
            values = series.iloc[start : start + row_count]
            columns.append(values.reset_index(drop=True).rename(f"{name}.{suffix}"))
        if "Surv" in self.classes(r_object):
            kind = "".join(self.attribute(r_object, "type"))
            return from_surv(name, kind, columns)
        return columns

    def _matrix_column_names(self, matrix: RObject) -> list[str]:
        dimension_names = self.attributes(matrix).get("dimnames")
        if dimension_names is None:
            return []
        return self.values(dimension_names.value[1]).tolist()

    def _values_by_class(self, name: str, r_object: RObject) -> pd.Series:
        """Return the values of a vector as what its class makes them: levels, long integers, dates or times."""
        series = self.values(r_object)
        classes = self.classes(r_object)
        if "factor" in classes:
            return _as_factor(series, self.attribute(r_object, "levels"), ordered="ordered" in classes)
        if "integer64" in classes:
            # These integers are kept in the bits of floats, and the least of them stands for a missing value.
            integers = series.to_numpy().view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(integers, mask=integers == np.iinfo(np.int64).min))
        if "Date" in classes:
            return pd.Series(as_dates(series.to_numpy(float), "D", "1970-01-01"))
        if "POSIXct" in classes:
            return from_posixct(name, series, self.single_attribute(r_object, "tzone"))
        if "POSIXlt" in classes:
            return from_posixlt({field: self.values(vector) for field, vector in self.contents(r_object)})
        return self._without_declared_missing(series, r_object)

    def _without_declared_missing(self, series: pd.Series, r_object: RObject) -> pd.Series:
        """Return the values without those that SPSS declared missing, which the package haven keeps."""
        missing_codes = self.attribute(r_object, "na_values")
        if missing_codes:
            series = series.mask(series.isin(missing_codes))
        missing_range = self.attribute(r_object, "na_range")
        if missing_range:
            series = series.mask(series.between(*missing_range))
        return series

    def _pairs(self, node: RObject) -> Iterator[tuple[str, RObject]]:
        """Yield the name and the object of each named node of a pairlist, which is R's linked list."""
        while node.info.type is RObjectType.LIST:
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                name = self._text(symbol.value) or ""
                yield name, node.value[0]
            node = node.value[1]

    def _text(self, r_object: RObject) -> str | None:
        """Return one of R's strings as text, or `None` if it is missing."""
        content = r_object.value
        if content is None:
            return None
        if content.isascii():
            return content.decode()
        if r_object.info.gp & CharFlags.UTF8:
            return decoded(content, "utf-8")
        if r_object.info.gp & CharFlags.LATIN1:
            return decoded(content, "cp1252")
        return decoded(content, self.encoding)


def _as_factor(r_codes: pd.Series, r_levels: list[str | None], ordered: bool) -> pd.Series:
    """Return a factor from R's codes, which count from 1. A level may be repeated, or be itself missing."""
    level_codes, levels = pd.factorize(pd.Series(r_levels))
    # A missing code is made 0, which looks up the -1 that pandas uses for it.
    codes = np.append(-1, level_codes)[r_codes.fillna(0).to_numpy(int)]
    return pd.Series(pd.Categorical.from_codes(codes, categories=levels, ordered=ordered))
