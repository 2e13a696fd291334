"""The piecewise constant basis, which makes the hazard a step function."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis, has_own_penalty, weighted_at_knots
from jaxmpl.runtime.arrays import lenient


class PiecewiseConstant(Basis):
    """Each function is an indicator, `ψ_u(t) = [knots[u] < t ≤ knots[u + 1]]`, so `θ` holds the steps' heights.

    A step has no second derivative: the penalty is `Σ (θ[u + 1] - θ[u])²`.
    """

    @property
    def size(self) -> int:
        return self.knots.shape[-1] - 1

    @property
    def nullity(self) -> int:
        if has_own_penalty(self):
            return super().nullity
        return 1

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        starts = jnp.asarray(self.knots[:-1])
        ends = self.knots[1:]
        t = jnp.asarray(t)[..., None]
        # The first interval is closed on the left too.
        has_started = (t > starts) | (np.arange(self.size) == 0)
        return (has_started & (t <= ends)).astype(starts.dtype)

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        starts = self.knots[:-1]
        ends = self.knots[1:]
        times = jnp.asarray(t)[..., None]
        return jnp.where(times > ends, ends - starts, (times - starts) * self.values(t))

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        widths = jnp.diff(self.knots)
        differences = jnp.diff(jnp.eye(self.size, dtype=widths.dtype), axis=0)
        # `solve_many` pads a basis by repeating its last knot, which adds steps of no width.
        is_real = widths[1:, None] > 0
        return weighted_at_knots(self, differences * is_real)
