"""The penalties on the coefficients, stacked into arrays, so that fits with different ones can share a program."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.likelihood.penalties import Penalty, matrix_root
from jaxmpl.runtime.arrays import namespace, replace_fields


class Prior(NamedTuple):
    """A gamma prior on λ, which makes its rule `2λ (b'Sb + floor) = rank - ν + extra`. Zeros are plain REML."""

    floor: float = 0.0
    extra: float = 0.0


class Restraints(eqx.Module):
    """Penalty `j` has the matrix `L'L`, where `L` is the rows of `root` whose entry in `owners` is `j`.

    Attributes:
        smoothing: Each one's λ, or zero where it is `chosen`.
        priors: Each one's `Prior`, as a row.
        sought: Whether the search for λ must run.
        supports: The columns that each bears on.
    """

    root: Float[Array | np.ndarray, "contrasts columns"]
    owners: Int[Array | np.ndarray, " contrasts"]
    smoothing: tuple[Any, ...]
    chosen: Bool[Array | np.ndarray, " penalties"]
    priors: Float[Array | np.ndarray, "penalties 2"]
    sought: bool = eqx.field(static=True)
    supports: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def columns(self) -> list[int]:
        """Those of `root`."""
        return sorted(set().union(*self.supports))

    @property
    def overlapping(self) -> list[bool]:
        """Whether each penalty shares a column with another."""
        uses = collections.Counter(column for own in self.supports for column in own)
        return [any(uses[column] > 1 for column in own) for own in self.supports]

    def at(self, smoothing: Sequence[float]) -> "Restraints":
        """With every λ given."""
        return replace_fields(self, smoothing=tuple(map(np.asarray, smoothing)), chosen=self.chosen & False)

    def padded(self, terms: int, count: int) -> "Restraints":
        """With a row and a column for each of so many `terms`, and `count` penalties. They must not overlap."""
        root, added = np.zeros((terms, terms)), count - len(self.chosen)
        root[: len(self.root), self.columns] = self.root
        return Restraints(
            root,
            np.pad(self.owners, (0, terms - len(self.owners))),
            (*(np.asarray(value, float) for value in self.smoothing), *[np.zeros(())] * added),
            np.pad(self.chosen, (0, added)),
            np.pad(self.priors, ((0, added), (0, 0))),
            True,
            (tuple(range(terms)), *[()] * (count - 1)),
        )


def stacked(penalties: Sequence[Penalty], priors: Sequence[Prior] = ()) -> Restraints | None:
    """`None` if there are none."""
    if not penalties:
        return None
    supports = tuple(item.columns for item in penalties)
    columns, roots = sorted(set().union(*supports)), [matrix_root(item.matrix) for item in penalties]
    placed = [
        root @ np.equal.outer(item.columns, columns).astype(root.dtype)
        for item, root in zip(penalties, roots, strict=True)
    ]
    return Restraints(
        namespace(placed).concatenate(placed),
        np.repeat(np.arange(len(roots), dtype=np.int32), list(map(len, roots))),
        tuple(np.zeros(()) if item.smoothing is None else item.smoothing for item in penalties),
        np.array([item.smoothing is None for item in penalties]),
        np.array(priors or [Prior()] * len(penalties), float),
        any(item.smoothing is None for item in penalties),
        supports,
    )
