"""All that comes before the loop: place the basis, build the objective, choose the start, and find faults."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.basis.event_scale import place_log_spline, with_tail
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.basis.placement import named_basis, quantile_knots
from jaxmpl.engine.adaptive import choose_power, with_power
from jaxmpl.engine.options import LOG_SPLINE, Options
from jaxmpl.engine.scaling import ScaledLikelihood, scaled_likelihood
from jaxmpl.engine.smoothing import given_smoothing, make_rule, starting_stiffness
from jaxmpl.engine.solution import Status
from jaxmpl.engine.start import Counts, count_events, starting_theta
from jaxmpl.likelihood.censoring import Rows, classify, end_points, followed, time_range
from jaxmpl.likelihood.choice import invalid_rows
from jaxmpl.likelihood.families import is_linear, is_valid
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten, unflatten
from jaxmpl.optimize.loop import Start, Task, first_status
from jaxmpl.optimize.rule import Rule
from jaxmpl.runtime.arrays import select, without_derivatives

# Knots may fall short of the data by this share of their span, so that times and knots can be nudged.
_SPAN_SLACK = 1e-3


class Prepared(NamedTuple):
    """A fit that is ready to run."""

    basis: Basis
    objective: ScaledLikelihood
    rule: Rule | None
    weight: Float[Array, ""]
    start: Start

    @property
    def task(self) -> Task:
        return Task(self.objective, self.rule, self.weight)

    def with_fields_of(self, options: Options) -> "Prepared":
        """Put back the fields of a user's basis or family that are not arrays, which a loop cannot carry."""
        objective = dataclasses.replace(self.objective, model=eqx.combine(self.objective.model, options.model))
        basis = eqx.combine(self.basis, options.basis) if isinstance(options.basis, Basis) else self.basis
        return self._replace(basis=basis, objective=objective)


def prepare(data: Observations, options: Options) -> Prepared:
    """For settled options, in the precision of the data."""
    rows = classify(data)
    basis = basis_for(rows, options)
    options = options._replace(model=options.model.settled(rows, basis))
    objective = scaled_likelihood(
        options.model, rows, without_tail(basis), data.n_strata, options.penalties, options.filled
    )
    fixed = without_derivatives(objective)
    counts = count_events(fixed)
    rule = make_rule(options, basis.nullity, fixed, counts)
    start = Start(
        _starting_position(fixed, rows, counts, options),
        starting_stiffness(options, objective, rule),
        _faults(data, rows, basis, counts, options),
    )
    if options.rule == "adaptive" and basis.size > basis.nullity:
        power, position, log_stiffness = choose_power(basis, fixed, counts, options, start)
        basis = with_power(basis, power)
        objective = objective.with_roughness_of(basis, options.penalties)
        rule = make_rule(options, basis.nullity, without_derivatives(objective), counts)
        assert rule is not None
        start = Start(position, jnp.where(rule.chosen, log_stiffness, start.log_stiffness), start.status)
    return Prepared(basis, objective, rule, counts.weight, start)


def basis_for(rows: Rows, options: Options) -> Basis:
    """The given basis, or the named one placed on the rows."""
    if isinstance(options.basis, Basis):
        return options.basis if options.model.has_tail else without_tail(options.basis)
    knots = options.knots
    assert knots is not None
    if options.basis == LOG_SPLINE:
        events = jnp.where(rows.exact | rows.interval, rows.weights, 0)
        right = options.model.latest_events(rows)
        basis = place_log_spline(rows.left, right, events, time_range(rows), knots, options.order, _real_knots(options))
        entry = 0.0 if rows.entry is None else rows.entry
        return with_tail(basis, entry, rows.left, right, rows.weights, events) if options.model.has_tail else basis
    times, weights = end_points(rows)
    if isinstance(knots, int):
        knots = quantile_knots(times, weights, time_range(rows)[0], knots)
    return named_basis(options.basis, jnp.asarray(knots), options.order, times, weights)


def _real_knots(options: Options) -> ArrayLike | None:
    """The number of interior knots, if the others only repeat the last."""
    return None if options.filled is None else options.filled.knots


def _starting_position(objective: ScaledLikelihood, rows: Rows, counts: Counts, options: Options) -> Array:
    units, additions = objective.units.params, options.model.additions(rows)

    def cold() -> Params:
        extra = {name: added.start / units.extra[name] for name, added in additions.items()}
        return Params(jnp.zeros_like(units.beta), starting_theta(objective, counts), extra)

    def warm(start: Params) -> Params:
        extra = {name: added.restart(start.extra[name]) for name, added in additions.items()}
        return unflatten(flatten(Params(start.beta, start.theta, extra)) / flatten(units), units)

    if options.start is None:
        params = cold()
    else:
        params = warm(options.start)
        params = params if options.resuming is None else select(options.resuming, params, cold())
    return objective.position_of(flatten(params))


def _faults(data: Observations, rows: Rows, basis: Basis, counts: Counts, options: Options) -> Int[Array, ""]:
    first, last = time_range(rows)
    slack = _SPAN_SLACK * (basis.knots[-1] - basis.knots[0])
    spans = (basis.knots[0] <= first + slack) & (basis.knots[-1] >= last - slack)
    distinct = jnp.diff(basis.knots) > 0
    if (real := _real_knots(options)) is not None:
        distinct |= jnp.arange(len(distinct)) > real
    events = jnp.any((rows.exact | rows.interval) & (rows.weights > 0))
    invalid = jnp.any(invalid_rows(options.model, rows)) | ~jnp.all(jnp.isfinite(data.center))
    if data.cluster is not None:
        invalid |= jnp.any((data.cluster < 0) | (data.cluster >= len(data.cluster)))
    sound = [(value >= 0) & (value < jnp.inf) for value in map(jnp.asarray, given_smoothing(options))]
    sound += [] if options.penalties is None else [jnp.all(jnp.isfinite(options.penalties.root))]
    faults = {
        Status.INVALID_DATA: invalid,
        Status.NO_EVENTS: ~events | ~jnp.any(followed(rows)) | (jnp.sum(counts.exposure) == 0),
        Status.INVALID_BASIS: ~(spans & jnp.all(distinct) & (counts.unreachable == 0)),
        Status.INVALID_SMOOTHING: ~jnp.all(jnp.array(sound, bool)),
    }
    if not is_linear(options.model.family):
        faults[Status.INVALID_FAMILY] = ~is_valid(options.model.family, rows.left.dtype)
    return first_status(faults)
