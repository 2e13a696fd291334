"""Tables and figures that a reader could misread, or that a journal could not set."""

import base64
import re
import shutil
import subprocess

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from rich.cells import cell_len

import jaxmpl
from jaxmpl import ConvergenceWarning

TRIAL = jaxmpl.datasets.simulate_trial(300)
RATIO = "Hazard ratio (95% CI)"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("term", ["bs(age, df=4)", "cr(age, df=3, constraints='center')", "poly(age, 2)"])
def test_a_spline_has_one_joint_test_and_a_curve(term, tmp_path):
    model = jaxmpl.fit(TRIAL, f"arm + {term}")
    name = model.wald_test().index[-1]
    line = model.table({"age": "Age"}, digits=3).iloc[2:]
    assert line[["Variable", RATIO]].to_numpy().tolist() == [["Age", "curved"]]
    assert line["p"].item() == (f"{p:.3f}" if (p := model.wald_test(name)["p"].item()) >= 0.001 else "<0.001")
    assert "[1]" not in str(model) and "no effect" in str(model)
    assert len(model.plot("forest").get_yticklabels()) == 4

    eta = model.linear_predictor(
        pd.DataFrame({"arm": "control", "age": [50, 70, TRIAL["age"].quantile(0.5, "lower")]})
    ).to_numpy()
    model.save(tmp_path / "model.json")
    for own in (model, jaxmpl.load(tmp_path / "model.json")):
        np.testing.assert_allclose(own.effect("age", at=[50, 70])["estimate"], eta[:2] - eta[2], atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "sentences"),
    [
        (
            "arm * age",
            ["for arm is that where age is 0.", "age is that where arm is control.", "arm × age is a ratio of"],
        ),
        ("arm / sex", ["for arm is that where sex is female.", "is the ratio for sex at each level of arm."]),
        ("sex + sex:age", ["sex is that where age is 0.", "is the ratio for age at each level of sex."]),
    ],
)
def test_each_ratio_of_an_interaction_is_explained_under_the_table_and_the_forest(formula, sentences, tmp_path):
    jaxmpl.fit(TRIAL, formula).save(tmp_path / "model.json")
    model = jaxmpl.load(tmp_path / "model.json")
    drawn = " ".join(text.get_text().replace("\n", " ") for text in model.plot("forest").texts)
    for notes in (" ".join(model.table().attrs["notes"]), drawn):
        assert all(sentence in notes for sentence in sentences), notes
        assert ("ratio of ratios" in notes) == ("*" in formula)


def test_a_ratio_that_a_spline_modifies_is_not_given_at_no_age_in_particular():
    model = jaxmpl.fit(TRIAL, "arm * bs(age, df=3)")
    assert model.table()[RATIO].tolist() == ["1 (reference)", "varies", "curved", "curved"]
    assert "T.treated" not in str(model) and "The ratio for arm varies with age" in str(model)


def test_a_slope_within_a_level_does_not_count_the_whole_sample():
    assert jaxmpl.fit(TRIAL, "sex + sex:age").table()["Subjects"].tolist()[2:] == ["", ""]


@pytest.mark.parametrize("levels", [["rare"], ["rare", "rarer"], ["0 is the reference"]])
def test_only_the_ratios_that_a_level_with_no_events_decides_are_not_estimable(levels, tmp_path):
    empty = TRIAL.index[np.isinf(TRIAL["right"])][:6]
    frame = TRIAL.astype({"stage": object})
    frame.loc[empty, "stage"] = np.resize(levels, 6)
    with pytest.warns(ConvergenceWarning):
        jaxmpl.fit(frame, "arm + stage + age").save(tmp_path / "model.json")
        table = jaxmpl.load(tmp_path / "model.json").table().set_index("Level")[RATIO]
    expected = jaxmpl.fit(frame.drop(index=empty), "arm + stage + age").table().set_index("Level")[RATIO]
    lost = levels if "rare" in levels else ["I", "II", "III"]
    assert table.index[table == "not estimable"].tolist() == lost
    kept = ["treated", "per unit", *(["II", "III"] if "rare" in levels else [])]
    assert table[kept].tolist() == expected[kept].tolist()


@pytest.mark.parametrize(
    ("term", "shown"), [("np.log1p(age)", "log1p(Age in years)"), ("I(age / 10)", "(Age in years / 10)")]
)
def test_a_columns_label_is_used_inside_a_transform(term, shown):
    assert jaxmpl.fit(TRIAL, term).table({"age": "Age in years", "np": "no column"})["Variable"].item() == shown


