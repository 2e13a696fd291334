import csv
import gzip
import io
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl import DataError, DataWarning, read_table
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.reader import read_sheet
from jaxmpl.tables.sheet import Reading
from tests.tables.writers import read

CLEAN = pd.DataFrame(
    {
        "left": [0, 1.5, 1234.25, 7],
        "right": [2, np.nan, 2000.5, np.inf],
        "arm": ["café", "None", "a, b", "café"],
        "dose": [0, 12000, 30, -4],
        "seen": pd.to_datetime(["2020-01-02", "2019-12-31", None, "2020-03-04"]).as_unit("us"),
    }
)
TEXT = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def assert_clean(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected)


FORMS = {
    "plain": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"line ends {end!r}": TEXT.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "no last line end": TEXT.strip(),
    "gzip": gzip.compress(TEXT.encode()),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA").replace(" 1", "    1"),
    "all quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "semicolons and decimal commas": EUROPEAN,
    "a sep line": "sep=;\n" + EUROPEAN,
    "points between thousands": EUROPEAN.replace("1234,", "1.234,").replace("12000", "12.000"),
    "commas between thousands": TEXT.replace("1234.25", '"1,234.25"').replace("12000", '"12,000"'),
    "spaces between thousands": EUROPEAN.replace("1234,", "1\u202f234,").replace("12000", "12 000"),
    "a title": "Trial 7, final data\nExported,2020-05-01\n\n" + TEXT,
    "a padded title": "Trial 7;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": "\n" + TEXT.replace("\n1.5", "\n,,,,\n  \n\n1.5") + ",,,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in TEXT.splitlines()),
    "a comma after each row": TEXT.replace("\n", ",\n").replace("seen,", "seen"),
    "stray spaces": CLEAN.to_csv(index=False, sep=";").replace(";", " ; ").replace("left", " left"),
    "R's write.csv": CLEAN.set_axis(list("1234"))
    .to_csv(na_rep="NA", quoting=csv.QUOTE_NONNUMERIC)
    .replace("inf", "Inf"),
    "R's write.table": CLEAN.set_axis(list("1234")).to_csv(sep=" ", na_rep="NA", index_label=False),
    "R's write.table of a subset, with commas": CLEAN.set_axis(list("7248")).to_csv(
        na_rep="NA", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    **{f"missing as {word}": CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", ".", "NaN", "#N/A")},
    **{f"open as {word}": TEXT.replace("inf", word) for word in ("Inf", "infinity", "∞", "+INF")},
    **{f"dates as {form}": CLEAN.to_csv(index=False, date_format=form) for form in ("%m/%d/%Y", "%d/%m/%y", "%d%b%Y")},
    **{f"dates as {form}": CLEAN.to_csv(index=False, date_format=form) for form in ("%B %d, %Y", "%Y/%m/%d %I:%M %p")},
    "Excel": written(lambda file: CLEAN.to_excel(file, engine="openpyxl", index=False, startrow=2, startcol=1)),
    "Parquet": written(CLEAN.to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("form", [form for form, text in FORMS.items() if isinstance(text, str) and "\r" not in text])
def test_each_text_form_gives_it_too_as_windows_saves_it(form, tmp_path):
    (tmp_path / "saved").write_text(FORMS[form], encoding="utf-8-sig", newline="\r\n")
    assert_clean(read_table(tmp_path / "saved"))


def test_stata_and_sas_files_keep_zeros_dates_and_labels(tmp_path):
    finite = CLEAN.replace(np.inf, np.nan)
    finite.to_stata(tmp_path / "a", write_index=False, convert_dates={"seen": "td"}, version=118)
    finite.to_stata(tmp_path / "b", write_index=False, convert_dates={"seen": "td"}, version=114)
    pyreadstat.write_xport(finite, str(tmp_path / "c"))
    for name in "abc":
        assert_clean(read_table(tmp_path / name).astype({"seen": "M8[us]"}), finite)
    finite.to_stata(tmp_path / "d", value_labels={"dose": {12000: "unknown"}})
    with pytest.raises(DataError, match="'dose' holds numbers, but has 'unknown' in row 2"):
        read_table(tmp_path / "d")


def test_a_code_page_is_never_assumed_in_silence():
    with pytest.warns(DataWarning, match=r"'café' is wrong.*`encoding`"):
        assert_clean(read(TEXT.encode("cp1252")))
    assert read("t,město\n1,Plzeň\n".encode("cp1250"), encoding="cp1250").to_dict("list") == {
        "t": [1],
        "město": ["Plzeň"],
    }


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ","), ("", ".")]),
    st.sampled_from(",;\t"),
    st.integers(0, 3),
)
def test_a_number_is_read_rightly_or_the_mark_is_asked_for(values, marks, separator, places):
    numbers = [value / 10**places for value in values]
    cells = [f"{number:,.{places}f}".translate({ord(","): marks[0], ord("."): marks[1]}) for number in numbers]
    content = pd.DataFrame({"id": range(len(cells)), "x": cells}).to_csv(index=False, sep=separator)
    assert read(content, decimal=marks[1]).x.tolist() == pytest.approx(numbers)
    try:
        # Between commas, 1.234 has decimals.
        assert read(content).x.tolist() == pytest.approx(numbers) or (separator, marks[0]) == (",", ".")
    except DataError as error:
        assert "decimal=','" in str(error)


