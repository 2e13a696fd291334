"""Risk scores, and their concordance: the share of the pairs whose order is known that the scores put in that order.

One row's event is known to come first if its right end is no later than the other's left end, unless both are the same
exact time. The other must be in the same stratum, and have entered before that right end. Equal scores count a half.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.new_data.profiles import baseline_profiles, new_profiles
from jaxmpl.inference.fitted import Fitted
from jaxmpl.likelihood.history import periods
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.libraries import as_frame


def linear_predictor(fitted: Fitted, newdata: Any) -> pd.Series:
    """`Model.linear_predictor`."""
    layout = fitted.layout
    if fitted.solution.law.shapes is not None:
        raise DataError("A model with a `tv` term has no one linear predictor: it changes with time. Use `effect`.")
    if newdata is None:
        sample = fitted.rows_for("The linear predictor of the fit's own rows").sample
        x, offset, index = np.asarray(sample.data.x), np.asarray(sample.data.offset), sample.index
    else:
        frame = as_frame(newdata)
        (x, offset, *_), index = new_profiles(layout, frame), frame.index
    eta = (x - baseline_profiles(layout).x[0]) @ fitted.solution.params.beta + offset
    return pd.Series(eta, index if len(index) == len(eta) else None, name="linear_predictor")


class Spells(NamedTuple):
    """From `entry` to `left` a subject is at risk, with one `score`. Any event lies between `left` and `right`."""

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray
    score: np.ndarray
    weights: np.ndarray
    strata: np.ndarray


def concordance_of(fitted: Fitted, data: Observations) -> float:
    """Where covariates or effects change, a pair is compared by the scores at the right end of the earlier event."""
    solution, count = fitted.solution, len(data.left)
    entry = np.full(count, -np.inf) if data.entry is None else np.asarray(data.entry)
    left, right, row, x = np.asarray(data.left), np.asarray(data.right), np.arange(count), np.asarray(data.x)
    if data.history is not None:
        row, x, (begins, until) = np.asarray(data.history.row), np.asarray(data.history.x), periods(data.history)
        ends_here = (begins < right[row]) & (right[row] <= until)
        entry, left = np.maximum(entry[row], begins), np.minimum(left[row], until)
        right = np.where(ends_here, right[row], np.inf)
        if (shapes := solution.law.shapes) is not None:
            edges = np.asarray(shapes.edges)
            middles = np.append((edges[:-1] + edges[1:]) / 2, np.nextafter(edges[-1], np.inf))
            x = x * shapes.at(middles)[np.searchsorted(edges[1:], begins, "right")]
    # A matrix product may round equal rows differently, and so break their tie.
    score = np.asarray(data.offset)[row] + np.sum(x * solution.params.beta, axis=1)
    score = fitted.findings.risk_scores(fitted, data, row, score)
    strata = np.zeros(count, int) if data.strata is None else np.asarray(data.strata)
    return concordance(Spells(entry, left, right, score, np.asarray(data.weights)[row], strata[row]))


def concordance(spells: Spells) -> float:
    """A pair counts as the product of its weights. With no pair whose order is known, this is NaN."""
    entry, left, right, score, weights, strata = spells
    at_risk, events = np.flatnonzero(entry < left), np.flatnonzero(np.isfinite(right))
    late, exact = at_risk[entry[at_risk] > -np.inf], left == right
    # Going back in time, a spell joins those at risk at its left end, and leaves them at its entry.
    rows, times = np.r_[at_risk, late, events], np.r_[left[at_risk], entry[late], right[events]]
    turns = np.r_[2 * exact[at_risk], np.zeros(len(late), int), 3 - 2 * exact[events]]
    joining = np.r_[weights[at_risk], -weights[late], np.zeros(len(events))]
    asking = np.r_[np.zeros(len(at_risk) + len(late)), weights[events]]
    order = np.lexsort((turns, -times, strata[rows]))
    ranks = np.unique(score, return_inverse=True)[1]
    lower, equal, pairs = _earlier_weights(ranks[rows][order], strata[rows][order], joining[order], asking[order])
    if not pairs > 1e-12 * weights.max(initial=0) ** 2:
        warn("No two rows have events whose order is known, so the concordance is NaN.", DataWarning)
        return np.nan
    return float((lower + equal / 2) / pairs)


def _earlier_weights(ranks: np.ndarray, groups: np.ndarray, joining: np.ndarray, asking: np.ndarray) -> list[float]:
    """`Σ asking[i] joining[j]` over the `j` before `i` in its group: with a lower rank, an equal one, and any.

    Each bit of the ranks in turn, from the highest, splits every group in two and keeps its order. That is one pass.
    """

    def total(asking: np.ndarray, joining: np.ndarray) -> float:
        sums = np.cumsum(joining) - joining
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        return float(asking @ (sums - np.repeat(sums[starts], np.diff(starts, append=len(sums)))))

    groups, lower = groups.astype(np.int64), 0.0
    pairs = total(asking, joining)
    for bit in reversed(range(int(ranks.max(initial=0)).bit_length())):
        high = ranks >> bit & 1
        lower += total(asking * high, joining * (1 - high))
        order = np.r_[np.flatnonzero(high == 0), np.flatnonzero(high)]
        ranks, groups, joining, asking = ranks[order], (2 * groups + high)[order], joining[order], asking[order]
    return [lower, total(asking, joining), pairs]
