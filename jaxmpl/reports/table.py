"""A frame of text that knows how to write itself for a journal."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmpl.reports import formats
from jaxmpl.runtime.errors import DataError, printable
from jaxmpl.runtime.files import write_whole


class Table(pd.DataFrame):
    """What `Model.table` and `jaxmpl.table` return: a data frame of text, with footnotes in `attrs["notes"]`.

    Rename, reorder or cut it as any frame. The methods below leave out its index, and keep every cell as text,
    whatever characters it has.
    """

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def save(self, path: str | os.PathLike[str]) -> None:
        """In the format that the name ends with: `.docx`, `.tex`, `.md`, `.xlsx` or `.html`."""
        write_whole(path, formats.WRITERS[formats.format_of(path)](self._cells()))

    def to_docx(self, path: Any) -> None:
        """A Word document, to a path or a binary file."""
        _write(path, formats.as_docx(self._cells()))

    def to_excel(self, path: Any, *, sheet_name: str = "Table", index: bool = False) -> None:
        """A workbook, to a path or a binary file."""
        _write(path, formats.as_xlsx(self._cells(index), sheet_name))

    def to_latex(
        self, path: Any = None, *, index: bool = False, caption: str | None = None, label: str | None = None
    ) -> str | None:
        """A `tabular` that needs the package booktabs. With no path, it is returned.

        A `caption` or a `label`, which are LaTeX and not plain text, put it in a `table`.
        """
        text = formats.as_latex(self._cells(index))
        if heads := [f"\\{name}{{{own}}}\n" for name, own in (("caption", caption), ("label", label)) if own]:
            text = "".join(["\\begin{table}\n", *heads, text, "\\end{table}\n"])
        return _text_or_file(path, text)

    def to_markdown(self, path: Any = None, *, index: bool = False) -> str | None:
        """A table of pipes. With no path, it is returned."""
        return _text_or_file(path, formats.as_markdown(self._cells(index)))

    def _cells(self, index: bool = False) -> formats.Cells:
        frame = self.reset_index() if index else self
        rows = [["" if pd.isna(cell) is True else printable(cell) for cell in row] for row in frame.to_numpy(object)]
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns]
        return formats.Cells(list(map(printable, names)), rows, list(map(printable, self.attrs.get("notes", []))))

    def __repr__(self) -> str:
        return formats.as_text(self._cells())

    def _repr_html_(self) -> str:
        # MathJax looks for a pair of dollar signs within one element.
        body = formats.as_html(self._cells()).replace("$", "<span>$</span>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _write(path: Any, content: bytes) -> None:
    if isinstance(path, str | Path | os.PathLike) and not isinstance(path, pd.ExcelWriter):
        write_whole(path, content)
    elif hasattr(path, "write"):
        path.write(content)
    else:
        raise DataError(f"A table is written to a path or an open file, not to {type(path).__name__}.")


def _text_or_file(path: Any, text: str) -> str | None:
    if path is None:
        return text
    if hasattr(path, "encoding"):
        path.write(text)
    else:
        _write(path, text.encode())
    return None
