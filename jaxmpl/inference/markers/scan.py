"""A scan: a score test for every marker, a better tail for those that are far out, and a refit for the strongest."""

import numbers
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numpy as np
import pandas as pd
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from jaxmpl.frames.new_data.markers import Markers
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.markers.refits import refitted
from jaxmpl.inference.markers.scores import LEAST_SHARE, NullModel, Robustness
from jaxmpl.inference.markers.tails import Lines
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.tables.rows import name_rows

# Up to this `z`, the skewness of one tail makes up for that of the other.
_FAR_OUT = 2.5

_BLOCK_BYTES, _LEAST_COLUMNS = 2**22, 16


def scan(fitted: Fitted, table: Any, missing: Any, refit_below: Any) -> pd.DataFrame:
    """`Model.scan`."""
    training = fitted.sound_rows_for("A scan")
    law = fitted.solution.law
    if law.shares_clusters:
        raise DataError(f"A scan cannot take a model with a `{law.keyword}`. Give that column as `cluster` instead.")
    if not (isinstance(refit_below, numbers.Real) and 0 <= float(refit_below) <= 1):
        raise DataError(f"`refit_below` must be a p-value from 0 to 1, such as 1e-4; not {refit_below!r}.")
    origin = fitted.origin_for("A scan")
    markers, tester = Markers(table, training.sample, missing, origin.frame.iloc[origin.rows]), _Tester(fitted)
    count, step = len(markers.names), max(_BLOCK_BYTES // (8 * len(training.sample.weights)), _LEAST_COLUMNS)
    found = np.empty((3, count))

    def test(first: int) -> None:
        found[:, first : first + step] = tester.test(*markers.read(slice(first, first + step)))

    def refit(position: int) -> None:
        values, absent = markers.read(slice(position, position + 1))
        found[:2, position] = refitted(fitted, np.where(False if absent is None else absent, np.nan, values)[:, 0])

    pool = ThreadPoolExecutor(loky.cpu_count())
    try:
        # BLAS's own threads would share only the product, and spin through the rest.
        with threadpool_limits(1, "blas"):
            list(pool.map(test, range(0, count, step)))
        markers.warn_of_codes()
        p = 2 * ndtr(-np.abs(found[2]))
        hits = np.flatnonzero(p < refit_below)
        list(pool.map(refit, hits.tolist()))
    finally:
        pool.shutdown(cancel_futures=True)
    if len(failed := markers.names[hits[np.isnan(found[0, hits])]]):
        warn(
            f"The refit failed for {name_rows(failed, 'marker')}, as it does when no carrier has had the event and "
            "the coefficient is infinite. There `coef` and `se` are NaN; `z` and `p` still hold.",
            ConvergenceWarning,
        )
    return pd.DataFrame({"coef": found[0], "se": found[1], "z": found[2], "p": p}, markers.names)


class _Tester:
    def __init__(self, fitted: Fitted) -> None:
        training = fitted.rows_for("A scan")
        self._null, cluster = NullModel(training), training.sample.data.cluster
        self._lines = Lines(training, self._null)
        self._robustness = None
        if fitted.covariance == "robust":
            self._robustness = Robustness(self._null, None if cluster is None else np.asarray(cluster))

    @np.errstate(all="ignore")
    def test(self, values: np.ndarray, absent: np.ndarray | None) -> np.ndarray:
        """Rows of `coef`, `se` and `z`, with a column for each marker."""
        null = self._null
        score, information, regression = null.scores(_filled(values, absent))

        def adjusted(chosen: Any) -> np.ndarray:
            some = _filled(values[:, chosen], None if absent is None else absent[:, chosen])
            return null.adjusted(some, regression[:, chosen])

        factor = np.ones(len(score)) if self._robustness is None else self._robustness.of(adjusted(slice(None)))
        found = np.array([score, np.sqrt(factor * information), score / np.sqrt(factor * information)])
        found[:2] /= information
        if len(far := np.flatnonzero(np.abs(found[2]) > _FAR_OUT)):
            lines = adjusted(far)
            # A baseline whose level is penalized does not quite absorb a marker that the strata determine.
            is_testable = lines**2 @ null.curvatures > LEAST_SHARE * information[far]
            tails = np.array(self._lines.tails(lines, score[far], information[far], factor[far]))
            found[:, far] = np.where(
                is_testable, np.where(np.isfinite(tails).all(axis=0), tails, found[:, far]), np.nan
            )
        return found


def _filled(values: np.ndarray, absent: np.ndarray | None) -> np.ndarray:
    """A copy in float64, with each marker's mean where it is missing. Its level must not swamp its spread."""
    markers = values.astype(float)
    if values.dtype.itemsize > 1:
        markers -= markers[0 if absent is None else absent.argmin(axis=0), np.arange(markers.shape[1])]
    if absent is not None:
        np.copyto(markers, 0, where=absent)
        np.copyto(markers, markers.sum(axis=0) / np.maximum(len(markers) - absent.sum(axis=0), 1), where=absent)
    return markers
