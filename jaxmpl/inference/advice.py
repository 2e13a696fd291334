"""This module prints a frame with a line of advice under it, or with its columns in line in any script."""

import html
import textwrap
from typing import Any

import pandas as pd
from rich.cells import cell_len

from jaxmpl.runtime.errors import printable

# Unicode assigns no character to this code, so it can be taken out of a text again.
_FILLER = "\uffff"


class _Advised(pd.DataFrame):
    """This frame prints `attrs["advice"]` under itself. Its data are plain, and so is any frame made from it."""

    def to_string(self, buf: Any = None, *arguments: Any, **options: Any) -> str | None:
        text = super().to_string(buf, *arguments, **options)
        if text is None:
            return None
        advice = textwrap.fill(printable(self.attrs["advice"]), 100)
        return f"{text}\n\n{advice}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if not table:
            return table
        return f"{table}<p>{html.escape(self.attrs['advice'])}</p>"


def with_advice(table: pd.DataFrame, advice: str | None) -> pd.DataFrame:
    """Return the table as one that prints the advice, if there is any, and has it in `attrs["advice"]`."""
    if advice is None:
        return table
    advised = _Advised(table)
    advised.attrs["advice"] = advice
    return advised


def aligned(table: pd.DataFrame, **options: Any) -> str:
    """Return `table.to_string(**options)`, with its columns in line even if some letters are wide.

    Pandas counts letters, so each wide one gets a filler while the table is laid out.
    """
    filled = table.map(_with_fillers).rename(index=_with_fillers, columns=_with_fillers)
    return filled.to_string(**options).replace(_FILLER, "")


def _with_fillers(cell: object) -> object:
    """Lengthen a text until it has as many characters as it takes places on a terminal."""
    if not isinstance(cell, str):
        return cell
    return cell + _FILLER * (cell_len(cell) - len(cell))
