"""The search for the smoothing values that solve their rule.

The search runs alongside the solver. Once the iterate is near the optimum for the present values, each
iteration also takes one safeguarded secant step in every `log λ`, and carries the iterate along.

A λ ends in one of three ways. Its equation holds. Or the equation would send it to infinity, and it stops
at a cap where the penalized shapes have almost no freedom left. Or, for the first penalty, `ν` jumps across
the root as an unknown reaches its bound, and λ stops at that very point.

The equation counts an unknown held at its bound as freedom that no λ can remove. With little information and
many of those it has no root: λ grows by shrinking every bounded unknown. Once they have collapsed in that
way, the search counts the free ones only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.objective import Groups, Objective
from jaxmpl.optimize.quadratic import Quadratic
from jaxmpl.optimize.rule import Balance, Rule, balance
from jaxmpl.optimize.sweep import take
from jaxmpl.runtime import loops

# The equation that a λ satisfies at the end. From 0 up, it is the index of the bound where `ν` jumps.
FIXED, RULE, CAP = -3, -2, -1

# The degrees of freedom left to the penalized shapes at the cap.
CAP_FREEDOM = 1e-3

# In log λ, from the start: the lowest value; and the highest for a penalty that overlaps others. Such a penalty
# can leave little freedom just because the others leave none, so that cannot be its cap.
_LOWEST, _HIGHEST = -40.0, 12.0

# In log λ: the first and the largest move, and the longest that gives a useful secant.
_FIRST_RADIUS, _LARGEST_RADIUS, _SECANT_RANGE = 2.0, 4.0, 0.3

# The fall in the rule's `level` that shows it to have no root.
_COLLAPSE = 20.0

# Gauss-Seidel sweeps over the linearized equations of several λ.
_SWEEPS = 30


class Search(NamedTuple):
    """The last move of the search, the equations that it aimed at, and what it saw before making it."""

    move: Float[Array, " penalties"]
    equation: Int[Array, " penalties"]
    radius: Float[Array, ""]
    ceiling: Float[Array, ""]
    gap: Float[Array, " penalties"]
    slope: Float[Array, "penalties penalties"]
    free: Bool[Array, " position"]
    level: Float[Array, ""]
    collapsed: Bool[Array, ""]


class Proposal(NamedTuple):
    """The search after its next move, and the step to the optimum that is predicted for it."""

    ready: Bool[Array, ""]
    step: Float[Array, " position"]
    search: Search


class _Aim(NamedTuple):
    """Each λ should move by `move + coupling @ moves`, to satisfy its `equation` when the others move too."""

    move: Float[Array, " penalties"]
    coupling: Float[Array, "penalties penalties"]
    equation: Int[Array, " penalties"]

    def unless(self, chosen: Bool[Array, " penalties"], other: "_Aim") -> "_Aim":
        return _Aim(
            jnp.where(chosen, other.move, self.move),
            jnp.where(chosen[:, None], other.coupling, self.coupling),
            jnp.where(chosen, other.equation, self.equation),
        )


def start_search(size: int, log_stiffness: Float[Array, " penalties"]) -> Search:
    """No move has been made."""
    zero, zeros = jnp.zeros((), log_stiffness.dtype), jnp.zeros_like(log_stiffness)
    return Search(
        move=zeros,
        equation=jnp.full(len(zeros), FIXED, jnp.int32),
        radius=zero + _FIRST_RADIUS,
        ceiling=zero + _LARGEST_RADIUS,
        gap=zeros,
        slope=jnp.diag(zeros),
        free=jnp.zeros(size, bool),
        level=zero,
        collapsed=jnp.zeros((), bool),
    )


def propose(
    rule: Rule, objective: Objective, search: Search, quadratic: Quadratic, position: Array, log_stiffness: Array
) -> Proposal:
    """The next `log λ`, from the equations as they will stand at the end of the Newton step."""
    tableau, free, size = quadratic.tableau, quadratic.free, len(quadratic.free)
    members, first = objective.penalties.members, jnp.arange(len(log_stiffness)) == 0
    level = rule.level @ position
    highest = jnp.maximum(search.level, level)
    collapsed = search.collapsed | (level < highest / _COLLAPSE)
    discount, discount_change = (collapsed * part for part in _held_beyond_nullity(rule, objective.groups, free))

    # How the free unknowns, and the multipliers of the held ones, drift with each log λ; how far each is from
    # changing sides; and the freedom that the change would add.
    coupling, ratio = tableau[size:-1, :size], quadratic.split.ratio
    drift = (members * (ratio * quadratic.forces)) @ coupling
    margin = jnp.maximum(jnp.where(free, position - objective.lower + quadratic.step, -tableau[-1, :size]), 0)
    jumps = -((members * (ratio * rule.counted)) @ coupling**2) / jnp.diagonal(tableau)[:size]

    sides = balance(rule, objective.penalties, quadratic)
    # While the first λ sits at a jump, rounding decides the side. The others must see one side only.
    sitting = jnp.sum(jnp.where(free & (jnp.arange(size) == search.equation[0]), jumps, 0), axis=1)
    sides = sides._replace(freedom=sides.freedom + jnp.where(first, -discount, sitting))
    allowed = _floor(sides.freedom + rule.extra)
    gap, model_slope = jnp.log(allowed / sides.cost), sides.freedom_slope / allowed[:, None] - sides.log_cost_slope
    slope = _with_secant(search, free, gap, model_slope)

    aim = _aim(rule, sides, slope)
    direction = jnp.sign(aim.move[0])
    nearest, bound = _first_to_change(margin, direction * jnp.where(free, -drift[0], drift[0]))
    beyond = _aim(rule, sides._replace(freedom=sides.freedom + take(jumps[0] - discount_change, bound)), slope)
    at_jump = (nearest < jnp.abs(aim.move[0])) & (direction * beyond.move[0] < nearest)
    along = take(drift.T, bound)
    aim = aim.unless(first & at_jump, _Aim(direction * nearest, -along / along[0], bound))

    # Data that say nothing about a penalty's shapes leave λ open, and every value gives the same fit.
    least = jnp.finfo(gap.dtype).eps ** 0.5 / 10
    no_shapes = (jnp.abs(sides.freedom) < least) & (log_stiffness <= rule.start) & (rule.floor == 0)
    overshadowed = rule.overlapping & (jnp.abs(sides.freedom) + sides.cost < 100 * least)
    arbitrary = no_shapes | overshadowed | ((log_stiffness < rule.start + _LOWEST) & (aim.move < 0))
    zero = jnp.zeros((), gap.dtype)
    aim = aim.unless(arbitrary | ~rule.chosen, _Aim(zero, zero, jnp.int32(FIXED)))

    headroom = jnp.where(rule.overlapping & rule.chosen, rule.start + _HIGHEST - log_stiffness, jnp.inf)
    wanted = _together(aim, search.radius, headroom)
    radius, ceiling = _bracket(search, wanted)
    move, equation = jnp.clip(wanted, -radius, radius), jnp.where(wanted == headroom, FIXED, aim.equation)
    # Stiff shapes are linear in 1/λ and soft ones in λ; this much of the drift overshoots neither.
    carried = jnp.where(free, (jnp.sign(move) * -jnp.expm1(-jnp.abs(move))) @ drift, 0)
    return Proposal(
        # Farther out, the rule's value is too uncertain to act on.
        ready=quadratic.decrement < rule.gate * jnp.minimum(1, search.radius) ** 2,
        step=quadratic.step + jnp.minimum(1, _first_to_change(margin, -carried)[0]) * carried,
        search=Search(move, equation, radius, ceiling, gap, model_slope, free, highest, collapsed),
    )


def _aim(rule: Rule, sides: Balance, slope: Float[Array, "penalties penalties"]) -> _Aim:
    """Each λ's Newton move to its root or to its cap, whichever comes first."""
    left, allowed = _floor(sides.freedom), _floor(sides.freedom + rule.extra)
    # Near the cap the rule's slope shrinks with the freedom left, and a fixed least slope would make λ crawl.
    fall = jnp.maximum(-jnp.diagonal(slope), 0.01 * jnp.minimum(allowed, 1))
    to_root = _Aim(jnp.log(allowed / sides.cost) / fall, slope / fall[:, None], jnp.int32(RULE))

    relative = sides.freedom_slope / left[:, None]
    fall = jnp.maximum(-jnp.diagonal(relative), 0.1)
    to_cap = _Aim(jnp.log(left / CAP_FREEDOM) / fall, relative / fall[:, None], jnp.int32(CAP))
    return to_root.unless((to_cap.move < to_root.move) & ~rule.overlapping & (rule.floor == 0), to_cap)


