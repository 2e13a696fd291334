"""R's `.rds` and `.rda` files. They are parsed as data, and only their data frames are looked at, so no code runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectType

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded
from jaxmpl.tables.formats.encodings import decoded
from jaxmpl.tables.formats.r_classes import from_parts, local_times, of_surv
from jaxmpl.tables.formats.statistical import as_dates
from jaxmpl.tables.sheet import Reading, Sheet, Stored, numbered, require_room

_NUMBERS = (RObjectType.INT, RObjectType.REAL, RObjectType.LGL)

# The parser makes an object of about this many bytes for each text, and each begins with these bytes.
_BYTES_A_TEXT, _START_OF_A_TEXT = 500, b"\x00\x09\x00\x00\x00"


def read_r(stored: Stored, reading: Reading) -> Sheet:
    """The one data frame in the file, or the one that `sheet` names."""
    require_room(cells=stored.content.count(_START_OF_A_TEXT) * _BYTES_A_TEXT // 32)
    expanded = [0]

    def bounded(expand: Any) -> Any:
        """A sequence such as `1:1e9` is stored as its ends."""

        def checked(state: RObject) -> Any:
            expanded[0] += int(state.value[0])
            require_room(cells=2 * expanded[0])
            return expand(state)

        return checked

    compact = {name: bounded(f) if name.startswith(b"compact") else f for name, f in parser.DEFAULT_ALTREP_MAP.items()}
    try:
        # The parser warns unless it is told the extension that suits the content.
        extension = ".rda" if stored.content.startswith(b"RD") else ".rds"
        parsed = parser.parse_data(stored.content, altrep_constructor_dict=compact, extension=extension)
    except NotImplementedError as error:
        kind = "a raw vector" if "RAW" in str(error) else f"an object of a kind that cannot be read ({error})"
        raise DataError(f"This R file holds {kind}. Save the data frame without it, by saveRDS(x, file).") from None
    reader = _Reader(reading.encoding or parsed.extra.encoding)
    frames = {name: item for name, item in reader.contents(parsed.object) if "data.frame" in reader.classes(item)}
    wanted = [name for name in frames if reading.sheet is None or folded(name) == folded(reading.sheet)]
    if not frames:
        raise DataError("This R file holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    if len(wanted) != 1:
        raise DataError(f"This R file has the data frames {', '.join(map(repr, frames))}. Name one as `sheet`.")
    return _sheet_of(frames[wanted[0]], reader, reading)


def _sheet_of(frame: RObject, reader: "_Reader", reading: Reading) -> Sheet:
    items, columns, labels = list(reader.contents(frame, whole=False)), [], {}
    # The package foreign keeps the columns' labels on the frame, and haven and Hmisc keep them on each column.
    on_frame = reader.attribute(frame, "variable.labels") or reader.attribute(frame, "var.labels")
    titles = dict(zip((name for name, _ in items), on_frame, strict=True)) if len(on_frame) == len(items) else {}
    for name, item in items:
        columns += reader.columns(name, item)
        if isinstance(title := next(iter(reader.attribute(item, "label")), None), str):
            titles[name] = title
        if (known := reader.attributes(item).get("labels")) is not None and known.info.type is not RObjectType.VEC:
            labels[name] = dict(zip(reader.values(known), reader.attribute(known, "names"), strict=False))
    rows = next((len(series) for series in columns if series.dtype != object), len(columns[0]))
    if nested := [repr(series.name) for series in columns if len(series) != rows]:
        warn(f"These columns were left out, as they do not hold one value a row: {', '.join(nested)}.", DataWarning)
    return numbered(pd.concat([series for series in columns if len(series) == rows], axis=1), reading, labels, titles)


class _Reader:
    """From R's objects to columns. `encoding` is that of text with no mark of its own."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding if encoding not in ("ANSI_X3.4-1968", "") else None

    def contents(self, item: RObject, whole: bool = True) -> Iterator[tuple[str, RObject]]:
        """The named objects of a workspace or a list. A data frame stands for itself, if it is to be `whole`."""
        if item.info.type is RObjectType.LIST:
            yield from self._pairs(item)
        elif item.info.type is not RObjectType.VEC or (whole and "data.frame" in self.classes(item)):
            yield "", item
        else:
            names = self.attribute(item, "names") or [str(at + 1) for at in range(len(item.value))]
            yield from zip(names, item.value, strict=True)

    def attributes(self, item: RObject) -> dict[str, RObject]:
        return {} if item.attributes is None else dict(self._pairs(item.attributes))

    def attribute(self, item: RObject, name: str) -> list[Any]:
        found = self.attributes(item).get(name)
        return [] if found is None else self.values(found).tolist()

    def classes(self, item: RObject) -> list[str]:
        return self.attribute(item, "class")

    def values(self, item: RObject) -> pd.Series:
        """Of a vector, whatever its class. Anything else gives cells that no model can use."""
        if item.info.type is RObjectType.STR:
            return pd.Series([self._text(text) for text in item.value], dtype=object)
        if item.info.type not in _NUMBERS:
            return pd.Series([[] for _ in item.value] if isinstance(item.value, list) else [], dtype=object)
        series, gaps = pd.Series(np.ma.getdata(item.value)), np.ma.getmaskarray(item.value)
        return series.mask(gaps) if gaps.any() else series

    def columns(self, name: str, item: RObject) -> list[pd.Series]:
        """A matrix, such as a `Surv`, gives a column for each of its own."""
        series, shape = self._by_class(name, item), self.attribute(item, "dim")
        if len(shape) != 2 or shape[1] == 1:
            return [series.rename(name)]
        known = self.attributes(item).get("dimnames")
        parts = (self.values(known.value[1]).tolist() if known else []) or range(1, shape[1] + 1)
        columns = [
            series.iloc[at * shape[0] : (at + 1) * shape[0]].reset_index(drop=True).rename(f"{name}.{part}")
            for at, part in enumerate(parts)
        ]
        return (
            of_surv(name, "".join(self.attribute(item, "type")), columns) if "Surv" in self.classes(item) else columns
        )

    def _by_class(self, name: str, item: RObject) -> pd.Series:
        series, classes = self.values(item), self.classes(item)
        if "factor" in classes:
            codes, levels = pd.factorize(pd.Series(self.attribute(item, "levels")))
            codes = np.append(-1, codes)[series.fillna(0).to_numpy(int)]
            return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
        if "integer64" in classes:
            whole = series.to_numpy().view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        if "Date" in classes:
            return pd.Series(as_dates(series.to_numpy(float), "D", "1970-01-01"))
        if "POSIXct" in classes:
            return local_times(name, series, next(iter(self.attribute(item, "tzone")), None))
        if "POSIXlt" in classes:
            return from_parts({part: self.values(values) for part, values in self.contents(item)})
        # The package haven keeps SPSS's declared missing values.
        if codes := self.attribute(item, "na_values"):
            series = series.mask(series.isin(codes))
        if ends := self.attribute(item, "na_range"):
            series = series.mask(series.between(*ends))
        return series

    def _pairs(self, item: RObject) -> Iterator[tuple[str, RObject]]:
        while item.info.type is RObjectType.LIST:
            if item.tag is not None:
                yield self._text((item.tag.referenced_object or item.tag).value) or "", item.value[0]
            item = item.value[1]

    def _text(self, item: RObject) -> str | None:
        if item.value is None or item.value.isascii():
            return item.value if item.value is None else item.value.decode()
        marked = "utf-8" if item.info.gp & CharFlags.UTF8 else "cp1252" if item.info.gp & CharFlags.LATIN1 else None
        return decoded(item.value, marked or self.encoding)
