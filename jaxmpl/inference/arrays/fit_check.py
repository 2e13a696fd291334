"""A check of fit: Turnbull's curve of the data, beside those of copies that are simulated from the model."""

import numbers
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.subjects import look_split
from jaxmpl.inference.arrays.rows import own_observations
from jaxmpl.inference.arrays.simulation import drawn
from jaxmpl.inference.arrays.visits import Schedule, checked_schedule
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.inference.turnbull import turnbull_curve
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.runtime.memory import require_memory
from jaxmpl.tables.columns import categories, column

_FEWEST_COPIES = 20
_MOST_GROUPS = 6
_MOST_TIMES = 12

# The visits are unlike those of the data if intervals or follow-up are so many times longer or shorter in the copies.
_UNLIKE = 1.6


class Comparison(NamedTuple):
    """This is the `table` of `FitCheck`, with its `p`."""

    table: pd.DataFrame
    p: float


class Observing(NamedTuple):
    """These are the arguments of `check_fit` that say how the subjects were seen. They have not been checked."""

    visits: object
    jitter: object
    dropout: object
    exact: object


def compare_with_copies(
    fitted: Fitted, observing: Observing, by: Hashable, times: object, n: object, level: float, rng: np.random.Generator
) -> Comparison:
    """Return the data's survival in each group at some times, with the range of that in `n` simulated copies."""
    normal_quantile(level)
    if not isinstance(n, numbers.Integral) or int(n) < _FEWEST_COPIES:
        raise DataError(f"`n` must be a whole number of copies, at least {_FEWEST_COPIES}; not {n!r}.")
    training = _independent_subjects(fitted)
    rows = _one_row_for_each_subject(training)
    data = own_observations(training.sample)[rows]
    if not training.sample.sampled:
        data = replace_fields(data, weights=np.minimum(data.weights, 1))
    schedule = _schedule_for(training, observing, rows)
    groups = _groups_of(fitted, by)[rows].remove_unused_categories()
    times = _default_times(data, schedule) if times is None else np.unique(checked_times(times))

    copies = []
    lengths = []
    for _ in range(int(n)):
        event_times, follow_up = drawn(fitted.solution, data, schedule, rng)
        left, right = follow_up.intervals(event_times)
        copy = replace_fields(data, left=left, right=right)
        copies.append(_curves(copy, groups, times))
        lengths.append(_typical_lengths(copy))
    _warn_of_unlike_visits(_typical_lengths(data), np.median(lengths, axis=0))

    observed = _curves(data, groups, times)
    lower, upper = np.quantile(copies, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {"observed": observed, "expected": np.mean(copies, axis=0), "lower": lower, "upper": upper}
    table = pd.DataFrame({"time": np.tile(times, len(observed))} | {k: v.ravel() for k, v in columns.items()})
    if by is not None:
        table.insert(0, "group", groups.categories.repeat(len(times)))
    return Comparison(table, _p_of_first(np.array([observed, *copies])))


def _independent_subjects(fitted: Fitted) -> Training:
    """Return the fit's rows, or raise `DataError` if a row does not describe a whole subject."""
    fitted.layout.refuse_scheme("The check of fit")
    training = fitted.sound_rows_for("The check of fit")
    fitted.refuse_history("The check of fit", "Compare the data with `simulate`, on whole paths.")
    if training.sample.subjects is not None or look_split(training.sample.data):
        raise DataError("The check of fit needs a row for each subject, but many rows begin where another ends.")
    if training.sample.groups is not None and fitted.layout.shared_by is None:
        warn(
            "The copies' rows are independent. If a cluster's rows are alike, the band is too narrow and `p` too "
            "small: check a model with a `frailty` instead.",
            DataWarning,
        )
    return training


def _one_row_for_each_subject(training: Training) -> np.ndarray:
    """Return the positions of the rows that add to the fit, with each one repeated as often as it counts."""
    weights = np.asarray(training.sample.data.weights)
    counts = weights > 0 if training.sample.sampled else weights
    require_memory(2000 * counts.sum(), f"Copies of {counts.sum():,.0f} subjects", "Check a sample of them.")
    return np.repeat(np.arange(len(weights)), counts.astype(int))


def _schedule_for(training: Training, observing: Observing, rows: np.ndarray) -> Schedule:
    """Return the schedule of these rows. By default, events are exact as often as in the data."""
    sample = training.sample
    exact = observing.exact
    if exact is None:
        weights = np.asarray(sample.data.weights)
        exact = weights @ sample.kinds["exact"] / (weights @ ~sample.kinds["right-censored"])
    schedule = checked_schedule(observing.visits, observing.jitter, observing.dropout, exact, len(sample.kept))
    if len(schedule.planned) == 1:
        return schedule
    return schedule._replace(planned=schedule.planned[sample.kept][rows])


def _groups_of(fitted: Fitted, by: Hashable) -> pd.Categorical:
    """Return the group of each row used. A number with many values is cut into thirds."""
    sample = fitted.rows_for("The check of fit").sample
    if by is None:
        return pd.Categorical(np.zeros(len(sample.weights), int))
    origin = fitted.origin_for("The check of fit")
    values = column(origin.frame.iloc[origin.rows], by, "`by`")[sample.kept]
    names = fitted.layout.outcome
    if values.name in (names.left, names.right, names.time, names.event):
        raise DataError(
            f"Column {values.name!r} is part of the outcome, which differs in each copy. It cannot be `by`."
        )
    if values.isna().any():
        raise DataError(f"Column {values.name!r} is missing for {values.isna().sum():,} of the rows used.")
    if values.nunique() <= _MOST_GROUPS:
        return categories(values)
    if not pd.api.types.is_numeric_dtype(values):
        raise DataError(f"Column {values.name!r} has {values.nunique():,} levels; the check takes {_MOST_GROUPS}.")
    thirds = pd.qcut(values, 3, duplicates="drop")
    ranges = values.groupby(thirds, observed=True).agg(["min", "max"])
    labels = [f"{low:g} to {high:g}" for low, high in ranges.to_numpy(float)]
    return pd.Categorical.from_codes(thirds.cat.remove_unused_categories().cat.codes, pd.Index(labels))


def _default_times(data: Observations, schedule: Schedule) -> np.ndarray:
    """Return the planned visits, at which Turnbull's curve is best known; or else quantiles of the events' times."""
    found = np.asarray(data.right)[np.isfinite(data.right)]
    visits = np.unique(schedule.planned[schedule.planned > 0])
    visits = visits[visits <= found.max() + schedule.jitter]
    if len(schedule.planned) == 1 and 2 < len(visits) <= _MOST_TIMES:
        return visits
    return np.unique(np.quantile(found, np.linspace(0.05, 0.95, _MOST_TIMES - 2), method="inverted_cdf"))


def _curves(data: Observations, groups: pd.Categorical, times: np.ndarray) -> np.ndarray:
    """Return each group's Turnbull curve at the times. It falls in a straight line where its drop is not placed."""
    curves = []
    for code in range(len(groups.categories)):
        drops = turnbull_curve(data, groups.codes == code)
        drops = drops[np.isfinite(drops["end"])]
        corners = np.append(0, drops[["start", "end"]].to_numpy())
        heights = np.append(1, drops["survival"]).repeat(2)[:-1]
        curves.append(np.interp(times, corners, heights))
    return np.array(curves)


def _typical_lengths(data: Observations) -> tuple[float, float]:
    """Return the mean width of the intervals, and the mean follow-up of the rows with no event; or NaN for none."""
    entry = 0 if data.entry is None else data.entry
    widths = np.asarray(data.right - np.maximum(data.left, entry))
    widths = widths[(widths > 0) & np.isfinite(widths)]
    follow_up = np.asarray(data.left - entry)[np.isinf(data.right)]
    mean_width, mean_follow_up = (part.mean() if len(part) >= 10 else np.nan for part in (widths, follow_up))
    return mean_width, mean_follow_up


def _warn_of_unlike_visits(of_data: tuple[float, float], of_copies: np.ndarray) -> None:
    names = ("An interval's mean width", "The mean follow-up of those with no event")
    for name, in_data, in_copies in zip(names, of_data, of_copies, strict=True):
        if in_data > _UNLIKE * in_copies or in_copies > _UNLIKE * in_data:
            warn(
                f"{name} is {in_data:.3g} in the data, and {in_copies:.3g} in the copies. The band and the p-value "
                "hold only if `visits` and `dropout` are those of the study.",
                DataWarning,
            )


def _p_of_first(curves: np.ndarray) -> float:
    """Return the share of the data sets whose farthest point is at least as far from the mean as the first one's.

    Distances are in standard deviations, on the scale of the arcsine's root, where shares near 0 and 1 are less skewed.
    """
    angles = np.arcsin(np.sqrt(curves.reshape(len(curves), -1).clip(0, 1)))
    spread = angles.std(axis=0)
    distances = np.abs(angles - angles.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
    farthest = distances.max(axis=1)
    return float(np.mean(farthest >= farthest[0]))
