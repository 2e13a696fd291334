"""A table's cells in each format. A cell is never read as markup, a command or a formula."""

import html
import io
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxmpl.runtime.errors import DataError

_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    # pdfLaTeX knows accented letters, but not these.
    **{letter: f"$\\{name}$" for letter, name in zip("×≥≤±≠", ("times", "geq", "leq", "pm", "neq"), strict=True)},
    **{
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδκλμ", ["alpha", "beta", "gamma", "delta", "kappa", "lambda", "mu"], strict=True)
    },
}


class Cells(NamedTuple):
    """Text with no control character."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    @property
    def are_words(self) -> list[bool]:
        """Such columns are set to the left, and figures to the right."""
        return [index == 0 or name == "Level" for index, name in enumerate(self.header)]


def as_text(cells: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(cells.header, *cells.rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, cells.are_words, strict=True)
        ).rstrip()
        for row in (cells.header, *cells.rows)
    ]
    return "\n".join([*lines, *([""] if cells.notes else []), *(textwrap.fill(note, 110) for note in cells.notes)])


def as_html(cells: Cells) -> str:
    def row(texts: list[str], tag: str) -> str:
        sides = ("left" if left else "right" for left in cells.are_words)
        parts = (
            f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
            for text, side in zip(texts, sides, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body, notes = "\n".join(row(texts, "td") for texts in cells.rows), "<br>".join(map(html.escape, cells.notes))
    table = f"<table>\n<thead>{row(cells.header, 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    return f"{table}\n<p><small>{notes}</small></p>" if notes else table


def as_markdown(cells: Cells) -> str:
    def escaped(text: str) -> str:
        # A "<" before a digit opens no tag, and "<0.001" should read well unrendered.
        return re.sub(r"[\\`*_\[\]|&$~]|<(?!\d)|^[#>+=-]", r"\\\g<0>", text)

    rules = [":---" if left else "---:" for left in cells.are_words]
    rows = [list(map(escaped, cells.header)), rules, *(list(map(escaped, row)) for row in cells.rows)]
    return "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *map(escaped, cells.notes)]) + "\n"


def as_latex(cells: Cells) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in text))

    def row(texts: list[str]) -> str:
        return " & ".join(map(escaped, texts)) + r" \\"

    columns = "".join("l" if left else "r" for left in cells.are_words)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(cells.header), r"\midrule", *map(row, cells.rows)]
    notes = ["", rf"\smallskip\noindent{{\footnotesize {escaped(' '.join(cells.notes))}\par}}"] if cells.notes else []
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", *notes]) + "\n"


def as_xlsx(cells: Cells, sheet_name: str = "Table") -> bytes:
    from xlsxwriter import Workbook

    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        sheet = book.add_worksheet(sheet_name)
        for column, (left, *texts) in enumerate(zip(cells.are_words, cells.header, *cells.rows, strict=True)):
            # The format "@" keeps a cell text when someone edits it.
            style = {"num_format": "@", "align": "left" if left else "right"}
            plain, head = book.add_format(style), book.add_format(style | {"bold": True, "bottom": 1})
            sheet.set_column(column, column, min(max(map(len, texts)) + 2, 60))
            for row, text in enumerate(texts):
                if text:
                    sheet.write_string(row, column, text, plain if row else head)
        for row, note in enumerate(cells.notes, len(cells.rows) + 2):
            sheet.write_string(row, 0, note)
    return file.getvalue()


def as_docx(cells: Cells) -> bytes:
    """With a rule above and below the header, and one at the foot. A wide table gets a page on its side."""
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    document, rows = docx.Document(), [cells.header, *cells.rows]
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    # The header may wrap between its words.
    sizes = [max(*map(len, name.split()), *map(len, texts), 1) for name, *texts in zip(*rows, strict=True)]
    widths, page = [0.075 * min(size, 32) + 0.2 for size in sizes], document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    if wide := sum(widths) > 6.5:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    table = document.add_table(len(rows), len(cells.header))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width * (9 if wide else 6.5) / sum(widths))
    for index, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        for cell, column, text, left in zip(row.cells, table.columns, texts, cells.are_words, strict=True):
            paragraph, cell.width = cell.paragraphs[0], column.width
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if left else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)
            run = paragraph.add_run(text)
            run.bold, run.font.size = index == 0, Pt(10)
            _rule(cell, ["top"] * (index == 0) + ["bottom"] * (index in (0, len(rows) - 1)))
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = Pt(6)
    notes.add_run(" ".join(cells.notes)).font.size = Pt(9)
    document.save(file := io.BytesIO())
    return file.getvalue()


def _rule(cell: Any, sides: list[str]) -> None:
    """python-docx has no call for a border."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    if sides:
        lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
        cell._tc.get_or_add_tcPr().append(parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>"))


WRITERS: dict[str, Callable[[Cells], bytes]] = {
    ".docx": as_docx,
    ".tex": lambda cells: as_latex(cells).encode(),
    ".md": lambda cells: as_markdown(cells).encode(),
    ".xlsx": as_xlsx,
    ".html": lambda cells: f'<!doctype html>\n<meta charset="utf-8">\n{as_html(cells)}\n'.encode(),
}


def format_of(path: Any) -> str:
    """The key in `WRITERS`."""
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        raise DataError(f"The table's name, {Path(path).name!r}, must end in one of {', '.join(WRITERS)}.")
    return suffix
