"""Checks of every converged fit, for answers that come from the smoothing or from one row and not from the data.

They take one pass over the rows. Their limits are set so that a sound fit very seldom trips them.
"""

import jax
import numpy as np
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

# In standard errors: of the unsmoothed curve, and of a coefficient.
_CURVE_LIMIT, _SMOOTHING_LIMIT, _ROW_LIMIT = 3.0, 0.5, 1.5

# Rows with far values must move it by this many times that limit, in the errors of the fit without them.
_LIMITS_FOR_SEVERAL = 2.0

# A row is also tried if it is so remote in a column, and has this share of that column's sum of squares.
_REMOTE, _LEAST_SHARE = 3.0, 0.1

# With enough rows any gap is significant. One below this share of the cumulative hazard does not matter.
_NEGLIGIBLE = 0.05

# A row is left out for a trial if one step predicts this change, or if its leverage could hide one.
_SUSPECT_CHANGE, _SUSPECT_LEVERAGE, _MOST_TRIALS = 1.1, 0.8, 2


@np.errstate(all="ignore")
def second_opinions(training: Training) -> list[str]:
    """What the user should hear. A baseline with nothing to smooth is the user's own choice of model."""
    solution = training.solution
    periods = Periods(training)
    tables = []
    suspicion = []
    for part in training.parts():
        tables.append(periods.tabulate(part))
        suspicion.append(_suspicion(training, part.data, part.rows))
    table = LifeTable(*(np.sum(parts, axis=0) for parts in zip(*tables, strict=True)))
    found = [_deciding_rows(training, np.concatenate(suspicion))]
    with jax.enable_x64(True):
        smoothed = solution.basis.size > solution.basis.nullity
    if smoothed:
        found += [_shifted_coefficient(training, table) or _distant_curve(training, periods, table)]
    return [text for text in found if text]


def _distant_curve(training: Training, periods: Periods, table: LifeTable) -> str | None:
    """The gap to Nelson and Aalen's curve, in periods. Anywhere within a jump of that curve counts as none."""
    per_event = np.where(table.expected > 0, periods.rises / table.expected, 0)
    fitted = np.cumsum(per_event * table.expected, axis=1)
    gap = np.cumsum(per_event * table.observed, axis=1) - fitted
    gap = np.clip(0, gap - per_event * table.tied, gap)
    variance = np.where(per_event > 0, table.squared * np.maximum(table.observed / table.expected, 1), 0)
    distance = np.abs(gap) / np.sqrt(np.cumsum(per_event**2 * variance, axis=1))
    distance = np.where(np.abs(gap) > _NEGLIGIBLE * fitted, distance, 0)
    stratum, period = np.unravel_index(np.argmax(distance), distance.shape)
    if not distance[stratum, period] > -ndtri(ndtr(-_CURVE_LIMIT) / len(distance)):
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
    """One step in `β` when each period's hazard is set free: the score of Cox's partial likelihood, in periods."""
    solution, names = training.solution, training.sample.layout.expansion.names
    excess = np.where(table.expected > 0, table.observed / table.expected - 1, 0)
    shift = -np.asarray(solution.covariance)[: len(names), : len(names)] @ np.tensordot(excess, table.exposed, 2)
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
    """Zero for the coefficients of a penalized term or a spline, which are not read one by one."""
    watched = np.isin(np.arange(len(change)), plain_ratios(training.sample.layout))
    return np.where(watched, np.nan_to_num(np.abs(change) / training.solution.se), 0)


def _advice(training: Training) -> str:
    is_default = training.solution.basis.on_log_scale
    remedy = "more `knots`" if is_default else "the default `basis`, `knots` and `smoothing`"
    tracking = training.sample.layout.tracking
    return f'Look at the "{"cox_snell" if tracking and tracking.columns else "turnbull"}" plot, and try {remedy}.'


