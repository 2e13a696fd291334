"""Why a fit is not to be trusted, in the user's terms."""

import numpy as np

from jaxmpl.engine.solution import Solution, Status
from jaxmpl.frames import identifiability
from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.observations import Observations
from jaxmpl.tables.rows import name_rows

# No cumulative hazard gets this large on its way to a maximum.
_RUNAWAY = 1e30


def failure_of(sample: Sample, solution: Solution) -> str | None:
    """Why the estimate is not a finite maximum, if it is not."""
    status, covariates = Status(int(solution.status)), sample.layout.covariates
    beta = np.asarray(solution.params.beta)
    infinite = identifiability.separating_columns(sample.data, covariates, beta)
    level, moving = identifiability.one_sided_group(sample.data, covariates, sample.columns) or ("", infinite)
    infinite = infinite | moving
    at_entry = _events_at_entry(sample.data) & (status != Status.CONVERGED and solution.params.theta.max() > _RUNAWAY)
    if at_entry.any() and not infinite.any():
        return (
            f"The baseline hazard is infinite where follow-up begins, so the fit did not converge: "
            f"{name_rows(sample.index[at_entry])} had the event on entry, with no time at risk before it. "
            "Give such an event a short interval after entry, or leave it out."
        )
    unbounded = status == Status.STALLED and np.any(np.abs(beta) * identifiability.reach(sample.data) > 20)
    if (status == Status.INFINITE_COEFFICIENT or unbounded) and not infinite.any():
        variance = np.diagonal(solution.covariance)[: len(beta)]
        infinite = identifiability.runaway_columns(sample.data, beta, variance)
    if infinite.any():
        return (
            f"{identifiability.name_terms(covariates.names, infinite)} infinite, or not determined by the data: "
            "a level has no events, or the covariate separates early events from late ones. The figures shown "
            f"for it mean nothing. Remove the term, or merge its levels. {level}".rstrip()
        )
    if status != Status.CONVERGED:
        stopped = f"The fit did not converge in {int(solution.iterations):,} iterations"
        return f"{stopped}{_likely_cause(sample, solution)}. {status.message}"
    return None


def _events_at_entry(data: Observations) -> np.ndarray:
    return np.asarray((data.right == (0 if data.entry is None else data.entry)) & (data.weights > 0))


def _likely_cause(sample: Sample, solution: Solution) -> str:
    if solution.status == Status.STALLED and identifiability.shape_is_unidentified(sample.data):
        return ", as the data do not determine the shape of the baseline hazard"
    events = sum(sample.counts.values()) - sample.counts["right-censored"]
    gaps = np.diff(solution.basis.knots)
    if not solution.basis.on_log_scale and gaps.max() > 1000 * gaps.min():
        return f", probably because the knots are very uneven: one gap is {gaps.max() / gaps.min():,.0f} times another"
    if events < 3 * len(solution.covariance):
        return f", probably because the events are too few: {events} for {len(solution.covariance)} coefficients"
    return ""


def too_few_clusters(clusters: int | None, contrasts: int = 1) -> str | None:
    """The counts are a rule of thumb: a robust covariance needs more clusters for each contrast that is tested."""
    if clusters is None or clusters >= 10 + 5 * contrasts:
        return None
    return (
        f"There are only {clusters} clusters. From so few, robust standard errors are too small and unsteady: "
        "intervals are too narrow, and p-values too low. Consider the column as `strata`, or as a term."
    )


def doubts_about(sample: Sample) -> list[str]:
    """What the data leave open, even if the fit converged."""
    doubts = []
    if identifiability.shape_is_unidentified(sample.data):
        doubts.append(
            "The shape of the baseline hazard is not identified: one time lies in every row's interval, as when "
            "everyone is seen at a single visit. Do not interpret the curves at other times."
        )
    if small := identifiability.small_strata(sample.data, identifiability.FEW_EVENTS):
        doubts.append(
            f"{small}. With a baseline fitted to each, the coefficients are likely to be 5% to 25% too far from zero. "
            "Merge strata, or give the column as `cluster=` in place of `strata`."
        )
    return doubts
