"""Checks of every converged fit, for answers that come from the smoothing or from one row and not from the data.

They take one pass over the rows. Their limits are set so that a sound fit very seldom trips them.
"""

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from jaxmpl.engine.solve import solve_in_class
from jaxmpl.inference.checks.life_table import LifeTable, Periods
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.row_terms import RowTerms, projected_scores
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.tables.rows import name_rows

# In standard errors: of the unsmoothed curve, and of a coefficient.
_CURVE_LIMIT, _SMOOTHING_LIMIT, _ROW_LIMIT = 3.0, 0.5, 1.5

# With enough rows any gap is significant. One below this share of the cumulative hazard does not matter.
_NEGLIGIBLE = 0.05

# A row is left out for a trial if one step predicts this change, or if its leverage could hide one.
_SUSPECT_CHANGE, _SUSPECT_LEVERAGE, _MOST_TRIALS = 1.1, 0.8, 2


@np.errstate(all="ignore")
def second_opinions(training: Training, periods: Periods) -> list[str]:
    """What the user should hear. A baseline with nothing to smooth is the user's own choice of model."""
    solution, tables, suspicion = training.solution, [], []
    for part in training.parts():
        tables.append(periods.tabulate(part))
        suspicion.append(_suspicion(training, part.data, part.rows))
    table = LifeTable(*(np.sum(parts, axis=0) for parts in zip(*tables, strict=True)))
    found = [_deciding_row(training, np.concatenate(suspicion))]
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
    """Zero for the coefficients of a penalized term, which are not read one by one."""
    watched = np.isin(np.arange(len(change)), training.sample.layout.expansion.unpenalized)
    return np.where(watched, np.nan_to_num(np.abs(change) / training.solution.se), 0)


def _advice(training: Training) -> str:
    is_default = training.solution.basis.on_log_scale
    remedy = "more `knots`" if is_default else "the default `basis`, `knots` and `smoothing`"
    tracking = training.sample.layout.tracking
    return f'Look at the "{"cox_snell" if tracking and tracking.columns else "turnbull"}" plot, and try {remedy}.'


def _suspicion(training: Training, data: Observations, rows: RowTerms) -> np.ndarray:
    """Above 1 for a row that may decide a coefficient. Of a row that counts several subjects, one is left out."""
    solution, own = training.solution, training.sample.layout.expansion.unpenalized
    covariance, x = np.asarray(solution.covariance), np.asarray(rows.design.matrices["eta"])[own].T
    weights = np.minimum(data.weights, 1) if data.cluster is None else np.asarray(data.weights)
    change = np.abs(projected_scores(data, rows, solution.params, covariance[:, own])) / solution.se[own]
    information = -weights * np.asarray(rows.derivatives.second["eta", "eta"])
    leverage = np.clip(information * np.sum(x @ covariance[np.ix_(own, own)] * x, axis=1), 0, 0.99)
    change = weights * change.max(axis=1, initial=0) / (1 - leverage)
    return np.nan_to_num(np.maximum(change / _SUSPECT_CHANGE, leverage / _SUSPECT_LEVERAGE))


def _deciding_row(training: Training, suspicion: np.ndarray) -> str | None:
    """A suspect is confirmed by a fit without it, which needs no new compilation."""
    sample, solution = training.sample, training.solution
    suspects = np.flatnonzero(suspicion > 1)
    for row in suspects[np.argsort(-suspicion[suspects])][:_MOST_TRIALS]:
        weights = np.array(sample.data.weights)
        weights[row] = max(weights[row] - 1, 0) if sample.data.cluster is None else 0
        without = solve_in_class(replace_fields(sample.data, weights=weights), training.options)
        beta = np.asarray(without.params.beta)
        distance = _in_standard_errors(training, beta - solution.params.beta)
        if without.converged and distance.max() > _ROW_LIMIT:
            term = np.argmax(distance)
            return (
                f"One row decides the coefficient of {sample.layout.names[term]!r}: without "
                f"{name_rows(sample.index[[row]])} it would be {beta[term]:.3g}, not {solution.params.beta[term]:.3g}. "
                "Check that row's values."
            )
    return None
