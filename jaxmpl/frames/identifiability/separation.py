"""Finding coefficients that are infinite, because their columns separate the early events from the later rows."""

import numpy as np

from jaxmpl.likelihood.observations import Observations

# The quick test compares so many early rows with so many late ones.
_ROWS_OF_QUICK_TEST = 50


def separating_columns(data: Observations, terms: dict[str, list[int]], beta: np.ndarray) -> np.ndarray:
    """Return a mask of the columns along which the likelihood of a free baseline rises for ever.

    That happens when, in some direction, no row that is known to outlast an event has a higher risk.
    The penalty can keep such an estimate finite, but its size then means nothing. The directions tried
    are each column, each factor against its reference level, and the estimate itself.

    Args:
        data: The rows of the fit.
        terms: The positions of each term's coefficients.
        beta: The estimate.
    """
    n_columns = len(beta)
    if n_columns == 0:
        return np.zeros(0, bool)

    whole_terms = [np.isin(np.arange(n_columns), positions) for positions in terms.values() if len(positions) > 1]
    estimate = np.where(np.isfinite(beta), beta, 0)
    directions = np.vstack([np.eye(n_columns), *whole_terms, estimate])
    if data.strata is None and _early_and_late_overlap(data, directions):
        return np.zeros(n_columns, bool)

    # The first directions are the columns themselves, which need no product.
    x = np.asarray(data.x)
    risk_scores = np.hstack([x, x @ directions[n_columns:].T])
    separates = _separating_scores(data, risk_scores)

    # Name the narrowest explanation.
    of_columns = slice(n_columns)
    of_terms = slice(n_columns, -1)
    of_estimate = slice(-1, None)
    for candidates in (of_columns, of_terms, of_estimate):
        if separates[candidates].any():
            separating_directions = directions[candidates][separates[candidates]]
            return (separating_directions != 0).any(axis=0)
    return np.zeros(n_columns, bool)


def _separating_scores(data: Observations, risk_scores: np.ndarray) -> np.ndarray:
    """Return whether each column of scores separates.

    It does if, within strata, events are outlasted by rows with a higher score or by rows with a lower, but not both.
    """
    left = np.asarray(data.left)
    right = np.asarray(data.right)
    is_used = np.asarray(data.weights) > 0

    outlasted_by_higher = np.zeros(risk_scores.shape[1], bool)
    outlasted_by_lower = np.zeros(risk_scores.shape[1], bool)
    for stratum in range(data.n_strata):
        in_stratum = is_used if data.strata is None else is_used & (data.strata == stratum)
        rows = np.flatnonzero(in_stratum)

        # With the latest left ends first, the rows that outlast any one event are a leading run.
        rows = rows[np.argsort(-left[rows])]
        n_survivors = np.searchsorted(-left[rows], -right[rows], side="right")
        is_outlasted = n_survivors > 0
        last_survivor = n_survivors[is_outlasted] - 1

        event_scores = risk_scores[rows[is_outlasted]]
        highest_survivor = np.maximum.accumulate(risk_scores[rows])[last_survivor]
        lowest_survivor = np.minimum.accumulate(risk_scores[rows])[last_survivor]
        outlasted_by_higher |= (highest_survivor > event_scores).any(axis=0)
        outlasted_by_lower |= (lowest_survivor < event_scores).any(axis=0)
    return outlasted_by_higher != outlasted_by_lower


def _early_and_late_overlap(data: Observations, directions: np.ndarray) -> bool:
    """Return whether a few rows on either side of one time already show that no direction separates.

    This is the quick test, which needs no sort.
    """
    x = np.asarray(data.x)
    left = np.asarray(data.left)
    right = np.asarray(data.right)
    is_used = np.asarray(data.weights) > 0

    event_ends = right[right < np.inf]
    middle_time = event_ends.sum() / max(len(event_ends), 1)
    early_rows = np.flatnonzero((right <= middle_time) & is_used)[:_ROWS_OF_QUICK_TEST]
    late_rows = np.flatnonzero((left >= middle_time) & is_used)[:_ROWS_OF_QUICK_TEST]
    if len(early_rows) == 0 or len(late_rows) == 0:
        return False

    early_scores = directions @ x[early_rows].T
    late_scores = directions @ x[late_rows].T
    late_above_early = late_scores.max(axis=1) - early_scores.min(axis=1)
    early_above_late = early_scores.max(axis=1) - late_scores.min(axis=1)
    # A product may round equal rows differently.
    slack = 1e-9 * np.abs(early_scores).max(axis=1)
    return bool((np.minimum(late_above_early, early_above_late) > slack).all())


def runaway_columns(data: Observations, beta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return a mask of the columns that the engine most likely meant, when it found a coefficient infinite.

    They are those whose estimate, or whose standard error, moves the linear predictor furthest.
    """
    magnitude = np.fmax(np.abs(beta), np.sqrt(np.abs(variance)))
    largest_effect = np.nan_to_num(magnitude * reach(data))
    return largest_effect >= 0.2 * largest_effect.max(initial=0)


def reach(data: Observations) -> np.ndarray:
    """Return the greatest distance of each column from its centre, over all rows and all times."""
    x = data.x if data.history is None else data.history.x
    return np.abs(np.asarray(x) - data.center).max(axis=0)
