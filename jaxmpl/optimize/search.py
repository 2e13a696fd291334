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

from jaxmpl.optimize.drift import Drift, drift_of
from jaxmpl.optimize.objective import Groups, Objective
from jaxmpl.optimize.quadratic import Quadratic
from jaxmpl.optimize.rule import Balance, Rule, balance
from jaxmpl.optimize.sweep import take
from jaxmpl.runtime import loops

# These codes say which equation a λ satisfies at the end. From 0 up, a code is the index of the bound where `ν` jumps.
FIXED = -3
RULE = -2
CAP = -1

# The penalized shapes have so many degrees of freedom left at the cap.
CAP_FREEDOM = 1e-3

# These limit `log λ`, measured from the rule's start. The upper limit is only for a penalty that overlaps others.
# Such a penalty can leave little freedom just because the others leave none, so that cannot be its cap.
_LOWEST = -40.0
_HIGHEST = 12.0

# The radius limits one move of `log λ`. Only a move shorter than `_SECANT_RANGE` gives a useful secant.
_FIRST_RADIUS = 2.0
_LARGEST_RADIUS = 4.0
_SECANT_RANGE = 0.3
# A gap errs in proportion to its distance from the optimum. For a secant, that may be this share of the move at most.
_SECANT_ACCURACY = 0.3

# A fall in the rule's `level` by this factor shows it to have no root.
_COLLAPSE = 20.0

# The linearized equations of several λ are solved by so many Gauss-Seidel sweeps.
_SWEEPS = 30


class Search(NamedTuple):
    """A search records its last move, the equations that it aimed at, and what it saw before making that move.

    Attributes:
        move: The last change of each `log λ`.
        equation: The code of the equation that each move aimed at.
        radius: The longest that a move may be at present.
        ceiling: The most that the radius may grow to.
        gap: The logarithm of each equation's right side over its left side, which is zero at a root.
        slope: The slopes of the gap in each `log λ`, with the information held fixed.
        free: Which unknowns were free.
        distance: How far they were from their optimum, in standard errors.
        highest_level: The highest value that the rule's `level` has had.
        collapsed: Whether the level has ever fallen far below that.
    """

    move: Float[Array, " penalties"]
    equation: Int[Array, " penalties"]
    radius: Float[Array, ""]
    ceiling: Float[Array, ""]
    gap: Float[Array, " penalties"]
    slope: Float[Array, "penalties penalties"]
    free: Bool[Array, " position"]
    distance: Float[Array, ""]
    highest_level: Float[Array, ""]
    collapsed: Bool[Array, ""]


class Proposal(NamedTuple):
    """A proposal is the search's next move, which the loop may take or leave.

    Attributes:
        ready: Whether the iterate is near enough to the optimum. Farther out, the rule is too uncertain to act on.
        step: The step of the unknowns to the optimum that is predicted after the move.
        search: The search after the move.
    """

    ready: Bool[Array, ""]
    step: Float[Array, " position"]
    search: Search


class _Aim(NamedTuple):
    """Each λ should move by `move + coupling @ moves`, to satisfy its `equation` when the others move too."""

    move: Float[Array, " penalties"]
    coupling: Float[Array, "penalties penalties"]
    equation: Int[Array, " penalties"]

    def replaced_where(self, condition: Bool[Array, " penalties"], other: "_Aim") -> "_Aim":
        """Return this aim, but with the `other` one for the penalties where the condition holds."""
        return _Aim(
            move=jnp.where(condition, other.move, self.move),
            coupling=jnp.where(condition[:, None], other.coupling, self.coupling),
            equation=jnp.where(condition, other.equation, self.equation),
        )


def start_search(size: int, log_stiffness: Float[Array, " penalties"]) -> Search:
    """Return a search that has made no move, for an objective of `size` unknowns."""
    zero = jnp.zeros((), log_stiffness.dtype)
    zeros = jnp.zeros_like(log_stiffness)
    return Search(
        move=zeros,
        equation=jnp.full(len(zeros), FIXED, jnp.int32),
        radius=zero + _FIRST_RADIUS,
        ceiling=zero + _LARGEST_RADIUS,
        gap=zeros,
        slope=jnp.diag(zeros),
        free=jnp.zeros(size, bool),
        distance=zero,
        highest_level=zero,
        collapsed=jnp.zeros((), bool),
    )


