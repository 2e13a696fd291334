"""Every converged fit is checked for answers that come from the smoothing, or from one row, and not from the data.

The checks take one pass over the rows. Their limits are set so that a sound fit very seldom trips them.
"""

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.far_values import columns_along_paths
from jaxmpl.frames.layout import plain_ratios
from jaxmpl.frames.remoteness import FAR, remoteness
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.checks.life_table import LifeTable, Periods
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.row_terms import RowTerms, projected_scores
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.tables.rows import name_rows

# The fitted curve may lie this far from the unsmoothed one, in the standard errors of the latter.
_CURVE_LIMIT = 3.0

# The smoothing may move a coefficient by this many of its standard errors.
_SMOOTHING_LIMIT = 0.5

# One row may move a coefficient by this many of its standard errors.
ROW_LIMIT = 1.5

# More than two rows with far values must move it by this many times that limit, in the errors of the fit without them.
_LIMITS_FOR_SEVERAL = 2.0

# Two rows with far values are tried together if they have this share of a column's sum of squares.
_SHARE_OF_A_PAIR = 0.9

# A row is also tried if it is so remote in a column, and has this share of that column's sum of squares.
_REMOTE = 3.0
_LEAST_SHARE = 0.1

# With enough rows any gap is significant. One below this share of the cumulative hazard does not matter.
_NEGLIGIBLE = 0.05

# A row is left out for a trial if one step predicts this change, or if its leverage could hide one.
SUSPECT_CHANGE = 1.1
_SUSPECT_LEVERAGE = 0.8

# Each trial is a fit, so no more than this many such rows are tried.
_MOST_TRIALS = 2


@np.errstate(all="ignore")
def safety_warnings(training: Training) -> list[str]:
    """Return the warnings of the checks that this fit trips."""
    # A baseline with nothing to smooth is the user's own choice of model.
    basis = training.solution.basis
    with jax.enable_x64(True):
        is_smoothed = basis.size > basis.nullity
    periods = Periods(training) if is_smoothed else None
    tables = []
    suspicion = []
    for part in training.parts():
        if periods is not None:
            tables.append(periods.tabulate(part))
        suspicion.append(_suspicion(training, part.data, part.rows))

    warnings = [_deciding_rows(training, np.concatenate(suspicion))]
    if periods is not None:
        table = LifeTable._make(np.sum(parts, axis=0) for parts in zip(*tables, strict=True))
        warnings.append(_shifted_coefficient(training, table) or _distant_curve(training, periods, table))
    return [text for text in warnings if text]


@np.errstate(all="ignore")
def warnings_of_rows(training: Training) -> list[str]:
    """Return the warning of a row that decides a coefficient, for a fit whose rows make no life table."""
    watched = plain_ratios(training.sample.layout)
    if not len(training.solution.se):
        return []
    changes = np.abs(training.influence() / training.solution.se)[:, watched].max(axis=1, initial=0)
    warning = _deciding_rows(training, np.minimum(training.sample.data.weights, 1) * changes / SUSPECT_CHANGE)
    return [warning] if warning else []


def _distant_curve(training: Training, periods: Periods, table: LifeTable) -> str | None:
    """Return a warning if, at the end of some period, the cumulative hazard is far from Nelson and Aalen's."""
    per_event = np.where(table.expected > 0, periods.rises / table.expected, 0)
    fitted = np.cumsum(per_event * table.expected, axis=1)
    gap = np.cumsum(per_event * table.observed, axis=1) - fitted
    # Anywhere within a jump of the unsmoothed curve counts as no gap.
    gap_before_jump = gap - per_event * table.tied
    gap = np.clip(0, gap_before_jump, gap)
    variance = np.where(per_event > 0, table.squared * np.maximum(table.observed / table.expected, 1), 0)
    distance = np.abs(gap) / np.sqrt(np.cumsum(per_event**2 * variance, axis=1))
    distance = np.where(np.abs(gap) > _NEGLIGIBLE * fitted, distance, 0)
    stratum, period = np.unravel_index(np.argmax(distance), distance.shape)
    # The limit has Bonferroni's correction for the number of strata.
    limit = -ndtri(ndtr(-_CURVE_LIMIT) / len(distance))
    if not distance[stratum, period] > limit:
        return None

    levels = training.sample.layout.strata.labels()
    where = f" in the stratum {levels[stratum]!r}" if levels else ""
    side = "low" if gap[stratum, period] > 0 else "high"
    return (
        f"The fitted curve is far from the unsmoothed one{where}: at time {periods.ends[period]:g}, its cumulative "
        f"hazard is {distance[stratum, period]:.1f} standard errors too {side}. "
        f"Predictions there are not to be trusted. {_advice(training)}"
    )


