"""The default basis: M-splines that end at the last event, with their roughness measured on the log scale."""

from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import Basis, as_column, checked_knots, has_own_penalty
from jaxmpl.basis.mspline import checked_order, splines, support_knots
from jaxmpl.runtime.arrays import as_float, is_traced, lenient, reciprocal, replace_fields
from jaxmpl.runtime.errors import DataError

# This weighs the mean slope in the roughness. It only keeps that slope finite where the data cannot.
_MEAN_SLOPE_WEIGHT = 0.4

# These are shares of a tail's length. It can fade within the first hundredth, which quadrature must not step over.
_TAIL_BREAKS = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1])


class LogScaleSpline(Basis):
    """This basis has M-splines up to `last_event`, then a tail across the follow-up that comes after it.

    The penalty is on `log h0` as a function of `log t`, with `t` counted from the first knot. Each spline has a
    height and a centre, and so each pair of neighbours a slope between them, per `spread` of log time. With `w` the
    distance in log time across which a slope changes,

        roughness = (Σ 1/w) Σ w (change of slope)²  +  0.4 (mean slope)²

    So the curve bends most easily where the knots are close, which is where the events are. The roughness is the
    same for a hazard of any size, and in any unit of time. A power of time pays only the small last term.

    A fit is made `without_tail`. One unpenalized step then covers the late follow-up. No event lies under it, so
    its estimate is zero, and it cannot bend the curve before it. Any other spline that would begin after the last
    event is zero. With the tail, the step is zero too, and the hazard goes on from its value at the last event,
    times `(1 + (rate * min(s, length))²)^-1.5` at a time `s` after it.

    Attributes:
        last_event: The latest time at which an event can have happened.
        spread: The standard deviation of the log of the event times.
        tail: Its `rate` and its `length`. There is none if this is `None`, or if the length is zero. Then `h0` returns
            to its value at the last event from the last knot on.
    """

    last_event: Float[Array, ""]
    spread: Float[Array, ""]
    order: int = eqx.field(static=True)
    tail: Float[Array, " 2"] | None = None

    on_log_scale: ClassVar[bool] = True
    least_roughness: ClassVar[float] = 14.0

    def __init__(
        self,
        knots: Any,
        last_event: Any,
        spread: Any,
        order: int = 3,
        *,
        roughness_weights: Any = None,
        tail: Any = None,
    ) -> None:
        self.knots = checked_knots(knots)
        self.order = checked_order(order)
        self.roughness_weights = roughness_weights
        self.last_event = as_float(last_event, "last_event")
        self.spread = as_float(spread, "spread")
        _check_events(self.knots, self.last_event, self.spread)
        self.tail = _checked_tail(tail)

    @property
    def size(self) -> int:
        return self.knots.shape[-1] + self.order - 1

    @property
    def nullity(self) -> int:
        """Two shapes cost no penalty: the level of the splines, and the step."""
        if has_own_penalty(self):
            return super().nullity
        return 2

    def breaks(self) -> np.ndarray:
        length = 0 if self.tail is None else float(self.tail[1])
        tail_breaks = np.minimum(self.last_event + length * _TAIL_BREAKS, self.knots[-1])
        return np.union1d(self.knots, tail_breaks)

    @lenient
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return jnp.moveaxis(self._values_or_integrals(jnp.asarray(t), False), 0, -1)

    @lenient
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        return jnp.moveaxis(self._values_or_integrals(jnp.asarray(t), True), 0, -1)

    def heights(self) -> Float[Array, " bases"]:
        supports = self._supports()
        return self.order * reciprocal(supports[-1] - supports[0])

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        # The last function is never a spline. Nor is any other that would begin after the last event.
        supports = self._supports()[:, :-1]
        is_spline = self.heights()[:-1] > 0
        log_centres = jnp.log(jnp.mean(supports - self.knots[0], axis=0))

        # Each row of `slopes` takes the log heights to the slope between two neighbours.
        inverse_gaps = jnp.where(is_spline[1:], self.spread * reciprocal(jnp.diff(log_centres)), 0)
        differences = np.diff(np.eye(self.size - 1, self.size, dtype=inverse_gaps.dtype), axis=0)
        slopes = inverse_gaps[:, None] * differences
        slope_count = jnp.maximum(jnp.sum(is_spline.astype(inverse_gaps.dtype)) - 1, 1)

        # These are the `1/w` of the formula, so each change of slope is weighted by the root of `w Σ 1/w`.
        inverse_distances = jnp.where(is_spline[2:], reciprocal(log_centres[2:] - log_centres[:-2]), 0)
        root_weights = jnp.sqrt(jnp.sum(inverse_distances) * reciprocal(inverse_distances))
        slope_changes = jnp.diff(slopes, axis=0) * root_weights[:, None]
        mean_slope = _MEAN_SLOPE_WEIGHT**0.5 * jnp.sum(slopes, axis=0) / slope_count
        # A single spline has no slope, and then the root has no rows.
        return jnp.vstack([mean_slope, slope_changes])[: len(slopes)]

    def _supports(self) -> Float[Array, "support bases"]:
        """Return the knots under each function, cut off at the last event."""
        cut_knots = jnp.where(self.knots < self.last_event, self.knots, self.last_event)
        knots = jnp.append(cut_knots, self.last_event)
        return knots[support_knots(len(knots), self.order)]

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"] | bool) -> Float[Array, "bases *times"]:
        supports = self._supports()
        end = self.knots[-1]
        t = t.astype(jnp.result_type(supports, t))
        is_late = t > self.last_event

        # At a late time, the splines keep the values and the integrals that they had at the last event.
        spline_time = jnp.where(is_late, self.last_event, t)
        spline_knots = tuple(as_column(supports.astype(t.dtype), t))
        spline_terms = splines(spline_time, spline_knots, integrated)

        # The step is the function that follows the last spline. While it lasts, the splines add no hazard.
        is_under_step = is_late & (t < end)
        time_since = jnp.where(is_late, t - self.last_event, 0)
        step_terms = jnp.where(integrated, time_since, is_under_step) * reciprocal(end - self.last_event)
        places_after_step = jnp.arange(self.size) - jnp.sum(supports[0] < self.last_event)
        is_step = as_column(places_after_step == 0, t)
        splines_alone = jnp.where(is_under_step & jnp.logical_not(integrated), 0, spline_terms)
        with_step = jnp.where(is_step, step_terms, splines_alone)
        if self.tail is None:
            return with_step

        # Only the last spline is above zero at the last event, so it alone gains area in the tail.
        rate, length = self.tail
        fading, area = _fading(time_since, rate, length)
        at_last_event = as_column(jnp.where(places_after_step == -1, self.heights(), 0), t)
        continued = jnp.where(integrated, spline_terms + area * at_last_event, spline_terms * fading)
        return jnp.where(length > 0, jnp.where(is_step, 0, continued), with_step)


