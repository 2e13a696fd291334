"""Host arrays in pages of their own, for a batch's chunks and results.

`malloc` keeps what is freed, and its arrays are not aligned. These cost nothing until written, go back to the
system when dropped, and are taken over by a CPU device without a copy.
"""

import math
import mmap
import weakref

import numpy as np


def in_pages(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros, in new pages."""
    count = math.prod(shape)
    return np.frombuffer(_map(count * dtype.itemsize), dtype, count).reshape(shape)


class Recycler:
    """Makes records of zeros, on the pages of earlier ones where it can: new pages are slow to touch."""

    def __init__(self) -> None:
        self._idle: list[mmap.mmap] = []

    def zeros(self, fields: dict[str, tuple[tuple[int, ...], np.dtype]]) -> dict[str, np.ndarray]:
        """An array for each shape and type. Their pages are used again once nothing refers to any of them."""
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in fields.values()]
        *starts, end = np.cumsum([0, *(size + -size % mmap.PAGESIZE for size in sizes)]).tolist()
        buffer = self._take(end)
        whole = np.frombuffer(buffer, np.uint8)
        # Every view keeps `whole` alive, so a device or a Dask task that still reads one is safe.
        weakref.finalize(whole, _give_back, weakref.ref(self), buffer)
        return {
            name: whole[start : start + size].view(dtype).reshape(shape)
            for (name, (shape, dtype)), start, size in zip(fields.items(), starts, sizes, strict=True)
        }

    def _take(self, size: int) -> mmap.mmap:
        """Idle pages of another size are let go, so that no more is held than was once in use."""
        while self._idle:
            if len(buffer := self._idle.pop()) == size:
                np.frombuffer(buffer, np.uint8).fill(0)
                return buffer
        return _map(size)


def _give_back(owner: weakref.ref[Recycler], buffer: mmap.mmap) -> None:
    """The reference is weak, so that the idle pages go with the recycler, and not with its last array."""
    if (recycler := owner()) is not None:
        recycler._idle.append(buffer)


def _map(size: int) -> mmap.mmap:
    return mmap.mmap(-1, max(size, 1), access=mmap.ACCESS_COPY)
