"""This module finds the cells of a workbook that show an error, or whose formula has no stored result.

Calamine shows those as empty cells. An empty right end means that no event was seen, so they must be told apart.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jaxmpl.runtime.errors import DataWarning, warn
from jaxmpl.tables.cells import UNCALCULATED


class ErrorCell(NamedTuple):
    """An `ErrorCell` is a cell that has no usable value: its row and its column, from 0, and the text that it shows."""

    row: int
    column: int
    text: str


def find_error_cells(
    content: bytes, archive: zipfile.ZipFile | None, sheet_name: str, xml: bytes | None
) -> Iterator[ErrorCell]:
    """Yield the errors in one sheet, or warn if this kind of workbook may hide some.

    Args:
        content: The bytes of the workbook.
        archive: The same bytes as a zip archive, or `None` for an xls file.
        sheet_name: The name of the sheet.
        xml: The XML of the sheet, if the workbook is an xlsx file.
    """
    if archive is None:
        yield from _errors_in_xls(content, sheet_name)
    elif xml is not None:
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        yield from _errors_in_xlsx(xml, awaits_calculation)
    elif _may_hide_errors(archive):
        warn(
            "In this kind of workbook, a cell with an error such as #DIV/0! cannot be told from an empty one. "
            "If there may be any, save it as .xlsx.",
            DataWarning,
        )


def _may_hide_errors(archive: zipfile.ZipFile) -> bool:
    """Return whether a workbook of another kind may have errors. An OpenDocument file with no formula has none."""
    if "content.xml" not in archive.namelist():
        return True
    return re.search(rb'type="error"|:formula=', archive.read("content.xml")) is not None


def _errors_in_xlsx(xml: bytes, awaits_calculation: bool) -> Iterator[ErrorCell]:
    """Yield the errors in a sheet's XML. `awaits_calculation` says that the file asks Excel to calculate it anew."""
    has_error_or_formula = b't="e"' in xml or b"t='e'" in xml or re.search(rb"[<:]f[ >/]", xml)
    if not has_error_or_formula:
        return
    zero_results = []
    has_other_results = False
    for row, column, cell in _cells_in_xlsx(xml):
        cell_type = cell.get("t")
        value = cell.findtext("{*}v")
        if cell_type == "e":
            yield ErrorCell(row=row, column=column, text=value or "#VALUE!")
        elif cell.find("{*}f") is not None:
            # An empty text is a result.
            if value is None or (value == "" and cell_type != "str"):
                yield ErrorCell(row=row, column=column, text=UNCALCULATED)
            elif value == "0":
                zero_results.append(ErrorCell(row=row, column=column, text=UNCALCULATED))
            else:
                has_other_results = True
    # Some programs store 0 for every formula, and ask Excel to calculate them.
    if awaits_calculation and not has_other_results:
        yield from zero_results


def _cells_in_xlsx(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield the row and the column, from 0, and the element of each cell.

    A row or a cell that does not state its address comes next after the one before.
    """
    row = -1
    column = -1
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if tag == "row" and event == "start":
            row_number = element.get("r")
            if row_number is None:
                row += 1
            else:
                row = int(row_number) - 1
            column = -1
        elif tag == "row" and event == "end":
            # This frees the row's cells, so that the whole sheet is never in memory.
            element.clear()
        elif tag == "c" and event == "end":
            address = element.get("r")
            if address is None:
                column += 1
            else:
                column = column_number(address.rstrip("0123456789")) - 1
            yield row, column, element


def _errors_in_xls(content: bytes, sheet_name: str) -> Iterator[ErrorCell]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)
    sheet = book.sheet_by_name(sheet_name)
    for row in range(sheet.nrows):
        for column, cell_type in enumerate(sheet.row_types(row)):
            if cell_type == xlrd.XL_CELL_ERROR:
                text = xlrd.error_text_from_code[sheet.cell_value(row, column)]
                yield ErrorCell(row=row, column=column, text=text)


def column_number(letters: str) -> int:
    """Return the number of the column that a spreadsheet names by these letters. A is 1."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
