"""Families: how the covariates act. Survival is `exp(-G(u))`, with `u = H0(t) exp(η)`."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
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
        """`G(u)`: the cumulative hazard."""

    def slope(self, u: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """`G'(u)`."""
        return jax.jvp(self.transform, (u,), (jnp.ones_like(u),))[1]

    def increment(self, u: Float[Array, "*rows"], d: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """`G(u + d) - G(u)`, accurate however small `d` is."""
        # Below this width the midpoint rule errs less than the subtraction cancels.
        narrow = d < jnp.finfo(d.dtype).eps ** (1 / 3) * (1 + u)
        return jnp.where(narrow, d * self.slope(u + d / 2), self.transform(u + d) - self.transform(u))

    def inverse(self, cumulative: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """The `u` at which `G` has this value; `inf` if it never does. It has no derivative."""
        precision = jnp.finfo(cumulative.dtype)
        reach = jnp.full_like(cumulative, np.log(precision.max) / 2)

        def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            log_u, step = carry
            return log_u + jnp.where(self.transform(jnp.exp(log_u)) < cumulative, step, -step), step / 2

        log_u = loops.fori_loop(0, precision.nmant + 10, halve, (0 * reach, reach / 2))[0]
        return jnp.where(log_u > reach - 1, jnp.inf, jnp.where(cumulative > 0, jnp.exp(log_u), 0))


class ProportionalHazards(Family):
    """`G(u) = u`: Cox's model. `exp(β)` is a hazard ratio, and `h0` the baseline hazard."""

    def transform(self, u: Array) -> Array:
        return u

    def increment(self, u: Array, d: Array) -> Array:
        return d if is_linear(self) else super().increment(u, d)


def _checked_r(r: Any) -> Any:
    value = as_float(r, "r")
    if value.ndim or not (is_traced(value) or 0 <= value < np.inf):
        raise DataError(f"`r` must be one finite number that is not negative, not {r!r}.")
    return value


class Transformation(Family):
    """`G(u) = log(1 + r u) / r`, so that survival is `(1 + r u)^(-1/r)`.

    `r = 0` is proportional hazards. `r = 1` is proportional odds: `exp(β)` is the ratio of the odds of having
    had the event by any time, and `H0` the baseline's odds. The larger `r`, the sooner hazard ratios fade to 1.
    """

    r: Any = eqx.field(default=1.0, converter=_checked_r)

    def transform(self, u: Array) -> Array:
        return _logarithmic(self._r_like(u), jnp.asarray(u, jnp.result_type(u, float)))

    def slope(self, u: Array) -> Array:
        return 1 / (1 + self._r_like(u) * u) if _has_transform_of(Transformation, self) else super().slope(u)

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
        """In the precision of `u`. A traced `r` was not checked, and must not give plausible numbers if negative."""
        r = jnp.asarray(self.r, jnp.result_type(u, float))
        return jnp.where(r >= 0, r, jnp.nan)


@jax.custom_jvp
def _logarithmic(r: Array, u: Array) -> Array:
    """`log(1 + r u) / r`, and its limit where `r u` is lost beside 1."""
    return jnp.where(r * u < jnp.finfo(u.dtype).eps, u, jnp.log1p(r * u) / r)


@functools.partial(_logarithmic.defjvp, symbolic_zeros=True)
@lenient
def _logarithmic_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (r, u), (d_r, d_u) = primals, tangents
    value, z = _logarithmic(r, u), r * u
    change = jnp.zeros_like(u) if isinstance(d_u, SymbolicZero) else d_u / (1 + z)
    if isinstance(d_r, SymbolicZero):
        return value, change
    # The derivative in `r` cancels where `r u` is small, and its series does not.
    small = z < jnp.finfo(z.dtype).eps ** 0.25
    series = u**2 * jnp.polyval(jnp.array([4 / 5, -3 / 4, 2 / 3, -1 / 2], z.dtype), jnp.where(small, z, 0))
    return value, change + d_r * jnp.where(small, series, (u / (1 + z) - value) / jnp.where(small, 1, r))


def _has_transform_of(kind: type[Family], family: Family) -> bool:
    """A subclass with a `transform` of its own must not inherit the shortcuts of another."""
    return type(family).transform is kind.transform


def is_linear(family: Family) -> bool:
    """Whether `G(u)` is `u` by its very definition, which spares the arithmetic of the others."""
    return _has_transform_of(ProportionalHazards, family)


def is_valid(family: Family, dtype: Any) -> Bool[Array, ""]:
    """Whether `G` behaves at a few points as `Family` requires."""
    u = jnp.array([0, 0.01, 0.3, 1, 3], dtype)
    values, (slopes, bends) = family.transform(u), jax.jvp(family.slope, (u,), (jnp.ones_like(u),))
    rises = (jnp.abs(values[0]) <= 8 * jnp.finfo(dtype).eps) & jnp.all(jnp.diff(values) > 0)
    return rises & jnp.all((slopes >= 0) & jnp.isfinite(slopes + bends))


_NAMED = {"hazards": ProportionalHazards(), "odds": Transformation(1.0)}
FAMILY_NAMES = tuple(_NAMED)


def checked_family(family: Any) -> Family:
    """The family itself, or the one of that name."""
    if isinstance(family, Family):
        return family
    check_choice("family", family, FAMILY_NAMES, "or a family such as jaxmpl.Transformation(0.5)")
    return _NAMED[family]


def r_of(family: Family) -> float | None:
    """The place of a concrete family among the transformations, if it is one of them."""
    if isinstance(family, Transformation) and _has_transform_of(Transformation, family):
        return float(family.r)
    return 0.0 if is_linear(family) else None


def ratio_name(family: Family) -> str:
    """What `exp(β)` is."""
    r = r_of(family)
    return "hazard_ratio" if r == 0 else "odds_ratio" if r == 1 else "exp_coef"
