"""How a batch is cut into chunks, and where they run."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import loky

from jaxmpl.running.size_classes import Size
from jaxmpl.runtime import devices as hardware
from jaxmpl.runtime.errors import DataError, check_choice

_CPU_MEMORY = 2**30

# On a CPU: lanes whose designs fit the cache together, and chunks short enough to keep every core busy.
_CPU_LANES, _CPU_CHUNK, _CPU_CHUNK_ROWS = 8, 64, 2**16
_ACCELERATOR_LANES = 1024

# In NumPy, lanes share the overhead of each call.
_NUMPY_LANES = 16

# Each lane runs this many fits of a chunk in turn, so that little is lost as the last ones finish.
_FITS_PER_LANE = 16


class Shape(NamedTuple):
    """Of a chunk: `size` fits for each device, run in `lanes`, or one at a time if that is `None`.

    If it is `up_to_worker`, a Dask worker that has only a CPU runs them one at a time all the same.
    NumPy can run so many `numpy_lanes` instead.
    """

    size: int
    lanes: int | None
    up_to_worker: bool = False
    numpy_lanes: int | None = None

    def lanes_here(self) -> int | None:
        return None if self.up_to_worker and is_on_cpu() else self.lanes


def is_on_cpu() -> bool:
    """Whether this process's default device is a CPU."""
    return not hardware.is_accelerator(hardware.default_devices()[0])


def _memory_of(device: Any = None) -> int:
    """Up to half of what is free on it, or on the default one. As a power of two, it seldom changes a chunk's shape."""
    free = hardware.free_memory(device or hardware.default_devices()[0])
    return _CPU_MEMORY if free is None else 2 ** max(free.bit_length() - 2, 0)


@dataclass(frozen=True)
class Plan:
    """The options of `solve_many` that affect speed and memory, never results."""

    schedule: str = "auto"
    chunk_size: int | None = None
    memory: float | None = None
    devices: Sequence[Any] | None = None
    client: Any = None
    progress: bool | Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        check_choice("schedule", self.schedule, ("auto", "map", "vmap"))
        size = self.chunk_size
        if size is not None and not (isinstance(size, numbers.Integral) and size > 0):
            raise DataError(f"`chunk_size` must be a positive whole number, not {size!r}.")
        if self.memory is not None and not (isinstance(self.memory, numbers.Real) and 0 < self.memory < float("inf")):
            raise DataError(f"`memory` must be a positive number of bytes, not {self.memory!r}.")
        if self.client is not None and not hasattr(self.client, "get_executor"):
            raise DataError(f"`client` must be a dask.distributed.Client, not {self.client!r}.")
        if self.devices is not None and (self.client is not None or len(self.devices) == 0):
            raise DataError("`devices` must list at least one device, and cannot be used with `client`.")

    @property
    def targets(self) -> tuple[Any, ...]:
        """The devices that share each chunk. A Dask worker uses its own default device."""
        if self.client is not None:
            return ()
        return tuple(self.devices or hardware.default_devices())

    @functools.cached_property
    def on_cpu(self) -> bool:
        """Whether every device is one. A cluster's workers are asked."""
        if self.client is not None:
            return all(self.client.run(is_on_cpu).values())
        return not any(map(hardware.is_accelerator, self.targets))

    @functools.cached_property
    def workers(self) -> int:
        """`workers_now`, as it was when the batch was planned."""
        return self.workers_now()

    def workers_now(self) -> int:
        """How many chunks run at once. One keeps a core busy on each of its devices. A cluster may grow or shrink."""
        if self.client is not None:
            return max(sum(self.client.nthreads().values()), 1)
        return max(loky.cpu_count() // len(self.targets), 1) if self.on_cpu else 1

    def in_flight(self) -> int:
        """The most chunks to have sent and not got back: one running on each worker, and one waiting."""
        return 2 * (self.workers if self.client is None else self.workers_now())

    @functools.cached_property
    def budget(self) -> float:
        """The bytes for all the chunks in flight: `memory`, or else what the devices can spare."""
        if self.memory is not None:
            return self.memory
        if self.on_cpu:
            return _CPU_MEMORY
        spare = list(map(_memory_of, self.targets) if self.client is None else self.client.run(_memory_of).values())
        return min(spare) * len(spare)

    def shape(self, rows: int, columns: int, itemsize: int, expected: int | None) -> Shape:
        """The chunk for fits of this many rows, and of `columns` coefficients in all.

        `expected` is the number of fits, if known. It trims only an accelerator's chunk, and only by halves, since a
        chunk of another size is a new program to compile.
        """
        devices = max(len(self.targets), 1)
        in_lanes = self.schedule == "vmap" or (self.schedule == "auto" and not self.on_cpu)
        # Chunks wait in a queue as long as the workers, and one more is being filled.
        stored = 3 * rows * (columns + 8) * itemsize
        working = (rows * (8 * columns + 40) + 24 * columns**2) * itemsize
        budget = self.budget / (self.workers * devices)
        affordable = int(budget / (stored + working) if in_lanes else (budget - working) / stored)

        lanes = _CPU_LANES if self.on_cpu else _ACCELERATOR_LANES
        while expected is not None and lanes > _CPU_LANES and lanes * devices >= 2 * expected:
            lanes //= 2
        turns = _FITS_PER_LANE
        while expected is not None and not self.on_cpu and turns > 1 and turns * lanes * devices >= 2 * expected:
            turns //= 2
        wanted = lanes * turns if in_lanes else min(_CPU_CHUNK, _CPU_CHUNK_ROWS // rows)
        size = max(min(wanted if self.chunk_size is None else -(-self.chunk_size // devices), affordable), 1)
        if not in_lanes:
            room = int((budget - size * stored) / working) if self.schedule == "auto" else 1
            divisors = [count for count in range(2, min(room, _NUMPY_LANES) + 1) if size % count == 0]
            return Shape(size, None, numpy_lanes=max(divisors, default=None))
        lanes = min(lanes, size)
        return Shape(size - size % lanes, lanes, self.client is not None and self.schedule == "auto")

    def shape_for(self, size: Size, workspace: int, expected: int) -> Shape:
        """`shape`, for fits in float64 that are padded to this size."""
        columns = size.terms + size.law_terms + size.strata * size.bases + workspace
        return self.shape(size.rows + size.measurements, columns, 8, expected)

    def capacity(self, shape: Shape) -> int:
        """The fits that a chunk of this shape holds, on all its devices."""
        return shape.size * max(len(self.targets), 1)

    def fill(self, shape: Shape, expected: int | None) -> int:
        """The fits to put in each chunk, so that the workers finish together. Lanes pay for empty places."""
        if not expected or shape.lanes is not None:
            return self.capacity(shape)
        rounds = math.ceil(expected / (self.capacity(shape) * self.workers))
        # Smaller chunks would take longer to send than to fit.
        return math.ceil(max(expected / (rounds * self.workers), self.capacity(shape) / 4))
