"""Naming rows in messages."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, private


def refuse_rows(bad: np.ndarray, index: pd.Index, fault: str, remedy: str) -> None:
    """Raise `DataError` if any row is `bad`, naming the first few by their labels in `index`."""
    if bad.any():
        raise DataError(f"{fault} in {name_rows(index[bad])}. {remedy}")


def refuse_subjects(ids: Any, fault: str, remedy: str) -> None:
    """Raise `DataError` if there are any `ids`, naming the first few."""
    if len(ids):
        raise DataError(f"{fault} for {name_rows(pd.Index(pd.unique(ids)), 'subject')}. {remedy}".rstrip())


def name_rows(labels: pd.Index, noun: str = "row") -> str:
    """`row 3`, or `rows 3, 8, 9, 11, 20 and 4 more`."""
    listed = ", ".join(map(str, labels[:5]))
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    if len(labels) == 1:
        return private(f"{noun} {listed}", f"one {noun}")
    return private(f"{noun}s {listed}{more}", f"{len(labels):,} {noun}s")


def counted_values(series: pd.Series) -> str:
    """`'dead' in 12 rows, 'Pos' in 1`, for the commonest few."""
    counts = series.astype(object).value_counts()
    parts = [f"{value!r} in {count:,}" for value, count in zip(counts.index.tolist()[:5], counts, strict=False)]
    parts[0] += " row" if counts.iloc[0] == 1 else " rows"
    return ", ".join(parts) + (f" and {len(counts) - 5:,} more values" if len(counts) > 5 else "")
