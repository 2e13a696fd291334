"""The formats that type their own columns; and every format, on random tables."""

import bz2
import gzip
import lzma
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import jaxmpl
from jaxmpl import DataError, DataWarning
from tests.tables.writers import WRITERS, read, written

FILES = Path(__file__).parent / "files"

CELLS = {
    "whole": st.integers(-(10**9), 10**9),
    "real": st.none() | st.floats(-1e6, 1e6).map(lambda value: round(value, 4) + 0.00005),
    "word": st.none() | st.sampled_from(["a", "None", "café", "x, y", 'say "b"', "semi;colon", "two words", "日本"]),
    "day": st.none() | st.dates(pd.Timestamp("1930-01-01").date(), pd.Timestamp("2090-01-01").date()),
}
TYPES = {"whole": "int64", "real": float, "word": None, "day": "datetime64[us]"}
FIRST = {"whole": 7, "real": 0.5, "word": "first", "day": "2001-02-03"}


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=12)
@given(st.lists(st.fixed_dictionaries(CELLS), max_size=6), st.permutations(list(CELLS)))
def test_a_random_table_reads_back_the_same(form, rows, order):
    table = pd.DataFrame({name: pd.Series([row[name] for row in [FIRST, *rows]], dtype=TYPES[name]) for name in order})
    found = read(WRITERS[form](table))
    expected = table.drop(columns="day") if form.startswith("rd") else table
    found = found.astype({name: kind for name, kind in {"day": "M8[us]"}.items() if name in found})
    pd.testing.assert_frame_equal(found.fillna(np.nan), expected.fillna(np.nan), rtol=1e-14)


@pytest.mark.parametrize("form", WRITERS)
def test_declared_codes_apply_in_every_format_and_type(form):
    table = pd.DataFrame({"whole": [1, -9, 3], "real": [99.9, 0.5, 2.5], "word": ["a", "b", "unknown"]})
    table["day"] = pd.to_datetime(["2020-05-06", "1999-09-09", "2020-07-08"])
    found = read(WRITERS[form](table), missing=["99.9", "unknown", -9, "1999-09-09"])
    assert {name: series.isna().argmax() for name, series in found.items() if series.count() == 2} == {
        name: row for name, row in {"whole": 1, "real": 0, "word": 2, "day": 1}.items() if name in found
    }


def stata(frame, version=118, **options):
    return written(lambda path: frame.to_stata(path, write_index=False, version=version, **options))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_codes_apply_to_single_precision_and_to_labels(version):
    frame = pd.DataFrame({"size": np.float32([1.5, 99.9, 3]), "stage": [2, 1, 9], "age": [50, 999, 61]})
    content = stata(
        frame, version, value_labels={"stage": {1: "low", 2: "high", 9: "unknown"}, "age": {999: "unknown"}}
    )
    for codes in (["99.9", "unknown"], [99.9, 9, 999]):
        found = read(content, missing=codes)
        np.testing.assert_array_equal(found[["size", "age"]], [[1.5, 50], [np.nan, np.nan], [3, 61]])
        assert found.stage.cat.categories.tolist() == ["low", "high"] and found.stage.cat.codes.tolist() == [1, 0, -1]


def test_two_values_that_share_a_label_are_one_level():
    content = stata(pd.DataFrame({"stage": [3, 1, 2]}), value_labels={"stage": {1: "low", 2: "high", 3: "high"}})
    with pytest.warns(DataWarning, match=r"'2 = high', '3 = high'.*one level"):
        assert read(content).stage.tolist() == ["high", "low", "high"]


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_is_read_in_the_encoding_given(version):
    town = "Plzeň".encode("cp1250").decode("latin-1")
    content = stata(pd.DataFrame({"town": [town], "code": [1]}), version, value_labels={"code": {1: town}})
    assert read(content, encoding="cp1250").iloc[0].tolist() == ["Plzeň", "Plzeň"]
    assert read(content).town[0] == "Plzeò"


@pytest.mark.parametrize(
    ("form", "count"),
    [(form, 21_946.0) for form in ("DATE9.", "WORDDATE18.", "MONYY7.", "YYQ6.", "DDMMYYP10.", "WEEKDATX.", "NLDATE.")]
    + [(form, 21_946.0 * 86_400) for form in ("DATETIME20.", "DATEAMPM.", "DTMONYY.", "E8601DT.")],
)
def test_a_sas_number_with_any_format_of_dates_is_a_date(form, count):
    frame = pd.DataFrame({"seen": [count, np.nan], "size": [count, 1]})
    content = written(
        lambda path: pyreadstat.write_xport(frame, path, variable_format={"seen": form, "size": "BEST12."})
    )
    found = read(content)
    assert found.seen[0] == pd.Timestamp("2020-02-01") and pd.isna(found.seen[1]) and found["size"][0] == count


