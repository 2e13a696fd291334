"""The baselines of the parametric models: exponential, Weibull and Gompertz.

Such a baseline is not linear in its parameters, but it is written so that doubling `θ` doubles it. By Euler's theorem
it then equals its own gradient times `θ`. That gradient is a basis like any other, which depends on `θ` only through
the `ratio` of its two entries. So whatever works with a basis works with this one, once `at` has told it the ratio.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, checked_knots
from jaxmpl.runtime.arrays import as_float, lenient, namespace, replace_fields
from jaxmpl.runtime.errors import DataError

# These shares of the follow-up stand in for knots. They crowd toward time 0, where a hazard may be infinite.
_LANDMARKS = np.r_[0, np.geomspace(1e-5, 1 / 16, 10)[:-1], np.linspace(1 / 16, 1, 16)]

# The hazard at time 0 is taken at this share of the centre, so that it is finite.
_NEAR_ZERO = 1e-12


class Parametric(Basis):
    """The hazard runs from time 0 for ever. The two `knots` only say where the data lie.

    Attributes:
        center, spread: The typical time of an event, and the spread of those times. `θ` describes the hazard there.
        ratio: `θ[1] / θ[0]`, of each stratum or of each time.
    """

    center: Float[Array, ""]
    spread: Float[Array, ""]
    ratio: Float[Array, "*times"] | None = None

    on_log_scale: ClassVar[bool] = True
    is_parametric: ClassVar[bool] = True
    n_parameters: ClassVar[int] = 2

    def __init__(
        self, knots: Any, center: Any, spread: Any, *, ratio: Any = None, roughness_weights: Any = None
    ) -> None:
        self.knots = checked_knots(knots)
        self.center = as_float(center, "center")
        self.spread = as_float(spread, "spread")
        self.ratio = ratio
        self.roughness_weights = roughness_weights

    @abc.abstractmethod
    def unit_cumulative(self, ratio: Array, t: Array) -> Array:
        """Return `H0(t)` for `θ = (1, ratio)`."""

    @abc.abstractmethod
    def unit_hazard(self, ratio: Array, t: Array) -> Array:
        """Return its derivative in time."""

    @property
    def size(self) -> int:
        return self.n_parameters

    @property
    def nullity(self) -> int:
        return self.size

    @property
    def landmarks(self) -> Float[Array, " landmarks"]:
        return self.knots[-1] * _LANDMARKS.astype(self.knots.dtype)

    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        return jnp.zeros((0, self.size), self.knots.dtype)

    def heights(self) -> Float[Array, " bases"]:
        return jnp.full(self.size, 1 / self.center)

    def at(self, theta: ArrayLike) -> Self:
        xp = namespace(theta)
        theta = xp.reshape(xp.asarray(theta), (-1, self.size))
        # A stratum with no events has no hazard, whatever its ratio.
        is_real = theta[:, 0] > 0
        return replace_fields(self, ratio=xp.where(is_real, theta[:, -1], 1) / xp.where(is_real, theta[:, 0], 1))

    def in_strata(self, strata: ArrayLike | None) -> Self:
        ratio = self._ratio()
        return replace_fields(self, ratio=namespace(ratio, strata).asarray(ratio)[0 if strata is None else strata])

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return self._gradient(self.unit_hazard, jnp.asarray(t))

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return self._gradient(self.unit_cumulative, jnp.asarray(t))

    def _gradient(self, of_unit: Callable[[Array, Array], Array], t: Array) -> Float[Array, "*times bases"]:
        """Return the gradient in `θ` of `θ[0] of_unit(θ[1] / θ[0], t)`."""
        ratio = jnp.asarray(self._ratio())
        t = t.astype(jnp.result_type(t, ratio))
        value, slope = jax.jvp(lambda ratio: of_unit(ratio, t), (ratio,), (jnp.ones_like(ratio),))
        return jnp.stack([value - ratio * slope, slope][: self.size], axis=-1)

    def _ratio(self) -> Array:
        if self.ratio is None:
            raise DataError(
                f"A {type(self).__name__} baseline is no fixed sum of functions, so this cannot take it. "
                "For its curves, use `jaxmpl.hazard` or `jaxmpl.survival`."
            )
        return self.ratio


class Exponential(Parametric):
    """`H0(t) = θ t / center`."""

    n_parameters: ClassVar[int] = 1

    def unit_cumulative(self, ratio: Array, t: Array) -> Array:
        return t / self.center

    def unit_hazard(self, ratio: Array, t: Array) -> Array:
        return jnp.ones_like(t) / self.center


class Weibull(Parametric):
    """`H0(t) = θ[0] (t / center)^k`, where the shape `k` is the ratio."""

    def unit_cumulative(self, ratio: Array, t: Array) -> Array:
        is_after_zero = t > 0
        log_time = jnp.log(jnp.where(is_after_zero, t / self.center, 1))
        return jnp.where(is_after_zero, _capped_exp(ratio * log_time), 0)

    def unit_hazard(self, ratio: Array, t: Array) -> Array:
        log_time = jnp.log(jnp.where(t > 0, t / self.center, _NEAR_ZERO))
        return ratio / self.center * _capped_exp((ratio - 1) * log_time)


class Gompertz(Parametric):
    """`log h0` is a straight line. `θ / center` is the hazard at one `spread` before the centre, and at one after."""

    def slope(self, ratio: Array) -> Array:
        """Return that of `log h0` in time, which is the distribution's shape."""
        return jnp.log(ratio) / (2 * self.spread)

    def unit_cumulative(self, ratio: Array, t: Array) -> Array:
        # This is the greatest hazard so far, times the mean of a fall from it, so nothing overflows before the result.
        change = self.slope(ratio) * t
        is_rising = change > 0
        greatest = self.unit_hazard(ratio, jnp.where(is_rising, t, 0))
        return t * greatest * _mean_decay(jnp.where(is_rising, change, -change))

    def unit_hazard(self, ratio: Array, t: Array) -> Array:
        return _capped_exp(self.slope(ratio) * (t - self.center + self.spread)) / self.center


