"""All that comes before the loop: placing the basis, building the objective, choosing the start, and finding faults."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.basis.event_scale import place_log_spline, with_tail
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.basis.parametric import PARAMETRIC, Weibull, place_parametric
from jaxmpl.basis.placement import named_basis, quantile_knots
from jaxmpl.engine.adaptive import choose_power, with_power
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.options import LOG_SPLINE, Options
from jaxmpl.engine.scaling import scaled_likelihood, with_roughness_of
from jaxmpl.engine.smoothing import given_smoothing, make_rule, starting_stiffness
from jaxmpl.engine.solution import Status
from jaxmpl.engine.start import EventCounts, count_events, starting_position, warmed_up
from jaxmpl.hazards.families import is_linear, is_valid
from jaxmpl.likelihood.censoring import Rows, classify, end_points, followed, time_range
from jaxmpl.likelihood.observations import Observations
from jaxmpl.optimize.loop import Start, Task, first_status
from jaxmpl.optimize.rule import Rule
from jaxmpl.runtime.arrays import without_derivatives
from jaxmpl.runtime.errors import DataError

# Knots may fall short of the data by this share of their span, so that times and knots can be nudged.
_SPAN_SLACK = 1e-3


class Prepared(NamedTuple):
    """This is a fit that is ready to run."""

    basis: Basis
    objective: ScaledLikelihood
    rule: Rule | None
    weight: Float[Array, ""]
    start: Start

    @property
    def task(self) -> Task:
        """What stays fixed while the loop runs."""
        return Task(self.objective, self.rule, self.weight)

    def with_fields_of(self, options: Options) -> "Prepared":
        """Put back the fields of a user's basis or family that are not arrays, which a loop cannot carry."""
        objective = dataclasses.replace(self.objective, law=eqx.combine(self.objective.law, options.law))
        basis = eqx.combine(self.basis, options.basis) if isinstance(options.basis, Basis) else self.basis
        return self._replace(basis=basis, objective=objective)


def prepare(data: Observations, options: Options) -> Prepared:
    """Prepare a fit whose options are settled, and are in the precision of the data."""
    rows = classify(data)
    basis = basis_for(rows, options)
    law = options.law.settled(rows, basis)
    held = None if options.held is None else options.held.params
    objective = scaled_likelihood(law, rows, without_tail(basis), data.n_strata, options.penalties, held)
    if options.firth:
        objective = objective.with_firth()
    constant = without_derivatives(objective)
    counts = count_events(constant)
    rule = make_rule(options, basis.nullity, constant, counts)
    start = Start(
        position=starting_position(constant, rows, without_tail(basis), counts, options.start),
        log_stiffness=starting_stiffness(options, objective, rule),
        status=_first_fault(data, rows, basis, objective, counts, options),
    )
    if law.needs_warm_up:
        start = start._replace(position=warmed_up(objective, counts.weight, start))
    prepared = Prepared(basis=basis, objective=objective, rule=rule, weight=counts.weight, start=start)
    if options.rule == "adaptive" and basis.size > basis.nullity:
        return _with_best_power(prepared, counts, options)
    return prepared


def _with_best_power(prepared: Prepared, counts: EventCounts, options: Options) -> Prepared:
    """Weight the roughness by the power of time that the data choose, and start from the fit at that power."""
    if prepared.objective.further_baselines:
        raise DataError(
            f'`smoothing="adaptive"` cannot take {type(options.law).__name__}, which has several baselines.'
        )
    constant = without_derivatives(prepared.objective)
    power, position, log_stiffness = choose_power(prepared.basis, constant, counts, options, prepared.start)
    basis = with_power(prepared.basis, power)
    objective = with_roughness_of(prepared.objective, basis, options.penalties)
    rule = make_rule(options, basis.nullity, without_derivatives(objective), counts)
    assert rule is not None
    log_stiffness = jnp.where(rule.chosen, log_stiffness, prepared.start.log_stiffness)
    start = prepared.start._replace(position=position, log_stiffness=log_stiffness)
    return prepared._replace(basis=basis, objective=objective, rule=rule, start=start)


