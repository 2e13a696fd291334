"""One row's log-likelihood. Every fit, score and Hessian comes from this one function."""

import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.families import Family, is_linear
from jaxmpl.likelihood.time_shapes import TimeShapes

Scalars = dict[str, Float[Array, " rows"]]

# The scalars that are linear in θ.
BASELINE = ("a", "d", "e")


class Addition(NamedTuple):
    """A vector of parameters beyond `β` and `θ`. It gives each row one more scalar, `columns @ vector`.

    The likelihood does not depend on the sign of an `even` one. So zero is always a stationary point, which a fit
    can end at, but must not start from.
    """

    columns: Float[Array, "rows size"]
    start: ArrayLike = 0.0
    lower: ArrayLike = -jnp.inf
    even: bool = False

    def restart(self, earlier: Float[Array, " size"]) -> Float[Array, " size"]:
        """Where to start from, given an earlier fit's value. An even one that has a bound is held there."""
        if not self.even:
            return earlier
        return jnp.where(jnp.isfinite(self.lower), self.lower, jnp.maximum(earlier, jnp.asarray(self.start) / 2))


class RowModel(eqx.Module):
    """A row's log-likelihood, from a few scalars that are each linear in one vector of parameters.

        eta    the linear predictor
        e      `H0` at entry; absent where it would not matter
        a      the rise of `H0` from entry to `left`
        d      `h0` at an exact time, or the rise of `H0` across an interval

    With the last three multiplied by `exp(η)`, and `u = e + a`, it is

        G(e) - G(u)  +  [exact] log(d G'(u))  +  [interval] log(1 - exp(G(u) - G(u + d)))

    No two survival probabilities are subtracted. A model with further parameters is a subclass that lists them
    in `additions`, and finds their scalars under the same names in `log_likelihood`. `shapes` lets effects change
    with time.
    """

    family: Family
    shapes: TimeShapes | None = eqx.field(default=None, kw_only=True)

    # For each row, by how much the log-likelihood may disagree with its score, beyond rounding.
    imprecision: ClassVar[float] = 0.0

    # Whether the default baseline goes on after the last event.
    has_tail: ClassVar[bool] = True

    def latest_events(self, rows: Rows) -> Float[Array, " rows"]:
        """The right ends, as they count in placing the default baseline."""
        return rows.right

    def settled(self, rows: Rows, basis: Basis) -> Self:
        """With whatever the model takes from the data before the fit."""
        return self

    def marks(self, rows: Rows) -> dict[str, Array]:
        """Constants of each row, by name, which `log_likelihood` finds among the scalars."""
        return {}

    def additions(self, rows: Rows) -> dict[str, Addition]:
        """The parameters that the model adds, by name."""
        return {}

    def log_likelihood(self, scalars: Scalars, exact: Bool[Array, " rows"], interval: Bool[Array, " rows"]) -> Array:
        """Of each row, before its weight."""
        family, eta, d = self.family, scalars["eta"], scalars["d"]
        # An event that is all but certain before the first visit stays so at any higher risk, which could overflow.
        highest = math.log(jnp.finfo(eta.dtype).max) / 3
        is_certain = interval & (scalars["a"] == 0) & (eta > highest) & (d > math.exp(-highest / 2))
        risk = jnp.exp(jnp.where(is_certain, highest, eta))
        a = risk * scalars["a"]
        if "e" in scalars:
            u, survived = risk * scalars["e"] + a, family.increment(risk * scalars["e"], a)
        else:
            u, survived = a, family.transform(a)
        across = -jnp.expm1(-family.increment(u, risk * d))
        chance = jnp.where(interval, across, jnp.where(exact, d * family.slope(u), 1))
        return jnp.where(exact, eta, 0) - survived + jnp.log(chance)

    @property
    def is_memoryless(self) -> bool:
        """Whether the log-likelihood is linear in `a`, and free of `e`, as under proportional hazards."""
        return type(self) is RowModel and is_linear(self.family)

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is sure to be concave in `θ`."""
        return type(self) is RowModel and self.is_memoryless

    @property
    def workspace(self) -> int:
        """The memory that a pass needs beyond the design, in columns of it."""
        return 0

    def plain(self) -> "RowModel":
        """The same family and shapes, with nothing added."""
        return RowModel(self.family, shapes=self.shapes)
