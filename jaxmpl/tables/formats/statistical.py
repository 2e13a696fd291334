"""This module reads the files of Stata, SAS and SPSS, with their value labels and their dates."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.formats.encodings import recoded
from jaxmpl.tables.formats.transport import one_table, without_padding
from jaxmpl.tables.sheet import Reading, Sheet, Stored, ValueLabels, require_room, sheet_from_frame

if TYPE_CHECKING:
    from pyreadstat import metadata_container


class _DateFormats(NamedTuple):
    """A `_DateFormats` is a group of display formats that make a number a date. pyreadstat knows few of them.

    Attributes:
        pattern: What their names match, without a width.
        unit: What the number counts: `"D"` for days, or `"s"` for seconds.
        origin: The date from which it counts.
    """

    pattern: str
    unit: str
    origin: str


_SAS_DATES = [
    _DateFormats(
        pattern=r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(E|B|IS)8601(D[TNXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT",
        unit="s",
        origin="1960-01-01",
    ),
    _DateFormats(
        pattern=(
            r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|YYMON"
            r"|NENGO|MINGUO|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYWEEK[UVW]|(E|B|IS)8601DA|NLDATE[A-Z]*"
            r"|H(EB)?DATE|PDJUL[GI]|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
        ),
        unit="D",
        origin="1960-01-01",
    ),
]
_SPSS_DATES = [_DateFormats(pattern=r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", unit="s", origin="1582-10-14")]

_MICROSECONDS_IN = {"D": 86_400e6, "s": 1e6}

# Stata's formats name their units by these letters: a month, a quarter and a half year.
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}

# Deflation and SPSS's own packing can each shrink a file by these factors.
_MOST_DEFLATION = 1032
_MOST_SPSS_PACKING = 8


def read_sas(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in a SAS transport file, or in a `.sas7bdat`."""
    import pyreadstat

    if _is_transport_file(stored):
        return _read_with_readstat(pyreadstat.read_xport, one_table(stored, reading.sheet), reading, _SAS_DATES)
    return _read_with_readstat(pyreadstat.read_sas7bdat, stored, reading, _SAS_DATES)


