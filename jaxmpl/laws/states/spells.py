"""A spell is a stretch of time at risk of one transition. Its likelihood is that of an ordinary row.

A subject has a spell of each transition in each scenario. The scenarios are on the leading axes of every array, and the
subjects on the last. An axis on which nothing differs keeps a length of 1, which saves most of the memory.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.basis.base import Basis, hazard_terms, rise_terms
from jaxmpl.hazards.transition import Scalars, Transition, piece_integral
from jaxmpl.likelihood.design import time_unit
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import reciprocal

# A rule sees each basis function if it misses no integral by more than this share of the largest.
_LARGEST_MISS = 0.5


class Window(NamedTuple):
    """An event lies between `left` and `right`. Its times in the scenarios are the nodes of a rule with `weights`."""

    left: Float[Array, " rows"]
    right: Float[Array, " rows"]
    weights: Float[Array, "nodes rows"]


class Spells(NamedTuple):
    """These spells run from `start` to `stop`. Those that are `exact` end in the event, and the others are censored.

    Attributes:
        event_time: This equals `stop` wherever a spell is `exact`. It may have shorter axes.
        window: The interval across which the event's time is integrated, if it is.
    """

    start: Float[Array, "*#scenarios rows"]
    stop: Float[Array, "*#scenarios rows"]
    event_time: Float[Array, "*#scenarios rows"]
    exact: Bool[Array, "*scenarios rows"]
    window: Window | None = None


class Columns(NamedTuple):
    """These are what multiplies `β`, and what multiplies `θ`."""

    x: Float[Array, "terms *spells"]
    basis: Float[Array, "bases *spells"]

    def in_units(self, beta_units: Array, theta_units: Array) -> "Columns":
        """Return the columns for parameters in other units."""
        return Columns(_scaled(self.x, beta_units), _scaled(self.basis, theta_units))

    def integral(self, params: Params, strata: Int[Array, " rows"] | None) -> Float[Array, " *spells"]:
        """Return `exp(η)` times the baseline's part."""
        return piece_integral(jnp.tensordot(params.beta, self.x, 1), _of_baseline(params.theta, self.basis, strata))


class SteadySpells(eqx.Module):
    """This is the design of spells with one linear predictor for all time, whose scalars are linear in the parameters.

    Attributes:
        x: The covariates.
        rise: What multiplies `θ` in the rise of `H0` across the spell.
        rate: The same for `h0` at the event, for each `span` of time.
    """

    x: Float[Array, "terms *spells"]
    rise: Float[Array, "bases *spells"]
    rate: Float[Array, "bases *spells"]
    exact: Bool[Array, " *spells"]
    span: Float[Array, ""]

    def in_units(self, beta_units: Array, theta_units: Array) -> Self:
        """Return the design for parameters in other units."""
        rise = _scaled(self.rise, theta_units)
        rate = _scaled(self.rate, theta_units)
        return type(self)(_scaled(self.x, beta_units), rise, rate, self.exact, self.span)

    def scalars(self, params: Params, strata: Int[Array, " rows"] | None) -> Scalars:
        """Return the scalars of every spell, from this transition's own parameters."""
        return {
            "eta": jnp.tensordot(params.beta, self.x, 1),
            "a": _of_baseline(params.theta, self.rise, strata),
            "d": _of_baseline(params.theta, self.rate, strata),
        }

    def matrices(self) -> dict[str, Float[Array, "_ spells"]]:
        """Return the matrices of an ordinary design, with a row for every spell."""
        shape = self.exact.shape
        matrices = {"eta": self.x, "a": self.rise, "d": self.rate}
        return {
            name: jnp.broadcast_to(matrix, (len(matrix), *shape)).reshape(len(matrix), math.prod(shape))
            for name, matrix in matrices.items()
        }


class ChangingSpells(eqx.Module):
    """This is the design of spells whose effects change with time, along the cells of the transition's shapes.

    The integral from time 0 is that of some whole cells, which a subject's scenarios share, and of a part of one more.

    Attributes:
        cells: The nodes of every whole cell.
        is_passed: Marks the cells that end within each spell.
        to_start: The nodes from the beginning of the cell in which a spell starts, up to its start.
        to_stop: The same up to its stop.
        event: The columns of the hazard at the event, for each `span` of time.
    """

    cells: list[Columns]
    is_passed: Bool[Array, "*scenarios cells rows"]
    to_start: list[Columns]
    to_stop: list[Columns]
    event: Columns
    exact: Bool[Array, " *spells"]
    span: Float[Array, ""]

    def in_units(self, beta_units: Array, theta_units: Array) -> Self:
        """Return the design for parameters in other units."""

        def scaled(nodes: list[Columns]) -> list[Columns]:
            return [node.in_units(beta_units, theta_units) for node in nodes]

        return type(self)(
            cells=scaled(self.cells),
            is_passed=self.is_passed,
            to_start=scaled(self.to_start),
            to_stop=scaled(self.to_stop),
            event=self.event.in_units(beta_units, theta_units),
            exact=self.exact,
            span=self.span,
        )

    def scalars(self, params: Params, strata: Int[Array, " rows"] | None) -> Scalars:
        """Return the scalars of every spell. The linear predictor is inside `a` and `d`."""

        def integral(nodes: list[Columns]) -> Array:
            return sum((node.integral(params, strata) for node in nodes[1:]), nodes[0].integral(params, strata))

        of_cells = integral(self.cells)
        of_passed_cells = jnp.einsum("...cr,cr->...r", self.is_passed.astype(of_cells.dtype), of_cells)
        rise = of_passed_cells + integral(self.to_stop) - integral(self.to_start)
        return {"eta": jnp.zeros_like(rise), "a": rise, "d": self.event.integral(params, strata)}


