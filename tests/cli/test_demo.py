import os
import subprocess
import sys

import matplotlib.image
import pytest
from typer.testing import CliRunner

from jaxmpl.cli.app import app


@pytest.fixture
def run(tmp_path):
    def run(*arguments, python=(), **environment):
        command = [sys.executable, *python, "-m", "jaxmpl", *arguments]
        environment = os.environ | environment
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    return run


def test_the_demo_prints_the_table_and_writes_the_plot(run, tmp_path):
    result = run("demo", "--report", "report.html")
    assert result.returncode == 0, result.stderr
    row = next(line for line in result.stdout.splitlines() if line.startswith("treatment"))
    assert 2 < float(row.split()[1]) < 3 and "95 rows" in result.stdout
    assert matplotlib.image.imread(tmp_path / "baseline_hazard.png").std() > 0.05
    assert "Months to breast deterioration" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("plot", ["hazard.docx", "no/such/folder/hazard.png"])
def test_a_plot_that_cannot_be_written_is_an_error_without_a_traceback(tmp_path, plot):
    result = CliRunner().invoke(app, ["demo", "--plot", str(tmp_path / plot)])
    assert result.exit_code == 2 and "hazard." in result.stderr


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_does_not_import_jax(run, command):
    result = run(*command, "--help", python=["-X", "importtime"])
    imported = [line.split("|")[-1].strip() for line in result.stderr.splitlines()]
    assert "Example: jaxmpl fit" in result.stdout and "typer" in imported and "jax" not in imported


def test_a_first_run_compiles_nothing_and_a_second_traces_no_fit(run, tmp_path):
    settings = {"JAXMPL_COMPILE": "auto", "JAXMPL_CACHE_DIR": str(tmp_path / "kept"), "JAX_LOG_COMPILES": "1"}
    first, again = (run("demo", "--report", "report.html", **settings) for _ in range(2))
    assert "XLA compilation" not in first.stderr + again.stderr
    assert ["whole_fit" in result.stderr for result in (first, again)] == [True, False]
    assert again.stdout == first.stdout != ""


def test_the_demo_runs_when_the_cache_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    environment = {"JAXMPL_CACHE_DIR": str(tmp_path / "file" / "cache")}
    result = CliRunner().invoke(app, ["demo", "--plot", str(tmp_path / "plot.svg")], env=environment)
    assert result.exit_code == 0 and "Converged" in result.stdout
