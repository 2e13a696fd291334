"""The rows that curves are drawn for, read as the fit read its own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.history import has_column, positions_of, read_paths, subject_ids
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.history import History, of_rows
from jaxmpl.runtime.arrays import as_float
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column, finite_numbers
from jaxmpl.tables.libraries import as_frame


class Profiles(NamedTuple):
    """The rows that curves are drawn for. `follow_up` has the first and last time of the data in each one's stratum.

    If their covariates change, `history` has them, sorted, and `x` has those at the start.

    `mixing` times the parameters that the model adds gives each row's `σ` of a frailty, or its log odds of being
    susceptible. Without it, the curves are those of a frailty of 1, or of the susceptible.
    """

    x: np.ndarray
    offset: np.ndarray
    strata: np.ndarray
    follow_up: np.ndarray
    history: History | None = None
    mixing: np.ndarray | None = None

    def take(self, rows: Any) -> "Profiles":
        history = None if self.history is None else of_rows(self.history, rows, len(self.x))
        mixing = None if self.mixing is None else self.mixing[rows]
        return Profiles(self.x[rows], self.offset[rows], self.strata[rows], self.follow_up[rows], history, mixing)


class Subpopulation(NamedTuple):
    """The keywords that narrow a prediction: to a `frailty`, or to those who are `susceptible`."""

    frailty: Any = None
    susceptible: bool = False

    def of(self, layout: Layout, profiles: Profiles) -> Profiles:
        """The profiles, with nothing left to average over if either was given."""
        if self.frailty is not None and layout.frailty is None:
            raise DataError("The model has no frailty, so a prediction cannot be given `frailty`.")
        if not isinstance(self.susceptible, bool | np.bool_):
            raise DataError(f"`susceptible` must be true or false, not {self.susceptible!r}.")
        if self.susceptible and layout.cure is None:
            raise DataError("The model has no `cure`, so everyone is susceptible: leave `susceptible` out.")
        if self.frailty is None:
            return profiles._replace(mixing=None) if self.susceptible else profiles
        values = as_float(self.frailty, "frailty")
        if values.shape not in ((), profiles.offset.shape) or not ((values > 0) & (values < np.inf)).all():
            raise DataError("`frailty` multiplies the risk, so it must be a positive number, or one for each row.")
        return profiles._replace(offset=profiles.offset + np.log(values), mixing=None)


def baseline_profiles(layout: Layout) -> Profiles:
    """Every covariate at zero, in each stratum."""
    count = max(len(layout.strata.levels), 1)
    x = layout.expansion.apply(np.zeros((count, len(layout.covariates.names))), quietly=True)
    mixing = None if layout.frailty is None else np.ones((count, 1))
    if layout.cure is not None:
        mixing = layout.cure.with_intercept(np.zeros((count, len(layout.cure.center))))
    return Profiles(x, np.zeros(count), np.arange(count), layout.follow_up, None, mixing)


def own_profiles(sample: Sample) -> Profiles:
    """The rows of a fit, with their covariates as at entry."""
    data, layout, count = sample.data, sample.layout, len(sample.weights)
    strata = np.zeros(count, int) if data.strata is None else np.asarray(data.strata)
    mixing = None if layout.frailty is None else np.ones((count, 1))
    if data.cure_x is not None:
        mixing = np.c_[np.ones(count), data.cure_x]
    return Profiles(np.asarray(data.x), np.asarray(data.offset), strata, layout.follow_up[strata], None, mixing)


def new_profiles(layout: Layout, newdata: Any, history: Any = None, start: Any = None, end: Any = np.inf) -> Profiles:
    """New rows, read as the fit read its own. A `history` must have values from `start`, or from the first entry."""
    frame = as_frame(newdata)
    if frame.shape == (0, 0) and not layout.columns:
        frame = pd.DataFrame(index=[0])
    if len(frame) == 0:
        raise DataError("The new data have no rows.")
    offset, strata = np.zeros(len(frame)), np.zeros(len(frame), int)
    if layout.offset is not None:
        offset = finite_numbers(column(frame, layout.offset, "the fit's `offset`"))
    if layout.strata.columns:
        strata = layout.strata.codes(frame)
    mixing = None if layout.frailty is None else np.ones((len(frame), 1))
    if layout.cure is not None:
        mixing = layout.cure.matrix(frame)
    tracking, spans, names = layout.tracking, layout.follow_up[strata], layout.covariates.columns
    if history is None:
        for name in (name for name in (tracking.columns if tracking else ()) if not has_column(frame, name)):
            raise DataError(
                f"The fit took {name!r} from a history. Give its path as `history`, or a column of values to hold."
            )
        return Profiles(layout.matrix(frame), offset, strata, spans, None, mixing)
    if tracking is None:
        raise DataError("The model was fitted with no `history`, so it cannot follow one.")

    history, ids = as_frame(history), subject_ids(frame, tracking.id)
    changing = [name for name in names if name in tracking.columns or not has_column(frame, name)]
    changing = [name for name in changing if has_column(history, name)]
    start = np.maximum(spans[:, 0], 0 if start is None else start)
    rows = positions_of(history, tracking.id, ids, others=True)
    paths = read_paths(history, rows, ids, tracking.time, changing, (start, end))
    x = layout.matrix(paths.beside(frame, names))
    moving = History(paths.row, paths.time, x) if len(x) > len(frame) else None
    return Profiles(x[paths.in_force_at(start)], offset, strata, spans, moving, mixing)