def test_a_number_late_in_a_long_file_is_not_misread():
    rows = "id;x\n" + "".join(f"{row};{row}\n" for row in range(900))
    assert read(rows + "900;1.234\n901;1,5\n").x[900] == 1234
    with pytest.raises(DataError, match=r"'1\.234' could have decimals or thousands"):
        read(rows + "900;1.234\n")


@pytest.mark.parametrize(
    ("title", "end"), [("\ufeff", "\r\n"), pytest.param("Trial 7\n\n", "\n", marks=pytest.mark.slow)]
)
def test_a_file_large_enough_for_several_cores_keeps_its_values_and_row_numbers(tmp_path, title, end):
    rng, path, count = np.random.default_rng(0), tmp_path / "large.csv", 400_000
    clean = pd.DataFrame({"left": rng.integers(10**6, size=count) / 8, "arm": rng.choice(["a", "b"], count)})
    clean["right"] = np.where(rng.random(count) < 0.3, np.nan, clean.left + 1)
    lines = (title + clean.to_csv(index=False)).splitlines()

    def read_with(*rows):
        path.write_text("\n".join([*lines[:300_000], *rows, *lines[300_000:]]) + "\n", "utf-8", newline=end)
        return read_table(path)

    assert_clean(read_with(), clean)
    assert_clean(read_with("", ",,"), clean)
    with pytest.raises(DataError, match="has '<5' in row 300002"):
        read_with("", "<5,a,7")
    for row, cells in (("1,a", 2), ("1,a,2,3", 4)):
        with pytest.raises(DataError, match=f"Row 300001 has {cells} cells"):
            read_with(row)


@pytest.mark.parametrize("word", ["<5", "n/a?", "12 mg", "1_000", "=A1"])
def test_a_stray_word_among_numbers_is_named_with_its_row_in_the_file(word):
    content = "A title\n" + TEXT.replace(",30,", f",{word},")
    with pytest.raises(DataError, match=re.escape(f"Column 'dose' holds numbers, but has '{word}' in row 5")):
        read(content)
    assert np.isnan(read(content, missing=[word]).dose[2]) and read(content, text=["DOSE"]).dose[2] == word
    assert_clean(read(content, "LEFT", "Arm"), CLEAN[["left", "arm"]])


def test_a_declared_code_is_missing_and_levels_merged_by_trimming_are_reported():
    assert read(TEXT, missing=[12000]).dose.isna().tolist() == [False, True, False, False]
    with pytest.warns(DataWarning, match="'café ', 'café'], which were taken as one level"):
        assert_clean(read(TEXT.replace("café", "café ", 1)))


def test_day_and_month_are_asked_for_unless_some_date_shows_their_order():
    content = "id,start,end\n1,01/02/2020,03/04/2020\n"
    with pytest.raises(DataError, match=r"'01/02/2020' in column 'start'.*day_first"):
        read(content)
    assert [read(content, day_first=first).start[0].month for first in (True, False)] == [2, 1]
    assert read(content.replace("03/04", "03/14")).start[0].month == 1
    with pytest.raises(DataError, match="Use one order"):
        read(content + "2,13/01/2020,01/13/2020\n")


