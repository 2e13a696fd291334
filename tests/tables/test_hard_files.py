"""Files whose values are not what they first seem. The R files are synthetic, and come from `files/make.R`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxmpl import DataError, DataWarning, read_table

FILES = Path(__file__).parent / "files"


@pytest.mark.parametrize("name", ["intervals.rds", "zstd.rds"])
def test_an_interval_surv_gives_its_ends_and_a_column_keeps_its_label(name):
    frame = read_table(FILES / name)
    np.testing.assert_array_equal(frame["y.time1"], [np.nan, 2, 3, 4, np.nan])
    np.testing.assert_array_equal(frame["y.time2"], [1.5, 2, 5, np.nan, np.nan])
    assert frame.attrs["labels"] == {"age": "Age at entry"}


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("left_censored.rds", "'y' is a left-censored Surv"),
        ("no_zone.rds", "zone of column 'seen' is unknown, so its 2 times"),
        ("nested.rds", "left out.*'inner'"),
    ],
)
def test_what_an_r_file_leaves_open_is_named(name, words):
    with pytest.warns(DataWarning, match=words):
        read_table(FILES / name)


def test_a_time_that_r_keeps_in_parts_is_read():
    expected = pd.to_datetime(["2020-02-01 00:00:00", None, "1950-06-30 13:45:10"])
    assert read_table(FILES / "parts.rds")["seen"].tolist() == expected.tolist()


def test_a_raw_vector_is_refused_as_one():
    with pytest.raises(DataError, match="holds a raw vector"):
        read_table(FILES / "raw.rda")


@pytest.mark.parametrize("unit", ["td", "tc", "tw", "tm", "tq", "th"])
def test_a_stata_date_that_is_set_to_the_left_is_the_date_that_pandas_reads_otherwise(unit):
    dates, file = pd.DataFrame({"seen": pd.to_datetime(["2020-08-12", None, "1950-02-20"]), "n": 1}), io.BytesIO()
    dates.to_stata(file, convert_dates={"seen": unit}, write_index=False, version=118)
    content = file.getvalue().replace(f"%{unit}\0".encode(), f"%-{unit}".encode())
    assert content != file.getvalue()
    assert (
        read_table(io.BytesIO(content))["seen"].tolist() == pd.read_stata(io.BytesIO(file.getvalue()))["seen"].tolist()
    )


def transport(folder, frame, name, version):
    pyreadstat.write_xport(frame, str(folder / "table.xpt"), table_name=name, file_format_version=version)
    return (folder / "table.xpt").read_bytes()


EVENTS = pd.DataFrame({"time": np.arange(1.5, 8), "arm": list("abababa"), "event": [1, 0, 1, 1, 0, 1, 0]})


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [0, 240], ids=["joined end to end", "one library"])
def test_each_table_of_a_transport_file_is_read_by_its_name(tmp_path, version, skipped):
    ages = pd.DataFrame({"age": np.arange(40, 70)})
    content = transport(tmp_path, EVENTS, "EVENTS", version) + transport(tmp_path, ages, "AGES", version)[skipped:]
    with pytest.raises(DataError, match=r"tables 'EVENTS', 'AGES'. Name one as `sheet`"):
        read_table(io.BytesIO(content))
    pd.testing.assert_frame_equal(read_table(io.BytesIO(content), sheet="events"), EVENTS, check_dtype=False)
    pd.testing.assert_frame_equal(read_table(io.BytesIO(content), sheet="ages"), ages, check_dtype=False)


@pytest.mark.parametrize("columns", [["time", "event"], ["time", "arm", "event"]])
def test_zero_bytes_that_pad_a_transport_file_are_no_rows(tmp_path, columns):
    content = transport(tmp_path, EVENTS[columns], "EVENTS", 5)
    padded = content.rstrip(b" ").ljust(len(content) + 80, b"\0")
    with pytest.warns(DataWarning, match="taken as padding, and 7 rows were read"):
        pd.testing.assert_frame_equal(read_table(io.BytesIO(padded)), EVENTS[columns], check_dtype=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last", ["b7", "1.5", ""])
def test_a_file_that_is_read_in_parts_gives_what_a_small_one_would(tmp_path, last):
    """Its last row alone shows that the first column is not just whole numbers."""
    rows, end = "01,7,TRUE,,9007199254740993\n", f"{last},8,FALSE,x,9007199254740995\n"
    frames = []
    for count in (2, 300_000):
        (tmp_path / "table.csv").write_text("code,n,flag,late,id\n" + rows * count + end)
        frames.append(read_table(tmp_path / "table.csv", missing=["b7"])[-2:].reset_index(drop=True))
    pd.testing.assert_frame_equal(*frames)
    assert frames[1]["id"].tolist() == [2**53 + 1, 2**53 + 3]
