"""What the commands write."""

import csv
import io
import json
import math
import os
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxmpl.reports.formats import format_of
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.files import identity, open_descriptor, resolved, write_whole
from jaxmpl.tables.cells import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IMAGES = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def strict_json(document: Any) -> str:
    """NaN and infinities, which JSON lacks, become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(plain, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(document), indent=2, allow_nan=False, default=str)


def safe_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front. A number is no formula."""

    def guarded(cell: Any) -> Any:
        if not isinstance(cell, str) or is_number(cell.strip(" ")):
            return cell
        risky = cell.lstrip().startswith(tuple("=+-@＝＋－＠")) or cell.startswith(("\t", "\r"))
        return f"'{cell}" if risky else cell

    table = table.rename(columns=guarded)
    for at, kind in enumerate(table.dtypes):
        if kind.kind not in "biufM":
            table.isetitem(at, table.iloc[:, at].astype(object).map(guarded))
    texts = [name for name, kind in table.dtypes.items() if kind.kind == "O"]

    def written(rows: pd.DataFrame, header: bool, quoted: bool) -> str:
        quoting: Any = csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL
        return rows.to_csv(index=False, header=header, lineterminator="\n", quoting=quoting)

    # Quoted, text is not split at a semicolon where that is the spreadsheet's separator. Scripts look for the bare
    # names in a prediction's header, so its `label` alone does not change them.
    return written(table[:0], True, texts not in ([], ["label"])) + written(table, False, bool(texts))


def check_outputs(outputs: dict[str, Path | None], inputs: list[str]) -> None:
    """Before any work is done: each file can be written, and is neither an input nor another output."""
    taken = {identity(0 if name == "-" else name): "an input" for name in inputs if _can_be_lost(name)}
    for option, path in outputs.items():
        if path is None:
            continue
        other, target = taken.setdefault(identity(path), option), resolved(path)
        if other == "an input" or (other != option and open_descriptor(path) is None):
            raise DataError(f"{option} would overwrite {path}, which is {other}. Choose another name.")
        if open_descriptor(path) is None and (target.is_dir() or not target.parent.is_dir()):
            raise DataError(f"{option} cannot write {path}: it must be a file in a folder that exists.")
        if option == "--table":
            format_of(path)
        if option == "--plot" and path.suffix[1:].lower() not in _IMAGES:
            raise DataError(f"The plot's name, {path.name!r}, must end in .png, .pdf or .svg.")


def _can_be_lost(name: str) -> bool:
    """A terminal can be both an input and an output."""
    try:
        return stat.S_ISREG(os.stat(0 if name == "-" else resolved(name)).st_mode)
    except OSError:
        return False


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """A file begins with the mark by which Excel knows UTF-8. A stream may have begun already."""
    write_whole(path, safe_csv(table).encode("utf-8-sig" if open_descriptor(path) is None else "utf-8"))


def image_of(ax: "Axes", path: Path) -> bytes:
    """Its whole figure, in the format that the name asks for."""
    image, figure = io.BytesIO(), ax.get_figure(root=True)
    assert figure is not None
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=300)
    return image.getvalue()
