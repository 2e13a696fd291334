"""The table and the report of competing risks, and of illness and death."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app
from jaxmpl.datasets import load_cosmesis, simulate_causes, simulate_cohort

COHORT = simulate_cohort(300)
CAUSES = simulate_causes(300)


@pytest.fixture(scope="module")
def model():
    return jaxmpl.fit_illness_death(COHORT, "exposed + age")


def report_of(model, folder, **options):
    model.report(folder / "report.html", **options)
    return html.unescape((folder / "report.html").read_text("utf-8"))


def call_in(page):
    return re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1]


def test_each_transition_has_its_ratios_and_the_counts_that_were_seen(model):
    table = model.table({"illness": "Dementia", "age": "Age"}, units={"age": 10}, level=0.9, digits=3)
    assert table["Variable"].tolist() == ["exposed", "", "Age"]
    was_seen_ill = np.isfinite(COHORT["right"])
    died = COHORT["died"].astype(bool)
    everyone = pd.Series(True, COHORT.index)
    for name, title, subjects, events in [
        ("illness", "Dementia", everyone, was_seen_ill),
        ("death_well", "Death while well", everyone, died & ~was_seen_ill),
        ("death_ill", "Death after illness", was_seen_ill, died & was_seen_ill),
    ]:
        for heading, rows in {"Subjects": subjects, "Events": events}.items():
            expected = [*rows.groupby(COHORT["exposed"]).sum(), rows.sum()]
            assert table[f"{title}: {heading}"].astype(int).tolist() == expected
        figures = re.findall(r"[\d.]+", table[f"{title}: Hazard ratio (90% CI)"].iloc[2])
        for_one_year = model.summary(0.9).loc[(name, "age"), ["hazard_ratio", "lower", "upper"]]
        np.testing.assert_allclose(np.array(figures, float), for_one_year.to_numpy(float) ** 10, atol=6e-3)

    notes = " ".join(table.attrs["notes"])
    assert "Illness-death model" in notes
    assert "Proportional hazards model" not in notes
    assert "Death after illness: The subjects are those who were seen ill." in notes


def test_a_loaded_model_has_the_same_table_and_no_report(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = jaxmpl.load(tmp_path / "model.json")
    assert repr(loaded.table()) == repr(model.table())
    with pytest.raises(jaxmpl.DataError, match="A report needs the original data"):
        loaded.report(tmp_path / "report.html")


def test_the_function_table_takes_such_a_model_only_alone(model):
    assert repr(jaxmpl.table(model, digits=3)) == repr(jaxmpl.table([model], digits=3)) == repr(model.table(digits=3))
    with pytest.raises(jaxmpl.DataError, match="cannot share a table"):
        jaxmpl.table([jaxmpl.fit(load_cosmesis(), "treatment"), model])


def test_two_transitions_cannot_have_one_label(model):
    with pytest.raises(jaxmpl.DataError, match="both be called 'Death'"):
        model.table({"death_well": "Death", "death_ill": "Death"})


def test_the_report_has_the_counts_the_ratios_three_plots_and_the_methods(model, tmp_path):
    page = report_of(model, tmp_path, labels={"illness": "<b>Dementia</b>"})
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8")
    assert page.count("data:image/svg+xml") == 3
    n_ill_and_dead = (np.isfinite(COHORT["right"]) & COHORT["died"].astype(bool)).sum()
    assert f'seen ill and dead</td><td class="figures">{n_ill_and_dead}<' in page
    for ratio in model.table().filter(like="Hazard ratio").to_numpy().ravel():
        assert ratio in page
    for words in ("Markov model", "never seen ill fell ill", "Gauss-Legendre", "Biostatistics 3:433", "Ma J, "):
        assert words in page
    for transition in model.transitions.values():
        assert f"{transition.smoothing:.3g} for “" in page
    assert "missing at random" not in page
    assert call_in(page) == "model = jaxmpl.fit_illness_death(frame, 'exposed + age')"


def test_fine_and_grays_report_names_its_ratios_and_no_row_and_can_be_reproduced(tmp_path):
    frame = CAUSES.set_axis([f"patient-{row}" for row in CAUSES.index]).astype({"age": float})
    frame.loc["patient-7", "age"] = np.nan
    frame.loc[frame["cause"].dropna().index[:10], "cause"] = None
    formulas = {"infection": "s(age)", "loosening": "arm"}
    with pytest.warns(jaxmpl.DataWarning, match="patient-7"):
        model = jaxmpl.fit_competing(frame, formulas, cause="cause", effects_on="incidence", knots={"infection": 4})
    assert "loosening: Subdistribution hazard ratio (95% CI)" in model.table()

    page = report_of(model, tmp_path)
    assert "patient-" not in page
    assert page.count("data:image/svg+xml") == 4
    for words in (
        "Dropped 1 row",
        "because age is missing",
        "Fine JP, Gray RJ",
        "missing at random",
        "4 interior knots",
    ):
        assert words in page
    for words in ("Hazard ratio", "quadrature", "Joly"):
        assert words not in page

    names = {"jaxmpl": jaxmpl, "frame": frame.drop("patient-7")}
    exec(call_in(page), names)
    pd.testing.assert_series_equal(names["model"].coef, model.coef)


def test_the_report_of_a_failed_fit_gives_the_reason_and_no_curves(tmp_path):
    frame = COHORT.assign(exposed=COHORT["exposed"] * ~np.isfinite(COHORT["right"]))
    with pytest.warns(jaxmpl.ConvergenceWarning):
        model = jaxmpl.fit_illness_death(frame, {"illness": "exposed + age", "death_well": "age", "death_ill": "age"})
    page = report_of(model, tmp_path)
    assert "The fit did not converge." in page
    assert "In the transition 'illness'" in page
    assert "data:image/svg+xml" not in page


def test_the_commands_report_quotes_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COHORT.to_csv("cohort.csv", index=False)
    options = ["--formula", "exposed+age", "--report", "r.html", "--end", "end", "--died", "died"]
    result = CliRunner().invoke(app, ["fit", "cohort.csv", *options])
    assert result.exit_code == 0, result.output
    assert call_in((tmp_path / "r.html").read_text("utf-8")) == " ".join(["jaxmpl fit cohort.csv", *options])
