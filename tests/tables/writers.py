"""A frame as a file of each format, written by that format's own library."""

import bz2
import gzip
import io
import lzma
import tempfile
from pathlib import Path

import pyreadstat
import rdata

from jaxmpl import read_table


def read(content, *columns, **options):
    return read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), columns or None, **options)


def written(write, name="table"):
    """The bytes that `write` leaves at the path that it is given."""
    with tempfile.TemporaryDirectory() as folder:
        write(str(path := Path(folder, name)))
        return path.read_bytes()


def _text(frame, **options):
    return frame.to_csv(index=False, **options).encode()


def _for_r(frame):
    """The writer knows no dates, and takes text as objects."""
    frame = frame.select_dtypes(exclude="datetime")
    texts = frame.select_dtypes(exclude="number")
    return frame.assign(**{name: texts[name].astype(object).where(texts[name].notna(), None) for name in texts})


def _stata(frame, version):
    dates = dict.fromkeys(frame.select_dtypes("datetime"), "td")
    texts = frame.select_dtypes(exclude=["number", "datetime"]).fillna("").astype(object)
    frame = frame.assign(**dict(texts.items()))
    return written(lambda path: frame.to_stata(path, write_index=False, convert_dates=dates, version=version))


WRITERS = {
    "csv": _text,
    "semicolons": lambda frame: _text(frame, sep=";", decimal=","),
    "tabs and gzip": lambda frame: gzip.compress(_text(frame, sep="\t", na_rep="NA")),
    "bzip2": lambda frame: bz2.compress(_text(frame)),
    "xz": lambda frame: lzma.compress(_text(frame)),
    "xlsx": lambda frame: written(lambda path: frame.to_excel(path, index=False, engine="openpyxl"), "a.xlsx"),
    "parquet": lambda frame: written(frame.to_parquet),
    "dta": lambda frame: _stata(frame, 118),
    "xpt": lambda frame: written(lambda path: pyreadstat.write_xport(frame, path)),
    "sav": lambda frame: written(lambda path: pyreadstat.write_sav(frame, path)),
    "zsav": lambda frame: written(lambda path: pyreadstat.write_sav(frame, path, compress=True)),
    "rds": lambda frame: written(lambda path: rdata.write_rds(path, _for_r(frame))),
    "rda": lambda frame: written(lambda path: rdata.write_rda(path, {"trial": _for_r(frame)}, compression="xz")),
}
