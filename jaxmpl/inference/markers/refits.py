"""The whole model fitted again, with one marker as a further term."""

import dataclasses

import numpy as np

from jaxmpl.engine.options import checked_knot_option
from jaxmpl.frames.identifiability import separating_columns
from jaxmpl.frames.settling import with_knots_for
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields


def refitted(fitted: Fitted, marker: np.ndarray) -> tuple[float, float]:
    """Its coefficient and standard error, or NaN if the fit fails. As in `fit`, rows that lack it are left out."""
    training = fitted.rows_for("A refit")
    data = _with_marker(training.sample.data, marker)
    options = training.options._replace(
        knots=checked_knot_option(fitted.origin_for("A refit").keywords["knots"]),
        law=_with_constant_effect(training.options.law),
    )
    if training.sample.sampled:
        data = replace_fields(data, weights=data.weights / np.mean(data.weights, where=data.weights > 0))
    options = with_knots_for(data, options)
    solution = training.refit().with_data(data).with_options(knots=options.knots, law=options.law).solve()
    last = data.x.shape[1] - 1
    alone = replace_fields(data, x=data.x[:, last:])
    if not solution.converged or separating_columns(alone, {}, np.ones(1)).any():
        return np.nan, np.nan
    covariance = Training(dataclasses.replace(training.sample, data=data), options, solution).covariance(
        fitted.covariance
    )
    return float(solution.params.beta[last]), float(np.sqrt(covariance[last, last]))


def _with_marker(data: Observations, marker: np.ndarray) -> Observations:
    known = ~np.isnan(marker)
    marker, weights = np.where(known, marker, np.mean(marker, where=known)), data.weights * known
    x, history = np.column_stack([data.x, marker]), data.history
    if history is not None:
        history = replace_fields(history, x=np.column_stack([history.x, marker[history.row]]))
    return replace_fields(data, x=x, weights=weights, center=weights @ x / weights.sum(), history=history)


def _with_constant_effect(law: Law) -> Law:
    if (shapes := law.shapes) is None:
        return law
    polynomials = np.pad(shapes.polynomials, ((0, 0), (0, 0), (0, 1)))
    polynomials[:, 0, -1] = 1
    return replace_fields(law, shapes=replace_fields(shapes, polynomials=polynomials))
