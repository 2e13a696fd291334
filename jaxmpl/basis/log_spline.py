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

# The weight of the mean slope in the roughness. It only keeps that slope finite where the data cannot.
_MEAN_SLOPE = 0.4

# Shares of a tail's length. It can fade within the first hundredth, which quadrature must not step over.
_TAIL_BREAKS = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1])


class LogScaleSpline(Basis):
    """M-splines up to `last_event`, then a tail across the follow-up that comes after it.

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
        self.knots, self.order, self.roughness_weights = checked_knots(knots), checked_order(order), roughness_weights
        self.last_event, self.spread = as_float(last_event, "last_event"), as_float(spread, "spread")
        if not is_traced(self.knots, self.last_event, self.spread) and not (
            self.knots[0] < float(self.last_event) <= self.knots[-1] and 0 < float(self.spread) < np.inf
        ):
            raise DataError("`last_event` must lie within the knots, and `spread` must be positive.")
        self.tail = None if tail is None else _checked_tail(tail)

    @property
    def size(self) -> int:
        return self.knots.shape[-1] + self.order - 1

    @property
    def nullity(self) -> int:
        """The level of the splines, and the step."""
        return super().nullity if has_own_penalty(self) else 2

    def breaks(self) -> np.ndarray:
        length = 0 if self.tail is None else float(self.tail[1])
        return np.union1d(self.knots, np.minimum(self.last_event + length * _TAIL_BREAKS, self.knots[-1]))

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
        supports, live = self._supports()[:, :-1], self.heights()[:-1] > 0
        log_time = jnp.log(jnp.mean(supports - self.knots[0], axis=0))
        per_step = jnp.where(live[1:], self.spread * reciprocal(jnp.diff(log_time)), 0)
        slopes = per_step[:, None] * np.diff(np.eye(self.size - 1, self.size, dtype=per_step.dtype), axis=0)
        count = jnp.maximum(jnp.sum(live.astype(per_step.dtype)) - 1, 1)
        give = jnp.where(live[2:], reciprocal(log_time[2:] - log_time[:-2]), 0)
        bends = jnp.diff(slopes, axis=0) * jnp.sqrt(jnp.sum(give) * reciprocal(give))[:, None]
        return jnp.vstack([_MEAN_SLOPE**0.5 * jnp.sum(slopes, axis=0) / count, bends])[: len(slopes)]

    def _supports(self) -> Float[Array, "support bases"]:
        """The knots under each function, cut off at the last event."""
        knots = jnp.append(jnp.where(self.knots < self.last_event, self.knots, self.last_event), self.last_event)
        return knots[support_knots(len(knots), self.order)]

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"] | bool) -> Float[Array, "bases *times"]:
        supports, end = self._supports(), self.knots[-1]
        t = t.astype(jnp.result_type(supports, t))
        after = t > self.last_event
        found = splines(jnp.where(after, self.last_event, t), tuple(as_column(supports.astype(t.dtype), t)), integrated)
        between = after & (t < end)
        step = jnp.where(integrated, jnp.where(after, t - self.last_event, 0), between) * reciprocal(
            end - self.last_event
        )
        place = jnp.arange(self.size) - jnp.sum(supports[0] < self.last_event)
        splines_alone = jnp.where(between & jnp.logical_not(integrated), 0, found)
        stepped = jnp.where(as_column(place == 0, t), step, splines_alone)
        if self.tail is None:
            return stepped

        fading, area = _fading(jnp.where(after, t - self.last_event, 0), *self.tail)
        at_last_event = as_column(jnp.where(place == -1, self.heights(), 0), t)
        continued = jnp.where(integrated, found + area * at_last_event, found * fading)
        return jnp.where(self.tail[1] > 0, jnp.where(as_column(place == 0, t), 0, continued), stepped)


def _checked_tail(tail: Any) -> Any:
    tail = as_float(tail, "tail")
    if tail.shape != (2,) or not (is_traced(tail) or (np.isfinite(tail) & (tail >= 0)).all()):
        raise DataError("`tail` must be a rate and a length, both finite and not negative.")
    return tail


def _fading(since: Array, rate: Array, length: Array) -> tuple[Array, Array]:
    """The tail's factor on the hazard, and its integral."""
    faded_for = jnp.minimum(since, length)
    root = jax.lax.rsqrt(1 + (rate * faded_for) ** 2)
    return root**3, faded_for * root + (since - faded_for) * root**3


def has_tail(basis: Basis) -> TypeGuard[LogScaleSpline]:
    """Whether it is a default basis that continues the hazard after the last event."""
    return isinstance(basis, LogScaleSpline) and basis.tail is not None


def without_tail(basis: Basis) -> Basis:
    """The basis that a fit is made on, and that its own rows are judged by."""
    return replace_fields(basis, tail=None) if has_tail(basis) else basis
