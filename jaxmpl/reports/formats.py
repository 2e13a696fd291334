"""This module writes a table's cells in each format. A cell is never read as markup, a command or a formula."""

import html
import io
import os
import re
import textwrap
import unicodedata
from collections.abc import Callable
from pathlib import Path

from rich.cells import cell_len

from jaxmpl.reports.cells import Cells
from jaxmpl.reports.word import as_docx
from jaxmpl.runtime.errors import DataError

_LATEX_ESCAPES = {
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

# Unicode marks a raised or a lowered letter with one of these tags.
_LATEX_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}

_MARKDOWN_MARKUP = re.compile(
    r"""
    [\\`*_\[\]|&$~]     # These are markup anywhere.
    | <(?!\d)           # A "<" before a digit opens no tag, and "<0.001" should read well unrendered.
    | ^[#>+=-]          # These are markup only at the start.
    """,
    re.VERBOSE,
)
_MARKDOWN_RULES = {"left": ":---", "right": "---:"}


def as_text(cells: Cells) -> str:
    """Return the table as plain text, with its columns in line on a terminal."""
    widths = [max(map(cell_len, column)) for column in cells.columns]
    lines = []
    for row in (cells.header, *cells.rows):
        padded_cells = map(_padded, row, widths, cells.alignments)
        lines.append("  ".join(padded_cells).rstrip())
    if cells.notes:
        lines.append("")
        lines.extend(textwrap.fill(note, 110) for note in cells.notes)
    return "\n".join(lines)


def _padded(text: str, width: int, alignment: str) -> str:
    """Pad the text to a width on a terminal, where a wide letter takes two places."""
    spaces = " " * (width - cell_len(text))
    if alignment == "left":
        return text + spaces
    return spaces + text


def as_html(cells: Cells) -> str:
    """Return the table as a fragment of HTML, with its notes in small print under it."""
    header = _html_row(cells.header, cells.alignments, "th")
    body = "\n".join(_html_row(row, cells.alignments, "td") for row in cells.rows)
    table = f"<table>\n<thead>{header}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    notes = "<br>".join(map(html.escape, cells.notes))
    if not notes:
        return table
    return f"{table}\n<p><small>{notes}</small></p>"


def _html_row(texts: list[str], alignments: list[str], tag: str) -> str:
    elements = "".join(
        f'<{tag} style="text-align:{alignment}">{html.escape(text)}</{tag}>'
        for text, alignment in zip(texts, alignments, strict=True)
    )
    return f"<tr>{elements}</tr>"


def as_markdown(cells: Cells) -> str:
    """Return the table as a Markdown table of pipes, with a paragraph for each note."""
    header = [_markdown_text(name) for name in cells.header]
    rules = [_MARKDOWN_RULES[alignment] for alignment in cells.alignments]
    body = [[_markdown_text(text) for text in row] for row in cells.rows]
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rules, *body])
    notes = [_markdown_text(note) for note in cells.notes]
    return "\n\n".join([table, *notes]) + "\n"


def _markdown_text(text: str) -> str:
    """Put a backslash before each character that would be read as markup."""
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", text)


def as_latex(cells: Cells) -> str:
    """Return the table as a LaTeX `tabular` with the rules of booktabs, and its notes in small print under it."""
    column_types = "".join(alignment[0] for alignment in cells.alignments)
    lines = [
        rf"\begin{{tabular}}{{{column_types}}}",
        r"\toprule",
        _latex_row(cells.header),
        r"\midrule",
        *map(_latex_row, cells.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    if cells.notes:
        notes = _latex_text(" ".join(cells.notes))
        lines.append("")
        lines.append(rf"\smallskip\noindent{{\footnotesize {notes}\par}}")
    return "\n".join(lines) + "\n"


def _latex_row(texts: list[str]) -> str:
    return " & ".join(map(_latex_text, texts)) + r" \\"


def _latex_text(text: str) -> str:
    """Return LaTeX that prints this text as it stands."""
    letters = unicodedata.normalize("NFC", text)
    escaped = "".join(map(_latex_letter, letters))
    # LaTeX would join two hyphens into a dash.
    return re.sub(r"-(?=-)", "-{}", escaped)


def _latex_letter(letter: str) -> str:
    """Return LaTeX that prints one character.

    pdfLaTeX knows accented letters, but not Greek or symbols. Other scripts are left to the preamble.
    """
    if letter.isascii():
        return _LATEX_ESCAPES.get(letter, letter)
    from pylatexenc.latexencode import unicode_to_latex

    tag, _, code_points = unicodedata.decomposition(letter).partition(" ")
    if tag in _LATEX_SCRIPTS:
        plain_letters = [chr(int(code_point, 16)) for code_point in code_points.split()]
        argument = "".join(map(_latex_letter, plain_letters))
        return f"{_LATEX_SCRIPTS[tag]}{{{argument}}}"

    is_alphabetic = unicodedata.category(letter) in ("Ll", "Lu", "Lo")
    is_greek = unicodedata.name(letter, "").startswith("GREEK")
    is_variant_form = tag.startswith("<")
    if is_alphabetic and not is_greek and not is_variant_form:
        return letter
    return unicode_to_latex(letter, unknown_char_warning=False)


def as_xlsx(cells: Cells, sheet_name: str = "Table") -> bytes:
    """Return the table as an Excel workbook of one sheet, in which every cell is text."""
    from xlsxwriter import Workbook

    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        sheet = book.add_worksheet(sheet_name)
        for column, (texts, alignment) in enumerate(zip(cells.columns, cells.alignments, strict=True)):
            # The format "@" keeps a cell text when someone edits it.
            style = {"num_format": "@", "align": alignment}
            body_format = book.add_format(style)
            header_format = book.add_format(style | {"bold": True, "bottom": 1})
            width = min(max(map(cell_len, texts)) + 2, 60)
            sheet.set_column(column, column, width)
            for row, text in enumerate(texts):
                if text:
                    sheet.write_string(row, column, text, header_format if row == 0 else body_format)
        # The notes come after the header, the rows and one empty row.
        for row, note in enumerate(cells.notes, start=len(cells.rows) + 2):
            sheet.write_string(row, 0, note)
    return file.getvalue()


# For each suffix of a file's name, this has the function that gives the file's content.
WRITERS: dict[str, Callable[[Cells], bytes]] = {
    ".docx": as_docx,
    ".tex": lambda cells: as_latex(cells).encode(),
    ".md": lambda cells: as_markdown(cells).encode(),
    ".xlsx": as_xlsx,
    ".html": lambda cells: f'<!doctype html>\n<meta charset="utf-8">\n{as_html(cells)}\n'.encode(),
}


def format_of(path: str | os.PathLike[str]) -> str:
    """Return the key in `WRITERS` for a file of this name, or raise `DataError` if there is none."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise DataError(f"The table's name, {Path(path).name!r}, must end in one of {', '.join(WRITERS)}.")
    return suffix
