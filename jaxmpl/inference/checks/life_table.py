"""A fit's life table has the events observed in each period, beside those that the fit expects there.

An interval's event is shared among the periods in proportion to the fitted hazard. The observed less the expected
is then the score for a factor on that period's hazard, and their ratio is one step toward the unsmoothed curve.
"""

from typing import NamedTuple

import numpy as np

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.evaluation import baselines_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.inference.row_terms import Part

_MOST_PERIODS = 20

# If there are more than two periods, each has about this many events for each stratum, or more.
_LEAST_EVENTS = 5

# Of a row's scalars, only this one holds its event: it is the hazard at its exact time, or across its interval.
_EVENT_SCALAR = "d"


class LifeTable(NamedTuple):
    """Each array of a life table has a row for each stratum and a column for each period.

    Attributes:
        observed: The events, shared among the periods.
        expected: The events that the fit expects.
        tied: The observed events that are exactly at the period's end.
        exposed: The expected events times each centred covariate, on a further axis.
        squared: The expected events, with each row's weight squared if weights are not counts.
    """

    observed: np.ndarray
    expected: np.ndarray
    tied: np.ndarray
    exposed: np.ndarray
    squared: np.ndarray


class Periods:
    """The periods of a life table hold about equal numbers of events.

    Attributes:
        ends: The time at which each period ends.
        grid: A fine grid of times, which includes the `ends`.
        curves: The fitted `H0` of each stratum on the `grid`.
        rises: The rise of each stratum's `H0` across each period.
    """

    def __init__(self, training: Training) -> None:
        solution = training.solution
        self.ends = _period_ends(training)
        self.grid = np.union1d(refined(solution.basis.breaks(), 12), self.ends)
        theta = np.reshape(solution.params.theta, (training.sample.data.n_strata, -1))
        self.curves = baselines_at(solution.basis, theta, self.grid)
        self._curves_at_ends = self.curves[:, np.searchsorted(self.grid, self.ends)]
        self.rises = np.diff(self._curves_at_ends, prepend=0)

    def tabulate(self, part: Part) -> LifeTable:
        """Return these rows' share of the life table."""
        shape = (part.data.n_strata, len(self.ends))
        table = LifeTable(
            observed=np.zeros(shape),
            expected=np.zeros(shape),
            tied=np.zeros(shape),
            exposed=np.zeros((*shape, part.data.x.shape[1])),
            squared=np.zeros(shape),
        )
        for scalar in part.pieces:
            self._add_pieces(table, part, scalar)
        return table

    def _add_pieces(self, table: LifeTable, part: Part, scalar: str) -> None:
        """Add to the table, in place, the pieces of time that make up one of the rows' scalars."""
        data = part.data
        design = part.rows.design
        pieces = part.pieces[scalar]
        holds_events = scalar == _EVENT_SCALAR

        # These arrays have an entry for each piece.
        row = pieces.row
        weights = np.asarray(data.weights)[row]
        variance_weights = weights if data.cluster is None else weights**2
        is_exact = np.asarray(design.exact)[row]
        is_event = np.asarray(design.exact | design.interval)[row] & holds_events
        observed = np.where(is_event, pieces.value / np.asarray(part.rows.scalars[_EVENT_SCALAR])[row], 0)
        score = np.asarray(part.rows.derivatives.first[scalar])[row] * pieces.value
        is_counted = (weights > 0) & (pieces.value != 0)
        if holds_events:
            is_counted &= is_event

        for stratum in range(data.n_strata):
            in_stratum = True if data.strata is None else data.strata[row] == stratum
            chosen = np.flatnonzero(is_counted & in_stratum)
            stop = pieces.stop[chosen]
            shares = self._shares(stratum, pieces.start[chosen], stop)
            expected = observed[chosen] - score[chosen]
            weighted = expected * weights[chosen]
            table.expected[stratum] += shares @ weighted
            table.exposed[stratum] += shares @ (weighted[:, None] * pieces.x[chosen])
            table.squared[stratum] += shares @ (expected * variance_weights[chosen])
            if holds_events:
                events = weights[chosen] * observed[chosen]
                exact = np.flatnonzero(is_exact[chosen])
                period = np.searchsorted(self.ends[:-1], stop[exact])
                is_tied = stop[exact] == self.ends[period]
                table.observed[stratum] += shares @ events
                table.tied[stratum] += np.bincount(period, events[exact] * is_tied, len(self.ends))

    def _shares(self, stratum: int, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the share of the hazard from each `start` to its `stop` that falls in each period, a row for each.

        Where there is no hazard between the two, the whole share goes to the period of `stop`.
        """
        at_start = np.interp(start, self.grid, self.curves[stratum])
        rise = np.interp(stop, self.grid, self.curves[stratum]) - at_start
        has_rise = rise > 0
        # The first row is for the time before any period.
        share_by_end = np.r_[-np.inf, self._curves_at_ends[stratum]][:, None] - at_start
        share_by_end /= np.where(has_rise, rise, 1)
        share_by_end[1:, ~has_rise] = stop[~has_rise] <= self.ends[:, None]
        share_by_end.clip(0, 1, out=share_by_end)
        return np.diff(share_by_end, axis=0)


def _period_ends(training: Training) -> np.ndarray:
    """Return evenly spaced quantiles of the times at which the events were seen."""
    data = training.sample.data
    event_times = np.asarray(data.right)[np.isfinite(data.right) & (data.weights > 0)]
    # Events at the very start join the first period, which then has some time at risk.
    start, end = training.solution.basis.knots[[0, -1]]
    first_after_start = np.min(event_times, where=event_times > start, initial=end)
    event_times = np.maximum(event_times, first_after_start)
    n_periods = len(event_times) // (_LEAST_EVENTS * data.n_strata)
    n_periods = min(max(n_periods, 2), _MOST_PERIODS)
    probabilities = np.arange(1, n_periods + 1) / n_periods
    return np.unique(np.quantile(event_times, probabilities, method="inverted_cdf"))
