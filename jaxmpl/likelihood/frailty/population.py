"""The cumulative hazard of a population whose frailties are not known: `-log E exp(-G(w u))`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp, softmax
from jaxtyping import Array, Float

from jaxmpl.likelihood.families import Transformation, is_linear
from jaxmpl.likelihood.frailty.model import FrailtyModel, frailty_from
from jaxmpl.likelihood.frailty.quadrature import find_span
from jaxmpl.runtime.arrays import replace_fields

Values = Float[Array, " values"]

# The hazard is a mean of `w`, which reaches farther into the upper tail than a likelihood does.
_NODES, _DEPTH = 64, 34.0


def population_increment(model: FrailtyModel, sd: Values, start: Values, rise: Values) -> Callable[..., Values]:
    """Its rise from `u = start` to `start + rise`, as a function of all three that can be differentiated near them."""
    family, density = model.family, model.frailty.log_density
    if model.frailty.distribution == "gamma" and is_linear(family):
        return lambda sd, start, rise: replace_fields(Transformation(), r=sd**2).increment(start, rise)

    def log_integrand(z: Array, sd: Array, u: Array) -> Array:
        return density(z, sd) - family.transform(frailty_from(sd * z) * u)

    def nodes(u: Array) -> list[Array]:
        fixed = lax.stop_gradient((sd, u))
        span = find_span(lambda z: log_integrand(z, *fixed), jnp.isfinite(sd + u), fixed[0], _DEPTH)
        z, widths = span.nodes(_NODES)
        return [z.T, jnp.log(widths).T]

    (early, early_widths), (late, late_widths) = nodes(start), nodes(start + rise)

    def increment(sd: Array, start: Array, rise: Array) -> Array:
        before, w = early_widths + log_integrand(early, sd, start), frailty_from(sd * early)
        whole = logsumexp(before, axis=0) - logsumexp(late_widths + log_integrand(late, sd, start + rise), axis=0)
        # That difference would lose a small rise, which the survivors at the start give directly.
        lost = -jnp.sum(softmax(before, axis=0) * jnp.expm1(-family.increment(w * start, w * rise)), axis=0)
        small = whole < 1e-3
        return jnp.where(small, -jnp.log1p(-jnp.where(small, lost, 0)), whole)

    return increment
