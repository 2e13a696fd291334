"""The score and the information of a law that combines spells, by the chain rule.

A subject's log-likelihood is a function of those of its spells, each of which is an ordinary row. So its Hessian has
two parts. Within spells, each one's own Hessian is multiplied by that function's slope. Between spells, each pair of
their scores is multiplied by its curvature.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmpl.hazards.transition import Scalars
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.spells import SpellDesign
from jaxmpl.likelihood.derivatives import RowDerivatives, assembled, contracted, row_derivatives, row_scores
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import materialized

T = TypeVar("T")
Operand = TypeVar("Operand")

# A law's `combine` takes the log-likelihoods of each transition's spells, and the marks.
Combine = Callable[[list[Array], dict[str, Array]], Float[Array, " rows"]]


class Differentiated(NamedTuple):
    """These are one tile's spells, and their derivatives before any weight. Each list goes by transition.

    Attributes:
        params: Each transition's own parameters.
        designs: Its spells, as the rows of an ordinary design.
        derivatives: The derivatives of each of those rows in its scalars.
        spell_logliks: The log-likelihood of each spell.
        slopes: The derivative in that of the subject's log-likelihood.
        logliks: Each subject's log-likelihood.
    """

    params: list[Params]
    designs: list[Design]
    derivatives: list[RowDerivatives]
    spell_logliks: list[Float[Array, "*spells rows"]]
    slopes: list[Float[Array, "spells rows"]]
    logliks: Float[Array, " rows"]

    def spell_scores(self) -> list[Float[Array, "_ spells rows"]]:
        """Return the score of each spell, in its own transition's parameters."""
        parts = zip(self.designs, self.params, self.derivatives, self.slopes, strict=True)
        return [
            row_scores(design, own, derivatives.first).reshape(-1, *slopes.shape)
            for design, own, derivatives, slopes in parts
        ]

    def subject_scores(self) -> Float[Array, "position rows"]:
        """Return the score of each subject, in the order of the transitions."""
        pairs = zip(self.spell_scores(), self.slopes, strict=True)
        return jnp.concatenate([jnp.sum(scores * slopes, axis=1) for scores, slopes in pairs])

    def information_within_spells(self, weights: Float[Array, " rows"]) -> Float[Array, "position position"]:
        """Return the first part of the information, in the order of the transitions."""
        blocks = []
        for design, own, derivatives, slopes in zip(
            self.designs, self.params, self.derivatives, self.slopes, strict=True
        ):
            weighted = jax.tree.map(functools.partial(jnp.multiply, (slopes * weights).ravel()), derivatives)
            _, information = assembled(contracted(design, own, weighted), own)
            blocks.append(information)
        return block_diag(*blocks)


def differentiated(combine: Combine, tile: Design, own_params: list[Params], store: bool) -> Differentiated:
    """Differentiate each spell in its scalars, and each subject in its spells."""
    assert tile.spells is not None and tile.marks is not None
    all_spells = tile.spells
    marks = tile.marks
    designs = []
    all_scalars = []
    for spells, own in zip(all_spells, own_params, strict=True):
        rows, scalars = spell_rows(tile, spells, own)
        designs.append(rows._replace(matrices=spells.matrices()))
        all_scalars.append(scalars)

    def differentiate(all_scalars: list[Scalars]) -> tuple[list[RowDerivatives], list[Array], list[Array], Array]:
        derivatives = [
            row_derivatives(OrdinaryLaw(), design, jnp.ones_like(design.weights), scalars)
            for design, scalars in zip(designs, all_scalars, strict=True)
        ]
        of_spells = [per_unit_of_time(own.loglik, spells) for own, spells in zip(derivatives, all_spells, strict=True)]
        logliks, pullback = jax.vjp(lambda of_spells: combine(of_spells, marks), of_spells)
        (slopes,) = pullback(jnp.ones_like(logliks))
        return derivatives, of_spells, [own.reshape(-1, len(logliks)) for own in slopes], logliks + marks["constant"]

    return Differentiated(own_params, designs, *_computed(differentiate, all_scalars, tile, store))


def hessian_between_spells(
    combine: Combine, tile: Design, spells: Differentiated, store: bool
) -> Float[Array, "position position"]:
    """Return the second part of the Hessian, by autodiff of `combine`. Its cost suits a few spells to a subject."""
    assert tile.marks is not None
    marks = tile.marks

    def curvature(logliks: Float[Array, "transitions spells rows"]) -> Array:
        slopes = jax.grad(lambda logliks: tile.weights @ combine(list(logliks), marks))

        # Subjects are independent, so moving one spell of them all gives each its own second derivatives.
        return jax.jacfwd(lambda shift: slopes(logliks + shift[..., None]))(jnp.zeros_like(logliks[..., 0]))

    by_pair = jnp.moveaxis(_computed(curvature, jnp.stack(spells.spell_logliks), tile, store), 2, -1)
    scores = spells.spell_scores()

    def block(one: int, other: int) -> Array:
        moved = jnp.sum(scores[one][:, :, None] * by_pair[one, :, other], axis=1)
        return moved.reshape(len(moved), -1) @ scores[other].reshape(len(scores[other]), -1).T

    transitions = range(len(scores))
    return jnp.block([[block(one, other) for other in transitions] for one in transitions])


def spell_rows(tile: Design, spells: SpellDesign, params: Params) -> tuple[Design, Scalars]:
    """Return one transition's spells as the rows of an ordinary design with no matrices, and their scalars.

    Where the hazard is zero at an event, that scenario has no chance, yet the chance has a slope. A tiny hazard in its
    place lets the logarithm carry that slope.
    """

    def of_each_spell(values: Array) -> Array:
        return jnp.broadcast_to(values, spells.exact.shape).ravel()

    scalars = {name: of_each_spell(values) for name, values in spells.scalars(params, tile.strata).items()}
    tiny_hazard = jnp.finfo(scalars["d"].dtype).eps ** 0.5
    scalars["d"] = jnp.where(scalars["d"] > 0, scalars["d"], scalars["d"] + tiny_hazard)
    exact = spells.exact.ravel()
    rows = Design(
        matrices={},
        offset=jnp.zeros_like(scalars["d"]),
        weights=of_each_spell(tile.weights),
        exact=exact,
        interval=jnp.zeros_like(exact),
        strata=None if tile.strata is None else of_each_spell(tile.strata),
    )
    return rows, scalars


def per_unit_of_time(logliks: Float[Array, " spells"], spells: SpellDesign) -> Float[Array, "*scenarios rows"]:
    """Return the log-likelihoods by scenario, with each event's hazard for a unit of time and not for a span."""
    return logliks.reshape(spells.exact.shape) - jnp.where(spells.exact, jnp.log(spells.span), 0)


def _computed(function: Callable[[Operand], T], operand: Operand, tile: Design, store: bool) -> T:
    if store:
        return materialized(function, operand, jnp.any(tile.weights > 0))
    return function(operand)
