"""A robust measure of how far each value lies from the rest of its column, for finding outliers."""

import numpy as np

# A value that is more remote than this is called far, as a code for a missing value would be.
FAR = 20.0

# The deciles are those of about so many rows.
_ROWS_FOR_DECILES = 2000


def remoteness(x: np.ndarray) -> np.ndarray:
    """Return each value's distance from its column's median, in units of the distance between the outer deciles.

    It is zero in a column that is mostly one value, as that of a rare level is, which has no spread to judge by.
    """
    stride = 1 + len(x) // _ROWS_FOR_DECILES
    ordered = np.sort(x[::stride], axis=0)
    first_decile, median, last_decile = ordered[np.array([1, 5, 9]) * len(ordered) // 10]
    spread = np.where(last_decile > first_decile, last_decile - first_decile, np.inf)
    return np.abs(x - median) / spread
