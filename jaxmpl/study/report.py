"""A study as text: the overview that is printed, and the report in Markdown."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxmpl.study.design import QUARTILES
from jaxmpl.study.settings import Settings

_TITLES = {
    "failures": "Failed fits",
    "relative_bias": "Relative bias",
    "bias": "Bias, where the true value is 0",
    "mean_se": "Mean standard error",
    "monte_carlo_se": "Monte Carlo standard error",
    "coverage": "Coverage of 95% intervals",
    "power": "Power of the two-sided 5% Wald test",
    "discrepancy": "Integrated discrepancy",
}

_LEGEND = """\
A cell is `ours ± its Monte Carlo error (the paper's)`, where the paper has a figure. Failed fits are left out of
the other figures. `h0_t1` to `h0_t3` are the baseline hazard at the quartiles of the true event time. The
discrepancy is the integral of the hazard's absolute error up to the 90th percentile."""


def overview(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row of text for each method of `Study.table`, with the range of its figures over all scenarios."""
    lines = {}
    for method, figures in table.groupby("method", sort=False):
        lines[method] = {
            "failed": f"{_values(figures, 'failures', 'fit').sum():,.0f}",
            "beta bias": _range_text(_values(figures, "relative_bias", "beta")),
            "beta coverage": _range_text(_values(figures, "coverage", "beta")),
            "hazard coverage": _range_text(_values(figures, "coverage", "h0")),
            "discrepancy": _range_text(_values(figures, "discrepancy", "h0")),
        }
    return pd.DataFrame(lines).T


def markdown_report(settings: Settings, table: pd.DataFrame) -> str:
    """Return the text of `report.md`: the overview, and then a section for each design."""
    summary = overview(table)
    introduction = (
        f"{settings['replicates']:,} synthetic data sets in each scenario; seed {settings['seed']}; "
        f"jaxmpl {settings['jaxmpl']}. The ranges here are over scenarios and targets, and the bias is relative."
    )
    paragraphs = [
        "# Simulation study",
        introduction,
        markdown_table(["method", *summary.columns], summary.itertuples()),
        _LEGEND,
    ]
    for design, figures in table.groupby("design", sort=False):
        paragraphs += _design_section(design, figures, settings)
    return "\n\n".join(paragraphs) + "\n"


def markdown_table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a Markdown table, with one line for each row."""
    rule = ["---"] * len(header)
    lines = []
    for row in [header, rule, *rows]:
        cells = " | ".join(map(str, row))
        lines.append(f"| {cells} |")
    return "\n".join(lines)


def _values(figures: pd.DataFrame, statistic: str, target_prefix: str) -> pd.Series:
    """Return the values of one statistic, for the targets whose names begin with the prefix."""
    wanted = (figures["statistic"] == statistic) & figures["target"].str.startswith(target_prefix)
    return figures["value"][wanted]


def _range_text(values: pd.Series) -> str:
    """Return `least to greatest`. It is one number if both print alike, and empty if there are no values."""
    ends = [f"{end:.3f}" for end in values.agg(["min", "max"]).dropna()]
    return " to ".join(dict.fromkeys(ends))


def _design_section(design: str, figures: pd.DataFrame, settings: Settings) -> list[str]:
    """Return the paragraphs of one design: its truth, a table for each statistic, and its plots."""
    scenario_names = [name for name, scenario in settings["scenarios"].items() if scenario["design"] == design]
    # The scenarios of a design share its truth.
    truth = settings["scenarios"][scenario_names[0]]
    beta = ", ".join(f"{value:g}" for value in truth["beta"])
    quartiles = ", ".join(f"{time:.3g}" for time in truth["times"][:QUARTILES])
    paragraphs = [f"## {design}", f"True β: {beta}. Quartiles: {quartiles}."]

    for statistic, title in _TITLES.items():
        of_statistic = figures[figures["statistic"] == statistic]
        if len(of_statistic) > 0:
            paragraphs += [f"### {title}", _statistic_table(statistic, of_statistic)]

    paragraphs.append("### Mean baseline hazard")
    paragraphs += [f"![{name}](plots/{name}.png)" for name in scenario_names]
    return paragraphs


def _statistic_table(statistic: str, figures: pd.DataFrame) -> str:
    """Return a table with a row for each target and method, and a column for each scenario."""
    scenarios = list(dict.fromkeys(zip(figures["n"], figures["exact_fraction"], strict=True)))
    header = ["target", "method"]
    header += [f"n = {n}, {100 * exact:g}% exact" for n, exact in scenarios]

    rows = []
    by_target = figures.sort_values("target", kind="stable")
    for (target, method), row_figures in by_target.groupby(["target", "method"], sort=False):
        cells = dict.fromkeys(scenarios, "")
        for figure in row_figures.itertuples():
            cells[figure.n, figure.exact_fraction] = _cell(statistic, figure.value, figure.mc_error, figure.paper)
        rows.append([target, method, *cells.values()])
    return markdown_table(header, rows)


def _cell(statistic: str, value: float, mc_error: float, paper: float) -> str:
    """Return one figure as the legend describes it."""
    decimals = _decimals(statistic, value)
    text = f"{value:.{decimals}f} ± {mc_error:.{decimals}f}"
    if not np.isnan(paper):
        text += f" ({paper:.{decimals}f})"
    return text


def _decimals(statistic: str, value: float) -> int:
    """Return the number of decimals to print. A small standard error gets three significant digits."""
    if statistic == "failures":
        return 0
    if statistic.endswith("_se") and 0 < value < 0.01:
        return 2 - int(np.floor(np.log10(value)))
    return 3
