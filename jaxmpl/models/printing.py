"""Showing a model as text, and as HTML. Users' names stay text in both."""

import html

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.curved import modified_by_curves
from jaxmpl.frames.history import Tracking
from jaxmpl.frames.layout import plain_ratios
from jaxmpl.inference import parametric
from jaxmpl.inference.advice import aligned
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.lines import curve_tests
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import p_text, ratio_parts
from jaxmpl.runtime.errors import printable

_RULE_NAMES = {"reml": "by REML", "adaptive": "adaptive", "marginal": "by marginal likelihood", None: "as given"}
_DEFAULT_LEVEL = 0.95

# If the mean linear predictor is beyond this, a subject whose covariates are zero is like no one in the data.
_FAR_FROM_ZERO = 10


def as_text(fitted: Fitted, level: float = _DEFAULT_LEVEL, details: bool = False) -> str:
    """Return what a model prints: its subjects and events, its ratios, and the state of the fit."""
    above = _lines_above(fitted)
    below = _lines_below(fitted, level, details)
    tables = "\n\n".join(spaced(table) for table in tables_of(fitted, level)) or "No covariates."
    return "\n".join([*above, "", tables, "", *below])


def as_html(fitted: Fitted) -> str:
    """Return the content of `as_text` as HTML, for a notebook."""
    above = html_paragraph(_lines_above(fitted))
    below = html_paragraph(_lines_below(fitted, _DEFAULT_LEVEL, details=False))
    tables = "".join(table.to_html(escape=True, border=0) for table in tables_of(fitted, _DEFAULT_LEVEL))
    return without_mathematics(above + (tables or "<p>No covariates.</p>") + below)


def without_mathematics(body: str) -> str:
    """Return HTML in which a notebook takes nothing for a formula."""
    # MathJax looks for a pair of dollar signs within one element.
    body = body.replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def spaced(table: pd.DataFrame, **options: bool) -> str:
    """Return a table as text, with enough room between the columns for cells that have spaces in them."""
    widths = {}
    for name, cells in table.items():
        widths[name] = 1 + max(len(str(cell)) for cell in [name, *cells])
    return aligned(table, col_space=widths, **options)


def rounded(summary: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return a `summary` with its figures as text, and its ratios first. NaN is left blank."""
    ratio_name = next(name for name in summary.columns if name in wording.RATIO_NAMES)
    ratios = []
    intervals = []
    for ratio, lower, upper in summary[[ratio_name, "lower", "upper"]].to_numpy().tolist():
        ratio_text, lower_text, upper_text = ratio_parts(ratio, lower, upper)
        ratios.append(ratio_text)
        intervals.append(f"{lower_text} to {upper_text}")

    cells = {
        wording.RATIO_NAMES[ratio_name].lower(): ratios,
        f"{100 * level:g}% interval": intervals,
        "p": [p_text(p) for p in summary["p"]],
        "coef": [f"{coef:#.4g}" for coef in summary["coef"]],
        "se": [f"{se:#.4g}" for se in summary["se"]],
    }
    index = pd.Index([printable(term) for term in summary.index], dtype=object)
    return pd.DataFrame(cells, index, dtype=object).replace(["nan", "nan to nan"], "")


def html_paragraph(lines: list[str]) -> str:
    return "<p>" + "<br>".join(map(html.escape, lines)) + "</p>"


def tables_of(fitted: Fitted, level: float, with_time_ratios: bool = True) -> list[pd.DataFrame]:
    """Return the tables that have any rows: the ratios, the tests of whole terms, the law's and the distribution's."""
    if fitted.selection is not None:
        return [_shrunk_table(fitted)] if len(fitted.terms) else []
    spline_p_values = curve_tests(fitted)
    ratios = _ratio_table(fitted, level, spline_terms=list(spline_p_values))
    tests = _test_table(fitted, spline_p_values)

    of_law = []
    for title, summary in fitted.findings.summaries(fitted, level).items():
        of_law.append(rounded(summary, level).rename_axis(columns=title))
    if of_law:
        ratios = ratios.rename_axis(columns=fitted.findings.condition.capitalize())
    of_time = _time_ratio_tables(fitted, level, ratios.index) if with_time_ratios else []
    tables = [ratios, *of_time, tests, *of_law, *_shape_tables(fitted, level)]
    return [table for table in tables if len(table)]


def _time_ratio_tables(fitted: Fitted, level: float, shown: pd.Index) -> list[pd.DataFrame]:
    """Return the table of the time ratios of the terms that are shown, if the model has any."""
    if parametric.why_no_time_ratios(fitted):
        return []
    table = rounded(parametric.time_ratio_table(fitted, level), level)
    return [table[table.index.isin(shown)]]


def _shape_tables(fitted: Fitted, level: float) -> list[pd.DataFrame]:
    """Return the table of a distribution's parameters, if the model has one."""
    distribution = parametric.estimate_of(fitted)
    if distribution is None:
        return []
    summary = distribution.summary(level)
    figures = summary.map("{:.4g}".format)
    cells = {
        "estimate": figures["estimate"],
        f"{100 * level:g}% interval": figures["lower"] + " to " + figures["upper"],
    }
    names = [f"{name[1]}, {name[0]}" if isinstance(name, tuple) else name for name in summary.index]
    table = pd.DataFrame(cells).set_axis([printable(name) for name in names]).replace("nan to nan", "")
    return [table.rename_axis(columns="At zero covariates" if len(fitted.terms) else None)]


def _shrunk_table(fitted: Fitted) -> pd.DataFrame:
    """Return the ratios and the coefficients that the lasso chose. A coefficient of a curve has no ratio."""
    table = rounded(fitted.summary(_DEFAULT_LEVEL), _DEFAULT_LEVEL)
    ratio_name = table.columns[0]
    is_plain = np.isin(np.arange(len(table)), plain_ratios(fitted.layout))
    table[ratio_name] = np.where(is_plain, [f"{ratio:.3f}" for ratio in np.exp(fitted.solution.params.beta)], "")
    return table[[ratio_name, "coef"]]


def _ratio_table(fitted: Fitted, level: float, spline_terms: list[str]) -> pd.DataFrame:
    """Return the ratios that mean something one by one, which those of a curve or of a `ridge` term do not."""
    expansion = fitted.layout.expansion
    in_curves: list[int] = []
    for term in [*spline_terms, *modified_by_curves(fitted.layout.covariates)]:
        in_curves += expansion.terms.get(term, ())
    shown = np.setdiff1d(expansion.outside("ridge"), in_curves)
    summary = fitted.summary(level)
    return rounded(summary[np.isin(expansion.ratios, shown)], level)


def _test_table(fitted: Fitted, spline_p_values: dict[str, float]) -> pd.DataFrame:
    """Return one row for each `tv`, `s`, `ridge` and spline term, with its test."""
    tests = fitted.term_table()
    for term, p in spline_p_values.items():
        n_coefficients = len(fitted.layout.expansion.terms[term])
        tests.loc[term] = pd.Series({"hypothesis": "no effect", "p": p, "edf": n_coefficients})
    cells = {
        "test of": tests["hypothesis"],
        "p": tests["p"].map(p_text).replace("", "not tested"),
        "degrees of freedom": tests["edf"].map("{:.2f}".format).replace("nan", ""),
    }
    return pd.DataFrame(cells).rename(index=printable).rename_axis(None)


def _lines_above(fitted: Fitted) -> list[str]:
    """Return the lines before the tables, which say what model was fitted and to which rows."""
    solution = fitted.solution
    formula = fitted.layout.formula
    if fitted.selection is not None:
        formula = " + ".join(fitted.layout.expansion.terms) or "1"
    lines = [
        f"{wording.name_of_fit(fitted)}: {wording.shortened(formula)}",
        *_size_lines(fitted),
        *fitted.findings.heading_lines(fitted),
    ]
    if not fitted.converged:
        lines.append(f"DID NOT CONVERGE: stopped after {int(solution.iterations):,} iterations. See the warning below.")
    return [printable(line) for line in lines]


def _size_lines(fitted: Fitted) -> list[str]:
    if not fitted.counts:
        return [wording.size_words(fitted).capitalize()]
    rows = wording.counted(sum(fitted.counts.values()), "row")
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in fitted.counts.items())
    return [wording.size_words(fitted), f"{rows}: {kinds}"]


