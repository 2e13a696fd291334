"""This is adaptive quadrature for many integrands at once, each of which has one peak.

A frailty's integrand can fall over a cliff on one side of its peak, and have a long exponential tail on the other.
Gauss-Hermite nodes, which are symmetric, then need hundreds of points. This rule finds the peak and the two places
where the integrand has become negligible. Between them it is the trapezoidal rule in `t`, where
`z = peak + scale sinh(t)`, which converges geometrically and spaces the nodes ever wider along a tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.runtime import loops

# Such a function gives the log of each integrand, at some points for each.
LogIntegrand = Callable[[Float[Array, "points integrals"]], Float[Array, "points integrals"]]

# This is the scale of the map, as a share of the distance to the nearer end.
_SCALE = 0.6

_MOST_STEPS = 60


class Nodes(NamedTuple):
    """An integral is about the sum of `widths` times its integrand at `z`."""

    z: Float[Array, "integrals nodes"]
    widths: Float[Array, "integrals nodes"]


class Span(NamedTuple):
    """A span says where each integrand has its peak, and how far it reaches below and above that."""

    peak: Float[Array, " integrals"]
    below: Float[Array, " integrals"]
    above: Float[Array, " integrals"]

    def nodes(self, count: int) -> Nodes:
        """Return `count` nodes for each integral, evenly spaced in `t` between the two ends."""
        scale = _SCALE * jnp.minimum(self.below, self.above)
        first_t = -jnp.arcsinh(self.below / scale)
        last_t = jnp.arcsinh(self.above / scale)
        step = ((last_t - first_t) / count)[:, None]

        # One exponential gives both `sinh(t)` and its derivative, `cosh(t)`.
        exp_t = jnp.exp(first_t[:, None] + step * (jnp.arange(count, dtype=step.dtype) + 0.5))
        half_scale = scale[:, None] / 2
        z = self.peak[:, None] + half_scale * (exp_t - 1 / exp_t)
        widths = half_scale * step * (exp_t + 1 / exp_t)
        return Nodes(z=z, widths=widths)


def find_span(function: LogIntegrand, wanted: Bool[Array, " integrals"], sd: Array, depth: float) -> Span:
    """Find each peak, and the two ends at which the function has fallen from it by `depth`.

    The function's cliffs are those of `-exp(sd z)`. Nothing here has a derivative, so the function must not carry any.
    Only the `wanted` integrals are waited for.
    """
    sd = jnp.maximum(sd, jnp.finfo(sd.dtype).eps)

    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (z,), (jnp.ones_like(z),))

    def toward_peak(z: Array) -> _Step:
        (value, slope), (_, second_derivative) = jax.jvp(with_slope, (z,), (jnp.ones_like(z),))
        curvature = jnp.maximum(-second_derivative, 1e-3)
        # This is Newton's step in `exp(sd z)`, which is exact for a gamma density.
        move = jnp.log1p(jnp.maximum(sd * slope / curvature, -0.95)) / sd
        return _Step(
            proposal=z + move,
            root_is_higher=slope > 0,
            is_done=~wanted | (slope**2 < 1e-2 * curvature),
            by_products=(value, curvature),
        )

    zero = jnp.zeros((1, len(wanted)), sd.dtype)
    peak, (peak_value, peak_curvature) = _find_root(toward_peak, zero, by_products_like=(zero, zero))
    sides = jnp.array([[-1], [1]], sd.dtype)

    def toward_ends(log_distance: Array) -> _Step:
        distance = jnp.exp(log_distance)
        value, slope = with_slope(peak + sides * distance)
        fall = jnp.maximum(peak_value - value, 1e-3)
        # This is Newton's step on the log-log scale, which is exact for a normal tail and for an exponential one.
        gap = jnp.log(depth / fall)
        power = jnp.maximum(-sides * slope * distance / fall, 1)
        move = jnp.where(jnp.isfinite(gap + power), (gap / power).clip(-1, 1), -1)
        return _Step(
            proposal=log_distance + move,
            root_is_higher=gap > 0,
            is_done=~wanted | (jnp.abs(gap) < 0.2),
            by_products=(),
        )

    # The search starts where the ends would be if the integrand were a normal density.
    start = jnp.broadcast_to(jnp.log(2 * depth / peak_curvature) / 2, (2, len(wanted)))
    log_distances, _ = _find_root(toward_ends, start, by_products_like=())
    below, above = jnp.exp(log_distances)
    return Span(peak=peak[0], below=below, above=above)


class _Step(NamedTuple):
    """A step is what the evaluation of one point shows.

    Attributes:
        proposal: The point to try next.
        root_is_higher: Whether the root lies above the point.
        is_done: Whether the point is near enough to the root.
        by_products: Values at the point that the caller wants back.
    """

    proposal: Array
    root_is_higher: Array
    is_done: Array
    by_products: tuple[Array, ...]


class _Search(NamedTuple):
    """This is the state of the search for roots, each of which is known to lie between `low` and `high`."""

    point: Array
    low: Array
    high: Array
    all_done: Bool[Array, ""]
    by_products: tuple[Array, ...]
    steps: Int[Array, ""]


def _find_root(
    evaluate: Callable[[Array], _Step], start: Array, by_products_like: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...]]:
    """Return the roots, and the by-products of the last evaluation.

    The search follows the proposals. But where one would leave the bracket, or cross most of it, it bisects instead.
    """

    def goes_on(search: _Search) -> Bool[Array, ""]:
        return ~search.all_done & (search.steps < _MOST_STEPS)

    def advance(search: _Search) -> _Search:
        step = evaluate(search.point)
        low = jnp.where(step.root_is_higher, search.point, search.low)
        high = jnp.where(step.root_is_higher, search.high, search.point)
        is_bracketed = high - low < jnp.inf
        is_modest = jnp.abs(step.proposal - search.point) < 0.75 * (high - low)
        bisects = is_bracketed & ~is_modest & ~step.is_done
        return _Search(
            point=jnp.where(bisects, (low + high) / 2, step.proposal),
            low=low,
            high=high,
            all_done=jnp.all(step.is_done),
            by_products=step.by_products,
            steps=search.steps + 1,
        )

    infinity = jnp.full_like(start, jnp.inf)
    first = _Search(
        point=start,
        low=-infinity,
        high=infinity,
        all_done=jnp.array(False),
        by_products=by_products_like,
        steps=jnp.int32(0),
    )
    last = loops.while_loop(goes_on, advance, first)
    return last.point, last.by_products
