"""Why a fit is not to be trusted, in the user's terms."""

import numpy as np

from jaxmpl.engine.solution import Solution, Status
from jaxmpl.frames import identifiability
from jaxmpl.frames.sample import Sample


def failure_of(sample: Sample, solution: Solution) -> str | None:
    """Why the estimate is not a finite maximum, if it is not."""
    status, covariates = Status(int(solution.status)), sample.layout.covariates
    beta = np.asarray(solution.params.beta)
    infinite = identifiability.separating_columns(sample.data, covariates, beta)
    if status == Status.INFINITE_COEFFICIENT and not infinite.any():
        variance = np.diagonal(solution.covariance)[: len(beta)]
        infinite = identifiability.runaway_columns(sample.data, beta, variance)
    if infinite.any():
        return (
            f"{identifiability.name_terms(covariates.names, infinite)} infinite, or not determined by the data: "
            "a level has no events, or the covariate separates early events from late ones. The figures shown "
            "for it mean nothing. Remove the term, or merge its levels."
        )
    if status != Status.CONVERGED:
        stopped = f"The fit did not converge in {int(solution.iterations):,} iterations"
        return f"{stopped}{_likely_cause(sample, solution)}. {status.message}"
    return None


def _likely_cause(sample: Sample, solution: Solution) -> str:
    events = sum(sample.counts.values()) - sample.counts["right-censored"]
    gaps = np.diff(solution.basis.knots)
    if gaps.max() > 1000 * gaps.min():
        return f", probably because the knots are very uneven: one gap is {gaps.max() / gaps.min():,.0f} times another"
    if events < 3 * len(solution.covariance):
        return f", probably because the events are too few: {events} for {len(solution.covariance)} coefficients"
    return ""


def doubts_about(sample: Sample) -> list[str]:
    """What the data leave open, even if the fit converged."""
    if identifiability.shape_is_unidentified(sample.data):
        return [
            "The shape of the baseline hazard is not identified: one time lies in every row's interval, as when "
            "everyone is seen at a single visit. Do not interpret the curves at other times."
        ]
    return []
