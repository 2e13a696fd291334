"""The mixture cure model: only some subjects are susceptible, and the rest never have the event."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid, softplus
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.basis.quantiles import weighted_quantiles
from jaxmpl.hazards.transition import Scalars, hazard_since_entry
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import Rows, time_range
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.params import ParameterBlock
from jaxmpl.likelihood.rows import transition_log_likelihood
from jaxmpl.runtime.arrays import as_float, is_traced, replace_fields
from jaxmpl.runtime.errors import DataError

CURE = "cure"

# Follow-up counts as over when this share of the censored rows have left.
END_OF_FOLLOW_UP = 0.9

# An interval says nothing of how late events come beyond a certain reach from its left end. That reach is so many times
# the upper quartile of the events' widths, up to the last time that anyone was clear, and so many times the upper
# quartile of their right ends.
_WIDTHS_REACHED = 3.0
_TIMES_REACHED = 0.25

# A wider interval counts as having the width of the first quartile, or at least this share of the second.
_NARROWEST = 0.05
# Below this share lost, a difference of two logarithms would lose the digits of a cumulative hazard.
_SMALL_SHARE = 1e-3


def _checked_horizon(horizon: object) -> Array:
    value = as_float(np.nan if horizon is None else horizon, "horizon")
    if value.ndim or (not is_traced(value) and value <= 0):
        raise DataError(f"`horizon` must be one positive time, or inf; not {horizon!r}.")
    return value


class Cure(eqx.Module):
    """The settings of a cure model, for `solve(data, cure=...)`. `cure=True` takes the defaults.

    Attributes:
        horizon: The time by which every susceptible subject has had the event. Without one, a flexible hazard that
            dies away could not be told from a cure. The default is the last event's time, or a little earlier if
            wide intervals allow it; but `inf` for a constant or a parametric hazard, which has a tail of its own.
    """

    horizon: Any = eqx.field(default=None, converter=_checked_horizon)


class Susceptible(Law):
    """This is the law of those who are susceptible. It is the ordinary one, except that none outlasts the horizon."""

    cure: Cure = Cure()

    @property
    def horizon(self) -> Array:
        return self.cure.horizon

    def marks(self, rows: Rows) -> dict[str, Array]:
        return {"ends_late": rows.right >= self.horizon}

    def log_likelihood(self, scalars: Scalars, exact: Array, interval: Array) -> Array:
        ends_late = scalars["ends_late"]
        # An interval that reaches the horizon holds the event of everyone who was clear at its start.
        loglik = transition_log_likelihood(self.family, scalars, exact, interval & ~ends_late)
        return jnp.where(ends_late & ~exact & ~interval, -jnp.inf, loglik)


class CureLaw(Law):
    """With `π` the chance of being susceptible, a right-censored row is `1 - π + π S`. Any other gains a factor `π`.

    The scalar `cure` is the log odds of `π`. Among those still free of the event at entry, it is less by the cumulative
    hazard up to then. From the horizon on, `S` is zero.
    """

    cure: Cure = Cure()

    keyword: ClassVar[str] = CURE
    has_covariates: ClassVar[bool] = True
    takes_padded_columns: ClassVar[bool] = True
    needs_warm_up: ClassVar[bool] = False
    has_tail: ClassVar[bool] = False
    levels_off: ClassVar[bool] = True

    def log_likelihood(self, scalars: Scalars, exact: Array, interval: Array) -> Array:
        log_odds = self._log_odds_at_entry(scalars)
        ends_late = scalars["ends_late"]
        if_susceptible = transition_log_likelihood(self.family, scalars, exact, interval & ~ends_late)

        # These are logarithms of chances over `1 - π`, which is `exp(-softplus(log_odds))`.
        with_event = log_odds + if_susceptible
        past_horizon = jnp.where(scalars["enters_late"], softplus(log_odds), 0)
        without_event = jnp.where(ends_late, past_horizon, softplus(with_event))
        return jnp.where(exact | interval, with_event, without_event) - softplus(log_odds)

    def cumulative_hazard(self, scalars: Scalars, start: Array, end: Array) -> Array:
        """The likelihood is a difference of logarithms, so a small hazard comes from the share that is lost instead."""
        lost = -sigmoid(self._log_odds_at_entry(scalars)) * jnp.expm1(-hazard_since_entry(self.family, scalars))
        is_small = (lost < _SMALL_SHARE) & (end < self.horizon)
        small_hazard = -jnp.log1p(-jnp.where(is_small, lost, 0))
        return jnp.where(is_small, small_hazard, super().cumulative_hazard(scalars, start, end))

    def _log_odds_at_entry(self, scalars: Scalars) -> Array:
        if "e" not in scalars:
            return scalars[CURE]
        return scalars[CURE] - hazard_since_entry(self.family, {"eta": scalars["eta"], "a": scalars["e"]})

    def columns(self, rows: Rows) -> dict[str, Array]:
        intercept = jnp.ones_like(rows.left)[:, None]
        if rows.law_x is None:
            return {CURE: intercept}
        return {CURE: jnp.hstack([intercept, rows.law_x])}

    def blocks(self, rows: Rows) -> dict[str, ParameterBlock]:
        # Half of the censored rows start as susceptible, unless they have outlasted the horizon.
        chances = jnp.where(rows.has_event, 1, jnp.where(rows.right < self.horizon, 0.5, 0))
        odds = (rows.weights @ chances + 1) / (rows.weights @ (1 - chances) + 1)
        slopes = 0 if rows.law_x is None else rows.law_x.shape[1]
        return {CURE: ParameterBlock(start=jnp.pad(jnp.log(odds)[None], (0, slopes)))}

    def marks(self, rows: Rows) -> dict[str, Array]:
        entry = jnp.zeros_like(rows.left) if rows.entry is None else rows.entry
        return {"ends_late": rows.right >= self.horizon, "enters_late": entry >= self.horizon}

    def unmixed(self) -> Law:
        return Susceptible(self.family, self.cure, shapes=self.shapes)

    @property
    def horizon(self) -> Array:
        return self.cure.horizon

    def latest_events(self, rows: Rows) -> Array:
        """Cut very wide intervals short, since one of them would put the horizon past all the follow-up."""
        events = jnp.where(rows.has_event, rows.weights, 0)
        first, _ = time_range(rows)
        widths = rows.right - rows.left
        lengths = jnp.stack([widths, jnp.maximum(rows.right - first, 0)])
        quartile_width, quartile_time = weighted_quantiles(lengths, events, jnp.full(2, 3, events.dtype), 4)

        last_clear = jnp.max(jnp.where(rows.weights > 0, rows.left, 0))
        reach = jnp.minimum(_WIDTHS_REACHED * quartile_width, last_clear - rows.left) + _TIMES_REACHED * quartile_time
        usual_width = jnp.minimum(jnp.maximum(quartile_width, _NARROWEST * quartile_time), jnp.maximum(reach, 0))
        return jnp.where(widths > reach, jnp.minimum(rows.right, rows.left + usual_width), rows.right)

    def settled(self, rows: Rows, basis: Basis) -> Self:
        given = jnp.asarray(self.horizon, rows.left.dtype)
        default: Array | float = jnp.inf
        if basis.size > 1 and not basis.is_parametric:
            default = _default_horizon(rows._replace(right=self.latest_events(rows)))
        horizon = jnp.where(given > 0, given, default)
        return replace_fields(self, cure=replace_fields(self.cure, horizon=horizon))

    def invalid_rows(self, rows: Rows) -> Array:
        is_too_late = (rows.exact & (rows.left > self.horizon)) | (rows.interval & (rows.left >= self.horizon))
        return rows.impossible | (is_too_late & (rows.weights > 0))

    def starting_weights(self, tiles: Design) -> Array:
        # Half of the censored rows count as cured. Leaving out more makes the tail too high, which takes longer.
        return tiles.weights * jnp.where(tiles.exact | tiles.interval, 1, 0.5)


def _default_horizon(rows: Rows) -> Array:
    """Return the earliest right end by which every event can have happened, and most of the follow-up is over.

    With exact times that is the last event. Where intervals are wide, as in current status data, their last right end
    would leave no row beyond the horizon, and so nothing to tie the share cured to the plateau.
    """
    is_event = (rows.weights > 0) & rows.has_event
    censored_weights = jnp.where(is_event, 0, rows.weights)
    order = jnp.argsort(rows.left)
    is_over = jnp.cumsum(censored_weights[order]) >= END_OF_FOLLOW_UP * jnp.sum(censored_weights)
    end_of_follow_up = rows.left[order][jnp.argmax(is_over)]

    latest_left = jnp.max(jnp.where(is_event, rows.left, 0))
    # An interval is open on the left, so its event needs some time after that.
    needs_more_time = jnp.any(is_event & rows.interval & (rows.left == latest_left))
    allows_every_event = (rows.right > latest_left) | ((rows.right == latest_left) & ~needs_more_time)

    is_allowed = is_event & allows_every_event & (rows.right >= end_of_follow_up)
    latest_right = jnp.max(jnp.where(is_event, rows.right, 0))
    return jnp.min(jnp.where(is_allowed, rows.right, latest_right))
