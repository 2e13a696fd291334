"""Which smoothing values are chosen, from where, and the constants of their rule for this model.

For the baseline the rule is `2λ θ'Rθ = m - k - ν`, summed over the strata that have events.

On the log scale it is `2λ (roughness + least) = m - k - ν + 1`: the mode under a gamma prior on λ. That always has
a root, and seldom a second one, since no curve passes for perfectly smooth, and none for infinitely rough.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import is_penalized
from jaxmpl.engine.options import Options
from jaxmpl.engine.scaling import ScaledLikelihood
from jaxmpl.engine.start import Counts, crude_theta, in_family
from jaxmpl.optimize.rule import Rule, overlap_span

# In log λ, above the value at which a penalty is as stiff as the data.
_START = 1.5

# A far value gives one shape of an `s` term most of the information. If the mean is so many times the typical
# shape's, a λ that suits the mean would hold all the others at zero, and the search would stop at a straight line.
_UNEVEN = 100.0

# On the log scale λ has no unit. This one is on the low side.
_LOG_SCALE_START = 0.05

# The Newton decrement below which λ may move. A step leaves about `decrement² / events` of it,
# so beyond this many events the gate widens with their square root.
_GATE, _MANY_EVENTS = 4.0, 2000.0


def given_smoothing(options: Options) -> list[ArrayLike]:
    """The λ that came with the baseline, and with each penalty; zero if none did."""
    others = () if options.penalties is None else options.penalties.smoothing
    return [0.0 if options.smoothing is None else options.smoothing, *others]


def chosen_smoothing(options: Options, has_roughness: bool) -> Bool[Array, " penalties"]:
    """Whether each of them is chosen by the rule."""
    first = jnp.array([options.rule is not None and has_roughness])
    if options.resuming is not None:
        first &= ~jnp.asarray(options.resuming)
    return first if options.penalties is None else jnp.append(first, options.penalties.chosen)


def make_rule(options: Options, nullity: int, objective: ScaledLikelihood, counts: Counts) -> Rule | None:
    """`None` if every λ is given. `nullity` is that of the basis."""
    groups, penalties, dtype, others = objective.groups, objective.penalties, objective.lower.dtype, options.penalties
    has_roughness = is_penalized(groups.size, nullity)
    if not ((options.rule is not None and has_roughness) or (others is not None and others.sought)):
        return None
    counted, events = counts.has_events.astype(dtype), jnp.sum(counts.events)
    strata, only_first = jnp.sum(counted), np.eye(penalties.count, dtype=dtype)[0]
    overlapping = [False, *(() if others is None else others.overlapping)]
    on_log_scale, real = objective.flat is not None, jnp.any(penalties.root != 0, axis=1).astype(dtype)
    rows = jnp.pad(jnp.repeat(counted, groups.contrasts), (0, len(real) - penalties.first), constant_values=1)
    start = _START + _as_stiff_as_the_data(objective, counts)
    if on_log_scale:
        start = start.at[0].set(jnp.log(_LOG_SCALE_START) - objective.units.log_smoothing[0])
    floor, extra = only_first * strata * objective.least_roughness, only_first * strata
    extra *= (nullity if options.rule == "marginal" else 0) + on_log_scale
    if others is not None:
        floors, extras = jnp.pad(others.priors, ((1, 0), (0, 0))).astype(dtype).T
        floor += jnp.where(floors > 0, 2 * floors * jnp.exp(objective.units.log_smoothing), 0)
        extra += extras
    return Rule(
        chosen=chosen_smoothing(options, has_roughness),
        counted=rows * (real if on_log_scale else real.at[: penalties.first].set(1)),
        redundant=only_first * strata * (groups.contrasts - (groups.size - nullity)),
        extra=extra,
        floor=floor,
        start=start,
        gate=_GATE * jnp.sqrt(jnp.maximum(events / _MANY_EVENTS, 1)),
        nullity=jnp.asarray(nullity, dtype),
        level=groups.spread(counted[:, None] * counts.exposure * (not on_log_scale), jnp.zeros_like(objective.lower)),
        overlapping=jnp.array(overlapping),
        span=overlap_span(penalties, np.array(others.columns)) if others is not None and any(overlapping) else None,
    )


def _as_stiff_as_the_data(objective: ScaledLikelihood, counts: Counts) -> Float[Array, " penalties"]:
    """Each `log 2λ`, from a rough guess at the information. For the baseline, it is that of a typical row."""
    groups, penalties, dtype = objective.groups, objective.penalties, objective.lower.dtype
    theta = in_family(crude_theta(counts, objective.cells), objective.model.family)
    variance = jnp.sum(theta**2 / (counts.events + 0.01 * jnp.sum(counts.events) / objective.cells), axis=0)
    roughness = penalties.root[: groups.contrasts, groups.first : groups.first + groups.size]
    flexibility = roughness**2 @ variance / jnp.sum(counts.has_events.astype(dtype))
    real = flexibility > jnp.finfo(dtype).tiny
    typical = jnp.sum(jnp.log(jnp.where(real, flexibility, 1))) / jnp.maximum(jnp.sum(real.astype(dtype)), 1)

    information = jnp.pad(
        counts.squares * jnp.sum(counts.events) / counts.weight, (0, len(objective.lower) - groups.first)
    )
    mean, typical_shape = penalties.as_stiff_as(information)[1:], penalties.typically_as_stiff_as(information)[1:]
    others = jnp.where(mean > _UNEVEN * typical_shape, typical_shape, mean)
    return jnp.append(-typical, jnp.log(jnp.where(others > 0, others, 1)))


def starting_stiffness(options: Options, objective: ScaledLikelihood, rule: Rule | None) -> Float[Array, " penalties"]:
    """Each `log 2λ` in the engine's units: the one given, or else the rule's start."""
    # λ = 0 becomes a stiffness far below rounding, which keeps its logarithm and its derivative finite.
    least, halves = jnp.finfo(objective.lower.dtype).eps ** 3, jnp.exp(-objective.units.log_smoothing / 2)
    found = [
        jnp.log(value * half * half + least).astype(half.dtype)
        for value, half in zip(given_smoothing(options), halves, strict=True)
    ]
    if rule is None:
        return jnp.stack(found)
    warm = (np.arange(len(found)) == 0) & (options.smoothing is not None and options.resuming is None)
    return jnp.where(rule.chosen & ~warm, rule.start, jnp.stack(found))
