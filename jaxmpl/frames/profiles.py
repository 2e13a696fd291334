"""The rows that curves are drawn for, read as the fit read its own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.errors import DataError
from jaxmpl.frames.sample import Layout
from jaxmpl.tables.columns import as_frame, column, finite_numbers


class Profiles(NamedTuple):
    """The rows that curves are drawn for. `follow_up` has the first and last time of the data in each one's stratum."""

    x: np.ndarray
    offset: np.ndarray
    strata: np.ndarray
    follow_up: np.ndarray

    def take(self, rows: Any) -> "Profiles":
        return Profiles(*(part[rows] for part in self))


def baseline_profiles(layout: Layout) -> Profiles:
    """Every covariate at zero, in each stratum."""
    count = max(len(layout.strata.levels), 1)
    x = np.zeros((count, len(layout.covariates.names)))
    return Profiles(x, np.zeros(count), np.arange(count), layout.follow_up)


def new_profiles(layout: Layout, newdata: Any) -> Profiles:
    """New rows, read as the fit read its own."""
    frame = as_frame(newdata)
    if frame.shape == (0, 0) and not layout.covariates.columns:
        frame = pd.DataFrame(index=[0])
    if len(frame) == 0:
        raise DataError("The new data have no rows.")
    offset, strata = np.zeros(len(frame)), np.zeros(len(frame), int)
    if layout.offset is not None:
        offset = finite_numbers(column(frame, layout.offset, "the fit's `offset`"))
    if layout.strata.columns:
        strata = layout.strata.codes(frame)
    return Profiles(layout.covariates.matrix(frame), offset, strata, layout.follow_up[strata])
