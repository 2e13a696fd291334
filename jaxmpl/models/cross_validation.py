"""Scoring a model on rows that it was not fitted to."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.frames.folds import deal_folds
from jaxmpl.frames.groups import visits_of
from jaxmpl.inference.checks.convergence import failure_of
from jaxmpl.inference.comparison import held_out_log_likelihood, held_out_rows
from jaxmpl.inference.concordance import concordance_of
from jaxmpl.inference.fitted import Fitted
from jaxmpl.models.fit import specification_of
from jaxmpl.models.outcomes import Outcome, fit_each
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, gathered_warnings, warn
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import name_rows


def cross_validate(
    frame: Any,
    formula: str,
    folds: int | str = 5,
    seed: int = 0,
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each fold: the `log_likelihood` and `concordance` of its rows, under a fit to all the others.

    Each fit learns its knots, transforms and smoothing from its own rows alone. Higher is better in both columns.

    Args:
        frame: As in `fit`.
        formula: As in `fit`.
        folds: Their number, or a column that names each row's. A subject, or a group of `cluster` or `frailty`,
            stays in one fold. Each fold gets its share of the events and of each stratum.
        seed: Fixes the folds. Two formulas that use the same rows get the same folds.
        schedule, chunk_size, memory, devices, client, progress: As in `solve_many`.
        options: Any other keywords of `fit`.

    Warns:
        ConvergenceWarning: If a fold cannot be scored. Its figures are NaN.
    """
    frame, specification = as_frame(frame), specification_of(formula, options)
    specification.settle_weights(frame)
    plan, whole = Plan(schedule, chunk_size, memory, devices, client, progress), specification.read(frame)
    (labels, dealt), used = deal_folds(frame, whole, folds, seed), np.flatnonzero(whole.kept)
    visits, scores, faults = visits_of(specification.visits, frame, []), np.full((len(labels), 2), np.nan), {}
    # What there is to say of the rows has been said. Some held-out values are bound to lie beyond those fitted.
    with gathered_warnings():
        subsets = [used[dealt != fold] for fold in range(len(labels))]
        outcomes = fit_each(
            specification, lambda rows: specification.read(frame.iloc[rows], visits(rows)), subsets, plan
        )
        for fold, outcome in enumerate(outcomes):
            held = used[dealt == fold]
            try:
                scores[fold] = _scored(outcome, frame.iloc[held], visits(held).history)
            except DataError as error:
                faults[labels[fold]] = str(error)
    if len(faults) == len(labels):
        raise DataError(f"No fold can be scored. In the first: {faults[labels[0]]}")
    if faults:
        failed, reason = name_rows(pd.Index(list(faults)), "fold"), next(iter(faults.values()))
        warn(
            f"The figures are NaN for {failed}, so sums are not comparable. In the first: {reason}", ConvergenceWarning
        )
    return pd.DataFrame(scores, labels, ["log_likelihood", "concordance"])


def _scored(outcome: Outcome, held_out: pd.DataFrame, history: Any) -> tuple[float, float]:
    if (training := outcome.training) is None:
        raise DataError(outcome.notes[0])
    sample, solution = training.sample, training.found
    if failure := failure_of(sample, solution):
        raise DataError(failure)
    fitted = Fitted(sample.layout, solution, "bayesian", training.options.rule, sample.counts, True, [], {})
    rows = held_out_rows(fitted, held_out, history)
    return held_out_log_likelihood(solution, rows), concordance_of(fitted, rows)
