"""This module reads a sheet of a workbook. Calamine gives the values, and `workbook_errors.py` the errors it hides."""

import io
import re
import zipfile
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, cast
from xml.etree import ElementTree

import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded
from jaxmpl.tables.formats.workbook_errors import ErrorCell, column_number, find_error_cells
from jaxmpl.tables.sheet import Reading, Sheet, Stored, find_header, require_room, tidy_name

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_Rows = list[list[object]]

# A merged range is the row and the column, from 0, of its first corner and of its last.
_MergedRange = tuple[tuple[int, int], tuple[int, int]]


class _Worksheet(NamedTuple):
    """A `_Worksheet` is a sheet that has data: its name, its cells, and its XML if the file is an xlsx."""

    name: str
    cells: "CalamineSheet"
    xml: bytes | None


def read_workbook(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in the one visible sheet that has data, or in the sheet that was named."""
    from python_calamine import CalamineWorkbook

    # Every kind of workbook but the old xls is a zip archive.
    archive = None
    if stored.content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(stored.content))
        require_room(unpacked=sum(member.file_size for member in archive.infolist()))
    book = CalamineWorkbook.from_filelike(io.BytesIO(stored.content))
    worksheet = _choose_worksheet(book, archive, reading.sheet)

    cells = worksheet.cells
    require_room(cells=(cells.total_height + 1) * (cells.total_width + 1))
    rows = cast(_Rows, cells.to_python(skip_empty_area=False))
    _insert_errors(rows, find_error_cells(stored.content, archive, worksheet.name, worksheet.xml))
    _pad_to_one_width(rows)
    header = find_header(rows, reading.header_row)
    _fill_merged_cells(rows, header, cells.merged_cell_ranges or [])

    names = list(map(tidy_name, rows[header]))
    row_numbers = pd.RangeIndex(header + 2, len(rows) + 1)
    frame = pd.DataFrame(rows[header + 1 :], index=row_numbers, columns=names, dtype=object)
    return Sheet(frame=frame, decimal=reading.decimal)


def _choose_worksheet(book: "CalamineWorkbook", archive: zipfile.ZipFile | None, wanted: str | None) -> _Worksheet:
    """Return the one sheet that has data and any `wanted` name. A hidden one counts only if no visible one does."""
    candidates = _worksheets_with_data(book, archive, wanted, visible=True)
    if not candidates:
        candidates = _worksheets_with_data(book, archive, wanted, visible=False)
    if len(candidates) == 1:
        (worksheet,) = candidates.values()
        return worksheet

    if candidates:
        fault = "several sheets with data"
    elif wanted is None:
        fault = "no data"
    else:
        fault = "no data in such a sheet"
    listed = ", ".join(map(repr, candidates or book.sheet_names))
    raise DataError(f"The workbook has {fault}. Name one of {listed} as `sheet`.")


def _worksheets_with_data(
    book: "CalamineWorkbook", archive: zipfile.ZipFile | None, wanted: str | None, visible: bool
) -> dict[str, _Worksheet]:
    """Return, by name, the visible or the hidden sheets that have data, and that have the `wanted` name if any."""
    from python_calamine import SheetVisibleEnum

    worksheets = {}
    for metadata in book.sheets_metadata:
        name = metadata.name
        is_wanted = wanted is None or folded(name) == folded(wanted)
        is_visible = metadata.visible == SheetVisibleEnum.Visible
        if not is_wanted or is_visible != visible:
            continue
        xml = _worksheet_xml(archive, name)
        if xml is not None:
            _require_room_for_grid(xml)
        cells = book.get_sheet_by_name(name)
        if cells.height:
            worksheets[name] = _Worksheet(name=name, cells=cells, xml=xml)
    return worksheets


def _worksheet_xml(archive: zipfile.ZipFile | None, name: str) -> bytes | None:
    """Return the XML of the sheet with this name, or `None` if the workbook is not an xlsx file."""
    if archive is None or "xl/workbook.xml" not in archive.namelist():
        return None
    # The workbook gives each sheet the id of a link, and the link gives the sheet's place in the archive.
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(element for element in workbook.iterfind(".//{*}sheet") if element.get("name") == name)
    link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    if target.startswith("/"):
        return archive.read(target[1:])
    return archive.read(f"xl/{target}")


def _require_room_for_grid(xml: bytes) -> None:
    """Refuse a wide sheet whose grid would not fit in memory.

    Calamine allocates every cell up to the farthest one, which in a small file can be the 17 billionth.
    """
    columns_beyond_z = set(re.findall(rb' r="([A-Z]{2,3})\d', xml))
    if not columns_beyond_z:
        return
    width = max(column_number(letters.decode()) for letters in columns_beyond_z)
    last_address = re.match(rb' r="[A-Z]*(\d+)', xml[xml.rfind(b' r="') :])
    height = int(last_address[1]) if last_address else 1
    require_room(cells=height * width)


def _insert_errors(rows: _Rows, errors: Iterable[ErrorCell]) -> None:
    """Write each error's text into its cell, and add the rows and cells that are needed to reach it."""
    for error in errors:
        while len(rows) <= error.row:
            rows.append([])
        cells = rows[error.row]
        _pad(cells, error.column + 1)
        cells[error.column] = error.text


def _pad_to_one_width(rows: _Rows) -> None:
    width = max(map(len, rows))
    for cells in rows:
        if len(cells) < width:
            _pad(cells, width)


def _pad(cells: list[object], width: int) -> None:
    cells.extend([""] * (width - len(cells)))


def _fill_merged_cells(rows: _Rows, header: int, merged_ranges: Iterable[_MergedRange]) -> None:
    """Copy the value of each merged range, which is stored in its first corner, to the cells that need it.

    A name that is merged downwards reaches the header, and a value below the header fills its whole range. A note
    across the whole table stays in its corner.
    """
    named_columns = [position for position, cell in enumerate(rows[header]) if cell != ""] or [0]
    for (top, left), (bottom, right) in merged_ranges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        value = rows[top][left]
        is_note = isinstance(value, str) and left <= named_columns[0] and right >= named_columns[-1]
        if top < header <= bottom and left == right:
            rows[header][left] = value
        elif top > header and not is_note:
            span = slice(left, right + 1)
            for cells in rows[top : bottom + 1]:
                cells[span] = [value] * len(cells[span])
