"""The hazard, the cumulative hazard and survival of one transition, as public pure functions.

After the last knot `h0` keeps its value there. Before the first it is zero. A parametric one goes on as it is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, cumulative_terms, hazard_terms
from jaxmpl.hazards.families import Family, checked_family
from jaxmpl.hazards.transition import Scalars, hazard_since_entry, with_rate
from jaxmpl.runtime.arrays import lenient


@lenient
def hazard(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """Return `exp(η) ψ(t)·θ G'(u)`. The axes of `eta` come first, then the strata of `theta`, then those of `times`."""
    times = _as_times(times, theta)
    scalars = _scalars_at(theta, basis, times, eta)
    scalars["d"] = _baseline(hazard_terms, theta, basis, times)
    _, rate = with_rate(functools.partial(hazard_since_entry, checked_family(family)), scalars)
    return rate


@lenient
def cumulative_hazard(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """Return `G(u)`, where `u = exp(η) Ψ(t)·θ`, with the axes of `hazard`."""
    scalars = _scalars_at(theta, basis, _as_times(times, theta), eta)
    return hazard_since_entry(checked_family(family), scalars)


@lenient
def survival(
    theta: ArrayLike, basis: Basis, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards"
) -> Float[Array, "..."]:
    """Return `exp(-cumulative_hazard)`, with the axes of `hazard`."""
    return jnp.exp(-cumulative_hazard(theta, basis, times, eta, family))


def _as_times(times: ArrayLike, theta: ArrayLike) -> Array:
    times = jnp.asarray(times)
    return times.astype(jnp.result_type(times, jnp.asarray(theta), float))


def _baseline(terms_at: Callable[[Basis, Array], Array], theta: ArrayLike, basis: Basis, times: Array) -> Array:
    """Return `θ` times some terms of the basis, with the strata of `theta` before the axes of the times."""
    theta = jnp.asarray(theta)
    if basis.is_parametric and theta.ndim > 1:
        return jax.vmap(lambda own: _baseline(terms_at, own, basis, times))(theta)
    return jnp.tensordot(theta, terms_at(basis.at(theta).in_strata(None), times), axes=1)


def _scalars_at(theta: ArrayLike, basis: Basis, times: Array, eta: ArrayLike) -> Scalars:
    """Return the scalars of the cumulative hazard, with axes that broadcast together."""
    baseline = _baseline(cumulative_terms, theta, basis, times)
    eta = jnp.asarray(eta)
    return {"eta": eta.reshape(eta.shape + (1,) * baseline.ndim), "a": baseline}
