"""Dealing a sample's rows into the folds of a cross-validation."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.sample import Sample
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import categories, column
from jaxmpl.tables.rows import refuse_rows


def deal_folds(frame: pd.DataFrame, sample: Sample, folds: Any, seed: Any) -> tuple[pd.Index, np.ndarray]:
    """The folds' labels, and the fold of each row used. `folds` is their number, or the name of a column."""
    data = sample.data
    units = np.arange(len(data.left)) if data.cluster is None else np.asarray(data.cluster)
    firsts = np.unique(units, return_index=True)[1]
    if isinstance(folds, str):
        factor = categories(column(frame, folds, "`folds`")[sample.kept])
        refuse_rows(factor.codes < 0, sample.index, f"Column {folds!r} is missing", "Give every row a fold.")
        fault = f"Column {folds!r} puts a cluster in several folds"
        refuse_rows(factor.codes != factor.codes[firsts][units], sample.index, fault, "Keep each cluster whole.")
        if len(factor.categories) < 2:
            raise DataError(f"Column {folds!r} has one value, but cross-validation needs at least two folds.")
        return pd.Index(factor.categories.tolist(), name="fold"), factor.codes
    if not (isinstance(folds, numbers.Integral) and 2 <= int(folds) <= len(firsts)):
        what = f"{len(firsts):,} {'rows' if sample.groups is None else 'clusters'}"
        raise DataError(f"`folds` must be a column's name, or a whole number from 2 up to the {what}; not {folds!r}.")
    if not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
        raise DataError(f"`seed` must be a whole number that is not negative, not {seed!r}.")
    # Dealt in this order, each fold gets its share of every stratum, and of the events.
    strata = np.zeros(len(firsts)) if data.strata is None else data.strata[firsts]
    shuffled, events = np.random.default_rng(int(seed)).random(len(firsts)), np.bincount(units, np.isfinite(data.right))
    places = np.argsort(np.lexsort((shuffled, events, strata)))
    return pd.RangeIndex(int(folds), name="fold"), places[units] % int(folds)
