"""Truncated Gaussian densities."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, checked_knots, weighted
from jaxmpl.basis.quadrature import gram_root
from jaxmpl.runtime.arrays import as_float, is_traced, lenient, namespace
from jaxmpl.runtime.errors import DataError

# Quadrature panels end at these multiples of each width, so that none is coarse for a narrow bump.
_PANEL_EDGES = (-7.0, -3.0, 0.0, 3.0, 7.0)


def neighbour_gaps(knots: Any) -> tuple[Any, Any]:
    """Each knot's distance to the one before and the one after; a boundary's one gap counts twice."""
    xp = namespace(knots)
    gaps = xp.diff(knots)
    return xp.concatenate([gaps[:1], gaps]), xp.concatenate([gaps, gaps[-1:]])


class Gaussian(Basis):
    """A normal density at each knot, truncated to the boundary knots.

    `widths` are the standard deviations. `solve(basis="gaussian")` takes them from the data by the
    paper's rule; here they default to the mean distance to the neighbouring knots.
    """

    widths: Float[Array, " knots"]

    def __init__(self, knots: Any, widths: Any = None, *, roughness_weights: Any = None) -> None:
        self.roughness_weights = roughness_weights
        self.knots = knots = checked_knots(knots)
        if widths is None:
            before, after = neighbour_gaps(knots)
            widths = (before + after) / 2
        widths = as_float(widths, "widths")
        if widths.shape not in ((), knots.shape):
            raise DataError(f"`widths` must be one number, or one for each of the {len(knots)} knots.")
        if not is_traced(widths) and not (np.isfinite(widths) & (widths > 0)).all():
            raise DataError(f"`widths` must be positive and finite, but are {widths.tolist()}.")
        self.widths = namespace(widths).broadcast_to(widths, knots.shape)

    @property
    def size(self) -> int:
        return self.knots.shape[-1]

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        scale = math.sqrt(2 * math.pi) * self.widths * self._mass_before(self.knots[-1])
        return jnp.exp(-(self._standardized(t) ** 2) / 2) / scale

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return self._mass_before(t) / self._mass_before(self.knots[-1])

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        knots = jnp.asarray(self.knots)
        inner = knots[:, None] + self.widths[:, None] * jnp.asarray(_PANEL_EDGES, knots.dtype)
        # The integral does not depend on where its panels meet, only on where they end.
        inner = jnp.sort(lax.stop_gradient(inner).ravel())
        edges = jnp.where(inner <= knots[0], knots[0], jnp.where(inner >= knots[-1], knots[-1], inner))
        return gram_root(weighted(self, self._curvatures), edges, nodes=12)

    def _curvatures(self, t: Float[Array, " times"]) -> Float[Array, "times bases"]:
        return self.values(t) * (self._standardized(t) ** 2 - 1) / self.widths**2

    def _standardized(self, t: ArrayLike) -> Array:
        return (jnp.asarray(t)[..., None] - self.knots) / self.widths

    def _mass_before(self, t: ArrayLike) -> Array:
        low, high = self._standardized(self.knots[0]), self._standardized(t)
        # erfc keeps the relative accuracy of the left tail, where early events lie.
        difference = (lax.erfc(-high / math.sqrt(2)) - lax.erfc(-low / math.sqrt(2))) / 2
        # Just after the first knot the difference cancels; a series does not.
        step = (jnp.asarray(t)[..., None] - self.knots[0]) / self.widths
        series = jnp.exp(-(low**2) / 2) / math.sqrt(2 * math.pi) * step * (1 - low * step / 2)
        return jnp.where(step < jnp.finfo(step.dtype).eps ** 0.4, series, difference)