def _shifted_coefficient(training: Training, table: LifeTable) -> str | None:
    """Return a warning if a coefficient would move far when each period's hazard is set free.

    The move is one step in `β` along the score of Cox's partial likelihood, in periods.
    """
    solution = training.solution
    names = training.sample.layout.expansion.names
    covariance = np.asarray(solution.covariance)[: len(names), : len(names)]
    excess = np.where(table.expected > 0, table.observed / table.expected - 1, 0)
    shift = -covariance @ np.tensordot(excess, table.exposed, 2)
    distance = _in_standard_errors(training, shift)
    if not distance.max(initial=0) > _SMOOTHING_LIMIT:
        return None
    term = np.argmax(distance)
    return (
        f"The coefficient of {names[term]!r} depends on the knots and the smoothing: with a free baseline it would "
        f"move about {distance[term]:.1f} standard errors, from {solution.params.beta[term]:.3g} toward "
        f"{solution.params.beta[term] + shift[term]:.3g}. {_advice(training)}"
    )


def _in_standard_errors(training: Training, change: np.ndarray) -> np.ndarray:
    """Return the size of a change in `β`, in standard errors.

    It is zero for the coefficients of a penalized term or a spline, which are not read one by one.
    """
    watched = plain_ratios(training.sample.layout)
    distance = np.zeros(len(change))
    distance[watched] = np.nan_to_num(np.abs(change) / training.solution.se)[watched]
    return distance


def _advice(training: Training) -> str:
    is_default = training.solution.basis.on_log_scale
    remedy = "more `knots`" if is_default else "the default `basis`, `knots` and `smoothing`"
    tracking = training.sample.layout.tracking
    plot = "cox_snell" if tracking and tracking.columns else "turnbull"
    return f'Look at the "{plot}" plot, and try {remedy}.'


def _suspicion(training: Training, data: Observations, rows: RowTerms) -> np.ndarray:
    """Return a figure for each row, which is above 1 if the row may decide a coefficient."""
    solution = training.solution
    watched = plain_ratios(training.sample.layout)
    covariance = np.asarray(solution.covariance)
    # Of a row that counts several subjects, only one is left out.
    weights = np.minimum(data.weights, 1) if data.cluster is None else np.asarray(data.weights)

    x = np.asarray(rows.design.matrices["eta"])[watched].T
    information = -weights * np.asarray(rows.derivatives.second["eta", "eta"])
    eta_variance = np.sum(x @ covariance[np.ix_(watched, watched)] * x, axis=1)
    leverage = np.clip(information * eta_variance, 0, 0.99)

    influence = projected_scores(rows.design, rows.derivatives.first, solution.params, covariance[:, watched])
    # NumPy is slow to reduce a short last axis.
    in_errors = np.abs(influence.T, order="C") / solution.se[watched, None]
    largest_influence = in_errors.max(axis=0, initial=0)
    change = weights * largest_influence / (1 - leverage)
    return np.nan_to_num(np.maximum(change / SUSPECT_CHANGE, leverage / _SUSPECT_LEVERAGE))


def _deciding_rows(training: Training, suspicion: np.ndarray) -> str | None:
    """Return a warning if one row, or a few, decide a coefficient. Suspects are confirmed by a fit without them."""
    sample = training.sample
    suspects = np.flatnonzero(suspicion > 1)
    influential = suspects[np.argsort(-suspicion[suspects])][:_MOST_TRIALS].tolist()
    remote = remote_rows(sample) + _latest_row(training)
    trials = remote + [[row] for row in influential if [row] not in remote]
    names = _slope_names(sample)
    before, se = _slopes(sample, training.solution)
    for rows in trials:
        refitted = training.refit().with_data(without_rows(sample.data, rows)).solve()
        after, se_after = _slopes(sample, refitted)
        unit = unit_of_change(len(rows), se, se_after)
        # A row that is only influential is judged by the plain ratios.
        watched = list(names) if rows in remote else plain_ratios(sample.layout)
        distance = np.nan_to_num(np.abs(after - before) / unit)[watched]
        if refitted.converged and distance.max(initial=0) > ROW_LIMIT:
            term = watched[np.argmax(distance)]
            who = "One row decides" if len(rows) == 1 else "A few far values decide"
            whose = "that row's" if len(rows) == 1 else "those"
            return (
                f"{who} the coefficient of {names[term]}: without {name_rows(sample.index[rows])} "
                f"it would be {after[term]:.3g}, not {before[term]:.3g}. Check {whose} values."
            )
    return None


