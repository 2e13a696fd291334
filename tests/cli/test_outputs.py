"""Where the command writes, and what a spreadsheet makes of it."""

import csv
import io
import os
import subprocess
import sys

import numpy as np
import pytest

from tests import samples
from tests.cli.test_fit import F, fit, run, table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These tests use links and /dev")


@pytest.fixture(autouse=True)
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    samples.frame().to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "soft.csv").symlink_to("trial.csv")
    (tmp_path / "here").symlink_to(".")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "trial.csv")
    before = (tmp_path / "trial.csv").read_bytes()
    yield tmp_path / "trial.csv"
    assert (tmp_path / "trial.csv").read_bytes() == before


SPELLINGS = ["trial.csv", "~/trial.csv", "./here/here/trial.csv", "soft.csv", "hard.csv"]


@pytest.mark.parametrize("output", SPELLINGS)
@pytest.mark.parametrize("source", SPELLINGS[:2])
def test_no_spelling_of_the_input_is_written_to(source, output):
    for option in ("--csv", "--save"):
        result = run("fit", source, "--formula", F, f"{option}={output}")
        assert result.exit_code == 2 and "which is an input" in result.stderr


def test_nor_are_two_outputs_one_file():
    result = run("fit", "trial.csv", "--formula", F, "--csv=~/new", "--save=here/new")
    assert result.exit_code == 2 and "which is --save" in result.stderr


def in_a_shell(tail):
    command = f'"{sys.executable}" -m jaxmpl fit --formula "{F}" {tail}'
    return subprocess.run(command, shell=True, capture_output=True, text=True)


@pytest.mark.parametrize("tail", ["- --csv trial.csv < trial.csv", "trial.csv --csv /dev/stdout >> trial.csv"])
def test_nor_is_an_input_that_the_shell_opened(tail):
    result = in_a_shell(tail)
    assert result.returncode == 2 and "which is an input" in result.stderr


@pytest.mark.parametrize("tail", ["--csv /dev/stdout >> log", "--csv /dev/fd/3 3>> log 1>&3"])
def test_an_open_stream_is_added_to(tmp_path, tail):
    (tmp_path / "log").write_text("earlier\n")
    assert in_a_shell(f"trial.csv {tail}").returncode == 0
    text = (tmp_path / "log").read_text()
    assert text.startswith("earlier\nRead 120 rows") and '\n"term","coef"' in text


def test_kept_numbers_stay_numbers_and_formulas_stay_text(model):
    model.save("model.json")
    notes = {"-3.2": "-3.2", "+1e-5": "+1e-5", "-3,5": "-3,5", "=1+1": "'=1+1", "-3+A1": "'-3+A1", "@x": "'@x"}
    result = run(
        "predict", "model.json", "-", "--times", 1, "--keep", "note", frame=samples.frame()[:6].assign(note=list(notes))
    )
    assert [row["note"] for row in csv.DictReader(io.StringIO(result.stdout))] == list(notes.values())


def test_a_script_finds_a_prediction_by_its_bare_names_and_places(model):
    model.save("model.json")
    header, first = run("predict", "model.json", "-", "--times", 1, frame=samples.frame()[:2]).stdout.splitlines()[:2]
    assert header == "row,time,estimate,se,lower,upper,label"
    assert first.startswith("0,1.0,0.") and first.endswith('"')


def test_strata_can_be_several_columns():
    rows = samples.frame().assign(site=np.arange(120) % 2, sex=np.repeat(["f", "m"], 60))
    expected = table(fit(rows.assign(both=rows.sex + rows.site.astype(str)), "--strata", "both", "--json"))
    for options in (["--strata", "site,sex"], ["--strata", "site", "--strata", "sex"]):
        assert table(fit(rows, *options, "--json", "--save", "model.json")) == pytest.approx(expected)
    assert run("predict", "model.json", "-", "--times", 0.5, frame=rows[:3]).stdout.count("\n") == 4
