"""The penalties on the coefficients, stacked into arrays, so that fits with different ones can share a program."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmpl.likelihood.penalties import Penalty, matrix_root
from jaxmpl.runtime.arrays import namespace, replace_fields


class Prior(NamedTuple):
    """A gamma prior on λ makes its rule `2λ (b'Sb + floor) = rank - ν + extra`. With zeros, that is plain REML."""

    floor: float = 0.0
    extra: float = 0.0


class CoefficientPenalties(eqx.Module):
    """Penalty `j` has the matrix `L'L`, where `L` is the rows of `root` whose entry in `owners` is `j`.

    Attributes:
        smoothing: Each penalty's λ, or zero where it is `chosen`.
        chosen: Whether each λ is chosen from the data.
        priors: Each penalty's `Prior`, as a row.
        sought: Whether the search for λ must run.
        supports: The columns of `x` that each penalty bears on.
    """

    root: Float[Array | np.ndarray, "contrasts columns"]
    owners: Int[Array | np.ndarray, " contrasts"]
    smoothing: tuple[ArrayLike, ...]
    chosen: Bool[Array | np.ndarray, " penalties"]
    priors: Float[Array | np.ndarray, "penalties 2"]
    sought: bool = eqx.field(static=True)
    supports: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of penalties."""
        return len(self.chosen)

    @property
    def columns(self) -> list[int]:
        """The columns of `x` that the columns of `root` stand for."""
        return sorted(set().union(*self.supports))

    @property
    def overlapping(self) -> list[bool]:
        """Whether each penalty shares a column with another."""
        uses = collections.Counter(column for support in self.supports for column in support)
        return [any(uses[column] > 1 for column in support) for support in self.supports]

    def at(self, smoothing: Sequence[float]) -> "CoefficientPenalties":
        """Return the same penalties with every λ given."""
        return replace_fields(self, smoothing=tuple(map(np.asarray, smoothing)), chosen=self.chosen & False)

    def moved(self, distance: int) -> "CoefficientPenalties":
        """Return the same penalties on the columns of `x` that stand so many places further on."""
        supports = tuple(tuple(column + distance for column in support) for support in self.supports)
        return dataclasses.replace(self, supports=supports)

    def padded(self, terms: int, count: int) -> "CoefficientPenalties":
        """Return `count` penalties, with a row and a column for each of so many `terms`. They must not overlap."""
        root = np.zeros((terms, terms))
        root[: len(self.root), self.columns] = self.root
        added = count - self.count
        smoothing = [np.asarray(value, float) for value in self.smoothing] + [np.zeros(())] * added
        return CoefficientPenalties(
            root=root,
            owners=np.pad(self.owners, (0, terms - len(self.owners))),
            smoothing=tuple(smoothing),
            chosen=np.pad(self.chosen, (0, added)),
            priors=np.pad(self.priors, ((0, added), (0, 0))),
            sought=True,
            supports=(tuple(range(terms)), *[()] * (count - 1)),
        )


def stacked(penalties: Sequence[Penalty], priors: Sequence[Prior] = ()) -> CoefficientPenalties | None:
    """Stack the penalties, or return `None` if there are none."""
    if not penalties:
        return None
    supports = tuple(penalty.columns for penalty in penalties)
    columns = sorted(set().union(*supports))
    roots = [_placed(matrix_root(penalty.matrix), penalty.columns, columns) for penalty in penalties]
    chosen = [penalty.smoothing is None for penalty in penalties]
    return CoefficientPenalties(
        root=namespace(roots).concatenate(roots),
        owners=np.repeat(np.arange(len(roots), dtype=np.int32), list(map(len, roots))),
        smoothing=tuple(np.zeros(()) if penalty.smoothing is None else penalty.smoothing for penalty in penalties),
        chosen=np.array(chosen),
        priors=np.array(priors or [Prior()] * len(penalties), float),
        sought=any(chosen),
        supports=supports,
    )


def joined(first: CoefficientPenalties, second: CoefficientPenalties) -> CoefficientPenalties:
    """Return the penalties of `first`, followed by those of `second`. Neither may be traced."""
    columns = sorted({*first.columns, *second.columns})
    return CoefficientPenalties(
        root=np.vstack([_placed(part.root, part.columns, columns) for part in (first, second)]),
        owners=np.append(first.owners, second.owners + first.count),
        smoothing=first.smoothing + second.smoothing,
        chosen=np.append(first.chosen, second.chosen),
        priors=np.vstack([first.priors, second.priors]),
        sought=first.sought or second.sought,
        supports=first.supports + second.supports,
    )


def _placed(root: Array | np.ndarray, own_columns: Sequence[int], all_columns: Sequence[int]) -> Array | np.ndarray:
    """Return the root with a column for each of `all_columns`, which is zero unless it is one of its own."""
    return root @ np.equal.outer(own_columns, all_columns).astype(root.dtype)
