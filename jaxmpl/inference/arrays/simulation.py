"""Simulating a frame from a fitted model."""

from collections.abc import Hashable, Iterable

import jax
import numpy as np
import pandas as pd

from jaxmpl.engine.solution import Solution
from jaxmpl.engine.subjects import event_times_of
from jaxmpl.frames.history import has_column
from jaxmpl.frames.weights import read_weights, weight_type_of
from jaxmpl.inference.arrays.rows import new_subjects
from jaxmpl.inference.arrays.visits import FollowUp, Schedule
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.times import warn_of_extrapolation
from jaxmpl.likelihood.observations import Observations
from jaxmpl.running.rows import padded
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning, warn
from jaxmpl.runtime.tiers import Tiered
from jaxmpl.tables.columns import column

_event_times = Tiered(event_times_of)


def simulated_frame(
    fitted: Fitted, frame: pd.DataFrame, schedule: Schedule, rng: np.random.Generator, history: object
) -> pd.DataFrame:
    """Return the frame with a new outcome for each row, in place of any that it has."""
    fitted.layout.refuse_scheme("A simulation")
    subjects = new_subjects(fitted, frame, history)
    warn_before_simulating(fitted, frame, subjects, schedule)
    times, follow_up = drawn(fitted.solution, subjects, schedule, rng)
    return with_outcome(fitted, frame, follow_up, *follow_up.intervals(times))


def drawn(
    solution: Solution, subjects: Observations, schedule: Schedule, rng: np.random.Generator
) -> tuple[np.ndarray, FollowUp]:
    """Return the subjects' event times, and their follow-up. By default they enter as the hazard begins."""
    # These lie strictly between 0 and 1.
    uniforms = (rng.integers(2**52, size=(solution.law.n_draws, len(subjects))) + 0.5) / 2**52
    rows = padded(subjects)
    uniforms = np.pad(uniforms, ((0, 0), (0, len(rows) - len(subjects))), constant_values=0.5)
    with jax.enable_x64(True):
        times = np.asarray(_event_times(solution, rows, uniforms))[: len(subjects)]
    if np.isnan(times).any():
        raise DataError(
            f"The model gives no event time for the row at position {np.argwhere(np.isnan(times))[0, 0]:,}. Its "
            "covariates may be extreme, or its event certain to have come before its entry."
        )
    origin = np.full(len(subjects), max(float(solution.basis.knots[0]), 0))
    return times, schedule.draw(rng, origin if subjects.entry is None else np.asarray(subjects.entry))


def warn_before_simulating(fitted: Fitted, frame: pd.DataFrame, subjects: Observations, schedule: Schedule) -> None:
    """Warn if the fit failed, if the study goes beyond its data, or if a row would stand for several subjects."""
    if not fitted.converged:
        warn("The fit did not converge, so what is simulated from it cannot be trusted.", ConvergenceWarning)
    layout = fitted.layout
    follow_up = layout.follow_up if subjects.strata is None else layout.follow_up[np.unique(subjects.strata)]
    first_entry = None if subjects.entry is None else max(float(subjects.entry.min()), np.finfo(float).tiny)
    warn_of_extrapolation([np.nanmax(schedule.planned)], first_entry, fitted.solution, follow_up)

    if layout.weights is None or not has_column(frame, layout.weights):
        return
    was_sampled = fitted.subject_counts is not None and fitted.subject_counts.sampled
    are_counts = not was_sampled and weight_type_of(frame, layout.weights, None) == "counts"
    if are_counts and (read_weights(column(frame, layout.weights, "`weights`")) > 1).any():
        warn(
            f"Each row gets one outcome, though {layout.weights!r} counts it as several subjects. For an outcome each, "
            "repeat the rows first, and set their counts to 1.",
            DataWarning,
        )


def with_outcome(
    fitted: Fitted,
    frame: pd.DataFrame,
    follow_up: FollowUp,
    left: np.ndarray,
    right: np.ndarray,
    replaced: Iterable[Hashable | None] = (),
) -> pd.DataFrame:
    """Return a copy of the frame with these intervals. Any other column of its old outcome is dropped."""
    names = fitted.layout.outcome
    outdated = [name for name in (names.time, names.event, *replaced) if name is not None]
    result = frame.drop(columns=outdated, errors="ignore")
    if names.entry is not None and not has_column(frame, names.entry):
        result[names.entry] = follow_up.entry
    result[names.left] = left
    result[names.right] = right
    return result
