"""The rows that curves are drawn for, read as the fit read its own."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.frames.history import has_column, positions_of, read_paths, subject_ids
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.history import History, of_rows
from jaxmpl.runtime.arrays import as_float
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column, finite_numbers
from jaxmpl.tables.libraries import as_frame


class Profiles(NamedTuple):
    """These are the rows that curves are drawn for.

    Attributes:
        x: The covariates, as they are at the start if they change.
        follow_up: The first and the last time of the data in each row's stratum.
        history: The covariates along time, sorted, if they change.
        law_x: The centred columns of the law's own formula, if it has one.
        is_mixed: Whether the curves average over what is unseen. If not, they are those of `law.unmixed()`.
    """

    x: np.ndarray
    offset: np.ndarray
    strata: np.ndarray
    follow_up: np.ndarray
    history: History | None = None
    law_x: np.ndarray | None = None
    is_mixed: bool = True

    def take(self, rows: np.ndarray | slice | list[int]) -> "Profiles":
        """Return some of the rows."""
        return self._replace(
            x=self.x[rows],
            offset=self.offset[rows],
            strata=self.strata[rows],
            follow_up=self.follow_up[rows],
            history=None if self.history is None else of_rows(self.history, rows, len(self.x)),
            law_x=None if self.law_x is None else self.law_x[rows],
        )


class Subpopulation(NamedTuple):
    """These are the keywords that narrow a prediction: to a `frailty`, or to those who are `susceptible`."""

    frailty: object = None
    susceptible: bool = False

    def of(self, layout: Layout, profiles: Profiles) -> Profiles:
        """Return the profiles, with nothing left to average over if either keyword was given."""
        if self.frailty is not None and layout.shared_by is None:
            raise DataError("The model has no frailty, so a prediction cannot be given `frailty`.")
        if not isinstance(self.susceptible, bool | np.bool_):
            raise DataError(f"`susceptible` must be true or false, not {self.susceptible!r}.")
        if self.susceptible and layout.law_formula is None:
            raise DataError("The model has no `cure`, so everyone is susceptible: leave `susceptible` out.")
        if self.frailty is None:
            return profiles._replace(is_mixed=False) if self.susceptible else profiles
        values = as_float(self.frailty, "frailty")
        if values.shape not in ((), profiles.offset.shape) or not ((values > 0) & (values < np.inf)).all():
            raise DataError("`frailty` multiplies the risk, so it must be a positive number, or one for each row.")
        return profiles._replace(offset=profiles.offset + np.log(values), is_mixed=False)


def baseline_profiles(layout: Layout) -> Profiles:
    """Return a row for each stratum, with every covariate at zero."""
    count = max(len(layout.strata.levels), 1)
    x = layout.expansion.apply(np.zeros((count, len(layout.covariates.names))), quietly=True)
    law_x = None if layout.law_formula is None else np.tile(-layout.law_formula.center, (count, 1))
    return Profiles(x, np.zeros(count), np.arange(count), layout.follow_up, law_x=law_x)


def own_profiles(sample: Sample) -> Profiles:
    """Return the rows of a fit, with their covariates as they were at entry."""
    data = sample.data
    strata = np.zeros(len(sample.weights), int) if data.strata is None else np.asarray(data.strata)
    law_x = None if data.law_x is None else np.asarray(data.law_x)
    return Profiles(np.asarray(data.x), np.asarray(data.offset), strata, sample.layout.follow_up[strata], law_x=law_x)


def new_profiles(
    layout: Layout, newdata: object, history: object = None, start: ArrayLike | None = None, end: ArrayLike = np.inf
) -> Profiles:
    """Return new rows, read as the fit read its own.

    A `history` must have values from `start`, or from the first entry of the row's stratum if that is later.
    """
    frame = as_frame(newdata)
    if frame.shape == (0, 0) and not layout.columns:
        frame = pd.DataFrame(index=[0])
    if len(frame) == 0:
        raise DataError("The new data have no rows.")

    offset = np.zeros(len(frame))
    if layout.offset is not None:
        offset = finite_numbers(column(frame, layout.offset, "the fit's `offset`"))
    strata = np.zeros(len(frame), int)
    if layout.strata.columns:
        strata = layout.strata.codes(frame)
    law_x = None if layout.law_formula is None else layout.law_formula.matrix(frame)
    follow_up = layout.follow_up[strata]

    if history is None:
        _refuse_missing_paths(layout, frame)
        x = layout.matrix(frame)
        changes = None
    else:
        x, changes = _follow_history(layout, frame, history, follow_up[:, 0], start, end)
    return Profiles(x=x, offset=offset, strata=strata, follow_up=follow_up, history=changes, law_x=law_x)


def _refuse_missing_paths(layout: Layout, frame: pd.DataFrame) -> None:
    """Raise `DataError` if new rows that have no history lack a column which the fit took from one."""
    if layout.tracking is None:
        return
    for name in layout.tracking.columns:
        if not has_column(frame, name):
            raise DataError(
                f"The fit took {name!r} from a history. Give its path as `history`, or a column of values to hold."
            )


def _follow_history(
    layout: Layout,
    frame: pd.DataFrame,
    history: object,
    first_entry: np.ndarray,
    start: ArrayLike | None,
    end: ArrayLike,
) -> tuple[np.ndarray, History | None]:
    """Return the covariates of new rows when their curves start, and their values along time if any of them change."""
    tracking = layout.tracking
    if tracking is None:
        raise DataError("The model was fitted with no `history`, so it cannot follow one.")
    measurements = as_frame(history)
    ids = subject_ids(frame, tracking.id)

    names = layout.covariates.columns
    may_change = [name for name in names if name in tracking.columns or not has_column(frame, name)]
    changing = [name for name in may_change if has_column(measurements, name)]
    start = np.maximum(first_entry, 0 if start is None else start)
    measured_rows = positions_of(measurements, tracking.id, ids, others=True)
    paths = read_paths(measurements, measured_rows, ids, tracking.time, changing, (start, end))

    x = layout.matrix(paths.beside(frame, names))
    changes = History(paths.row, paths.time, x) if len(x) > len(frame) else None
    return x[paths.in_force_at(start)], changes
