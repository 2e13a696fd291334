"""A plan says how a batch is cut into chunks, and where they run."""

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

# On a CPU, the designs of all the lanes should fit the cache together.
_CPU_LANES = 8
_ACCELERATOR_LANES = 1024

# On a CPU, a chunk has at most so many fits, and so many rows in all. That is short enough to keep every core busy.
_CPU_CHUNK = 64
_CPU_CHUNK_ROWS = 2**16

# In NumPy, lanes share the overhead of each call.
_NUMPY_LANES = 16

# Each lane runs this many fits of a chunk in turn, so that little is lost as the last ones finish.
_FITS_PER_LANE = 16


class Shape(NamedTuple):
    """A chunk of this shape has `size` fits for each device. They run in `lanes`, or in turn if that is `None`.

    If it is `up_to_worker`, a Dask worker that has only a CPU runs them one at a time all the same.
    Where NumPy runs a chunk that has no `lanes`, it can use so many `numpy_lanes` instead.
    """

    size: int
    lanes: int | None
    up_to_worker: bool = False
    numpy_lanes: int | None = None

    def lanes_here(self) -> int | None:
        """Return the number of lanes to use in the process that runs the chunk."""
        if self.up_to_worker and is_on_cpu():
            return None
        return self.lanes


def is_on_cpu() -> bool:
    """Return whether this process's default device is a CPU."""
    return not hardware.is_accelerator(hardware.default_devices()[0])


def _memory_of(device: hardware.Device | None = None) -> int:
    """Return up to half of the bytes that are free on a device, or on the default one.

    The result is a power of two, so that it seldom changes a chunk's shape.
    """
    free = hardware.free_memory(device or hardware.default_devices()[0])
    if free is None:
        return _CPU_MEMORY
    return 2 ** max(free.bit_length() - 2, 0)


@dataclass(frozen=True)
class Plan:
    """A plan holds the options of `solve_many` that affect speed and memory, and never results."""

    schedule: str = "auto"
    chunk_size: int | None = None
    memory: float | None = None
    devices: Sequence[hardware.Device] | None = None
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
    def targets(self) -> tuple[hardware.Device, ...]:
        """These are the devices that share each chunk. A Dask worker uses its own default device."""
        if self.client is not None:
            return ()
        return tuple(self.devices or hardware.default_devices())

    @functools.cached_property
    def on_cpu(self) -> bool:
        """This is true if every device is a CPU. A cluster's workers are asked."""
        if self.client is not None:
            return all(self.client.run(is_on_cpu).values())
        return not any(map(hardware.is_accelerator, self.targets))

    @functools.cached_property
    def workers(self) -> int:
        """This is `workers_now`, as it was when the batch was planned."""
        return self.workers_now()

    def workers_now(self) -> int:
        """Return how many chunks run at once.

        A chunk keeps a core busy on each of its devices. A cluster may grow or shrink.
        """
        if self.client is not None:
            return max(sum(self.client.nthreads().values()), 1)
        if not self.on_cpu:
            return 1
        return max(loky.cpu_count() // len(self.targets), 1)

    def in_flight(self) -> int:
        """Return the most chunks to have sent and not got back: one running on each worker, and one waiting."""
        if self.client is not None:
            return 2 * self.workers_now()
        return 2 * self.workers

    @functools.cached_property
    def budget(self) -> float:
        """These are the bytes for all the chunks in flight: `memory`, or else what the devices can spare."""
        if self.memory is not None:
            return self.memory
        if self.on_cpu:
            return _CPU_MEMORY
        if self.client is None:
            spare = [_memory_of(device) for device in self.targets]
        else:
            spare = list(self.client.run(_memory_of).values())
        return min(spare) * len(spare)

    def shape(self, rows: int, columns: int, itemsize: int, expected: int | None) -> Shape:
        """Return the shape of a chunk for fits of this many rows, and of `columns` coefficients in all.

        `expected` is the number of fits, if known. It trims only an accelerator's chunk, and only by halves, since a
        chunk of another size is a new program to compile.
        """
        in_lanes = self.schedule == "vmap" or (self.schedule == "auto" and not self.on_cpu)
        # A fit takes some bytes for as long as its chunk exists, and more while it runs. The first count three times,
        # because chunks wait in a queue as long as the workers, and one more is being filled.
        stored = 3 * rows * (columns + 8) * itemsize
        working = (rows * (8 * columns + 40) + 24 * columns**2) * itemsize
        budget = self.budget / (self.workers * self._n_devices)

        if in_lanes:
            lanes, turns = self._lanes_and_turns(expected)
            size = self._fits_per_device(wanted=lanes * turns, affordable=int(budget / (stored + working)))
            lanes = min(lanes, size)
            up_to_worker = self.client is not None and self.schedule == "auto"
            return Shape(size=size - size % lanes, lanes=lanes, up_to_worker=up_to_worker)

        wanted = min(_CPU_CHUNK, _CPU_CHUNK_ROWS // rows)
        size = self._fits_per_device(wanted=wanted, affordable=int((budget - working) / stored))
        if self.schedule != "auto":
            return Shape(size=size, lanes=None)
        most_lanes = min(int((budget - size * stored) / working), _NUMPY_LANES)
        divisors = [count for count in range(2, most_lanes + 1) if size % count == 0]
        return Shape(size=size, lanes=None, numpy_lanes=max(divisors, default=None))

    @property
    def _n_devices(self) -> int:
        """This is the number of devices that share each chunk."""
        return max(len(self.targets), 1)

    def _lanes_and_turns(self, expected: int | None) -> tuple[int, int]:
        """Return the number of lanes that a device should have, and the number of fits that each runs in turn."""
        if self.on_cpu:
            return _CPU_LANES, _FITS_PER_LANE
        lanes = _ACCELERATOR_LANES
        turns = _FITS_PER_LANE
        if expected is not None:
            n_devices = self._n_devices
            while lanes > _CPU_LANES and lanes * n_devices >= 2 * expected:
                lanes //= 2
            while turns > 1 and turns * lanes * n_devices >= 2 * expected:
                turns //= 2
        return lanes, turns

    def _fits_per_device(self, wanted: int, affordable: int) -> int:
        """Return the size of a chunk. The user's `chunk_size` replaces `wanted`, and one fit is always allowed."""
        if self.chunk_size is not None:
            # This division rounds up.
            wanted = -(-self.chunk_size // self._n_devices)
        return max(min(wanted, affordable), 1)

    def shape_for(self, size: Size, workspace: int, expected: int) -> Shape:
        """Return the `shape` for fits in float64 that are padded to this size."""
        columns = size.terms + size.law_terms + size.strata * size.bases + workspace
        return self.shape(size.rows + size.measurements, columns, 8, expected)

    def capacity(self, shape: Shape) -> int:
        """Return the number of fits that a chunk of this shape holds, on all its devices."""
        return shape.size * self._n_devices

    def fill(self, shape: Shape, expected: int | None) -> int:
        """Return the number of fits to put in each chunk, so that the workers finish together.

        Lanes pay for empty places, so a chunk that has them is filled up.
        """
        capacity = self.capacity(shape)
        if not expected or shape.lanes is not None:
            return capacity
        rounds = math.ceil(expected / (capacity * self.workers))
        even_share = expected / (rounds * self.workers)
        # Smaller chunks would take longer to send than to fit.
        return math.ceil(max(even_share, capacity / 4))
