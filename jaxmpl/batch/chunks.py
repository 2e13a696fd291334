"""Running one chunk, on whichever thread, devices or Dask worker it was sent to."""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmpl.batch.plan import Plan, Shape
from jaxmpl.batch.schedules import Recipe, Work, all_at_once, in_lanes, one_at_a_time
from jaxmpl.engine.size_classes import WORTH_COMPILING
from jaxmpl.runtime.arrays import lenient
from jaxmpl.runtime.compiling import FAST_TO_RUN, FAST_TO_START_MANY, Compiled
from jaxmpl.runtime.devices import host_instead, is_on_accelerator
from jaxmpl.runtime.tiers import Tiered, compile_mode

_AXIS = "fits"


class Pace(enum.Enum):
    """How the chunks of a batch are to be run."""

    COMPILED = "always compiled"
    BRIEF = "always compiled, but too few to repay the slowest compilation"
    LIGHT = "in NumPy, until compiling repays"


def paced(plan: Plan, effort: float) -> tuple[Plan, Pace]:
    """For a model's refits, of so much `Size.effort` in all. Light work goes to the CPU, unless a device was named."""
    if effort >= WORTH_COMPILING and compile_mode() != "never":
        return plan, Pace.COMPILED
    cpu = host_instead() if plan.devices is None and plan.client is None else None
    return (plan if cpu is None else dataclasses.replace(plan, devices=[cpu])), Pace.LIGHT


class Chunk(NamedTuple):
    """Some fits of a batch. `items` has `len(positions)` real entries and filling after them; or it is a
    function that makes them from `positions` and the number wanted, where they are to be fitted.
    """

    job: Recipe
    items: Any
    positions: np.ndarray
    shape: Shape
    pace: Pace = Pace.COMPILED


class Finished(NamedTuple):
    """A chunk's results, on the host."""

    positions: np.ndarray
    results: Any
    needed: int
    spent: int


@lenient
def fit_items(job: Recipe, items: Any, real: Any, lanes: int | None, mesh: Mesh | None = None) -> tuple[Any, Work]:
    """A pure function with no callback to the host. Each device of `mesh` loops over its own share."""
    arrays, rest = eqx.partition(job, eqx.is_array)

    def on_one_device(arrays: Recipe, items: Any, real: Any) -> tuple[Any, Work]:
        job = eqx.combine(arrays, rest).shared()
        if lanes is None:
            return one_at_a_time(job, items, real)
        return all_at_once(job, items, real) if lanes == len(real) else in_lanes(job, items, real, lanes)

    if mesh is None:
        return on_one_device(arrays, items, real)
    split = PartitionSpec(_AXIS)
    shards = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
    )
    return shards(arrays, items, real)


_fit_items = Tiered(fit_items, FAST_TO_RUN, slow=True)
_fit_briefly = Compiled(fit_items, FAST_TO_START_MANY, slow=True)


def run_on_devices(chunk: Chunk, devices: tuple[Any, ...]) -> tuple[Any, Work]:
    """The results, still on the devices. With several, fit `i` goes to device `i` modulo their number."""
    count = max(len(devices), 1)
    total = chunk.shape.size * count
    items = chunk.items(chunk.positions, total) if callable(chunk.items) else chunk.items
    real = np.arange(total) < len(chunk.positions)
    if count == 1:
        if devices and any(map(is_on_accelerator, jax.tree.leaves(items))):
            items = jax.device_put(items, devices[0])
        with jax.default_device(devices[0] if devices else None):
            return _run_on_one_device(chunk, items, real)
    mesh = Mesh(np.array(devices), (_AXIS,))
    dealt = np.arange(total).reshape(-1, count).T.ravel()
    items, real = jax.device_put(
        jax.tree.map(lambda leaf: leaf[dealt], (items, real)), NamedSharding(mesh, PartitionSpec(_AXIS))
    )
    return _fit_items.compiled(chunk.job, items, real, chunk.shape.lanes, mesh)


def _run_on_one_device(chunk: Chunk, items: Any, real: np.ndarray) -> tuple[Any, Work]:
    lanes = chunk.shape.lanes_here()
    if chunk.pace == Pace.BRIEF:
        return _fit_briefly(chunk.job, items, real, lanes)
    if chunk.pace == Pace.COMPILED:
        return _fit_items.compiled(chunk.job, items, real, lanes)
    for_numpy = chunk.job, items, real, lanes or chunk.shape.numpy_lanes
    return _fit_items(chunk.job, items, real, lanes, for_numpy=for_numpy)


def run_chunk(chunk: Chunk, devices: tuple[Any, ...], x64: bool) -> Finished:
    """The caller's precision is local to its thread, so it is passed in."""
    with jax.enable_x64(x64):
        results, work = jax.device_get(run_on_devices(chunk, devices))
    order = np.arange(len(chunk.positions))
    count = max(len(devices), 1)
    kept = order % count * chunk.shape.size + order // count
    return Finished(
        chunk.positions, jax.tree.map(lambda leaf: leaf[kept], results), work.needed.sum(), work.spent.sum()
    )