def _together(aim: _Aim, radius: Array, headroom: Array) -> Float[Array, " penalties"]:
    """The moves that allow for one another, if none goes beyond the `radius`, or rises by more than its `headroom`."""
    count = len(aim.move)
    if count == 1:
        return aim.move
    coupling = jnp.where(jnp.eye(count, dtype=bool), 0, aim.coupling)

    def update(turn: Array, moves: Array) -> Array:
        answers = jnp.minimum(aim.move + coupling @ moves.clip(-radius, radius), headroom)
        return jnp.where(jnp.arange(count) == turn % count, answers, moves)

    return loops.fori_loop(0, _SWEEPS * count, update, jnp.zeros_like(aim.move))


def _first_to_change(margin: Array, closing: Array) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """When the first of the margins closes, at these rates, and which one."""
    reach = jnp.where(closing > 0, margin / closing, jnp.inf)
    nearest = jnp.min(reach)
    return nearest, jnp.min(jnp.where(reach == nearest, jnp.arange(len(reach), dtype=jnp.int32), len(reach) - 1))


def _held_beyond_nullity(rule: Rule, groups: Groups, free: Bool[Array, " position"]) -> tuple[Array, Array]:
    """How many held unknowns the first equation counts as freedom, and how a pivot on each would change that."""
    held = ~groups.of(free)
    excess = jnp.sum(held, axis=1, keepdims=True, dtype=rule.level.dtype) - rule.nullity
    excess = jnp.where(jnp.any(groups.of(rule.level) > 0, axis=1, keepdims=True), excess, -1)
    change = jnp.where(held, -1 * (excess > 0), 1 * (excess >= 0)).astype(excess.dtype)
    return jnp.sum(jnp.maximum(excess, 0)), groups.spread(change, jnp.zeros_like(rule.level))


