"""This module describes a fit in plain words, in the sentences that its printed form, table and report share."""

from collections.abc import Iterable

from jaxmpl.hazards.distributions import DISTRIBUTIONS, distribution_of
from jaxmpl.hazards.families import Family, Probit, r_of, ratio_name
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios.interactions import interaction_notes
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import RATIO_NAMES
from jaxmpl.inference.selection import WHY_NO_INTERVALS


def model_name(family: Family) -> str:
    """Return the name of the model that has this family, with a capital."""
    r = r_of(family)
    if type(family) is Probit:
        return "Probit model"
    if r is None:
        return f"Transformation model, of the family {type(family).__name__}"
    if r == 0:
        return "Proportional hazards model"
    if r == 1:
        return "Proportional odds model"
    return f"Transformation model, r = {r:g}"


def name_of_fit(fitted: Fitted) -> str:
    """Return the `model_name` of a fit, with any distribution, as in "Weibull proportional hazards model"."""
    name = model_name(fitted.solution.family)
    distribution = distribution_of(fitted.solution.basis, fitted.solution.family)
    if distribution is None:
        return name
    title = DISTRIBUTIONS[distribution].title
    kind = "model" if type(fitted.solution.family) is Probit else name.lower()
    return f"{title[0].upper()}{title[1:]} {kind}"


def ratio_words(fitted: Fitted) -> str:
    """Return what `exp(coef)` is in this model, with a capital."""
    return RATIO_NAMES[ratio_name(fitted.solution.family)]


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in `1 event` or `1,200 events`."""
    if count == 1:
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"


def unit_noun(fitted: Fitted) -> str:
    """Return what the fit counts, "subject" or "row". With times of entry, one subject may have several rows."""
    subject_counts = fitted.subject_counts
    subjects_are_known = fitted.layout.tracking is not None or (subject_counts is not None and subject_counts.joined)
    if subjects_are_known or fitted.layout.outcome.entry is None:
        return "subject"
    return "row"


def size_words(fitted: Fitted) -> str:
    """Say how many subjects, clusters and events the fit has, and what any weights stand for."""
    if not fitted.counts:
        return "estimates from arrays, whose subjects were not counted"
    layout = fitted.layout
    subject_counts = fitted.subject_counts
    rows = sum(fitted.counts.values())
    noun = unit_noun(fitted)
    if subject_counts is None:
        # A model that was saved before the subject_counts were kept knows only its rows.
        subjects = rows
        events = rows - fitted.counts.get("right-censored", 0)
        if layout.weights is not None:
            noun = "row"
    else:
        subjects, events = subject_counts.total

    words = counted(subjects, noun)
    if subject_counts is not None and subject_counts.joined:
        words += f" in {counted(rows, 'row')}"
    elif layout.clusters:
        words += f" in {counted(layout.clusters, 'cluster')}"
    words += f", {counted(events, 'event')}"

    if layout.weights is None:
        return words
    if subject_counts is None:
        return f"{words}; weighted by {layout.weights}"
    if subject_counts.sampled:
        return f"{words}; sampling weights in {layout.weights}, which add up to {subject_counts.weight:,.6g}"
    return f"{words}; counted by the weights in {layout.weights}, from {counted(rows, 'row')}"


def listed(words: Iterable[str]) -> str:
    """Return `a, b and c`. Of very many, only some are named."""
    words = list(words)
    if len(words) > 20:
        words = [*words[:10], f"{len(words) - 10} others"]
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def shortened(formula: str) -> str:
    """Return a formula that is short enough to print. A ridge may list hundreds of columns."""
    return formula if len(formula) <= 400 else f"{formula[:200]} ... {formula[-100:]}"


def interval_words(fitted: Fitted, interval: str | None = None) -> str:
    """Say where the confidence intervals come from, or why there are none."""
    if fitted.selection is not None:
        return WHY_NO_INTERVALS
    if (interval or fitted.usual_interval) == "profile":
        return "Intervals are model-based: the ratios have profile likelihood limits, and likelihood ratio tests."
    if fitted.covariance == "sandwich":
        return "Intervals are from the sandwich covariance of the penalized likelihood."
    if fitted.covariance != "robust":
        return "Intervals are model-based."
    allowances = []
    if fitted.layout.clusters:
        allowances.append(f"the {fitted.layout.clusters:,} clusters" if fitted.counts else "the clusters")
    if fitted.subject_counts is not None and fitted.subject_counts.sampled:
        allowances.append("the sampling weights")
    if not allowances:
        return "Intervals are robust."
    return f"Intervals are robust, and allow for {' and '.join(allowances)}."


def caveats(fitted: Fitted, naming: Naming) -> list[str]:
    """Return the sentences that a reader needs in order to read the ratios rightly."""
    layout = fitted.layout
    sentences = []
    if fitted.selection is not None:
        sentences.append(fitted.selection.description(len(fitted.terms)))
    if fitted.firth:
        sentences.append("The fit has Firth's penalty.")
    if layout.strata.columns:
        names = " and ".join(map(naming.column, layout.strata.columns))
        sentences.append(f"Stratified by {names}: each of {len(layout.strata.levels)} strata has its own baseline.")
    sentences += fitted.findings.caveats(fitted, naming)
    sentences += interaction_notes(layout.covariates, naming)
    if any(smooth.kind == "ridge" for smooth in layout.expansion.smooths):
        sentences.append("The ratios of a ridge are shrunk toward 1.")
    # Unlike a hazard ratio, any other effect depends on when the cumulative hazard starts.
    start = float(fitted.solution.basis.knots[0])
    if start > 0 and r_of(fitted.solution.family) != 0:
        sentences.append(
            f"The effects are on events after {start:g}, the earliest entry, among those free of the event then."
        )
    if layout.time_unit is not None:
        sentences.append(f"Time is in {layout.time_unit}.")
    return sentences


def time_words(time: float, unit: str | None) -> str:
    """Return a time with its unit, as in "12 months" or "1 year"; or with none, as in "time 12"."""
    if unit is None:
        return f"time {time:g}"
    return f"{time:g} {one_unit(unit) if time == 1 else unit}"


def one_unit(unit: str) -> str:
    """Return the singular of a unit, such as "month". Only the first word of "years since entry" changes."""
    first, *rest = unit.split()
    return " ".join([first.removesuffix("s") if len(first) > 3 else first, *rest])


def with_unit(label: str, unit: str | None) -> str:
    """Return the label of an axis or a row of times, as in "Time (months)"."""
    return label if unit is None else f"{label} ({unit})"
