"""The equation that each smoothing value solves, from the Laplace approximation to the marginal likelihood.

With `F` the penalized information over the free unknowns `w`, and `S` the matrix of a penalty,

    2λ (w'Sw + floor) = rank - ν,        ν = tr(inv(F) 2λS)

The left side is the penalty's cost, and the right side the freedom that it leaves. A `floor` and an `extra`
on the right are a gamma prior on λ. Where penalties overlap,
`rank` becomes `tr(pinv(Σ λS) λS)`, as in the generalized Fellner-Schall update (Wood and Fasiolo 2017).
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
    """The constants of the equations.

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
        span: From `overlap_span`, if there are any.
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
    """The directions that the penalties after the first restrain, and columns of zeros. They bear on `unknowns`."""
    root = lax.stop_gradient(penalties.root)[penalties.first :, unknowns]
    lengths = jnp.linalg.norm(root, axis=1, keepdims=True)
    _, values, directions = jnp.linalg.svd(root / jnp.where(lengths > 0, lengths, 1), full_matrices=False)
    kept = directions.T * (values > jnp.finfo(root.dtype).eps ** 0.4)
    return jnp.zeros((penalties.root.shape[1], len(values)), root.dtype).at[unknowns].set(kept)


def overlap_factors(span: Array, penalties: Penalties, stiffness: Array) -> tuple[Array, Array]:
    """The QR factors of `√s L` along the `span`. A direction that is not restrained adds nothing to either."""
    unused = jnp.diag(jnp.all(span == 0, axis=0).astype(span.dtype))
    q, r = jnp.linalg.qr(jnp.vstack([jnp.sqrt(stiffness)[:, None] * (penalties.root @ span), unused]))
    return q[: len(stiffness)], r


def _repeated(rule: Rule, penalties: Penalties, stiffness: Array) -> Float[Array, "contrasts contrasts"]:
    """The projection on the combinations of rows that vanish, because one penalty repeats what others say."""
    assert rule.span is not None
    q, _ = overlap_factors(rule.span, penalties, stiffness)
    return jnp.diag(1 - penalties.members[0]) - q @ q.T


def freedom(rule: Rule, penalties: Penalties, stiffness: Array, slack: Array) -> Float[Array, " penalties"]:
    """`rank - ν`, from the diagonal of `slack_of`; accurate even when it is tiny."""
    if rule.span is not None:
        slack -= jnp.diagonal(_repeated(rule, penalties, stiffness))
    return penalties.members @ (rule.counted * slack) - rule.redundant


def cost(rule: Rule, penalties: Penalties, split: Split, forces: Array) -> Float[Array, " penalties"]:
    """`2λ (w'Sw + floor)`."""
    return penalties.members @ (rule.counted * split.ratio * forces**2) + _floor_cost(rule, penalties, split)


def _floor_cost(rule: Rule, penalties: Penalties, split: Split) -> Float[Array, " penalties"]:
    return (
        rule.floor
        * (penalties.members @ (split.direct + split.indirect))
        / jnp.maximum(jnp.sum(penalties.members, axis=1), 1)
    )


def slack_of(ratio: Array, block: Float[Array, "contrasts contrasts"]) -> Float[Array, "contrasts contrasts"]:
    """`I - √s L inv(F) L' √s`, from the forces' block of `-inv(K)`."""
    scale = jnp.sqrt(ratio)
    return jnp.diag(1 - ratio) + scale[:, None] * block * scale


class Balance(NamedTuple):
    """The two sides of the equations, and their slopes at fixed `G`: a row a penalty, and a column a `log λ`."""

    freedom: Float[Array, " penalties"]
    cost: Float[Array, " penalties"]
    freedom_slope: Float[Array, "penalties penalties"]
    log_cost_slope: Float[Array, "penalties penalties"]


def balance(rule: Rule, penalties: Penalties, quadratic: Quadratic) -> Balance:
    """As the equations will stand at the end of the Newton step. All are traces and quadratic forms of the slack."""
    size, (direct, indirect), ratio = len(quadratic.free), quadratic.split, quadratic.split.ratio
    members = penalties.members * rule.counted
    slack = slack_of(ratio, quadratic.tableau[size:-1, size:-1])

    def trace_slope(matrix: Array) -> Array:
        return members @ matrix**2 @ members.T - jnp.diag(members @ jnp.diagonal(matrix))

    freedom_slope = trace_slope(slack)
    if rule.span is not None:
        freedom_slope -= trace_slope(_repeated(rule, penalties, direct + indirect))
    strain = members * (jnp.sqrt(ratio) * quadratic.forces)
    spent = jnp.maximum(cost(rule, penalties, quadratic.split, quadratic.forces), jnp.finfo(ratio.dtype).tiny ** 0.5)
    cost_slope = 2 * (strain @ slack @ strain.T + jnp.diag(_floor_cost(rule, penalties, quadratic.split)))
    log_cost_slope = cost_slope / spent[:, None] - jnp.eye(len(spent), dtype=spent.dtype)
    left = freedom(rule, penalties, direct + indirect, jnp.diagonal(slack))
    return Balance(left, spent, freedom_slope, log_cost_slope)
