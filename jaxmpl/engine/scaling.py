"""The penalized likelihood restated in units of its own, so that the user's units cannot matter."""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import Filled
from jaxmpl.engine.restraints import Restraints
from jaxmpl.likelihood.censoring import Rows, informative
from jaxmpl.likelihood.design import (
    BLOCK_ROWS,
    Block,
    by_stratum,
    design,
    in_blocks,
    row_logliks,
    scalars_of,
    sum_blocks,
)
from jaxmpl.likelihood.frailty.clusters import CLUSTERED_ROWS, by_cluster
from jaxmpl.likelihood.frailty.model import FrailtyModel
from jaxmpl.likelihood.params import Params, flatten, unflatten
from jaxmpl.likelihood.paths import at_beta, expand_paths, with_pieces
from jaxmpl.likelihood.pieces import Pieces
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.likelihood.totals import design_loglik
from jaxmpl.optimize.objective import Expansion, Groups, Objective, Penalties, stack_penalties
from jaxmpl.runtime.arrays import materialized, reciprocal


class Units(NamedTuple):
    """From the engine's units to the user's: a factor for each parameter, and a term for each log λ and `loglik`."""

    params: Params
    log_smoothing: Float[Array, " penalties"]
    loglik: Float[Array, ""]


class ScaledLikelihood(Objective):
    """What the optimizer maximizes. Its position is `β`, then `θ` by stratum, then whatever the model adds.

    Covariates reach at most 1 from the centre, and each basis function has integral 1. The first penalty is the
    baseline's roughness.

    If that is on the log scale, the position holds `log(θ / flat)`, where `flat` is the `θ` of a constant hazard. It
    is zero for a `θ` that no event supports: that one's unknown has no effect, and stays at a bound of zero.
    So does the `β` of a column that is only padding. `cells` counts the `θ` that are not.

    Where covariates change, `blocks` has the rows as if they did not, and `pieces` the rest. Rows that share
    frailties are sorted, and `order` has where each came from. `even` marks the unknowns whose sign has no effect.
    """

    model: RowModel
    blocks: Block
    units: Units
    flat: Float[Array, "strata bases"] | None
    least_roughness: Float[Array, ""]
    cells: Float[Array, ""]
    pieces: Pieces | None = None
    order: Int[Array, " rows"] | None = None
    even: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def imprecision(self) -> float:
        return self.model.imprecision

    def parameters(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """The parameters that the position stands for."""
        if self.flat is None:
            return position
        return self.groups.spread(self.flat * jnp.exp(self.groups.of(position)), position)

    def position_of(self, parameters: Float[Array, " position"]) -> Float[Array, " position"]:
        """The inverse of `parameters`."""
        if self.flat is None:
            return parameters
        relative = jnp.where(self.flat > 0, self.groups.of(parameters) * reciprocal(self.flat), 1)
        return self.groups.spread(jnp.log(relative), parameters)

    def slopes(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """The derivative of each parameter in its own unknown."""
        ones = jnp.ones_like(position)
        return ones if self.flat is None else self.groups.spread(self.groups.of(self.parameters(position)), ones)

    def reported(self, position: Float[Array, " position"]) -> tuple[Array, Array]:
        """`parameters`, with each even unknown made positive; and a factor of 1, -1 or 0 on the error of each.

        An even unknown has no error if it was given, or if the fit has run it down to zero.
        """
        is_even, ones = np.isin(np.arange(len(position)), self.even), jnp.ones_like(position)
        fixed = is_even & (self.bounded | (jnp.abs(position) < jnp.finfo(position.dtype).eps ** (1 / 3)))
        signs = jnp.where(fixed, 0, jnp.where(is_even & (position < 0), -ones, ones))
        return jnp.where(fixed, jnp.maximum(self.lower, 0), signs * self.parameters(position)), signs

    def params(self, position: Float[Array, " position"]) -> Params:
        """The parameters by name, with a row of `theta` for each stratum."""
        return unflatten(self.parameters(position), self.units.params)

    def blocks_at(self, position: Float[Array, " position"], store: bool = False) -> Block:
        """The design, with the pieces added up."""
        return at_beta(self.blocks, self.pieces, self.params(position), store)

    def unpenalized(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        return design_loglik(self.model, self.blocks_at(position), self.params(position))

    def expand(self, position: Float[Array, " position"], store: bool = False) -> Expansion:
        loglik, score, information = expand_paths(self.model, self.blocks, self.pieces, self.params(position), store)
        if self.flat is None:
            return Expansion(loglik, score, information)
        slopes = self.slopes(position)
        bends = self.groups.spread(self.groups.of(slopes * score), jnp.zeros_like(score))
        if store and isinstance(self.model, FrailtyModel):
            # A large fit may start with some `θ` far too low, where the likelihood curves upward in their logarithms,
            # and Newton's steps go wild. Leaving out that part of the curvature changes nothing at a maximum.
            excess = self.groups.of(slopes * score - self.penalty_gradient(position))
            bends -= self.groups.spread(jnp.maximum(excess, 0), jnp.zeros_like(score))
        return Expansion(loglik, slopes * score, slopes[:, None] * information * slopes - jnp.diag(bends))

    def information(self, position: Float[Array, " position"]) -> Float[Array, "position position"]:
        """That of the parameters, carried over to the position. It estimates the variance of the score."""
        slopes = self.slopes(position)
        return slopes[:, None] * expand_paths(self.model, self.blocks, self.pieces, self.params(position))[2] * slopes

    def downward_pull(self, position: Array, gradient: Array) -> Float[Array, " position"]:
        """For `θ`, the denominator of the paper's multiplicative step."""
        if self.flat is not None:
            return super().downward_pull(position, gradient)
        params = self.params(position)

        def negative_terms(block: Block) -> Array:
            slope = jax.grad(lambda scalars: block.weights @ row_logliks(self.model, block, scalars))
            first = slope(scalars_of(block, params))
            to_left = block.matrices["a"] + block.matrices.get("e", 0)
            # Under proportional hazards, this factor is exp(η) S(left) / (S(left) - S(right)) for an interval.
            factor = jnp.abs(jnp.where(block.interval, first["d"], 0) - first["a"])
            return by_stratum(to_left, block, len(params.theta)) @ factor

        pull = sum_blocks(negative_terms, self.blocks_at(position)) + self.groups.of(
            self.penalty_gradient(position)
        ).clip(0)
        return self.groups.spread(pull, super().downward_pull(position, gradient))

    def in_blocks(self, column: Array) -> Array:
        """A column of the data, laid out as the blocks are."""
        return in_blocks(column) if self.order is None else in_blocks(column[self.order], CLUSTERED_ROWS)

    def with_weights(self, weights: Float[Array, "blocks rows"]) -> Self:
        return dataclasses.replace(self, blocks=self.blocks._replace(weights=weights))

    def with_roughness_of(self, basis: Basis, penalties: Restraints | None) -> Self:
        """The same design, under the penalty of a basis that has the same functions."""
        stacked, log_smoothing = _scaled_penalties(basis, penalties, self.units.params)
        return dataclasses.replace(self, penalties=stacked, units=self.units._replace(log_smoothing=log_smoothing))

    # For users' solvers, which may treat `β` and `θ` apart.

    @property
    def terms(self) -> int:
        """The length of `β`."""
        return self.groups.first

    def unpack(self, position: Float[Array, " position"]) -> tuple[Array, Float[Array, "strata bases"]]:
        """`β`, and `θ` with a row for each stratum."""
        return position[: self.terms], self.groups.of(position)

    def pack(self, beta: Array, theta: Array) -> Float[Array, " position"]:
        """The inverse of `unpack`."""
        return jnp.concatenate([beta, theta.ravel()])


def scaled_likelihood(
    model: RowModel,
    rows: Rows,
    basis: Basis,
    n_strata: int,
    penalties: Restraints | None = None,
    filled: Filled | None = None,
) -> ScaledLikelihood:
    """Evaluate the basis on the rows, once."""
    used, additions = informative(rows), model.additions(rows)
    columns = {"eta": rows.x} | {name: addition.columns for name, addition in additions.items()}
    sizes = {name: _positive(jnp.max(jnp.where(used[:, None], jnp.abs(x), 0), axis=0)) for name, x in columns.items()}
    mass = _positive(basis.integrals(basis.knots[-1]))
    span = _positive(jnp.sum(reciprocal(basis.heights())) if basis.on_log_scale else basis.knots[-1] - basis.knots[0])
    level = lax.stop_gradient(jnp.max(jnp.where(used, rows.offset, jnp.min(rows.offset))))
    pieces = None
    if (history := rows.history) is not None:
        counts = used[history.row] & (history.time < rows.right[history.row])
        sizes["eta"] = _positive(jnp.max(jnp.where(counts[:, None], jnp.abs(history.x), 0), axis=0))
        rows, pieces = with_pieces(model, rows, basis, (sizes["eta"], mass, span))

    order, most = None, BLOCK_ROWS
    if isinstance(model, FrailtyModel):
        (rows, order), most = by_cluster(rows), CLUSTERED_ROWS
        if pieces is not None:
            pieces = pieces._replace(row=jnp.argsort(order).astype(order.dtype)[pieces.row])

    def block(rows: Rows) -> Block:
        plain = design(model, rows, basis)
        matrices = {name: matrix / sizes.get(name, mass)[:, None] for name, matrix in plain.matrices.items()}
        matrices["d"] *= jnp.where(rows.exact, span, 1)
        return plain._replace(matrices=matrices, offset=rows.offset - level)

    if len(rows.left) <= most:
        # Reshaping in the same expression makes XLA evaluate the basis along the rows.
        blocks = materialized(lambda rows: jax.tree.map(lambda part: part[None], block(rows)), rows, jnp.any(used))
    else:
        blocks = lax.map(jax.checkpoint(block), jax.tree.map(lambda column: in_blocks(column, most), rows))

    theta = jnp.broadcast_to(jnp.exp(-level) / mass, (n_strata, len(mass)))
    factors = Params(1 / sizes["eta"], theta, {name: 1 / sizes[name] for name in additions})
    bounds = {name: addition.lower * sizes[name] for name, addition in additions.items()}
    stacked, log_smoothing = _scaled_penalties(basis, penalties, factors)
    flat, floor = None, jnp.zeros_like(theta)
    if basis.on_log_scale:
        has_events = jnp.any(
            (jnp.arange(n_strata)[:, None] == (0 if rows.strata is None else rows.strata))
            & (rows.exact | rows.interval)
            & (rows.weights > 0),
            axis=1,
        )
        flat = jnp.where(has_events[:, None], reciprocal(basis.heights()) * mass / span, 0)
        floor = jnp.where(flat > 0, -jnp.inf, floor)
    real = True if filled is None else jnp.arange(len(factors.beta)) < filled.terms
    for name, count in ({} if filled is None else filled.extra).items():
        bounds[name] = jnp.where(jnp.arange(len(bounds[name])) < count, bounds[name], 0)
    marked = {name: np.full(len(sizes[name]), addition.even) for name, addition in additions.items()}
    even = flatten(Params(np.zeros(factors.beta.shape), np.zeros(theta.shape), marked))
    return ScaledLikelihood(
        lower=flatten(Params(jnp.where(real, -jnp.inf, jnp.zeros_like(factors.beta)), floor, bounds)),
        penalties=stacked,
        stiffness=jnp.zeros_like(log_smoothing),
        groups=Groups(
            len(factors.beta),
            n_strata,
            len(mass),
            stacked.first // n_strata,
            model.is_concave and flat is None,
            # A cluster may have rows in several strata.
            coupled=order is not None,
        ),
        model=model,
        blocks=blocks,
        units=Units(factors, log_smoothing, -jnp.sum(jnp.where(rows.exact, rows.weights, 0)) * jnp.log(span)),
        flat=flat,
        least_roughness=2 * basis.least_roughness * jnp.exp(log_smoothing[0]) if basis.least_roughness else 0 * span,
        cells=jnp.asarray(theta.size if filled is None else filled.cells, theta.dtype),
        pieces=pieces,
        order=order,
        even=tuple(np.flatnonzero(even).tolist()),
    )


def _scaled_penalties(
    basis: Basis, others: Restraints | None, factors: Params
) -> tuple[Penalties, Float[Array, " penalties"]]:
    """Each root with a largest entry of 1, and the `log λ` at which its stiffness is then 1."""
    size = sum(leaf.size for leaf in jax.tree.leaves(factors))
    baseline = len(factors.beta) + np.arange(factors.theta.size).reshape(factors.theta.shape)
    units = jnp.ones_like(factors.theta[0]) if basis.on_log_scale else factors.theta[0]
    root, log_smoothing = _normalized(basis.roughness_root(), units)
    if others is None:
        return stack_penalties([(root, baseline)], size), log_smoothing[None]
    columns, count = np.array(others.columns), len(others.chosen)
    own = jnp.where((others.owners == jnp.arange(count)[:, None])[..., None], others.root, 0)
    roots, logs = jax.vmap(_normalized)(own, jnp.where(jnp.any(own != 0, axis=1), factors.beta[columns], 0))
    parts = [(root, baseline), (jnp.sum(roots, axis=0), columns[None])]
    return stack_penalties(parts, size, others.owners + 1, count + 1), jnp.append(log_smoothing, logs)


def _normalized(root: Float[Array, "contrasts columns"], units: Array) -> tuple[Array, Float[Array, ""]]:
    largest = _positive(jnp.max(units))
    root = root * (units / largest)
    entry = _positive(jnp.max(jnp.abs(root), initial=0))
    return root / entry, -2 * (jnp.log(entry) + jnp.log(largest)) - math.log(2)


def _positive(scale: Array) -> Array:
    return lax.stop_gradient(jnp.where(scale > 0, scale, 1))
