"""This module puts the chunks' results in order, without ever holding two copies of them all."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxmpl.batch.chunks import Finished
from jaxmpl.runtime.memory import aligned_zeros

# Allocators give a block this large back to the system as soon as it is dropped.
_BLOCK_BYTES = 34 * 2**20


class _Block:
    """A block is one allocation, with a record for each fit: its position in the batch, and its results.

    `structure` is that of the pair of positions and results. A record has a field for each of its leaves.
    """

    def __init__(self, structure: PyTreeDef, record_type: np.dtype, capacity: int) -> None:
        self._structure = structure
        self._records = np.empty(capacity, record_type)
        self.length = 0

    def has_room_for(self, count: int) -> bool:
        return self.length + count <= len(self._records)

    def append(self, leaves: list[np.ndarray], count: int) -> None:
        """Copy in the leaves of `count` fits."""
        for index, leaf in enumerate(leaves):
            self._records[str(index)][self.length : self.length + count] = leaf
        self.length += count

    def contents(self, count: int | None = None) -> tuple[np.ndarray, PyTree]:
        """Return views of the positions and the results of the first `count` fits, or by default of them all."""
        records = self._records[: self.length][:count]
        leaves = [records[str(index)] for index in range(self._structure.num_leaves)]
        return jax.tree.unflatten(self._structure, leaves)


class Collector:
    """A collector keeps results as they arrive, in blocks that each hold one shape of result."""

    def __init__(self) -> None:
        self._blocks_by_shape: dict[tuple[PyTreeDef, np.dtype], list[_Block]] = {}

    def add(self, finished: Finished) -> None:
        """Keep a copy of one chunk's results."""
        leaves, structure = jax.tree.flatten((finished.positions, finished.results))
        record_type = np.dtype([(str(index), leaf.dtype, leaf.shape[1:]) for index, leaf in enumerate(leaves)])
        blocks = self._blocks_by_shape.setdefault((structure, record_type), [])
        count = len(finished.positions)
        if not blocks or not blocks[-1].has_room_for(count):
            capacity = max(count, _BLOCK_BYTES // record_type.itemsize)
            blocks.append(_Block(structure, record_type, capacity))
        blocks[-1].append(leaves, count)

    def examples(self) -> list[PyTree]:
        """Return one result of each shape, as a batch of one."""
        examples = []
        for blocks in self._blocks_by_shape.values():
            _, first_result = blocks[0].contents(1)
            examples.append(first_result)
        return examples

    def in_order(self, conform: Callable[[PyTree], PyTree] = lambda results: results) -> PyTree:
        """Return all the results as one pytree, in the order of the batch. This uses up the blocks.

        If the results differ in shape, `conform` must give them all the same one.
        """
        n_fits = sum(block.length for blocks in self._blocks_by_shape.values() for block in blocks)

        def allocate(*example_leaves: np.ndarray) -> np.ndarray:
            shape = (n_fits, *example_leaves[0].shape[1:])
            return aligned_zeros(shape, np.result_type(*example_leaves))

        ordered = jax.tree.map(allocate, *map(conform, self.examples()))
        for blocks in self._blocks_by_shape.values():
            # Each block is dropped once it has been copied, which gives its memory back.
            while blocks:
                positions, results = blocks.pop().contents()
                _copy_into(ordered, positions, conform(results))
        return ordered


def put_in_order(chunks: Iterable[Finished], total: int) -> PyTree:
    """Return the results of `total` fits as one pytree, in the order of the batch. They must all have one shape.

    Each chunk is copied to its place as it arrives, while the next one runs. A chunk that has them all is not copied.
    """
    ordered = None
    every_position = np.arange(total)
    for finished in chunks:
        if np.array_equal(finished.positions, every_position):
            ordered = finished.results
            continue
        if ordered is None:
            ordered = jax.tree.map(lambda leaf: aligned_zeros((total, *leaf.shape[1:]), leaf.dtype), finished.results)
        _copy_into(ordered, finished.positions, finished.results)
    return ordered


def _copy_into(ordered: PyTree, positions: np.ndarray, results: PyTree) -> None:
    """Write the results of some fits at their positions among those of the whole batch."""
    for target, leaf in zip(jax.tree.leaves(ordered), jax.tree.leaves(results), strict=True):
        target[positions] = leaf
