"""These functions say which device work runs on, and where arrays are."""

import contextlib
import functools
import os
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

# JAX does not expose its class of devices to type checkers.
Device: TypeAlias = Any

_PINNED = "pinned_host"


@functools.cache
def _first_process() -> int:
    """Return the id of the process that first asked. A fork inherits the answer."""
    return os.getpid()


def is_forked() -> bool:
    """Return whether this process was forked from one that had run a program. If so, it lacks XLA's threads."""
    return _first_process() != os.getpid()


def is_accelerator(device: Device) -> bool:
    """Return whether the device is anything but a CPU."""
    return device.platform != "cpu"


def default_devices() -> list[Device]:
    """Return the device that `jax.default_device` names, or all those of the platform that it names or JAX prefers."""
    chosen = jax.default_device.value
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def host() -> Device:
    """Return the first CPU, or `None` if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def host_instead() -> Device:
    """Return the CPU for small work, if JAX would send it to an accelerator that the user has not named, or `None`."""
    if jax.default_device.value is None and is_accelerator(default_devices()[0]):
        return host()
    return None


def preferring_host() -> contextlib.AbstractContextManager[Any]:
    """Return a context that sends small work to a CPU, which ends it sooner than an accelerator's compiler would."""
    cpu = host_instead()
    if cpu is None:
        return contextlib.nullcontext()
    return jax.default_device(cpu)


def is_on_accelerator(value: object) -> bool:
    """Return whether the value is an array that NumPy could read only by copying it to the host."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return False
    return any(map(is_accelerator, value.devices()))


def fetched(tree: PyTree) -> PyTree:
    """Return the tree with NumPy's arrays.

    An accelerator's arrays go by way of pinned memory, which it writes to directly and NumPy reads with no copy.
    """
    return jax.device_get(jax.tree.map(_pinned, tree))


def _pinned(array: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """Return the array in pinned memory, if it is on one accelerator that has such memory, and else as it is."""
    if not isinstance(array, jax.Array) or not is_on_accelerator(array):
        return array
    device, *others = array.devices()
    if others or all(memory.kind != _PINNED for memory in device.addressable_memories()):
        return array
    return jax.device_put(array, array.sharding.with_memory_kind(_PINNED))


def free_memory(device: Device) -> int | None:
    """Return the bytes that JAX can still take on the device, or `None` if it does not say, as a CPU does not."""
    statistics = device.memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)
