"""The score test of each marker in a block, as one matrix product.

With `r` and `W` the rows' weighted slopes and curvatures in `η`, a centred marker `g` has the score `U = g·r`. Its
variance is `V = g'Wg - c'inv(F)c`, where `c` is its information with the model's own parameters. This is the
test of `score_tests.py` for one column added to `η`, arranged so that many markers cost little more than one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.row_terms import projected_scores

# A marker has no test if the model's terms leave less than this share of its information.
LEAST_SHARE = 1e-5


class Scores(NamedTuple):
    """Of each marker: `U`; `V`, or NaN if it has no test; and `inv(F)c` for `β`, its regression on the covariates."""

    score: np.ndarray
    information: np.ndarray
    regression: np.ndarray


class NullModel:
    """What every marker's test needs of the fit."""

    def __init__(self, training: Training) -> None:
        data, rows, solution = training.sample.data, training.rows, training.solution
        self.weights, derivatives = np.asarray(data.weights), rows.derivatives
        mixed = derivatives.with_respect_to("eta")
        self.slopes, self.curvatures = (self._weighted(part) for part in (derivatives.first["eta"], -mixed["eta"]))
        self.x, self.strata = np.asarray(rows.design.matrices["eta"]).T, training.strata

        # The covariance's entries may be of very different sizes.
        covariance = np.asarray(solution.covariance)
        scale = np.sqrt(np.diagonal(covariance))
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        values, vectors = np.linalg.eigh(covariance * inverse[:, None] * inverse)
        root = scale[:, None] * vectors * np.sqrt(values.clip(0))
        cross = -self._weighted(projected_scores(rows.design, mixed, solution.params, root).T).T
        self._root = root[: self.x.shape[1]]

        # Centring these columns is the same as centring every marker.
        shares = self.weights / self.weights.sum()
        columns = np.column_stack([self.slopes, self.curvatures, cross])
        self._columns = np.vstack([shares, (columns - np.outer(shares, columns.sum(axis=0))).T])

    def _weighted(self, values: Any) -> np.ndarray:
        return np.where(self.weights > 0, values, 0) * self.weights

    def scores(self, markers: np.ndarray) -> Scores:
        """Of a column each, with no missing value. They are overwritten."""
        found = self._columns @ markers
        (mean, score, tilt), cross = found[:3], found[3:]
        raw = self.curvatures @ np.square(markers, out=markers)
        own = raw - mean * (2 * tilt + mean * self.curvatures.sum())
        information = own - np.einsum("km,km->m", cross, cross)
        is_testable = (own > 1e-10 * raw) & (information > LEAST_SHARE * own)
        return Scores(score, np.where(is_testable, information, np.nan), self._root @ cross)

    def adjusted(self, markers: np.ndarray, regression: np.ndarray) -> np.ndarray:
        """A row for each marker, less what the covariates and the strata explain of it."""
        rest = markers.T - regression.T @ self.x.T
        members = self.strata == np.arange(self.strata.max() + 1)[:, None]
        totals = members @ self.curvatures
        means = rest @ (members * self.curvatures).T / np.where(totals > 0, totals, np.inf)
        return (rest - means[:, self.strata]) * (self.weights > 0)


class Robustness:
    """The factor by which clusters, sampling weights or a wrong model raise the variance of a marker's score.

    The usual sum of squared scores is far too small for a rare marker none of whose carriers has had the event. So the
    clusters' squares are compared with their rows' squares, and those are replaced by what they are expected to be.
    """

    def __init__(self, null: NullModel, cluster: np.ndarray | None) -> None:
        from scipy.sparse import csr_array

        # Without clusters, a weight counts independent subjects.
        copies = np.where(null.weights > 0, null.weights, 1) if cluster is None else np.ones(len(cluster))
        self._null, self._squares, expected = null, null.slopes**2 / copies, null.curvatures * null.weights / copies
        self._expected = expected * self._squares.sum() / expected.sum()
        self._sums = None if cluster is None else csr_array((null.slopes, (cluster, np.arange(len(cluster)))))

    def of(self, adjusted: np.ndarray) -> np.ndarray:
        squares = adjusted**2
        factor = squares @ self._expected / (squares @ self._null.curvatures)
        if self._sums is None:
            return factor
        return factor * np.sum((self._sums @ adjusted.T) ** 2, axis=0) / (squares @ self._squares)
