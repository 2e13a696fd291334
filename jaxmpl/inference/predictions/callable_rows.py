"""The scorers of scikit-survival call each row of an array of curves, so this module has an array that allows it."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# Such a function gives the values of one curve, or of several, at any times.
CurvesAt = Callable[[ArrayLike], np.ndarray]


class CallableRows(np.ndarray):
    """This array has a row for each subject. A row, taken by its position or in a loop, can be called at any times."""

    _at: CurvesAt | None = None

    @classmethod
    def of(cls, times: ArrayLike, curves: CurvesAt) -> "CallableRows":
        """Return the array of `curves` at these times, whose rows call `curves` for any others."""
        # A scorer asks each row for the same times, so the last answer is kept.
        cached_curves = functools.lru_cache(maxsize=1)(curves)
        rows = curves(times).view(cls)
        rows._at = lambda times: cached_curves(tuple(np.ravel(times).tolist()))
        return rows

    def __call__(self, times: ArrayLike) -> np.ndarray:
        if self._at is None:
            raise TypeError("Only a whole row of the curves, as they were returned, can be called.")
        values = self._at(times)
        values = values.reshape(values.shape[:-1] + np.shape(times))
        # The copy protects the cache, and the empty index turns an array with no axes into a number.
        return values.copy()[()]

    def __getitem__(self, index: Any) -> Any:
        """Return a whole row as a callable array, and any other part as a plain one."""
        values = np.asarray(self)[index]
        curves_at = self._at
        if curves_at is None or self.ndim != 2 or not isinstance(index, int | np.integer):
            return values
        row = values.view(CallableRows)
        row._at = lambda times: curves_at(times)[index]
        return row

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> Any:
        """Return the result of arithmetic as a plain array, since its rows are no longer the curves."""
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
