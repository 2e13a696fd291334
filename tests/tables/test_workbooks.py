import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter
import xlwt

from jaxmpl import DataError
from tests.tables.writers import read

ROWS = [["arm", "left", "right", "note"], ["a", 1, 4], ["b", 2, 6], ["a", 3, 8], ["b", 5, 9]]


def workbook(change=lambda book: None, rows=ROWS, **cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    change(book)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("cell", ["C3", "C5"])
@pytest.mark.parametrize(
    ("value", "words"), [("#DIV/0!", "'#DIV/0!'"), ("#VALUE!", "'#VALUE!'"), ("=B3+4", "no stored")]
)
def test_an_error_or_a_formula_with_no_result_is_named_by_its_cell(cell, value, words):
    with pytest.raises(DataError, match=f"Column 'right' has .*{words}.* in row {cell[1]}. See cell {cell}"):
        read(workbook(**{cell: value}))


def test_such_a_cell_matters_only_in_a_column_that_is_read_and_not_available_is_missing():
    content = workbook(D2="#DIV/0!", D3="=1/0", C4="#N/A")
    np.testing.assert_array_equal(read(content, "left", "right").right, [4, 6, np.nan, 9])


def with_results(*results):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["left", "right"])
        for row, result in enumerate(results, 1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, f"=A{row + 1}*2", None, result)
    return file.getvalue()


def replaced(content, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


def test_a_stored_result_is_read_even_if_it_is_empty_text_or_zero_but_placeholders_are_not():
    content = replaced(with_results(2, "blank", 0), b"<v>blank</v>", b"<v></v>")
    np.testing.assert_array_equal(read(content).right, [2, np.nan, 0])
    with pytest.raises(DataError, match="no stored result in rows 2, 3"):
        read(with_results(0, 0))


def test_an_error_in_an_old_workbook_is_named_too():
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("trial")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells[: 2 if row == 2 else 3]):
            sheet.write(row, column, cell)
    sheet.row(2).set_cell_error(2, 0x07)
    book.save(file)
    with pytest.raises(DataError, match=r"'#DIV/0!' in row 3. See cell C3"):
        read(file.getvalue())
    assert read(file.getvalue(), "left").left.tolist() == [1, 2, 3, 5]


def test_a_merged_cell_gives_its_value_to_each_of_its_cells():
    def merge(book):
        for cells in ("A1:D1", "C3:C4", "A5:A6", "B6:C6"):
            book.active.merge_cells(cells)

    found = read(workbook(merge, [["Trial 7"], *ROWS]))
    assert found[["arm", "left", "right"]].to_dict("list") == {
        "arm": list("abaa"),
        "left": [1, 2, 3, 5],
        "right": [4, 4, 8, 5],
    }


def test_a_hidden_sheet_is_read_only_by_name():
    def hide(book):
        lists = book.create_sheet("lists", 0)
        lists.append(["code", "meaning"]), lists.append([1, "yes"])
        lists.sheet_state, book.active = "hidden", 1

    assert len(read(workbook(hide))) == 4 and read(workbook(hide), sheet="lists").meaning.tolist() == ["yes"]


def test_a_declared_code_is_missing_among_words_and_dates():
    rows = [["arm", "seen"], ["a", datetime.date(2020, 1, 2)], [99, 99], ["b", datetime.date(1900, 3, 1)]]
    found = read(workbook(rows=[*rows, rows[1]]), missing=[99, "1900-03-01"])
    assert found.isna().to_dict("list") == {"arm": [False, True, False, False], "seen": [False, True, True, False]}


def test_one_far_cell_is_refused_before_the_rest_are_allocated():
    with pytest.raises(DataError, match="GB of memory"):
        read(workbook(XFD1048576=1))
