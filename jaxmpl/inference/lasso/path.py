"""The lasso's path on one sample, and the choice of a penalty on it by cross-validation."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmpl.batch.resampling import Resampler
from jaxmpl.engine.options import Options
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.held_out import held_out_log_likelihoods
from jaxmpl.inference.lasso.columns import Candidates
from jaxmpl.inference.lasso.descent import Descent, PathEnded, Point
from jaxmpl.likelihood.observations import Observations, take_rows
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.threads import on_one_thread

DEFAULT_PENALTIES = 50

# The default path ends at this share of its first penalty; or at the second, if there are more columns than rows.
_LEAST_SHARE = 1e-3
_LEAST_SHARE_IF_WIDE = 1e-2

# These are the tolerances on the conditions for a maximum: of a fit that is reported, and of one that is only scored.
_TIGHT = 1e-8
_LOOSE = 1e-5

# A replicate's search ends once the held-out log-likelihood has been this far below its best, so many times running.
_FAR_BELOW = 5.0
_TIMES_BELOW = 5


class Path(NamedTuple):
    """These are the fits at some penalties, from the largest down. If any were not reached, the `ending` says why."""

    penalties: np.ndarray
    points: list[Point]
    ending: str | None


class HeldOut(NamedTuple):
    """These are weighted log-likelihoods, each under the fit to the other folds, with a row for each penalty.

    If they stop short of the last penalty, the `ending` says why.
    """

    by_row: np.ndarray
    by_fold: np.ndarray
    ending: str | None


@dataclass(frozen=True)
class Lasso:
    """This is all that the lasso is asked to do, so that it can be done again with other weights.

    Attributes:
        sample: The rows, with all the candidates as their columns.
        data: The same rows with no columns.
        penalties: The penalties of the path, from the largest down; or how many there are to be.
        folds: A row for each fold, with the weights that it holds out; or `None` for no cross-validation.
    """

    sample: Sample
    data: Observations
    options: Options
    candidates: Candidates
    l1_ratio: float
    penalties: np.ndarray | int
    folds: np.ndarray | None

    def resampled(self, seed: int, replicate: int) -> "Lasso":
        """Return the same task on one of the bootstrap's resamples. All the copies of a subject stay in its fold."""
        parts = np.asarray(self.data.weights)[None] if self.folds is None else self.folds
        cluster = None if self.data.cluster is None else np.tile(self.data.cluster, len(parts))
        drawn = Resampler(parts.ravel(), cluster, seed)(np.array([replicate]), 1).reshape(parts.shape)
        data = replace_fields(self.data, weights=drawn.sum(axis=0))
        return dataclasses.replace(self, data=data, folds=None if self.folds is None else drawn)

    def descent(self, tolerance: float = _TIGHT) -> Descent:
        """Return a descent from the top of the path."""
        return Descent(self.data, self.options, self.candidates, self.l1_ratio, tolerance)

    def path(self) -> Path:
        """Return the fits along the whole path, or as far as there are any."""
        points: list[Point] = []
        with on_one_thread():
            descent = self.descent()
            penalties = self._penalties_from(descent.largest)
            try:
                for penalty in penalties:
                    points.append(descent.move_to(penalty))
            except PathEnded as ending:
                return Path(penalties[: len(points)], points, str(ending))
        return Path(penalties, points, None)

    def held_out(self, penalties: np.ndarray) -> HeldOut:
        """Score every fold at these penalties."""
        by_row = []
        by_fold = []
        ending = None
        with on_one_thread():
            try:
                for logliks in self._each_held_out(penalties):
                    by_row.append(logliks.sum(axis=0))
                    by_fold.append(logliks.sum(axis=1))
            except PathEnded as error:
                ending = str(error)
        return HeldOut(np.array(by_row), np.array(by_fold), ending)

    def chosen_again(self, penalty: float | None) -> tuple[Descent, Point]:
        """Return the fit at a penalty, or for `None` at the cross-validated one. It may raise `PathEnded`."""
        descent = self.descent(_LOOSE)
        if penalty is None:
            penalty = self._best_of(self._penalties_from(descent.largest))
        return descent, descent.move_to(penalty)

    def _best_of(self, penalties: np.ndarray) -> float:
        """The smallest penalties cost the most, so the search ends once it is well past its best."""
        totals = []
        try:
            for logliks in self._each_held_out(penalties):
                totals.append(logliks.sum())
                if max(totals[-_TIMES_BELOW:]) < max(totals) - _FAR_BELOW:
                    break
        except PathEnded:
            if not totals:
                raise
        return float(penalties[np.argmax(totals)])

    def _penalties_from(self, largest: float) -> np.ndarray:
        if not isinstance(self.penalties, int):
            return self.penalties
        if largest == 0:
            raise DataError("There is nothing for the lasso to choose: every term is constant, or is in `keep`.")
        is_wide = len(self.candidates.x) > np.count_nonzero(self.sample.data.weights)
        return largest * np.geomspace(1, _LEAST_SHARE_IF_WIDE if is_wide else _LEAST_SHARE, self.penalties)

    def _each_held_out(self, penalties: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each penalty's held-out log-likelihoods, by fold and row. A fold has its own scaling, knots and λ."""
        assert self.folds is not None
        independent = replace_fields(self.data, cluster=None)
        descents = {}
        for fold in np.flatnonzero(self.folds.any(axis=1)):
            training = replace_fields(self.data, weights=np.delete(self.folds, fold, axis=0).sum(axis=0))
            descents[fold] = Descent(training, self.options, self.candidates, self.l1_ratio, _LOOSE)

        is_possible = None
        for penalty in penalties:
            logliks = np.zeros(self.folds.shape)
            for fold, descent in descents.items():
                point = descent.move_to(penalty)
                rows = np.flatnonzero(self.folds[fold])
                offset = independent.offset + point.linear_predictor(self.candidates)
                held_out = take_rows(replace_fields(independent, offset=offset), rows)
                with np.errstate(all="ignore"):
                    logliks[fold, rows] = held_out_log_likelihoods(descent.baseline_of(point), held_out)
            # An event where a fold's baseline has no hazard at all says nothing of the penalty.
            if is_possible is None:
                is_possible = np.isfinite(logliks)
            yield self.folds * np.where(is_possible, np.where(np.isnan(logliks), -np.inf, logliks), 0)
