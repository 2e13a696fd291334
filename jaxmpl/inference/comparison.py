"""Comparing models: by held-out rows, by a likelihood ratio, or along the transformation families."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.design import covariate_arguments
from jaxmpl.frames.new_data.profiles import new_profiles
from jaxmpl.frames.weights import read_weights
from jaxmpl.hazards.families import Transformation, r_of
from jaxmpl.inference.fitted import Fitted, Training, parts_of
from jaxmpl.inference.hypotheses import chi_squared_table
from jaxmpl.inference.predictions.eventless import eventless_exposure
from jaxmpl.inference.predictions.times import warn_of_extrapolation
from jaxmpl.inference.row_pieces import checked_rows
from jaxmpl.inference.row_terms import row_terms
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import refuse_rows


def held_out_rows(fitted: Fitted, newdata: Any, history: Any) -> Observations:
    """Read as the fit read its own. No row is dropped: two models must be scored on the same rows."""
    frame, layout, solution = as_frame(newdata), fitted.layout, fitted.solution
    left, right, entry, missing, _ = layout.outcome.read(frame, needs_events=False)
    weights = np.ones(len(frame))
    if layout.weights is not None:
        weights = read_weights(column(frame, layout.weights, "the fit's `weights`"))
    for name, gaps in (missing | {repr(layout.weights): np.isnan(weights)}).items():
        refuse_rows(gaps, frame.index, f"There is no value of {name}", "Give one, or remove the row.")
    count = max(len(layout.strata.levels), 1)
    ends = np.where(np.isinf(right), left, right)
    profiles = new_profiles(layout, frame, history, entry, ends)
    cluster = None
    if layout.shared_by is not None:
        groups = column(frame, layout.shared_by, f"the fit's `{solution.law.keyword}`")
        refuse_rows(groups.isna().to_numpy(), frame.index, f"Column {groups.name!r} is missing", "Give it a value.")
        cluster = pd.factorize(groups)[0]
    covariates = covariate_arguments(profiles.x, profiles.history, solution.law.shapes, ends)
    return Observations(
        left,
        right,
        **covariates,
        entry=entry,
        weights=weights,
        offset=profiles.offset,
        strata=profiles.strata,
        center=solution.center,
        n_strata=count,
        cluster=cluster,
    ).with_law_x(profiles.law_x)


def held_out_log_likelihood(solution: Solution, data: Observations) -> float:
    """Of rows from `held_out_rows`."""
    times, weights = np.concatenate([data.left, data.right, [] if data.entry is None else data.entry]), data.weights
    warn_of_extrapolation(times[np.isfinite(times)], None, solution, np.asarray(solution.basis.knots)[None, [0, -1]])
    if solution.law.horizon < np.inf:
        # No event can follow the horizon, so the model puts every event that is still to come there.
        late = np.isfinite(data.right) & (data.left > solution.law.horizon)
        horizon = np.maximum(solution.law.horizon, 0 if data.entry is None else data.entry)
        right = np.where(late, np.nextafter(data.right, np.inf), data.right)
        data = replace_fields(data, left=np.where(late, horizon, data.left), right=right)
    data = without_late_follow_up(data, solution.basis)
    # Where rows share clusters, weights count rows within them. Any other row is scored once, and then weighted.
    if data.cluster is None:
        data = replace_fields(data, weights=np.ones(len(weights)))
    values = np.asarray(row_terms(parts_of(data, solution)).derivatives.loglik)
    if solution.basis.on_log_scale and not np.isfinite(values).all():
        values = np.where(
            np.isfinite(values), values, row_terms(parts_of(data, _with_half_an_event(solution))).derivatives.loglik
        )
    return float(weights[weights > 0] @ values[weights > 0])


def _with_half_an_event(solution: Solution) -> Solution:
    """Where the fit saw no event, its hazard is zero, but a new event is not impossible. This is Jeffreys' estimate."""
    exposure = eventless_exposure(solution)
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
        fit = training.refit().with_law(dataclasses.replace(training.options.law, family=family)).solve()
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
    small, large = sorted((first, second), key=_coefficients)
    _require_nested(small, large)
    of_large = large.refit()
    of_small = of_large.with_data(small.sample.data).with_law(small.options.law).on_same_basis().at_same_smoothing()
    solution = of_small.solve()
    if not solution.converged:
        raise DataError("The smaller model did not converge on the larger one's knots and smoothing value.")
    gain = of_large.objective(large.solution) - of_small.objective(solution)
    label = f"{_formulas(large)} against {_formulas(small)}"
    return chi_squared_table({label: (max(2 * gain, 0.0), _coefficients(large) - _coefficients(small))})


def _coefficients(training: Training) -> int:
    """Count the parameters in which nested models can differ."""
    params = training.solution.params
    return len(params.beta) + sum(map(len, params.extra.values()))


def _formulas(training: Training) -> str:
    layout = training.sample.layout
    if layout.law_formula is None:
        return layout.formula
    return f"{layout.formula} ({layout.law_formula.keyword}: {layout.law_formula.formula})"


def _require_nested(small: Training, large: Training) -> None:
    inner, outer = small.sample.data, large.sample.data
    _require_same_law(small, large)
    if not small.solution.law.shares_clusters and (inner.cluster is not None or outer.cluster is not None):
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
    in_law_formula = inner.law_x is None or _spans(np.asarray(outer.law_x)[rows], np.asarray(inner.law_x)[rows])
    if not (_spans(many, few) and in_law_formula) or _coefficients(small) == _coefficients(large):
        raise DataError("The models are not nested: one must hold all the terms of the other, and more. Compare `aic`.")


def _require_same_law(one: Training, other: Training) -> None:
    """A law with a keyword has the more helpful message, so it is asked first."""
    for training in sorted((one, other), key=lambda own: own.solution.law.keyword or "~"):
        training.findings.refuse_comparison(one, other)


def _spans(many: np.ndarray, few: np.ndarray) -> bool:
    """Whether the columns of `many` and a constant combine to give those of `few`."""
    few, many = few - few.mean(axis=0), many - many.mean(axis=0)
    span = np.linalg.qr(many / np.linalg.norm(many, axis=0))[0]
    return bool((np.linalg.norm(few - span @ (span.T @ few), axis=0) <= 1e-7 * np.linalg.norm(few, axis=0)).all())


def _moments(training: Training) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count, each with the times just after which its covariates may be new."""
    data, entry = training.sample.data, np.asarray(checked_rows(training.sample.data).entry)
    rows = np.arange(len(entry)) if data.history is None else np.asarray(data.history.row)
    times = entry[rows] if data.history is None else np.maximum(data.history.time, entry[rows])
    return rows[data.weights[rows] > 0], times[data.weights[rows] > 0]


def _covariates_at(training: Training, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Just after those times. With `tv` they are centred before they are shaped, as in the fit."""
    data, shapes = training.sample.data, training.solution.law.shapes
    if data.history is None:
        return np.asarray(data.x - data.center)[rows]
    # Complex numbers sort by their real part, and then by the other.
    latest = np.searchsorted(data.history.row + 1j * data.history.time, rows + 1j * times, "right") - 1
    x = np.asarray(data.history.x - data.center)[latest]
    return x if shapes is None else x * np.asarray(shapes.at(np.nextafter(times, np.inf)))
