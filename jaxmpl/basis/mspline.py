"""Ramsay's M-splines, and their integrals, the I-splines."""

import numbers
from itertools import pairwise
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import Basis, as_column, has_own_penalty, weighted, weighted_at_knots
from jaxmpl.basis.quadrature import gram_root
from jaxmpl.runtime.arrays import lenient, nonnegative, reciprocal, replace_fields
from jaxmpl.runtime.errors import DataError

MAX_ORDER = 20


def checked_order(order: Any) -> int:
    """The order of a spline, as an `int`."""
    if not isinstance(order, numbers.Integral) or not 1 <= int(order) <= MAX_ORDER:
        raise DataError(f"`order` must be a whole number from 1 to {MAX_ORDER}, not {order!r}.")
    return int(order)


def support_knots(count: int, order: int) -> np.ndarray:
    """Indices of the `order + 1` knots under each spline (a column each); the boundaries repeat."""
    return np.clip(np.arange(order + 1)[:, None] + np.arange(1 - order, count - 1), 0, count - 1)


class MSpline(Basis):
    """Piecewise polynomials of degree `order - 1`, each with integral one.

    The I-spline on knots `k[0], ..., k[r]` mixes the two of the order below:

        I(k[0..r]) = I(k[1..r]) + (t - k[0]) / (k[r] - k[0]) * (I(k[0..r-1]) - I(k[1..r]))

    starting from the step `I(k[0]) = [t > k[0]]`. The M-spline is the last difference times
    `r / (k[r] - k[0])`.

    From order 3 the penalty is `∫ h''²`. Order 2 has kinks: it pays each change of slope, squared,
    over the mean width of the two intervals. Order 1 pays each change of height, squared.
    """

    order: int = eqx.field(static=True, default=3, converter=checked_order)

    @property
    def size(self) -> int:
        return self.knots.shape[-1] + self.order - 2

    @property
    def nullity(self) -> int:
        return super().nullity if has_own_penalty(self) else min(self.order, 2)

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return jnp.moveaxis(self._evaluate(t, integrated=False), 0, -1)

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return jnp.moveaxis(self._evaluate(t, integrated=True), 0, -1)

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        knots = jnp.asarray(self.knots)
        # `solve_many` pads a basis by repeating its last knot, which adds functions that are zero.
        real = (self._heights(self.order) > 0)[min(self.order, 2) :, None]
        steps = jnp.diff(jnp.diag(self._heights(self.order)), axis=0)
        if self.order == 1:
            return weighted_at_knots(self, real * steps)
        # The coefficients of h'' on the M-splines two orders down.
        bends = real * jnp.diff(self._heights(self.order - 1)[:, None] * steps, axis=0)
        if self.order == 2:
            return weighted_at_knots(self, bends * jnp.sqrt(reciprocal((knots[2:] - knots[:-2]) / 2))[:, None])
        if self.order == 3:
            weights = 1 if self.roughness_weights is None else jnp.sqrt(self.roughness_weights)
            return bends * (weights * jnp.sqrt(reciprocal(jnp.diff(knots))))[:, None]
        return gram_root(weighted(self, spline_on(self, self.order - 2).values), knots, self.order - 2) @ bends

    def _heights(self, order: int) -> Float[Array, " bases"]:
        """The factor from a B-spline to an M-spline."""
        index = support_knots(len(self.knots), order)
        knots = jnp.asarray(self.knots)
        return order * reciprocal(knots[index[-1]] - knots[index[0]])

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"]) -> Float[Array, "bases *times"]:
        # One recursion halves the derivatives to be stored. A subclass may have other functions.
        return self._evaluate(t, integrated) if type(self) is MSpline else super()._values_or_integrals(t, integrated)

    def _evaluate(self, t: ArrayLike, integrated: ArrayLike) -> Float[Array, "bases *times"]:
        knots = jnp.asarray(self.knots)
        dtype = jnp.result_type(knots, t)
        local = as_column(knots.astype(dtype)[support_knots(len(knots), self.order)], t)
        return splines(jnp.asarray(t, dtype), tuple(local), integrated)


def _recursion(t: Array, knots: tuple[Array, ...], integrated: ArrayLike) -> Float[Array, "bases *times"]:
    """Each I-spline or M-spline, from the knots under it."""
    # Knot intervals are closed on the right, as observed intervals are, and the first on both sides.
    level = [((t > k) | (k == knots[0][0])).astype(t.dtype) for k in knots]
    for r in range(1, len(knots)):
        rates = [reciprocal(end - start) for start, end in zip(knots, knots[r:], strict=False)]
        if len(level) == 2:
            density = nonnegative(level[0] - level[1]) * (r * rates[0])
        level = [late + (t - knots[j]) * rates[j] * (early - late) for j, (early, late) in enumerate(pairwise(level))]
    return jnp.where(integrated, level[0], density)


# Under `jit`, the recursion is traced once for each shape, and not at each of its dozen uses in a fit.
splines = jax.custom_jvp(jax.jit(_recursion))


@splines.defjvp
@lenient
def splines_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One partial derivative for each knot. Reverse mode would store every step of the recursion instead."""
    (t, knots, integrated), (d_t, d_knots, _) = primals, tangents

    def partial(j: int) -> Array:
        def moved(knot: Array) -> Array:
            return _recursion(t, (*knots[:j], knot, *knots[j + 1 :]), integrated)

        return jax.jvp(moved, (knots[j],), (jnp.ones_like(knots[j]),))[1]

    # Moving `t` is the same as moving every knot the other way.
    terms = [partial(j) * (d_knot - d_t) for j, d_knot in enumerate(d_knots)]
    return splines(t, knots, integrated), sum(terms[1:], terms[0])


def spline_on(basis: Basis, order: int) -> Basis:
    """An M-spline with another basis's knots and roughness weights, which are not checked again."""
    spline = jax.tree.map(lambda _: basis.knots, MSpline(cast(Array, (0, 1)), order))
    return replace_fields(spline, roughness_weights=basis.roughness_weights)
