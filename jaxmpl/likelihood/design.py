"""The design: the matrices that turn the parameters into each row's scalars.

A fit cuts its rows into tiles that are small enough to stay in the cache, and stacks their designs on a leading axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.basis.base import Basis, as_rise, cumulative_terms, event_terms
from jaxmpl.hazards.transition import Scalars, Transition
from jaxmpl.likelihood.censoring import Rows, informative
from jaxmpl.likelihood.params import BETA, THETA, ParameterBlock, Params, block_of, by_block
from jaxmpl.likelihood.rows import RowLaw
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import reciprocal
from jaxmpl.runtime.padding import TILE_ROWS

T = TypeVar("T")

# A row of weight zero gets a linear predictor of zero if its own is farther from zero than this.
_TAME_ETA = 20


class Design(NamedTuple):
    """The design of some rows. They run along the last axis of every array, where a CPU vectorizes.

    Attributes:
        matrices: For each scalar, what multiplies its block of parameters. With no matrix, `eta` is the offset alone.
        drifts: Where covariates change, the derivatives of the baseline's scalars in `β`.
        marks: Constants of each row that its law has asked for, by name.
        cluster: The code of each row's cluster, if the rows of a cluster are not independent.
        counts: Each row's weight within that cluster. A bootstrap changes `weights`, and leaves these.
        shifts: Amounts added to the scalars, in which a whole log-likelihood can be differentiated row by row.
        spells: For a law whose rows each stand for several spells, the design of each transition's.
    """

    matrices: dict[str, Float[Array, "_ rows"]]
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    exact: Bool[Array, " rows"]
    interval: Bool[Array, " rows"]
    strata: Int[Array, " rows"] | None = None
    drifts: dict[str, Float[Array, "terms rows"]] | None = None
    marks: dict[str, Array] | None = None
    cluster: Int[Array, " rows"] | None = None
    counts: Float[Array, " rows"] | None = None
    shifts: Scalars | None = None
    spells: list[Any] | None = None


def transition_columns(transition: Transition, rows: Rows, with_entry: bool) -> dict[str, Float[Array, "rows _"]]:
    """Evaluate a transition's basis on the rows, and return the columns of each of its scalars.

    The scalar `e` is among them only `with_entry`, and only if the rows have times of entry.
    """
    basis = transition.basis.in_strata(rows.strata)
    to_left = cumulative_terms(basis, rows.left)
    event = event_terms(basis, rows.left, rows.right, to_left)
    columns = {"eta": rows.x, "a": to_left.T, "d": jnp.where(rows.has_event, event, 0).T}
    if rows.entry is not None:
        to_entry = cumulative_terms(basis, rows.entry)
        columns["a"] = as_rise(basis, to_left - to_entry).T
        if with_entry:
            columns["e"] = to_entry.T
    return {transition.named(name): matrix for name, matrix in columns.items()}


def transition_blocks(transition: Transition, rows: Rows, n_strata: int | None = None) -> dict[str, ParameterBlock]:
    """Describe a transition's coefficients and its baseline. With `n_strata`, each has a baseline of its own.

    In the optimizer's units every basis function has an integral of 1. The first transition's `θ` has a row for each
    stratum. That of any other is a vector, as all further blocks are.
    """
    basis = transition.basis
    units = 1 / basis_masses(basis)
    events = jnp.where(rows.has_event, rows.weights, 0)
    is_supported = jnp.any(events > 0)
    if n_strata is not None:
        units = jnp.broadcast_to(units, (n_strata, basis.size))
        in_stratum = jnp.arange(n_strata)[:, None] == (0 if rows.strata is None else rows.strata)
        is_supported = jnp.any(in_stratum & (events > 0), axis=1, keepdims=True)

    entry = 0 if rows.entry is None else rows.entry
    crude_rate = jnp.sum(events) * reciprocal(rows.weights @ ((rows.left + rows.right) / 2 - entry))
    if basis.on_log_scale:
        unit_hazard = jnp.where(is_supported, reciprocal(basis.heights()), 0)
        flat = unit_hazard / time_unit(basis)
        baseline = ParameterBlock(start=crude_rate * unit_hazard, units=units, basis=basis, flat=flat)
    else:
        start = crude_rate * time_unit(basis) / basis.size * units
        baseline = ParameterBlock(start=start, lower=0.0, units=units, basis=basis)
    baseline = baseline._replace(has_events=is_supported.ravel())
    if transition.name:
        flat_vector = None if baseline.flat is None else baseline.flat.ravel()
        baseline = baseline._replace(start=jnp.ravel(baseline.start), units=units.ravel(), flat=flat_vector)
    coefficients = ParameterBlock(units=1 / covariate_sizes(rows))
    return {transition.named(BETA): coefficients, transition.named(THETA): baseline}


def basis_masses(basis: Basis) -> Float[Array, " bases"]:
    """Return the whole integral of each basis function, as a scale. A parametric `θ` has no unit."""
    if basis.is_parametric:
        return jnp.ones(basis.size, basis.knots.dtype)
    return as_scale(basis.integrals(basis.knots[-1]))


def time_unit(basis: Basis) -> Float[Array, ""]:
    """Return the length of time that the basis covers, as a scale."""
    if basis.on_log_scale:
        return as_scale(jnp.sum(reciprocal(basis.heights())))
    return as_scale(basis.knots[-1] - basis.knots[0])


def covariate_sizes(rows: Rows) -> Float[Array, " terms"]:
    """Return the largest size that each centred covariate has while it counts in the likelihood, as a scale."""
    history = rows.history
    if history is None:
        return column_sizes(rows.x, informative(rows))
    counts = informative(rows)[history.row] & (history.time < rows.right[history.row])
    return column_sizes(history.x, counts)


def column_sizes(columns: Float[Array, "rows columns"], counted: Bool[Array, " rows"]) -> Float[Array, " columns"]:
    """Return the largest size of each column in the rows that are counted, as a scale."""
    return as_scale(jnp.max(jnp.where(counted[:, None], jnp.abs(columns), 0), axis=0))


def as_scale(size: Array) -> Array:
    """Return a size that is safe to divide by. A change of units has no effect on a fit, so it has no derivative."""
    return lax.stop_gradient(jnp.where(size > 0, size, 1))


def scalars_of(design: Design, params: Params) -> Scalars:
    """Return each row's scalars."""
    blocks = by_block(params)
    scalars = {}
    for name, matrix in design.matrices.items():
        block = block_of(name)
        if block != THETA:
            scalars[name] = blocks[block] @ matrix
            continue
        theta = params.theta.reshape(-1, len(matrix))
        if design.strata is None:
            scalars[name] = (theta @ matrix)[0]
        else:
            scalars[name] = jnp.sum(theta.T[:, design.strata] * matrix, axis=0)
    scalars["eta"] = scalars["eta"] + design.offset if "eta" in scalars else design.offset
    for name, shift in (design.shifts or {}).items():
        scalars[name] += shift
    return scalars


