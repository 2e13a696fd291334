"""The search for the smoothing value: `2λ θ'Rθ = m - k - ν`, solved for `log λ`.

The search runs alongside the solver. Once the iterate is near the optimum for the present λ, each
iteration also takes one safeguarded secant step in `log λ`, and carries the iterate along.

The search ends in one of three ways. The rule holds. Or the rule would send λ to infinity, and λ stops
at a cap where the curved shapes have almost no freedom left. Or `ν` jumps across the rule's value as a
coefficient reaches zero, and λ stops at that very point.

`m - k - ν` counts a coefficient held at zero as freedom that no λ can remove. With few events and many
such coefficients the rule has no root: λ grows by shrinking the whole hazard. Once the hazard has
collapsed in that way, the search counts the free coefficients only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.engine.quadratic import Quadratic
from jaxmpl.engine.start import Counts, crude_theta
from jaxmpl.engine.sweep import take

RULES = ("reml", "marginal", "adaptive")

# The equation that λ satisfies at the end. From 0 up, it is the index of the bound where `ν` jumps.
FIXED, RULE, CAP = -3, -2, -1

# The degrees of freedom left to the penalized shapes at the cap.
CAP_FREEDOM = 1e-3

# In log λ: the start, above the value at which penalty and data are equally stiff; the lowest value,
# below the start; the first and the largest move; and the longest move that gives a useful secant.
_START, _LOWEST = 1.5, -40.0
_FIRST_RADIUS, _LARGEST_RADIUS, _SECANT_RANGE = 2.0, 4.0, 0.3

# The Newton decrement below which λ may move. A step leaves about `decrement² / events` of it,
# so beyond this many events the gate widens with their square root.
_GATE, _MANY_EVENTS = 4.0, 2000.0

# The fall in the overall hazard that shows the rule to have no root.
_COLLAPSE = 20.0


class Rule(NamedTuple):
    """The constants of the rule, summed over the strata that have events."""

    counted: Float[Array, " forces"]
    redundant: Float[Array, ""]
    extra: Float[Array, ""]
    nullity: Float[Array, ""]
    exposure: Float[Array, "strata bases"]
    start: Float[Array, ""]
    gate: Float[Array, ""]


class Search(NamedTuple):
    """The last move of the search, and what it saw before making it."""

    move: Float[Array, ""]
    radius: Float[Array, ""]
    ceiling: Float[Array, ""]
    gap: Float[Array, ""]
    slope: Float[Array, ""]
    free: Bool[Array, " position"]
    level: Float[Array, ""]
    collapsed: Bool[Array, ""]


class Proposal(NamedTuple):
    """The search after its next move, and the step to the optimum that is predicted for it."""

    ready: Bool[Array, ""]
    step: Float[Array, " position"]
    equation: Int[Array, ""]
    search: Search


def make_rule(name: str, nullity: int, root: Array, counts: Counts) -> Rule:
    """Start where a typical row of the penalty is a few times stiffer than the data."""
    counted = counts.has_events.astype(root.dtype)
    variance = crude_theta(counts) ** 2 / (counts.events + 0.01 * jnp.mean(counts.events))
    flexibility = jnp.sum(variance, axis=0) @ (root**2).T / jnp.sum(counted)
    real = flexibility > jnp.finfo(root.dtype).tiny
    typical = jnp.sum(jnp.log(jnp.where(real, flexibility, 1))) / jnp.maximum(jnp.sum(real.astype(root.dtype)), 1)
    return Rule(
        counted=jnp.repeat(counted, len(root)),
        redundant=jnp.sum(counted) * (len(root) - (root.shape[1] - nullity)),
        extra=jnp.sum(counted) * (nullity if name == "marginal" else 0),
        nullity=jnp.asarray(nullity, root.dtype),
        exposure=counted[:, None] * counts.exposure,
        start=_START - typical,
        gate=_GATE * jnp.sqrt(jnp.maximum(jnp.sum(counts.events) / _MANY_EVENTS, 1)),
    )


def start_search(size: int, dtype: jnp.dtype) -> Search:
    """No move has been made."""
    zero = jnp.zeros((), dtype)
    return Search(
        zero, zero + _FIRST_RADIUS, zero + _LARGEST_RADIUS, zero, zero, jnp.zeros(size, bool), zero, jnp.zeros((), bool)
    )


def freedom(rule: Rule, ratio: Array, diagonal: Array) -> Float[Array, ""]:
    """`rank(R) - ν`, from the diagonal of the `μ` block of `-inv(K)`; accurate even when it is tiny."""
    return rule.counted @ (1 - ratio + ratio * diagonal) - rule.redundant


def residual(rule: Rule, equation: Array, ratio: Array, diagonal: Array, forces: Array) -> Float[Array, ""]:
    """A function that is constant along the solutions of the rule, or of the cap."""
    left = freedom(rule, ratio, diagonal)
    return jnp.where(equation == CAP, left, left + rule.extra - rule.counted @ (ratio * forces**2))


class _Gap(NamedTuple):
    """The two sides of the rule, `left + extra` and `cost`, and their slopes in `log λ` at fixed `G`."""

    left: Array
    cost: Array
    left_slope: Array
    log_ratio: Array
    slope: Array


def _measure(rule: Rule, quadratic: Quadratic, discount: Array) -> _Gap:
    """With `P = √s L inv(F) L' √s`, these are all traces and quadratic forms of `I - P`."""
    size, ratio = len(quadratic.free), quadratic.split.ratio
    block = quadratic.tableau[size:-1, size:-1]
    scale = jnp.sqrt(ratio) * rule.counted
    slack = jnp.diag((1 - ratio) * rule.counted) + scale[:, None] * block * scale
    strain = scale * quadratic.forces
    left = freedom(rule, ratio, jnp.diagonal(block))
    left_slope = jnp.sum(slack**2) - left - rule.redundant
    left -= discount
    cost = jnp.maximum(jnp.sum(strain**2), jnp.finfo(ratio.dtype).tiny ** 0.5)
    slope = left_slope / _floor(left + rule.extra) + 1 - 2 * jnp.sum(strain[:, None] * slack * strain) / cost
    return _Gap(left, cost, left_slope, jnp.log(_floor(left + rule.extra) / cost), slope)


def _moves(rule: Rule, gap: _Gap, slope: Array, jump: Array | float = 0.0) -> tuple[Array, Array]:
    """The Newton moves to the rule and to the cap, were `ν` to fall by `jump`."""
    allowed = _floor(gap.left + jump + rule.extra)
    # Near the cap the rule's slope shrinks with the freedom left, and a fixed least slope would make λ crawl.
    by_rule = jnp.log(allowed / gap.cost) / jnp.maximum(-slope, 0.01 * jnp.minimum(allowed, 1))
    by_cap = jnp.log(_floor(gap.left + jump) / CAP_FREEDOM) / jnp.maximum(-gap.left_slope / _floor(gap.left), 0.1)
    return by_rule, by_cap


def _held_beyond_nullity(rule: Rule, free: Bool[Array, " position"], bases: tuple[int, ...]) -> tuple[Array, Array]:
    """How many held coefficients `m - k - ν` counts as freedom, and how a pivot on each would change that."""
    terms = len(free) - rule.exposure.size
    held = ~free[terms:].reshape(bases)
    excess = jnp.sum(held, axis=1, keepdims=True, dtype=rule.exposure.dtype) - rule.nullity
    excess = jnp.where(jnp.any(rule.exposure > 0, axis=1, keepdims=True), excess, -1)
    change = jnp.where(held, -1 * (excess > 0), 1 * (excess >= 0)).astype(excess.dtype)
    return jnp.sum(jnp.maximum(excess, 0)), jnp.pad(change.ravel(), (terms, 0))


def propose(rule: Rule, search: Search, quadratic: Quadratic, theta: Array, log_stiffness: Array) -> Proposal:
    """The next `log λ`, from the rule as it will stand at the end of the Newton step."""
    tableau, free, size = quadratic.tableau, quadratic.free, len(quadratic.free)
    level = jnp.sum(rule.exposure * theta)
    highest = jnp.maximum(search.level, level)
    collapsed = search.collapsed | (level < highest / _COLLAPSE)
    discount, discount_change = (collapsed * part for part in _held_beyond_nullity(rule, free, theta.shape))
    gap = _measure(rule, quadratic, discount)
    slope = _with_secant(search, quadratic, gap.log_ratio, gap.slope)
    by_rule, by_cap = _moves(rule, gap, slope)
    wanted = jnp.minimum(by_rule, by_cap)
    equation = jnp.where(by_cap < by_rule, jnp.int32(CAP), jnp.int32(RULE))

    # How the free unknowns, and the multipliers of the held ones, drift with log λ; and when each changes sides.
    coupling, ratio = tableau[size:-1, :size], quadratic.split.ratio
    drift = jnp.sum((ratio * quadratic.forces)[:, None] * coupling, axis=0)
    direction = jnp.sign(wanted)
    room = jnp.pad(theta.ravel(), (size - theta.size, 0), constant_values=jnp.inf)
    margin = jnp.where(free, room + quadratic.step, -tableau[-1, :size])
    closing = direction * jnp.where(free, -drift, drift)
    reach = jnp.where(closing > 0, jnp.maximum(margin, 0) / closing, jnp.inf)

    nearest = jnp.min(reach)
    bound = jnp.min(jnp.where(reach == nearest, jnp.arange(size, dtype=jnp.int32), size - 1))
    jumps = -jnp.sum((ratio * rule.counted)[:, None] * coupling**2, axis=0) / jnp.diagonal(tableau)[:size]
    beyond = jnp.minimum(*_moves(rule, gap, slope, take(jumps - discount_change, bound)))
    at_jump = (nearest < jnp.abs(wanted)) & (direction * beyond < nearest)
    wanted = jnp.where(at_jump, direction * nearest, wanted)
    equation = jnp.where(at_jump, bound, equation)

    # Data that say nothing about curvature leave λ open, and every value gives the same fit.
    no_curvature = (gap.left < jnp.finfo(theta.dtype).eps ** 0.5 / 10) & (log_stiffness <= rule.start)
    arbitrary = no_curvature | ((log_stiffness < rule.start + _LOWEST) & (wanted < 0))
    wanted = jnp.where(arbitrary, 0, wanted)

    radius, ceiling = _bracket(search, wanted)
    move = jnp.clip(wanted, -radius, radius)
    # Stiff shapes are linear in 1/λ and soft ones in λ; this much of the drift overshoots neither.
    carried = direction * jnp.minimum(-jnp.expm1(-jnp.abs(move)), jnp.min(jnp.where(free, reach, jnp.inf)))
    return Proposal(
        # Farther out, the rule's value is too uncertain to act on.
        ready=quadratic.decrement < rule.gate * jnp.minimum(1, search.radius) ** 2,
        step=quadratic.step + jnp.where(free, carried * drift, 0),
        equation=jnp.where(arbitrary, FIXED, equation),
        search=Search(move, radius, ceiling, gap.log_ratio, gap.slope, free, highest, collapsed),
    )


def _with_secant(search: Search, quadratic: Quadratic, gap: Array, model_slope: Array) -> Array:
    """The slope at fixed `G`, corrected by what the last short move showed of the change in `G`."""
    usable = (search.move != 0) & (jnp.abs(search.move) < _SECANT_RANGE) & jnp.all(search.free == quadratic.free)
    missed = (gap - search.gap) / search.move - (model_slope + search.slope) / 2
    limit = jnp.abs(model_slope) / 2
    return model_slope + jnp.where(usable, jnp.clip(missed, -limit, limit), 0)


def _bracket(search: Search, wanted: Array) -> tuple[Array, Array]:
    """Halve the largest move when the search turns back; widen it while it is in the way.

    A hard bracket could trap the search, since the first values of the rule are approximate.
    The ceiling falls at every turn, so the search cannot cycle.
    """
    turned = wanted * search.move < 0
    blocked = jnp.abs(search.move) >= search.radius
    narrower = jnp.maximum(jnp.abs(search.move) / 2, search.radius / 4)
    ceiling = jnp.where(turned, 0.75, 1) * search.ceiling
    radius = jnp.where(turned, narrower, jnp.where(blocked, 1.5 * search.radius, search.radius))
    return jnp.minimum(radius, ceiling), ceiling


def _floor(value: Array) -> Array:
    return jnp.maximum(value, jnp.finfo(value.dtype).eps)
