"""The cumulative hazard of a population whose frailties are not known: `-log E exp(-G(w u))`."""

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Float

from jaxmpl.hazards.families import Family, Transformation, is_linear
from jaxmpl.hazards.transition import Scalars, hazard_since_entry
from jaxmpl.laws.frailty.quadrature import find_span
from jaxmpl.laws.frailty.settings import FRAILTY, Frailty, frailty_from
from jaxmpl.runtime.arrays import replace_fields

# The hazard is a mean of `w`, which reaches farther into the upper tail than a likelihood does.
_NODES = 64
_DEPTH = 34.0

# Below this, the difference of two logarithms would lose the digits of a cumulative hazard.
_SMALL = 1e-3


def population_hazard(frailty: Frailty, family: Family, scalars: Scalars) -> Float[Array, " values"]:
    """Return the cumulative hazard since entry, among those who are free of the event then. The scalars are vectors."""
    sd = scalars[FRAILTY]
    if frailty.distribution == "gamma" and is_linear(family):
        # The mean over a gamma frailty is itself a transformation model.
        return hazard_since_entry(replace_fields(Transformation(), r=sd**2), scalars)

    def log_integrand(z: Array, sd: Array, u: Array) -> Array:
        return frailty.log_density(z, sd) - family.transform(frailty_from(sd * z) * u)

    def survivors(u: Array) -> tuple[Array, Array]:
        """Return nodes, and the logarithm of each one's part in the chance of surviving to `u`."""
        fixed_sd, fixed_u = lax.stop_gradient((sd, u))
        is_wanted = jnp.isfinite(fixed_sd + fixed_u)
        span = find_span(lambda z: log_integrand(z, fixed_sd, fixed_u), is_wanted, fixed_sd, _DEPTH)
        z, widths = span.nodes(_NODES)
        return z.T, jnp.log(widths).T + log_integrand(z.T, sd, u)

    risk = jnp.exp(scalars["eta"])
    rise = risk * scalars["a"]
    at_entry = risk * scalars.get("e", jnp.zeros_like(rise))
    z, log_early = survivors(at_entry)
    _, log_late = survivors(at_entry + rise)
    difference = logsumexp(log_early, axis=0) - logsumexp(log_late, axis=0)

    # The survivors at entry give a small hazard directly, as the share of them that is lost.
    w = frailty_from(sd * z)
    chances = -jnp.expm1(-family.increment(w * at_entry, w * rise))
    lost = jnp.sum(softmax(log_early, axis=0) * chances, axis=0)
    is_small = difference < _SMALL
    return jnp.where(is_small, -jnp.log1p(-jnp.where(is_small, lost, 0)), difference)