def unit_of_change(n_left_out: int, se: ArrayLike, se_after: ArrayLike) -> np.ndarray:
    """Return the errors to judge a trial by. Without several rows, a skewed column's coefficient is far less sure."""
    if n_left_out == 1:
        return np.asarray(se)
    limits = 1 if n_left_out == 2 else _LIMITS_FOR_SEVERAL
    return np.fmax(se, limits * np.asarray(se_after))


def _latest_row(training: Training) -> list[list[int]]:
    """Return a trial without a row that far outlasts the rest. A distribution's shape would bend to hide it."""
    if not (training.solution.basis.is_parametric and training.solution.params.beta.size):
        return []
    times = np.where(np.asarray(training.sample.data.weights) > 0, training.sample.data.left, 0)
    if len(times) < 2 or times.max() <= _REMOTE * np.partition(times, -2)[-2]:
        return []
    return [[int(times.argmax())]]


def _slopes(sample: Sample, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, followed by the slopes of the law's own formula, and then their standard errors."""
    formula = sample.layout.law_formula
    if formula is None:
        return np.asarray(solution.params.beta), np.asarray(solution.se)
    slopes = np.append(solution.params.beta, solution.block(formula.keyword)[1:])
    return slopes, np.append(solution.se, solution.block_se(formula.keyword)[1:])


def _slope_names(sample: Sample) -> dict[int, str]:
    """Name the `_slopes` by position, but not the bends of an `s` or the changes of a `tv`, which follow one row."""
    expansion = sample.layout.expansion
    means = [position for position, name in enumerate(expansion.names) if name.endswith("[mean]")]
    names = {position: repr(expansion.names[position]) for position in sorted({*expansion.ratios, *means})}
    formula = sample.layout.law_formula
    if formula is not None:
        for position, name in enumerate(formula.covariates.names, len(expansion.names)):
            names[position] = f"{name!r} in `{formula.keyword}`"
    return names


def remote_rows(sample: Sample) -> list[list[int]]:
    """Return up to three sets of rows to leave out for a trial.

    One is the row that stands out most from its column. Rows with far values would hide each other, so another set has
    them all, and the last has any two that dwarf the rest.
    """
    n_coefficients = len(sample.layout.expansion.names)
    columns = [position for position in _slope_names(sample) if position < n_coefficients]
    x, row_of_measurement = columns_along_paths(sample, columns)
    if sample.layout.law_formula is not None:
        x = np.c_[x, np.asarray(sample.data.law_x)[row_of_measurement]]
    distance = remoteness(x)
    if distance.max(initial=0) <= _REMOTE:
        return []

    # The measurements are in the order of their rows, and a row is as remote as its most remote one.
    rows, first_measurements = np.unique(row_of_measurement, return_index=True)
    distance = np.maximum.reduceat(distance, first_measurements)
    shares_by_column = np.where(distance > _REMOTE, distance**2 / np.sum(distance**2, axis=0), 0)
    shares = shares_by_column.max(axis=1)
    far_rows = rows[(distance > FAR).any(axis=1)].tolist()
    trials = []
    if shares.max() > _LEAST_SHARE:
        trials.append([int(rows[np.argmax(shares)])])
    if len(far_rows) > 1:
        trials.append(far_rows)
    if len(far_rows) > 2:
        pair = _dominant_pair(np.where(distance > FAR, shares_by_column, 0))
        if pair is not None:
            trials.append(rows[pair].tolist())
    return trials


def _dominant_pair(shares: np.ndarray) -> np.ndarray | None:
    """Return the positions, in order, of two rows that between them have nearly all of one column's `shares`."""
    pairs = np.argpartition(shares, -2, axis=0)[-2:]
    shares_of_pairs = np.take_along_axis(shares, pairs, axis=0)
    column = np.argmax(shares_of_pairs.sum(axis=0))
    largest = shares_of_pairs[:, column]
    if largest.sum() > _SHARE_OF_A_PAIR and largest.all():
        return np.sort(pairs[:, column])
    return None


def without_rows(data: Observations, rows: list[int]) -> Observations:
    """Return the data without these rows, or without one subject of a single row that counts several.

    The centre moves too, since a far value can drag it so far that every other row's risk would overflow.
    """
    weights = np.array(data.weights)
    is_one_subject = data.cluster is None and len(rows) == 1
    weights[rows] = np.maximum(weights[rows] - 1, 0) if is_one_subject else 0
    return replace_fields(data, weights=weights, center=weights @ data.x / weights.sum())
