import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app
from tests import samples

FRAME = pd.concat([samples.frame(seed, n).assign(site=seed + 1) for seed, n in enumerate([80, 150])])


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(frame, *arguments):
        frame.to_csv("trial.csv", index=False)
        return CliRunner().invoke(app, ["fit", "trial.csv", "--formula", "a + b", "--by", "site", *arguments])

    return run


def test_each_group_is_printed_and_written(run):
    result, own = run(FRAME, "--csv", "table.csv"), jaxmpl.fit(FRAME[FRAME.site == 2], "a + b").summary()
    assert (
        result.exit_code == 0 and "230 used, in 2 groups" in result.stdout and f"{own.coef['a']:#.4g}" in result.stdout
    )
    np.testing.assert_allclose(pd.read_csv("table.csv").query("site == 2")[own.columns], own, rtol=1e-6)


def test_a_group_that_fails_is_named_and_sets_the_status(run):
    result = run(pd.concat([FRAME, FRAME[:30].assign(site=3, right=np.inf)]), "--json")
    groups = json.loads(result.stdout)["groups"]
    assert result.exit_code == 3 and "In the group 3: There are no events" in result.stderr
    assert [(own["status"], own["n"]) for own in groups] == [("CONVERGED", 80), ("CONVERGED", 150), ("NO_EVENTS", 30)]
    assert groups[0]["coefficients"]["b"]["coef"] == pytest.approx(jaxmpl.fit(FRAME[:80], "a + b").coef["b"])


def test_an_output_of_one_model_is_refused(run):
    result = run(FRAME, "--save", "model.json")
    assert result.exit_code == 2 and "--save is for one model, so it cannot be used with --by" in result.stderr
