"""The files of Stata, SAS and SPSS, with their value labels and their dates."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.formats.encodings import recoded
from jaxmpl.tables.formats.transport import one_table, without_padding
from jaxmpl.tables.sheet import Reading, Sheet, Stored, numbered, require_room

# A number is a date only by its format, and pyreadstat knows few of them. Each pattern has its unit and its origin.
_SAS_DATES = {
    r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(E|B|IS)8601(D[TNXZ]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT": ("s", "1960-01-01"),
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|YYMON|NENGO|MINGUO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYWEEK[UVW]|(E|B|IS)8601DA|NLDATE[A-Z]*|H(EB)?DATE|PDJUL[GI]"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": ("D", "1960-01-01"),
}
_SPSS_DATES = {r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": ("s", "1582-10-14")}


def read_sas(stored: Stored, reading: Reading) -> Sheet:
    """A transport file, or a `.sas7bdat`."""
    import pyreadstat

    if stored.content.startswith(b"HEADER"):
        return _by_readstat(pyreadstat.read_xport, one_table(stored, reading.sheet), reading, _SAS_DATES)
    return _by_readstat(pyreadstat.read_sas7bdat, stored, reading, _SAS_DATES)


def read_spss(stored: Stored, reading: Reading) -> Sheet:
    """A `.sav` or a `.zsav`. The values that it declares missing are missing."""
    import pyreadstat

    return _by_readstat(pyreadstat.read_sav, stored, reading, _SPSS_DATES)


def _by_readstat(
    read: Callable[..., Any], stored: Stored, reading: Reading, dates: dict[str, tuple[str, str]]
) -> Sheet:
    with _on_disk(stored) as path:
        about = read(path, metadataonly=True, encoding=reading.encoding)[1]
        if about.number_rows is None and stored.content.startswith(b"$FL3"):
            # The file does not state its length. Deflation and SPSS's own packing can each shrink it this much.
            require_room(unpacked=1032 * 8 * len(stored.content))
        require_room(cells=(about.number_rows or 0) * len(about.column_names))
        frame = read(path, encoding=reading.encoding, disable_datetime_conversion=True)[0]
    if stored.content.startswith(b"HEADER"):
        frame = without_padding(frame, stored.content)
    for name, form in about.original_variable_types.items():
        family = re.sub(r"[\d.]*$", "", (form or "").upper())
        for unit, origin in (found for pattern, found in dates.items() if re.fullmatch(pattern, family)):
            frame[name] = as_dates(frame[name].to_numpy(float), unit, origin)
    return numbered(frame, reading, about.variable_value_labels, about.column_names_to_labels)


def as_dates(counts: Any, unit: str, origin: str) -> Any:
    """From days or seconds since `origin`. NaN is a missing date."""
    ticks = np.where(np.isfinite(counts), counts, np.nan) * {"D": 86_400e6, "s": 1e6}[unit]
    if (np.abs(ticks) > 1e18).any():
        raise DataError(f"A column is declared to hold dates, but has {np.nanmax(np.abs(counts)):g}, which is none.")
    return np.datetime64(origin, "us") + np.round(ticks).astype("timedelta64[us]")


def read_stata(stored: Stored, reading: Reading) -> Sheet:
    """Pandas reads the values, many times faster than ReadStat; only ReadStat says which labels a column has."""
    import pyreadstat

    # Before Stata 14 the text was in the writer's code page. Latin-1 keeps its bytes.
    is_old = not re.match(rb"<stata_dta><header><release>1(1[89]|[2-9])", stored.content)
    with _on_disk(stored) as path:
        about = pyreadstat.read_dta(path, metadataonly=True, encoding="ISO-8859-1" if is_old else None)[1]
    require_room(cells=(about.number_rows or 0) * len(about.column_names))
    frame, labels = pd.read_stata(io.BytesIO(stored.content), convert_categoricals=False), about.variable_value_labels
    for name, form in zip(frame.columns, about.original_variable_types.values(), strict=True):
        # Pandas knows a date by its format, but not if that is set to the left.
        if (unit := re.match(r"%-(?:t([cdwmqh])|d)", form or "")) and frame[name].dtype.kind in "iuf":
            frame[name] = _stata_dates(frame[name].to_numpy(float), unit[1] or "d")
    titles = {name: title for name, title in about.column_names_to_labels.items() if title}
    if is_old:
        texts = {name: series for name, series in frame.items() if series.dtype.kind not in "biufM"}
        found = {*frame.columns, *titles.values(), *(text for series in texts.values() for text in series.unique())}
        spelling = recoded(found | {text for known in labels.values() for text in known.values()}, reading.encoding)
        if spelling:
            frame = frame.assign(**{name: series.replace(spelling) for name, series in texts.items()})
            frame = frame.rename(columns=spelling)
            titles = {spelling.get(name, name): spelling.get(title, title) for name, title in titles.items()}
            labels = {
                spelling.get(name, name): {code: spelling.get(text, text) for code, text in known.items()}
                for name, known in labels.items()
            }
    return numbered(frame, reading, labels, titles)


@np.errstate(invalid="ignore")
def _stata_dates(counts: np.ndarray, unit: str) -> Any:
    """From milliseconds, days, weeks, months, quarters or half years since 1960. Each year has 52 weeks."""
    if unit in "cd":
        return as_dates(counts, "D", "1960-01-01") if unit == "d" else as_dates(counts / 1000, "s", "1960-01-01")
    months = counts // 52 * 12 if unit == "w" else counts * {"m": 1, "q": 3, "h": 6}[unit]
    days = counts % 52 * 7 * (unit == "w")
    starts = np.datetime64("1960-01") + months.astype("timedelta64[M]")
    return starts.astype("datetime64[us]") + days.astype("timedelta64[D]")


@contextlib.contextmanager
def _on_disk(stored: Stored) -> Iterator[str]:
    if stored.path is not None and str(stored.path).isascii():
        yield str(stored.path)
        return
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table").write_bytes(stored.content)
        yield str(Path(folder, "table"))
