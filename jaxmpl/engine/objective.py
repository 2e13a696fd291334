"""What the optimizer maximizes: a law's penalized likelihood, in units of its own."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.engine.designs import Source
from jaxmpl.engine.firth import expanded_penalty, firth_penalty
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.derivatives import Expanded
from jaxmpl.likelihood.design import Design, by_stratum, in_tiles, row_logliks, scalars_of, sum_tiles
from jaxmpl.likelihood.params import THETA, Params, block_positions, flatten, unflatten
from jaxmpl.likelihood.paths import at_beta
from jaxmpl.likelihood.pieces import Pieces
from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.runtime.arrays import reciprocal


class Units(NamedTuple):
    """These lead from the engine's units to the user's: a factor for each parameter, and a term for each other."""

    params: Params
    log_smoothing: Float[Array, " penalties"]
    loglik: Float[Array, ""]


class Roughness(NamedTuple):
    """These are the constants of the rule for one baseline's λ.

    Attributes:
        redundant: How many more rows the root of its penalty has than its rank.
        least: The `least_roughness` of its basis, in the engine's units.
        has_events: Whether each stratum has any events.
    """

    redundant: Float[Array, ""]
    least: Float[Array, ""]
    has_events: Bool[Array, " strata"] | None


class ScaledLikelihood(Objective):
    """The position is `β`, then `θ` by stratum, then the law's further blocks.

    No covariate reaches farther than 1 from the centre, and each basis function has an integral of 1. The penalties are
    the first baseline's roughness, then those on the coefficients, then the roughness of any further baselines.

    Attributes:
        tiles: The design. Where covariates change, it has the rows as if they did not, and `pieces` has the rest.
        flat: For the blocks in `log_blocks`, the `θ` of a constant hazard. Their position holds `log(θ / flat)`. It is
            zero for a `θ` that no event supports, whose unknown then has no effect, and stays at a bound of zero.
        held_values: The values of the parameters that `is_held` marks.
        roughness: The constants of each baseline, by the name of its block.
        order: Where each row came from, if the rows have been sorted by cluster.
        source: What the design is made from, if it must be made again for each `θ` of a parametric baseline.
        even_blocks: The blocks whose signs have no effect.
        has_firth: Whether Firth's penalty is added. It has no λ, so it counts as part of what is `unpenalized`.
    """

    law: Law
    tiles: Design
    units: Units
    flat: Float[Array, " position"]
    held_values: Float[Array, " position"] | None
    roughness: dict[str, Roughness]
    pieces: Pieces | None = None
    order: Int[Array, " rows"] | None = None
    source: Source | None = None
    log_blocks: tuple[str, ...] = eqx.field(static=True, default=())
    even_blocks: tuple[str, ...] = eqx.field(static=True, default=())
    has_firth: bool = eqx.field(static=True, default=False)

    @property
    def imprecision(self) -> float:
        return self.law.imprecision

    @property
    def on_log_scale(self) -> bool:
        """Whether the first baseline is."""
        return THETA in self.log_blocks

    @property
    def further_baselines(self) -> list[str]:
        """The blocks of the baselines after the first, in the order of their penalties."""
        return sorted(set(self.roughness) - {THETA})

    @property
    def may_run_off(self) -> Bool[np.ndarray, " position"]:
        return self.marks(tuple(self.roughness))

    @property
    def log_rates(self) -> Bool[np.ndarray, " position"]:
        """Only a spline's heights under plain proportional hazards are. A mixture might be led to another maximum."""
        are_rates = self.on_log_scale and self.law.is_concave and self.source is None
        return self.marks((THETA,) if are_rates else ())

    @property
    def cells(self) -> Float[Array, ""]:
        """The number of the first baseline's coefficients that are not held."""
        if self.is_held is None:
            return jnp.asarray(self.units.params.theta.size, self.lower.dtype)
        return jnp.sum(~self.groups.of(self.is_held), dtype=self.lower.dtype)

    def marks(self, blocks: tuple[str, ...]) -> Bool[np.ndarray, " position"]:
        """Mark the unknowns of some blocks."""
        marks = np.zeros(len(self.lower), bool)
        positions = block_positions(self.units.params)
        for name in blocks:
            marks[positions[name]] = True
        return marks

    def parameters(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return the parameters that the position stands for."""
        parameters = position
        if self.log_blocks:
            is_log = self.marks(self.log_blocks)
            parameters = jnp.where(is_log, self.flat * jnp.exp(jnp.where(is_log, position, 0)), position)
        if self.is_held is None or self.held_values is None:
            return parameters
        return jnp.where(self.is_held, self.held_values, parameters)

    def position_of(self, parameters: Float[Array, " position"]) -> Float[Array, " position"]:
        """Undo `parameters`. A held unknown goes to its bound."""
        position = parameters
        if self.log_blocks:
            relative = jnp.where(self.flat > 0, parameters * reciprocal(self.flat), 1)
            position = jnp.where(self.marks(self.log_blocks), jnp.log(relative), parameters)
        if self.is_held is None:
            return position
        return jnp.where(self.is_held, self.lower, position)

    def slopes(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return the derivative of each parameter in its own unknown."""
        _, slopes = jax.jvp(self.parameters, (position,), (jnp.ones_like(position),))
        return slopes

    def reported(self, position: Float[Array, " position"]) -> tuple[Array, Array]:
        """Return the parameters with each even one made positive, and a factor of 1, -1 or 0 on the error of each.

        A parameter has no error if it is held, or if it is even and the fit has run it down to zero.
        """
        is_free = True if self.is_held is None else ~self.is_held
        is_even = self.marks(self.even_blocks) & is_free
        has_vanished = is_even & (jnp.abs(position) < jnp.finfo(position.dtype).eps ** (1 / 3))
        ones = jnp.ones_like(position)
        signs = jnp.where(has_vanished, 0, jnp.where(is_even & (position < 0), -ones, ones))
        return signs * self.parameters(position) + 0.0, jnp.where(is_free, signs, 0)

    def params(self, position: Float[Array, " position"]) -> Params:
        """Return the parameters by name, with a row of `theta` for each stratum."""
        return unflatten(self.parameters(position), self.units.params)

    def tiles_at(self, position: Float[Array, " position"], store: bool = False) -> Design:
        """Return the design, with the pieces added up."""
        params = self.params(position)
        return at_beta(*self.design_at(params), params, store)

    def design_at(self, params: Params) -> tuple[Design, Pieces | None]:
        """Return the tiles and the pieces, on the functions that any parametric baselines have at these parameters."""
        if self.source is None:
            return self.tiles, self.pieces
        tiles, pieces, _ = self.source.evaluated(self.law, params)
        return tiles._replace(weights=self.tiles.weights, offset=self.tiles.offset), pieces

    def expanded(self, params: Params, store: bool = False) -> Expanded:
        """Return the log-likelihood to second order in the parameters."""
        expanded = self.law.expand(*self.design_at(params), params, store)
        if self.source is None or not len(shapes := self.source.shape_positions(self.law)):
            return expanded
        return expanded._replace(information=expanded.information - self._curvature_of_baselines(params, shapes))

    def _curvature_of_baselines(self, params: Params, shapes: np.ndarray) -> Float[Array, "position position"]:
        """Return the part of the Hessian that comes from the change of the parametric baselines' functions with `θ`.

        They depend only on each stratum's ratio, so that part is one number for each, and one derivative gives all.
        """
        parameters = flatten(params)
        second = (np.arange(len(parameters)) == shapes[:, None]).astype(parameters.dtype)
        first = np.roll(second, -1, axis=1)

        def score_on_functions_at(others: Array) -> Array:
            design = self.design_at(unflatten(others, params))
            return flatten(jax.grad(lambda own: self.law.total(at_beta(*design, own), own))(params))

        _, change = jax.jvp(score_on_functions_at, (parameters,), (second.sum(axis=0) * jnp.ones_like(parameters),))
        across_ratio = second - (second @ parameters * reciprocal(first @ parameters))[:, None] * first
        return (across_ratio.T * (second @ change)) @ across_ratio

    def unpenalized(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        loglik = self.law.total(self.tiles_at(position), self.params(position))
        return loglik + self.firth(position) if self.has_firth else loglik

    def firth(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """Return Firth's penalty."""
        return self._firth_at(self.params(position))

    def _firth_at(self, params: Params) -> Float[Array, ""]:
        tiles, _ = self.design_at(params)
        return firth_penalty(self.law, tiles, params, self._has_no_penalty)

    def with_firth(self) -> Self:
        """Return the objective with Firth's penalty, which joins the strata and need not be concave."""
        return dataclasses.replace(self, has_firth=True, groups=self.groups._replace(concave=False, coupled=True))

    @property
    def _has_no_penalty(self) -> Bool[Array, " terms"]:
        return jnp.all(self.penalties.root[:, : self.terms] == 0, axis=0)

    def expand(self, position: Float[Array, " position"], store: bool = False) -> Expansion:
        params = self.params(position)
        expanded = self.expanded(params, store)
        if self.has_firth:
            expanded = jax.tree.map(
                jnp.add, expanded, expanded_penalty(self._firth_at, params, self.tiles.weights.size)
            )
        loglik, score, information = expanded
        if not self.log_blocks and self.is_held is None:
            return Expansion(loglik, score, information)
        slopes = self.slopes(position)
        gradient = slopes * score
        # An exponential is its own second derivative, so on the log scale the gradient joins the Hessian's diagonal.
        curvatures = gradient
        if store and (self.law.shares_clusters or self.further_baselines):
            # A large fit may start with some `θ` far too low, where the likelihood curves upward in their logarithms,
            # and Newton's steps go wild. Leaving out that part of the curvature changes nothing at a maximum.
            curvatures -= jnp.maximum(gradient - self.penalty_gradient(position), 0)
        curvatures = jnp.where(self.marks(self.log_blocks), curvatures, 0)
        return Expansion(loglik, gradient, slopes[:, None] * information * slopes - jnp.diag(curvatures))

    def information(self, position: Float[Array, " position"]) -> Float[Array, "position position"]:
        """Return the parameters' information, carried over to the position. It estimates the variance of the score."""
        slopes = self.slopes(position)
        expanded = self.expanded(self.params(position))
        return slopes[:, None] * expanded.information * slopes

    def downward_pull(self, position: Array, gradient: Array) -> Float[Array, " position"]:
        """For `θ`, this is the denominator of the paper's multiplicative step."""
        default = super().downward_pull(position, gradient)
        if self.on_log_scale:
            return default
        params = self.params(position)

        def negative_terms(tile: Design) -> Array:
            slopes_at = jax.grad(lambda scalars: tile.weights @ row_logliks(self.law, tile, scalars))
            slopes = slopes_at(scalars_of(tile, params))
            to_left = tile.matrices["a"] + tile.matrices.get("e", 0)
            # Under proportional hazards, this factor is exp(η) S(left) / (S(left) - S(right)) for an interval.
            factor = jnp.abs(jnp.where(tile.interval, slopes["d"], 0) - slopes["a"])
            return by_stratum(to_left, tile, len(params.theta)) @ factor

        of_rows = sum_tiles(negative_terms, self.tiles_at(position))
        of_penalty = self.groups.of(self.penalty_gradient(position)).clip(0)
        return self.groups.spread(of_rows + of_penalty, default)

    def in_tiles(self, column: Array) -> Array:
        """Lay a column of the data out as the tiles are."""
        return in_tiles(column if self.order is None else column[self.order], self.law.tile_rows)

    def with_weights(self, weights: Float[Array, "tiles rows"]) -> Self:
        """Return the same objective with other weights on its rows."""
        return dataclasses.replace(self, tiles=self.tiles._replace(weights=weights))

    def in_users_units(self, parameters: Float[Array, " position"]) -> Params:
        """Return parameters in the user's units, by name."""
        return unflatten(parameters * flatten(self.units.params), self.units.params)

    # The rest is for users' solvers, which may treat `β` and `θ` apart.

    @property
    def terms(self) -> int:
        """The length of `β`."""
        return self.groups.first

    def unpack(self, position: Float[Array, " position"]) -> tuple[Array, Float[Array, "strata bases"]]:
        """Return `β`, and `θ` with a row for each stratum."""
        return position[: self.terms], self.groups.of(position)

    def pack(self, beta: Array, theta: Array) -> Float[Array, " position"]:
        """Undo `unpack`."""
        return jnp.concatenate([beta, theta.ravel()])
