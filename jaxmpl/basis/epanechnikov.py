"""The Epanechnikov basis, whose functions are parabolic kernels."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.mspline import checked_order, spline_on, support_knots
from jaxmpl.runtime.arrays import lenient, reciprocal
from jaxmpl.runtime.errors import DataError


class _Standardized(NamedTuple):
    """These are times on each kernel's own scale `z`, which runs from `low` to `high` at the `rate` `dz/dt`."""

    z: Float[Array, "*times bases"]
    low: Float[Array, " bases"]
    high: Float[Array, " bases"]
    rate: Float[Array, " bases"]


class Epanechnikov(Basis):
    """Each function is the kernel `1 - z²`, with integral one, on the support of an M-spline of the same `order`.

    The first and last are half kernels that peak at the boundary, so the hazard need not vanish there.

    A sum of these kernels is concave between knots and has kinks at them, so no choice of `θ` makes
    its curvature small: `∫ h''²` would shrink the hazard instead of smoothing it. The penalty is the
    roughness of the M-spline curve with the same coefficients.
    """

    order: int = eqx.field(static=True, default=3, converter=checked_order)

    def __check_init__(self) -> None:
        if self.order < 2:
            raise DataError("The Epanechnikov basis needs `order` 2 or more, for its kernels to overlap.")

    @property
    def size(self) -> int:
        return self.knots.shape[-1] + self.order - 2

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        z, low, high, rate = self._standardized(t)
        return (1 - z**2) * rate / _area(low, high)

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        z, low, high, _ = self._standardized(t)
        return _area(low, z) / _area(low, high)

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        return spline_on(self, self.order).roughness_root()

    def _standardized(self, t: ArrayLike) -> _Standardized:
        """Return the times on each kernel's scale. A time outside a kernel's support is moved to its nearer end."""
        supports = support_knots(len(self.knots), self.order)
        start, second, end = jnp.asarray(self.knots)[supports[[0, 1, -1]]]
        # A whole kernel runs from -1 to 1. The first starts at its peak, and the last ends there.
        low = jnp.asarray(np.where(np.arange(self.size) == 0, 0, -1), start.dtype)
        high = (second < self.knots[-1]).astype(start.dtype)
        rate = (high - low) * reciprocal(end - start)

        t = jnp.asarray(t)[..., None]
        z = low + (t - start) * rate
        z = jnp.where(t < start, low, jnp.where(t > end, high, z))
        return _Standardized(z=z, low=low, high=high, rate=rate)


def _area(low: Array, high: Array) -> Array:
    """Return the integral of `1 - z²` from `low` to `high`."""
    return (high - low) * (1 - (low**2 + low * high + high**2) / 3)
