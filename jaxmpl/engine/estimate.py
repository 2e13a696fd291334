"""A whole fit as one pure function: place the basis, run the loop, report in the user's units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.basis.placement import named_basis, quantile_knots
from jaxmpl.engine.adaptive import choose_power, with_power
from jaxmpl.engine.covariance import covariance_of_kind
from jaxmpl.engine.implicit import maximize
from jaxmpl.engine.likelihood import Params
from jaxmpl.engine.loop import RUNNING, Start, Task, first_status
from jaxmpl.engine.objective import Objective
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.optimum import Frozen, Smooth
from jaxmpl.engine.options import Options
from jaxmpl.engine.problem import build_problem, with_penalty_of
from jaxmpl.engine.rows import Rows, classify, end_points, followed, time_range
from jaxmpl.engine.smoothing import make_rule
from jaxmpl.engine.solution import Boundary, Solution
from jaxmpl.engine.start import Counts, count_events, starting_theta
from jaxmpl.engine.status import Status

# Knots may fall short of the data by this share of their span, so that times and knots can be nudged.
_SPAN_SLACK = 1e-3


class Prepared(NamedTuple):
    """All that comes before the loop."""

    basis: Basis
    task: Task
    start: Start


def estimate(data: Observations, options: Options) -> Solution:
    """`solve`, for checked options."""
    # Accelerators otherwise multiply float32 matrices in lower precision.
    with jax.default_matmul_precision("highest"):
        options = in_precision(options, jnp.result_type(data.left))
        prepared = prepare(data, options)
        return report(data, options, prepared, *maximize(prepared.task, prepared.start, options.solver))


def in_precision(options: Options, dtype: jnp.dtype) -> Options:
    """The data set the precision of the fit. λ keeps its own, since it can be too large for float32."""
    cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, options)
    return cast._replace(smoothing=options.smoothing)


def prepare(data: Observations, options: Options) -> Prepared:
    """Build the design, choose the starting point, and find the faults that rule out a fit."""
    rows = classify(data)
    basis = basis_for(rows, options)
    problem = build_problem(rows, basis)
    units = problem.units
    counts = count_events(lax.stop_gradient(problem), data.n_strata)
    if options.start is None:
        beta, theta = jnp.zeros_like(units.beta), starting_theta(lax.stop_gradient(problem), counts)
    else:
        beta, theta = options.start.beta / units.beta, options.start.theta.reshape(counts.events.shape) / units.theta
    log_stiffness = _log_stiffness(options.smoothing, units.log_smoothing)
    start = Start(jnp.concatenate([beta, theta.ravel()]), log_stiffness, _faults(data, rows, basis, counts, options))
    if options.rule is None or basis.size == basis.nullity:
        return Prepared(basis, Task(problem, None, counts.weight), start)

    if options.rule == "adaptive":
        power, start = choose_power(basis, problem, counts, start)
        basis = with_power(basis, power)
        problem = with_penalty_of(basis, problem)
    rule = make_rule(options.rule, basis.nullity, lax.stop_gradient(problem.root), counts)
    if options.rule != "adaptive" and options.smoothing is None:
        start = start._replace(log_stiffness=rule.start)
    return Prepared(basis, Task(problem, rule, counts.weight), start)


def basis_for(rows: Rows, options: Options) -> Basis:
    """The given basis, or the named one placed on the rows."""
    if isinstance(options.basis, Basis):
        return options.basis
    times, weights = end_points(rows)
    knots = options.knots
    if isinstance(knots, int):
        knots = quantile_knots(times, weights, time_range(rows)[0], knots)
    return named_basis(options.basis, jnp.asarray(knots), options.order, times, weights)


def _log_stiffness(smoothing: Array | None, log_unit: Array) -> Float[Array, ""]:
    # λ = 0 becomes a stiffness far below rounding, which keeps its logarithm and its derivative finite.
    least = jnp.finfo(log_unit.dtype).eps ** 3
    if smoothing is None:
        return jnp.log(jnp.full_like(log_unit, least))
    half = jnp.exp(-log_unit / 2)
    return jnp.log(smoothing * half * half + least).astype(log_unit.dtype)


def _faults(data: Observations, rows: Rows, basis: Basis, counts: Counts, options: Options) -> Int[Array, ""]:
    first, last = time_range(rows)
    slack = _SPAN_SLACK * (basis.knots[-1] - basis.knots[0])
    spans = (basis.knots[0] <= first + slack) & (basis.knots[-1] >= last - slack)
    events = jnp.any((rows.exact | rows.interval) & (rows.weights > 0))
    invalid = jnp.any(rows.impossible) | ~jnp.all(jnp.isfinite(data.center))
    if data.cluster is not None:
        invalid |= jnp.any((data.cluster < 0) | (data.cluster >= len(data.cluster)))
    smoothing = jnp.asarray(0.0 if options.smoothing is None else options.smoothing)
    faults = {
        Status.INVALID_DATA: invalid,
        Status.NO_EVENTS: ~events | ~jnp.any(followed(rows)) | (jnp.sum(counts.exposure) == 0),
        Status.INVALID_BASIS: ~(spans & jnp.all(jnp.diff(basis.knots) > 0) & (counts.unreachable == 0)),
        Status.INVALID_SMOOTHING: ~((smoothing >= 0) & (smoothing < jnp.inf)),
    }
    return first_status(faults)


def report(data: Observations, options: Options, prepared: Prepared, found: Smooth, frozen: Frozen) -> Solution:
    """The `Solution`. A fit that never began is NaN throughout; any other failure keeps its last iterate."""
    problem, size = prepared.task.problem, len(found.position)
    units = problem.units
    objective = Objective(problem, jnp.exp(found.log_stiffness))
    beta, theta = objective.unpack(found.position)
    shape = theta.shape[1:] if data.strata is None else theta.shape
    began = jnp.where(prepared.start.status == RUNNING, jnp.ones((), theta.dtype), jnp.nan)
    scale = began * objective.pack(units.beta, jnp.broadcast_to(units.theta, theta.shape))

    inverse = found.inverse[:size, :size]
    edf = jnp.sum(inverse * found.expansion.information())
    covariance = covariance_of_kind(options.covariance, inverse, problem.blocks, beta, theta, data.cluster)

    if prepared.task.rule is not None:
        smoothing = began * jnp.exp(found.log_stiffness + units.log_smoothing)
    else:
        smoothing = jnp.asarray(0 if options.smoothing is None else options.smoothing).astype(theta.dtype)

    def of_theta(position: Array) -> Array:
        return position[len(beta) :].reshape(shape)

    return Solution(
        params=Params((found.position * scale)[: len(beta)], of_theta(found.position * scale)),
        basis=prepared.basis,
        smoothing=smoothing,
        edf=began * edf,
        loglik=began * (found.expansion.loglik + units.loglik),
        covariance=covariance * (scale[:, None] * scale),
        converged=frozen.status == Status.CONVERGED,
        status=frozen.status,
        iterations=frozen.iterations,
        center=jnp.asarray(data.center),
        boundary=Boundary(of_theta(frozen.multipliers / scale), of_theta(frozen.curvatures / scale**2)),
        bias=-scale * (inverse @ objective.pack(found.expansion.beta_score, found.expansion.theta_score)),
    )
