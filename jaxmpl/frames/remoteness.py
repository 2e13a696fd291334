"""How far each value lies from the rest of its column."""

import numpy as np

# A value that is more remote than this is far, as a code for a missing value would be.
FAR = 20.0

# The deciles are those of about so many rows.
_ROWS_LOOKED_AT = 2000


def remoteness(x: np.ndarray) -> np.ndarray:
    """The distance from the column's median, over that between its outer deciles.

    It is zero in a column that is mostly one value, as that of a rare level is, which has no spread to judge by.
    """
    some = np.sort(x[:: 1 + len(x) // _ROWS_LOOKED_AT], axis=0)
    low, middle, high = some[np.array([1, 5, 9]) * len(some) // 10]
    return np.abs(x - middle) / np.where(high > low, high - low, np.inf)
