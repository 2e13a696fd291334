"""The function that is maximized: a smooth one, less quadratic penalties, above lower bounds."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.runtime.arrays import reciprocal


class Expansion(NamedTuple):
    """An expansion describes a function to second order at one position.

    `information` is minus the Hessian, and need not be positive definite.
    """

    value: Float[Array, ""]
    gradient: Float[Array, " position"]
    information: Float[Array, "position position"]


class Groups(NamedTuple):
    """Groups are consecutive runs of unknowns, of one size, with no information between one run and another.

    The Newton equations are solved a group at a time.

    Attributes:
        first: The index of the first group's first unknown.
        number: How many groups there are.
        size: How many unknowns each has.
        contrasts: The first penalty has so many rows for each group in turn.
        concave: Whether the objective is promised to be concave in the unknowns of any one group.
        coupled: Whether there is information between the groups after all. The equations are then solved whole.
    """

    first: int = 0
    number: int = 0
    size: int = 0
    contrasts: int = 0
    concave: bool = False
    coupled: bool = False

    @property
    def unknowns(self) -> slice:
        """This slice of a position holds all the groups."""
        return slice(self.first, self.first + self.number * self.size)

    def holds(self, size: int) -> Bool[np.ndarray, " position"]:
        """Return which of `size` unknowns are in a group."""
        index = np.arange(size)
        return (index >= self.first) & (index < self.unknowns.stop)

    def of(self, vector: Float[Array, " position"]) -> Float[Array, "groups size"]:
        """Return the groups' entries of a vector, in a row for each group."""
        return vector[self.unknowns].reshape(self.number, self.size)

    def spread(
        self, values: Float[Array, "groups #size"], others: Float[Array, " position"]
    ) -> Float[Array, " position"]:
        """Return the vector `others`, with the groups' entries replaced by `values`."""
        inside = jnp.broadcast_to(values, (self.number, self.size)).ravel()
        return jnp.concatenate([others[: self.first], inside, others[self.unknowns.stop :]])


class Penalties(eqx.Module):
    """All the quadratic penalties of an objective are held together, as the rows of one matrix.

    Penalty `j` is `stiffness[j] |L position|² / 2`, where `L` is its own rows of `root`. A row times the position is a
    contrast. Any penalty may bear on unknowns that have a bound.

    Attributes:
        root: The rows of every penalty.
        rounding_weights: `rounding_weights @ |position|` bounds the rounding error of `root @ position`.
        owners: The penalty of every row, or `None` if there is only one penalty.
        first: So many rows, at the top, are penalty 0.
        count: The number of penalties.
    """

    root: Float[Array, "contrasts position"]
    rounding_weights: Float[Array, "contrasts position"]
    owners: Int[Array, " contrasts"] | None
    first: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def members(self) -> Float[Array, "penalties contrasts"]:
        """This matrix has ones where a row belongs to a penalty, so a product with it sums over each penalty's rows."""
        if self.owners is None:
            # NumPy's array is a constant of the trace, and costs no operation.
            return cast(Array, np.ones((1, self.first), self.root.dtype))
        return (self.owners == jnp.arange(self.count)[:, None]).astype(self.root.dtype)

    def by_row(self, values: Float[Array, " penalties"]) -> Float[Array, " contrasts"]:
        """Return each penalty's value, repeated for its rows."""
        if self.owners is None:
            return jnp.broadcast_to(values[0], self.first)
        return values[self.owners]

    def as_stiff_as(self, information: Float[Array, " position"]) -> Float[Array, " penalties"]:
        """Return the stiffness at which each penalty matches this information on its unknowns, on average."""
        diagonals = self._diagonals()
        sum_of_ratios = jnp.sum(information * reciprocal(diagonals), axis=1)
        penalized_count = jnp.sum(diagonals > 0, axis=1).astype(diagonals.dtype)
        return sum_of_ratios / penalized_count

    def typically_as_stiff_as(self, information: Float[Array, " position"]) -> Float[Array, " penalties"]:
        """Return `as_stiff_as` by the geometric mean, which one unknown with far more information does not sway."""
        ratios = information * reciprocal(self._diagonals())
        counted = (ratios > 0).astype(ratios.dtype)
        log_ratios = jnp.log(jnp.where(ratios > 0, ratios, 1))
        return jnp.exp(jnp.sum(log_ratios, axis=1) * reciprocal(jnp.sum(counted, axis=1)))

    def rounding(self, position: Float[Array, " position"]) -> Float[Array, " contrasts"]:
        """Return a bound on the rounding error of each contrast at this position."""
        return self.rounding_weights @ jnp.abs(position)

    def beyond_rounding(
        self, contrasts: Float[Array, " contrasts"], position: Float[Array, " position"]
    ) -> Float[Array, " contrasts"]:
        """Return the size of each contrast beyond what rounding can cause. Stiff rows would magnify that rounding."""
        return jnp.maximum(jnp.abs(contrasts) - self.rounding(position), 0)

    def _diagonals(self) -> Float[Array, "penalties position"]:
        """Return the diagonal of each penalty's matrix `L'L`."""
        return self.members @ self.root**2