PARAMETRIC: dict[str, type[Parametric]] = {"exponential": Exponential, "weibull": Weibull, "gompertz": Gompertz}


def place_parametric(name: str, left: Array, right: Array, events: Array, last: Array) -> Parametric:
    """Return a baseline centred on some events. No estimate depends on that, so it has no derivative."""
    left, right, events, last = jax.lax.stop_gradient((left, right, events, last))
    middles = (left + right) / 2
    shares = jnp.where(middles > 0, events, 0)
    shares /= jnp.maximum(jnp.sum(shares), jnp.finfo(shares.dtype).tiny)
    center = last * jnp.exp(shares @ jnp.log(jnp.where(shares > 0, middles / last, 1)))
    variance = shares @ ((middles / center - 1) ** 2 + ((right - left) / center) ** 2 / 12)
    return PARAMETRIC[name](jnp.stack([0 * last, last]), center, center * jnp.sqrt(variance + 1e-6))


def _capped_exp(exponent: Array) -> Array:
    """Survival is zero long before the cap, which keeps the terms of the gradient finite."""
    return jnp.exp(jnp.minimum(exponent, math.log(jnp.finfo(exponent.dtype).max) / 4))


def _mean_decay(rate: Array) -> Array:
    """Return `(1 - exp(-rate)) / rate`, with accurate derivatives near zero."""
    is_small = rate < 0.1
    series = jnp.zeros_like(rate)
    for power in range(10, 0, -1):
        series = 1 / math.factorial(power) - jnp.where(is_small, rate, 0) * series
    safe_rate = jnp.where(is_small, 1, rate)
    return jnp.where(is_small, series, -jnp.expm1(-safe_rate) / safe_rate)
