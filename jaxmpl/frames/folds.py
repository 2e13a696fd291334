"""Dealing a sample's rows into the folds of a cross-validation.

What is dealt is a unit: a whole cluster if the sample has clusters, and otherwise a single row.
"""

import numbers

import numpy as np
import pandas as pd

from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import categories, column
from jaxmpl.tables.rows import refuse_rows


def deal_folds(frame: pd.DataFrame, sample: Sample, folds: object, seed: object) -> tuple[pd.Index, np.ndarray]:
    """Return the labels of the folds, and the code of the fold that each row of the sample is in.

    Args:
        frame: The frame that the sample was read from.
        sample: The rows to deal.
        folds: The number of folds, or the name of a column that gives each row's fold.
        seed: The seed of the shuffle, if `folds` is a number.
    """
    data = sample.data
    unit_of_row = np.arange(len(data.left)) if data.cluster is None else np.asarray(data.cluster)
    _, first_rows = np.unique(unit_of_row, return_index=True)

    if isinstance(folds, str):
        return _read_folds(frame, sample, folds, first_rows[unit_of_row])

    n_units = len(first_rows)
    if not (isinstance(folds, numbers.Integral) and 2 <= int(folds) <= n_units):
        noun = "rows" if sample.groups is None else "clusters"
        raise DataError(
            f"`folds` must be a column's name, or a whole number from 2 up to the {n_units:,} {noun}; not {folds!r}."
        )
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise DataError(f"`seed` must be a whole number that is not negative, not {seed!r}.")

    n_folds = int(folds)
    turns = _turns_of_units(data, unit_of_row, first_rows, int(seed))
    return pd.RangeIndex(n_folds, name="fold"), turns[unit_of_row] % n_folds


def _read_folds(
    frame: pd.DataFrame, sample: Sample, name: str, first_row_of_unit: np.ndarray
) -> tuple[pd.Index, np.ndarray]:
    """Read the folds from a column. `first_row_of_unit` has, for each row, the position of its unit's first row."""
    factor = categories(column(frame, name, "`folds`")[sample.kept])
    refuse_rows(factor.codes < 0, sample.index, f"Column {name!r} is missing", "Give every row a fold.")
    refuse_rows(
        factor.codes != factor.codes[first_row_of_unit],
        sample.index,
        f"Column {name!r} puts a cluster in several folds",
        "Keep each cluster whole.",
    )
    if len(factor.categories) < 2:
        raise DataError(f"Column {name!r} has one value, but cross-validation needs at least two folds.")
    return pd.Index(factor.categories.tolist(), name="fold"), factor.codes


def _turns_of_units(data: Observations, unit_of_row: np.ndarray, first_rows: np.ndarray, seed: int) -> np.ndarray:
    """Return each unit's place in the order of dealing: by stratum, then by number of events, and then at random.

    Dealt in this order, each fold gets its share of every stratum, and of the events.
    """
    n_units = len(first_rows)
    strata = np.zeros(n_units) if data.strata is None else data.strata[first_rows]
    events = np.bincount(unit_of_row, np.isfinite(data.right))
    tie_breakers = np.random.default_rng(seed).random(n_units)
    order = np.lexsort((tie_breakers, events, strata))
    return np.argsort(order)
