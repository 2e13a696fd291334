"""The closed-form score and Hessian of the penalized log-likelihood."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.analytic.appendix import KINDS, appendix_derivatives, rows_of_kind, symbols_of
from jaxmpl.analytic.transformed import transformed_derivatives
from jaxmpl.basis.base import Basis
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.families import Family, checked_family, is_linear
from jaxmpl.likelihood.observations import Observations, check_center
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import lenient, reciprocal
from jaxmpl.runtime.errors import DataError, check_choice


@eqx.filter_jit
def _derivatives(
    params: Params, data: Observations, basis: Basis, smoothing: Array, kind: str | None, family: Family
) -> tuple[Array, Array]:
    symbols, theta, w = symbols_of(params, data, basis), jnp.ravel(params.theta), data.weights[:, None]
    chosen = {name: rows & (data.weights != 0) for name, rows in rows_of_kind(data).items() if kind in (None, name)}
    x = jnp.where(w != 0, data.x - data.center, 0)
    if is_linear(family):
        gradient, second = appendix_derivatives(symbols, chosen, x, w)
    else:
        gradient, second = transformed_derivatives(family, symbols, theta, chosen, x, w)
    slope, bend = _penalty_derivatives(theta.reshape(data.n_strata, -1), basis)
    return gradient - smoothing * jnp.pad(slope, (x.shape[1], 0)), second - smoothing * jnp.pad(bend, (x.shape[1], 0))


def _penalty_derivatives(theta: Float[Array, "strata bases"], basis: Basis) -> tuple[Array, Array]:
    """Of `w'Rw`, where `w` is `θ`, or on the log scale `log(θ height)`."""
    bend = 2 * jnp.kron(jnp.eye(len(theta), dtype=theta.dtype), basis.roughness())
    slope = bend @ basis.penalized(theta).ravel()
    if not basis.on_log_scale:
        return slope, bend
    inverse = reciprocal(theta * (basis.heights() > 0)).ravel()
    return inverse * slope, inverse[:, None] * bend * inverse - jnp.diag(inverse**2 * slope)


def refuse_extra(params: Params) -> None:
    """Raise `DataError` for the parameters of a frailty or a cure, which would be left out without a word."""
    if params.extra:
        raise DataError(
            f"The closed forms and `check_derivatives` do not cover a model with a {' or a '.join(params.extra)}, "
            "whose parameters are in `params.extra`. Use `jax.grad` of `penalized_log_likelihood`."
        )


def _checked(
    params: Params, data: Observations, basis: Basis, smoothing: ArrayLike, kind: str | None, family: str | Family
) -> tuple:
    if kind is not None:
        check_choice("kind", kind, KINDS, "or None")
    refuse_extra(params)
    check_center(data)
    data = without_late_follow_up(data, basis)
    return _derivatives(params, data, basis, jnp.asarray(smoothing), kind, checked_family(family))


@lenient
def score(
    params: Params,
    data: Observations,
    basis: Basis,
    smoothing: ArrayLike = 0.0,
    kind: str | None = None,
    family: str | Family = "hazards",
) -> Float[Array, " position"]:
    """The gradient of the penalized log-likelihood: `β`, then `θ` by stratum.

    `kind` limits the sum to the `"exact"`, `"left"`, `"interval"` or `"right"` rows.
    """
    return _checked(params, data, basis, smoothing, kind, family)[0]


@lenient
def hessian(
    params: Params,
    data: Observations,
    basis: Basis,
    smoothing: ArrayLike = 0.0,
    kind: str | None = None,
    family: str | Family = "hazards",
) -> Float[Array, "position position"]:
    """The second derivatives, in the order of `score`."""
    return _checked(params, data, basis, smoothing, kind, family)[1]