def _lines_below(fitted: Fitted, level: float, details: bool) -> list[str]:
    """Return the lines after the tables: the law's results, the caveats, the state of the fit and its warnings."""
    state = [wording.interval_words(fitted)]
    if fitted.rule is not None:
        state.append("The baseline's smoothness was chosen from the data.")
    if fitted.converged:
        state.append("Converged.")

    lines = [
        *fitted.findings.result_lines(fitted, level),
        *wording.caveats(fitted, Naming(fitted.layout)),
        *_history_lines(fitted.layout.tracking),
        *_distribution_lines(fitted),
        " ".join(state),
    ]
    if details:
        lines += _detail_lines(fitted)
    lines += [f"Warning: {note}" for note in fitted.notes]
    return [printable(line) for line in lines]


def _distribution_lines(fitted: Fitted) -> list[str]:
    """Return the line that says how to read a distribution's time ratios, or why it has none."""
    if not (fitted.solution.basis.is_parametric and len(fitted.terms)) or fitted.selection is not None:
        return []
    lines = [parametric.why_no_time_ratios(fitted) or "A time ratio above 1 means later events."]
    if abs(fitted.solution.center @ fitted.solution.params.beta) > _FAR_FROM_ZERO:
        lines.append("Zero covariates are far from the data. For a scale or a rate that means something, centre them.")
    return lines


def baseline_words(fitted: Fitted) -> str:
    """Say what the baseline is, and how it was smoothed."""
    basis = fitted.solution.basis
    if basis.is_parametric:
        return f"{type(basis).__name__}, with no penalty"
    smoothing = f"smoothing {float(fitted.solution.smoothing):.3g}, {_RULE_NAMES[fitted.rule]}"
    return f"{type(basis).__name__}, {len(basis.knots) - 2} interior knots; {smoothing}"


def _detail_lines(fitted: Fitted) -> list[str]:
    """Return the lines that `details` adds."""
    solution = fitted.solution
    loglik = float(solution.loglik)
    edf = float(solution.edf)
    lines = [
        f"Baseline: {baseline_words(fitted)}.",
        f"Log-likelihood {loglik:.2f}, effective degrees of freedom {edf:.2f}, AIC {2 * edf - 2 * loglik:.2f}.",
    ]
    if fitted.selection is None:
        lines.append(f"Covariance: {fitted.covariance}. Iterations: {int(solution.iterations):,}.")
    return lines


def _history_lines(tracking: Tracking | None) -> list[str]:
    """Return the lines that say what was used of a history, and what was not."""
    if tracking is None:
        return []
    columns = ", ".join(tracking.columns) or "no column"
    late = f"{tracking.late:,} after a subject's last time"
    lines = [f"History of {columns}: {tracking.used:,} measurements used, and {late} ignored."]
    if tracking.shadowed:
        lines.append(
            f"Held fixed at the frame's values, though they change in the history: {', '.join(tracking.shadowed)}."
        )
    return lines
