"""Dealing a sample's rows into the folds of a cross-validation.

What is dealt is a unit: a whole cluster if the sample has clusters, and otherwise a single subject.
"""

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import categories, column
from jaxmpl.tables.rows import refuse_rows


class Folds(NamedTuple):
    """Each part is the `share` of one `row` of the sample that is in one `fold`. Most rows are one part."""

    labels: pd.Index
    row: np.ndarray
    fold: np.ndarray
    share: np.ndarray

    def weights_by_fold(self, weights: np.ndarray) -> np.ndarray:
        """Return a row for each fold, with the parts of these weights that it holds."""
        by_fold = np.zeros((len(self.labels), len(weights)))
        by_fold[self.fold, self.row] = self.share * weights[self.row]
        return by_fold


def deal_folds(frame: pd.DataFrame, sample: Sample, folds: object, seed: object) -> Folds:
    """Return the folds of a sample.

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
        labels, fold_of_row = _read_folds(frame, sample, folds, first_rows[unit_of_row])
        return Folds(labels, np.arange(len(fold_of_row)), fold_of_row, np.ones(len(fold_of_row)))

    # A row that counts several subjects has one outcome for all. Held out whole, it would take that from the fit.
    counts = np.ones(len(unit_of_row), int)
    if data.cluster is None and sample.layout.tracking is None:
        counts = sample.weights.astype(int)
    n_units = len(first_rows) + int(np.sum(counts - 1))
    if not (isinstance(folds, numbers.Integral) and 2 <= int(folds) <= n_units):
        noun = "rows" if sample.groups is None else "clusters"
        raise DataError(
            f"`folds` must be a column's name, or a whole number from 2 up to the {n_units:,} {noun}; not {folds!r}."
        )
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise DataError(f"`seed` must be a whole number that is not negative, not {seed!r}.")

    n_folds = int(folds)
    turns = _turns_of_units(data, unit_of_row, first_rows, int(seed))
    whole = np.flatnonzero(counts == 1)
    several = np.flatnonzero(counts > 1)
    drawn = np.random.default_rng([int(seed), 1]).multinomial(counts[several], np.full(n_folds, 1 / n_folds))
    places, folds_drawn = np.nonzero(drawn)
    return Folds(
        labels=pd.RangeIndex(n_folds, name="fold"),
        row=np.r_[whole, several[places]],
        fold=np.r_[turns[unit_of_row[whole]] % n_folds, folds_drawn],
        share=np.r_[np.ones(len(whole)), drawn[places, folds_drawn] / counts[several[places]]],
    )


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
