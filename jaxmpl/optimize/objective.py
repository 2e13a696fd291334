"""What is maximized: a smooth function, less quadratic penalties, above lower bounds."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.runtime.arrays import reciprocal


class Expansion(NamedTuple):
    """A function to second order. `information` is minus its Hessian, and need not be positive definite."""

    value: Float[Array, ""]
    gradient: Float[Array, " position"]
    information: Float[Array, "position position"]


class Groups(NamedTuple):
    """A `number` of runs of `size` unknowns, from index `first`, with no information between one run and another.

    The first penalty has `contrasts` rows for each run in turn. The Newton equations are solved a group at a time.
    `concave` promises that the objective is concave in the unknowns of any one group. If the runs are `coupled`,
    there is information between them after all, and the equations are solved whole.
    """

    first: int = 0
    number: int = 0
    size: int = 0
    contrasts: int = 0
    concave: bool = False
    coupled: bool = False

    @property
    def unknowns(self) -> slice:
        return slice(self.first, self.first + self.number * self.size)

    def holds(self, size: int) -> Bool[np.ndarray, " position"]:
        """Which of `size` unknowns are in a group."""
        return (np.arange(size) >= self.first) & (np.arange(size) < self.unknowns.stop)

    def of(self, vector: Float[Array, " position"]) -> Float[Array, "groups size"]:
        """The groups' entries, a row for each."""
        return vector[self.unknowns].reshape(self.number, self.size)

    def spread(self, values: Float[Array, "groups #size"], others: Float[Array, " position"]) -> Array:
        """`others`, with the groups' entries replaced."""
        inside = jnp.broadcast_to(values, (self.number, self.size)).ravel()
        return jnp.concatenate([others[: self.first], inside, others[self.unknowns.stop :]])


class Penalties(eqx.Module):
    """Penalty `j` is `stiffness[j] |L position|² / 2`, where `L` is its own rows of `root`.

    The `first` so many rows are penalty 0, which alone may bear on unknowns that have a bound. `owners` has the penalty
    of every row, if their `count` is more than 1. `slop @ |position|` bounds the rounding of `root @ position`.
    """

    root: Float[Array, "contrasts position"]
    slop: Float[Array, "contrasts position"]
    owners: Int[Array, " contrasts"] | None
    first: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def members(self) -> Any:
        """Ones where a row belongs to a penalty."""
        if self.owners is None:
            return np.ones((1, self.first), self.root.dtype)
        return (self.owners == jnp.arange(self.count)[:, None]).astype(self.root.dtype)

    def by_row(self, values: Float[Array, " penalties"]) -> Float[Array, " contrasts"]:
        """Each penalty's value, repeated for its rows."""
        return jnp.broadcast_to(values[0], self.first) if self.owners is None else values[self.owners]

    def as_stiff_as(self, information: Float[Array, " position"]) -> Float[Array, " penalties"]:
        """The stiffness at which each penalty matches this information on its unknowns, on average."""
        diagonal = self.members @ self.root**2
        return jnp.sum(information * reciprocal(diagonal), axis=1) / jnp.sum(diagonal > 0, axis=1).astype(
            diagonal.dtype
        )

    def typically_as_stiff_as(self, information: Float[Array, " position"]) -> Float[Array, " penalties"]:
        """`as_stiff_as`, by the geometric mean, which one unknown with far more information does not sway."""
        ratios = information * reciprocal(self.members @ self.root**2)
        counted = (ratios > 0).astype(ratios.dtype)
        logs = jnp.log(jnp.where(ratios > 0, ratios, 1))
        return jnp.exp(jnp.sum(logs, axis=1) * reciprocal(jnp.sum(counted, axis=1)))

    def rounding(self, position: Float[Array, " position"]) -> Float[Array, " contrasts"]:
        return self.slop @ jnp.abs(position)

    def resolved(self, rough: Float[Array, " contrasts"], position: Array) -> Float[Array, " contrasts"]:
        """The size of `rough` beyond what rounding can cause. Stiff rows would magnify that rounding."""
        return jnp.maximum(jnp.abs(rough) - self.rounding(position), 0)


