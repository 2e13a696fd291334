"""Fitting subsets of a frame's rows as one batch, and how each one ended."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.varied import solve_each
from jaxmpl.engine.solution import Status
from jaxmpl.engine.solve import misspecification
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.settling import settled
from jaxmpl.inference.checks.convergence import failure_of
from jaxmpl.inference.fitted import Training
from jaxmpl.models.specification import Specification
from jaxmpl.runtime.errors import DataError


@dataclass
class Outcome:
    """Of one set of rows. It has no `training` if it could not be fitted. The `notes` are beyond `fit`'s warnings."""

    rows: np.ndarray
    n: int
    status: str = Status.CONVERGED.name
    notes: list[str] = field(default_factory=list)
    training: Training | None = None
    recoded: list[int] = field(default_factory=list)


def fit_each(
    specification: Specification, read: Callable[[np.ndarray], Sample], subsets: Sequence[np.ndarray], plan: Plan
) -> list[Outcome]:
    """The fits of some subsets of a frame's rows, in one batch. One that fails affects no other."""
    outcomes, waiting = [Outcome(rows, len(rows)) for rows in subsets], []
    for outcome, rows in zip(outcomes, subsets, strict=True):
        try:
            sample = read(rows)
            outcome.n = len(sample.weights)
            waiting.append((outcome, sample, settled(sample, specification.options)))
        except DataError as error:
            outcome.status, outcome.notes = error.status, [str(error)]
    for position, solution in solve_each([(sample.data, options) for _, sample, options in waiting], plan):
        (outcome, sample, options), status = waiting[position], Status(int(solution.status))
        if fault := misspecification(solution, sample.data, options):
            outcome.status, outcome.notes = status.name, [fault]
            continue
        outcome.training = Training(sample, options, solution)
        if failure_of(sample, solution) is not None:
            outcome.status = (Status.INFINITE_COEFFICIENT if status == Status.CONVERGED else status).name
    return outcomes
