"""A table as a Word document, in type and on a page that leave every number and every word whole."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
from rich.cells import cell_len

from jaxmpl.reports.cells import Cells

# In points: the page, and the room in a cell beside its text.
_SHORT_SIDE, _LONG_SIDE, _PADDING = 612, 792, 7

# Longer text may wrap, however much room there is. This is in heights of the type.
_LONGEST_LINE = 16


class _Page(NamedTuple):
    """Its width and its margin, and the size of the type, in points."""

    width: float
    margin: float
    size: float


_PAGES = [_Page(_SHORT_SIDE, 72, 10), _Page(_LONG_SIDE, 72, 10), *(_Page(_LONG_SIDE, 36, size) for size in (10, 9, 8))]


def _length(text: str) -> float:
    """In heights of the type, and a little more than bold Times takes."""
    narrow, wide = len(re.findall(r"[ .,:;()ijlft]", text)), len(re.findall(r"[A-Zmw%]", text))
    return 0.55 * cell_len(text) - 0.22 * narrow + 0.3 * wide


def _laid_out(cells: Cells) -> tuple[_Page, np.ndarray]:
    """The first page on which no cell must wrap, or else the last; and each column's width on it."""
    least, wanted = np.zeros((2, len(cells.header)))
    for at, (name, *texts) in enumerate(zip(cells.header, *cells.rows, strict=True)):
        # A column has room for an interval, and a heading may always wrap between its words.
        words = re.findall(r"\(\S+ to \S+\)|\S+", " ".join([name, *texts]))
        least[at] = max(map(_length, words), default=1)
        wanted[at] = max(least[at], min(max(map(_length, texts), default=0), _LONGEST_LINE))

    def room(page: _Page) -> float:
        return (page.width - 2 * page.margin - _PADDING * len(least)) / page.size

    page = next((page for page in _PAGES if wanted.sum() <= room(page)), _PAGES[-1])
    # Word allows a page of any width up to 22 inches.
    page = page._replace(width=page.width + page.size * max(least.sum() - room(page), 0))
    growth = wanted if wanted.sum() <= room(page) else wanted - least + 1e-9
    start = wanted if wanted.sum() <= room(page) else least
    return page, page.size * (start + growth / growth.sum() * (room(page) - start.sum())) + _PADDING


def as_docx(cells: Cells) -> bytes:
    """With a rule above and below the header, and one at the foot. A wide table gets a page on its side."""
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    document, rows, (page, widths) = docx.Document(), [cells.header, *cells.rows], _laid_out(cells)
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(page.margin)
    if page.width > _SHORT_SIDE:
        section.orientation, section.page_width, section.page_height = (
            WD_ORIENT.LANDSCAPE,
            Pt(page.width),
            Pt(_SHORT_SIDE),
        )
    table = document.add_table(len(rows), len(cells.header))
    table.autofit = False
    table._tbl.tblPr.insert_element_before(_sides("tblCellMar", ["left", "right"], _MARGIN), "w:tblLook")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    for index, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        for cell, column, text, left in zip(row.cells, table.columns, texts, cells.are_words, strict=True):
            paragraph, cell.width = cell.paragraphs[0], column.width
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if left else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
            run = paragraph.add_run(text)
            run.bold, run.font.size = index == 0, Pt(page.size)
            if ruled := ["top"] * (index == 0) + ["bottom"] * (index in (0, len(rows) - 1)):
                cell._tc.get_or_add_tcPr().append(_sides("tcBorders", ruled, _RULE))
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(6)
    notes.add_run(" ".join(cells.notes)).font.size = Pt(min(page.size, 9))
    document.save(file := io.BytesIO())
    return file.getvalue()


# A margin is in twentieths of a point, and a rule in eighths.
_MARGIN, _RULE = 'w:w="60" w:type="dxa"', 'w:val="single" w:sz="6" w:color="000000"'


def _sides(tag: str, sides: list[str], attributes: str) -> Any:
    """python-docx has no call for a cell's margins or borders."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    inside = "".join(f"<w:{side} {attributes}/>" for side in sides)
    return parse_xml(f"<w:{tag} {nsdecls('w')}>{inside}</w:{tag}>")
