"""This module names rows and subjects in messages, so that a user can find them."""

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, private

# A message names so many rows or values, and counts the rest.
_MOST_NAMED = 5


def refuse_rows(bad: np.ndarray, index: pd.Index, fault: str, remedy: str) -> None:
    """Raise `DataError` if any row is `bad`, naming the first few by their labels in `index`."""
    if bad.any():
        raise DataError(f"{fault} in {name_rows(index[bad])}. {remedy}")


def refuse_subjects(ids: np.ndarray | pd.Index | pd.Series, fault: str, remedy: str) -> None:
    """Raise `DataError` if there are any `ids`, naming the first few."""
    if len(ids):
        subjects = name_rows(pd.Index(pd.unique(ids)), "subject")
        raise DataError(f"{fault} for {subjects}. {remedy}".rstrip())


def name_rows(labels: pd.Index, noun: str = "row") -> str:
    """Return a phrase that names the first few rows, such as `row 3`, or `rows 3, 8, 9, 11, 20 and 4 more`.

    A label may identify a subject, so a warning that is recorded for a report gives only the number of rows.
    """
    listed = ", ".join(map(str, labels[:_MOST_NAMED]))
    if len(labels) == 1:
        return private(f"{noun} {listed}", f"one {noun}")
    if len(labels) > _MOST_NAMED:
        listed += f" and {len(labels) - _MOST_NAMED:,} more"
    return private(f"{noun}s {listed}", f"{len(labels):,} {noun}s")


def counted_values(series: pd.Series) -> str:
    """Return a phrase that counts the commonest few values, such as `'dead' in 12 rows, 'Pos' in 1`."""
    counts = series.astype(object).value_counts()
    commonest = counts.index.tolist()[:_MOST_NAMED]
    phrases = [f"{value!r} in {count:,}" for value, count in zip(commonest, counts, strict=False)]
    phrases[0] += " row" if counts.iloc[0] == 1 else " rows"
    listed = ", ".join(phrases)
    if len(counts) > _MOST_NAMED:
        listed += f" and {len(counts) - _MOST_NAMED:,} more values"
    return listed
