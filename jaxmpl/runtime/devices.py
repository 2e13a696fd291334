"""Which device work runs on, and where arrays are."""

import contextlib
import functools
import os
from typing import Any

import jax


@functools.cache
def _first_process() -> int:
    return os.getpid()


def is_forked() -> bool:
    """Whether this process was forked from one that had run a program. It lacks XLA's threads."""
    return _first_process() != os.getpid()


def is_accelerator(device: Any) -> bool:
    """Whether it is anything but a CPU."""
    return device.platform != "cpu"


def default_devices() -> list[Any]:
    """The one that `jax.default_device` names; or else all those of the platform that it names, or of JAX's own."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def host() -> Any:
    """The first CPU; `None` if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def host_instead() -> Any:
    """The CPU that small work should go to, if JAX would send it to an accelerator that the user has not named."""
    is_unasked = jax.default_device.value is None and is_accelerator(default_devices()[0])
    return host() if is_unasked else None


def preferring_host() -> contextlib.AbstractContextManager[Any]:
    """Small work is done on a CPU sooner than an accelerator's compiler would finish."""
    cpu = host_instead()
    return contextlib.nullcontext() if cpu is None else jax.default_device(cpu)


def is_on_accelerator(value: Any) -> bool:
    """Whether it is an array that NumPy could read only by copying it to the host."""
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return is_concrete and any(map(is_accelerator, value.devices()))


def free_memory(device: Any) -> int | None:
    """The bytes that JAX can still take on it; `None` if it does not say, as a CPU does not."""
    statistics = device.memory_stats() or {}
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0) if "bytes_limit" in statistics else None
