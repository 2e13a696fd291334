"""Building the objective from a law's blocks of parameters, in units in which the user's units cannot matter."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.engine.coefficient_penalties import CoefficientPenalties
from jaxmpl.engine.designs import Source
from jaxmpl.engine.objective import Roughness, ScaledLikelihood, Units
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import Rows, informative
from jaxmpl.likelihood.design import as_scale, column_sizes, time_unit, transition_blocks
from jaxmpl.likelihood.params import (
    BETA,
    THETA,
    ParameterBlock,
    Params,
    block_of,
    block_positions,
    by_block,
    flatten,
    from_blocks,
)
from jaxmpl.optimize.objective import Groups, Penalties, stack_penalties


def scaled_likelihood(
    law: Law,
    rows: Rows,
    basis: Basis,
    n_strata: int,
    penalties: CoefficientPenalties | None = None,
    held: Params | None = None,
) -> ScaledLikelihood:
    """Evaluate the basis on the rows, once, and return the objective. `held` is NaN for each parameter that is free."""
    blocks = _blocks_with_units(law, rows, basis, n_strata)
    units_by_block = {name: block.units for name, block in blocks.items() if block.units is not None}
    block_units = from_blocks(units_by_block)
    span = time_unit(basis)
    # The offsets are measured from the largest, which `θ` makes up for.
    level = lax.stop_gradient(jnp.max(jnp.where(informative(rows), rows.offset, jnp.min(rows.offset))))
    units = Params(block_units.beta, block_units.theta * jnp.exp(-level), block_units.extra)

    source = Source(rows._replace(offset=rows.offset - level), basis, block_units)
    # A parametric baseline is evaluated as a constant hazard here, for the start.
    tiles, pieces, order = source.evaluated(law, jax.tree.map(jnp.ones_like, block_units))
    is_parametric = any(own.is_parametric for own in (basis, *law.bases.values()))

    def in_own_units(of_block: Callable[[ParameterBlock], ArrayLike]) -> Float[Array, " position"]:
        values = {name: of_block(block) / units_by_block[name] for name, block in blocks.items()}
        return flatten(from_blocks(values))

    log_blocks = tuple(name for name, block in blocks.items() if block.flat is not None)
    stacked, log_smoothing, roughness = _scaled_penalties(blocks, penalties, units)
    n_exact = jnp.sum(jnp.where(rows.exact, rows.weights, 0))
    objective = ScaledLikelihood(
        lower=in_own_units(_lower_bound),
        penalties=stacked,
        stiffness=jnp.zeros_like(log_smoothing),
        groups=Groups(
            first=len(units.beta),
            number=n_strata,
            size=units.theta.shape[1],
            contrasts=stacked.first // n_strata,
            concave=law.is_concave and not basis.on_log_scale,
            # A cluster may have rows in several strata.
            coupled=law.shares_clusters,
        ),
        law=law,
        tiles=tiles,
        units=Units(params=units, log_smoothing=log_smoothing, loglik=-n_exact * jnp.log(span)),
        flat=in_own_units(lambda block: 0.0 if block.flat is None else block.flat),
        held_values=None,
        roughness=roughness,
        pieces=pieces,
        order=order,
        source=source if is_parametric else None,
        log_blocks=log_blocks,
        even_blocks=tuple(name for name, block in blocks.items() if block.is_even),
    )
    if any(block.held is not None for block in blocks.values()):
        objective = holding(objective, in_own_units(lambda block: jnp.nan if block.held is None else block.held))
    if held is not None:
        # Zero is zero in any units, even those that have left the range of a float.
        values = flatten(held)
        objective = holding(objective, jnp.where(values == 0, 0, values / flatten(units)))
    return objective


def with_roughness_of(
    objective: ScaledLikelihood, basis: Basis, penalties: CoefficientPenalties | None
) -> ScaledLikelihood:
    """Return the same design, under the penalty of a first baseline that has the same functions."""
    stacked, log_smoothing, _ = _scaled_penalties(
        {THETA: ParameterBlock(basis=basis)}, penalties, objective.units.params
    )
    units = objective.units._replace(log_smoothing=log_smoothing)
    return dataclasses.replace(objective, penalties=stacked, units=units)


def _blocks_with_units(law: Law, rows: Rows, basis: Basis, n_strata: int) -> dict[str, ParameterBlock]:
    """Return every block of the model. One that has no units of its own takes them from its columns."""
    blocks = transition_blocks(law.transition(basis), rows, n_strata)
    described = law.blocks(rows)
    for scalar, columns in law.columns(rows).items():
        name = block_of(scalar)
        if name in (BETA, THETA):
            raise TypeError(f"{type(law).__name__} adds the scalar {scalar!r}, which is its first transition's.")
        block = described.get(name, ParameterBlock())
        if block.units is None:
            block = block._replace(units=1 / column_sizes(columns, informative(rows)))
        blocks[name] = block
    unknown = described.keys() - blocks.keys() - law.bases.keys()
    if unknown:
        raise TypeError(f"{type(law).__name__} describes the block {min(unknown)!r}, which none of its columns has.")
    return blocks | {name: described[name] for name in law.bases if name not in blocks}


def _lower_bound(block: ParameterBlock) -> ArrayLike:
    if block.flat is None:
        return block.lower
    return jnp.where(block.flat > 0, -jnp.inf, jnp.zeros_like(block.flat))


def holding(objective: ScaledLikelihood, values: Float[Array, " position"]) -> ScaledLikelihood:
    """Return the objective with the parameters held at these values too, except where they are NaN."""
    is_held = ~jnp.isnan(values)
    values = jnp.where(is_held, values, 0 if objective.held_values is None else objective.held_values)
    # On the log scale only a value of zero is ever held, and its unknown has no effect.
    held_position = jnp.where(objective.marks(objective.log_blocks), 0, lax.stop_gradient(values))
    lower = jnp.where(is_held, held_position, objective.lower)
    if objective.is_held is not None:
        is_held |= objective.is_held
    return dataclasses.replace(objective, lower=lower, is_held=is_held, held_values=values)


def _scaled_penalties(
    blocks: dict[str, ParameterBlock], on_coefficients: CoefficientPenalties | None, units: Params
) -> tuple[Penalties, Float[Array, " penalties"], dict[str, Roughness]]:
    """Return the penalties, the `log λ` at which each has a stiffness of 1, and the constants of each baseline's."""
    positions = block_positions(units)
    size = len(flatten(units))
    roots_and_unknowns = []
    log_smoothings = []
    roughness = {}

    def add_baseline(name: str) -> int:
        """Add a copy of the baseline's penalty for each stratum, and return how many rows they have in all."""
        basis = blocks[name].basis
        assert basis is not None
        block_units = by_block(units)[name].reshape(-1, basis.size)
        column_units = jnp.ones_like(block_units[0]) if basis.on_log_scale else block_units[0]
        root, log_smoothing = _normalized(basis.roughness_root(), column_units)
        roots_and_unknowns.append((root, np.arange(size)[positions[name]].reshape(block_units.shape)))
        log_smoothings.append(log_smoothing[None])
        redundant = jnp.asarray(len(root) - (root.shape[1] - basis.nullity), root.dtype)
        least = 2 * basis.least_roughness * jnp.exp(log_smoothing) if basis.least_roughness else 0 * redundant
        roughness[name] = Roughness(redundant=redundant, least=least, has_events=blocks[name].has_events)
        return len(block_units) * len(root)

    add_baseline(THETA)
    owners = []
    count = 1
    if on_coefficients is not None:
        columns = np.array(on_coefficients.columns)
        is_own_row = on_coefficients.owners == jnp.arange(on_coefficients.count)[:, None]
        roots = jnp.where(is_own_row[..., None], on_coefficients.root, 0)
        column_units = jnp.where(jnp.any(roots != 0, axis=1), units.beta[columns], 0)
        roots, log_smoothing = jax.vmap(_normalized)(roots, column_units)
        roots_and_unknowns.append((jnp.sum(roots, axis=0), columns[None]))
        log_smoothings.append(log_smoothing)
        owners.append(on_coefficients.owners + 1)
        count += on_coefficients.count
    for name in sorted(name for name, block in blocks.items() if block.basis is not None and name != THETA):
        owners.append(np.full(add_baseline(name), count, np.int32))
        count += 1
    stacked = stack_penalties(roots_and_unknowns, size, jnp.concatenate(owners) if owners else None, count)
    return stacked, jnp.concatenate(log_smoothings), roughness


def _normalized(root: Float[Array, "contrasts columns"], units: Array) -> tuple[Array, Float[Array, ""]]:
    """Return the root in these units with a largest entry of 1, and the `log λ` at which its stiffness is then 1."""
    largest_unit = as_scale(jnp.max(units))
    root = root * (units / largest_unit)
    largest_entry = as_scale(jnp.max(jnp.abs(root), initial=0))
    return root / largest_entry, -2 * (jnp.log(largest_entry) + jnp.log(largest_unit)) - math.log(2)
