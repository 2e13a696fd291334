"""A parametric distribution is a baseline and a family. Here are the pairs, and their usual parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.parametric import PARAMETRIC, Gompertz, Parametric
from jaxmpl.hazards.families import Family, Probit, checked_family, is_linear, r_of


class Distribution(NamedTuple):
    """The `baseline` and the `family` are given by their names."""

    title: str
    baseline: str
    family: str


DISTRIBUTIONS = {
    "exponential": Distribution("exponential", "exponential", "hazards"),
    "weibull": Distribution("Weibull", "weibull", "hazards"),
    "gompertz": Distribution("Gompertz", "gompertz", "hazards"),
    "loglogistic": Distribution("log-logistic", "weibull", "odds"),
    "lognormal": Distribution("log-normal", "weibull", "probit"),
}


def distribution_of(basis: Basis, family: Family) -> str | None:
    """Return the name of the distribution that a baseline and a concrete family make, if they make one."""
    for name, distribution in DISTRIBUTIONS.items():
        if type(basis) is PARAMETRIC[distribution.baseline] and is_same_family(family, distribution.family):
            return name
    return None


def is_same_family(family: Family, name: str) -> bool:
    """Return whether a concrete family is the one of this name."""
    named = checked_family(name)
    return type(family) is Probit if type(named) is Probit else r_of(family) == r_of(named)


def family_of(distribution: str, given: Family) -> Family | None:
    """Return a distribution's family, or `None` if another than that or the default was given."""
    name = DISTRIBUTIONS[distribution].family
    return checked_family(name) if is_linear(given) or is_same_family(given, name) else None


def usual_parameters(basis: Parametric, family: Family, theta: Float[Array, " bases"], eta: Array) -> dict[str, Array]:
    """Return those of one stratum at a linear predictor. Each is a logarithm, except for Gompertz's shape.

    They are as in SciPy, so the log-normal's shape is the standard deviation of log time, and its scale the median.
    """
    log_level = jnp.log(theta[0]) + eta
    ratio = theta[-1] / theta[0]
    if isinstance(basis, Gompertz):
        at_zero = basis.slope(ratio) * (basis.spread - basis.center) - jnp.log(basis.center)
        return {"shape": basis.slope(ratio), "rate": log_level + at_zero}
    log_scale = jnp.log(basis.center) - log_level / ratio
    if basis.size == 1:
        return {"scale": log_scale}
    return {"shape": -jnp.log(ratio) if isinstance(family, Probit) else jnp.log(ratio), "scale": log_scale}


def log_time_ratios(beta: Float[Array, " terms"], theta: Float[Array, " bases"]) -> Float[Array, " terms"]:
    """Return `-β / k`, for a baseline that is the power `k` of time."""
    return -beta * theta[0] / theta[-1]
