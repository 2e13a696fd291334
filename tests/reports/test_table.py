import io
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import jaxmpl
from jaxmpl.inference.ratios.rounding import p_text, ratio_parts, ratio_text
from tests.saving.test_document import SAVED, round_trip

TRIAL = jaxmpl.datasets.simulate_trial(300)
RATIO = "Hazard ratio (95% CI)"
HOSTILE = ["=1+1", "<b>&amp;</b> | *x* _y_ `z`", r"50% $a^2$ \input{x} #1 ~ {", "[1] é ≥ 5 -- β"]


@pytest.fixture(scope="module")
def model():
    return jaxmpl.fit(TRIAL, "arm + age + stage")


def spelled(row, step=1):
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(step * (row.coef + np.array([0, -1, 1]) * 1.959964 * row.se)))


def test_a_table_has_labels_references_counts_and_ratios(model):
    table, summary = (
        model.table({"arm": "Treatment", ("stage", "I"): "Early"}, units={"age": (10, "years")}),
        model.summary(),
    )
    assert table["Variable"].tolist() == ["Treatment", "", "age", "stage", "", ""]
    assert table["Level"].tolist() == ["control", "treated", "per 10 years", "Early", "II", "III"]
    ratios = [spelled(row, 10 if name == "age" else 1) for name, row in summary.iterrows()]
    assert table[RATIO].tolist() == ["1 (reference)", *ratios[:2], "1 (reference)", *ratios[2:]]
    seen = np.isfinite(TRIAL.right)
    expected = pd.concat(
        [seen.groupby(by, observed=True).agg(["size", "sum"]) for by in (TRIAL.arm, np.zeros(300), TRIAL.stage)]
    )
    np.testing.assert_array_equal(table[["Subjects", "Events"]].astype(int), expected)
    assert table["p"].iloc[-1] == "<0.001" and table["p"].iloc[0] == ""


def test_counts_are_of_subjects_but_sampling_weights_are_not():
    for weights, subjects, words in ((2, "600", "from 300 rows"), (0.5, "300", "which add up to 150")):
        model = jaxmpl.fit(TRIAL.assign(w=weights), "age", weights="w")
        assert model.table()["Subjects"].item() == subjects and words in str(model).splitlines()[1]


def test_flags_other_references_and_interactions_are_named():
    frame = TRIAL.assign(male=(TRIAL.sex == "male").astype(int))
    table = jaxmpl.fit(frame, 'male + C(stage, contr.treatment("II")) + arm * age').table({("male", 1): "Men"})
    assert list(zip(table["Variable"], table["Level"], table[RATIO] == "1 (reference)", strict=True)) == [
        ("male", "0", True),
        ("", "Men", False),
        ("stage", "I", False),
        ("", "II", True),
        ("", "III", False),
        ("arm", "control", True),
        ("", "treated", False),
        ("age", "per unit", False),
        ("arm × age", "treated", False),
    ]
    assert int(table["Subjects"][3]) == (TRIAL.stage == "II").sum() and "ratio of ratios" in table.attrs["notes"][0]


def test_crude_and_adjusted_go_side_by_side(model):
    crude = [jaxmpl.fit(TRIAL, name) for name in ("stage", "sex")]
    table = jaxmpl.table({"Crude": crude, "Adjusted": model}).set_index("Level")
    assert table.loc["III", f"Crude: {RATIO}"] == spelled(crude[0].summary().iloc[1])
    assert table.loc["III", f"Adjusted: {RATIO}"] == spelled(model.summary().iloc[3])
    assert (
        table.loc["male", f"Adjusted: {RATIO}"] == table.loc["treated", f"Crude: {RATIO}"] == "" and "Subjects" in table
    )
    fewer = jaxmpl.table([model, jaxmpl.fit(TRIAL[:200], "age")]).set_index("Level")
    assert fewer.loc["per unit", ["Model 1: Subjects", "Model 2: Subjects"]].tolist() == ["300", "200"]


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((2.6412, 1.529, 4.566), "2.64 (1.53 to 4.57)"),
        ((1.00012, 1.00004, 1.00021), "1.0001 (1.0000 to 1.0002)"),
        ((0.0312, 0.0041, 0.24), "0.031 (0.0041 to 0.24)"),
        ((35.2, 4.5, 273.4), "35.20 (4.50 to 273.4)"),
        ((np.nan, 0, 1), "not estimable"),
    ],
)
def test_ratios_are_rounded_as_journals_do(figures, text):
    assert ratio_text(*figures) == text


@given(st.floats(-20, 20), st.floats(-12, 1))
def test_a_ratio_and_its_limits_are_always_told_apart_and_near_the_truth(coef, log_se):
    figures = np.exp(coef + np.array([0, -2, 2]) * 10**log_se)
    parts = ratio_parts(*figures.tolist())
    assert len(set(parts)) == 3
    np.testing.assert_allclose(np.array(parts, float), figures, rtol=0.051)


def test_p_values():
    assert list(map(p_text, [1e-9, 0.0012, 0.0494, 0.0996, 0.456, 0.999])) == [
        "<0.001",
        "0.001",
        "0.049",
        "0.10",
        "0.46",
        ">0.99",
    ]


