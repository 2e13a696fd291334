"""The lasso's columns on the standardized scale, on which each term's have the identity as their covariance.

So the penalty depends neither on a column's units nor on a factor's reference level.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

# A column is constant if it varies by less than this share of its mean, and a direction within a term likewise.
_NEGLIGIBLE = 1e-10


class Candidates(NamedTuple):
    """These are all the columns that the lasso may choose from.

    Attributes:
        x: A row for each column, less the sample's centre.
        term: The code of each column's term. Those of a term are adjacent.
        is_kept: Whether each term is free of the penalty.
    """

    x: np.ndarray
    term: np.ndarray
    is_kept: np.ndarray


class Standardized:
    """These are the candidates, as the rows that have weight standardize them. No copy of them is made.

    Attributes:
        center: The mean of each of the candidates' columns.
        ranks: How many columns each term has, without any that its others determine.
    """

    def __init__(self, candidates: Candidates, weights: np.ndarray) -> None:
        self._x = candidates.x
        shares = weights / weights.sum()
        self.center = candidates.x @ shares
        deviations = candidates.x - self.center[:, None]
        deviations *= np.sqrt(shares)
        spreads = np.sqrt(np.einsum("cr,cr->c", deviations, deviations))
        varies = spreads > _NEGLIGIBLE * np.abs(self.center)
        scales = np.divide(1, spreads, out=np.zeros_like(spreads), where=varies)

        sizes = np.bincount(candidates.term)
        self.ranks = np.bincount(candidates.term, varies)
        starts = np.cumsum(sizes) - sizes
        singles = starts[sizes == 1]
        entries = [(singles, singles, scales[singles])]
        for term in np.flatnonzero(sizes > 1):
            own = starts[term] + np.arange(sizes[term])
            whitening = scales[own, None] * _whitening(deviations[own] * scales[own, None])
            self.ranks[term] = np.count_nonzero(whitening.any(axis=0))
            entries.append((own.repeat(len(own)), np.tile(own, len(own)), whitening.ravel()))
        originals, standardized, values = map(np.concatenate, zip(*entries, strict=True))
        self._to_standardized = sparse.csr_array((values, (standardized, originals)), shape=(len(scales),) * 2)

    def times(self, by_row: np.ndarray) -> np.ndarray:
        """Return the product of every standardized column with a vector."""
        return self._to_standardized @ (self._x @ by_row - self.center * by_row.sum())

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Return a row for each of the standardized columns at these positions."""
        transform = self._to_standardized[columns]
        taken = transform @ self._x
        taken -= (transform @ self.center)[:, None]
        return taken

    def in_own_units(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients of the candidates' own columns that go with some standardized ones."""
        return coefficients @ self._to_standardized


def _whitening(deviations: np.ndarray) -> np.ndarray:
    """Return the matrix whose columns combine these rows into orthonormal ones, or into zeros beyond their rank."""
    variances, directions = np.linalg.eigh(deviations @ deviations.T)
    is_real = variances > _NEGLIGIBLE
    return directions * is_real / np.sqrt(np.where(is_real, variances, 1))
