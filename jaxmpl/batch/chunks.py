"""This module runs one chunk of a batch, on whichever thread, devices or Dask worker it was sent to."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from jaxmpl.batch.plan import Plan, Shape
from jaxmpl.batch.schedules import Recipe, Work, all_at_once, in_lanes, one_at_a_time
from jaxmpl.running.size_classes import GPU_REPAYS_A_BATCH, WORTH_COMPILING
from jaxmpl.runtime import devices as hardware
from jaxmpl.runtime.arrays import lenient
from jaxmpl.runtime.compiling import FAST_TO_RUN, FAST_TO_START_MANY, Compiled
from jaxmpl.runtime.tiers import Tiered, compile_mode

# The fits of a chunk are divided among the devices along the axis of this name.
_MESH_AXIS = "fits"


class Pace(enum.Enum):
    """A pace says whether the chunks of a batch are compiled, and with how much effort."""

    COMPILED = "always compiled"
    BRIEF = "always compiled, but too few to repay the slowest compilation"
    LIGHT = "in NumPy, until compiling repays"


def paced(plan: Plan, effort: float) -> tuple[Plan, Pace]:
    """Return the plan and the pace for a model's refits, whose `Size.effort` adds up to `effort`.

    Work that would not repay a GPU's compiler goes to the CPU, unless the user named devices or a cluster.
    """
    is_heavy = effort >= WORTH_COMPILING and compile_mode() != "never"
    repays_a_gpu = is_heavy and effort >= GPU_REPAYS_A_BATCH * WORTH_COMPILING
    if not repays_a_gpu and plan.devices is None and plan.client is None:
        cpu = hardware.host_instead()
        if cpu is not None:
            plan = dataclasses.replace(plan, devices=[cpu])
    return plan, Pace.COMPILED if is_heavy else Pace.LIGHT


class Chunk(NamedTuple):
    """A chunk is some fits of a batch, which are sent to a worker together and run by one program.

    Attributes:
        job: What is done with each item.
        items: The inputs of the fits, stacked: `len(positions)` real ones, and filling after them. It may instead be a
            function that makes them from `positions` and the number wanted, which is called where they are fitted.
        positions: The place of each real item in the batch.
        shape: The number of items for each device, and their lanes.
        pace: Whether the program is compiled.
    """

    job: Recipe
    items: PyTree | Callable[[np.ndarray, int], PyTree]
    positions: np.ndarray
    shape: Shape
    pace: Pace = Pace.COMPILED


class Finished(NamedTuple):
    """A finished chunk has the `results` of its real items, on the host, and the totals of its `Work`.

    The results may be read-only views of the whole chunk, filling included. Whoever keeps them should copy them.
    """

    positions: np.ndarray
    results: PyTree
    needed: int
    spent: int


@lenient
def fit_items(
    job: Recipe, items: PyTree, real: Bool[Array, " items"], lanes: int | None, mesh: Mesh | None = None
) -> tuple[PyTree, Work]:
    """Fit the items that are marked as `real`, in so many lanes, or one at a time if `lanes` is `None`.

    This is a pure function with no callback to the host. Each device of `mesh` loops over its own share.
    """
    job_arrays, job_constants = eqx.partition(job, eqx.is_array)

    def on_one_device(job_arrays: Recipe, items: PyTree, real: Bool[Array, " items"]) -> tuple[PyTree, Work]:
        job = eqx.combine(job_arrays, job_constants).shared()
        if lanes is None:
            return one_at_a_time(job, items, real)
        if lanes == len(real):
            return all_at_once(job, items, real)
        return in_lanes(job, items, real, lanes)

    if mesh is None:
        return on_one_device(job_arrays, items, real)
    replicated = PartitionSpec()
    divided = PartitionSpec(_MESH_AXIS)
    on_each_device = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(replicated, divided, divided), out_specs=divided, check_vma=False
    )
    return on_each_device(job_arrays, items, real)


_fit_items = Tiered(fit_items, FAST_TO_RUN, slow=True)
_fit_briefly = Compiled(fit_items, FAST_TO_START_MANY, slow=True)


def run_chunk(chunk: Chunk, devices: tuple[jax.Device, ...], x64: bool) -> Finished:
    """Run a chunk on these devices, or on the default one if there are none, and bring its results to the host.

    The caller's precision is local to its thread, so it is passed in as `x64`.
    """
    with jax.enable_x64(x64):
        results, work = hardware.fetched(run_on_devices(chunk, devices))
    slots = _slots_of_real_items(chunk, len(devices))
    return Finished(
        positions=chunk.positions,
        results=jax.tree.map(lambda leaf: leaf[slots], results),
        needed=work.needed.sum(),
        spent=work.spent.sum(),
    )


def _slots_of_real_items(chunk: Chunk, n_devices: int) -> slice | np.ndarray:
    """Return where the real items' results are, in the order of the items. On one device, they need no copying."""
    n_real = len(chunk.positions)
    if n_devices <= 1:
        return slice(n_real)
    # The results of one device follow those of another.
    turn, device = np.divmod(np.arange(n_real), n_devices)
    return device * chunk.shape.size + turn


def run_on_devices(chunk: Chunk, devices: tuple[jax.Device, ...]) -> tuple[PyTree, Work]:
    """Return the results of all the items, filling included, while they are still on the devices."""
    n_items = chunk.shape.size * max(len(devices), 1)
    items = chunk.items
    if callable(items):
        items = items(chunk.positions, n_items)
    real = np.arange(n_items) < len(chunk.positions)
    if len(devices) > 1:
        return _run_on_several_devices(chunk, items, real, devices)

    device = None
    if devices:
        device = devices[0]
        # `jit` would compile one program for arrays that are bound to the accelerator, and another for the host's.
        if hardware.is_accelerator(device) or any(map(hardware.is_on_accelerator, jax.tree.leaves(items))):
            items = jax.device_put(items, device)
    with jax.default_device(device):
        return _run_on_one_device(chunk, items, real)


def _run_on_several_devices(
    chunk: Chunk, items: PyTree, real: np.ndarray, devices: tuple[jax.Device, ...]
) -> tuple[PyTree, Work]:
    """Deal the items out like cards, so that fit `i` goes to device `i` modulo their number, and run them."""
    mesh = Mesh(np.array(devices), (_MESH_AXIS,))
    by_device = np.arange(len(real)).reshape(-1, len(devices)).T.ravel()
    dealt = jax.tree.map(lambda leaf: leaf[by_device], (items, real))
    items, real = jax.device_put(dealt, NamedSharding(mesh, PartitionSpec(_MESH_AXIS)))
    return _fit_items.compiled(chunk.job, items, real, chunk.shape.lanes, mesh)


def _run_on_one_device(chunk: Chunk, items: PyTree, real: np.ndarray) -> tuple[PyTree, Work]:
    """Run the items on the default device, at the chunk's pace."""
    lanes = chunk.shape.lanes_here()
    if chunk.pace == Pace.BRIEF:
        return _fit_briefly(chunk.job, items, real, lanes)
    if chunk.pace == Pace.COMPILED:
        return _fit_items.compiled(chunk.job, items, real, lanes)
    numpy_lanes = lanes or chunk.shape.numpy_lanes
    return _fit_items(chunk.job, items, real, lanes, for_numpy=(chunk.job, items, real, numpy_lanes))
