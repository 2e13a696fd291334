"""A fit in plain words: the sentences that its printed form, its table and its report share."""

from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios.interactions import interaction_notes
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import RATIO_NAMES
from jaxmpl.likelihood.families import Family, r_of, ratio_name


def model_name(family: Family) -> str:
    """With a capital."""
    r = r_of(family)
    if r is None:
        return f"Transformation model, of the family {type(family).__name__}"
    names = {0.0: "Proportional hazards model", 1.0: "Proportional odds model"}
    return names.get(r, f"Transformation model, r = {r:g}")


def ratio_words(fitted: Fitted) -> str:
    """What `exp(coef)` is, with a capital."""
    return RATIO_NAMES[ratio_name(fitted.solution.family)]


def counted(count: int, noun: str) -> str:
    """`1 event`, or `1,200 events`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def unit_noun(fitted: Fitted) -> str:
    """With times of entry, one subject may have several rows."""
    are_known = fitted.layout.tracking is not None or (fitted.tallies is not None and fitted.tallies.joined)
    return "subject" if are_known or fitted.layout.outcome.entry is None else "row"


def size_words(fitted: Fitted) -> str:
    """The subjects, their clusters and events, and any weights."""
    layout, tallies, rows = fitted.layout, fitted.tallies, sum(fitted.counts.values())
    subjects, events = (rows, rows - fitted.counts.get("right-censored", 0)) if tallies is None else tallies.total
    noun = "row" if tallies is None and layout.weights is not None else unit_noun(fitted)
    clusters = f" in {counted(layout.clusters, 'cluster')}" if layout.clusters else ""
    if tallies is not None and tallies.joined:
        clusters = f" in {counted(rows, 'row')}"
    words = f"{counted(subjects, noun)}{clusters}, {counted(events, 'event')}"
    if layout.weights is None:
        return words
    if tallies is None:
        return f"{words}; weighted by {layout.weights}"
    if tallies.sampled:
        return f"{words}; sampling weights in {layout.weights}, which add up to {tallies.weight:,.6g}"
    return f"{words}; counted by the weights in {layout.weights}, from {counted(rows, 'row')}"


def interval_words(fitted: Fitted) -> str:
    """Where the intervals come from."""
    clusters, tallies = fitted.layout.clusters, fitted.tallies
    if fitted.covariance == "sandwich":
        return "Intervals are from the sandwich covariance of the penalized likelihood."
    if fitted.covariance != "robust":
        return "Intervals are model-based."
    causes = [f"the {clusters:,} clusters"] if clusters else []
    causes += ["the sampling weights"] if tallies is not None and tallies.sampled else []
    return f"Intervals are robust{', and allow for ' * bool(causes)}{' and '.join(causes)}."


def caveats(fitted: Fitted, naming: Naming) -> list[str]:
    """What a reader must know to read the ratios rightly."""
    layout, first = fitted.layout, float(fitted.solution.basis.knots[0])
    found = []
    if layout.strata.columns:
        names = " and ".join(map(naming.column, layout.strata.columns))
        found.append(f"Stratified by {names}: each of {len(layout.strata.levels)} strata has its own baseline.")
    if layout.frailty is not None:
        found.append(f"Frailty shared by {naming.column(layout.frailty)}. Ratios compare rows that share one.")
        found += ["The frailty is not conditioned on survival to entry."] * (layout.outcome.entry is not None)
    found += interaction_notes(layout.covariates, naming)
    if any(smooth.kind == "ridge" for smooth in layout.expansion.smooths):
        found.append("The ratios of a ridge are shrunk toward 1.")
    # Unlike a hazard ratio, any other effect depends on when the cumulative hazard starts.
    if first > 0 and r_of(fitted.solution.family) != 0:
        found.append(
            f"The effects are on events after {first:g}, the earliest entry, among those free of the event then."
        )
    return found
