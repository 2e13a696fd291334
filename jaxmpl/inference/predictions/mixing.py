"""From a row's own risk to the hazard of a population of such rows, whose frailty or cure is not known."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.inference.predictions.evaluation import family_at, in_parts_of
from jaxmpl.likelihood.cure import CureModel
from jaxmpl.likelihood.frailty.model import Frailty, FrailtyModel
from jaxmpl.likelihood.frailty.population import population_increment
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.runtime.tiers import Tiered

_VALUES_AT_ONCE = 1024


class Mixed(NamedTuple):
    """As `Transformed`; then the derivatives of its `cumulative` and its `slope` in the scalar that the model adds."""

    cumulative: np.ndarray
    slope: Any
    bend: Any
    start_slope: Any
    added_cumulative: Any = 0.0
    added_slope: Any = 0.0


def mixed_at(model: RowModel, added: Any, ends: tuple[Any, Any], start: Any, rise: np.ndarray) -> Mixed:
    """Between two times, the `ends`, at which `u` is `start` and `start + rise`.

    `added` is the `σ` of a frailty, or the log odds of being susceptible. `None` is a frailty of 1, or the susceptible.
    """
    if isinstance(model, CureModel):
        return _with_cure(model, added, ends, start, rise)
    if isinstance(model, FrailtyModel) and added is not None:
        bare = FrailtyModel(model.family, Frailty(model.frailty.distribution))
        return Mixed(*in_parts_of(_over_frailty, _VALUES_AT_ONCE, bare, added, start, rise))
    return Mixed(*family_at(model.family, start, rise))


@np.errstate(all="ignore")
def _with_cure(model: CureModel, log_odds: Any, ends: tuple[Any, Any], start: Any, rise: np.ndarray) -> Mixed:
    (cumulative, slope, bend, start_slope), horizon = family_at(model.family, start, rise), model.cure.horizon
    over = np.asarray(ends[1] >= horizon)
    cumulative = np.where(over, np.inf, cumulative)
    if log_odds is None:
        return Mixed(cumulative, slope * ~over, bend * ~over, start_slope * ~over)
    log_odds = np.where(ends[0] >= horizon, -np.inf, log_odds - family_at(model.family, 0.0, start).cumulative)
    # The susceptible share of those still free of the event: at the start, and at the end.
    before, after = (np.exp(-np.logaddexp(0, -odds)) for odds in (log_odds, log_odds - cumulative))
    lost = -before * np.expm1(-cumulative)
    whole = np.where(lost < 0.5, -np.log1p(-lost), np.logaddexp(0, log_odds) - np.logaddexp(0, log_odds - cumulative))
    thinning = after * (1 - after) * slope
    return Mixed(
        whole, after * slope, after * bend - thinning * slope, before * start_slope, lost * (1 - after), thinning
    )


@Tiered
def _over_frailty(model: FrailtyModel, sd: jax.Array, start: jax.Array, rise: jax.Array) -> tuple[jax.Array, ...]:
    increment = population_increment(model, sd, start, rise)

    def with_slopes(*point: jax.Array) -> tuple[jax.Array, Any]:
        value, pullback = jax.vjp(increment, *point)
        return value, pullback(jnp.ones_like(value))

    along_rise = jnp.zeros_like(rise), jnp.zeros_like(rise), jnp.ones_like(rise)
    (value, (d_sd, d_start, slope)), (_, (mixed, _, bend)) = jax.jvp(with_slopes, (sd, start, rise), along_rise)
    return value, slope, bend, slope - d_start, d_sd, mixed
