"""The default basis: M-splines that end at the last event, with their roughness measured on the log scale."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import Basis, as_column, checked_knots, has_own_penalty
from jaxmpl.basis.mspline import checked_order, splines, support_knots
from jaxmpl.runtime.arrays import as_float, is_traced, lenient, reciprocal
from jaxmpl.runtime.errors import DataError

# The weight of the mean slope in the roughness. It only keeps that slope finite where the data cannot.
_MEAN_SLOPE = 0.4


class LogScaleSpline(Basis):
    """M-splines up to `last_event`, then one step across the follow-up that comes after it.

    The penalty is on `log h0` as a function of `log t`, with `t` counted from the first knot. Each spline has a
    height and a centre, and so each pair of neighbours a slope between them, per `spread` of log time. With `w` the
    distance in log time across which a slope changes,

        roughness = (Σ 1/w) Σ w (change of slope)²  +  0.4 (mean slope)²

    So the curve bends most easily where the knots are close, which is where the events are. The roughness is the
    same for a hazard of any size, and in any unit of time. A power of time pays only the small last term.

    The step is not penalized. No event lies under it, so its estimate is zero, and it cannot bend the curve
    before it. From the last knot on, `h0` has its value at the last event. Any other spline that would begin
    after the last event is zero.

    Attributes:
        last_event: The latest time at which an event can have happened.
        spread: The standard deviation of the log of the event times.
    """

    last_event: Float[Array, ""]
    spread: Float[Array, ""]
    order: int = eqx.field(static=True)

    on_log_scale: ClassVar[bool] = True
    least_roughness: ClassVar[float] = 14.0

    def __init__(self, knots: Any, last_event: Any, spread: Any, order: int = 3, *, roughness_weights: Any = None):
        self.knots, self.order, self.roughness_weights = checked_knots(knots), checked_order(order), roughness_weights
        self.last_event, self.spread = as_float(last_event, "last_event"), as_float(spread, "spread")
        if not is_traced(self.knots, self.last_event, self.spread) and not (
            self.knots[0] < float(self.last_event) <= self.knots[-1] and 0 < float(self.spread) < np.inf
        ):
            raise DataError("`last_event` must lie within the knots, and `spread` must be positive.")

    @property
    def size(self) -> int:
        return self.knots.shape[-1] + self.order - 1

    @property
    def nullity(self) -> int:
        """The level of the splines, and the step."""
        return super().nullity if has_own_penalty(self) else 2

    def breaks(self) -> np.ndarray:
        return np.union1d(self.knots, self.last_event)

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
        is_step = jnp.arange(self.size) == jnp.sum(supports[0] < self.last_event)
        return jnp.where(as_column(is_step, t), step, jnp.where(between & jnp.logical_not(integrated), 0, found))
