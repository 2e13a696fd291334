"""The equation that each smoothing value solves, from the Laplace approximation to the marginal likelihood.

With `F` the penalized information over the free unknowns `w`, and `S` the matrix of a penalty,

    2λ (w'Sw + floor) = rank - ν + extra,        ν = tr(inv(F) 2λS)

The left side is the penalty's cost, and `rank - ν` is the freedom that it leaves. The `floor` and the `extra` are a
gamma prior on λ. Where penalties overlap, `rank` becomes `tr(pinv(Σ λS) λS)`, as in the generalized Fellner-Schall
update (Wood and Fasiolo 2017).

Both sides are computed from the saddle-point system of `saddle.py`, which defines `L`, `s`, `K` and the forces.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.optimize.objective import Penalties
from jaxmpl.optimize.quadratic import Quadratic
from jaxmpl.optimize.saddle import Split


class Rule(NamedTuple):
    """A rule holds the constants of the equations, and of the search that solves them.

    Attributes:
        chosen: The penalties whose λ is sought. The others keep the λ that they start with.
        counted: One for each row of the penalties that enters the equations, else zero.
        redundant: How many more counted rows each penalty has than its rank.
        extra: Added to each right side.
        floor: Added to each `w'Sw`.
        start: A moderate `log 2λ` for each.
        gate: The Newton decrement below which the equations are accurate enough to act on.
        nullity: The shapes in each group that the first penalty leaves alone.
        level: The weights of a sum of the unknowns that collapses if λ grows without a root.
        overlapping: The penalties that share unknowns with another. The first never does.
        span: The result of `overlap_span`, if any penalties overlap.
    """

    chosen: Bool[Array, " penalties"]
    counted: Float[Array, " contrasts"]
    redundant: Float[Array, " penalties"]
    extra: Float[Array, " penalties"]
    floor: Float[Array, " penalties"]
    start: Float[Array, " penalties"]
    gate: Float[Array, ""]
    nullity: Float[Array, ""]
    level: Float[Array, " position"]
    overlapping: Bool[Array, " penalties"]
    span: Float[Array, "position directions"] | None


def overlap_span(penalties: Penalties, unknowns: np.ndarray) -> Float[Array, "position directions"]:
    """Return orthonormal columns for the directions that are penalized by the penalties after the first.

    Those penalties bear on `unknowns`. Columns of zeros fill up the result, so that its shape is known beforehand.
    """
    root = lax.stop_gradient(penalties.root)[penalties.first :, unknowns]
    lengths = jnp.linalg.norm(root, axis=1, keepdims=True)
    unit_rows = root / jnp.where(lengths > 0, lengths, 1)
    _, singular_values, directions = jnp.linalg.svd(unit_rows, full_matrices=False)
    is_penalized = singular_values > jnp.finfo(root.dtype).eps ** 0.4
    span = jnp.zeros((penalties.root.shape[1], len(singular_values)), root.dtype)
    return span.at[unknowns].set(directions.T * is_penalized)


def overlap_factors(span: Array, penalties: Penalties, stiffness: Array) -> tuple[Array, Array]:
    """Return the QR factors of `√s L` along the `span`. A direction that is not penalized adds nothing to either."""
    # Each column of zeros gets a row of its own with a 1 in it, which keeps the matrix of full rank.
    filler_rows = jnp.diag(jnp.all(span == 0, axis=0).astype(span.dtype))
    weighted_root = jnp.sqrt(stiffness)[:, None] * (penalties.root @ span)
    q, r = jnp.linalg.qr(jnp.vstack([weighted_root, filler_rows]))
    return q[: len(stiffness)], r


def _overlap_projection(span: Array, penalties: Penalties, stiffness: Array) -> Float[Array, "contrasts contrasts"]:
    """Return the projection on the combinations of rows that vanish, because one penalty repeats what others say."""
    q, _ = overlap_factors(span, penalties, stiffness)
    return jnp.diag(1 - penalties.members[0]) - q @ q.T


def slack_of(ratio: Array, block: Float[Array, "contrasts contrasts"]) -> Float[Array, "contrasts contrasts"]:
    """Return the slack, `I - √s L inv(F) L' √s`, whose diagonal is the freedom that each row leaves.

    `ratio` is that of the split, and `block` is the forces' block of `-inv(K)`.
    """
    scale = jnp.sqrt(ratio)
    return jnp.diag(1 - ratio) + scale[:, None] * block * scale


def freedom(rule: Rule, penalties: Penalties, stiffness: Array, slack: Array) -> Float[Array, " penalties"]:
    """Return each penalty's `rank - ν`, accurate even when it is tiny. `slack` is the diagonal of `slack_of`."""
    if rule.span is not None:
        slack -= jnp.diagonal(_overlap_projection(rule.span, penalties, stiffness))
    return penalties.members @ (rule.counted * slack) - rule.redundant


