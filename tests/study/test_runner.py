import dataclasses
import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmpl
from jaxmpl import DataError
from jaxmpl.study import DESIGNS, Scenario, load_study, run_study, scenarios

SMALL = Scenario(DESIGNS["sim1"], 30, 0.25)
SAVED = Path(__file__).parent / "saved" / "version1"


def figures(study, statistic, target=""):
    table = study.table
    return table[(table.statistic == statistic) & table.target.str.startswith(target)]


def assert_near_the_paper(rows, replicates):
    """Within 3.5 Monte Carlo errors of the difference; the paper has 1,000 replicates, and three decimals."""
    assert len(rows) and rows.paper.notna().all()
    assert (np.abs(rows.value - rows.paper) < 3.5 * rows.mc_error * np.sqrt(1 + replicates / 1000) + 0.0005).all()


@pytest.fixture(scope="module")
def defaults():
    return run_study(scenarios(["sim2", "sim3"], [100], [0.25]), ["MPL-M"], 400)


def test_the_defaults_never_fail_and_cover(defaults):
    assert (figures(defaults, "failures").value == 0).all()
    error = np.sqrt(0.95 * 0.05 / 400)
    assert figures(defaults, "coverage", "beta").value.between(0.925 - 2 * error, 0.975 + 2 * error).all()
    assert figures(defaults, "coverage", "h0").value.min() > 0.88
    rows = figures(defaults, "discrepancy")
    assert (rows.value < 1.03 * rows.paper + 3 * rows.mc_error).all()


def test_the_papers_settings_reproduce_its_figures_for_beta():
    study = run_study(Scenario(DESIGNS["sim1"], 200, 0.25), ["MPL-M-paper", "PL"], 300)
    for statistic in ("relative_bias", "monte_carlo_se", "coverage"):
        assert_near_the_paper(figures(study, statistic, "beta"), 300)
    rows = figures(study, "mean_se", "beta")
    np.testing.assert_allclose(rows.value, rows.paper, rtol=0.1)


def test_lps_reproduces_the_papers_rows():
    study = run_study(Scenario(DESIGNS["sim1"], 200, 0.5), ["LPS"], 200)
    for statistic in ("relative_bias", "monte_carlo_se", "coverage"):
        assert_near_the_paper(figures(study, statistic), 200)


def test_a_replicate_is_what_fit_gives_and_the_table_is_made_of_replicates(defaults):
    scenario = Scenario(DESIGNS["sim3"], 100, 0.25)
    data, fits = scenario.sample(300), defaults.fits(scenario.name, "MPL-M")
    model = jaxmpl.fit(
        {"left": data.left, "right": data.right, "a": data.x[:, 0], "b": data.x[:, 1]}, "a + b", smoothing="reml"
    )
    own, columns = fits[fits.replicate == 300], ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(own[columns[:2]][:2].T, [model.coef, model.se], rtol=1e-6)
    np.testing.assert_allclose(own[columns][2:], model.baseline(scenario.design.truth.times[:3])[columns], rtol=1e-6)

    beta = fits[fits.target == "beta2"]
    rows = defaults.table.query("design == 'sim3' and target == 'beta2'").set_index("statistic")
    covered = (np.abs(beta.estimate - 0.25) < 1.959964 * beta.se).mean()
    expected = [beta.estimate.mean() / 0.25 - 1, beta.estimate.std(), beta.se.mean(), covered, (beta.lower > 0).mean()]
    np.testing.assert_allclose(
        rows.value[["relative_bias", "monte_carlo_se", "mean_se", "coverage", "power"]], expected
    )
    assert rows.mc_error["coverage"] == pytest.approx(np.sqrt(covered * (1 - covered) / 399))
    assert rows.mc_error["monte_carlo_se"] == pytest.approx(beta.estimate.std() / np.sqrt(800), rel=0.3)


def test_the_plot_lays_the_mean_and_its_band_over_the_truth(defaults):
    ax = defaults.plot("sim2-n100-exact25", "MPL-M")
    (times, mean), (_, truth) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(truth, 3 * times**2)
    assert np.abs(mean - truth).max() < 0.25 * truth.max() and ax.get_xlabel() and ax.get_ylabel()
    plt.close("all")


def test_failures_are_counted_and_a_null_effect_has_a_size():
    rare = dataclasses.replace(DESIGNS["sim1"], beta=[0], covariates=lambda rng, n: rng.random(n) < 0.01)
    scenario = Scenario(rare, 100, 0.5)
    study = run_study(scenario, ["MPL-M", "PL"], 60)
    constant = np.array([not scenario.sample(index).x.any() for index in range(60)])
    for method in study.methods:
        assert not study.fits(scenario.name, method).converged[::4][constant].any()
    assert (figures(study, "failures").value >= constant.sum()).all() and constant.sum() > 10
    assert len(figures(study, "bias")) == 2 and study.table.paper.isna().all()


def test_a_stopped_study_resumes_with_the_same_results_and_keeps_what_it_had(tmp_path):
    def stop(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(SMALL, ["PL"], 300, out=tmp_path, progress=stop)
    with pytest.raises(DataError, match="1 of its 2 parts"):
        load_study(tmp_path)
    seen = []
    resumed = run_study(SMALL, ["PL"], 300, out=tmp_path, progress=seen.append)
    assert [progress.done for progress in seen] == [300]
    pd.testing.assert_frame_equal(resumed.table, run_study(SMALL, ["PL"], 300).table)
    pd.testing.assert_frame_equal(load_study(tmp_path).table, resumed.table)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv"), resumed.table, rtol=1e-5)
    assert "(plots/sim1-n30-exact25.png)" in (tmp_path / "report.md").read_text("utf-8")
    assert plt.imread(tmp_path / "plots" / "sim1-n30-exact25.png").std() > 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed 0 there, 1 here"),
        ({"replicates": 6}, "replicates"),
        ({"methods": ["CM"]}, "methods"),
        ({"scenarios": Scenario(DESIGNS["sim1"], 31, 0.25)}, "scenarios"),
        ({"scenarios": Scenario(dataclasses.replace(DESIGNS["sim1"], beta=[1.9]), 30, 0.25)}, "designs"),
    ],
)
def test_a_folder_made_with_other_settings_is_refused_and_untouched(tmp_path, change, words):
    settings = {"scenarios": SMALL, "methods": ["PL"], "replicates": 5, "out": tmp_path}
    run_study(**settings)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(DataError, match=words):
        run_study(**settings | change)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_users_own_report_is_not_overwritten(tmp_path):
    (tmp_path / "report.md").write_text("mine")
    with pytest.raises(DataError, match=r"has report\.md"):
        run_study(SMALL, ["PL"], 5, out=tmp_path)


def test_a_study_saved_in_format_1_opens_whole():
    study = load_study(SAVED)
    pd.testing.assert_frame_equal(study.table, pd.read_csv(SAVED / "summary.csv"), rtol=1e-5)
    assert study.fits(SMALL.name, "EM-I").shape == (20, 7) and np.isfinite(study.hazard(SMALL.name, "EM-I")).all(
        axis=None
    )


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("study.json", lambda old: old[:99], "damaged"),
        ("study.json", lambda old: json.dumps(json.loads(old) | {"version": 2}).encode(), "newer jaxmpl"),
        ("parts/sim1-n30-exact25_EM-I_0.npz", lambda old: old[:999], "Delete it"),
    ],
)
def test_a_damaged_or_newer_folder_says_so(tmp_path, name, damage, words):
    folder = shutil.copytree(SAVED, tmp_path / "copy")
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(DataError, match=words):
        load_study(folder)
