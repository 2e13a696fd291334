"""Each row's share of a fit, in the user's units: what residuals and score tests are made of."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.likelihood import RowDerivatives, basis_terms, contribution, row_derivatives
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.rows import classify
from jaxmpl.engine.solution import Solution


class RowTerms(NamedTuple):
    """`a = survived·θ` and `d = event·θ`, as in `contribution`; and its unweighted `derivatives`."""

    exact: Bool[Array, " rows"]
    interval: Bool[Array, " rows"]
    survived: Float[Array, "rows bases"]
    event: Float[Array, "rows bases"]
    eta: Float[Array, " rows"]
    a: Float[Array, " rows"]
    d: Float[Array, " rows"]
    derivatives: RowDerivatives


def row_terms(data: Observations, solution: Solution) -> RowTerms:
    """For any rows with the solution's `center`."""
    rows = classify(data)
    survived, event = (terms.T for terms in basis_terms(rows, solution.basis))
    theta = solution.params.theta.reshape(data.n_strata, -1)[0 if rows.strata is None else rows.strata]
    eta, a, d = rows.x @ solution.params.beta + rows.offset, (survived * theta).sum(1), (event * theta).sum(1)
    contributions = functools.partial(contribution, exact=rows.exact, interval=rows.interval)
    derivatives = row_derivatives(contributions, jnp.ones_like(eta), (eta, a, d))
    return RowTerms(rows.exact, rows.interval, survived, event, eta, a, d, derivatives)