def stack_penalties(
    parts: Sequence[tuple[Array, np.ndarray]], size: int, owners: Array | None = None, count: int = 1
) -> Penalties:
    """Return the penalties whose rows are these roots, each placed on the unknowns that it bears on.

    Args:
        parts: Pairs of a root and the indices of its unknowns, which have a row for each copy of the root.
            The first root, with all its copies, is one penalty.
        size: The number of unknowns.
        owners: The penalty of each row after those of the first root, counted from 1.
        count: The number of penalties.
    """
    roots = []
    rounding_weights = []
    for root, unknowns in parts:
        magnitude = jnp.abs(lax.stop_gradient(root))
        # A solve leaves the rounding of the larger unknowns in the smallest too.
        rounding = 4 * jnp.finfo(root.dtype).eps * (magnitude + jnp.mean(magnitude, axis=1, keepdims=True))
        roots.append(_placed(root, unknowns, size))
        rounding_weights.append(_placed(rounding, unknowns, size))

    first_rows = len(roots[0])
    if owners is not None:
        owners = jnp.pad(owners, (first_rows, 0))
    return Penalties(
        root=jnp.concatenate(roots),
        rounding_weights=jnp.concatenate(rounding_weights),
        owners=owners,
        first=first_rows,
        count=count,
    )


def _placed(
    root: Float[Array, "rows columns"], unknowns: Int[np.ndarray, "copies columns"], size: int
) -> Float[Array, "contrasts size"]:
    """Return the copies of `root` one below another, each with its columns at its `unknowns` and zeros elsewhere."""
    copies, columns = unknowns.shape
    # An unknown that a copy does not bear on reads a column of zeros, which is added at the end.
    with_zeros = jnp.pad(root, ((0, 0), (0, 1)))
    source_column = np.full((copies, size), columns)
    np.put_along_axis(source_column, unknowns, np.arange(columns), axis=1)
    by_copy = with_zeros[:, source_column].swapaxes(0, 1)
    return by_copy.reshape(copies * len(root), size)


class Objective(eqx.Module):
    """An objective is a function of one vector, to be maximized. It need not be concave, and it can be differentiated.

    A subclass gives the part without the penalties, in units in which the unknowns are of moderate size.

    Attributes:
        lower: Each unknown's bound, or `-inf`.
        penalties: The quadratic penalties, apart from their weights.
        stiffness: The present weight of each penalty, `2λ`.
        groups: The runs of unknowns whose Newton equations can be solved apart.
        is_held: Marks any unknowns that must stay at their bounds, whatever their gradient.
    """

    lower: Float[Array, " position"]
    penalties: Penalties
    stiffness: Float[Array, " penalties"]
    groups: Groups = eqx.field(static=True)
    is_held: Bool[Array, " position"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def unpenalized(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """Return the value without the penalties."""

    @abc.abstractmethod
    def expand(self, position: Float[Array, " position"], store: bool = False) -> Expansion:
        """Return `unpenalized` to second order. With `store`, the result is not going to be differentiated."""

    def __call__(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """Return the value to maximize, which includes the penalties."""
        return self.unpenalized(position) - self.penalty(position)

    def at(self, log_stiffness: Float[Array, " penalties"]) -> Self:
        """Return the same objective, with other weights on its penalties."""
        return dataclasses.replace(self, stiffness=jnp.exp(log_stiffness))

    @property
    def imprecision(self) -> float:
        """Each term of the value may disagree with the gradient by this much, beyond rounding."""
        return 0.0

    @property
    def bounded(self) -> Bool[Array, " position"]:
        """These unknowns have a lower bound."""
        return self.lower > -jnp.inf

    @property
    def may_run_off(self) -> Bool[np.ndarray, " position"]:
        """These unknowns may be left open, or be far out, without a fault in the fit."""
        return self.groups.holds(len(self.lower))

    @property
    def log_rates(self) -> Bool[np.ndarray, " position"]:
        """These unknowns are much like the logarithms of Poisson rates. Marking them saves steps."""
        return np.zeros(len(self.lower), bool)

    @property
    def row_stiffness(self) -> Float[Array, " contrasts"]:
        """Each row of the penalties has the stiffness of the penalty that it belongs to."""
        return self.penalties.by_row(self.stiffness)

    def project(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return the nearest position within the bounds."""
        is_outside = position < self.lower
        if self.is_held is not None:
            is_outside |= self.is_held
        return jnp.where(is_outside, self.lower, position)

    def height(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return how far each unknown is above its bound, or zero if it has none."""
        return jnp.where(self.bounded, position - self.lower, 0)

    def extent(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return how high each bounded unknown could plausibly be.

        In a group, that is as high as all of the group together. Elsewhere it is one more than the present height.
        """
        height = self.height(position)
        group_totals = jnp.sum(self.groups.of(height), axis=1, keepdims=True)
        return self.groups.spread(group_totals, 1 + height)

    def penalty(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """Return the sum of the penalties."""
        contrasts = self.penalties.beyond_rounding(self.penalties.root @ position, position)
        return jnp.sum(self.row_stiffness * contrasts**2) / 2

    def penalty_gradient(self, position: Float[Array, " position"]) -> Float[Array, " position"]:
        """Return the gradient of the sum of the penalties."""
        contrasts = self.penalties.root @ position
        return (self.row_stiffness * contrasts) @ self.penalties.root

    def penalty_noise(self, position: Float[Array, " position"]) -> Float[Array, ""]:
        """Return a bound on the rounding error of `penalty`."""
        contrasts = self.penalties.beyond_rounding(self.penalties.root @ position, position)
        return 2 * jnp.sum(self.row_stiffness * contrasts * self.penalties.rounding(position))

    def downward_pull(self, position: Array, gradient: Array) -> Float[Array, " position"]:
        """Return the sum of the negative terms of the `gradient`, which scales a multiplicative step.

        With any positive numbers the step ascends, so a subclass need not replace this stand-in.
        """
        return jnp.abs(gradient) + 1
