"""Putting the chunks' results in order, without ever holding two copies of them all."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmpl.batch.chunks import Finished
from jaxmpl.batch.pages import in_pages
from jaxmpl.engine.solution import Solution

_BLOCK_BYTES = 2**20


def _folded(results: Any) -> Any:
    """A covariance waits as its lower triangle. That leaves room for the positions and the chunks in flight."""
    if not isinstance(results, Solution):
        return results
    return _with_covariance(results, results.covariance[:, np.tri(results.covariance.shape[-1], dtype=bool)])


def _unfolded(results: Any) -> Any:
    if not isinstance(results, Solution):
        return results
    index = np.arange(math.isqrt(2 * results.covariance.shape[-1]))
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return _with_covariance(results, results.covariance[:, row * (row + 1) // 2 + column])


def _with_covariance(results: Solution, covariance: Any) -> Solution:
    """Faster than `dataclasses.replace`, which runs a Module's checks again."""
    old = results.covariance
    return jax.tree.map(lambda leaf: covariance if leaf is old else leaf, results)


@dataclasses.dataclass
class _Block:
    """A record for each fit: its position in the batch, and its results."""

    records: np.ndarray
    length: int = 0

    def contents(self, structure: Any) -> tuple[np.ndarray, Any]:
        fields = [self.records[str(index)][: self.length] for index in range(structure.num_leaves)]
        positions, results = jax.tree.unflatten(structure, fields)
        return positions, _unfolded(results)


class Collector:
    """Results as they arrive, in blocks that each hold one shape of result."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[Any, np.dtype], list[_Block]] = {}

    def add(self, part: Finished) -> None:
        leaves, structure = jax.tree.flatten((part.positions, _folded(part.results)))
        layout = np.dtype([(str(index), leaf.dtype, leaf.shape[1:]) for index, leaf in enumerate(leaves)])
        blocks, count = self._blocks.setdefault((structure, layout), []), len(part.positions)
        if not blocks or blocks[-1].length + count > len(blocks[-1].records):
            # A copy of the layout kept with each block would pin the heap between freed chunks.
            layout = blocks[0].records.dtype if blocks else layout
            blocks.append(_Block(in_pages((max(count, _BLOCK_BYTES // layout.itemsize),), layout)))
        block = blocks[-1]
        for index, leaf in enumerate(leaves):
            block.records[str(index)][block.length : block.length + count] = leaf
        block.length += count

    def examples(self) -> list[Any]:
        """Some results of each shape."""
        return [blocks[0].contents(structure)[1] for (structure, _), blocks in self._blocks.items()]

    def in_order(self, conform: Callable[[Any], Any] = lambda results: results) -> Any:
        """One pytree, in the order of the batch. `conform` gives results one shape. The blocks are used up."""
        total = sum(block.length for blocks in self._blocks.values() for block in blocks)

        def reserve(*leaves: np.ndarray) -> np.ndarray:
            return in_pages((total, *leaves[0].shape[1:]), np.result_type(*leaves))

        whole = jax.tree.map(reserve, *map(conform, self.examples()))
        for (structure, _), blocks in self._blocks.items():
            while blocks:
                positions, results = blocks.pop().contents(structure)
                for store, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(conform(results)), strict=True):
                    store[positions] = leaf
        return whole
