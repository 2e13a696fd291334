"""Comparing models: by held-out rows, by a likelihood ratio, or along the transformation families."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxmpl.compiling import Compiled
from jaxmpl.engine.solution import Solution
from jaxmpl.engine.solve import solve_in_class
from jaxmpl.errors import ConvergenceWarning, DataError, warn
from jaxmpl.frames.design import covariate_arguments
from jaxmpl.frames.profiles import new_profiles
from jaxmpl.frames.sample import read_weights
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.hypotheses import chi_squared_table
from jaxmpl.inference.predictions.times import warn_of_extrapolation
from jaxmpl.inference.predictions.unseen import unseen_exposure
from jaxmpl.inference.row_terms import row_terms
from jaxmpl.inference.stretches import closed
from jaxmpl.likelihood.families import Transformation, r_of
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import penalty
from jaxmpl.tables.columns import as_frame, column
from jaxmpl.tables.rows import refuse_rows

_penalty = Compiled(penalty)


def held_out_log_likelihood(fitted: Fitted, newdata: Any, history: Any) -> float:
    """No row is dropped: two models must be scored on the same rows."""
    frame, layout, solution = as_frame(newdata), fitted.layout, fitted.solution
    left, right, entry, missing, _ = layout.outcome.read(frame, needs_events=False)
    weights = np.ones(len(frame))
    if layout.weights is not None:
        weights = read_weights(column(frame, layout.weights, "the fit's `weights`"))
    for name, gaps in (missing | {repr(layout.weights): np.isnan(weights)}).items():
        refuse_rows(gaps, frame.index, f"There is no value of {name}", "Give one, or remove the row.")
    times = np.concatenate([left, right, [] if entry is None else entry])
    warn_of_extrapolation(
        times[np.isfinite(times)], None, solution.basis, np.asarray(solution.basis.knots)[None, [0, -1]]
    )
    count = max(len(layout.strata.levels), 1)
    ends = np.where(np.isinf(right), left, right)
    x, offset, strata, _, paths = new_profiles(layout, frame, history, entry, ends)
    covariates = covariate_arguments(x, paths, solution.row_model.shapes, ends)
    data = Observations(
        left, right, **covariates, entry=entry, offset=offset, strata=strata, center=solution.center, n_strata=count
    )
    values = np.asarray(row_terms(data, solution).derivatives.loglik)
    if solution.basis.on_log_scale and not np.isfinite(values).all():
        values = np.where(
            np.isfinite(values), values, row_terms(data, _with_half_an_event(solution)).derivatives.loglik
        )
    return float(weights[weights > 0] @ values[weights > 0])


def _with_half_an_event(solution: Solution) -> Solution:
    """Where the fit saw no event, its hazard is zero, but a new event is not impossible. This is Jeffreys' estimate."""
    exposure = unseen_exposure(solution)
    shares = 0.5 / np.maximum(np.sum(exposure > 0, axis=1, keepdims=True), 1)
    added = np.divide(shares, exposure, out=np.zeros_like(exposure), where=exposure > 0)
    theta = solution.params.theta + added.reshape(solution.params.theta.shape)
    return eqx.tree_at(lambda fit: fit.params.theta, solution, theta)


def transformation_profile(training: Training, r: Any) -> pd.DataFrame:
    """The fit again for each `r`. All share one compiled program."""
    if np.ndim(r) > 1 or np.size(r) == 0:
        raise DataError(f"`r` must be a list of numbers, such as [0, 0.5, 1, 2]; not {r!r}.")
    rows = []
    for family in [Transformation(value) for value in np.atleast_1d(r).tolist()]:
        options = training.options._replace(model=dataclasses.replace(training.options.model, family=family))
        fit = solve_in_class(training.sample.data, options)
        figures = (float(fit.loglik) * training.sample.weight_unit, float(fit.edf))
        rows.append((float(family.r), *(figures if fit.converged else (np.nan, np.nan))))
    table = pd.DataFrame(rows, columns=["r", "loglik", "edf"])
    if failed := table["r"][table["loglik"].isna()].tolist():
        warn(
            f"The fit did not converge at r = {', '.join(map('{:g}'.format, failed))}: those rows are NaN.",
            ConvergenceWarning,
        )
    return table.assign(aic=2 * table["edf"] - 2 * table["loglik"])


