"""The subjects that risks are scored on, and the times at which their visits allow that."""

from typing import NamedTuple, Self

import numpy as np

from jaxmpl.frames.sample import Sample
from jaxmpl.frames.subjects import look_split
from jaxmpl.laws.states.competing import UNKNOWN
from jaxmpl.runtime.errors import DataError, DataWarning, warn

# With fewer subjects than this on either side of a time, the normal approximation fails.
_FEW_SUBJECTS = 10

# The gap in the visits around a time runs to the third on each side, so that a stray one does not close it.
_STRAY_VISITS = 2

# A time is in a gap if the nearer end is farther than this share of it.
_NEAR = 0.25

# In a gap, the scores are interpolated if over the first of these shares of the events may be on either side of the
# time. They are refused if over the second are, and the gap's end is so many times as late as its start.
_SOME_UNPLACED = 0.1
_MOST_UNPLACED = 0.5
_WIDEST_GAP = 4.0


class Cohort(NamedTuple):
    """These are some subjects' outcomes, with one cause singled out.

    Attributes:
        may_be: Whether each event may be of that cause; and in a second column, if any is, of another.
        weights: Counts, or sampling weights with a mean of 1.
        cluster: The codes of the groups that are independent, unless each subject is.
    """

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray
    may_be: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None

    @property
    def has_event(self) -> np.ndarray:
        """This marks the rows that are not right censored."""
        return np.isfinite(self.right)

    def take(self, rows: np.ndarray) -> Self:
        """Return some of the rows."""
        return type(self)(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]

    def of_cause(self, codes: np.ndarray, cause: int) -> Self:
        """Single out one cause. `codes` has that of each row's event, or `UNKNOWN`."""
        may_be_another = self.has_event & (codes != cause)
        if not may_be_another.any():
            return self
        may_be_this = self.has_event & ((codes == cause) | (codes == UNKNOWN))
        return self._replace(may_be=np.c_[may_be_this, may_be_another])


def cohort_of(sample: Sample) -> Cohort:
    """Return the rows of a sample, with all their events taken for one cause."""
    data = sample.data
    if sample.subjects is not None or look_split(data):
        raise DataError(
            "Scores need one row for each subject, but these rows begin where others end, as start-stop rows and "
            "repeated events do. Keep each subject's first event, with the risk that was predicted at the start."
        )
    right = np.asarray(data.right)
    return Cohort(
        entry=np.zeros(len(right)) if data.entry is None else np.asarray(data.entry),
        left=np.asarray(data.left),
        right=right,
        may_be=np.isfinite(right)[:, None],
        weights=np.asarray(data.weights),
        cluster=None if data.cluster is None else np.asarray(data.cluster),
    )


def check_time(cohort: Cohort, time: float) -> None:
    """Raise `DataError` if the visits say nothing of this time, and warn if they say little. Every row has weight."""
    is_certain = cohort.may_be[:, 0] & ~cohort.may_be[:, 1:].any(axis=1)
    is_case = is_certain & (cohort.right <= time)
    if not is_case.any():
        first = cohort.right[is_certain].min(initial=np.inf)
        remedy = f"The first that is known is by {first:g}." if first < np.inf else "These rows have no such event."
        raise DataError(f"No event is known to have happened by the time {time:g}, so it cannot be scored. {remedy}")

    outlasts = (cohort.left >= time) & (cohort.right > time) & (cohort.entry < time)
    if not outlasts.any():
        last = cohort.left[cohort.entry < time].max()
        raise DataError(
            f"No one is known to have been free of the event at the time {time:g}, so it cannot be scored. "
            f"The last time at which anyone was is {last:g}."
        )

    n_cases = cohort.weights @ is_case
    _check_gap(cohort, time, n_cases)
    for count, who in ((n_cases, "had the event by"), (cohort.weights @ outlasts, "been free of the event at")):
        if count < _FEW_SUBJECTS:
            warn(
                f"Fewer than {_FEW_SUBJECTS} subjects are known to have {who} the time {time:g}, so its scores and "
                "their intervals are rough.",
                DataWarning,
            )


def _check_gap(cohort: Cohort, time: float, n_cases: float) -> None:
    """Look for a stretch around the time in which no one was seen, though many had their events."""
    n_unplaced = cohort.weights @ (cohort.may_be[:, 0] & (cohort.left < time) & (time < cohort.right))
    unplaced = n_unplaced / (n_unplaced + n_cases)
    if unplaced <= _SOME_UNPLACED:
        return

    origin = cohort.entry.min()
    visits = np.sort(np.r_[cohort.left[cohort.left > cohort.entry], cohort.right[cohort.has_event]])
    start = visits[visits <= time][-1 - _STRAY_VISITS :].min()
    end = visits[visits >= time][: 1 + _STRAY_VISITS].max()
    if min(time - start, end - time) <= _NEAR * (time - origin):
        return
    gap = f"Hardly anyone was seen between {start:g} and {end:g}"
    if unplaced > _MOST_UNPLACED and end - origin > _WIDEST_GAP * (start - origin):
        raise DataError(f"{gap}, so the visits say nothing of the time {time:g}. Choose a time near a visit.")
    warn(f"{gap}, so the scores at {time:g} rest on interpolation. A time near a visit is safer.", DataWarning)
