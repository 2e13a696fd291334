"""The mixture cure model: only some subjects are susceptible, and the rest never have the event."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.nn import softplus
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.basis.quantiles import weighted_quantiles
from jaxmpl.likelihood.censoring import Rows, time_range
from jaxmpl.likelihood.row_model import Addition, RowModel, Scalars
from jaxmpl.runtime.arrays import as_float, is_traced, replace_fields
from jaxmpl.runtime.errors import DataError

CURE = "cure"

# Follow-up counts as over when this share of the censored rows have left.
END_OF_FOLLOW_UP = 0.9

# An interval says nothing of how late events come beyond this reach from its left end: so many times the upper
# quartile of the events' widths, up to the last time that anyone was clear; and so many times that of their ends.
_WIDTHS_REACHED, _TIMES_REACHED = 3.0, 0.25

# A wider one counts as having the width of that quartile, or at least this share of the other.
_NARROWEST = 0.05


def _checked_horizon(horizon: Any) -> Any:
    value = as_float(np.nan if horizon is None else horizon, "horizon")
    if value.ndim or (not is_traced(value) and value <= 0):
        raise DataError(f"`horizon` must be one positive time, or inf; not {horizon!r}.")
    return value


class Cure(eqx.Module):
    """The settings of a cure model, for `solve(data, cure=...)`. `cure=True` takes the defaults.

    Attributes:
        horizon: The time by which every susceptible subject has had the event. Without one, a flexible hazard that
            dies away could not be told from a cure. The default is the last event's time, or a little earlier if
            wide intervals allow it; but `inf` for a constant hazard, which has a tail of its own.
    """

    horizon: Any = eqx.field(default=None, converter=_checked_horizon)


class CureModel(RowModel):
    """With `π` the chance of being susceptible, a right-censored row is `1 - π + π S`, and any other gains `π`.

    The scalar `cure` is the log odds of `π`. Among those still free of the event at entry, it is less by `G(e)`.
    From the horizon on, `S` is zero.
    """

    cure: Cure

    has_tail: ClassVar[bool] = False

    def latest_events(self, rows: Rows) -> Array:
        """One very wide interval would otherwise put the horizon past all the follow-up."""
        events = jnp.where(rows.exact | rows.interval, rows.weights, 0)
        first = time_range(rows)[0]
        lengths = jnp.stack([rows.right - rows.left, jnp.maximum(rows.right - first, 0)])
        width, time = weighted_quantiles(lengths, events, jnp.full(2, 3, events.dtype), 4)
        last_clear = jnp.max(jnp.where(rows.weights > 0, rows.left, 0))
        reach = jnp.minimum(_WIDTHS_REACHED * width, last_clear - rows.left) + _TIMES_REACHED * time
        usual = jnp.minimum(jnp.maximum(width, _NARROWEST * time), jnp.maximum(reach, 0))
        return jnp.where(rows.right - rows.left > reach, jnp.minimum(rows.right, rows.left + usual), rows.right)

    def settled(self, rows: Rows, basis: Basis) -> Self:
        horizon = jnp.asarray(self.cure.horizon, rows.left.dtype)
        default = _default_horizon(rows._replace(right=self.latest_events(rows))) if basis.size > 1 else jnp.inf
        return replace_fields(self, cure=replace_fields(self.cure, horizon=jnp.where(horizon > 0, horizon, default)))

    def marks(self, rows: Rows) -> dict[str, Array]:
        entry = jnp.zeros_like(rows.left) if rows.entry is None else rows.entry
        return {"ends_late": rows.right >= self.cure.horizon, "enters_late": entry >= self.cure.horizon}

    def additions(self, rows: Rows) -> dict[str, Addition]:
        ones = jnp.ones_like(rows.left)[:, None]
        columns = ones if rows.cure_x is None else jnp.hstack([ones, rows.cure_x])
        # Half of the censored rows start as susceptible, unless they have outlasted the horizon.
        chances = jnp.where(rows.exact | rows.interval, 1, jnp.where(rows.right < self.cure.horizon, 0.5, 0))
        odds = (rows.weights @ chances + 1) / (rows.weights @ (1 - chances) + 1)
        return {CURE: Addition(columns, jnp.where(np.arange(columns.shape[1]) == 0, jnp.log(odds), 0))}

    def log_likelihood(self, scalars: Scalars, exact: Array, interval: Array) -> Array:
        late, log_odds = scalars["ends_late"], scalars[CURE]
        if "e" in scalars:
            log_odds -= self.family.transform(jnp.exp(scalars["eta"]) * scalars["e"])
        joint = log_odds + super().log_likelihood(scalars, exact, interval & ~late)
        censored = jnp.where(late, jnp.where(scalars["enters_late"], softplus(log_odds), 0), softplus(joint))
        return jnp.where(exact | interval, joint, censored) - softplus(log_odds)


def _default_horizon(rows: Rows) -> Array:
    """The earliest right end by which every event can have happened, and most of the follow-up is over.

    With exact times that is the last event. Where intervals are wide, as in current status data, their last right end
    would leave no row beyond the horizon, and so nothing to tie the share cured to the plateau.
    """
    used = rows.weights > 0
    seen = used & (rows.exact | rows.interval)
    censored = jnp.where(seen, 0, rows.weights)
    order = jnp.argsort(rows.left)
    is_over = jnp.cumsum(censored[order]) >= END_OF_FOLLOW_UP * jnp.sum(censored)
    earliest = jnp.max(jnp.where(seen, rows.left, 0))
    after_all = (rows.right > earliest) | (
        (rows.right == earliest) & ~jnp.any(seen & rows.interval & (rows.left == earliest))
    )
    allowed = seen & after_all & (rows.right >= rows.left[order][jnp.argmax(is_over)])
    return jnp.min(jnp.where(allowed, rows.right, jnp.max(jnp.where(seen, rows.right, 0))))