def cost(rule: Rule, penalties: Penalties, split: Split, forces: Array) -> Float[Array, " penalties"]:
    """Return each penalty's `2λ (w'Sw + floor)`, the left side of its equation."""
    row_costs = rule.counted * split.ratio * forces**2
    return penalties.members @ row_costs + _floor_cost(rule, penalties, split)


def _floor_cost(rule: Rule, penalties: Penalties, split: Split) -> Float[Array, " penalties"]:
    """Return each penalty's `2λ floor`, with `2λ` read back as the mean stiffness of its rows."""
    total_stiffness = penalties.members @ (split.direct + split.indirect)
    row_count = jnp.maximum(jnp.sum(penalties.members, axis=1), 1)
    return rule.floor * total_stiffness / row_count


class Balance(NamedTuple):
    """A balance holds the two sides of the equations, and their slopes while the information stays fixed.

    Each matrix of slopes has a row for each penalty, and a column for each `log λ`.
    """

    freedom: Float[Array, " penalties"]
    cost: Float[Array, " penalties"]
    freedom_slope: Float[Array, "penalties penalties"]
    log_cost_slope: Float[Array, "penalties penalties"]


def balance(rule: Rule, penalties: Penalties, quadratic: Quadratic) -> Balance:
    """Return the balance as the equations will stand at the end of the Newton step.

    Its parts are traces and quadratic forms of the slack.
    """
    size = len(quadratic.free)
    split = quadratic.split
    ratio = split.ratio
    stiffness = split.direct + split.indirect
    members = penalties.members * rule.counted
    slack = slack_of(ratio, quadratic.tableau[size:-1, size:-1])

    def trace_slope(matrix: Array) -> Array:
        """Return the slope of each penalty's part of the trace, for the slack or for the overlap's projection."""
        return members @ matrix**2 @ members.T - jnp.diag(members @ jnp.diagonal(matrix))

    freedom_slope = trace_slope(slack)
    if rule.span is not None:
        freedom_slope -= trace_slope(_overlap_projection(rule.span, penalties, stiffness))

    # Each penalty gets a row with its own part of `√s L w`.
    weighted_contrasts = members * (jnp.sqrt(ratio) * quadratic.forces)
    least_cost = jnp.finfo(ratio.dtype).tiny ** 0.5
    costs = jnp.maximum(cost(rule, penalties, split, quadratic.forces), least_cost)
    quadratic_forms = weighted_contrasts @ slack @ weighted_contrasts.T + jnp.diag(_floor_cost(rule, penalties, split))
    log_cost_slope = 2 * quadratic_forms / costs[:, None] - jnp.eye(len(costs), dtype=costs.dtype)
    return Balance(
        freedom=freedom(rule, penalties, stiffness, jnp.diagonal(slack)),
        cost=costs,
        freedom_slope=freedom_slope,
        log_cost_slope=log_cost_slope,
    )
