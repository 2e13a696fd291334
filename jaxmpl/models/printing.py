"""A model as text, and as HTML. Users' names stay text in both."""

import html

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.curved import modified_by_curves
from jaxmpl.frames.history import Tracking
from jaxmpl.inference.advice import aligned
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.lines import curve_tests
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import p_text, ratio_parts
from jaxmpl.runtime.errors import printable

_RULE_NAMES = {"reml": "by REML", "adaptive": "adaptive", "marginal": "by marginal likelihood", None: "as given"}


def as_text(fitted: Fitted, level: float = 0.95, details: bool = False) -> str:
    """The subjects and events, the ratios, and the state of the fit."""
    above, below = _lines(fitted, level, details)
    table = "\n\n".join(spaced(part) for part in _tables(fitted, level)) or "No covariates."
    return "\n".join([*above, "", table, "", *below])


def spaced(table: pd.DataFrame, **options: bool) -> str:
    """With room between columns whose cells have spaces in them."""
    widths = {name: max(map(len, [str(name), *map(str, cells)])) + 1 for name, cells in table.items()}
    return aligned(table, col_space=widths, **options)


def as_html(fitted: Fitted) -> str:
    """The same, for a notebook."""
    above, below = ("<p>" + "<br>".join(map(html.escape, lines)) + "</p>" for lines in _lines(fitted, 0.95, False))
    table = "".join(part.to_html(escape=True, border=0) for part in _tables(fitted, 0.95))
    table = table or "<p>No covariates.</p>"
    # MathJax looks for a pair of dollar signs within one element.
    body = (above + table + below).replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def rounded(summary: pd.DataFrame, level: float) -> pd.DataFrame:
    """A `summary` as text, with its ratios first. NaN is left blank."""
    name = next(name for name in summary.columns if name in wording.RATIO_NAMES)
    parts = [ratio_parts(*row) for row in summary[[name, "lower", "upper"]].to_numpy().tolist()]
    text = {
        wording.RATIO_NAMES[name].lower(): [ratio for ratio, _, _ in parts],
        f"{100 * level:g}% interval": [f"{lower} to {upper}" for _, lower, upper in parts],
        "p": list(map(p_text, summary["p"])),
        **{column: [f"{value:#.4g}" for value in summary[column]] for column in ("coef", "se")},
    }
    table = pd.DataFrame(text, pd.Index(list(map(printable, summary.index)), dtype=object), dtype=object)
    return table.replace(["nan", "nan to nan"], "")


def _tables(fitted: Fitted, level: float) -> list[pd.DataFrame]:
    """The ratios, then one row for each `tv`, `s`, `ridge` and spline term, then any tables of the law."""
    expansion, tests = fitted.layout.expansion, fitted.term_table()
    curved = curve_tests(fitted)
    hidden = [*curved, *modified_by_curves(fitted.layout.covariates)]
    in_curves = [position for term in hidden for position in expansion.terms.get(term, ())]
    summary = fitted.summary(level)[np.isin(expansion.ratios, np.setdiff1d(expansion.outside("ridge"), in_curves))]
    for term, p in curved.items():
        tests.loc[term] = pd.Series({"hypothesis": "no effect", "p": p, "edf": len(expansion.terms[term])})
    terms = {
        "test of": tests["hypothesis"],
        "p": tests["p"].map(p_text).replace("", "not tested"),
        "degrees of freedom": tests["edf"].map("{:.2f}".format),
    }
    tables = [rounded(summary, level), pd.DataFrame(terms).rename(index=printable).rename_axis(None)]
    further = fitted.findings.summaries(fitted, level)
    if further:
        tables[0] = tables[0].rename_axis(columns=fitted.findings.condition.capitalize())
        tables += [rounded(summary, level).rename_axis(columns=title) for title, summary in further.items()]
    return [table for table in tables if len(table)]


def _lines(fitted: Fitted, level: float, details: bool) -> tuple[list[str], list[str]]:
    layout, solution = fitted.layout, fitted.solution
    above = [f"{wording.model_name(solution.family)}: {wording.shortened(layout.formula)}", wording.size_words(fitted)]
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in fitted.counts.items())
    above.append(f"{wording.counted(sum(fitted.counts.values()), 'row')}: {kinds}")
    above += fitted.findings.heading_lines(fitted)
    if not fitted.converged:
        above.append(f"DID NOT CONVERGE: stopped after {int(solution.iterations):,} iterations. See the warning below.")
    smooth = "" if fitted.rule is None else "The baseline's smoothness was chosen from the data. "
    below = [
        *fitted.findings.result_lines(fitted, level),
        *wording.caveats(fitted, Naming(layout)),
        *_history_lines(layout.tracking),
        f"{wording.interval_words(fitted)} {smooth}{'Converged.' * fitted.converged}".rstrip(),
        *(_details(fitted) if details else []),
        *(f"Warning: {note}" for note in fitted.notes),
    ]
    return list(map(printable, above)), list(map(printable, below))


def _details(fitted: Fitted) -> list[str]:
    solution = fitted.solution
    loglik, edf = float(solution.loglik), float(solution.edf)
    return [
        f"Baseline: {type(solution.basis).__name__}, {len(solution.basis.knots) - 2} interior knots; "
        f"smoothing {float(solution.smoothing):.3g}, {_RULE_NAMES[fitted.rule]}.",
        f"Log-likelihood {loglik:.2f}, effective degrees of freedom {edf:.2f}, AIC {2 * edf - 2 * loglik:.2f}.",
        f"Covariance: {fitted.covariance}. Iterations: {int(solution.iterations):,}.",
    ]


def _history_lines(tracking: Tracking | None) -> list[str]:
    if tracking is None:
        return []
    used, late = ", ".join(tracking.columns) or "no column", f"{tracking.late:,} after a subject's last time"
    lines = [f"History of {used}: {tracking.used:,} measurements used, and {late} ignored."]
    if tracking.shadowed:
        lines.append(
            f"Held fixed at the frame's values, though they change in the history: {', '.join(tracking.shadowed)}."
        )
    return lines
