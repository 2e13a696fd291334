"""The log-likelihood and the penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.arrays import as_float, nonnegative
from jaxmpl.basis.base import Basis, cumulative_terms, event_terms
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.rows import Rows, classify
from jaxmpl.errors import DataError


class Params(eqx.Module):
    """Log hazard ratios `beta`, and the baseline's coefficients `theta`: a row for each stratum, if any."""

    beta: Float[Array, " terms"]
    theta: Float[Array, "*strata bases"]

    def __init__(self, beta: Any, theta: Any) -> None:
        # Anything but a list passes through, so that a `Params` can hold `in_axes` or a filter.
        self.beta = as_float(beta, "beta") if isinstance(beta, list | tuple) else beta
        self.theta = as_float(theta, "theta") if isinstance(theta, list | tuple) else theta


def contribution(
    eta: Float[Array, " rows"],
    a: Float[Array, " rows"],
    d: Float[Array, " rows"],
    exact: Bool[Array, " rows"],
    interval: Bool[Array, " rows"],
) -> Float[Array, " rows"]:
    """Each row's log-likelihood. Every fit, score and Hessian comes from this one function.

        -exp(η) a  +  [exact] (η + log d)  +  [interval] log(1 - exp(-exp(η) d))

    `a` is the baseline's cumulative hazard from entry to `left`. `d` is its hazard at an exact time,
    or its cumulative hazard across an interval. No two survival probabilities are subtracted.
    """
    risk = jnp.exp(eta)
    chance = jnp.where(interval, -jnp.expm1(-risk * d), jnp.where(exact, d, 1))
    return jnp.where(exact, eta, 0) - risk * a + jnp.log(chance)


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in `η`, `a` and `d`. It is linear in `a`, with no term `a d`."""

    loglik: Float[Array, " rows"]
    l_eta: Float[Array, " rows"]
    l_a: Float[Array, " rows"]
    l_d: Float[Array, " rows"]
    l_eta_eta: Float[Array, " rows"]
    l_eta_a: Float[Array, " rows"]
    l_eta_d: Float[Array, " rows"]
    l_d_d: Float[Array, " rows"]


def row_derivatives(
    contributions: Callable[[Array, Array, Array], Array], weights: Array, scalars: tuple[Array, Array, Array]
) -> RowDerivatives:
    """Autodiff of `contributions(η, a, d)`. The derivatives are multiplied by `weights`, and the value is not."""
    eta, a, d = scalars

    def slopes(eta: Array, d: Array) -> tuple[tuple[Array, Array, Array], Array]:
        values, pullback = jax.vjp(contributions, eta, a, d)
        return pullback(weights), values

    first, second, values = jax.linearize(slopes, eta, d, has_aux=True)
    # Rows are independent, so a tangent of ones gives every row's own second derivative.
    ones, zeros = jnp.ones_like(eta), jnp.zeros_like(eta)
    return RowDerivatives._make((values, *first, *second(ones, zeros), second(zeros, ones)[2]))


def basis_terms(rows: Rows, basis: Basis) -> tuple[Float[Array, "bases rows"], Float[Array, "bases rows"]]:
    """The matrices that give `a` and `d` when multiplied by `θ`."""
    survived = cumulative_terms(basis, rows.left)
    event = jnp.where(rows.exact | rows.interval, event_terms(basis, rows.left, rows.right, survived), 0)
    if rows.entry is not None:
        survived = nonnegative(survived - cumulative_terms(basis, rows.entry))
    return survived, event


def safe_contribution(eta: Array, a: Array, d: Array, exact: Array, interval: Array, weights: Array) -> Array:
    """`contribution`, finite in the rows of weight zero, where an infinity would make the sum NaN."""
    left_out = weights == 0
    eta = jnp.where(left_out & (jnp.abs(eta) > 20), 0, eta)
    possible = ~left_out | (d > jnp.finfo(d.dtype).tiny ** 0.2)
    return contribution(eta, a, d, exact & possible, interval & possible)


def row_log_likelihood(
    eta: Float[ArrayLike, " rows"], theta: Float[ArrayLike, "*strata bases"], data: Observations, basis: Basis
) -> Float[Array, " rows"]:
    """Each row's weighted log-likelihood, for a linear predictor `eta` from any function.

    `data.offset` is added to `eta`, and `data.x` is not used. An impossible row gives NaN.
    """
    rows = classify(data)
    eta, theta = jnp.asarray(eta), jnp.asarray(theta)
    if eta.shape not in ((), rows.left.shape):
        raise DataError(f"`eta` has shape {eta.shape}, but needs one value a row: {rows.left.shape}.")
    if theta.size != data.n_strata * basis.size:
        each = "" if rows.strata is None else f" for each of {data.n_strata} strata"
        raise DataError(f"`theta` has shape {theta.shape}, but needs {basis.size} coefficients{each}.")
    own = theta.reshape(data.n_strata, -1)[0 if rows.strata is None else rows.strata]
    a, d = (jnp.sum(terms.T * own, axis=1) for terms in basis_terms(rows, basis))
    values = rows.weights * safe_contribution(eta + rows.offset, a, d, rows.exact, rows.interval, rows.weights)
    return jnp.where(rows.impossible, jnp.nan, values)


def log_likelihood(params: Params, data: Observations, basis: Basis) -> Float[Array, ""]:
    """The log-likelihood, with the hazard `ψ(t)·θ exp((x - center)·β + offset)`."""
    if jnp.shape(params.beta) != data.x.shape[-1:]:
        raise DataError(f"`beta` has shape {jnp.shape(params.beta)}, but `x` has {data.x.shape[-1]} columns.")
    return jnp.sum(row_log_likelihood(classify(data).x @ params.beta, params.theta, data, basis))


def penalty(theta: Float[ArrayLike, "*strata bases"], basis: Basis) -> Float[Array, ""]:
    """The roughness `θ'Rθ`, summed over strata."""
    theta = jnp.asarray(theta)
    if theta.ndim == 0 or theta.shape[-1] % basis.size:
        raise DataError(f"`theta` has shape {theta.shape}, but the basis has {basis.size} functions.")
    return jnp.sum((theta.reshape(-1, basis.size) @ basis.roughness_root().T) ** 2)


def penalized_log_likelihood(
    params: Params, data: Observations, basis: Basis, smoothing: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    """`Φ = log_likelihood - smoothing * penalty`, which `solve` maximizes."""
    return log_likelihood(params, data, basis) - smoothing * penalty(params.theta, basis)