def _with_secant(search: Search, free: Array, gap: Array, model_slope: Array) -> Array:
    """The slopes at fixed `G`, corrected by what the last short move showed of the change in `G`."""
    length = jnp.max(jnp.abs(search.move))
    usable = (length > 0) & (length < _SECANT_RANGE) & jnp.all(search.free == free)
    missed = gap - search.gap - (model_slope + search.slope) @ search.move / 2
    correction = missed[:, None] * (search.move / (search.move @ search.move))
    limit = jnp.abs(jnp.diagonal(model_slope))[:, None] / 2
    return model_slope + jnp.where(usable, jnp.clip(correction, -limit, limit), 0)


def _bracket(search: Search, wanted: Array) -> tuple[Array, Array]:
    """Halve the largest move when the search turns back; widen it while it is in the way.

    A hard bracket could trap the search, since the first values of the rule are approximate.
    The ceiling falls at every turn, so the search cannot cycle.
    """
    length = jnp.max(jnp.abs(search.move))
    turned = wanted.clip(-search.radius, search.radius) @ search.move < 0
    narrower = jnp.maximum(length / 2, search.radius / 4)
    ceiling = jnp.where(turned, 0.75, 1) * search.ceiling
    radius = jnp.where(turned, narrower, jnp.where(length >= search.radius, 1.5 * search.radius, search.radius))
    return jnp.minimum(radius, ceiling), ceiling


def _floor(value: Array) -> Array:
    return jnp.maximum(value, jnp.finfo(value.dtype).eps)
