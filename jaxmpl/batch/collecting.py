"""Putting the chunks' results in order, without ever holding two copies of them all."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmpl.batch.chunks import Finished

# Allocators give a block this large back to the system as soon as it is dropped.
_BLOCK_BYTES = 34 * 2**20

# A CPU device takes over an array that is aligned like this, without a copy.
_ALIGNMENT = 64


@dataclasses.dataclass
class _Block:
    """A record for each fit: its position in the batch, and its results."""

    records: np.ndarray
    length: int = 0

    def contents(self, structure: Any, count: int | None = None) -> tuple[np.ndarray, Any]:
        records = self.records[: self.length][:count]
        return jax.tree.unflatten(structure, [records[str(index)] for index in range(structure.num_leaves)])


class Collector:
    """Results as they arrive, in blocks that each hold one shape of result."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[Any, np.dtype], list[_Block]] = {}

    def add(self, part: Finished) -> None:
        leaves, structure = jax.tree.flatten((part.positions, part.results))
        layout = np.dtype([(str(index), leaf.dtype, leaf.shape[1:]) for index, leaf in enumerate(leaves)])
        blocks, count = self._blocks.setdefault((structure, layout), []), len(part.positions)
        if not blocks or blocks[-1].length + count > len(blocks[-1].records):
            blocks.append(_Block(np.empty(max(count, _BLOCK_BYTES // layout.itemsize), layout)))
        block = blocks[-1]
        for index, leaf in enumerate(leaves):
            block.records[str(index)][block.length : block.length + count] = leaf
        block.length += count

    def examples(self) -> list[Any]:
        """One result of each shape."""
        return [blocks[0].contents(structure, 1)[1] for (structure, _), blocks in self._blocks.items()]

    def in_order(self, conform: Callable[[Any], Any] = lambda results: results) -> Any:
        """One pytree, in the order of the batch. `conform` gives results one shape. The blocks are used up."""
        total = sum(block.length for blocks in self._blocks.values() for block in blocks)

        def reserve(*leaves: np.ndarray) -> np.ndarray:
            return _aligned((total, *leaves[0].shape[1:]), np.result_type(*leaves))

        whole = jax.tree.map(reserve, *map(conform, self.examples()))
        for (structure, _), blocks in self._blocks.items():
            while blocks:
                positions, results = blocks.pop().contents(structure)
                for store, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(conform(results)), strict=True):
                    store[positions] = leaf
        return whole


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