def propose(
    rule: Rule, objective: Objective, search: Search, quadratic: Quadratic, position: Array, log_stiffness: Array
) -> Proposal:
    """Return the next move of each `log λ`, from the equations as they will stand at the end of the Newton step."""
    free = quadratic.free
    is_first = jnp.arange(len(log_stiffness)) == 0
    drift = drift_of(rule, objective, quadratic, position)

    # After a collapse, the first equation no longer counts the held unknowns as freedom.
    level = rule.level @ position
    highest_level = jnp.maximum(search.highest_level, level)
    collapsed = search.collapsed | (level < highest_level / _COLLAPSE)
    held_count, held_count_changes = _held_beyond_nullity(rule, objective.groups, free)
    discount = collapsed * held_count
    first_jumps = drift.jumps[0] - collapsed * held_count_changes

    sides = balance(rule, objective.penalties, quadratic)
    # While the first λ sits at a jump, rounding decides the side. The others must see one side only.
    is_free_at_jump = free & (jnp.arange(len(free)) == search.equation[0])
    freedom_if_held = jnp.sum(jnp.where(is_free_at_jump, drift.jumps, 0), axis=1)
    sides = sides._replace(freedom=sides.freedom + jnp.where(is_first, -discount, freedom_if_held))

    right_side = _at_least_epsilon(sides.freedom + rule.extra)
    gap = jnp.log(right_side / sides.cost)
    model_slope = sides.freedom_slope / right_side[:, None] - sides.log_cost_slope
    slope = _with_secant(search, free, gap, model_slope)

    aim = _aim_at_root_or_cap(rule, sides, slope)
    stops_at_jump, to_jump = _aim_at_jump(rule, sides, slope, drift, first_jumps, aim)
    aim = aim.replaced_where(is_first & stops_at_jump, to_jump)
    zero = jnp.zeros((), gap.dtype)
    staying = _Aim(move=zero, coupling=zero, equation=jnp.int32(FIXED))
    aim = aim.replaced_where(_is_arbitrary(rule, sides, log_stiffness, aim) | ~rule.chosen, staying)

    headroom = jnp.where(rule.overlapping & rule.chosen, rule.start + _HIGHEST - log_stiffness, jnp.inf)
    wanted_move = _joint_move(aim, search.radius, headroom)
    radius, ceiling = _next_radius(search, wanted_move)
    moved_search = Search(
        move=jnp.clip(wanted_move, -radius, radius),
        equation=jnp.where(wanted_move == headroom, FIXED, aim.equation),
        radius=radius,
        ceiling=ceiling,
        gap=gap,
        slope=model_slope,
        free=free,
        distance=jnp.sqrt(quadratic.decrement),
        highest_level=highest_level,
        collapsed=collapsed,
    )
    return Proposal(
        ready=quadratic.decrement < rule.gate * jnp.minimum(1, search.radius) ** 2,
        step=quadratic.step + drift.carry(moved_search.move),
        search=moved_search,
    )


def _aim_at_root_or_cap(rule: Rule, sides: Balance, slope: Float[Array, "penalties penalties"]) -> _Aim:
    """Return each λ's Newton move to its root or to its cap, whichever comes first."""
    freedom = _at_least_epsilon(sides.freedom)
    right_side = _at_least_epsilon(sides.freedom + rule.extra)

    # Near the cap the rule's slope shrinks with the freedom left, and a fixed least slope would make λ crawl.
    gap_decline = jnp.maximum(-jnp.diagonal(slope), 0.01 * jnp.minimum(right_side, 1))
    to_root = _Aim(
        move=jnp.log(right_side / sides.cost) / gap_decline,
        coupling=slope / gap_decline[:, None],
        equation=jnp.int32(RULE),
    )

    log_freedom_slope = sides.freedom_slope / freedom[:, None]
    freedom_decline = jnp.maximum(-jnp.diagonal(log_freedom_slope), 0.1)
    to_cap = _Aim(
        move=jnp.log(freedom / CAP_FREEDOM) / freedom_decline,
        coupling=log_freedom_slope / freedom_decline[:, None],
        equation=jnp.int32(CAP),
    )
    stops_at_cap = (to_cap.move < to_root.move) & ~rule.overlapping & (rule.floor == 0)
    return to_root.replaced_where(stops_at_cap, to_cap)


def _aim_at_jump(
    rule: Rule,
    sides: Balance,
    slope: Float[Array, "penalties penalties"],
    drift: Drift,
    first_jumps: Float[Array, " position"],
    aim: _Aim,
) -> tuple[Bool[Array, ""], _Aim]:
    """Return whether the first λ should stop where an unknown changes sides, and the aim that takes it there.

    It should if its `aim` passes that point, and the equation on the far side would send it back.
    `first_jumps` is the freedom that the first penalty gains when each unknown changes sides.
    """
    direction = jnp.sign(aim.move[0])
    distance, unknown = drift.first_change_of_side(direction)
    far_sides = sides._replace(freedom=sides.freedom + take(first_jumps, unknown))
    far_aim = _aim_at_root_or_cap(rule, far_sides, slope)
    passes_the_jump = distance < jnp.abs(aim.move[0])
    is_sent_back = direction * far_aim.move[0] < distance

    # When the other λ move, the first must make up for it, to keep that unknown just at its bound.
    rates = take(drift.rates.T, unknown)
    to_jump = _Aim(move=direction * distance, coupling=-rates / rates[0], equation=unknown)
    return passes_the_jump & is_sent_back, to_jump


