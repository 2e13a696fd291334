"""Which binary format a file has. It is known by its first bytes, whatever its name."""

import io
import re
from collections.abc import Callable

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.formats.statistical import read_sas, read_spss, read_stata
from jaxmpl.tables.formats.workbooks import read_workbook
from jaxmpl.tables.libraries import from_arrow
from jaxmpl.tables.sheet import Reading, Sheet, Stored, numbered, require_room


def _read_parquet(stored: Stored, reading: Reading) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(stored.content))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    require_room(file.metadata.num_rows * file.metadata.num_columns, sum(group.total_byte_size for group in groups))
    table = file.read()
    frame = from_arrow(table, with_index=False)
    # Pandas keeps an index as further columns, or as a range. One that has a name is data.
    for index in reversed((table.schema.pandas_metadata or {}).get("index_columns", [])):
        if isinstance(index, str):
            name, values = None if index.startswith("__index_level_") else index, frame.pop(index)
        else:
            name, values = index["name"], range(index["start"], index["stop"], index["step"])
        if name is not None and name not in frame.columns and len(values) == len(frame):
            frame.insert(0, name, values)
    return numbered(frame, reading)


def _read_r(stored: Stored, reading: Reading) -> Sheet:
    # The parser takes a while to import.
    from jaxmpl.tables.formats.r_data import read_r

    return read_r(stored, reading)


_FORMATS: list[tuple[bytes, str, Callable[[Stored, Reading], Sheet]]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "an Excel workbook", read_workbook),
    (rb"PAR1(?![\w ,;|\t]{3})", "a Parquet file", _read_parquet),
    (rb"<stata_dta>|[h-s][\x01\x02]\x01.", "a Stata file", read_stata),
    (rb"HEADER RECORD\*|.{12}\xc2\xea\x81\x60", "a SAS file", read_sas),
    (rb"\$FL[23]", "an SPSS file", read_spss),
    (rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)", "an R file", _read_r),
]


def read_binary(stored: Stored, reading: Reading) -> Sheet | None:
    """`None` if the content is none of these."""
    for start, name, reader in _FORMATS:
        if re.match(start, stored.content, re.DOTALL):
            try:
                return reader(stored, reading)
            except (DataError, MemoryError, Warning):
                raise
            except Exception as error:  # Each library has exceptions of its own.
                raise DataError(
                    f"This looks like {name}, but is damaged, encrypted or something else: {error}"
                ) from None
    return None