def row_logliks(law: RowLaw, design: Design, scalars: Scalars) -> Float[Array, " rows"]:
    """Return each row's unweighted log-likelihood. It is finite at weight zero, where infinity would make a sum NaN."""
    is_left_out = design.weights == 0
    eta = jnp.where(is_left_out & (jnp.abs(scalars["eta"]) > _TAME_ETA), 0, scalars["eta"])
    event = scalars["d"]
    may_have_event = ~is_left_out | (event > jnp.finfo(event.dtype).tiny ** 0.2)
    tamed = scalars | (design.marks or {}) | {"eta": eta}
    return law.log_likelihood(tamed, design.exact & may_have_event, design.interval & may_have_event)


def by_stratum(terms: Float[Array, "bases rows"], design: Design, count: int) -> Float[Array, "strata bases rows"]:
    """Return a copy of `terms` for each of `count` strata, with zeros in the rows of the others."""
    if design.strata is None:
        return terms[None]
    return jnp.where(design.strata == jnp.arange(count)[:, None, None], terms, 0)


def in_tiles(column: Array, most: int = TILE_ROWS) -> Array:
    """Split the rows into equal tiles of at `most` so many, and fill the last with zeros."""
    count = -(-len(column) // most)
    size = -(-len(column) // count)
    widths = [(0, count * size - len(column))] + [(0, 0)] * (column.ndim - 1)
    return jnp.pad(column, widths).reshape(count, size, *column.shape[1:])


def sum_tiles(function: Callable[[Design], T], tiles: Design) -> T:
    """Add up a function of each tile, taking one tile at a time."""
    first = jax.tree.map(lambda array: array[0], tiles)
    if len(tiles.weights) == 1:
        return function(first)

    # Without the checkpoint, reverse mode would keep every tile's intermediate values.
    @jax.checkpoint
    def add(total: T, tile: Design) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, function(tile)), None

    shapes = jax.eval_shape(function, first)
    zero = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    total, _ = loops.scan(add, zero, tiles)
    return total
