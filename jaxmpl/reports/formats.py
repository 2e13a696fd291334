"""A table's cells in each format. A cell is never read as markup, a command or a formula."""

import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.cells import cell_len

from jaxmpl.reports.cells import Cells
from jaxmpl.reports.word import as_docx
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
}


def as_text(cells: Cells) -> str:
    widths = [max(map(cell_len, column)) for column in zip(cells.header, *cells.rows, strict=True)]

    def padded(cell: str, width: int, is_left: bool) -> str:
        room = " " * (width - cell_len(cell))
        return cell + room if is_left else room + cell

    lines = ["  ".join(map(padded, row, widths, cells.are_words)).rstrip() for row in (cells.header, *cells.rows)]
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


def _in_latex(letter: str) -> str:
    """pdfLaTeX knows accented letters, but not Greek or symbols. Other scripts are left to the preamble."""
    if letter.isascii():
        return _LATEX.get(letter, letter)
    from pylatexenc.latexencode import unicode_to_latex

    form, _, codes = unicodedata.decomposition(letter).partition(" ")
    if form in ("<super>", "<sub>"):
        inside = "".join(_in_latex(chr(int(code, 16))) for code in codes.split())
        return f"\\text{form.strip('<>')}script{{{inside}}}"
    is_greek = unicodedata.name(letter, "").startswith("GREEK")
    is_word = unicodedata.category(letter) in ("Ll", "Lu", "Lo") and not (is_greek or form.startswith("<"))
    return letter if is_word else unicode_to_latex(letter, unknown_char_warning=False)


def as_latex(cells: Cells) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"-(?=-)", "-{}", "".join(map(_in_latex, unicodedata.normalize("NFC", text))))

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
            sheet.set_column(column, column, min(max(map(cell_len, texts)) + 2, 60))
            for row, text in enumerate(texts):
                if text:
                    sheet.write_string(row, column, text, plain if row else head)
        for row, note in enumerate(cells.notes, len(cells.rows) + 2):
            sheet.write_string(row, 0, note)
    return file.getvalue()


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
