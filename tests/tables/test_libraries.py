"""The same table gives the same model, whichever library holds it."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxmpl
from jaxmpl import DataError, DataWarning
from tests import samples

FRAME = samples.frame()
DOSES = np.array(["mid", "low", "high"])[np.arange(120) % 3].tolist()
ARROW = pa.Table.from_pydict(FRAME.to_dict("list"))


def through_parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return jaxmpl.read_table(io.BytesIO(file.getvalue()))


def with_doses(kind):
    return pl.from_arrow(ARROW).with_columns(dose=pl.Series(DOSES, dtype=kind))


def dictionary(levels, ordered):
    codes = pa.array([levels.index(dose) for dose in DOSES], pa.int8())
    return ARROW.append_column("dose", pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered))


BY_ROWS = ["mid", "low", "high"]


@pytest.mark.parametrize(
    ("table", "levels"),
    [
        (lambda: with_doses(pl.Categorical), ["high", "low", "mid"]),
        (lambda: with_doses(pl.Categorical).reverse(), ["high", "low", "mid"]),
        (lambda: through_parquet(with_doses(pl.Categorical)), ["high", "low", "mid"]),
        (lambda: with_doses(pl.Categorical).to_dict(), ["high", "low", "mid"]),
        (lambda: with_doses(pl.Enum(BY_ROWS)), BY_ROWS),
        (lambda: dictionary(BY_ROWS, ordered=False), ["high", "low", "mid"]),
        (lambda: dictionary(BY_ROWS, ordered=True), BY_ROWS),
        (lambda: dictionary(BY_ROWS, ordered=True).to_pandas(types_mapper=pd.ArrowDtype), BY_ROWS),
        (lambda: pa.Table.from_pandas(FRAME.assign(dose=pd.Categorical(DOSES, BY_ROWS))), BY_ROWS),
    ],
)
def test_levels_are_in_their_declared_order_or_else_sorted(table, levels):
    assert jaxmpl.fit(table(), "dose").coef.index.tolist() == [f"dose[T.{level}]" for level in levels[1:]]


@pytest.mark.parametrize("library", [pl.DataFrame, pa.table, dict])
def test_long_ids_stay_apart_beside_a_missing_one(library):
    ids = [None, *(2**60 + row // 2 for row in range(1, 120))]
    with pytest.warns(DataWarning, match="Dropped 1 row"):
        model = jaxmpl.fit(library(FRAME.to_dict("list") | {"site": ids}), "a", cluster="site")
    assert "in 60 clusters" in str(model)


def test_long_ids_that_came_as_floats_are_doubted():
    with pytest.warns(DataWarning, match="too long for a float"):
        jaxmpl.fit(FRAME.assign(site=2.0**60 + 200 * np.arange(120)), "a", cluster="site")


@pytest.mark.parametrize("kind", [object, "string", "category", pd.ArrowDtype(pa.string())])
@pytest.mark.parametrize("role", ["formula", "strata", "cluster"])
def test_blank_text_is_missing_in_every_role(kind, role):
    values = [f"g{row % (40 if role == 'cluster' else 2)}" for row in range(120)]
    frame = FRAME.assign(g=pd.Series(["", " ", "\t", *values[3:]], dtype=kind))
    options = {"formula": "a + g"} if role == "formula" else {"formula": "a", role: "g"}
    with pytest.warns(DataWarning, match="Dropped 3 rows with missing values in 'g'"):
        model = jaxmpl.fit(frame, **options)
    pd.testing.assert_frame_equal(model.summary(), jaxmpl.fit(FRAME.assign(g=values)[3:], **options).summary())


def test_text_that_a_file_would_take_as_missing_is_kept_and_named():
    frame = FRAME.assign(region=np.where(np.arange(120) < 50, "NA", "EU"))
    with pytest.warns(DataWarning, match="'NA' in 50 of its rows"):
        assert jaxmpl.fit(frame, "region").n == 120
    assert jaxmpl.fit(frame.astype({"region": "category"}), "region").n == 120


@pytest.mark.parametrize("term", ["C(g)", "C(g, contr.sum)", "C(np.floor(g))"])
def test_a_level_that_the_fit_never_saw_is_named(term):
    model = jaxmpl.fit(FRAME.assign(g=np.arange(120) % 3), term)
    with pytest.raises(DataError, match=r"g.* has the level 7(\.0)?, which the fit never saw, in row 1"):
        model.predict({"g": [1, 7]}, [0.5])


def test_a_level_that_the_formula_leaves_out_is_named():
    with pytest.raises(DataError, match="'g' has the level 'c', which its `levels` leave out"):
        jaxmpl.fit(FRAME.assign(g=list("abc") * 40), "C(g, levels=['a', 'b'])")