def likelihood_ratio_test(first: Training, second: Training) -> pd.DataFrame:
    """Twice the difference in penalized log-likelihood, with the smaller model refitted on the larger's knots and λ."""
    small, large = sorted((first, second), key=lambda training: training.sample.data.x.shape[1])
    _require_nested(small, large)
    fit = large.solution
    options = large.options._replace(
        basis=fit.basis, knots=None, rule=None, smoothing=fit.smoothing, model=small.options.model
    )
    refit = solve_in_class(small.sample.data, options)
    if not refit.converged:
        raise DataError("The smaller model did not converge on the larger one's knots and smoothing value.")
    with jax.enable_x64(True):
        statistic = 2 * (_objective(fit) - _objective(refit))
    label = f"{large.sample.layout.formula} against {small.sample.layout.formula}"
    return chi_squared_table({label: (max(statistic, 0.0), len(fit.params.beta) - len(refit.params.beta))})


def _objective(solution: Solution) -> float:
    return float(solution.loglik) - float(solution.smoothing) * float(_penalty(solution.params.theta, solution.basis))


def _require_nested(small: Training, large: Training) -> None:
    inner, outer = small.sample.data, large.sample.data
    if inner.cluster is not None or outer.cluster is not None:
        raise DataError("With clusters or sampling weights the likelihood ratio is not chi-squared. Use `wald_test`.")
    for smooth in (*small.sample.layout.expansion.smooths, *large.sample.layout.expansion.smooths):
        if smooth.penalized:
            raise DataError(
                f"With the penalized term {smooth.label}, the likelihood ratio is not chi-squared. "
                "Use `term_tests` or `wald_test`, or compare `aic`."
            )
    one, other = small.solution.family, large.solution.family
    if r_of(one) != r_of(other) or (r_of(one) is None and not eqx.tree_equal(one, other)):
        raise DataError("The models differ in `family`, so neither is nested in the other. Compare `aic`.")
    if len(inner.left) != len(outer.left):
        raise DataError(
            f"The models use different rows, {len(inner.left):,} and {len(outer.left):,}. Drop the rows with "
            "missing values first, and fit both to what is left."
        )
    for name in ("left", "right", "entry", "weights", "offset", "strata"):
        if not np.array_equal(getattr(inner, name), getattr(outer, name)):
            raise DataError(f"The models differ in `{name}`. They must share their rows, and differ only in terms.")
    rows, times = map(np.concatenate, zip(_moments(small), _moments(large), strict=True))
    few, many = (_covariates_at(training, rows, times) for training in (small, large))
    few, many = few - few.mean(axis=0), many - many.mean(axis=0)
    span = np.linalg.qr(many / np.linalg.norm(many, axis=0))[0]
    outside = np.linalg.norm(few - span @ (span.T @ few), axis=0) > 1e-7 * np.linalg.norm(few, axis=0)
    if outside.any() or few.shape == many.shape:
        raise DataError("The models are not nested: one must hold all the terms of the other, and more. Compare `aic`.")


def _moments(training: Training) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count, each with the times just after which its covariates may be new."""
    data, entry = training.sample.data, np.asarray(closed(training.sample.data).entry)
    rows = np.arange(len(entry)) if data.history is None else np.asarray(data.history.row)
    times = entry[rows] if data.history is None else np.maximum(data.history.time, entry[rows])
    return rows[data.weights[rows] > 0], times[data.weights[rows] > 0]


def _covariates_at(training: Training, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Just after those times. With `tv` they are centred before they are shaped, as in the fit."""
    data, shapes = training.sample.data, training.solution.row_model.shapes
    if data.history is None:
        return np.asarray(data.x - data.center)[rows]
    # Complex numbers sort by their real part, and then by the other.
    latest = np.searchsorted(data.history.row + 1j * data.history.time, rows + 1j * times, "right") - 1
    x = np.asarray(data.history.x - data.center)[latest]
    return x if shapes is None else x * np.asarray(shapes.at(np.nextafter(times, np.inf)))
