"""A model as text, and as HTML. Users' names stay text in both."""

import html

import numpy as np
import pandas as pd

from jaxmpl.errors import printable
from jaxmpl.frames.history import Tracking
from jaxmpl.inference import mixtures
from jaxmpl.inference.fitted import Fitted
from jaxmpl.likelihood.families import Family, r_of, ratio_name

_RATIO_WORDS = {"hazard_ratio": "the hazard ratio", "odds_ratio": "the odds ratio", "exp_coef": "exp(coef)"}
_RULE_NAMES = {"reml": "by REML", "adaptive": "adaptive", "marginal": "by marginal likelihood", None: "as given"}


def as_text(fitted: Fitted, summary: pd.DataFrame, level: float = 0.95) -> str:
    """The counts of rows, the table, and the state of the fit."""
    above, below = _lines(fitted, level)
    with pd.option_context("display.max_colwidth", None):
        table = "\n\n".join(part.to_string() for part in _tables(fitted, summary, level)) or "No covariates."
    return "\n".join([*above, "", table, "", *below])


def as_html(fitted: Fitted, summary: pd.DataFrame) -> str:
    """The same, for a notebook."""
    above, below = ("<p>" + "<br>".join(map(html.escape, lines)) + "</p>" for lines in _lines(fitted, 0.95))
    with pd.option_context("display.max_colwidth", None):
        table = "".join(part.to_html(escape=True, border=0) for part in _tables(fitted, summary, 0.95))
    table = table or "<p>No covariates.</p>"
    # MathJax looks for a pair of dollar signs within one element.
    body = (above + table + below).replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _tables(fitted: Fitted, summary: pd.DataFrame, level: float) -> list[pd.DataFrame]:
    """The ratios, then one row for each `tv`, `s` and `ridge` term, then the odds of being susceptible."""
    expansion, tests = fitted.layout.expansion, fitted.term_table()
    summary = summary[np.isin(expansion.ratios, expansion.outside("ridge"))]
    terms = {
        "edf": tests["edf"].map("{:.2f}".format),
        "test of": tests["hypothesis"],
        "p": tests["p"].map(_p_value).replace("nan", "not tested"),
    }
    tables = [rounded(summary), pd.DataFrame(terms).rename(index=printable).rename_axis(None)]
    if fitted.cured is not None and fitted.plateau:
        tables[0] = tables[0].rename_axis(columns="If susceptible")
        tables.append(
            rounded(mixtures.cure.CureEstimate(fitted).summary(level)).rename_axis(columns="Being susceptible")
        )
    return [table for table in tables if len(table)]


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


def _mixture_lines(fitted: Fitted, level: float) -> tuple[list[str], list[str]]:
    """For a frailty or a cure: above the tables, and below them."""
    layout, delayed = fitted.layout, fitted.layout.outcome.entry is not None
    if layout.frailty is not None:
        above = (
            f"Frailty shared by {layout.frailty}, in {layout.clusters:,} clusters. Ratios compare rows that share one."
        )
        entry = ["The frailty is not conditioned on survival to entry."] * delayed
        return [above], [mixtures.frailty.FrailtyEstimate(fitted).describe(level), *entry]
    if layout.cure is None:
        return [], []
    cure, first = mixtures.cure.CureEstimate(fitted), float(layout.follow_up[:, 0].min())
    below = [cure.describe(level)]
    below += [f"That is among those free of the event at {first:g}, the earliest entry."] * (
        first > 0 and cure.identified
    )
    below += [f"The susceptible are taken to have the event by {cure.horizon:g}."] * (cure.horizon < np.inf)
    return [f"Cure model, with being susceptible given by: {_shortened(layout.cure.formula)}"], below


def _shortened(formula: str) -> str:
    """A ridge may list hundreds of columns."""
    return formula if len(formula) <= 400 else f"{formula[:200]} ... {formula[-100:]}"


def _p_value(value: float) -> str:
    return f"{value:.2g}" if value > 0 or np.isnan(value) else "<1e-300"


def _lines(fitted: Fitted, level: float) -> tuple[list[str], list[str]]:
    layout, solution = fitted.layout, fitted.solution
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in fitted.counts.items())
    strata = f", in each of {len(layout.strata.levels)} strata" if layout.strata.columns else ""
    clusters = f" of {layout.clusters:,} clusters" if fitted.covariance == "robust" and layout.clusters else ""
    loglik, edf = float(solution.loglik), float(solution.edf)
    state = "Converged in" if fitted.converged else "DID NOT CONVERGE: stopped after"
    rule = "from the data" if fitted.rule == "reml" and solution.basis.on_log_scale else _RULE_NAMES[fitted.rule]
    ratio, first = _RATIO_WORDS[ratio_name(solution.family)], float(solution.basis.knots[0])
    # Unlike a hazard ratio, any other effect depends on when the cumulative hazard starts.
    since = [f"The effects are on events after {first:g}, the earliest entry, among those free of the event then."]
    above = [
        f"{_model_name(solution.family)}: {_shortened(layout.formula)}",
        f"{sum(fitted.counts.values()):,} rows: {kinds}",
    ]
    heading, findings = _mixture_lines(fitted, level)
    above += [*_history_lines(layout.tracking), *heading]
    below = [
        *findings,
        f"{100 * level:g}% intervals for {ratio}, from the {fitted.covariance} covariance{clusters}.",
        *(since if first > 0 and r_of(solution.family) != 0 else []),
        f"Baseline: {type(solution.basis).__name__}, {len(solution.basis.knots) - 2} interior knots{strata}; "
        f"smoothing {float(solution.smoothing):.3g}, {rule}.",
        f"Log-likelihood {loglik:.2f}, effective degrees of freedom {edf:.2f}, AIC {2 * edf - 2 * loglik:.2f}.",
        f"{state} {int(solution.iterations):,} iterations.",
        *(f"Warning: {note}" for note in fitted.notes),
    ]
    return list(map(printable, above)), list(map(printable, below))


def _model_name(family: Family) -> str:
    r = r_of(family)
    if r is None:
        return f"Transformation model, of the family {type(family).__name__}"
    return {0.0: "Proportional hazards model", 1.0: "Proportional odds model"}.get(
        r, f"Transformation model, r = {r:g}"
    )


def rounded(summary: pd.DataFrame) -> pd.DataFrame:
    """The table as text."""
    text = summary.map(lambda value: f"{value:#.4g}")
    text["z"] = summary["z"].map(lambda value: f"{value:.2f}")
    text["p"] = summary["p"].map(_p_value)
    return text.rename(index=printable).rename_axis(None)