@pytest.mark.parametrize("writer", ["write_dta", "write_sav"])
def test_the_labels_of_a_file_reach_the_table_and_survive_saving(tmp_path, writer):
    frame = TRIAL[["left", "right", "age"]].replace(np.inf, np.nan).assign(arm=TRIAL.arm.cat.codes.astype(int))
    labels = {
        "column_labels": {"age": "Âge at entry", "arm": "Treatment"},
        "variable_value_labels": {"arm": {0: "Old", 1: "New"}},
    }
    getattr(pyreadstat, writer)(frame, str(tmp_path / "trial"), **labels)
    model = jaxmpl.fit(jaxmpl.read_table(tmp_path / "trial").query("age > 40"), "arm + age")
    assert model.table()[["Variable", "Level"]].to_numpy().tolist() == [
        ["Treatment", "Old"],
        ["", "New"],
        ["Âge at entry", "per unit"],
    ]
    assert model.table({"arm": "Drug"})["Variable"][0] == "Drug" and round_trip(model, tmp_path).table().equals(
        model.table()
    )


def test_saved_models_of_every_version_give_a_table(model):
    assert jaxmpl.load(SAVED / "version5.json").table().equals(model.table({"arm": "Treatment"}))
    for path in SAVED.glob("version[1-4][._]*json"):
        table = jaxmpl.load(path).table()
        assert "Subjects" not in table and len(table) >= len(jaxmpl.load(path).wald_test())


@pytest.fixture(scope="module")
def hostile():
    return jaxmpl.fit(TRIAL.assign(g=np.resize(HOSTILE, 300)), "g").table({"g": "<script>"})


def test_text_stays_text_in_word_excel_markdown_and_a_notebook(hostile, tmp_path):
    expected = [hostile.columns.tolist(), *hostile.to_numpy().tolist()]
    assert set(HOSTILE) == set(hostile["Level"])
    hostile.save(tmp_path / "table.docx")
    assert [
        [cell.text for cell in row.cells] for row in docx.Document(tmp_path / "table.docx").tables[0].rows
    ] == expected
    hostile[::1].to_excel(file := io.BytesIO())
    rows = list(openpyxl.load_workbook(file).active.iter_rows(max_row=5))
    assert [[cell.value or "" for cell in row] for row in rows] == expected
    assert {cell.data_type for row in rows for cell in row if cell.value} == {"s"}
    cells = [
        token.children for token in MarkdownIt().enable("table").parse(hostile.to_markdown()) if token.type == "inline"
    ]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert ["".join(part.content for part in cell) for cell in cells[:30]] == np.ravel(expected).tolist()
    assert "<script>" not in hostile._repr_html_() and "&lt;b&gt;&amp;amp;" in hostile._repr_html_()


def test_text_stays_text_in_latex(hostile, tmp_path):
    text = hostile.to_latex(caption="Ratios of $x$", label="ratios")
    assert r"50\% \$a\textasciicircum{}2\$ \textbackslash{}input\{x\} \#1" in text
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are not installed, so the table was not typeset")
    start = r"\documentclass{article}\usepackage{booktabs}\usepackage[landscape,margin=1cm]{geometry}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{text}\\end{{document}}", "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    printed = subprocess.run(
        ["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert all(
        words in printed
        for words in ("Table 1: Ratios of", "<script>", "<b>&amp;</b> | *x*", r"\input{x} #1", hostile[RATIO][1])
    )


def test_a_fit_that_failed_shows_no_figure():
    with pytest.warns(jaxmpl.ConvergenceWarning):
        table = jaxmpl.fit(TRIAL.assign(right=TRIAL.right.where(TRIAL.arm == "control", np.inf)), "arm").table()
    assert table[RATIO].tolist() == ["1 (reference)", "not estimable"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.table(units={"agee": 10}), "`units` names 'agee'"),
        (lambda model: model.table(units={"arm": 10}), "`units` names 'arm'"),
        (lambda model: model.table(units={"age": "ten"}), "must be a number"),
        (lambda model: model.table(["Treatment"]), "`labels` must be a dict"),
        (lambda model: model.table().save("table.pdf"), "must end in one of"),
        (lambda model: jaxmpl.table([[model, model]]), "comes twice"),
        (lambda model: jaxmpl.table([model.summary()]), "list of fitted models"),
    ],
)
def test_a_bad_request_is_refused(model, ask, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        ask(model)


def test_columns_that_came_with_one_label_are_told_apart():
    frame = TRIAL.copy()
    frame.attrs["labels"] = {"arm": "Group", "sex": "Group"}
    assert jaxmpl.fit(frame, "arm + sex").table()["Variable"].tolist() == ["Group (arm)", "", "Group (sex)", ""]


@pytest.mark.slow
def test_the_other_kinds_of_model_have_lines_of_their_own():
    shared = jaxmpl.fit(jaxmpl.datasets.simulate_teeth(), "sealed", frailty="child")
    frailty = shared.frailty
    assert shared.table()[RATIO].iloc[-1] == f"{frailty.variance:.2f} ({frailty.lower:.2f} to {frailty.upper:.2f})"
    patients = jaxmpl.datasets.simulate_relapses()
    cured = jaxmpl.fit(patients, "age", cure="arm")
    table = cured.table()
    assert table["Variable"].tolist() == ["age", "Odds of being susceptible: arm", "", "Share cured"]
    assert (
        table[RATIO][2] == spelled(cured.cure.summary().iloc[1])
        and int(table["Subjects"][2]) == (patients.arm == "treated").sum()
    )
    assert table[RATIO][3].startswith(f"{cured.cure.fraction().estimate.item():.1%}")
    curved = jaxmpl.fit(TRIAL, "tv(arm, breaks=[12]) + s(age)", family="odds")
    table = curved.table()
    expected = ["1 (reference)", *(spelled(row) for _, row in curved.summary().iterrows()), "curved"]
    assert table["Odds ratio (95% CI)"].tolist() == expected and table["p"][3] == p_text(
        curved.wald_test("s(age)").p.item()
    )
