"""A fit's own rows, or new ones, as the `Observations` that a user's pipeline gets."""

from collections.abc import Hashable

import jax
import numpy as np
import pandas as pd

from jaxmpl.frames.design import covariate_arguments
from jaxmpl.frames.history import has_column
from jaxmpl.frames.new_data.profiles import new_profiles
from jaxmpl.frames.outcome import Outcome, OutcomeColumns, refuse_bad_times
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.weights import read_weights
from jaxmpl.inference.fitted import Fitted
from jaxmpl.likelihood.history import without_repeats
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.tables.columns import column, finite_numbers
from jaxmpl.tables.rows import refuse_rows


def own_observations(sample: Sample) -> Observations:
    """Return a copy of a fit's rows, with the user's own weights, and with a history only where covariates change."""
    data = replace_fields(sample.data, weights=sample.data.weights * sample.weight_unit)
    if sample.shapes is not None and data.history is not None:
        history = without_repeats(data.history)
        data = replace_fields(data, history=history if len(history.row) > len(data) else None)
    return jax.tree.map(np.array, data)


def new_observations(fitted: Fitted, frame: pd.DataFrame, history: object) -> Observations:
    """Return new rows, read as the fit read its own. If the frame has no outcome, their times are NaN."""
    names = outcome_columns_in(fitted, frame)
    columns = (names.left, names.right) if names.time is None else (names.time, names.event)
    outcome = None
    if any(has_column(frame, name) for name in columns):
        fitted.layout.refuse_scheme("Reading the outcome of new rows")
        outcome = names.read(frame, needs_events=False)
    return with_roles(new_subjects(fitted, frame, history, outcome), fitted, frame)


def outcome_columns_in(fitted: Fitted, frame: pd.DataFrame) -> OutcomeColumns:
    """Return the fit's columns of times, or those of intervals if new rows have only them, as `simulate` gives."""
    names = fitted.layout.outcome
    if names.time is not None and not has_column(frame, names.time) and has_column(frame, names.left):
        return names._replace(time=None, event=None, event_value=None)
    return names


def new_subjects(fitted: Fitted, frame: pd.DataFrame, history: object, outcome: Outcome | None = None) -> Observations:
    """Return the covariates, strata, entries and shared clusters of new rows, with any `outcome`. None is dropped."""
    layout = fitted.layout
    if outcome is None:
        left = right = np.full(len(frame), np.nan)
        entry = _entry_of(frame, layout.outcome.entry)
        ends = np.full(len(frame), np.inf)
    else:
        left, right, entry, missing, _ = outcome
        for name, is_missing in missing.items():
            refuse_missing(is_missing, frame, name)
        ends = np.where(np.isinf(right), left, right)

    profiles = new_profiles(layout, frame, history, entry, ends)
    data = Observations(
        left,
        right,
        **covariate_arguments(profiles.x, profiles.history, None, ends),
        entry=entry,
        offset=profiles.offset,
        strata=profiles.strata if layout.strata.columns else None,
        center=fitted.solution.center,
        n_strata=max(len(layout.strata.levels), 1),
        cluster=_codes_of(frame, layout.shared_by),
    )
    return data.with_law_x(profiles.law_x)


def with_roles(data: Observations, fitted: Fitted, frame: pd.DataFrame) -> Observations:
    """Return the rows with the weights and the clusters that the fit read, if the frame has those columns."""
    name = fitted.layout.weights
    if name is not None and has_column(frame, name):
        weights = read_weights(column(frame, name, "the fit's `weights`"))
        refuse_missing(np.isnan(weights), frame, repr(name))
        data = replace_fields(data, weights=weights)
    if data.cluster is None:
        data = replace_fields(data, cluster=_codes_of(frame, fitted.layout.cluster))
    return data


def refuse_missing(is_missing: np.ndarray, frame: pd.DataFrame, name: str) -> None:
    """Raise `DataError` for the rows that lack a value. The `name` is spelled as a message should have it."""
    refuse_rows(is_missing, frame.index, f"There is no value of {name}", "Give one, or remove the row.")


def _entry_of(frame: pd.DataFrame, name: Hashable | None) -> np.ndarray | None:
    if name is None or not has_column(frame, name):
        return None
    entry = finite_numbers(column(frame, name, "the fit's `entry`"))
    refuse_bad_times(entry, name, frame.index)
    return entry


def _codes_of(frame: pd.DataFrame, name: Hashable | None) -> np.ndarray | None:
    if name is None or not has_column(frame, name):
        return None
    groups = column(frame, name, "the fit's clusters")
    refuse_missing(groups.isna().to_numpy(), frame, repr(name))
    return pd.factorize(groups)[0].astype(np.int32)
