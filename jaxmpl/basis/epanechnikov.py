"""Parabolic kernels."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.mspline import checked_order, spline_on, support_knots
from jaxmpl.runtime.arrays import lenient, reciprocal
from jaxmpl.runtime.errors import DataError


class Epanechnikov(Basis):
    """The kernel `1 - z²`, with integral one, on the support of each M-spline of the same `order`.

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

    def _standardized(self, t: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """`z`, its range on each support, and `dz/dt`."""
        start, second, end = jnp.asarray(self.knots)[support_knots(len(self.knots), self.order)[[0, 1, -1]]]
        low = jnp.asarray(np.where(np.arange(self.size) == 0, 0, -1), start.dtype)
        high = (second < self.knots[-1]).astype(start.dtype)
        rate = (high - low) * reciprocal(end - start)
        t = jnp.asarray(t)[..., None]
        return jnp.where(t < start, low, jnp.where(t > end, high, low + (t - start) * rate)), low, high, rate


def _area(low: Array, high: Array) -> Array:
    return (high - low) * (1 - (low**2 + low * high + high**2) / 3)
