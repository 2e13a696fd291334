"""A family says how the covariates act. Survival is `exp(-G(u))`, with `u = H0(t) exp(η)`."""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import as_float, is_traced, lenient
from jaxmpl.runtime.errors import DataError, check_choice


class Family(eqx.Module):
    """Survival is `exp(-G(u))`, with `u = H0(t) exp(η)`. A subclass defines `transform`, which is `G`.

    `G` is written in `jax.numpy`, acts on each element alone, is 0 at 0, and increases. Fields that are arrays
    can be differentiated, and can change without a new compilation.
    """

    @abc.abstractmethod
    def transform(self, u: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """Return `G(u)`, which is the cumulative hazard."""

    def slope(self, u: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """Return the derivative `G'(u)`."""
        _, slope = jax.jvp(self.transform, (u,), (jnp.ones_like(u),))
        return slope

    def _slope_in_parts(self, u: Float[Array, "*rows"]) -> tuple[Array, Array | float]:
        """Return a factor of the slope, and the logarithm of the rest."""
        return self.slope(u), 0.0

    def increment(self, u: Float[Array, "*rows"], d: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """Return `G(u + d) - G(u)`, accurately however small `d` is."""
        # Below this width the midpoint rule errs less than the subtraction cancels.
        is_narrow = d < jnp.finfo(d.dtype).eps ** (1 / 3) * (1 + u)
        by_midpoint_rule = d * self.slope(u + d / 2)
        by_subtraction = self.transform(u + d) - self.transform(u)
        return jnp.where(is_narrow, by_midpoint_rule, by_subtraction)

    def inverse(self, cumulative: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """Return the `u` at which `G` has this value, or `inf` if it never does.

        This is a bisection in `log u`, so the result has no derivative.
        """
        precision = jnp.finfo(cumulative.dtype)
        largest_log_u = jnp.full_like(cumulative, np.log(precision.max) / 2)

        def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            log_u, step = carry
            is_too_low = self.transform(jnp.exp(log_u)) < cumulative
            return log_u + jnp.where(is_too_low, step, -step), step / 2

        log_u, _ = loops.fori_loop(0, precision.nmant + 10, bisect, (0 * largest_log_u, largest_log_u / 2))
        is_never_reached = log_u > largest_log_u - 1
        u = jnp.where(cumulative > 0, jnp.exp(log_u), 0)
        return jnp.where(is_never_reached, jnp.inf, u)


class ProportionalHazards(Family):
    """This is Cox's model, `G(u) = u`. In it `exp(β)` is a hazard ratio, and `h0` is the baseline hazard."""

    def transform(self, u: Array) -> Array:
        return u

    def increment(self, u: Array, d: Array) -> Array:
        if not is_linear(self):
            return super().increment(u, d)
        return d


def _checked_r(r: Any) -> Any:
    value = as_float(r, "r")
    if value.ndim or not (is_traced(value) or 0 <= value < np.inf):
        raise DataError(f"`r` must be one finite number that is not negative, not {r!r}.")
    return value


class Transformation(Family):
    """This family has `G(u) = log(1 + r u) / r`, so that survival is `(1 + r u)^(-1/r)`.

    `r = 0` is proportional hazards. `r = 1` is proportional odds: `exp(β)` is the ratio of the odds of having
    had the event by any time, and `H0` the baseline's odds. The larger `r`, the sooner hazard ratios fade to 1.
    """

    r: Any = eqx.field(default=1.0, converter=_checked_r)

    def transform(self, u: Array) -> Array:
        return _logarithmic(self._r_like(u), jnp.asarray(u, jnp.result_type(u, float)))

    def slope(self, u: Array) -> Array:
        if not _has_transform_of(Transformation, self):
            return super().slope(u)
        return 1 / (1 + self._r_like(u) * u)

    def increment(self, u: Array, d: Array) -> Array:
        if not _has_transform_of(Transformation, self):
            return super().increment(u, d)
        return self.transform(d * self.slope(u))

    def inverse(self, cumulative: Array) -> Array:
        if not _has_transform_of(Transformation, self):
            return super().inverse(cumulative)
        r = self._r_like(cumulative)
        return jnp.where(r > 0, jnp.expm1(r * cumulative) / jnp.where(r > 0, r, 1), cumulative)

    def _r_like(self, u: Array) -> Array:
        """Return `r` in the precision of `u`, or NaN if it is negative.

        A traced `r` was not checked, and a negative one must not give plausible numbers.
        """
        r = jnp.asarray(self.r, jnp.result_type(u, float))
        return jnp.where(r >= 0, r, jnp.nan)


class Probit(Family):
    """This family has `G(u) = -log Φ(-log u)`, so `β` shifts the normal score of the risk by any time.

    Its functions change over `log u`, so a small `u` is not near zero as it is for the others.
    """

    def transform(self, u: Array) -> Array:
        is_positive = u > _least_positive(u)
        score = jnp.log(jnp.where(is_positive, u, 1))
        is_early = score < 0
        early = -jnp.log1p(-ndtr(jnp.where(is_early, score, 0)))
        late = -log_ndtr(-jnp.where(is_early, 0, score), series_order=6)
        return jnp.where(is_positive, jnp.where(is_early, early, late), 0)

    def _slope_in_parts(self, u: Array) -> tuple[Array, Array | float]:
        """The slope underflows at times that a real sample can have, so all of it is in the logarithm."""
        least = _least_positive(u)
        score = jnp.log(jnp.where(u > least, u, least))
        return jnp.ones_like(u), -(score**2 + math.log(2 * math.pi)) / 2 - score + self.transform(u)

    def increment(self, u: Array, d: Array) -> Array:
        is_narrow = d < jnp.finfo(d.dtype).eps ** (1 / 3) * u
        return jnp.where(is_narrow, d * self.slope(u + d / 2), self.transform(u + d) - self.transform(u))


def _least_positive(u: Array) -> float:
    """Below this the probit's `G` is zero in floating point, and the derivatives of `log u` could overflow."""
    return float(jnp.finfo(jnp.result_type(u, float)).tiny) ** 0.2


@jax.custom_jvp
def _logarithmic(r: Array, u: Array) -> Array:
    """Return `log(1 + r u) / r`, or its limit `u` where `r u` is lost beside 1."""
    return jnp.where(r * u < jnp.finfo(u.dtype).eps, u, jnp.log1p(r * u) / r)


@functools.partial(_logarithmic.defjvp, symbolic_zeros=True)
@lenient
def _logarithmic_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the value and its change. The tangent of an argument that is not differentiated is a `SymbolicZero`."""
    r, u = primals
    d_r, d_u = tangents
    value = _logarithmic(r, u)
    z = r * u
    change_from_u = jnp.zeros_like(u) if isinstance(d_u, SymbolicZero) else d_u / (1 + z)
    if isinstance(d_r, SymbolicZero):
        return value, change_from_u

    # The derivative in `r` cancels where `r u` is small, and its series does not.
    is_small = z < jnp.finfo(z.dtype).eps ** 0.25
    series = u**2 * jnp.polyval(jnp.array([4 / 5, -3 / 4, 2 / 3, -1 / 2], z.dtype), jnp.where(is_small, z, 0))
    closed_form = (u / (1 + z) - value) / jnp.where(is_small, 1, r)
    return value, change_from_u + d_r * jnp.where(is_small, series, closed_form)


def _has_transform_of(kind: type[Family], family: Family) -> bool:
    """Return whether the family still has the `transform` of this class.

    A subclass with a `transform` of its own must not inherit the shortcuts that were written for another.
    """
    return type(family).transform is kind.transform


def is_linear(family: Family) -> bool:
    """Return whether `G(u)` is `u` by its very definition, which spares the arithmetic of the other families."""
    return _has_transform_of(ProportionalHazards, family)


def is_valid(family: Family, dtype: DTypeLike) -> Bool[Array, ""]:
    """Return whether `G` behaves as `Family` requires, judging by a few points."""
    u = jnp.array([0, 0.01, 0.3, 1, 3], dtype)
    values = family.transform(u)
    slopes, curvatures = jax.jvp(family.slope, (u,), (jnp.ones_like(u),))
    starts_at_zero = jnp.abs(values[0]) <= 8 * jnp.finfo(dtype).eps
    increases = jnp.all(jnp.diff(values) > 0)
    has_sound_derivatives = jnp.all((slopes >= 0) & jnp.isfinite(slopes + curvatures))
    return starts_at_zero & increases & has_sound_derivatives


_NAMED = {"hazards": ProportionalHazards(), "odds": Transformation(1.0), "probit": Probit()}
FAMILY_NAMES = tuple(_NAMED)


def checked_family(family: Any) -> Family:
    """Return the family itself, or the one of that name."""
    if isinstance(family, Family):
        return family
    check_choice("family", family, FAMILY_NAMES, "or a family such as jaxmpl.Transformation(0.5)")
    return _NAMED[family]


def r_of(family: Family) -> float | None:
    """Return the `r` at which `Transformation` equals this concrete family, or `None` if there is none."""
    if isinstance(family, Transformation) and _has_transform_of(Transformation, family):
        return float(family.r)
    if is_linear(family):
        return 0.0
    return None


def ratio_name(family: Family) -> str:
    """Return the name of the column for `exp(β)`, which says what that is in this family."""
    r = r_of(family)
    if r == 0:
        return "hazard_ratio"
    if r == 1:
        return "odds_ratio"
    return "exp_coef"
