"""The concordance of risk scores is the share of the pairs whose order is known that the scores put in that order.

One row's event is known to come first if its right end is no later than the other's left end, unless both are the same
exact time. The other must be in the same stratum, and have entered before that right end. Equal scores count a half.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.new_data.profiles import baseline_profiles, new_profiles
from jaxmpl.inference.fitted import Fitted
from jaxmpl.likelihood.history import periods
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.libraries import as_frame


def linear_predictor(fitted: Fitted, newdata: object) -> pd.Series:
    """Return each row's linear predictor against the baseline, with its offset. The default rows are the fit's."""
    layout = fitted.layout
    if fitted.solution.law.shapes is not None:
        raise DataError("A model with a `tv` term has no one linear predictor: it changes with time. Use `effect`.")
    if newdata is None:
        sample = fitted.rows_for("The linear predictor of the fit's own rows").sample
        x = np.asarray(sample.data.x)
        offset = np.asarray(sample.data.offset)
        index = sample.index
    else:
        frame = as_frame(newdata)
        profiles = new_profiles(layout, frame)
        x = profiles.x
        offset = profiles.offset
        index = frame.index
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
    """Return the concordance of the model's risk scores on these rows.

    Where covariates or effects change, a pair is compared by the scores at the right end of the earlier event.
    """
    solution = fitted.solution
    n_rows = len(data.left)
    entry = np.full(n_rows, -np.inf) if data.entry is None else np.asarray(data.entry)
    strata = np.zeros(n_rows, int) if data.strata is None else np.asarray(data.strata)
    left = np.asarray(data.left)
    right = np.asarray(data.right)
    if data.history is None:
        row = np.arange(n_rows)
        x = np.asarray(data.x)
    else:
        # Each period of a history is a spell, and an event belongs to the one that holds its right end.
        row = np.asarray(data.history.row)
        x = np.asarray(data.history.x)
        starts, stops = periods(data.history)
        holds_event = (starts < right[row]) & (right[row] <= stops)
        entry = np.maximum(entry[row], starts)
        left = np.minimum(left[row], stops)
        right = np.where(holds_event, right[row], np.inf)
        shapes = solution.law.shapes
        if shapes is not None:
            edges = np.asarray(shapes.edges)
            middles = np.append((edges[:-1] + edges[1:]) / 2, np.nextafter(edges[-1], np.inf))
            cell = np.searchsorted(edges[1:], starts, "right")
            x = x * shapes.at(middles)[cell]

    # A matrix product may round equal rows differently, and so break their tie.
    score = np.asarray(data.offset)[row] + np.sum(x * solution.params.beta, axis=1)
    score = fitted.findings.risk_scores(fitted, data, row, score)
    weights = np.asarray(data.weights)[row]
    return concordance(Spells(entry=entry, left=left, right=right, score=score, weights=weights, strata=strata[row]))


def concordance(spells: Spells) -> float:
    """Return the concordance, in which a pair counts as the product of its weights.

    If no pair's order is known, the result is NaN, with a warning.
    """
    entry, left, right, score, weights, strata = spells
    is_exact = left == right

    # The sweep goes back in time, in steps of three kinds. A spell joins those at risk at its left end, and leaves
    # them at its entry. At its right end, its event is compared with all that are then at risk.
    joins = np.flatnonzero(entry < left)
    leaves = joins[entry[joins] > -np.inf]
    events = np.flatnonzero(np.isfinite(right))
    spell = np.r_[joins, leaves, events]
    times = np.r_[left[joins], entry[leaves], right[events]]
    risk_changes = np.r_[weights[joins], -weights[leaves], np.zeros(len(events))]
    event_weights = np.r_[np.zeros(len(joins) + len(leaves)), weights[events]]

    # Among steps at one time, exact events are compared before their spells join, and the other events after.
    join_turns = np.where(is_exact[joins], 2, 0)
    event_turns = np.where(is_exact[events], 1, 3)
    turns = np.r_[join_turns, np.zeros(len(leaves), int), event_turns]
    order = np.lexsort((turns, -times, strata[spell]))

    _, ranks = np.unique(score, return_inverse=True)
    spell = spell[order]
    concordant, tied, comparable = _pair_weights(ranks[spell], strata[spell], risk_changes[order], event_weights[order])
    if not comparable > 1e-12 * weights.max(initial=0) ** 2:
        warn("No two rows have events whose order is known, so the concordance is NaN.", DataWarning)
        return np.nan
    return float((concordant + tied / 2) / comparable)


def _pair_weights(
    ranks: np.ndarray, groups: np.ndarray, risk_changes: np.ndarray, event_weights: np.ndarray
) -> tuple[float, float, float]:
    """Return three parts of `_sum_over_pairs`: where the earlier step has a lower rank, an equal one, and any.

    Each bit of the ranks in turn, from the highest, splits every group in two and keeps its order. That is one pass.
    A pair is counted as lower by the bit that parts it, so the pairs that are never parted have equal ranks.
    """
    groups = groups.astype(np.int64)
    comparable = _sum_over_pairs(groups, risk_changes, event_weights)
    concordant = 0.0
    n_bits = int(ranks.max(initial=0)).bit_length()
    for bit in reversed(range(n_bits)):
        high = (ranks >> bit) & 1
        concordant += _sum_over_pairs(groups, risk_changes * (1 - high), event_weights * high)
        order = np.r_[np.flatnonzero(high == 0), np.flatnonzero(high)]
        ranks = ranks[order]
        groups = (2 * groups + high)[order]
        risk_changes = risk_changes[order]
        event_weights = event_weights[order]
    tied = _sum_over_pairs(groups, risk_changes, event_weights)
    return concordant, tied, comparable


def _sum_over_pairs(groups: np.ndarray, risk_changes: np.ndarray, event_weights: np.ndarray) -> float:
    """Return `Σ event_weights[i] risk_changes[j]` over the `j` before `i` in its group, whose steps are adjacent."""
    sums_before = np.cumsum(risk_changes) - risk_changes
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    sizes = np.diff(starts, append=len(groups))
    at_risk = sums_before - np.repeat(sums_before[starts], sizes)
    return float(event_weights @ at_risk)
