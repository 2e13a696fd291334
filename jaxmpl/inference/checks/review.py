"""All the checks of a fresh fit, in order."""

from typing import Any, NamedTuple

from jaxmpl.inference.checks.convergence import doubts_about, failure_of
from jaxmpl.inference.checks.safety_net import safety_warnings, warnings_of_rows
from jaxmpl.inference.fitted import Training


class Review(NamedTuple):
    """The `doubts` are what the user should hear, with any `failure` first. The `record` is the law's own."""

    failure: str | None
    doubts: list[str]
    record: Any


def review(training: Training) -> Review:
    """Check a fit. The safety net is only for one that nothing else has put in doubt."""
    failure = failure_of(training.sample, training.solution, training.options.firth)
    doubts = [failure] if failure else []
    doubts += doubts_about(training.sample)
    if not doubts and training.has_row_terms:
        doubts = safety_warnings(training)
    elif not doubts and training.sample.layout.scheme is not None:
        doubts = warnings_of_rows(training)
    doubts_of_law, record = training.findings.review(training, converged=failure is None)
    return Review(failure, doubts + doubts_of_law, record)