SpellDesign = SteadySpells | ChangingSpells


def design_of_spells(
    transition: Transition, x: Float[Array, "rows terms"], spells: Spells, edges: Array | None = None
) -> SpellDesign:
    """Evaluate a transition's basis and shapes on its spells. Any `edges` cut the shapes' cells more finely."""
    basis = transition.basis
    span = time_unit(basis)
    n_axes = spells.exact.ndim
    start, stop, event_time = (jnp.array(times, ndmin=n_axes) for times in spells[:3])
    rate = _hazard_at_events(basis, event_time, spells.window) * span
    if transition.shapes is None:
        rise = rise_terms(basis, start, stop)
        return SteadySpells(_columns_first(jnp.array(x, ndmin=n_axes + 1)), rise, rate, spells.exact, span)

    edges = jnp.pad(transition.shapes.edges if edges is None else edges, (1, 0))
    cell_ends = edges[1:, None]

    def mass(start: Array, stop: Array) -> Array:
        return jnp.moveaxis(rise_terms(basis, start, stop), 0, -1)

    def nodes_across(start: Array, stop: Array) -> list[Columns]:
        nodes = transition.nodes(x, start, stop, mass)
        return [Columns(_columns_first(node.x), _columns_first(node.mass)) for node in nodes]

    def nodes_of_last_cell(times: Array) -> list[Columns]:
        cell_start = jnp.max(jnp.where(cell_ends < times[..., None, :], cell_ends, 0), axis=-2)
        return nodes_across(cell_start, times)

    return ChangingSpells(
        cells=nodes_across(edges[:-1, None], cell_ends),
        is_passed=(start[..., None, :] <= cell_ends) & (cell_ends < stop[..., None, :]),
        to_start=nodes_of_last_cell(start),
        to_stop=nodes_of_last_cell(stop),
        event=Columns(_columns_first(transition.covariates_at(x, event_time)), rate),
        exact=spells.exact,
        span=span,
    )


def _hazard_at_events(basis: Basis, times: Array, window: Window | None) -> Float[Array, "bases *spells"]:
    """Return each basis function at the times, scaled so that the rule gives its exact integral across the window.

    Otherwise a large sample could raise its likelihood with a hazard that has a peak at every node. In a window with
    many more knots than nodes, the rule is right only for their smooth sum, and the values are left as they are.
    So are a parametric baseline's, which can have no such peaks.
    """
    values = hazard_terms(basis, times)
    if window is None or basis.is_parametric:
        return values
    left, right = (jnp.array(edge, ndmin=times.ndim) for edge in (window.left, window.right))
    integrals = rise_terms(basis, left, right)
    by_rule = jnp.sum(values * window.weights, axis=-2, keepdims=True)
    # Across a very short window the rule is exact, and the difference of two integrals is mostly rounding.
    is_wide = right - left > right * jnp.finfo(times.dtype).eps ** (1 / 3)
    largest_miss = jnp.max(jnp.abs(by_rule - integrals), axis=0)
    sees_each_function = largest_miss < _LARGEST_MISS * jnp.max(integrals, axis=0)
    return values * jnp.where(is_wide & sees_each_function, integrals * reciprocal(by_rule), 1)


def _columns_first(array: Array) -> Array:
    return jnp.moveaxis(array, -1, 0)


def _scaled(matrix: Array, units: Float[Array, " columns"]) -> Array:
    return matrix * jnp.expand_dims(units, tuple(range(1, matrix.ndim)))


def _of_baseline(theta: Float[Array, "strata bases"], matrix: Array, strata: Int[Array, " rows"] | None) -> Array:
    """Return the matrix times the `θ` of each subject's stratum."""
    by_stratum = jnp.tensordot(theta, matrix, 1)
    if strata is None:
        return by_stratum[0]
    codes = jnp.expand_dims(jnp.arange(len(theta)), tuple(range(1, by_stratum.ndim)))
    return jnp.sum(jnp.where(codes == strata, by_stratum, 0), axis=0)
