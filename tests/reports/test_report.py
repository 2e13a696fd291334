import html
import re
import shlex
import shutil

import docx
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.models.fit import specification_of
from jaxmpl.reports import methods

TRIAL = jaxmpl.datasets.simulate_trial(300).rename(columns={"arm": "<script>"}, index="patient-{}".format)
TRIAL["age"] = (TRIAL["age"] + np.linspace(0, 1, 300)).mask(TRIAL.index.isin(["patient-7", "patient-8"]))


def words_of(path):
    return html.unescape(re.sub(r"<[^>]*>", " ", path.read_text("utf-8").partition("<body>")[2]))


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.warns(jaxmpl.DataWarning), pytest.warns(jaxmpl.ConvergenceWarning, match="only 3 clusters"):
        model = jaxmpl.fit(TRIAL, "`<script>` + age", cluster="stage", knots=6, solver=jaxmpl.Newton())
    model.report(path, units={"age": 10}, title="A </title> trial")
    return model, path


def test_a_report_has_the_data_the_table_every_warning_and_the_methods(reported):
    model, path = reported
    words = " ".join(words_of(path).split())
    expected = ["Rows given 300 Rows dropped 2 because age is missing 2 Rows used 298", "There are only 3 clusters"]
    expected += ["Dropped 2 rows with missing values in 'age'.", "6 interior knots", "the 3 clusters of stage"]
    expected += [*model.table(units={"age": 10}).iloc[:, -2], f"jaxmpl {jaxmpl.__version__}", "10.1515/ijb-2020-0104"]
    assert [text for text in expected if text not in words] == []
    assert path.read_text("utf-8").count("<img") == 6


def test_a_report_holds_no_subjects_row_and_no_markup_of_the_users(reported):
    page = reported[1].read_text("utf-8")
    assert "patient-" not in page and not any(f"{age:.3f}" in words_of(reported[1]) for age in TRIAL["age"].dropna())
    assert "<script" not in page and page.count("</title>") == 1 and not re.search(r"(src|href)=\"(?!data:)", page)


@pytest.mark.filterwarnings("ignore::jaxmpl.DataWarning", "ignore::jaxmpl.ConvergenceWarning")
def test_its_call_makes_the_same_fit(reported):
    names = {"jaxmpl": jaxmpl, "frame": TRIAL}
    exec(html.unescape(re.search(r"<pre>(.*)</pre>", reported[1].read_text("utf-8"), re.DOTALL)[1]), names)
    assert names["model"].summary().equals(reported[0].summary())


def test_the_call_leaves_out_just_the_defaults_of_fit():
    defaults = specification_of("1", {}).keywords
    assert {name: value for name, value in defaults.items() if value is not None} == methods._DEFAULTS


def test_the_methods_are_of_this_very_fit():
    frame = TRIAL.dropna().assign(w=1.5)
    plain, other = (
        methods.methods_paragraph(model._fitted, Naming(model._layout), level)
        for model, level in [
            (jaxmpl.fit(frame, "age"), 0.95),
            (jaxmpl.fit(frame, "age", strata="sex", weights="w"), 0.9),
        ]
    )
    for words in ("2 strata of sex", "sampling weights", "robust", "90% confidence"):
        assert words in other and words not in plain


def test_a_fit_that_failed_is_reported_as_such(tmp_path):
    with pytest.warns(jaxmpl.ConvergenceWarning):
        model = jaxmpl.fit(TRIAL.assign(right=TRIAL.right.where(TRIAL.sex == "male", np.inf)), "sex")
    model.report(tmp_path / "report.html")
    words = words_of(tmp_path / "report.html")
    assert "did not converge" in words and "'female' of 'sex' has no events" in words and "not estimable" in words


def test_one_command_takes_a_workbook_to_a_report_and_a_word_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.replace(np.inf, np.nan).to_excel("my trial.xlsx", index=False)
    command = ["fit", "my trial.xlsx", "--formula", "sex + age", "--report", "report.html", "--table", "table.docx"]
    command += ["--label", "sex:male=Men", "--per", "age=10 years"]
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0, result.output
    expected = jaxmpl.fit(TRIAL.dropna(), "sex + age").table({("sex", "male"): "Men"}, units={"age": (10, "years")})
    assert [
        [cell.text for cell in row.cells] for row in docx.Document("table.docx").tables[0].rows[1:]
    ] == expected.to_numpy().tolist()
    words = words_of(tmp_path / "report.html")
    assert shlex.join(["jaxmpl", *command]) in words and "Dropped 2 rows" in words
    for option, message in (
        ("--table=table.pdf", "must end in"),
        ("--per=age", "--per takes"),
        ("--report=my trial.xlsx", "overwrite"),
    ):
        result = CliRunner().invoke(app, [*command[:4], option])
        assert result.exit_code == 2 and message in result.stderr and not result.stdout


@pytest.mark.browser
@pytest.mark.parametrize(("width", "media"), [(1200, "screen"), (360, "screen"), (680, "print")])
def test_in_a_browser_it_asks_for_nothing_and_shows_names_as_text(reported, width, media):
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    requests, errors = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=next(found, None))
        page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.emulate_media(media=media)
        page.goto(reported[1].as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [reported[1].as_uri()] and errors == []
        assert (
            page.get_by_role("cell", name="<script>", exact=True).first.is_visible()
            and page.locator("script").count() == 0
        )
        assert page.title() == "A </title> trial"
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(
            "[...document.querySelectorAll('.scrolls')].every(box => box.scrollWidth <= box.clientWidth)"
        )
        browser.close()


def test_a_test_that_rejects_is_among_the_warnings(tmp_path):
    model = jaxmpl.fit(jaxmpl.datasets.load_nephropathy(), "gender")
    assert model.proportional_hazards_test()["p"].iloc[0] < 0.05
    model.report(tmp_path / "report.html", labels={"gender": "Sex"})
    heading, _, warnings = words_of(tmp_path / "report.html").partition("Data")[0].partition("Warnings")
    assert "Covariates: Sex" in heading and "change with time" in warnings


def test_the_methods_of_a_distribution_name_it_and_no_penalty(tmp_path):
    jaxmpl.fit(jaxmpl.datasets.load_cosmesis(), "treatment", distribution="weibull").report(tmp_path / "report.html")
    paragraph = words_of(tmp_path / "report.html").partition("Methods")[2].partition("The analysis used")[0]
    assert "Weibull distribution" in paragraph and "penal" not in paragraph
