"""The lasso's path on one sample, and the choice of a penalty on it by cross-validation."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmpl.engine.options import Options
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.held_out import held_out_log_likelihoods
from jaxmpl.inference.lasso.columns import Candidates
from jaxmpl.inference.lasso.descent import Descent, PathEnded, Point
from jaxmpl.likelihood.observations import Observations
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
    """These are the rows' weighted log-likelihoods, each under the fit to the other folds, with a row for each penalty.

    If they stop short of the last penalty, the `ending` says why.
    """

    logliks: np.ndarray
    ending: str | None


@dataclass(frozen=True)
class Lasso:
    """This is all that the lasso is asked to do, so that it can be done again with other weights.

    Attributes:
        sample: The rows, with all the candidates as their columns.
        data: The same rows with no columns.
        penalties: The penalties of the path, from the largest down; or how many there are to be.
        fold_of_row: The code of each row's fold, or `None` for no cross-validation.
    """

    sample: Sample
    data: Observations
    options: Options
    candidates: Candidates
    l1_ratio: float
    penalties: np.ndarray | int
    fold_of_row: np.ndarray | None

    def with_weights(self, weights: np.ndarray) -> "Lasso":
        """Return the same task on other weights. All the copies of a row stay in one fold."""
        return dataclasses.replace(self, data=replace_fields(self.data, weights=weights))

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
        logliks = []
        with on_one_thread():
            try:
                for of_rows in self._each_held_out(penalties):
                    logliks.append(of_rows)
            except PathEnded as ending:
                return HeldOut(np.reshape(logliks, (len(logliks), len(self.data.left))), str(ending))
        return HeldOut(np.array(logliks), None)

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
            for of_rows in self._each_held_out(penalties):
                totals.append(of_rows.sum())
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
        """Yield the rows' held-out log-likelihoods at each penalty. A fold learns its own scaling, knots and λ."""
        assert self.fold_of_row is not None
        weights = np.asarray(self.data.weights)
        folds = []
        for fold in np.unique(self.fold_of_row[weights > 0]):
            is_held_out = self.fold_of_row == fold
            rows = np.flatnonzero(is_held_out & (weights > 0))
            training = self.with_weights(np.where(is_held_out, 0, weights))
            folds.append((rows, replace_fields(self.data, cluster=None)[rows], training.descent(_LOOSE)))

        is_possible = None
        for penalty in penalties:
            logliks = np.zeros(len(weights))
            for rows, data, descent in folds:
                point = descent.move_to(penalty)
                offset = data.offset + point.linear_predictor(self.candidates)[rows]
                scored = replace_fields(data, offset=offset)
                with np.errstate(all="ignore"):
                    logliks[rows] = weights[rows] * held_out_log_likelihoods(descent.baseline_of(point), scored)
            # An event where a fold's baseline has no hazard at all says nothing of the penalty.
            if is_possible is None:
                is_possible = np.isfinite(logliks)
            yield np.where(is_possible, np.where(np.isnan(logliks), -np.inf, logliks), 0)
