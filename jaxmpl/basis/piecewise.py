"""A step function."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, has_own_penalty, weighted_at_knots
from jaxmpl.runtime.arrays import lenient


class PiecewiseConstant(Basis):
    """`ψ_u(t) = [knots[u] < t ≤ knots[u + 1]]`, so that `θ` holds the heights of the steps.

    A step has no second derivative: the penalty is `Σ (θ[u + 1] - θ[u])²`.
    """

    @property
    def size(self) -> int:
        return self.knots.shape[-1] - 1

    @property
    def nullity(self) -> int:
        return super().nullity if has_own_penalty(self) else 1

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        start, end = jnp.asarray(self.knots[:-1]), self.knots[1:]
        t = jnp.asarray(t)[..., None]
        return (((t > start) | (np.arange(self.size) == 0)) & (t <= end)).astype(start.dtype)

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        start, end = self.knots[:-1], self.knots[1:]
        column = jnp.asarray(t)[..., None]
        return jnp.where(column > end, end - start, (column - start) * self.values(t))

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        widths = jnp.diff(self.knots)
        # `solve_many` pads a basis by repeating its last knot, which adds steps of no width.
        return weighted_at_knots(
            self, jnp.diff(jnp.eye(self.size, dtype=widths.dtype), axis=0) * (widths[1:, None] > 0)
        )
