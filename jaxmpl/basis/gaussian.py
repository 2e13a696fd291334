"""The Gaussian basis, whose functions are truncated normal densities."""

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


def neighbour_gaps(knots: Float[Array, " knots"]) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """Return each knot's distance to the one before, and to the one after. A boundary's one gap counts as both."""
    xp = namespace(knots)
    gaps = xp.diff(knots)
    before = xp.concatenate([gaps[:1], gaps])
    after = xp.concatenate([gaps, gaps[-1:]])
    return before, after


class Gaussian(Basis):
    """This basis has a normal density at each knot, truncated to the boundary knots.

    `widths` are the standard deviations. `solve(basis="gaussian")` takes them from the data by the
    paper's rule; here they default to the mean distance to the neighbouring knots.
    """

    widths: Float[Array, " knots"]

    def __init__(self, knots: Any, widths: Any = None, *, roughness_weights: Any = None) -> None:
        knots = checked_knots(knots)
        if widths is None:
            before, after = neighbour_gaps(knots)
            widths = (before + after) / 2
        widths = as_float(widths, "widths")
        if widths.shape not in ((), knots.shape):
            raise DataError(f"`widths` must be one number, or one for each of the {len(knots)} knots.")
        if not is_traced(widths) and not (np.isfinite(widths) & (widths > 0)).all():
            raise DataError(f"`widths` must be positive and finite, but are {widths.tolist()}.")
        self.roughness_weights = roughness_weights
        self.knots = knots
        self.widths = namespace(widths).broadcast_to(widths, knots.shape)

    @property
    def size(self) -> int:
        return self.knots.shape[-1]

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        normalizer = math.sqrt(2 * math.pi) * self.widths * self._mass_before(self.knots[-1])
        return jnp.exp(-(self._standardized(t) ** 2) / 2) / normalizer

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return self._mass_before(t) / self._mass_before(self.knots[-1])

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        knots = jnp.asarray(self.knots)
        edges = knots[:, None] + self.widths[:, None] * jnp.asarray(_PANEL_EDGES, knots.dtype)
        # The integral does not depend on where its panels meet, only on where they end.
        edges = jnp.sort(lax.stop_gradient(edges).ravel())
        edges = jnp.where(edges <= knots[0], knots[0], jnp.where(edges >= knots[-1], knots[-1], edges))
        return gram_root(weighted(self, self._curvatures), edges, nodes=12)

    def _curvatures(self, t: Float[Array, " times"]) -> Float[Array, "times bases"]:
        """Return `ψ''(t)`, in closed form."""
        return self.values(t) * (self._standardized(t) ** 2 - 1) / self.widths**2

    def _standardized(self, t: ArrayLike) -> Float[Array, "*times bases"]:
        """Return how many widths each time lies after each knot."""
        return (jnp.asarray(t)[..., None] - self.knots) / self.widths

    def _mass_before(self, t: ArrayLike) -> Float[Array, "*times bases"]:
        """Return the probability that each untruncated density gives to the times from the first knot to `t`."""
        low = self._standardized(self.knots[0])
        high = self._standardized(t)
        # erfc keeps the relative accuracy of the left tail, where early events lie.
        difference = (lax.erfc(-high / math.sqrt(2)) - lax.erfc(-low / math.sqrt(2))) / 2

        # Just after the first knot the difference cancels; a series does not.
        distance = (jnp.asarray(t)[..., None] - self.knots[0]) / self.widths
        density_at_start = jnp.exp(-(low**2) / 2) / math.sqrt(2 * math.pi)
        series = density_at_start * distance * (1 - low * distance / 2)
        return jnp.where(distance < jnp.finfo(distance.dtype).eps ** 0.4, series, difference)
