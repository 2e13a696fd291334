"""The manual's snippets run and print what it shows, its links lead somewhere, and it lists every public name."""

import re

import pytest

import jaxmpl
from tests.manual import PAGES, ROOT, SNIPPET, agree, run

# The others compile programs that no other quick test needs.
QUICK = {"README", "tutorial", "dates", "current-status", "paper", "groups", "markers", "analysis", "data"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if SNIPPET.search(page.read_text("utf-8"))
    ],
)
def test_each_snippet_gives_the_output_and_the_figure_shown(page):
    for snippet, output, figure in run(page):
        if output is not None and (snippet["shown"] is not None or snippet["language"] != "sh"):
            assert agree(output, snippet["shown"] or ""), f"{snippet['code']}\nprinted\n{output}"
        assert (figure is not None) == bool(snippet["picture"]), snippet["code"]


@pytest.mark.parametrize(
    ("found", "same"),
    [("ratio  2.61, n 95", True), ("ratio 2.63, n 95", False), ("ratio 2.60, n 96", False), ("odds 2.60, n 95", False)],
)
def test_an_output_may_differ_only_in_a_last_decimal(found, same):
    assert agree(found, "ratio 2.60, n 95") == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_relative_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_every_public_name_and_the_site_every_page():
    page, site = ((ROOT / name).read_text("utf-8") for name in ("docs/api.md", "mkdocs.yml"))
    assert [name for name in [*jaxmpl.__all__, *jaxmpl.study.__all__] if f"`{name}`" not in page] == []
    assert [own.name for own in PAGES[1:] if own.relative_to(ROOT / "docs").as_posix() not in site] == []
