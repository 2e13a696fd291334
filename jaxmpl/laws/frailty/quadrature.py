"""Adaptive quadrature of many integrands at once, each with one peak.

A frailty's integrand can fall over a cliff on one side of its peak, and have a long exponential tail on the other.
Gauss-Hermite nodes, which are symmetric, then need hundreds of points. This rule finds the peak and the two places
where the integrand has become negligible. Between them it is the trapezoidal rule in `t`, where
`z = peak + scale sinh(t)`, which converges geometrically and spaces the nodes ever wider along a tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.runtime import loops

# The log of each integrand, at some points for each.
LogIntegrand = Callable[[Float[Array, "points integrals"]], Float[Array, "points integrals"]]

# The scale of the map, as a share of the distance to the nearer end.
_SCALE = 0.6

_MOST_STEPS = 60


class Nodes(NamedTuple):
    """An integral is about the sum of `widths` times its integrand at `z`."""

    z: Float[Array, "integrals nodes"]
    widths: Float[Array, "integrals nodes"]


class Span(NamedTuple):
    """Where each integrand has its peak, and how far it reaches below and above that."""

    peak: Float[Array, " integrals"]
    below: Float[Array, " integrals"]
    above: Float[Array, " integrals"]

    def nodes(self, count: int) -> Nodes:
        scale = _SCALE * jnp.minimum(self.below, self.above)
        first, last = -jnp.arcsinh(self.below / scale), jnp.arcsinh(self.above / scale)
        step = ((last - first) / count)[:, None]
        rising = jnp.exp(first[:, None] + step * (jnp.arange(count, dtype=step.dtype) + 0.5))
        half = scale[:, None] / 2
        return Nodes(self.peak[:, None] + half * (rising - 1 / rising), half * step * (rising + 1 / rising))


def find_span(function: LogIntegrand, wanted: Bool[Array, " integrals"], sd: Array, depth: float) -> Span:
    """The ends are where the function has fallen by `depth`. Its cliffs are those of `-exp(sd z)`.

    Nothing here has a derivative, so the function must not carry any. Only the `wanted` integrals are waited for.
    """
    sd = jnp.maximum(sd, jnp.finfo(sd.dtype).eps)

    def with_slope(z: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (z,), (jnp.ones_like(z),))

    def toward_peak(z: Array) -> _Step:
        (value, slope), (_, bend) = jax.jvp(with_slope, (z,), (jnp.ones_like(z),))
        curvature = jnp.maximum(-bend, 1e-3)
        # Newton's step in `exp(sd z)`, which is exact for a gamma density.
        move = jnp.log1p(jnp.maximum(sd * slope / curvature, -0.95)) / sd
        return _Step(z + move, slope > 0, ~wanted | (slope**2 < 1e-2 * curvature), (value, curvature))

    zero = jnp.zeros((1, len(wanted)), sd.dtype)
    peak, (top, curvature) = _root(toward_peak, zero, (zero, zero))
    sides = jnp.array([[-1], [1]], sd.dtype)

    def toward_ends(log_reach: Array) -> _Step:
        reach = jnp.exp(log_reach)
        value, slope = with_slope(peak + sides * reach)
        fall = jnp.maximum(top - value, 1e-3)
        # Newton's step on the log-log scale, which is exact for a normal tail and for an exponential one.
        gap, power = jnp.log(depth / fall), jnp.maximum(-sides * slope * reach / fall, 1)
        move = jnp.where(jnp.isfinite(gap + power), (gap / power).clip(-1, 1), -1)
        return _Step(log_reach + move, gap > 0, ~wanted | (jnp.abs(gap) < 0.2), ())

    normal = jnp.broadcast_to(jnp.log(2 * depth / curvature) / 2, (2, len(wanted)))
    return Span(peak[0], *jnp.exp(_root(toward_ends, normal, ())[0]))


class _Step(NamedTuple):
    """What an evaluation shows: the point to try next, whether the root is higher, and whether this will do."""

    proposal: Array
    higher: Array
    done: Array
    found: tuple[Array, ...]


def _root(step: Callable[[Array], _Step], start: Array, like: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
    """Follow the proposals; but bisect what is left where one would leave it, or cross most of it."""

    def advance(carry: tuple) -> tuple:
        point, low, high, _, _, count = carry
        proposal, higher, done, found = step(point)
        low, high = jnp.where(higher, point, low), jnp.where(higher, high, point)
        wild = (high - low < jnp.inf) & ~(jnp.abs(proposal - point) < 0.75 * (high - low))
        return jnp.where(wild & ~done, (low + high) / 2, proposal), low, high, jnp.all(done), found, count + 1

    far = jnp.full_like(start, jnp.inf)
    first = start, -far, far, jnp.array(False), like, jnp.int32(0)
    point, _, _, _, found, _ = loops.while_loop(lambda carry: ~carry[3] & (carry[5] < _MOST_STEPS), advance, first)
    return point, found
