"""The Python in the README and the docs runs, each page as one program. Blocks marked `py` need a cluster."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.exhaustive] * (page.name in ("jax.md", "batches.md", "time.md"))
        )
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    plt.close("all")
    assert "jaxmpl" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readmes_commands_run_after_its_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxmpl.datasets.load_cosmesis().to_csv("trial.csv", index=False)
    for command in re.findall(r"^jaxmpl (\w+ .*--.*)", PAGES[0].read_text("utf-8"), re.MULTILINE):
        result = CliRunner().invoke(app, shlex.split(command))
        assert result.exit_code == 0, result.stderr
    assert len((tmp_path / "survival.csv").read_text().splitlines()) == 1 + 95 * 3


def test_the_interface_page_lists_every_public_name():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in [*jaxmpl.__all__, *jaxmpl.study.__all__] if f"`{name}`" not in page] == []
