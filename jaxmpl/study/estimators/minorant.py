"""CM: Pan's iterative convex minorant estimator."""

import numpy as np

from jaxmpl.inference.npmle import npmle
from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import Estimate, StepEstimate, is_finite_maximum, read_observations


def fit_cm(data: Observations) -> Estimate:
    """Return the maximum likelihood estimate with an unsmoothed baseline. It has no standard errors.

    It supports entry times, weights and offsets. An exact time is an interval of no width.
    """
    table = read_observations(data, "CM", supports=("entry",))
    maximum = npmle(table.left, table.right, table.entry, table.x, table.weights, table.offset)
    beta = maximum.beta / table.scale
    risk_at_origin = np.exp(-table.center @ beta)
    return StepEstimate(
        beta=beta,
        covariance=np.full((len(beta), len(beta)), np.nan),
        loglik=maximum.loglik,
        converged=maximum.converged and is_finite_maximum(maximum.beta),
        iterations=maximum.iterations,
        times=maximum.ends,
        jumps=maximum.jumps * risk_at_origin,
    )
