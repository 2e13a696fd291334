"""The command with a frailty or a cure."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests import mixtures
from tests.cli.test_fit import elsewhere, fit, run, table  # noqa: F401

SHARED, CURED = mixtures.shared_frame(), mixtures.cured_frame()
FILES = "--save", "m.json", "--csv", "table.csv"


def predicted(frame, *options):
    printed = run("predict", "m.json", "-", "--times", "0.5,1", *options, frame=frame[:2]).stdout
    return pd.read_csv(io.StringIO(printed)).drop(columns="label")


def test_a_frailty_is_printed_written_plotted_and_predicted_from():
    model, plot = jaxmpl.fit(SHARED, "a + b", frailty="g"), ("--plot", "f.png", "--plot-kind", "frailty")
    result = fit(SHARED, "--frailty", "g", "--json", "--level", "0.9", *FILES, *plot, formula="a + b")
    np.testing.assert_allclose(table(result), model.coef, rtol=1e-6)
    found, expected = json.loads(result.stdout)["frailty"], [model.frailty.variance, *model.frailty.interval(0.9)]
    np.testing.assert_allclose([found[name] for name in ("variance", "lower", "upper")], expected, rtol=1e-3)
    rows = pd.read_csv("table.csv", index_col=0)
    np.testing.assert_allclose(rows.loc["variance", ["coef", "lower", "upper"]].astype(float), expected, rtol=1e-3)
    assert Path("f.png").stat().st_size > 5000 and rows["part"].tolist() == ["event", "event", "frailty"]
    np.testing.assert_allclose(predicted(SHARED), model.predict(SHARED[:2], [0.5, 1]).drop(columns="label"), rtol=1e-6)
    np.testing.assert_allclose(
        predicted(SHARED, "--frailty", "2"), model.predict(SHARED[:2], [0.5, 1], frailty=2).drop(columns="label"), 1e-6
    )
    assert "Gamma frailty: variance" in fit(SHARED, "--frailty", "g", formula="a + b").stdout


def test_a_frailty_can_be_conditioned_on_entry():
    frame = SHARED.assign(e=SHARED["left"].fillna(0) / 2)
    roles = "--frailty", "g", "--entry", "e", "--json"
    conditional = fit(frame, *roles, "--frailty-entry", "conditional", *FILES, formula="a + b")
    model = jaxmpl.fit(frame, "a + b", frailty="g", entry="e", frailty_entry="conditional")
    np.testing.assert_allclose(table(conditional), model.coef, rtol=1e-6)
    assert np.abs(np.subtract(table(fit(frame, *roles, formula="a + b")), model.coef)).max() > 1e-3

    risk = predicted(frame, "--kind", "risk")
    survival = model.predict(frame[:2], [0.5, 1])
    np.testing.assert_allclose(risk[["estimate", "lower"]], 1 - survival[["estimate", "upper"]], rtol=1e-6)


def test_a_cure_is_printed_written_and_predicted_from():
    model, roles = jaxmpl.fit(CURED, "b", cure="a + s", entry="e"), ("--entry", "e", "--cure", "a + s")
    found = json.loads(fit(CURED, *roles, "--json", *FILES, formula="b").stdout)
    assert found["cure"]["fraction"]["estimate"] == pytest.approx(model.cure.fraction()["estimate"].item())
    assert found["categories"]["s"]["reference"] == "x"
    np.testing.assert_allclose(pd.read_csv("table.csv")["coef"], [*model.coef, *model.cure.coef], rtol=1e-6)
    expected = model.predict(CURED[:2], [0.5, 1], susceptible=True).drop(columns="label")
    np.testing.assert_allclose(predicted(CURED, "--susceptible"), expected, rtol=1e-6)
    assert "Being susceptible" in fit(CURED, *roles, formula="b").stdout
    short = fit(mixtures.cured_frame(follow_up=1.0), *roles, "--json", formula="b")
    assert json.loads(short.stdout)["cure"].keys() == {"identified", "horizon"} and "without --cure" in short.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--frailty", "g", "--cure", "1"), "both --frailty and --cure"),
        (("--frailty-distribution", "lognormal"), "give --frailty too"),
        (("--frailty", "g", "--frailty-distribution", "normal"), "--frailty-distribution must be one of"),
        (("--frailty", "g", "--frailty-entry", "both"), "--frailty-entry must be one of"),
        (("--frailty", "g", "--frailty-nodes", "3"), "from 8 to 512"),
        (("--cure", "weight"), "In --cure"),
    ],
)
def test_bad_options_are_named_as_flags(options, message):
    result = fit(SHARED, *options, formula="a")
    assert result.exit_code == 2 and message in result.stderr