def read_spss(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in a `.sav` or a `.zsav`. The values that the file declares missing are missing."""
    import pyreadstat

    return _read_with_readstat(pyreadstat.read_sav, stored, reading, _SPSS_DATES)


def _is_transport_file(stored: Stored) -> bool:
    return stored.content.startswith(b"HEADER")


def _read_with_readstat(
    read: Callable[..., tuple[pd.DataFrame, "metadata_container"]],
    stored: Stored,
    reading: Reading,
    date_formats: Sequence[_DateFormats],
) -> Sheet:
    """Return the table that one of pyreadstat's functions reads, with dates in the columns that have such a format."""
    with _on_disk(stored) as path:
        _, metadata = read(path, metadataonly=True, encoding=reading.encoding)
        is_deflated = stored.content.startswith(b"$FL3")
        if metadata.number_rows is None and is_deflated:
            # The file does not state its length, so the worst is assumed.
            require_room(unpacked=_MOST_DEFLATION * _MOST_SPSS_PACKING * len(stored.content))
        _require_room_for_table(metadata)
        frame, _ = read(path, encoding=reading.encoding, disable_datetime_conversion=True)
    if _is_transport_file(stored):
        frame = without_padding(frame, stored.content)

    for name, display_format in metadata.original_variable_types.items():
        without_width = re.sub(r"[\d.]*$", "", (display_format or "").upper())
        for formats in date_formats:
            if re.fullmatch(formats.pattern, without_width):
                frame[name] = as_dates(frame[name].to_numpy(float), formats.unit, formats.origin)
    return sheet_from_frame(frame, reading, metadata.variable_value_labels, metadata.column_names_to_labels)


def _require_room_for_table(metadata: "metadata_container") -> None:
    row_count = metadata.number_rows or 0
    require_room(cells=row_count * len(metadata.column_names))


def as_dates(counts: np.ndarray, unit: str, origin: str) -> np.ndarray:
    """Return the dates that lie so many days (`"D"`) or seconds (`"s"`) after `origin`. NaN is a missing date."""
    microseconds = np.where(np.isfinite(counts), counts, np.nan) * _MICROSECONDS_IN[unit]
    if (np.abs(microseconds) > 1e18).any():
        raise DataError(f"A column is declared to hold dates, but has {np.nanmax(np.abs(counts)):g}, which is none.")
    return np.datetime64(origin, "us") + np.round(microseconds).astype("timedelta64[us]")


def read_stata(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in a Stata file.

    Pandas reads the values, many times faster than ReadStat; only ReadStat says which labels a column has.
    """
    import pyreadstat

    # Before Stata 14 the text was in the writer's code page. Latin-1 keeps its bytes.
    is_old = not re.match(rb"<stata_dta><header><release>1(1[89]|[2-9])", stored.content)
    encoding = "ISO-8859-1" if is_old else None
    with _on_disk(stored) as path:
        _, metadata = pyreadstat.read_dta(path, metadataonly=True, encoding=encoding)
    _require_room_for_table(metadata)
    frame = pd.read_stata(io.BytesIO(stored.content), convert_categoricals=False)

    for name, display_format in zip(frame.columns, metadata.original_variable_types.values(), strict=True):
        # Pandas knows a date by its format, but not if that is set to the left.
        left_aligned_date = re.match(r"%-(?:t([cdwmqh])|d)", display_format or "")
        if left_aligned_date and frame[name].dtype.kind in "iuf":
            unit = left_aligned_date[1] or "d"
            frame[name] = _stata_dates(frame[name].to_numpy(float), unit)

    labels = metadata.variable_value_labels
    titles = {name: title for name, title in metadata.column_names_to_labels.items() if title}
    if is_old:
        return _respelled_sheet(frame, reading, labels, titles)
    return sheet_from_frame(frame, reading, labels, titles)


def _respelled_sheet(
    frame: pd.DataFrame, reading: Reading, labels: Mapping[str, ValueLabels], titles: Mapping[str, str]
) -> Sheet:
    """Return the sheet of an old Stata file, with all the text that was read as Latin-1 put in its true encoding."""
    text_columns = {name: series for name, series in frame.items() if series.dtype.kind not in "biufM"}
    texts = {*frame.columns, *titles.values()}
    for series in text_columns.values():
        texts.update(series.unique())
    for value_labels in labels.values():
        texts.update(value_labels.values())
    spellings = recoded(texts, reading.encoding)
    if not spellings:
        return sheet_from_frame(frame, reading, labels, titles)

    def respell(text: str) -> str:
        return spellings.get(text, text)

    frame = frame.assign(**{name: series.replace(spellings) for name, series in text_columns.items()})
    frame = frame.rename(columns=spellings)
    respelled_titles = {respell(name): respell(title) for name, title in titles.items()}
    respelled_labels = {}
    for name, value_labels in labels.items():
        respelled_labels[respell(name)] = {code: respell(label) for code, label in value_labels.items()}
    return sheet_from_frame(frame, reading, respelled_labels, respelled_titles)


@np.errstate(invalid="ignore")
def _stata_dates(counts: np.ndarray, unit: str) -> np.ndarray:
    """Return the dates that lie so many of Stata's units after the start of 1960.

    The unit is a millisecond (`"c"`), a day (`"d"`), a week (`"w"`) or one of `_MONTHS_IN`. Each year has 52 weeks.
    """
    if unit == "c":
        return as_dates(counts / 1000, "s", "1960-01-01")
    if unit == "d":
        return as_dates(counts, "D", "1960-01-01")
    if unit == "w":
        year_starts = _months_after_1960(counts // 52 * 12)
        days_into_year = counts % 52 * 7
        return year_starts + days_into_year.astype("timedelta64[D]")
    return _months_after_1960(counts * _MONTHS_IN[unit])


def _months_after_1960(months: np.ndarray) -> np.ndarray:
    month_starts = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return month_starts.astype("datetime64[us]")


@contextlib.contextmanager
def _on_disk(stored: Stored) -> Iterator[str]:
    """Yield a path to the content for ReadStat: the file's own if that is plain ASCII, or else a temporary one."""
    if stored.path is not None and str(stored.path).isascii():
        yield str(stored.path)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(stored.content)
        yield str(path)
