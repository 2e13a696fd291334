"""Putting the chunks' results in order, without ever holding two copies of them all."""

import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmpl.batch.chunks import Finished

_BLOCK_BYTES = 2**22


def _pages(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array in pages of its own, which cost nothing until written and go back to the system with it.

    `malloc` would keep freed chunks. A CPU device also takes over such an aligned array without a copy.
    """
    count = math.prod(shape)
    buffer = mmap.mmap(-1, max(count * dtype.itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(buffer, dtype, count).reshape(shape)


@dataclass
class _Block:
    """A record for each fit: its position in the batch, and its results."""

    records: np.ndarray
    length: int = 0

    def contents(self, structure: Any) -> tuple[np.ndarray, Any]:
        fields = [self.records[str(index)][: self.length] for index in range(structure.num_leaves)]
        return jax.tree.unflatten(structure, fields)


class Collector:
    """Results as they arrive, in blocks that each hold one shape of result."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[Any, np.dtype], list[_Block]] = {}

    def add(self, part: Finished) -> None:
        leaves, structure = jax.tree.flatten((part.positions, part.results))
        layout = np.dtype([(str(index), leaf.dtype, leaf.shape[1:]) for index, leaf in enumerate(leaves)])
        blocks, count = self._blocks.setdefault((structure, layout), []), len(part.positions)
        if not blocks or blocks[-1].length + count > len(blocks[-1].records):
            # A copy of the layout kept with each block would pin the heap between freed chunks.
            layout = blocks[0].records.dtype if blocks else layout
            blocks.append(_Block(_pages((max(count, _BLOCK_BYTES // layout.itemsize),), layout)))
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
            return _pages((total, *leaves[0].shape[1:]), np.result_type(*leaves))

        whole = jax.tree.map(reserve, *map(conform, self.examples()))
        for (structure, _), blocks in self._blocks.items():
            while blocks:
                positions, results = blocks.pop().contents(structure)
                for store, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(conform(results)), strict=True):
                    store[positions] = leaf
        return whole
