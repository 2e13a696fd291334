"""A model as text, and as HTML. Users' names stay text in both."""

import html

import numpy as np
import pandas as pd

from jaxmpl.errors import printable
from jaxmpl.inference.fitted import Fitted
from jaxmpl.likelihood.families import Family, r_of, ratio_name

_RATIO_WORDS = {"hazard_ratio": "the hazard ratio", "odds_ratio": "the odds ratio", "exp_coef": "exp(coef)"}
_RULE_NAMES = {"reml": "by REML", "adaptive": "adaptive", "marginal": "by marginal likelihood", None: "as given"}


def as_text(fitted: Fitted, summary: pd.DataFrame, level: float = 0.95) -> str:
    """The counts of rows, the table, and the state of the fit."""
    above, below = _lines(fitted, level)
    with pd.option_context("display.max_colwidth", None):
        table = "No covariates." if summary.empty else rounded(summary).to_string()
    return "\n".join([*above, "", table, "", *below])


def as_html(fitted: Fitted, summary: pd.DataFrame) -> str:
    """The same, for a notebook."""
    above, below = ("<p>" + "<br>".join(map(html.escape, lines)) + "</p>" for lines in _lines(fitted, 0.95))
    with pd.option_context("display.max_colwidth", None):
        table = "<p>No covariates.</p>" if summary.empty else rounded(summary).to_html(escape=True, border=0)
    # MathJax looks for a pair of dollar signs within one element.
    body = (above + table + below).replace("$", "<span>$</span>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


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
    above = [f"{_model_name(solution.family)}: {layout.formula}", f"{sum(fitted.counts.values()):,} rows: {kinds}"]
    below = [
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
    text["p"] = summary["p"].map(lambda value: f"{value:.2g}" if value > 0 or np.isnan(value) else "<1e-300")
    return text.rename(index=printable).rename_axis(None)