def stack_penalties(
    parts: Sequence[tuple[Array, np.ndarray]], size: int, owners: Array | None = None, count: int = 1
) -> Penalties:
    """From roots, and the unknowns that each bears on: a row of them for each copy of the root.

    The first root is one penalty. The rows after it belong to their `owners`, counted from 1.
    """
    roots, slops = [], []
    for root, unknowns in parts:
        # A solve leaves the rounding of the larger unknowns in the smallest too.
        magnitude = jnp.abs(lax.stop_gradient(root))
        slop = 4 * jnp.finfo(root.dtype).eps * (magnitude + jnp.mean(magnitude, axis=1, keepdims=True))
        roots.append(_placed(root, unknowns, size))
        slops.append(_placed(slop, unknowns, size))
    owners = None if owners is None else jnp.pad(owners, (len(roots[0]), 0))
    return Penalties(jnp.concatenate(roots), jnp.concatenate(slops), owners, len(roots[0]), count)


def _placed(root: Float[Array, "rows columns"], unknowns: np.ndarray, size: int) -> Float[Array, "contrasts size"]:
    copies, columns = unknowns.shape
    source = np.full((copies, size), columns)
    np.put_along_axis(source, unknowns, np.arange(columns), axis=1)
    return jnp.pad(root, ((0, 0), (0, 1)))[:, source].swapaxes(0, 1).reshape(copies * len(root), size)


class Objective(eqx.Module):
    """A function of one vector, to be maximized. It need not be concave, and it can be differentiated.

    A subclass gives the part without the penalties, in units in which the unknowns are of moderate size.

    Attributes:
        lower: Each unknown's bound, or `-inf`.
        stiffness: The present weight of each penalty, `2λ`.
    """

    lower: Float[Array, " position"]
    penalties: Penalties
    stiffness: Float[Array, " penalties"]
    groups: Groups = eqx.field(static=True)

    @abc.abstractmethod
    def unpenalized(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """The value without the penalties."""

    @abc.abstractmethod
    def expand(self, position: Float[Array, " position"], store: bool = False) -> Expansion:
        """`unpenalized` to second order. With `store`, the result is not going to be differentiated."""

    def __call__(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """The value to maximize."""
        return self.unpenalized(position) - self.penalty(position)

    def at(self, log_stiffness: Float[Array, " penalties"]) -> Self:
        """The same objective, with other weights on its penalties."""
        return dataclasses.replace(self, stiffness=jnp.exp(log_stiffness))

    @property
    def imprecision(self) -> float:
        """By how much each term of the value may disagree with the gradient, beyond rounding."""
        return 0.0

    @property
    def bounded(self) -> Bool[Array, " position"]:
        return self.lower > -jnp.inf

    @property
    def row_stiffness(self) -> Float[Array, " contrasts"]:
        return self.penalties.by_row(self.stiffness)

    def project(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """The nearest position within the bounds."""
        return jnp.where(position < self.lower, self.lower, position)

    def height(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """How far each unknown is above its bound; zero if it has none."""
        return jnp.where(self.bounded, position - self.lower, 0)

    def extent(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """How high a bounded unknown could plausibly be: as high as all of its group together."""
        height = self.height(position)
        return self.groups.spread(jnp.sum(self.groups.of(height), axis=1, keepdims=True), 1 + height)

    def penalty(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """The sum of the penalties."""
        rough = self.penalties.resolved(self.penalties.root @ position, position)
        return jnp.sum(self.row_stiffness * rough**2) / 2

    def penalty_gradient(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        return (self.row_stiffness * (self.penalties.root @ position)) @ self.penalties.root

    def penalty_noise(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """A bound on the rounding error of `penalty`."""
        rough = self.penalties.resolved(self.penalties.root @ position, position)
        return 2 * jnp.sum(self.row_stiffness * rough * self.penalties.rounding(position))

    def downward_pull(self, position: Array, gradient: Array) -> Float[Array, " position"]:
        """The negative terms of the `gradient`, which scale a multiplicative step. Any positive numbers will ascend."""
        return jnp.abs(gradient) + 1
