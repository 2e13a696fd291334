"""Where a fit begins: a life table, and one step from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.scaling import ScaledLikelihood
from jaxmpl.likelihood.cure import CureModel
from jaxmpl.likelihood.design import Block, by_stratum, row_logliks, scalars_of, sum_blocks
from jaxmpl.likelihood.families import Family, ProportionalHazards, Transformation, is_linear
from jaxmpl.likelihood.frailty.model import FrailtyModel
from jaxmpl.likelihood.params import unflatten
from jaxmpl.likelihood.row_model import RowModel

# The most that a family's `θ` starts above the life table's.
_LARGEST_FACTOR = 1e3


class Counts(NamedTuple):
    """A crude life table: events shared among the basis functions, and the time at risk under each.

    `squares` sums each covariate's square over the rows. `unreachable` is the weight of the events at which
    every basis function is zero.
    """

    events: Float[Array, "strata bases"]
    exposure: Float[Array, "strata bases"]
    weight: Float[Array, ""]
    squares: Float[Array, " terms"]
    unreachable: Float[Array, ""]

    @property
    def has_events(self) -> Bool[Array, " strata"]:
        return jnp.sum(self.events, axis=1) > 0


def count_events(objective: ScaledLikelihood) -> Counts:
    """Tabulate the rows as if `β` were zero and each interval were at risk for its first half."""

    def count(block: Block) -> Counts:
        total = jnp.sum(block.matrices["d"], axis=0)
        at_risk = block.weights * jnp.exp(jnp.minimum(block.offset, 0))
        survived, event = (by_stratum(block.matrices[name], block, objective.groups.number) for name in "ad")
        return Counts(
            events=event @ (block.weights / jnp.where(total > 0, total, 1)),
            exposure=survived @ at_risk + event @ jnp.where(block.interval, at_risk / 2, 0),
            weight=jnp.sum(block.weights),
            squares=block.matrices["eta"] ** 2 @ block.weights,
            unreachable=jnp.sum(jnp.where((block.exact | block.interval) & ~(total > 0), block.weights, 0)),
        )

    return sum_blocks(count, objective.blocks)


def crude_theta(counts: Counts, cells: Float[Array, ""]) -> Float[Array, "strata bases"]:
    """Events over exposure, drawn toward the pooled rate so that every coefficient is positive."""
    prior = 0.01 * jnp.sum(counts.events) / cells
    overall = jnp.sum(counts.events) / jnp.sum(counts.exposure)
    theta = (counts.events + prior) / (counts.exposure + prior / overall)
    return jnp.where(counts.has_events[:, None], theta, 0)


def in_family(theta: Float[Array, "strata bases"], family: Family) -> Float[Array, "strata bases"]:
    """The `θ` that gives about the same survival in this family. Each basis function adds its `θ` to `H0` in turn."""
    if is_linear(family):
        return theta
    # The slope where each function begins makes the tail too low, which is the side that Newton's method forgives.
    factor = 1 / family.slope(family.inverse(jnp.cumsum(theta, axis=1) - theta))
    return theta * jnp.fmin(factor, _LARGEST_FACTOR).clip(1 / _LARGEST_FACTOR)


def starting_theta(objective: ScaledLikelihood, counts: Counts) -> Float[Array, "strata bases"]:
    """One multiplicative step from `crude_theta`, which is too low where the hazard is high and intervals are long.

    It costs a fraction of a pass of the loop, and saves about one.
    """
    model, family = objective.model, objective.model.family
    if isinstance(model, CureModel):
        # Half of the censored rows count as cured. Leaving out more makes the tail too high, which takes longer.
        blocks = objective.blocks
        objective = objective.with_weights(blocks.weights * jnp.where(blocks.exact | blocks.interval, 1, 0.5))
        counts = count_events(objective)
    if isinstance(model, FrailtyModel) and is_linear(family):
        # The life table is of the population, whose family this is for a gamma frailty.
        family = Transformation(model.start_sd(counts.weight.dtype) ** 2)
    theta, plain = crude_theta(counts, objective.cells), RowModel(ProportionalHazards())
    params = unflatten(objective.groups.spread(theta, jnp.zeros_like(objective.lower)), objective.units.params)

    def pulls(block: Block) -> tuple[Array, Array]:
        scalars = scalars_of(block, params) | {"eta": block.offset}
        first = jax.grad(lambda scalars: block.weights @ row_logliks(plain, block, scalars))(scalars)
        survived, event = (by_stratum(block.matrices[name], block, len(theta)) @ first[name] for name in "ad")
        return event, -survived

    up, down = sum_blocks(pulls, objective.blocks)
    # The same few events on both sides keep the step short where the data say little.
    prior = 0.04 * jnp.sum(counts.events) / objective.cells
    return in_family(theta * (theta * up + prior) / (theta * down + prior), family)
