"""What the loop found, in the engine's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.engine.design import Expansion
from jaxmpl.engine.loop import State
from jaxmpl.engine.status import Status
from jaxmpl.engine.sweep import sweep, take


class Smooth(NamedTuple):
    """The results that have derivatives. `inverse` is `inv(K)` over the free unknowns, padded with zeros."""

    position: Float[Array, " position"]
    forces: Float[Array, " forces"]
    log_stiffness: Float[Array, ""]
    expansion: Expansion
    inverse: Float[Array, "unknowns unknowns"]


class Frozen(NamedTuple):
    """The results that are held constant in a derivative."""

    free: Bool[Array, " position"]
    direct: Float[Array, "strata contrasts"]
    multipliers: Float[Array, " position"]
    curvatures: Float[Array, " position"]
    equation: Int[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def finish(state: State, padding: Bool[Array, " terms"] | bool = False) -> tuple[Smooth, Frozen]:
    """Read the estimate and the inverse information off the last pass. `padding` marks columns of zeros in `x`."""
    tableau, split, free, _, _ = state.quadratic
    size, terms = len(free), len(state.expansion.beta_score)
    converged = state.status == Status.CONVERGED

    # Where λ stopped at a jump, the coefficient is exactly at its bound, and counts as held.
    at_jump = converged & (jnp.arange(size) == state.equation)
    index = jnp.maximum(state.equation, 0)
    row = take(tableau, index)
    leaving = jnp.any(at_jump & free)
    at = jnp.pad(at_jump & free, (0, len(row) - size))
    tableau = sweep(tableau, row, at, jnp.where(leaving, 1 / take(row, index), 0), -1)
    free &= ~at_jump
    position = jnp.where(converged, jnp.where(free, state.trial, 0), state.position)
    swept = jnp.pad(free, (0, len(tableau) - 1 - size), constant_values=True)
    inverse = jnp.where(swept[:, None] & swept, -tableau[:-1, :-1], 0)

    step = position - state.position
    score = jnp.concatenate([state.expansion.beta_score, state.expansion.theta_score.ravel()])
    expansion = state.expansion._replace(loglik=state.expansion.loglik + score @ step)
    runaway = _undetermined(inverse[:terms, :size], expansion.information()[:terms], step[:terms])
    runaway = jnp.where(
        converged,
        jnp.any(runaway & jnp.logical_not(padding)),
        _on_a_ridge(position[:terms], jnp.diagonal(inverse)[:terms]),
    )
    # The last move of λ came after the tableau; keep the split in proportion.
    growth = jnp.exp(state.log_stiffness) / (split.direct + split.indirect)
    return (
        Smooth(position, tableau[-1, size:-1], state.log_stiffness, expansion, inverse),
        Frozen(
            free=free,
            direct=split.direct * growth,
            multipliers=jnp.where(free, 0, jnp.maximum(-tableau[-1, :size], 0)),
            curvatures=jnp.where(free, 0, jnp.maximum(jnp.diagonal(tableau)[:size], 0)),
            equation=state.equation,
            status=jnp.where(runaway, jnp.int32(Status.INFINITE_COEFFICIENT), state.status),
            iterations=jnp.maximum(state.iterations, 0),
        ),
    )


def _on_a_ridge(beta: Array, variance: Array) -> Bool[Array, ""]:
    """Whether an unfinished fit was following some `β` to infinity, gaining a little at every step."""
    return jnp.any((jnp.abs(beta) > 20) | ((jnp.abs(beta) > 5) & (variance > 25)))


def _undetermined(variance: Array, information: Array, step: Array) -> Bool[Array, " terms"]:
    """Whether the objective has gone flat in each `β`, which the decrement alone would call converged.

    Either its pivot had to be repaired, so that `inv(F) F` is not the identity in its row, or it is
    still taking long steps that gain nothing.
    """
    repaired = ~(jnp.abs(jnp.sum(variance * information, axis=1) - 1) < 0.5)
    return repaired | ((jnp.abs(step) > 0.1) & (jnp.diagonal(variance) > 1e3))
