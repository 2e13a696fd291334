"""Showing a model of several transitions as text, and as HTML."""

import html

import pandas as pd

from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.states import wording as state_wording
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.models.printing import baseline_words, html_paragraph, spaced, tables_of, without_mathematics
from jaxmpl.runtime.errors import printable


def as_text(fitted: StateFitted, level: float = 0.95, details: bool = False) -> str:
    """Return what a model prints: its subjects, each transition's ratios, and the state of the fit."""
    paragraphs = ["\n".join(_lines_above(fitted))]
    for heading, transition in _headings(fitted):
        tables = [spaced(table) for table in _tables(fitted, transition, level)] or ["No covariates."]
        paragraphs.append("\n".join([heading, *tables]))
    paragraphs.append("\n".join(_lines_below(fitted, details)))
    return "\n\n".join(paragraphs)


def as_html(fitted: StateFitted) -> str:
    """Return the content of `as_text` as HTML, for a notebook."""
    parts = [html_paragraph(_lines_above(fitted))]
    for heading, transition in _headings(fitted):
        parts.append(f"<p><b>{html.escape(heading)}</b></p>")
        parts += [table.to_html(escape=True, border=0) for table in _tables(fitted, transition, 0.95)]
    parts.append(html_paragraph(_lines_below(fitted, details=False)))
    return without_mathematics("".join(parts))


def _lines_above(fitted: StateFitted) -> list[str]:
    outcomes = state_wording.outcome_words(fitted)
    lines = [state_wording.model_name(fitted), outcomes[0].upper() + outcomes[1:]]
    if not fitted.converged:
        lines.append("DID NOT CONVERGE. See the warning below.")
    return [printable(line) for line in lines]


def _headings(fitted: StateFitted) -> list[tuple[str, Fitted]]:
    """Return each transition, after the line that goes above its ratios."""
    headings = []
    for (name, transition), expected in zip(fitted.transitions.items(), fitted.expected_events, strict=True):
        title = state_wording.title_of(fitted, name)
        if transition.subject_counts is not None:
            _, seen = transition.subject_counts.total
            events = wording.counted(seen, "event")
            if not fitted.size.sampled and abs(expected - seen) >= 0.5:
                events = f"{seen:,} as seen, {expected:,.0f} as estimated"
            title = f"{title} ({events})"
        headings.append((printable(f"{title}: {wording.shortened(transition.layout.formula)}"), transition))
    return headings


def _tables(fitted: StateFitted, transition: Fitted, level: float) -> list[pd.DataFrame]:
    ratio_name = {"hazard ratio": state_wording.ratio_words(fitted).lower()}
    return [table.rename(columns=ratio_name) for table in tables_of(transition, level, with_time_ratios=False)]


def _lines_below(fitted: StateFitted, details: bool) -> list[str]:
    transitions = fitted.transitions.values()
    caveats = [line for own in transitions for line in wording.caveats(own, Naming(own.layout))]
    state = [wording.interval_words(fitted.first)]
    if all(own.rule is not None for own in transitions):
        state.append("Each baseline's smoothness was chosen from the data.")
    if fitted.converged:
        state.append("Converged.")
    lines = [*state_wording.caveats(fitted), *dict.fromkeys(caveats), " ".join(state)]
    if details:
        lines += _detail_lines(fitted)
    lines += [f"Warning: {note}" for note in fitted.notes]
    return [printable(line) for line in lines]


def _detail_lines(fitted: StateFitted) -> list[str]:
    lines = [f"Baseline of {name}: {baseline_words(own)}." for name, own in fitted.transitions.items()]
    aic = 2 * fitted.edf - 2 * fitted.loglik
    lines.append(f"Log-likelihood {fitted.loglik:.2f}, effective degrees of freedom {fitted.edf:.2f}, AIC {aic:.2f}.")
    iterations = int(fitted.first.solution.iterations)
    nodes = f" Nodes: {fitted.nodes}." if fitted.nodes else ""
    lines.append(f"Covariance: {fitted.first.covariance}. Iterations: {iterations:,}.{nodes}")
    return lines