def test_spss_keeps_its_labels_dates_and_declared_missing_values():
    frame = pd.DataFrame({"arm": [2.0, 1, 9], "age": [50.0, 997, 61], "sex": ["f", "m", "f"], "seen": 13_799_894_400.0})
    about = {
        "variable_value_labels": {"arm": {1: "placebo", 2: "drug", 9: "refused"}, "sex": {"f": "female", "m": "male"}},
        "missing_ranges": {"arm": [9], "age": [{"lo": 990, "hi": 999}]},
        "variable_format": {"seen": "MOYR8"},
    }
    found = read(written(lambda path: pyreadstat.write_sav(frame, path, **about)))
    assert found.arm.cat.categories.tolist() == ["placebo", "drug"] and found.arm.cat.codes.tolist() == [1, 0, -1]
    assert found.age.isna().tolist() == [False, True, False] and found.sex.tolist() == ["female", "male", "female"]
    assert found.seen[0] == pd.Timestamp("2020-02-01")


@pytest.mark.parametrize("name", ["trial.rds", "trial_ascii.rds", "workspace.rda"])
def test_a_file_that_r_wrote_keeps_its_types(name):
    """`files/make.R` wrote them."""
    found = jaxmpl.read_table(FILES / name, sheet="trial" if name.endswith("rda") else None)
    plain = found.astype(object).where(found.notna(), None).to_dict("list")
    assert plain == {
        "id": [1, 2, 3],
        "left": [0, 1.5, None],
        "right": [2, np.inf, 4],
        "count": [1, None, 3],
        "flag": [True, None, False],
        "arm": ["placebo", "drug", None],
        "town": ["Plzeň", None, "Malmö"],
        "seen": [pd.Timestamp("2020-02-01"), None, pd.Timestamp("1950-06-30")],
        "moment": [pd.Timestamp("2020-02-01 00:30")] * 3,
        "days": [10, 20, 30],
        "stage": ["low", "high", None],
        "scaled": [-1, 0, 1],
        "y.time": [1, 2, 3],
        "y.status": [1, 0, 1],
        "notes": [[], [], []],
    }
    assert found.arm.cat.categories.tolist() == ["placebo", "drug"]


def test_an_r_file_must_have_one_data_frame_or_be_told_which():
    with pytest.raises(DataError, match=r"data frames 'trial', 'other'. Name one as `sheet`"):
        jaxmpl.read_table(FILES / "workspace.rda")
    with pytest.raises(DataError, match="holds no data frame"):
        read(written(lambda path: rdata.write_rds(path, np.arange(3.0))))


def test_parquet_keeps_long_identifiers_and_a_named_index_and_bears_a_list():
    ids = [10**18 + 1, None, 10**18 + 2]
    table = pa.table({"id": ids, "tags": [[1, 2], None, []], "n": [1, None, 3], "x": [1.5, 2, 2.5]})
    content = written(lambda path: parquet.write_table(table, path))
    for found in (read(content), read(content, "id", "n")):
        assert found.id.dropna().tolist() == ids[::2] and found.n.dtype == float and len(found) == 3
    with pytest.raises(DataError, match="'tags' holds lists"):
        jaxmpl.fit(read(content).assign(left=1, right=2).dropna(), "tags")

    frame = pd.DataFrame({"subject": [4, 5, 6], "x": [0.5, 1, 2]})
    counted = frame.set_index(pd.RangeIndex(4, 7, name="subject"))[["x"]]
    for kept in (counted, frame.set_index("subject", drop=False), frame.set_index("subject", append=True)):
        pd.testing.assert_frame_equal(read(written(kept.to_parquet)), frame)


def sequence_of_a_billion():
    """`1:3`, as R stores it, with another length."""
    plain = gzip.decompress((FILES / "trial.rds").read_bytes())
    return plain.replace(struct.pack(">3d", 3, 1, 1), struct.pack(">3d", 1e9, 1, 1))


LARGE = {
    "gzip": lambda: gzip.compress(b"a,b\n" + b"1,2\n" * 10**7, 1),
    "bzip2 in parts": lambda: bz2.compress(b"1,2\n" * 10**5) * 100,
    "xz in parts": lambda: lzma.compress(b"1,2\n" * 10**5) * 100,
    "empty lines": lambda: ",".join(f"c{at}" for at in range(2000)).encode() + b"\n" * 5000,
    "parquet": lambda: WRITERS["parquet"](pd.DataFrame(np.zeros((10**6, 4), "int8"), columns=list("abcd"))),
    "zsav": lambda: WRITERS["zsav"](pd.DataFrame({"a": [0.0]})).replace(
        struct.pack("<id", 1, 100), struct.pack("<id", 10**8, 100)
    ),
    "rds": sequence_of_a_billion,
}


@pytest.mark.parametrize("form", LARGE)
def test_a_small_file_of_a_huge_table_is_refused_at_the_limit_on_memory(form, monkeypatch):
    monkeypatch.setenv("JAXMPL_MAX_MEMORY_GB", "0.1")
    with pytest.raises(DataError, match=r"Reading this file would need about .* JAXMPL_MAX_MEMORY_GB"):
        read(LARGE[form]())


@pytest.mark.parametrize("form", ["xlsx", "parquet", "dta", "sav", "zsav", "rds", "rda", "xz"])
def test_a_file_that_was_cut_off_says_so(form):
    content = WRITERS[form](pd.DataFrame({"a": np.random.default_rng(0).random(200), "b": 1.0}))
    with pytest.raises(DataError, match=r"damaged|Cannot read"):
        read(content[: len(content) * 2 // 3])