def test_curves_by_a_column_are_averaged_over_the_strata():
    model = jaxmpl.fit(TRIAL, "arm", strata=["sex", "stage"])
    ax = model.plot("survival", by="arm")
    drawn = [np.interp(12, *line.get_data()) for line in ax.get_lines()]
    np.testing.assert_allclose(drawn, model.standardize([12], "arm")["estimate"], atol=1e-4)
    counts = [text.get_text() for text in ax.texts if text.get_text().isdigit() and text.get_position()[0] == 0]
    assert counts == TRIAL["arm"].value_counts().sort_index().astype(str).tolist()


def test_the_numbers_at_risk_follow_the_limits_of_the_axis():
    ax = jaxmpl.fit(TRIAL, "arm").plot("survival", at_risk=[0, 10, 20])
    for limits, times in (((5, 15), [10]), ((0, 25), [0, 10, 20])):
        ax.set_xlim(*limits)
        assert [
            text.get_position()[0] for text in ax.texts if text.get_text().isdigit() and text.get_visible()
        ] == times


@pytest.mark.parametrize("kind", ["forest", "martingale"])
def test_nothing_is_black_on_a_dark_background(kind):
    with plt.style.context("dark_background"):
        ax = jaxmpl.fit(TRIAL, "arm + age").plot(kind)
    colours = [line.get_markeredgecolor() for line in ax.get_lines()]
    assert colours and all(max(to_rgb(colour)) > 0.4 for colour in colours)


CHINESE = {"arm": "治疗组", ("arm", "control"): "对照", ("arm", "treated"): "新药物治疗", "age": "年龄"}


def test_wide_letters_keep_the_columns_of_text_in_line():
    model = jaxmpl.fit(TRIAL.rename(columns={"age": "年龄"}), "arm + 年龄")
    table = str(model.table(CHINESE)).splitlines()
    assert len({cell_len(line) for line in (table[0], table[2], table[3])}) == 1
    assert len({cell_len(line) for line in str(model).split("\n\n")[1].splitlines()}) == 1


@pytest.mark.filterwarnings("error:Glyph")
def test_the_reports_figures_leave_such_letters_to_the_browser(tmp_path):
    jaxmpl.fit(TRIAL, "arm + bs(age, df=3)").report(tmp_path / "report.html", CHINESE)
    sources = re.findall(r"base64,([^\"]+)", (tmp_path / "report.html").read_text("utf-8"))
    figures = [base64.b64decode(source).decode() for source in sources]
    assert "新药物治疗" in figures[0] and "对照" in figures[1] and "年龄" in figures[3]
    assert not re.search("[\u2801-\u28ff]", "".join(figures))


def printed(folder, *command):
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], cwd=folder, capture_output=True, text=True).stdout


def test_greek_and_symbols_are_spelled_for_latex(tmp_path):
    names = ["APOE ε4", "χ² ΔΩ", "PaO₂ x₁₂", "10⁹/L m⁻² ᵃ", "a − b ≥ ± × ≈ → √ ∞", "µg °C ‰ ½ ™ ℓ – “q”", "Malmö Plzeň"]
    text = jaxmpl.Table({"Variable": names}).to_latex()
    assert set(re.findall(r"[^\x00-\x7f]", text)) == set("öň")
    assert r"PaO\textsubscript{2}" in text and r"\varepsilon" in text
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are not installed, so the table was not typeset")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}", "utf-8"
    )
    assert "APOE ε4" in printed(tmp_path, "pdflatex", "-halt-on-error", "paper.tex")


@pytest.mark.parametrize("count", [1, 4, 7])
def test_a_word_table_of_many_models_breaks_no_number_and_no_word(count, tmp_path):
    table = jaxmpl.table([jaxmpl.fit(TRIAL[number * 10 :], "arm + age + stage") for number in range(count)])
    table.save(tmp_path / "paper.docx")
    document = docx.Document(tmp_path / "paper.docx")
    page = document.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert sum(column.width for column in document.tables[0].columns) == pytest.approx(room, rel=0.01)
    if not (shutil.which("soffice") and shutil.which("pdftotext")):
        pytest.skip("LibreOffice and pdftotext are not installed, so the table was not set")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    words = printed(tmp_path, "soffice", profile, "--headless", "--convert-to", "pdf", "paper.docx").split()
    expected = " ".join([*table.columns, *table.to_numpy().ravel(), *table.attrs["notes"]]).split()
    assert set(words) - set(expected) <= {"model-", "based."}
