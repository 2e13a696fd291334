"""Reading weights, and deciding whether they count subjects or come from a sampling design.

That is decided here, once, from the whole column.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxmpl.likelihood.observations import WEIGHT_TYPES
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.tables.columns import column, numbers
from jaxmpl.tables.rows import refuse_rows

# Weights with so large a median, in so many rows, are seldom a table of counts.
_LARGE_WEIGHT = 50
_MANY_ROWS = 100

# Counts run through neighbouring values. A design gives one weight to at least so many rows, and none beside it.
_ROWS_SHARING_A_DESIGN_WEIGHT = 10

# Below this, one weight for many rows may just be rows that were entered a few times over.
_LEAST_DESIGN_WEIGHT = 4


def read_weights(series: pd.Series) -> np.ndarray:
    """Return a column of weights, with NaN where one is missing. Raise `DataError` for a negative or infinite one."""
    weights = numbers(series)
    refuse_rows(
        (weights < 0) | np.isinf(weights),
        series.index,
        f"Column {series.name!r} is negative or infinite",
        "Use weight 0 to leave a row out.",
    )
    return weights


def weight_type_of(frame: pd.DataFrame, name: Hashable | None, declared: str | None) -> str | None:
    """Return `"counts"` or `"sampling"` for the column of weights called `name`, or `None` if there is none.

    A type that was `declared` is kept, provided that the column allows it. Otherwise whole numbers are counts.
    """
    if declared is not None:
        check_choice("weight_type", declared, WEIGHT_TYPES)
    if name is None:
        if declared is not None:
            raise DataError("`weight_type` says what `weights` are, so give that column too.")
        return None

    series = column(frame, name, "`weights`")
    is_fractional = read_weights(series) % 1 > 0
    if declared == "counts":
        refuse_rows(
            is_fractional,
            series.index,
            f"Column {series.name!r} was declared to hold counts, but is not a whole number",
            'For sampling weights, pass weight_type="sampling".',
        )

    if declared is not None:
        return declared
    if is_fractional.any():
        return "sampling"
    return "counts"


def warn_of_doubtful_counts(series: pd.Series, is_robust: bool) -> None:
    """Warn if whole weights, whose type was not declared, may well be sampling weights.

    Taken as counts, sampling weights make confidence intervals too narrow.
    """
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
    """Return whether whole weights are large throughout, or have one common value whose neighbours are rare."""
    if len(weights) >= _MANY_ROWS and np.median(weights) >= _LARGE_WEIGHT:
        return True

    n_rows = pd.Series(weights).value_counts()
    values = n_rows.index
    n_one_lower = n_rows.reindex(values - 1, fill_value=0).to_numpy()
    n_one_higher = n_rows.reindex(values + 1, fill_value=0).to_numpy()

    is_large = values >= _LEAST_DESIGN_WEIGHT
    is_common = n_rows >= _ROWS_SHARING_A_DESIGN_WEIGHT
    is_isolated = n_rows > 10 * (n_one_lower + n_one_higher)
    return bool((is_large & is_common & is_isolated).any())
