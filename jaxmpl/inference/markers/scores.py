"""The score tests of all the markers in a block take one matrix product.

With `r` and `W` the rows' weighted slopes and curvatures in `η`, a centred marker `g` has the score `U = g·r`. Its
variance is `V = g'Wg - c'inv(F)c`, where `c` is its information with the model's own parameters. This is the
test of `score_tests.py` for one column added to `η`, arranged so that many markers cost little more than one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.row_terms import projected_scores

# A marker has no test if the model's terms leave less than this share of its information.
LEAST_SHARE = 1e-5


class Scores(NamedTuple):
    """Each array has an entry for each marker, on its last axis.

    Attributes:
        score: The score `U`.
        information: Its variance `V`, or NaN if the marker has no test.
        regression: The part of `inv(F)c` for `β`, which is the marker's regression on the covariates.
    """

    score: np.ndarray
    information: np.ndarray
    regression: np.ndarray


class NullModel:
    """This holds what every marker's test needs of the fit.

    Attributes:
        slopes: `r`, each row's weighted first derivative in `η`.
        curvatures: `W`, minus each row's weighted second derivative in `η`.
    """

    def __init__(self, training: Training) -> None:
        rows = training.rows
        solution = training.solution
        mixed = rows.derivatives.with_respect_to("eta")
        self.weights = np.asarray(training.sample.data.weights)
        self.slopes = self._weighted(rows.derivatives.first["eta"])
        self.curvatures = self._weighted(-mixed["eta"])
        self.x = np.asarray(rows.design.matrices["eta"]).T
        self.strata = training.strata

        # With a square root of `inv(F)`, the term `c'inv(F)c` is the sum of the squares of `g @ cross`.
        root = _square_root(np.asarray(solution.covariance))
        cross = -self._weighted(projected_scores(rows.design, mixed, solution.params, root).T).T
        self._beta_root = root[: self.x.shape[1]]

        # Centring these columns is the same as centring every marker.
        shares = self.weights / self.weights.sum()
        columns = np.column_stack([self.slopes, self.curvatures, cross])
        centred_columns = columns - np.outer(shares, columns.sum(axis=0))
        self._multipliers = np.vstack([shares, centred_columns.T])

    def _weighted(self, values: ArrayLike) -> np.ndarray:
        """Return the values times the rows' weights. A row with no weight gives zero, even if its value is NaN."""
        return np.where(self.weights > 0, values, 0) * self.weights

    def scores(self, markers: np.ndarray) -> Scores:
        """Return the scores of markers that have a column each, and no missing value. The array is overwritten."""
        products = self._multipliers @ markers
        mean, score, curvature_sum = products[:3]
        cross = products[3:]
        # These are `g'Wg`, before and after the marker is centred.
        uncentred = self.curvatures @ np.square(markers, out=markers)
        centred = uncentred - mean * (2 * curvature_sum + mean * self.curvatures.sum())
        information = centred - np.einsum("km,km->m", cross, cross)
        is_testable = (centred > 1e-10 * uncentred) & (information > LEAST_SHARE * centred)
        information = np.where(is_testable, information, np.nan)
        return Scores(score=score, information=information, regression=self._beta_root @ cross)

    def adjusted(self, markers: np.ndarray, regression: np.ndarray) -> np.ndarray:
        """Return a row for each marker, less what the covariates and the strata explain of it."""
        residuals = markers.T - regression.T @ self.x.T
        is_member = self.strata == np.arange(self.strata.max() + 1)[:, None]
        totals = is_member @ self.curvatures
        stratum_means = residuals @ (is_member * self.curvatures).T / np.where(totals > 0, totals, np.inf)
        return (residuals - stratum_means[:, self.strata]) * (self.weights > 0)


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """Return `R` with `R R' = covariance`. The entries may be of very different sizes, so they are scaled first."""
    scale = np.sqrt(np.diagonal(covariance))
    inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(covariance * inverse_scale[:, None] * inverse_scale)
    return scale[:, None] * vectors * np.sqrt(values.clip(0))


class Robustness:
    """This gives the factor by which clusters, sampling weights or a wrong model raise the variance of a score.

    The usual sum of squared scores is far too small for a rare marker none of whose carriers has had the event. So the
    clusters' squares are compared with their rows' squares, and those are replaced by what they are expected to be.
    """

    def __init__(self, null: NullModel, cluster: np.ndarray | None) -> None:
        from scipy.sparse import csr_array

        self._null = null
        if cluster is None:
            # Without clusters, a weight counts independent subjects.
            copies = np.where(null.weights > 0, null.weights, 1)
            self._slopes_by_cluster = None
        else:
            copies = np.ones(len(cluster))
            self._slopes_by_cluster = csr_array((null.slopes, (cluster, np.arange(len(cluster)))))
        self._squared_slopes = null.slopes**2 / copies
        expected = null.curvatures * null.weights / copies
        self._expected_squares = expected * self._squared_slopes.sum() / expected.sum()

    def of(self, adjusted: np.ndarray) -> np.ndarray:
        """Return the factor of each marker, given its row from `NullModel.adjusted`."""
        squares = adjusted**2
        factor = squares @ self._expected_squares / (squares @ self._null.curvatures)
        if self._slopes_by_cluster is None:
            return factor
        cluster_scores = self._slopes_by_cluster @ adjusted.T
        return factor * np.sum(cluster_scores**2, axis=0) / (squares @ self._squared_slopes)