def _check_events(knots: Array, last_event: Array, spread: Array) -> None:
    if is_traced(knots, last_event, spread):
        return
    if not (knots[0] < float(last_event) <= knots[-1] and 0 < float(spread) < np.inf):
        raise DataError("`last_event` must lie within the knots, and `spread` must be positive.")


def _checked_tail(tail: Any) -> Float[Array, " 2"] | None:
    if tail is None:
        return None
    tail = as_float(tail, "tail")
    is_valid = is_traced(tail) or (np.isfinite(tail) & (tail >= 0)).all()
    if tail.shape != (2,) or not is_valid:
        raise DataError("`tail` must be a rate and a length, both finite and not negative.")
    return tail


def _fading(time_since: Array, rate: Array, length: Array) -> tuple[Array, Array]:
    """Return the tail's factor on the hazard at a time since the last event, and the integral of that factor."""
    time_fading = jnp.minimum(time_since, length)
    inverse_root = jax.lax.rsqrt(1 + (rate * time_fading) ** 2)
    factor = inverse_root**3
    area = time_fading * inverse_root + (time_since - time_fading) * inverse_root**3
    return factor, area


def has_tail(basis: Basis) -> TypeGuard[LogScaleSpline]:
    """Return whether this is a default basis that continues the hazard after the last event."""
    return isinstance(basis, LogScaleSpline) and basis.tail is not None


def without_tail(basis: Basis) -> Basis:
    """Return the basis that a fit is made on, and that its own rows are judged by."""
    if has_tail(basis):
        return replace_fields(basis, tail=None)
    return basis