def _is_arbitrary(
    rule: Rule, sides: Balance, log_stiffness: Float[Array, " penalties"], aim: _Aim
) -> Bool[Array, " penalties"]:
    """Return which λ are left open. Where the data say nothing about a penalty's shapes, every λ gives the same fit."""
    negligible = jnp.finfo(sides.freedom.dtype).eps ** 0.5 / 10
    has_no_shapes = (jnp.abs(sides.freedom) < negligible) & (log_stiffness <= rule.start) & (rule.floor == 0)
    is_overshadowed = rule.overlapping & (jnp.abs(sides.freedom) + sides.cost < 100 * negligible)
    is_vanishing = (log_stiffness < rule.start + _LOWEST) & (aim.move < 0)
    return has_no_shapes | is_overshadowed | is_vanishing


def _joint_move(aim: _Aim, radius: Float[Array, ""], headroom: Float[Array, " penalties"]) -> Array:
    """Return the moves that allow for one another, if none goes beyond the `radius`, or rises beyond its `headroom`."""
    count = len(aim.move)
    if count == 1:
        return aim.move
    coupling = jnp.where(jnp.eye(count, dtype=bool), 0, aim.coupling)

    def update_one(turn: Array, moves: Array) -> Array:
        responses = jnp.minimum(aim.move + coupling @ moves.clip(-radius, radius), headroom)
        return jnp.where(jnp.arange(count) == turn % count, responses, moves)

    return loops.fori_loop(0, _SWEEPS * count, update_one, jnp.zeros_like(aim.move))


def _held_beyond_nullity(
    rule: Rule, groups: Groups, free: Bool[Array, " position"]
) -> tuple[Float[Array, ""], Float[Array, " position"]]:
    """Return how many held unknowns the first equation counts as freedom, and how a pivot on each would change that."""
    held = ~groups.of(free)
    excess = jnp.sum(held, axis=1, keepdims=True, dtype=rule.level.dtype) - rule.nullity
    is_counted = jnp.any(groups.of(rule.level) > 0, axis=1, keepdims=True)
    excess = jnp.where(is_counted, excess, -1)

    change_if_freed = -1 * (excess > 0)
    change_if_held = 1 * (excess >= 0)
    changes = jnp.where(held, change_if_freed, change_if_held).astype(excess.dtype)
    return jnp.sum(jnp.maximum(excess, 0)), groups.spread(changes, jnp.zeros_like(rule.level))


def _with_secant(search: Search, free: Array, gap: Array, model_slope: Array) -> Float[Array, "penalties penalties"]:
    """Return the slopes at fixed information, corrected by what the last short move showed of the change in it."""
    length = jnp.max(jnp.abs(search.move))
    is_usable = (search.distance < _SECANT_ACCURACY * length) & (length < _SECANT_RANGE) & jnp.all(search.free == free)
    predicted_change = (model_slope + search.slope) @ search.move / 2
    unexplained_change = gap - search.gap - predicted_change
    correction = unexplained_change[:, None] * (search.move / (search.move @ search.move))
    limit = jnp.abs(jnp.diagonal(model_slope))[:, None] / 2
    return model_slope + jnp.where(is_usable, jnp.clip(correction, -limit, limit), 0)


def _next_radius(search: Search, wanted_move: Float[Array, " penalties"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the next radius and its ceiling. The radius halves when the search turns back, and widens if in the way.

    A hard bracket could trap the search, since the first values of the rule are approximate.
    The ceiling falls at every turn, so the search cannot cycle.
    """
    length = jnp.max(jnp.abs(search.move))
    turns_back = wanted_move.clip(-search.radius, search.radius) @ search.move < 0
    narrowed = jnp.maximum(length / 2, search.radius / 4)
    widened = jnp.where(length >= search.radius, 1.5 * search.radius, search.radius)
    radius = jnp.where(turns_back, narrowed, widened)
    ceiling = jnp.where(turns_back, 0.75, 1) * search.ceiling
    return jnp.minimum(radius, ceiling), ceiling


def _at_least_epsilon(value: Array) -> Array:
    return jnp.maximum(value, jnp.finfo(value.dtype).eps)
