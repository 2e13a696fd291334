"""A transition from one state to another, and the hazard that it has.

The cumulative hazard is `H(t) = G(u(t))`, where `G` is the family's transform and `u(t) = ∫ exp(η) h0`. Between a time
of entry and a later time, all of that is a function of four scalars, each linear in one block of parameters:

    eta    the linear predictor
    e      `H0` at entry; it is left out where it would not matter
    a      the rise of `H0` after entry
    d      `h0` at the later time, or the rise of `H0` across an interval that begins there

Where the predictor changes with time, `e`, `a` and `d` are sums of `piece_integral`, and `eta` has what is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.families import Family
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.runtime.arrays import namespace

Scalars = dict[str, Float[Array, "*rows"]]

# These scalars are linear in the baseline's coefficients, θ.
BASELINE = ("a", "d", "e")

# Given the starts and the stops of some pieces of time, this gives `∫ψ` across each, or `ψ` where one has no width.
Mass = Callable[[Array, Array], Float[Array, "*pieces bases"]]

# Gauss and Legendre's two points lie this share of an interval's width from its middle.
_GAUSS_OFFSET = 0.5 / 3**0.5


class Node(NamedTuple):
    """A node stands for the time from `start` to `stop`, and adds `piece_integral(x·β, mass·θ)` to `u`."""

    start: Float[Array, "*pieces"]
    stop: Float[Array, "*pieces"]
    x: Float[Array, "*pieces terms"]
    mass: Float[Array, "*pieces bases"]


class Transition(eqx.Module):
    """A transition has a baseline, a family, and shapes for any effects that change with time.

    A law's first transition has no `name`, and its parameters are the blocks `beta` and `theta`. The blocks and scalars
    of any other transition carry its name as a prefix, as in `death.beta` and `death.eta`.
    """

    basis: Basis
    family: Family
    shapes: TimeShapes | None = None
    name: str = eqx.field(static=True, default="")

    def named(self, part: str) -> str:
        """Return the full name of one of this transition's blocks or scalars."""
        return f"{self.name}.{part}" if self.name else part

    def scalars_in(self, scalars: Scalars) -> Scalars:
        """Pick this transition's scalars out of a law's, under their short names."""
        return {name: scalars[self.named(name)] for name in ("eta", *BASELINE) if self.named(name) in scalars}

    def covariates_at(self, x: Float[Array, "*pieces terms"], times: Float[Array, "*pieces"]) -> Array:
        """Return what multiplies `β` at these times, for the centred covariates `x`."""
        if self.shapes is None:
            return x
        return x * self.shapes.at(times)

    def nodes(self, x: Float[Array, "*pieces terms"], start: Array, stop: Array, mass: Mass) -> list[Node]:
        """Return the rule that integrates `exp(η) h0` across pieces of time on which `x` stays as it is.

        One node is exact unless an effect changes smoothly. Then there are two, whose weights come from the masses of
        the piece's halves. They keep the total, so a constant effect is exact. They also keep the first moment of a
        straight hazard, so the error falls with the fourth power of the width. A basis function can get a small
        negative weight at one node. Clipping it would cost that order, and the sum stays positive unless the risk
        differs 14-fold between the nodes.
        """
        middle = (start + stop) / 2
        if self.shapes is None or not self.shapes.is_smooth:
            return [Node(start, stop, self.covariates_at(x, middle), mass(start, stop))]

        xp = namespace(x, start, stop)
        width = stop - start
        halves = mass(xp.concatenate([start, middle]), xp.concatenate([middle, stop]))
        # Both halves of an instant have the whole of `ψ`.
        share = xp.where(width > 0, 1, 0.5)[..., None]
        first_half, second_half = (share * half for half in xp.split(halves, 2))
        early_mass = (first_half + second_half) / 2 + (first_half - second_half) * (2 * _GAUSS_OFFSET)
        late_mass = first_half + second_half - early_mass
        return [
            Node(start, middle, self.covariates_at(x, middle - _GAUSS_OFFSET * width), early_mass),
            Node(middle, stop, self.covariates_at(x, middle + _GAUSS_OFFSET * width), late_mass),
        ]


def piece_integral(eta: Array, mass: Array) -> Array:
    """Return `∫ exp(η) h0` across a piece of time on which `η` is constant and `H0` rises by `mass`."""
    return namespace(eta, mass).exp(eta) * mass


def hazard_since_entry(family: Family, scalars: Scalars) -> Array:
    """Return the cumulative hazard since entry, `G(exp(η) (e + a)) - G(exp(η) e)`, without that subtraction."""
    risk = jnp.exp(scalars["eta"])
    if "e" not in scalars:
        return family.transform(risk * scalars["a"])
    return family.increment(risk * scalars["e"], risk * scalars["a"])


def with_rate(cumulative_hazard: Callable[[Scalars], Array], scalars: Scalars) -> tuple[Array, Array]:
    """Return a cumulative hazard and its derivative in time, which is the hazard. Each scalar `a` rises at rate `d`."""
    rises = {name: values for name, values in scalars.items() if name.rpartition(".")[2] == "a"}
    rates = {name: scalars[name.removesuffix("a") + "d"] for name in rises}
    return jax.jvp(lambda rises: cumulative_hazard(scalars | rises), (rises,), (rates,))
