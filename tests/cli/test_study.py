import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxmpl.cli.app import app
from jaxmpl.study import load_study, run_study, scenarios

SLICE = ["study", "--designs", "sim1", "--n", "30", "--exact", "0.25", "--methods", "pl"]


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_killed_and_started_again_it_gives_the_same_results(tmp_path):
    arguments = [*SLICE, "--replicates", "1200", "--out", str(tmp_path)]
    with subprocess.Popen([sys.executable, "-m", "jaxmpl", *arguments], start_new_session=True) as first:
        while first.poll() is None and not list(tmp_path.glob("parts/*.npz")):
            time.sleep(0.01)
        os.killpg(first.pid, signal.SIGKILL)
    assert not (tmp_path / "summary.csv").exists()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("parts/*.npz")}
    result = invoke(*arguments)
    assert result.exit_code == 0 and "PL" in result.stdout and "1,200/1,200 fits" in result.stderr
    assert kept and all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    expected = run_study(scenarios("sim1", [30], [0.25]), ["PL"], 300).fits("sim1-n30-exact25", "PL")
    pd.testing.assert_frame_equal(load_study(tmp_path).fits("sim1-n30-exact25", "PL")[: len(expected)], expected)
    refused = invoke(*arguments, "--seed", 1)
    assert refused.exit_code == 2 and "other settings" in refused.stderr


def test_it_runs_on_a_dask_scheduler(tmp_path):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=quiet, **local) as cluster:
        result = invoke(*SLICE, "--replicates", 5, "--out", tmp_path, "--scheduler", cluster.scheduler_address)
        assert result.exit_code == 0 and cluster.workers[0].state.executed_count == 1


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("--methods", "MPL-X", "--methods must be one of"),
        ("--designs", "sim4", "'sim1'"),
        ("--n", "many", "whole numbers"),
        ("--exact", "25", "between 0 and 1"),
        ("--replicates", "0", "at least 2"),
    ],
)
def test_a_mistake_is_an_error_that_writes_nothing(tmp_path, option, value, words):
    result = invoke("study", "--out", tmp_path / "new", option, value)
    assert result.exit_code == 2 and words in result.stderr and not (tmp_path / "new").exists()
