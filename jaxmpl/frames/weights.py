"""Whether weights count subjects or stand for a sample's design. That is decided here, once, from the whole column."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.likelihood.observations import WEIGHT_TYPES
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.tables.columns import column, numbers
from jaxmpl.tables.rows import refuse_rows

# Counts that are so large, in so many rows, are seldom a table of counts.
_LARGE, _MANY_ROWS = 50, 100

# Counts run through neighbouring values. A design gives one weight to at least so many rows, and none beside it.
_ROWS_OF_A_DESIGN = 10

# Below this, one weight for many rows may just be rows that were entered a few times over.
_LEAST_OF_A_DESIGN = 4


def read_weights(series: pd.Series) -> np.ndarray:
    """NaN where missing."""
    weights = numbers(series)
    fault = f"Column {series.name!r} is negative or infinite"
    refuse_rows((weights < 0) | np.isinf(weights), series.index, fault, "Use weight 0 to leave a row out.")
    return weights


def weight_type_of(frame: pd.DataFrame, name: Any, declared: Any) -> str | None:
    """The type that was `declared`, if the column allows it; or else the one it suggests. `None` with no column."""
    if declared is not None:
        check_choice("weight_type", declared, WEIGHT_TYPES)
    if name is None:
        if declared is not None:
            raise DataError("`weight_type` says what `weights` are, so give that column too.")
        return None
    series = column(frame, name, "`weights`")
    is_fraction = read_weights(series) % 1 > 0
    if declared == "counts":
        fault = f"Column {series.name!r} was declared to hold counts, but is not a whole number"
        refuse_rows(is_fraction, series.index, fault, 'For sampling weights, pass weight_type="sampling".')
    return declared or ("sampling" if is_fraction.any() else "counts")


def warn_of_doubtful_counts(series: pd.Series, is_robust: bool) -> None:
    """For whole weights whose type was not declared. Taken as counts, sampling weights make intervals too narrow."""
    weights = numbers(series)
    weights = weights[weights > 0]
    if (weights == 1).all():
        return
    if is_robust:
        doubt = "robust errors often go with sampling weights"
    elif _look_like_a_design(weights):
        doubt = "they look like those of a survey or a subcohort"
    else:
        return
    warn(
        f"The weights in {series.name!r} are whole numbers, so the {len(weights):,} rows were taken to count "
        f"{weights.sum():,.0f} subjects; but {doubt}. If each row is one sampled subject, pass "
        'weight_type="sampling". If they are counts, pass weight_type="counts".',
        DataWarning,
    )


def _look_like_a_design(weights: np.ndarray) -> bool:
    if len(weights) >= _MANY_ROWS and np.median(weights) >= _LARGE:
        return True
    rows = pd.Series(weights).value_counts()
    beside = sum(rows.reindex(rows.index + step, fill_value=0).to_numpy() for step in (-1, 1))
    return bool(((rows.index >= _LEAST_OF_A_DESIGN) & (rows >= _ROWS_OF_A_DESIGN) & (rows > 10 * beside)).any())
