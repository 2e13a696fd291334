import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxmpl.cli import doctor
from jaxmpl.cli.app import app
from jaxmpl.cli.specimens import KINDS
from jaxmpl.engine.solution import Status
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime import devices
from jaxmpl.runtime.arrays import replace_fields


def verdicts(report):
    return dict(re.findall(r"^(\S.*?) +\S+ +\S+ +[\d.]+ s  (ok|FAILED)$", report, re.MULTILINE))


@pytest.mark.slow
def test_every_check_passes_here(monkeypatch):
    monkeypatch.setattr(doctor, "_BATCH_FITS", 20)
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 0, result.output
    checks = [*KINDS, "plain, in float32", "a gradient", "a batch of 20 fits"]
    assert verdicts(result.stdout) == dict.fromkeys(checks, "ok")
    for fact in (f"jax {jax.__version__}", "JAX sees no GPU", "ms a fit", "Every check passed"):
        assert fact in result.stdout


def shifted(solution):
    beta = solution.params.beta + 1e-4 * solution.se
    return dataclasses.replace(solution, params=replace_fields(solution.params, beta=beta))


def not_a_number(solution):
    return dataclasses.replace(solution, covariance=solution.covariance * np.nan)


def stopped(solution):
    return dataclasses.replace(solution, status=np.asarray(Status.NO_EVENTS))


def out_of_memory(solution):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of\nmemory")


@pytest.mark.parametrize(
    ("fault", "sign"),
    [(shifted, "1e-04"), (not_a_number, "nan"), (stopped, "NO_EVENTS"), (out_of_memory, "Out of memory")],
)
def test_a_device_that_goes_wrong_fails_that_check_and_the_others_still_run(monkeypatch, fault, sign):
    def faulty_device(data, options):
        solution = solve_in_class(data, options)
        return fault(solution) if data.strata is None else solution

    checks = list(doctor._checks())[:2]
    monkeypatch.setattr(doctor, "_checks", lambda: checks)
    monkeypatch.setattr(doctor, "solve_checked", faulty_device)
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1
    assert verdicts(result.stdout) == {"plain": "FAILED", "strata, entry, weights": "ok"}
    assert sign in result.stdout
    assert result.stdout.endswith("FAILED: plain.\n")


def test_the_report_does_not_name_the_users_home(monkeypatch, tmp_path):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setenv("JAXMPL_CACHE_DIR", str(tmp_path / "programs"))
    assert dict(doctor._installation())["Cache"] == f"{Path('~/programs')}, 0 programs, 0.0 MB"


def test_it_needs_the_cpu_to_compare_with(monkeypatch):
    monkeypatch.setattr(devices, "host", lambda: None)
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 2
    assert "JAX_PLATFORMS" in result.stderr
