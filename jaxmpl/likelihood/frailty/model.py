"""A shared frailty `w`, which multiplies `exp(η)` in every row of a cluster.

It is written `log w = σ z`, and integrated over `z`. The likelihood is then smooth and even in `σ`, right through
zero, where its derivatives in the variance itself would be differences of huge numbers.
"""

import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.families import is_linear
from jaxmpl.likelihood.row_model import Addition, RowModel
from jaxmpl.runtime.arrays import as_float, is_traced, replace_fields
from jaxmpl.runtime.errors import DataError, check_choice

FRAILTY = "frailty"
DISTRIBUTIONS = ("gamma", "lognormal")

_START = 0.7
_FEWEST_NODES, _MOST_NODES = 8, 512
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def _checked_variance(variance: Any) -> Any:
    value = as_float(np.nan if variance is None else variance, "variance")
    if value.ndim or (not is_traced(value) and (value < 0 or value == np.inf)):
        raise DataError(f"A frailty's `variance` must be one finite number that is not negative, not {variance!r}.")
    return value


class Frailty(eqx.Module):
    """The settings of a shared frailty. The name of a distribution alone takes the defaults.

    Attributes:
        distribution: `"gamma"`, with mean 1; or `"lognormal"`, whose logarithm has mean 0.
        variance: Of a gamma frailty, or of the logarithm of a log-normal one. By default it is estimated.
        nodes: The points of the quadrature, for each cluster.
    """

    distribution: str = eqx.field(default="gamma", static=True)
    variance: Any = eqx.field(default=None, converter=_checked_variance)
    nodes: int = eqx.field(default=24, static=True)

    def __check_init__(self) -> None:
        check_choice("frailty_distribution", self.distribution, DISTRIBUTIONS, "or a jaxmpl.Frailty")
        if not (isinstance(self.nodes, numbers.Integral) and _FEWEST_NODES <= self.nodes <= _MOST_NODES):
            raise DataError(
                f"`nodes` must be a whole number from {_FEWEST_NODES} to {_MOST_NODES}; not {self.nodes!r}."
            )

    def refined(self) -> "Frailty":
        """With twice the nodes, whatever their limit."""
        return replace_fields(self, nodes=2 * self.nodes)

    def log_density(self, z: Float[Array, "*nodes"], sd: Float[Array, ""]) -> Float[Array, "*nodes"]:
        """Of `z = log(w) / σ`. Both tend to the standard normal as `σ` goes to zero."""
        if self.distribution == "lognormal":
            return -(z**2) / 2 - _LOG_ROOT_TWO_PI
        return -(z**2) * _beyond_tangent(sd * z) - _stirling_error(sd**2) - _LOG_ROOT_TWO_PI


def log_frailty_limit(like: Array) -> float:
    """The greatest size of `log w` that is used, so that the powers of `w` in the derivatives stay in range."""
    return math.log(jnp.finfo(like.dtype).max) / 5


def frailty_from(log_frailty: Array) -> Array:
    """`w`, within that limit."""
    return jnp.exp(log_frailty.clip(-log_frailty_limit(log_frailty), log_frailty_limit(log_frailty)))


def _beyond_tangent(b: Array) -> Array:
    """`(exp(b) - 1 - b) / b²`."""
    small = jnp.abs(b) < 0.25
    near, far = jnp.where(small, b, 0), jnp.where(small, 1, b)
    series = jnp.zeros_like(b)
    for power in range(12, 1, -1):
        series = series * near + 1 / math.factorial(power)
    return jnp.where(small, series, (jnp.exp(far) - 1 - far) / far**2)


def _stirling_error(variance: Array) -> Array:
    """What Stirling's formula lacks of `log Γ(1 / variance)`."""
    small = variance < 0.1
    near, shape = jnp.where(small, variance, 0), 1 / jnp.where(small, 1, variance)
    series = near * (1 / 12 - near**2 * (1 / 360 - near**2 * (1 / 1260 - near**2 * (1 / 1680 - near**2 / 1188))))
    return jnp.where(small, series, gammaln(shape) - (shape - 0.5) * jnp.log(shape) + shape - _LOG_ROOT_TWO_PI)


class FrailtyModel(RowModel):
    """`log_likelihood` is that of a row whose `η` includes `log w`. The added parameter is `σ`.

    The mark `count` keeps each row's weight within its cluster, whatever becomes of the block's weights.
    """

    frailty: Frailty

    # The nodes follow the parameters, and the score does not allow for that. With less slack than this, the loop
    # refuses good steps where the variance is large.
    imprecision: ClassVar[float] = 1e-6

    def marks(self, rows: Rows) -> dict[str, Array]:
        assert rows.cluster is not None
        return {"cluster": rows.cluster, "count": rows.weights}

    def additions(self, rows: Rows) -> dict[str, Addition]:
        # A given `σ` leaves its unknown with no effect, at a bound.
        start = self.start_sd(rows.left.dtype)
        lower = jnp.where(jnp.isnan(self.frailty.variance), -jnp.inf, start)
        return {FRAILTY: Addition(jnp.ones_like(rows.left)[:, None], start, lower, even=True)}

    def start_sd(self, dtype: Any) -> Float[Array, ""]:
        """The `σ` that a fit begins with."""
        return self.sd(jnp.asarray(_START, dtype))

    def sd(self, estimate: Float[Array, ""]) -> Float[Array, ""]:
        """`σ`: the one that was given, or else this."""
        variance = jnp.asarray(self.frailty.variance, estimate.dtype)
        given = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where((variance == 0) | jnp.isnan(variance), 1, variance)))
        return jnp.where(jnp.isnan(variance), estimate, given)

    @property
    def is_memoryless(self) -> bool:
        return is_linear(self.family)

    @property
    def workspace(self) -> int:
        return 3 * self.frailty.nodes


def checked_frailty(frailty: Any) -> Frailty:
    """The settings themselves, or the defaults for a distribution."""
    return frailty if isinstance(frailty, Frailty) else Frailty(frailty)
