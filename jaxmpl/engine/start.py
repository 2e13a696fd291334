"""Where a fit begins: a life table, and one step from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.design import Block, by_stratum, predictors, row_logliks, sum_blocks
from jaxmpl.engine.problem import Problem


class Counts(NamedTuple):
    """A crude life table: events shared among the basis functions, and the time at risk under each.

    `unreachable` is the weight of the events at which every basis function is zero.
    """

    events: Float[Array, "strata bases"]
    exposure: Float[Array, "strata bases"]
    weight: Float[Array, ""]
    unreachable: Float[Array, ""]

    @property
    def has_events(self) -> Bool[Array, " strata"]:
        return jnp.sum(self.events, axis=1) > 0


def count_events(problem: Problem, n_strata: int) -> Counts:
    """Tabulate the rows as if `β` were zero and each interval were at risk for its first half."""

    def count(block: Block) -> Counts:
        total = jnp.sum(block.event, axis=0)
        unreachable = jnp.where((block.exact | block.interval) & ~(total > 0), block.weights, 0)
        at_risk = block.weights * jnp.exp(jnp.minimum(block.offset, 0))
        survived, event = (by_stratum(terms, block, n_strata) for terms in (block.survived, block.event))
        exposure = survived @ at_risk + event @ jnp.where(block.interval, at_risk / 2, 0)
        return Counts(
            event @ (block.weights / jnp.where(total > 0, total, 1)),
            exposure,
            jnp.sum(block.weights),
            jnp.sum(unreachable),
        )

    return sum_blocks(count, problem.blocks)


def crude_theta(counts: Counts) -> Float[Array, "strata bases"]:
    """Events over exposure, drawn toward the pooled rate so that every coefficient is positive."""
    prior = 0.01 * jnp.sum(counts.events) / counts.events.size
    overall = jnp.sum(counts.events) / jnp.sum(counts.exposure)
    theta = (counts.events + prior) / (counts.exposure + prior / overall)
    return jnp.where(counts.has_events[:, None], theta, 0)


def starting_theta(problem: Problem, counts: Counts) -> Float[Array, "strata bases"]:
    """One multiplicative step from `crude_theta`, which is too low where the hazard is high and intervals are long.

    It costs a fraction of a pass of the loop, and saves about one.
    """
    theta = crude_theta(counts)

    def pulls(block: Block) -> tuple[Array, Array]:
        _, a, d = predictors(block, jnp.zeros(len(block.x), theta.dtype), theta)
        l_a, l_d = jax.grad(lambda a, d: block.weights @ row_logliks(block, block.offset, a, d), (0, 1))(a, d)
        survived, event = (by_stratum(terms, block, len(theta)) for terms in (block.survived, block.event))
        return event @ l_d, -(survived @ l_a)

    up, down = sum_blocks(pulls, problem.blocks)
    # The same few events on both sides keep the step short where the data say little.
    prior = 0.04 * jnp.sum(counts.events) / theta.size
    return theta * (theta * up + prior) / (theta * down + prior)
