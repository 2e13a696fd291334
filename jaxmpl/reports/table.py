"""A `Table` is a data frame of text that can write itself in the formats that journals ask for."""

import os
from typing import BinaryIO, TextIO, cast

import pandas as pd

from jaxmpl.reports import formats
from jaxmpl.runtime.errors import DataError, printable
from jaxmpl.runtime.files import write_whole


class Table(pd.DataFrame):
    """A data frame of text, with footnotes in `attrs["notes"]`, as `Model.table` and `jaxmpl.table` return it.

    Rename, reorder or cut it as any frame. The methods below leave out its index, and keep every cell as text,
    whatever characters it has.
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format that the name ends with: `.docx`, `.tex`, `.md`, `.xlsx` or `.html`."""
        writer = formats.WRITERS[formats.format_of(path)]
        write_whole(path, writer(self._cells()))

    def to_docx(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the table as a Word document, to a path or a binary file."""
        _write_bytes(path, formats.as_docx(self._cells()))

    def to_excel(
        self, path: str | os.PathLike[str] | BinaryIO, *, sheet_name: str = "Table", index: bool = False
    ) -> None:
        """Write the table as an Excel workbook, to a path or a binary file."""
        _write_bytes(path, formats.as_xlsx(self._cells(index), sheet_name))

    def to_latex(
        self,
        path: str | os.PathLike[str] | TextIO | BinaryIO | None = None,
        *,
        index: bool = False,
        caption: str | None = None,
        label: str | None = None,
    ) -> str | None:
        """Write the table as a `tabular` that needs the package booktabs. With no path, return it.

        A `caption` or a `label`, which are LaTeX and not plain text, put it in a `table`.
        """
        latex = formats.as_latex(self._cells(index))
        commands = ""
        if caption:
            commands += f"\\caption{{{caption}}}\n"
        if label:
            commands += f"\\label{{{label}}}\n"
        if commands:
            latex = "\\begin{table}\n" + commands + latex + "\\end{table}\n"
        return _write_or_return(path, latex)

    def to_markdown(
        self, path: str | os.PathLike[str] | TextIO | BinaryIO | None = None, *, index: bool = False
    ) -> str | None:
        """Write the table as a Markdown table of pipes. With no path, return it."""
        return _write_or_return(path, formats.as_markdown(self._cells(index)))

    def _cells(self, index: bool = False) -> formats.Cells:
        """Return the table as the formats take it. If `index` is true, the index comes first among the columns."""
        frame = self.reset_index() if index else self
        return formats.Cells(
            header=[_heading_text(name) for name in frame.columns],
            rows=[[_cell_text(cell) for cell in row] for row in frame.to_numpy(object)],
            notes=[printable(note) for note in self.attrs.get("notes", [])],
        )

    def __repr__(self) -> str:
        return formats.as_text(self._cells())

    def _repr_html_(self) -> str:
        # MathJax looks for a pair of dollar signs within one element.
        body = formats.as_html(self._cells()).replace("$", "<span>$</span>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _heading_text(name: object) -> str:
    """Return a column's name as text. A name of several levels is joined by spaces."""
    if isinstance(name, tuple):
        return printable(" ".join(map(str, name)))
    return printable(name)


def _cell_text(cell: object) -> str:
    """Return a cell as text, which is empty if the cell is missing."""
    # For a cell that holds a list, `isna` gives an array.
    if pd.isna(cell) is True:
        return ""
    return printable(cell)


def _write_bytes(destination: object, content: bytes) -> None:
    """Write to a path or an open binary file, and refuse anything else."""
    # An `ExcelWriter` passes for a path, but would write its own workbook over this one.
    if isinstance(destination, str | os.PathLike) and not isinstance(destination, pd.ExcelWriter):
        write_whole(destination, content)
    elif hasattr(destination, "write"):
        destination.write(content)
    else:
        raise DataError(f"A table is written to a path or an open file, not to {type(destination).__name__}.")


def _write_or_return(destination: object, text: str) -> str | None:
    """Write the text to a path or an open file. If the destination is `None`, return the text."""
    if destination is None:
        return text
    is_text_file = hasattr(destination, "encoding")
    if is_text_file:
        cast(TextIO, destination).write(text)
    else:
        _write_bytes(destination, text.encode())
    return None
