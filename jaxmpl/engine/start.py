"""Where a fit begins: at an earlier estimate if there is one, and otherwise one step from a life table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.scaling import holding
from jaxmpl.hazards.families import Family, is_linear
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.design import Design, by_stratum, row_logliks, scalars_of, sum_tiles
from jaxmpl.likelihood.params import ParameterBlock, Params, flatten, unflatten
from jaxmpl.optimize import loop
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.arrays import reciprocal, without_derivatives

# A family's `θ` starts within this factor of the life table's.
_LARGEST_FACTOR = 1e3
# The first and last splines have few events in a table of any size. A pull that grew with the table would drown them.
_MOST_TYPICAL_EVENTS = 100.0
_ROUGHLY = Newton(tolerance=1e-2, max_iterations=30)


class EventCounts(NamedTuple):
    """This is a crude life table.

    Attributes:
        events: The events, shared among the basis functions.
        exposure: The time at risk under each basis function.
        weight: The sum of the weights.
        squares: The sum of each covariate's square.
        unreachable: The weight of the events at which every basis function is zero.
    """

    events: Float[Array, "strata bases"]
    exposure: Float[Array, "strata bases"]
    weight: Float[Array, ""]
    squares: Float[Array, " terms"]
    unreachable: Float[Array, ""]

    @property
    def has_events(self) -> Bool[Array, " strata"]:
        """Whether each stratum has any."""
        return jnp.sum(self.events, axis=1) > 0


def count_events(objective: ScaledLikelihood) -> EventCounts:
    """Tabulate the rows as if `β` were zero and each interval were at risk for its first half."""

    def count(tile: Design) -> EventCounts:
        event_mass = jnp.sum(tile.matrices["d"], axis=0)
        is_unreachable = (tile.exact | tile.interval) & ~(event_mass > 0)
        at_risk = tile.weights * jnp.exp(jnp.minimum(tile.offset, 0))
        survived = by_stratum(tile.matrices["a"], tile, objective.groups.number)
        at_event = by_stratum(tile.matrices["d"], tile, objective.groups.number)
        return EventCounts(
            events=at_event @ (tile.weights / jnp.where(event_mass > 0, event_mass, 1)),
            exposure=survived @ at_risk + at_event @ jnp.where(tile.interval, at_risk / 2, 0),
            weight=jnp.sum(tile.weights),
            squares=tile.matrices["eta"] ** 2 @ tile.weights,
            unreachable=jnp.sum(jnp.where(is_unreachable, tile.weights, 0)),
        )

    return sum_tiles(count, objective.tiles)


def starting_position(
    objective: ScaledLikelihood, rows: Rows, basis: Basis, counts: EventCounts, earlier: Params | None
) -> Float[Array, " position"]:
    """Return the position of the `earlier` estimate, and the usual start where that is NaN or there is none."""
    units = objective.units.params
    blocks = objective.law.blocks(rows)
    extra = {name: blocks.get(name, ParameterBlock()).start / values for name, values in units.extra.items()}
    laws_theta = objective.law.starting_theta(rows, basis)
    if laws_theta is None and basis.is_parametric:
        theta = _constant_hazard(counts, objective.law.starting_family())
    elif laws_theta is None:
        theta = _starting_theta(objective, counts)
    else:
        theta = jnp.where(counts.has_events[:, None], laws_theta / units.theta, 0)
    start = flatten(Params(jnp.zeros_like(units.beta), theta, extra))
    if earlier is not None:
        values = flatten(earlier)
        resumed = jnp.where(values == 0, 0, values / flatten(units))
        # An even parameter could never leave zero.
        resumed = jnp.where(objective.marks(objective.even_blocks), jnp.maximum(resumed, start / 2), resumed)
        start = jnp.where(jnp.isnan(values), start, resumed)
    return objective.position_of(start)


def warmed_up(objective: ScaledLikelihood, weight: Float[Array, ""], start: loop.Start) -> Float[Array, " position"]:
    """Return a rough fit of the transitions, with the law's other parameters held at their start.

    While `β` and `θ` are far off, the first steps can run a mixture down to a single class, where it would stay.
    """
    waiting = tuple(name for name in objective.units.params.extra if "." not in name)
    if not waiting:
        return start.position
    objective, start = without_derivatives((objective, start))
    objective = holding(objective, jnp.where(objective.marks(waiting), objective.parameters(start.position), jnp.nan))
    task = loop.Task(objective, None, weight)
    return loop.run(task, _ROUGHLY, loop.begin(task, _ROUGHLY, start)).position


def crude_theta(counts: EventCounts, typical_events: Float[Array, ""]) -> Float[Array, "strata bases"]:
    """Return events over exposure, drawn toward the pooled rate so that every coefficient is positive.

    The pull is that of a hundredth of the `typical_events` of one coefficient.
    """
    prior_events = 0.01 * typical_events
    pooled_rate = jnp.sum(counts.events) / jnp.sum(counts.exposure)
    theta = (counts.events + prior_events) / (counts.exposure + prior_events / pooled_rate)
    return jnp.where(counts.has_events[:, None], theta, 0)


def in_family(theta: Float[Array, "strata bases"], family: Family) -> Float[Array, "strata bases"]:
    """Return the `θ` that gives about the same survival in this family. Each `θ` adds to `H0` in its turn."""
    if is_linear(family):
        return theta
    # The slope where each function begins makes the tail too low, which is the side that Newton's method forgives.
    factor = 1 / family.slope(family.inverse(jnp.cumsum(theta, axis=1) - theta))
    return theta * jnp.fmin(factor, _LARGEST_FACTOR).clip(1 / _LARGEST_FACTOR)


def _constant_hazard(counts: EventCounts, family: Family) -> Float[Array, "strata bases"]:
    """Return the `θ` of a parametric baseline whose entries are equal, which gives each stratum its crude rate."""
    rates = jnp.sum(counts.events, axis=1, keepdims=True) * reciprocal(jnp.sum(counts.exposure, axis=1, keepdims=True))
    return jnp.broadcast_to(rates if is_linear(family) else family.inverse(rates.clip(max=2)), counts.events.shape)


def _starting_theta(objective: ScaledLikelihood, counts: EventCounts) -> Float[Array, "strata bases"]:
    """Take one multiplicative step from `crude_theta`, which is too low where hazards are high and intervals long.

    It costs a fraction of a pass of the loop, and saves about one.
    """
    weights = objective.law.starting_weights(objective.tiles)
    if weights is not None:
        objective = objective.with_weights(weights)
        counts = count_events(objective)
    typical_events = jnp.sum(counts.events) / objective.cells
    if objective.log_rates.any():
        typical_events = jnp.minimum(typical_events, _MOST_TYPICAL_EVENTS)
    theta = crude_theta(counts, typical_events)
    params = unflatten(objective.groups.spread(theta, jnp.zeros_like(objective.lower)), objective.units.params)

    def pulls(tile: Design) -> tuple[Array, Array]:
        scalars = scalars_of(tile, params) | {"eta": tile.offset}
        slopes = jax.grad(lambda scalars: tile.weights @ row_logliks(OrdinaryLaw(), tile, scalars))(scalars)
        upward = by_stratum(tile.matrices["d"], tile, len(theta)) @ slopes["d"]
        downward = -(by_stratum(tile.matrices["a"], tile, len(theta)) @ slopes["a"])
        return upward, downward

    upward, downward = sum_tiles(pulls, objective.tiles)
    # The same few events on both sides keep the step short where the data say little.
    prior_events = 0.04 * typical_events
    stepped = theta * (theta * upward + prior_events) / (theta * downward + prior_events)
    return in_family(stepped, objective.law.starting_family())
