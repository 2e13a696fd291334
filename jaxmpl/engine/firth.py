"""Firth's penalty, `½ log det I`, where `I` is the information in the coefficients that have no other penalty.

What the data say of the baseline is taken out of `I`: each stratum's level is set to its best value and profiled out.
So the penalty moves the coefficients and leaves the baseline's level alone. The baseline's shape is not profiled out,
since few events determine it only through the smoothing, on which this penalty would then depend.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.laws.base import Law
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.derivatives import Expanded
from jaxmpl.likelihood.design import Design, row_logliks, scalars_of
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten, unflatten
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import reciprocal
from jaxmpl.runtime.errors import DataError

# The penalty's Hessian is taken along as many parameters at a time as hold about so many numbers.
_NUMBERS_AT_ONCE = 2**22

# One step may lower a stratum's level to no less than this share of what it is.
_LEAST_FACTOR = 1e-6


def check_firth(law: Law, data: Observations) -> None:
    """Raise `DataError` unless each row is independent, and has one linear predictor for all time."""
    if type(law) is not OrdinaryLaw:
        raise DataError(f"`firth` cannot take a model with a `{law.keyword or type(law).__name__}`. Try `ridge`.")
    if data.history is not None:
        raise DataError("`firth` cannot take a `history` or a `tv` term. Try `ridge`, or start-stop rows with `entry`.")


def firth_penalty(law: Law, tiles: Design, params: Params, is_free: Bool[Array, " terms"]) -> Float[Array, ""]:
    """Return the penalty, which is added to the log-likelihood. `is_free` marks the columns with no other penalty."""
    scalars = jax.tree.map(jnp.ravel, jax.vmap(scalars_of, (0, None))(tiles, params))
    weights = tiles.weights.ravel()
    rows = Design({}, offset=weights, weights=weights, exact=tiles.exact.ravel(), interval=tiles.interval.ravel())
    strata = 0 if tiles.strata is None else tiles.strata.ravel()
    members = (jnp.arange(len(params.theta))[:, None] == strata) * jnp.ones_like(weights)

    def score_and_information(eta: Array) -> tuple[Array, Array]:
        slopes = jax.grad(lambda eta: weights @ row_logliks(law, rows, scalars | {"eta": eta}))
        score, curvature = jax.jvp(slopes, (eta,), (jnp.ones_like(eta),))
        return score, jnp.where(curvature < 0, -curvature, 0)

    # With exact times this step is the observed over the expected, and reaches the best level at once.
    score, information = score_and_information(scalars["eta"])
    factors = 1 + (members @ score) * reciprocal(members @ information)
    _, information = score_and_information(scalars["eta"] + jnp.log(jnp.maximum(factors, _LEAST_FACTOR)) @ members)

    x = jnp.moveaxis(tiles.matrices["eta"], 1, 0).reshape(len(is_free), len(weights))
    is_counted = is_free & jnp.any((x != 0) & (weights > 0), axis=1)
    means = (x * information) @ members.T * reciprocal(members @ information)
    deviations = jnp.where(is_counted[:, None], x - means @ members, 0)
    return _log_determinant((deviations * information) @ deviations.T + jnp.diag(~is_counted)) / 2


def expanded_penalty(penalty: Callable[[Params], Array], params: Params, n_rows: int) -> Expanded:
    """Return the penalty of so many rows to second order, as a law gives its likelihood."""

    @jax.value_and_grad
    def value_and_gradient(position: Array) -> Array:
        return penalty(unflatten(position, params))

    position = flatten(params)
    (value, gradient), change_along = jax.linearize(value_and_gradient, position)
    at_once = max(_NUMBERS_AT_ONCE // (n_rows * max(len(params.beta), 1)), 1)
    directions = jnp.eye(len(position), dtype=position.dtype)
    _, hessian = lax.map(change_along, directions, batch_size=min(at_once, len(position)))
    return Expanded(value, gradient, -(hessian + hessian.T) / 2)


def _log_determinant(matrix: Float[Array, "terms terms"]) -> Float[Array, ""]:
    """Eliminate one column at a time. The result is not finite unless the matrix is positive definite."""
    if len(matrix) == 0:
        return jnp.zeros((), matrix.dtype)

    def eliminate(rest: Array, unit: Array) -> tuple[Array, Any]:
        column = rest @ unit
        pivot = column @ unit
        return rest - jnp.outer(column, column) / pivot, jnp.log(pivot)

    _, log_pivots = loops.scan(eliminate, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return jnp.sum(log_pivots)
