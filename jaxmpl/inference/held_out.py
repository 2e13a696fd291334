"""A fitted model is scored on held-out rows, which it has not seen, by their log-likelihood."""

import equinox as eqx
import numpy as np
import pandas as pd

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.design import covariate_arguments
from jaxmpl.frames.new_data.profiles import new_profiles
from jaxmpl.frames.weights import read_weights
from jaxmpl.inference.fitted import Fitted, parts_of
from jaxmpl.inference.predictions.eventless import eventless_exposure
from jaxmpl.inference.predictions.times import warn_of_extrapolation
from jaxmpl.inference.row_terms import row_terms
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import refuse_rows


def held_out_rows(fitted: Fitted, newdata: object, history: object) -> Observations:
    """Read new rows as the fit read its own. No row is dropped, since two models must be scored on the same rows."""
    frame = as_frame(newdata)
    layout = fitted.layout
    layout.refuse_scheme("Scoring new rows")
    solution = fitted.solution
    left, right, entry, missing, _ = layout.outcome.read(frame, needs_events=False)
    weights = np.ones(len(frame))
    if layout.weights is not None:
        weights = read_weights(column(frame, layout.weights, "the fit's `weights`"))
    missing_by_name = missing | {repr(layout.weights): np.isnan(weights)}
    for name, is_missing in missing_by_name.items():
        refuse_rows(is_missing, frame.index, f"There is no value of {name}", "Give one, or remove the row.")

    ends = np.where(np.isinf(right), left, right)
    profiles = new_profiles(layout, frame, history, entry, ends)
    cluster = _cluster_codes(fitted, frame)
    covariates = covariate_arguments(profiles.x, profiles.history, solution.law.shapes, ends)
    data = Observations(
        left,
        right,
        **covariates,
        entry=entry,
        weights=weights,
        offset=profiles.offset,
        strata=profiles.strata,
        center=solution.center,
        n_strata=max(len(layout.strata.levels), 1),
        cluster=cluster,
    )
    return data.with_law_x(profiles.law_x)


def _cluster_codes(fitted: Fitted, frame: pd.DataFrame) -> np.ndarray | None:
    """Return the code of each row's cluster, or `None` if rows share nothing under the fit's law."""
    name = fitted.layout.shared_by
    if name is None:
        return None
    groups = column(frame, name, f"the fit's `{fitted.solution.law.keyword}`")
    refuse_rows(groups.isna().to_numpy(), frame.index, f"Column {groups.name!r} is missing", "Give it a value.")
    return pd.factorize(groups)[0]


def held_out_log_likelihood(solution: Solution, data: Observations) -> float:
    """Return the weighted log-likelihood of rows that `held_out_rows` has read."""
    times = np.concatenate([data.left, data.right, [] if data.entry is None else data.entry])
    follow_up = np.asarray(solution.basis.knots)[None, [0, -1]]
    warn_of_extrapolation(times[np.isfinite(times)], None, solution, follow_up)

    is_counted = data.weights > 0
    return float(data.weights[is_counted] @ held_out_log_likelihoods(solution, data)[is_counted])


def held_out_log_likelihoods(solution: Solution, data: Observations) -> np.ndarray:
    """Return each row's term of that sum, before its weight."""
    data = _with_late_events_at_horizon(data, solution)
    data = without_late_follow_up(data, solution.basis)
    # Where rows share clusters, weights count rows within them. Any other row is scored once, and then weighted.
    if data.cluster is None:
        data = replace_fields(data, weights=np.ones(len(data.left)))

    loglik = _row_log_likelihoods(data, solution)
    if solution.basis.on_log_scale and not np.isfinite(loglik).all():
        fallback = _row_log_likelihoods(data, _with_half_an_event(solution))
        loglik = np.where(np.isfinite(loglik), loglik, fallback)
    return loglik


def _row_log_likelihoods(data: Observations, solution: Solution) -> np.ndarray:
    return np.asarray(row_terms(parts_of(data, solution)).derivatives.loglik)


def _with_late_events_at_horizon(data: Observations, solution: Solution) -> Observations:
    """Extend back to the law's horizon, if it has one, the interval of each event that was seen after it.

    No event can follow the horizon, so the model puts there every event that is still to come.
    """
    horizon = solution.law.horizon
    if not horizon < np.inf:
        return data
    is_late = np.isfinite(data.right) & (data.left > horizon)
    earliest_left = np.maximum(horizon, 0 if data.entry is None else data.entry)
    left = np.where(is_late, earliest_left, data.left)
    right = np.where(is_late, np.nextafter(data.right, np.inf), data.right)
    return replace_fields(data, left=left, right=right)


def _with_half_an_event(solution: Solution) -> Solution:
    """Return the solution with half an event in each stratum, shared among the `θ` that no event supports.

    Where the fit saw no event its hazard is zero, but a new event is not impossible. This is Jeffreys' estimate.
    """
    exposure = eventless_exposure(solution)
    is_eventless = exposure > 0
    events_each = 0.5 / np.maximum(np.sum(is_eventless, axis=1, keepdims=True), 1)
    added = np.divide(events_each, exposure, out=np.zeros_like(exposure), where=is_eventless)
    theta = solution.params.theta + added.reshape(solution.params.theta.shape)
    return eqx.tree_at(lambda fit: fit.params.theta, solution, theta)
