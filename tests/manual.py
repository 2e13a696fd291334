"""Runs the manual's snippets. `python -m tests.manual [PAGE...]` writes their outputs and figures into the pages.

A page is one program. Its `python`, `sh` and `r` blocks run in order, in an empty folder. A `text` block that follows
one is its output, and a picture that follows is the figure that it left open. Blocks marked `py` or `console` need
a cluster or a long time, and do not run.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pandas as pd
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(
    r"```(?P<language>python|sh|r)\n(?P<code>.*?)```\n(?:\n```text\n(?P<shown>.*?)```\n)?(?:\n!\[[^\n]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"-?\d+(?:\.(\d+))?(?:e[-+]?\d+)?")


def _python(code, names):
    def show(message, category, *_):
        if issubclass(category, jaxmpl.DataWarning | jaxmpl.ConvergenceWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", 110))

    wide = pd.option_context("display.width", 120, "display.max_columns", 20)
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(action="always"), wide:
        warnings.showwarning = show
        exec(code, names)
    return output.getvalue()


def _commands(code, names):
    results = [
        CliRunner().invoke(app, shlex.split(line, comments=True)[1:])
        for line in code.replace("\\\n", "").splitlines()
        if line.startswith("jaxmpl ")
    ]
    for result in results:
        assert result.exit_code == 0, result.output or result.exception
    return "".join(result.output for result in results)


def _r(code, names):
    """`None` where R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    result = subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True)
    if "there is no package called" in result.stderr:
        return None
    assert result.returncode == 0, result.stderr
    return result.stdout


def run(page):
    """Each snippet's match, its output, and its figure if it drew one."""
    names = {"__name__": "page"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for snippet in SNIPPET.finditer(page.read_text("utf-8")):
            output = {"python": _python, "sh": _commands, "r": _r}[snippet["language"]](snippet["code"], names)
            yield snippet, output, plt.gcf() if plt.get_fignums() else None
            plt.close("all")


def agree(found, shown):
    """The same words, and the same numbers but for a last digit, which may differ between machines."""
    if _NUMBER.sub("#", found).split() != _NUMBER.sub("#", shown).split():
        return False
    return all(
        abs(float(one[0]) - float(other[0]))
        <= (1.01 * 10 ** -len(other[1]) if other[1] and "e" not in other[0] else 0) + 1e-4 * abs(float(other[0]))
        for one, other in zip(_NUMBER.finditer(found), _NUMBER.finditer(shown), strict=True)
    )


def rewrite(page):
    text, changes = page.read_text("utf-8"), []
    for snippet, output, figure in run(page):
        if snippet["shown"] is not None and output is not None:
            changes.append((snippet.span("shown"), "".join(f"{line.rstrip()}\n" for line in output.splitlines())))
        if snippet["picture"]:
            figure.savefig(page.parent / snippet["picture"], dpi=110)
    for (start, end), output in reversed(changes):
        text = text[:start] + output + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    jax.config.update("jax_enable_x64", True)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.name, flush=True)
        rewrite(page)
