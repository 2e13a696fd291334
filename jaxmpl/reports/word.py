"""This module writes a table as a Word document, in type and on a page that leave every number and word whole.

python-docx is imported inside the functions that use it, so that the other formats do not wait for it.
"""

import io
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from rich.cells import cell_len

from jaxmpl.reports.cells import Cells

if TYPE_CHECKING:
    from docx.document import Document
    from docx.oxml.xmlchemy import BaseOxmlElement
    from docx.table import _Cell

# The sides of the page, and the room in a cell beside its text, are in points.
_SHORT_SIDE = 612
_LONG_SIDE = 792
_PADDING = 7

# Longer text may wrap, however much room there is. This is in heights of the type.
_LONGEST_LINE = 16

# A word is never broken across lines, and nor is an interval such as "(1.53 to 4.57)".
_UNBREAKABLE = r"\(\S+ to \S+\)|\S+"

# In Word's XML, a margin is in twentieths of a point, and a rule in eighths.
_CELL_MARGIN = 'w:w="60" w:type="dxa"'
_RULE = 'w:val="single" w:sz="6" w:color="000000"'


class _Page(NamedTuple):
    """A page has a width, a margin at each side, and a size of type, all in points."""

    width: float
    margin: float
    font_size: float

    def room_for_text(self, n_columns: int) -> float:
        """Return the width that this many columns have for their text, in heights of the type."""
        return (self.width - 2 * self.margin - _PADDING * n_columns) / self.font_size


# These are tried in turn: upright, then on its side, then with narrow margins and ever smaller type.
_PAGES = [
    _Page(width=_SHORT_SIDE, margin=72, font_size=10),
    _Page(width=_LONG_SIDE, margin=72, font_size=10),
    _Page(width=_LONG_SIDE, margin=36, font_size=10),
    _Page(width=_LONG_SIDE, margin=36, font_size=9),
    _Page(width=_LONG_SIDE, margin=36, font_size=8),
]


def _text_width(text: str) -> float:
    """Estimate the width of a text in heights of the type, as a little more than bold Times takes."""
    n_narrow = len(re.findall(r"[ .,:;()ijlft]", text))
    n_wide = len(re.findall(r"[A-Zmw%]", text))
    return 0.55 * cell_len(text) - 0.22 * n_narrow + 0.3 * n_wide


def _needed_widths(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the least width of each column, and the width at which no cell must wrap, in heights of the type."""
    least = np.zeros(len(cells.header))
    wanted = np.zeros(len(cells.header))
    for index, column in enumerate(cells.columns):
        words = re.findall(_UNBREAKABLE, " ".join(column))
        least[index] = max(map(_text_width, words), default=1)
        # A heading may always wrap between its words.
        longest_cell = max(map(_text_width, column[1:]), default=0)
        wanted[index] = max(least[index], min(longest_cell, _LONGEST_LINE))
    return least, wanted


def _laid_out(cells: Cells) -> tuple[_Page, np.ndarray]:
    """Return the page for the table, and each column's width on it, in points."""
    least, wanted = _needed_widths(cells)
    page = _page_for(least, wanted)
    if wanted.sum() <= page.room_for_text(len(wanted)):
        return page, _filling_the_page(page, widths=wanted, shares=wanted)
    # Any room to spare goes to the columns that wrap. The small addition keeps the shares from all being zero.
    return page, _filling_the_page(page, widths=least, shares=wanted - least + 1e-9)


def _page_for(least: np.ndarray, wanted: np.ndarray) -> _Page:
    """Return the first page that has room for the `wanted` widths, or else the last, with room for the `least`."""
    n_columns = len(wanted)
    for page in _PAGES:
        if wanted.sum() <= page.room_for_text(n_columns):
            return page
    # If even the least widths are too much, the page is widened. Word allows any width up to 22 inches.
    page = _PAGES[-1]
    shortfall = max(least.sum() - page.room_for_text(n_columns), 0)
    return page._replace(width=page.width + page.font_size * shortfall)


def _filling_the_page(page: _Page, widths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the columns' widths in points, after dividing the room to spare among them in proportion to `shares`."""
    spare = page.room_for_text(len(widths)) - widths.sum()
    return page.font_size * (widths + shares / shares.sum() * spare) + _PADDING


def as_docx(cells: Cells) -> bytes:
    """Return the table as a Word document. A wide table gets a page on its side."""
    from docx.shared import Pt

    page, widths = _laid_out(cells)
    document = _new_document(page)
    _add_table(document, cells, widths, page.font_size)

    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(6)
    run = notes.add_run(" ".join(cells.notes))
    run.font.size = Pt(min(page.font_size, 9))

    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _new_document(page: _Page) -> "Document":
    """Return an empty document with this page, and with no author."""
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    section = document.sections[0]
    section.left_margin = Pt(page.margin)
    section.right_margin = Pt(page.margin)
    if page.width > _SHORT_SIDE:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width = Pt(page.width)
        section.page_height = Pt(_SHORT_SIDE)
    return document


def _add_table(document: "Document", cells: Cells, widths: np.ndarray, font_size: float) -> None:
    """Add the table, with a rule above and below the header, and one at the foot."""
    from docx.shared import Pt

    rows = [cells.header, *cells.rows]
    table = document.add_table(len(rows), len(cells.header))
    table.autofit = False
    margins = _element_with_sides("tblCellMar", ["left", "right"], _CELL_MARGIN)
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)

    for index, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        ruled_sides = _ruled_sides(index, len(rows))
        for cell, column, text, is_words in zip(row.cells, table.columns, texts, cells.are_words, strict=True):
            cell.width = column.width
            _write_cell(cell, text, font_size, is_words=is_words, is_bold=index == 0)
            if ruled_sides:
                borders = _element_with_sides("tcBorders", ruled_sides, _RULE)
                cell._tc.get_or_add_tcPr().append(borders)


def _ruled_sides(row: int, n_rows: int) -> list[str]:
    if row == 0:
        return ["top", "bottom"]
    if row == n_rows - 1:
        return ["bottom"]
    return []


def _write_cell(cell: "_Cell", text: str, font_size: float, is_words: bool, is_bold: bool) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if is_words else WD_ALIGN_PARAGRAPH.RIGHT
    paragraph.paragraph_format.space_before = Pt(2)
    paragraph.paragraph_format.space_after = Pt(2)
    run = paragraph.add_run(text)
    run.bold = is_bold
    run.font.size = Pt(font_size)


def _element_with_sides(tag: str, sides: list[str], attributes: str) -> "BaseOxmlElement":
    """Return the XML for a cell's margins or borders, for which python-docx has no call."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    children = "".join(f"<w:{side} {attributes}/>" for side in sides)
    return parse_xml(f"<w:{tag} {nsdecls('w')}>{children}</w:{tag}>")
