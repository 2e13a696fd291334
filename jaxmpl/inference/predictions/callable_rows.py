"""An array of curves whose rows can also be called, which is how scikit-survival's scorers read them."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


class CallableRows(np.ndarray):
    """A row for each subject. One row, taken by its position or in a loop, gives its curve at any times."""

    _at: Callable[[Any], np.ndarray] | None = None

    @classmethod
    def of(cls, times: Any, curves: Callable[[Any], np.ndarray]) -> "CallableRows":
        """`curves` gives every row at some times. A scorer asks each row for the same ones, so the last are kept."""
        kept = functools.lru_cache(maxsize=1)(curves)
        rows = curves(times).view(cls)
        rows._at = lambda times: kept(tuple(np.ravel(times).tolist()))
        return rows

    def __call__(self, times: Any) -> np.ndarray:
        if self._at is None:
            raise TypeError("Only a whole row of the curves, as they were returned, can be called.")
        found = self._at(times)
        return found.reshape(found.shape[:-1] + np.shape(times)).copy()[()]

    def __getitem__(self, index: Any) -> Any:
        found, at = np.asarray(self)[index], self._at
        if at is None or self.ndim != 2 or not isinstance(index, int | np.integer):
            return found
        row = found.view(CallableRows)
        row._at = lambda times: at(times)[index]
        return row

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
