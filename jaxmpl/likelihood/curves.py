"""Hazard, cumulative hazard and survival, as pure functions.

After the last knot `h0` keeps its value there; before the first it is zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, cumulative_terms, hazard_terms
from jaxmpl.likelihood.families import Family, checked_family, is_linear
from jaxmpl.runtime.arrays import lenient


@lenient
def hazard(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """`exp(η) ψ(t)·θ G'(u)`. The axes of `eta` come first, then the strata of `theta`, then those of `times`."""
    times, family = _as_times(times, theta), checked_family(family)
    rate = _curve(theta, hazard_terms(basis, times), eta)
    return rate if is_linear(family) else rate * family.slope(_curve(theta, cumulative_terms(basis, times), eta))


@lenient
def cumulative_hazard(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """`G(u)`, where `u = exp(η) Ψ(t)·θ`, with the axes of `hazard`."""
    return checked_family(family).transform(_curve(theta, cumulative_terms(basis, _as_times(times, theta)), eta))


@lenient
def survival(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """`exp(-cumulative_hazard)`."""
    return jnp.exp(-cumulative_hazard(theta, basis, times, eta, family))


def _as_times(times: ArrayLike, theta: ArrayLike) -> Array:
    times = jnp.asarray(times)
    return times.astype(jnp.result_type(times, jnp.asarray(theta), float))


def _curve(theta: ArrayLike, terms: Array, eta: ArrayLike) -> Array:
    baseline = jnp.tensordot(jnp.asarray(theta), terms, axes=1)
    eta = jnp.asarray(eta)
    return jnp.exp(eta).reshape(eta.shape + (1,) * baseline.ndim) * baseline
