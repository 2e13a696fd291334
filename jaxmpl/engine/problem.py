"""A fit restated in units of its own, so that the user's units cannot matter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.engine.design import Block
from jaxmpl.engine.likelihood import basis_terms
from jaxmpl.engine.materializing import materialized
from jaxmpl.engine.rows import Rows, informative

BLOCK_ROWS = 2048


class Units(NamedTuple):
    """From the problem's units to the user's. The estimate does not depend on them."""

    beta: Float[Array, " terms"]
    theta: Float[Array, " bases"]
    log_smoothing: Float[Array, ""]
    loglik: Float[Array, ""]


class Problem(NamedTuple):
    """Maximize `loglik(β, θ) - stiffness / 2 * |root θ|²`; `stiffness` is `2λ` in these units.

    Covariates reach at most 1 from the centre, and each basis function has integral 1.
    """

    blocks: Block
    root: Float[Array, "contrasts bases"]
    units: Units


def build_problem(rows: Rows, basis: Basis) -> Problem:
    """Evaluate the basis on the rows, once."""
    used = informative(rows)
    reach = _positive(jnp.max(jnp.where(used[:, None], jnp.abs(rows.x), 0), axis=0))
    mass = _positive(basis.integrals(basis.knots[-1]))
    span = _positive(basis.knots[-1] - basis.knots[0])
    level = lax.stop_gradient(jnp.max(jnp.where(used, rows.offset, jnp.min(rows.offset))))

    def block(rows: Rows) -> Block:
        survived, event = basis_terms(rows, basis)
        return Block(
            x=rows.x.T / reach[:, None],
            survived=survived / mass[:, None],
            event=event / mass[:, None] * jnp.where(rows.exact, span, 1),
            offset=rows.offset - level,
            weights=rows.weights,
            exact=rows.exact,
            interval=rows.interval,
            strata=rows.strata,
        )

    if len(rows.left) <= BLOCK_ROWS:
        # Reshaping in the same expression makes XLA evaluate the basis along the rows.
        blocks = materialized(lambda rows: jax.tree.map(lambda part: part[None], block(rows)), rows, jnp.any(used))
    else:
        blocks = lax.map(jax.checkpoint(block), jax.tree.map(in_blocks, rows))
    units = Units(
        beta=1 / reach,
        theta=jnp.exp(-level) / mass,
        log_smoothing=jnp.zeros_like(level),
        loglik=-jnp.sum(jnp.where(rows.exact, rows.weights, 0)) * jnp.log(span),
    )
    return with_penalty_of(basis, Problem(blocks, jnp.zeros((0, len(mass)), mass.dtype), units))


def with_penalty_of(basis: Basis, problem: Problem) -> Problem:
    """The same design under the roughness of `basis`, scaled so that its largest entry is 1."""
    largest = jnp.max(problem.units.theta)
    root = basis.roughness_root() * (problem.units.theta / largest)
    size = _positive(jnp.max(jnp.abs(root), initial=0))
    log_smoothing = -2 * (jnp.log(size) + jnp.log(largest)) - math.log(2)
    return Problem(problem.blocks, root / size, problem.units._replace(log_smoothing=log_smoothing))


def in_blocks(column: Array) -> Array:
    """Split the rows into equal blocks, padding the last with zeros."""
    count = -(-len(column) // BLOCK_ROWS)
    size = -(-len(column) // count)
    padding = [(0, count * size - len(column))] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, padding).reshape(count, size, *column.shape[1:])


def _positive(scale: Array) -> Array:
    return lax.stop_gradient(jnp.where(scale > 0, scale, 1))