def basis_for(rows: Rows, options: Options) -> Basis:
    """Return the given basis, or the named one placed on the rows."""
    if isinstance(options.basis, Basis):
        return options.basis if options.law.has_tail else without_tail(options.basis)
    if options.basis == LOG_SPLINE:
        return _default_basis(rows, options)
    if options.basis in PARAMETRIC:
        events = jnp.where(rows.has_event, rows.weights, 0)
        return place_parametric(options.basis, rows.left, rows.right, events, time_range(rows)[1])
    knots = options.knots
    times, weights = end_points(rows)
    if isinstance(knots, int):
        first_time, _ = time_range(rows)
        knots = quantile_knots(times, weights, first_time, knots)
    return named_basis(options.basis, jnp.asarray(knots), options.order, times, weights)


def _default_basis(rows: Rows, options: Options) -> Basis:
    knots = options.knots
    assert knots is not None
    events = jnp.where(rows.has_event, rows.weights, 0)
    right = options.law.latest_events(rows)
    real_knots = None
    if options.held is not None and isinstance(knots, int):
        real_knots = knots - _repeated_knots(options)
    basis = place_log_spline(rows.left, right, events, time_range(rows), knots, options.order, real_knots)
    if not options.law.has_tail:
        return basis
    entry = 0.0 if rows.entry is None else rows.entry
    return with_tail(basis, entry, rows.left, right, rows.weights, events)


def _repeated_knots(options: Options) -> Int[Array, ""] | int:
    """Return how many knots only repeat the last. Each adds a basis function of zero, whose `θ` is held."""
    if options.held is None:
        return 0
    first_stratum = jnp.atleast_2d(options.held.params.theta)[0]
    return jnp.sum(~jnp.isnan(first_stratum), dtype=jnp.int32)


def _first_fault(
    data: Observations, rows: Rows, basis: Basis, objective: ScaledLikelihood, counts: EventCounts, options: Options
) -> Int[Array, ""]:
    """Return the status of a fit that cannot begin, or `RUNNING`."""
    law = objective.law
    has_invalid_data = jnp.any(law.invalid_rows(rows)) | ~jnp.all(jnp.isfinite(data.center))
    if data.cluster is not None:
        has_invalid_data |= jnp.any((data.cluster < 0) | (data.cluster >= len(data.cluster)))

    has_events = jnp.any(rows.has_event & (rows.weights > 0))
    has_exposure = jnp.any(followed(rows)) & (jnp.sum(counts.exposure) != 0)

    first_time, last_time = time_range(rows)
    slack = _SPAN_SLACK * (basis.knots[-1] - basis.knots[0])
    spans_the_data = (basis.knots[0] <= first_time + slack) & (basis.knots[-1] >= last_time - slack)
    if basis.is_parametric:
        # A power of time has no finite density at time 0.
        spans_the_data = ~jnp.any(rows.exact & (rows.left == 0) & (rows.weights > 0) & isinstance(basis, Weibull))
    gaps = jnp.diff(basis.knots)
    knots_increase = jnp.all((gaps > 0) | (jnp.arange(len(gaps)) >= len(gaps) - _repeated_knots(options)))

    is_sound = [(value >= 0) & (value < jnp.inf) for value in map(jnp.asarray, given_smoothing(options, objective))]
    if options.penalties is not None:
        is_sound.append(jnp.all(jnp.isfinite(options.penalties.root)))

    faults = {
        Status.INVALID_DATA: has_invalid_data,
        Status.NO_EVENTS: ~(has_events & has_exposure),
        Status.INVALID_BASIS: ~(spans_the_data & knots_increase & (counts.unreachable == 0)),
        Status.INVALID_SMOOTHING: ~jnp.all(jnp.array(is_sound, bool)),
    }
    if not is_linear(law.family):
        faults[Status.INVALID_FAMILY] = ~is_valid(law.family, rows.left.dtype)
    return first_status(faults)
