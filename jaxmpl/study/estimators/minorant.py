"""CM: Pan's iterative convex minorant estimator."""

import numpy as np

from jaxmpl.inference.npmle import npmle
from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import Estimate, StepEstimate, is_finite_maximum, read_observations


def fit_cm(data: Observations) -> Estimate:
    """The maximum likelihood estimate with an unsmoothed baseline. It has no standard errors.

    It supports entry times, weights and offsets. An exact time is an interval of no width.
    """
    table = read_observations(data, "CM", ("entry",))
    found = npmle(table.left, table.right, table.entry, table.x, table.weights, table.offset)
    beta = found.beta / table.scale
    return StepEstimate(
        beta,
        np.full((len(beta), len(beta)), np.nan),
        found.loglik,
        found.converged and is_finite_maximum(found.beta),
        found.iterations,
        found.ends,
        found.jumps * np.exp(-table.center @ beta),
    )
