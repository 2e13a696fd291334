"""One row's log-likelihood under one transition. Every law is built from this function."""

import math
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.hazards.families import Family
from jaxmpl.hazards.transition import Scalars, hazard_since_entry


class RowLaw(Protocol):
    """This is all that the sums over rows need to know of a law."""

    @property
    def is_memoryless(self) -> bool:
        """Whether a row's log-likelihood is linear in the scalar `a`, and free of `e`."""

    def log_likelihood(self, scalars: Scalars, exact: Array, interval: Array) -> Array:
        """Return each row's log-likelihood, before its weight."""


def transition_log_likelihood(
    family: Family, scalars: Scalars, exact: Bool[Array, "*rows"], interval: Bool[Array, "*rows"]
) -> Float[Array, "*rows"]:
    """Return each row's log-likelihood, before its weight. A row that is neither `exact` nor an `interval` is censored.

    With `e`, `a` and `d` multiplied by `exp(η)`, and `u = e + a`, it is

        G(e) - G(u)  +  [exact] log(d G'(u))  +  [interval] log(1 - exp(G(u) - G(u + d)))

    No two survival probabilities are subtracted.
    """
    eta = scalars["eta"]
    event = scalars["d"]

    # An event that is all but certain before the first visit stays so at any higher risk, which could overflow.
    highest = math.log(jnp.finfo(eta.dtype).max) / 3
    is_certain = interval & (scalars["a"] == 0) & (eta > highest) & (event > math.exp(-highest / 2))
    safe_eta = jnp.where(is_certain, highest, eta)

    risk = jnp.exp(safe_eta)
    u = risk * scalars["a"]
    if "e" in scalars:
        u += risk * scalars["e"]
    survived = hazard_since_entry(family, scalars | {"eta": safe_eta})
    chance_in_interval = -jnp.expm1(-family.increment(u, risk * event))
    slope, log_of_rest = family._slope_in_parts(u)
    chance = jnp.where(interval, chance_in_interval, jnp.where(exact, event * slope, 1))
    return jnp.where(exact, eta + log_of_rest, 0) - survived + jnp.log(chance)
