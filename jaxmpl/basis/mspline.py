"""Ramsay's M-splines, and their integrals, the I-splines."""

import numbers
from itertools import pairwise
from typing import cast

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


def checked_order(order: object) -> int:
    """Return the order of a spline as an `int`, or raise `DataError` if it is not a possible one."""
    if not isinstance(order, numbers.Integral) or not 1 <= int(order) <= MAX_ORDER:
        raise DataError(f"`order` must be a whole number from 1 to {MAX_ORDER}, not {order!r}.")
    return int(order)


def support_knots(count: int, order: int) -> np.ndarray:
    """Return the indices of the `order + 1` knots under each spline, in a column for each. The boundaries repeat."""
    first_knots = np.arange(1 - order, count - 1)
    return np.clip(np.arange(order + 1)[:, None] + first_knots, 0, count - 1)


class MSpline(Basis):
    """M-splines are piecewise polynomials of degree `order - 1`, each with integral one.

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
        if has_own_penalty(self):
            return super().nullity
        return min(self.order, 2)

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
        is_real = (self._heights(self.order) > 0)[min(self.order, 2) :, None]
        height_changes = jnp.diff(jnp.diag(self._heights(self.order)), axis=0)
        if self.order == 1:
            return weighted_at_knots(self, is_real * height_changes)

        # These rows give the coefficients of h'' on the M-splines two orders down.
        slopes = self._heights(self.order - 1)[:, None] * height_changes
        slope_changes = is_real * jnp.diff(slopes, axis=0)
        if self.order == 2:
            mean_widths = (knots[2:] - knots[:-2]) / 2
            return weighted_at_knots(self, slope_changes * jnp.sqrt(reciprocal(mean_widths))[:, None])
        if self.order == 3:
            # Here h'' is constant on each knot interval, so the integral needs no quadrature.
            root_weights = 1 if self.roughness_weights is None else jnp.sqrt(self.roughness_weights)
            return slope_changes * (root_weights * jnp.sqrt(reciprocal(jnp.diff(knots))))[:, None]
        lower_splines = spline_on(self, self.order - 2)
        return gram_root(weighted(self, lower_splines.values), knots, nodes=self.order - 2) @ slope_changes

    def _heights(self, order: int) -> Float[Array, " bases"]:
        """Return the factor that takes each B-spline of this order to its M-spline."""
        supports = support_knots(len(self.knots), order)
        knots = jnp.asarray(self.knots)
        return order * reciprocal(knots[supports[-1]] - knots[supports[0]])

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"]) -> Float[Array, "bases *times"]:
        # One recursion halves the derivatives to be stored. A subclass may have other functions, so it cannot use it.
        if type(self) is MSpline:
            return self._evaluate(t, integrated)
        return super()._values_or_integrals(t, integrated)

    def _evaluate(self, t: ArrayLike, integrated: ArrayLike) -> Float[Array, "bases *times"]:
        """Return the I-splines at the times that are marked `integrated`, and the M-splines at the others."""
        knots = jnp.asarray(self.knots)
        dtype = jnp.result_type(knots, t)
        supports = knots.astype(dtype)[support_knots(len(knots), self.order)]
        return splines(jnp.asarray(t, dtype), tuple(as_column(supports, t)), integrated)


def _recursion(t: Array, knots: tuple[Array, ...], integrated: ArrayLike) -> Float[Array, "bases *times"]:
    """Return each I-spline or M-spline, by the recursion in `MSpline`. `knots[j]` has knot `j` under every spline."""
    # Knot intervals are closed on the right, as observed intervals are, and the first on both sides.
    i_splines = [((t > knot) | (knot == knots[0][0])).astype(t.dtype) for knot in knots]
    for order in range(1, len(knots)):
        inverse_widths = [reciprocal(end - start) for start, end in zip(knots, knots[order:], strict=False)]
        if len(i_splines) == 2:
            m_spline = nonnegative(i_splines[0] - i_splines[1]) * (order * inverse_widths[0])
        i_splines = [
            late + (t - knots[j]) * inverse_widths[j] * (early - late)
            for j, (early, late) in enumerate(pairwise(i_splines))
        ]
    return jnp.where(integrated, i_splines[0], m_spline)


# Under `jit`, the recursion is traced once for each shape, and not at each of its dozen uses in a fit.
splines = jax.custom_jvp(jax.jit(_recursion))


@splines.defjvp
@lenient
def splines_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate by one partial derivative for each knot. Reverse mode would store every step of the recursion."""
    t, knots, integrated = primals
    t_tangent, knot_tangents, _ = tangents

    def partial_derivative(j: int) -> Array:
        def with_knot_at(knot: Array) -> Array:
            return _recursion(t, (*knots[:j], knot, *knots[j + 1 :]), integrated)

        return jax.jvp(with_knot_at, (knots[j],), (jnp.ones_like(knots[j]),))[1]

    # Moving `t` is the same as moving every knot the other way.
    terms = [partial_derivative(j) * (knot_tangent - t_tangent) for j, knot_tangent in enumerate(knot_tangents)]
    return splines(t, knots, integrated), sum(terms[1:], terms[0])


def spline_on(basis: Basis, order: int) -> Basis:
    """Return an M-spline with another basis's knots and roughness weights, which are not checked again."""
    template = MSpline(cast(Array, (0, 1)), order)
    spline = jax.tree.map(lambda _: basis.knots, template)
    return replace_fields(spline, roughness_weights=basis.roughness_weights)
