"""Which smoothing values are chosen, where their search starts, and the constants of their rule.

For a baseline the rule is `2λ θ'Rθ = m - k - ν`, summed over the strata that have events.

On the log scale it is `2λ (roughness + least) = m - k - ν + 1`, which is the mode under a gamma prior on λ. That always
has a root, and seldom a second one, since no curve passes for perfectly smooth, and none for infinitely rough.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import is_penalized
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.options import Options
from jaxmpl.engine.start import EventCounts, crude_theta, in_family
from jaxmpl.likelihood.params import THETA, block_positions
from jaxmpl.optimize.rule import Rule, overlap_span

# The search starts this far, in log λ, above the value at which a penalty is as stiff as the data.
_START = 1.5
# A far value gives one shape of an `s` term most of the information. If the mean is so many times the typical
# shape's, a λ that suits the mean would hold all the others at zero, and the search would stop at a straight line.
_UNEVEN = 100.0
# On the log scale λ has no unit. This one is on the low side.
_LOG_SCALE_START = 0.05
# λ may move once the Newton decrement is below this. A step leaves about `decrement² / events` of it, so with very
# many events the gate widens with their square root.
_GATE = 4.0
_MANY_EVENTS = 2000.0


def given_smoothing(options: Options, objective: ScaledLikelihood) -> list[ArrayLike]:
    """Return the λ that came with each penalty, or zero if none did."""
    of_baselines: list[ArrayLike] = [0.0] * len(objective.roughness)
    if options.smoothing is not None:
        of_baselines[0] = options.smoothing
    if options.held is not None:
        held = jnp.broadcast_to(options.held.smoothing, len(of_baselines))
        of_baselines = list(jnp.where(jnp.isnan(held), jnp.array(of_baselines), held))
    of_coefficients = () if options.penalties is None else options.penalties.smoothing
    return [of_baselines[0], *of_coefficients, *of_baselines[1:]]


def chosen_smoothing(options: Options, objective: ScaledLikelihood, nullity: int) -> Bool[Array, " penalties"]:
    """Return whether the rule chooses each λ. `nullity` is that of the first baseline's basis."""
    of_baselines = jnp.array([_chooses_first(options, objective, nullity)] + [True] * len(objective.further_baselines))
    if options.held is not None:
        of_baselines &= jnp.isnan(options.held.smoothing)
    if options.penalties is None:
        return of_baselines
    return jnp.concatenate([of_baselines[:1], options.penalties.chosen, of_baselines[1:]])


def _chooses_first(options: Options, objective: ScaledLikelihood, nullity: int) -> bool:
    return options.rule is not None and is_penalized(objective.groups.size, nullity)


def make_rule(options: Options, nullity: int, objective: ScaledLikelihood, counts: EventCounts) -> Rule | None:
    """Return the equations for every λ, or `None` if each is given. `nullity` is that of the first baseline's basis."""
    on_coefficients = options.penalties
    seeks_others = bool(objective.further_baselines) or (on_coefficients is not None and on_coefficients.sought)
    if not (_chooses_first(options, objective, nullity) or seeks_others):
        return None
    penalties = objective.penalties
    dtype = objective.lower.dtype
    has_events = counts.has_events.astype(dtype)
    n_strata = jnp.sum(has_events)
    start = list(_START + _as_stiff_as_the_data(objective, counts))
    zero = jnp.zeros((), dtype)
    redundant = [zero] * penalties.count
    extra = [zero] * penalties.count
    floor = [zero] * penalties.count
    overlapping = [False] * penalties.count

    first_further = penalties.count - len(objective.further_baselines)
    counted = _counted_rows(objective, has_events)
    for index, name in [(0, THETA), *enumerate(objective.further_baselines, first_further)]:
        copies = n_strata
        if name != THETA:
            in_eventless_strata, copies = _eventless_strata(objective, name)
            counted = jnp.where(in_eventless_strata, 0, counted)
        redundant[index] = copies * objective.roughness[name].redundant
        floor[index] = copies * objective.roughness[name].least
        if name in objective.log_blocks:
            extra[index] += copies
            start[index] = np.log(_LOG_SCALE_START).astype(dtype) - objective.units.log_smoothing[index]
    if options.rule == "marginal":
        extra[0] += n_strata * nullity

    span = None
    if on_coefficients is not None:
        own = slice(1, first_further)
        floors, extras = jnp.asarray(on_coefficients.priors, dtype).T
        floor[own] = list(jnp.where(floors > 0, 2 * floors * jnp.exp(objective.units.log_smoothing[own]), 0))
        extra[own] = list(extras)
        overlapping[own] = on_coefficients.overlapping
        if any(overlapping):
            span = overlap_span(penalties, np.array(on_coefficients.columns))

    level_weights = has_events[:, None] * counts.exposure * (not objective.on_log_scale)
    return Rule(
        chosen=chosen_smoothing(options, objective, nullity),
        counted=counted,
        redundant=jnp.stack(redundant),
        extra=jnp.stack(extra),
        floor=jnp.stack(floor),
        start=jnp.stack(start),
        gate=_GATE * jnp.sqrt(jnp.maximum(jnp.sum(counts.events) / _MANY_EVENTS, 1)),
        nullity=jnp.asarray(nullity, dtype),
        level=objective.groups.spread(level_weights, jnp.zeros_like(objective.lower)),
        overlapping=jnp.array(overlapping),
        span=span,
    )


