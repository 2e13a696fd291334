"""A fit's life table: the events observed in each period, beside those that the fit expects there.

An interval's event is shared among the periods in proportion to the fitted hazard. The observed less the expected
is then the score for a factor on that period's hazard, and their ratio is one step toward the unsmoothed curve.
"""

from typing import NamedTuple

import numpy as np

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.evaluation import basis_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.inference.row_terms import Part

_MOST_PERIODS, _LEAST_EVENTS = 20, 5


class LifeTable(NamedTuple):
    """Each array has a row for each stratum and a column for each period.

    Attributes:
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
    """They hold about equal numbers of events. `rises` has the fitted `H0` of each stratum across each.

    `curves` has each stratum's `H0` on a fine `grid`.
    """

    def __init__(self, training: Training) -> None:
        data, solution = training.sample.data, training.solution
        events = np.asarray(data.right)[np.isfinite(data.right) & (data.weights > 0)]
        # Events at the very start join the first period, which then has some time at risk.
        start, end = solution.basis.knots[[0, -1]]
        events = np.maximum(events, np.min(events, where=events > start, initial=end))
        count = min(max(len(events) // (_LEAST_EVENTS * data.n_strata), 2), _MOST_PERIODS)
        self.ends = np.unique(np.quantile(events, np.arange(1, count + 1) / count, method="inverted_cdf"))
        self.grid = np.union1d(refined(solution.basis.breaks(), 12), self.ends)
        theta = np.reshape(solution.params.theta, (data.n_strata, -1))
        self.curves = theta @ basis_at(solution.basis, self.grid).integral.T
        self._levels = self.curves[:, np.searchsorted(self.grid, self.ends)]
        self.rises = np.diff(self._levels, prepend=0)

    def tabulate(self, part: Part) -> LifeTable:
        """The share of these rows."""
        data, rows, stretches = part
        weights, shape = np.asarray(data.weights), (data.n_strata, len(self.ends))
        squares = weights ** (1 if data.cluster is None else 2)
        table = LifeTable(
            *(np.zeros((*shape, data.x.shape[1]) if name == "exposed" else shape) for name in LifeTable._fields)
        )
        for name, stretch in stretches.items():
            row, pulls = stretch.row, np.asarray(rows.derivatives.first[name])[stretch.row] * stretch.value
            is_event = np.asarray(rows.design.exact | rows.design.interval)[row] & (name == "d")
            events = np.where(is_event, stretch.value / np.asarray(rows.scalars["d"])[row], 0)
            counted = (weights[row] > 0) & (stretch.value != 0) & (is_event | (name != "d"))
            for stratum in range(data.n_strata):
                own = np.flatnonzero(counted & (True if data.strata is None else data.strata[row] == stratum))
                w, shares = weights[row][own], self._shares(stratum, stretch.start[own], stretch.stop[own])
                expected = shares * (events[own] - pulls[own])
                table.expected[stratum] += expected @ w
                table.exposed[stratum] += (expected * w) @ stretch.x[own]
                table.squared[stratum] += expected @ squares[row][own]
                if name == "d":
                    table.observed[stratum] += shares @ (w * events[own])
                    table.tied[stratum] += (stretch.stop[own] == self.ends[:, None]) @ (
                        w * events[own] * np.asarray(rows.design.exact)[row][own]
                    )
        return table

    def _shares(self, stratum: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """How the hazard from `start` to `end` falls among the periods, a row for each. If none, all is at `end`."""
        low, high = (np.interp(times, self.grid, self.curves[stratum]) for times in (start, end))
        with np.errstate(divide="ignore", invalid="ignore"):
            before = np.clip((self._levels[stratum][:, None] - low) / (high - low), 0, 1)
        return np.diff(np.where(high > low, before, end <= self.ends[:, None]), axis=0, prepend=0)