def test_one_of_several_sheets_must_be_named():
    def write(file):
        with pd.ExcelWriter(file) as book:
            CLEAN[:1].to_excel(book, sheet_name="pilot", index=False)
            CLEAN.to_excel(book, sheet_name="main", index=False)

    with pytest.raises(DataError, match="'pilot', 'main' as `sheet`"):
        read(written(write))
    assert_clean(read(written(write), sheet="Main"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (b"a,b\n1,\x81\0\0", "not valid cp1252"),
        ("1,2\n3,4\n", "No row of column names"),
        (TEXT + "3\n", "Row 6 has 1 cells"),
        (TEXT.replace('"a, b"', "a, b,c"), "Row 4 has 7 cells"),
        ("left,right\n1,5,2,5\n3,5,4,5\n", "Row 2 has 4 cells"),
        (TEXT.replace('b"', "b"), "quotation mark|Row 4"),
        (TEXT.replace("2019-12-31", "2019-02-31"), "'2019-02-31' in row 3"),
        (FORMS["Excel"][:900], "Excel workbook, but is damaged"),
        (FORMS["Parquet"][:900], "Parquet file, but is damaged"),
        (bytes(range(256)), "not a text"),
    ],
    # A workbook holds the time at which it was made, and every worker must give a test the same name.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_file_that_cannot_be_read_says_why(content, words):
    with pytest.raises(DataError, match=words):
        read(content)


def test_a_columns_type_does_not_depend_on_the_size_of_the_file():
    filling = ",0" * 199
    rows = ["site" + "".join(f",c{at}" for at in range(199)), *[f"01{filling}"] * 5999, f"other{filling}"]
    with pytest.raises(DataError, match="has 'other' in row 6001"):
        read("\n".join(rows))
    sheet = read_sheet(io.StringIO("\n".join(rows)), Reading())
    assert typed(sheet, Reading(), ["site"], ["site"]).site.value_counts().to_dict() == {"01": 5999, "other": 1}


@pytest.mark.parametrize("word", ["NA", "Inf", "∞", " NA "])
def test_one_long_number_is_the_same_in_two_columns(word):
    times = np.random.default_rng(0).exponential(size=200).tolist()
    found = read("left,right\n" + "".join(f"{t:.17g},{t:.17g}\n" for t in times) + f"1,{word}\n")
    assert found.left[:200].tolist() == times == found.right[:200].tolist()


@pytest.mark.parametrize("first", [10**18 + 1, 10**19 + 1, 10**24 + 1])
def test_long_identifiers_stay_distinct_beside_a_gap(first):
    content = f"id,x\n{first},1\n,2\n{first + 1},3\n"
    for found in (read(content).id, read(content, text="id").id):
        assert [int(value) for value in found.dropna()] == [first, first + 1] and pd.isna(found[1])


TRIAL = "id,arm,left,right\n1,a,1,4\n2,b,2,6\n3,a,3,\n4,b,5,9\n"


@pytest.mark.parametrize(
    "last",
    ["Total,,11,19", ",TOTAL:,11,19", ",,11,19", "Mean,,2.75,6.33", "Total (n = 4),,,", "Sum,,11,19\nMax,,5,9\n,,,"],
)
def test_a_row_of_totals_is_named_even_if_its_label_is_not_read(last):
    with pytest.raises(DataError, match="Row 6 is a row of totals"):
        read(TRIAL + last, "left", "right")


def test_a_level_called_total_is_no_row_of_totals():
    assert read(TRIAL + "5,Total,4,8\n").arm[4] == "Total"
    assert len(read("surgery,left,right\npartial,1,2\npartial,2,\nnone,3,5\ntotal,4,\n")) == 4


@pytest.mark.parametrize("spelling", ["high\xa0dose", "high\u202fdose\xa0", "high dose\u200b", "hi\xadgh dose"])
def test_a_level_with_an_invisible_difference_is_one_level(spelling):
    with pytest.warns(DataWarning, match="taken as one level"):
        assert read(f"x,arm\n1,high dose\n2,{spelling}\n").arm.tolist() == ["high dose"] * 2


def test_a_spreadsheets_error_is_never_a_level():
    content = "x,arm\n1,a\n2,#REF!\n3,b\n"
    with pytest.raises(DataError, match=r"'arm' has '#REF!' in row 3. See cell B3"):
        read(content)
    assert read(content, missing="#REF!").arm.isna().tolist() == [False, True, False]