def _counted_rows(objective: ScaledLikelihood, has_events: Float[Array, " strata"]) -> Float[Array, " contrasts"]:
    """Return 1 for each row of the penalties, unless it is only padding or its stratum has no events."""
    penalties = objective.penalties
    is_real = jnp.any(penalties.root != 0, axis=1).astype(has_events.dtype)
    if not objective.on_log_scale:
        is_real = is_real.at[: penalties.first].set(1)
    of_first = jnp.repeat(has_events, objective.groups.contrasts)
    return is_real * jnp.pad(of_first, (0, len(is_real) - penalties.first), constant_values=1)


def _eventless_strata(objective: ScaledLikelihood, name: str) -> tuple[Bool[Array, " contrasts"], Float[Array, ""]]:
    """Mark the penalties' rows for the strata in which a further baseline has no events, and count the other strata."""
    has_events = objective.roughness[name].has_events
    assert has_events is not None
    own_columns = objective.penalties.root[:, block_positions(objective.units.params)[name]]
    by_stratum = own_columns.reshape(len(own_columns), len(has_events), own_columns.shape[1] // len(has_events))
    bears_on_stratum = jnp.any(by_stratum != 0, axis=2)
    return jnp.any(bears_on_stratum & ~has_events, axis=1), jnp.sum(has_events, dtype=own_columns.dtype)


def _as_stiff_as_the_data(objective: ScaledLikelihood, counts: EventCounts) -> Float[Array, " penalties"]:
    """Return each `log 2λ` from a rough guess at the information. For the baseline, it is that of a typical row."""
    groups = objective.groups
    penalties = objective.penalties
    dtype = objective.lower.dtype
    n_events = jnp.sum(counts.events)

    theta = in_family(crude_theta(counts, n_events / objective.cells), objective.law.family)
    variances = jnp.sum(theta**2 / (counts.events + 0.01 * n_events / objective.cells), axis=0)
    root = penalties.root[: groups.contrasts, groups.first : groups.first + groups.size]
    flexibility = root**2 @ variances / jnp.sum(counts.has_events.astype(dtype))
    is_real = flexibility > jnp.finfo(dtype).tiny
    log_flexibility = jnp.log(jnp.where(is_real, flexibility, 1))
    of_baseline = -jnp.sum(log_flexibility) / jnp.maximum(jnp.sum(is_real.astype(dtype)), 1)

    information = jnp.pad(counts.squares * n_events / counts.weight, (0, len(objective.lower) - groups.first))
    mean = penalties.as_stiff_as(information)[1:]
    typical = penalties.typically_as_stiff_as(information)[1:]
    of_others = jnp.where(mean > _UNEVEN * typical, typical, mean)
    return jnp.append(of_baseline, jnp.log(jnp.where(of_others > 0, of_others, 1)))


def starting_stiffness(options: Options, objective: ScaledLikelihood, rule: Rule | None) -> Float[Array, " penalties"]:
    """Return each `log 2λ` in the engine's units: the one that was given, or else the rule's start."""
    # λ = 0 becomes a stiffness far below rounding, which keeps its logarithm and its derivative finite.
    least = jnp.finfo(objective.lower.dtype).eps ** 3
    root_factors = jnp.exp(-objective.units.log_smoothing / 2)
    pairs = zip(given_smoothing(options, objective), root_factors, strict=True)
    given = jnp.stack([jnp.log(value * factor * factor + least).astype(factor.dtype) for value, factor in pairs])
    if rule is None:
        return given
    starts_from_given = (np.arange(len(given)) == 0) & (options.smoothing is not None)
    return jnp.where(rule.chosen & ~starts_from_given, rule.start, given)
