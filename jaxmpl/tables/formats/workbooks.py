"""Workbooks. Calamine reads the values, but shows an error, or a formula with no stored result, as an empty cell.

An empty right end means that no event was seen, so those cells are looked for separately.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import UNCALCULATED, folded
from jaxmpl.tables.sheet import Reading, Sheet, Stored, find_header, require_room, tidy_name

# A row and a column, from 0, and what the cell shows.
_Fault = tuple[int, int, str]


def read_workbook(stored: Stored, reading: Reading) -> Sheet:
    """The one visible sheet that has data, or the one that was named."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(stored.content)) if stored.content.startswith(b"PK") else None
    if archive is not None:
        require_room(unpacked=sum(member.file_size for member in archive.infolist()))
    book = CalamineWorkbook.from_filelike(io.BytesIO(stored.content))
    sheets: dict[str, Any] = {}
    for visible in (True, False):
        for found in [] if sheets else book.sheets_metadata:
            named = reading.sheet is None or folded(found.name) == folded(reading.sheet)
            if named and (found.visible == SheetVisibleEnum.Visible) == visible:
                xml = _xml_of(archive, found.name)
                _require_room_for(xml)
                if (sheet := book.get_sheet_by_name(found.name)).height:
                    sheets[found.name] = sheet, xml
    if len(sheets) != 1:
        listed = ", ".join(map(repr, sheets or book.sheet_names))
        fault = "several sheets with data" if sheets else "no data" + " in such a sheet" * (reading.sheet is not None)
        raise DataError(f"The workbook has {fault}. Name one of {listed} as `sheet`.")
    name, (sheet, xml) = sheets.popitem()
    require_room(cells=(sheet.total_height + 1) * (sheet.total_width + 1))
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    for row, column, text in _faults(stored.content, archive, name, xml):
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    width = max(map(len, rows))
    for cells in (cells for cells in rows if len(cells) < width):
        cells += [""] * (width - len(cells))
    header = find_header(rows, reading.header_row)
    _fill_merged(rows, header, sheet.merged_cell_ranges or [])
    index = pd.RangeIndex(header + 2, len(rows) + 1)
    frame = pd.DataFrame(rows[header + 1 :], index, list(map(tidy_name, rows[header])), dtype=object)
    return Sheet(frame, reading.decimal)


def _fill_merged(rows: list[list[Any]], header: int, ranges: list[Any]) -> None:
    """A merged cell is stored in its first corner. A note across the whole table stays there."""
    named = [at for at, cell in enumerate(rows[header]) if cell != ""] or [0]
    for (top, first), (bottom, last) in ranges:
        if top >= len(rows) or first >= len(rows[top]):
            continue
        value = rows[top][first]
        if top < header <= bottom and first == last:
            rows[header][first] = value
        elif top > header and not (isinstance(value, str) and first <= named[0] and last >= named[-1]):
            for cells in rows[top : bottom + 1]:
                cells[first : last + 1] = [value] * len(cells[first : last + 1])


def _xml_of(archive: zipfile.ZipFile | None, name: str) -> bytes | None:
    """Of one sheet, if this is an xlsx file."""
    if archive is None or "xl/workbook.xml" not in archive.namelist():
        return None
    sheet = next(
        e
        for e in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        if e.get("name") == name
    )
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(element.attrib["Target"] for element in links if element.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _require_room_for(xml: bytes | None) -> None:
    """Calamine allocates every cell up to the farthest one, which in a small file can be the 17 billionth."""
    if xml is not None and (wide := set(re.findall(rb' r="([A-Z]{2,3})\d', xml))):
        last = re.match(rb' r="[A-Z]*(\d+)', xml[xml.rfind(b' r="') :])
        require_room(cells=(int(last[1]) if last else 1) * max(_column_number(name.decode()) for name in wide))


def _faults(content: bytes, archive: zipfile.ZipFile | None, name: str, xml: bytes | None) -> Iterator[_Fault]:
    if archive is None:
        yield from _faults_in_xls(content, name)
    elif xml is not None:
        yield from _faults_in_xlsx(xml, b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"))
    elif "content.xml" not in archive.namelist() or re.search(rb'type="error"|:formula=', archive.read("content.xml")):
        warn(
            "In this kind of workbook, a cell with an error such as #DIV/0! cannot be told from an empty one. "
            "If there may be any, save it as .xlsx.",
            DataWarning,
        )


def _faults_in_xlsx(xml: bytes, to_be_calculated: bool) -> Iterator[_Fault]:
    if not (b't="e"' in xml or b"t='e'" in xml or re.search(rb"[<:]f[ >/]", xml)):
        return
    row, column, zeros, has_results = -1, -1, [], False
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if (event, tag) == ("start", "row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
        elif (event, tag) == ("end", "row"):
            element.clear()
        elif (event, tag) == ("end", "c"):
            column = (
                _column_number(element.get("r", "").rstrip("0123456789")) - 1 if "r" in element.attrib else column + 1
            )
            kind, value = element.get("t"), element.findtext("{*}v")
            if kind == "e":
                yield row, column, value or "#VALUE!"
            elif element.find("{*}f") is not None:
                # An empty text is a result.
                if value is None or (value == "" and kind != "str"):
                    yield row, column, UNCALCULATED
                elif value == "0":
                    zeros.append((row, column, UNCALCULATED))
                else:
                    has_results = True
    # Some programs store 0 for every formula, and ask Excel to calculate them.
    if to_be_calculated and not has_results:
        yield from zeros


def _faults_in_xls(content: bytes, name: str) -> Iterator[_Fault]:
    import xlrd

    sheet = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True).sheet_by_name(name)
    for row in range(sheet.nrows):
        for column, kind in enumerate(sheet.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code[sheet.cell_value(row, column)]


def _column_number(letters: str) -> int:
    """A is 1."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
