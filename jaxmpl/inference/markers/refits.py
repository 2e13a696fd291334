"""A refit is the whole model fitted again, with one marker as a further term."""

import dataclasses

import numpy as np

from jaxmpl.engine.options import checked_knot_option
from jaxmpl.frames.fit_options import with_knots_for
from jaxmpl.frames.identifiability import separating_columns
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields


def refitted(fitted: Fitted, marker: np.ndarray) -> tuple[float, float]:
    """Return the marker's coefficient and standard error, which are NaN if the fit fails.

    As in `fit`, the rows that lack the marker are left out.
    """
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

    position = data.x.shape[1] - 1
    marker_alone = replace_fields(data, x=data.x[:, position:])
    if not solution.converged or separating_columns(marker_alone, {}, np.ones(1)).any():
        return np.nan, np.nan
    sample = dataclasses.replace(training.sample, data=data)
    covariance = Training(sample, options, solution).covariance(fitted.covariance)
    return float(solution.params.beta[position]), float(np.sqrt(covariance[position, position]))


def _with_marker(data: Observations, marker: np.ndarray) -> Observations:
    """Return the data with the marker as their last column. A row that lacks it gets the mean, and no weight."""
    is_known = ~np.isnan(marker)
    marker = np.where(is_known, marker, np.mean(marker, where=is_known))
    weights = data.weights * is_known
    x = np.column_stack([data.x, marker])
    history = data.history
    if history is not None:
        history = replace_fields(history, x=np.column_stack([history.x, marker[history.row]]))
    return replace_fields(data, x=x, weights=weights, center=weights @ x / weights.sum(), history=history)


def _with_constant_effect(law: Law) -> Law:
    """Return the law with a shape of 1 at all times for the marker's column, if its columns have shapes."""
    shapes = law.shapes
    if shapes is None:
        return law
    polynomials = np.pad(shapes.polynomials, ((0, 0), (0, 0), (0, 1)))
    polynomials[:, 0, -1] = 1
    return replace_fields(law, shapes=replace_fields(shapes, polynomials=polynomials))