def _suspicion(training: Training, data: Observations, rows: RowTerms) -> np.ndarray:
    """Above 1 for a row that may decide a coefficient. Of a row that counts several subjects, one is left out."""
    solution, own = training.solution, plain_ratios(training.sample.layout)
    covariance, x = np.asarray(solution.covariance), np.asarray(rows.design.matrices["eta"])[own].T
    weights = np.minimum(data.weights, 1) if data.cluster is None else np.asarray(data.weights)
    change = (
        np.abs(projected_scores(rows.design, rows.derivatives.first, solution.params, covariance[:, own]))
        / solution.se[own]
    )
    information = -weights * np.asarray(rows.derivatives.second["eta", "eta"])
    leverage = np.clip(information * np.sum(x @ covariance[np.ix_(own, own)] * x, axis=1), 0, 0.99)
    change = weights * change.max(axis=1, initial=0) / (1 - leverage)
    return np.nan_to_num(np.maximum(change / _SUSPECT_CHANGE, leverage / _SUSPECT_LEVERAGE))


def _deciding_rows(training: Training, suspicion: np.ndarray) -> str | None:
    """A suspect is confirmed by a fit without it. A row that is only influential is judged by the plain ratios."""
    sample, suspects = training.sample, np.flatnonzero(suspicion > 1)
    influential = suspects[np.argsort(-suspicion[suspects])][:_MOST_TRIALS].tolist()
    remote, names = _remote_rows(sample), _slope_names(sample)
    before, errors = _slopes(sample, training.solution)
    for rows in [*remote, *([row] for row in influential if [row] not in remote)]:
        without = training.refit().with_data(_without(sample.data, rows)).solve()
        after, other_errors = _slopes(sample, without)
        # Without several rows, a skewed column's coefficient is far less certain than it was.
        unit = errors if len(rows) == 1 else np.fmax(errors, _LIMITS_FOR_SEVERAL * other_errors)
        watched = list(names) if rows in remote else plain_ratios(sample.layout)
        distance = np.nan_to_num(np.abs(after - before) / unit)[watched]
        if without.converged and distance.max(initial=0) > _ROW_LIMIT:
            term = watched[np.argmax(distance)]
            who, whose = ("One row decides", "that row's") if len(rows) == 1 else ("A few far values decide", "those")
            return (
                f"{who} the coefficient of {names[term]}: without {name_rows(sample.index[rows])} "
                f"it would be {after[term]:.3g}, not {before[term]:.3g}. Check {whose} values."
            )
    return None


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


def _remote_rows(sample: Sample) -> list[list[int]]:
    """The one that stands out most from its column; and all those with far values, which would hide each other."""
    terms = len(sample.layout.names)
    law_x = sample.data.law_x
    x, owners = columns_along_paths(sample, [at for at in _slope_names(sample) if at < terms])
    x = x if law_x is None else np.c_[x, np.asarray(law_x)[owners]]
    distance = remoteness(x)
    if distance.max(initial=0) <= _REMOTE:
        return []
    # The measurements are in the order of their rows.
    rows, firsts = np.unique(owners, return_index=True)
    distance = np.maximum.reduceat(distance, firsts)
    shares = np.where(distance > _REMOTE, distance**2 / np.sum(distance**2, axis=0), 0).max(axis=1)
    alone, far = [int(rows[np.argmax(shares)])], rows[(distance > FAR).any(axis=1)].tolist()
    return [alone] * bool(shares.max() > _LEAST_SHARE) + [far] * (len(far) > 1)


def _without(data: Observations, rows: list[int]) -> Observations:
    """The centre moves too: a far value can drag it so far that every other row's risk would overflow."""
    weights = np.array(data.weights)
    is_one_subject = data.cluster is None and len(rows) == 1
    weights[rows] = np.maximum(weights[rows] - 1, 0) if is_one_subject else 0
    return replace_fields(data, weights=weights, center=weights @ data.x / weights.sum())
