"""This module scores a model on rows that it was not fitted to."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.frames.folds import deal_folds
from jaxmpl.frames.groups import visits_of
from jaxmpl.frames.sample import Sample
from jaxmpl.inference import validation
from jaxmpl.inference.checks.convergence import failure_of
from jaxmpl.inference.concordance import concordance_of
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.held_out import held_out_log_likelihood, held_out_rows
from jaxmpl.models.fit import specification_of
from jaxmpl.models.outcomes import Outcome, fit_each
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, gathered_warnings, warn
from jaxmpl.tables.columns import column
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
    times: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Return the `log_likelihood` and `concordance` of each fold's rows, under a fit to all the other rows.

    Each fit learns its knots, transforms and smoothing from its own rows alone. Higher is better in both.

    Args:
        frame: As in `fit`.
        formula: As in `fit`.
        folds: Their number, or a column that names each row's. A subject, or a group of `cluster` or `frailty`,
            stays in one fold. Counts are split among them. Each gets its share of the events and of each stratum.
        seed: Fixes the folds. Two formulas that use the same rows get the same folds.
        schedule, chunk_size, memory, devices, client, progress: As in `solve_many`.
        times: Times at which to add each fold's measures of `score_risks`, in columns such as `auc_12` and `brier_12`.
        options: Any other keywords of `fit`.

    Warns:
        ConvergenceWarning: If a fold cannot be scored. Its figures are NaN.
    """
    frame = as_frame(frame)
    specification = specification_of(formula, options)
    specification.settle_weights(frame)
    plan = Plan(
        schedule=schedule, chunk_size=chunk_size, memory=memory, devices=devices, client=client, progress=progress
    )
    whole_sample = specification.read(frame)
    whole_sample.layout.refuse_scheme("`cross_validate`")
    labels, row_of_part, fold_of_row, shares = deal_folds(frame, whole_sample, folds, seed)
    used_rows = np.flatnonzero(whole_sample.kept)
    if (shares < 1).any():
        # Each part of a row's count becomes a row of its own.
        counts = np.round(shares * whole_sample.weights[row_of_part])
        frame = frame.iloc[used_rows[row_of_part]].copy()
        frame[column(frame, options["weights"], "`weights`").name] = counts
        used_rows = np.arange(len(frame))
    else:
        used_rows = used_rows[row_of_part]
    visits_for = visits_of(specification.visits, frame, [])

    def read(rows: np.ndarray) -> Sample:
        return specification.read(frame.iloc[rows], visits_for(rows))

    columns = ["log_likelihood", "concordance"]
    if times is not None:
        times = validation.scores.checked_scoring_times(times)
        columns += [f"{measure}_{time:g}" for measure in validation.scores.MEASURES for time in times]
    scores = np.full((len(labels), len(columns)), np.nan)
    faults = {}
    # What there is to say of the rows has been said. Some held-out values are bound to lie beyond those fitted.
    with gathered_warnings():
        training_rows = [used_rows[fold_of_row != fold] for fold in range(len(labels))]
        outcomes = fit_each(specification, read, training_rows, plan)
        for fold, outcome in enumerate(outcomes):
            held_out = used_rows[fold_of_row == fold]
            try:
                fitted = _fitted_of(outcome)
                rows = held_out_rows(fitted, frame.iloc[held_out], visits_for(held_out).history)
                scores[fold, :2] = held_out_log_likelihood(fitted.solution, rows), concordance_of(fitted, rows)
                if times is not None:
                    scores[fold, 2:] = validation.of_models.fold_scores(fitted, frame.iloc[held_out], times)
            except DataError as error:
                faults[labels[fold]] = str(error)
    if faults:
        _report_faults(faults, n_folds=len(labels))
    return pd.DataFrame(scores, index=labels, columns=columns)


def _fitted_of(outcome: Outcome) -> Fitted:
    """Return the fit to the other folds, without its checks. Raise `DataError` if it failed."""
    training = outcome.training
    if training is None:
        raise DataError(outcome.notes[0])
    sample = training.sample
    solution = training.found
    failure = failure_of(sample, solution, training.options.firth)
    if failure:
        raise DataError(failure)
    return Fitted(
        layout=sample.layout,
        solution=solution,
        covariance="bayesian",
        rule=training.options.rule,
        counts=sample.counts,
        converged=True,
        notes=[],
        term_tests={},
        training=training,
    )


def _report_faults(faults: dict[Hashable, str], n_folds: int) -> None:
    """Warn of the folds that could not be scored, or raise `DataError` if that is all of them."""
    first_reason = next(iter(faults.values()))
    if len(faults) == n_folds:
        raise DataError(f"No fold can be scored. In the first: {first_reason}")
    failed_folds = name_rows(pd.Index(list(faults)), "fold")
    warn(
        f"The figures are NaN for {failed_folds}, so sums are not comparable. In the first: {first_reason}",
        ConvergenceWarning,
    )
