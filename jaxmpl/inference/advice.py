"""Printing a frame: with its columns in line, and with a line of advice under it."""

import html
import textwrap
from typing import Any

import pandas as pd
from rich.cells import cell_len

from jaxmpl.runtime.errors import printable


class _Advised(pd.DataFrame):
    """Its data are those of a plain frame, and so is any frame made from it."""

    def to_string(self, buf: Any = None, *arguments: Any, **options: Any) -> Any:
        text = super().to_string(buf, *arguments, **options)
        return None if text is None else f"{text}\n\n{textwrap.fill(printable(self.attrs['advice']), 100)}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}<p>{html.escape(self.attrs['advice'])}</p>"


def with_advice(table: pd.DataFrame, advice: str | None) -> pd.DataFrame:
    """The advice, if any, is also in `attrs["advice"]`."""
    if advice is None:
        return table
    advised = _Advised(table)
    advised.attrs["advice"] = advice
    return advised


def aligned(table: pd.DataFrame, **options: Any) -> str:
    """`to_string`, for text in any script. Pandas counts letters, so a wide one gets a filler meanwhile."""
    filler = "\uffff"

    def filled(cell: Any) -> Any:
        return cell + filler * (cell_len(cell) - len(cell)) if isinstance(cell, str) else cell

    return table.map(filled).rename(index=filled, columns=filled).to_string(**options).replace(filler, "")
