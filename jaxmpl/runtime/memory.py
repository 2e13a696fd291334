"""These functions refuse work that would not fit in memory, before it is allocated; avoid copies; and free memory."""

import contextlib
import ctypes
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmpl.runtime.errors import DataError

_DEFAULT_GB = 32.0

# A need of at most so many bytes is met without looking up the limit.
_ALWAYS_ALLOWED = 1e8

# A CPU device takes over an array whose address is a multiple of this.
_ALIGNMENT = 64

# Linux lists the control groups under the first path, and those of this process in the second.
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def fit_bytes(rows: int, terms: int, bases: int = 0, strata: int = 1, clustered: bool = False) -> int:
    """Return the bytes that a fit holds at its peak, in copies of the design and in its dense Newton equations."""
    unknowns = terms + strata * bases
    numbers_per_row = 7 * terms + 3 * bases + 30 + clustered * unknowns
    numbers_in_equations = 8 * (terms + 2 * strata * bases) ** 2
    return 8 * (rows * numbers_per_row + numbers_in_equations)


def path_bytes(pieces: int, terms: int, bases: int = 0) -> int:
    """Return the bytes that the pieces of a history add to `fit_bytes`."""
    return 8 * int(pieces) * (5 * terms + bases + 12)


def workspace_bytes(rows: int, workspace: int) -> int:
    """Return the bytes that a law's workspace adds to `fit_bytes`, with room for the finer pass that checks the fit."""
    return 8 * rows * (16 * workspace // 3 + 60)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise `DataError` if the bytes that are `needed` pass the limit.

    The limit is `JAXMPL_MAX_MEMORY_GB`; or else 32 GB, or what the machine or a cap on the process allows.
    """
    if not needed > _ALWAYS_ALLOWED:
        return
    limit = _limit()
    if needed > limit:
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory; the limit is {limit / 1e9:,.1f} GB. "
            f"{remedy} The environment variable JAXMPL_MAX_MEMORY_GB sets another limit."
        )


def _limit() -> float:
    """Return the limit in bytes."""
    chosen = os.environ.get("JAXMPL_MAX_MEMORY_GB")
    if chosen:
        try:
            return 1e9 * float(chosen)
        except ValueError:
            raise DataError(f"JAXMPL_MAX_MEMORY_GB must be a number, not {chosen!r}.") from None
    limits = [1e9 * _DEFAULT_GB]
    # Each of these exists only on some systems.
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> Iterator[Path]:
    """Yield the files that may limit this process's control group or one above it, in either of Linux's schemes."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    # A container sees its own group at the root.
    for line in [*lines, "0::/", "0:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root = _GROUPS
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            root = _GROUPS / "memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group_folder = Path(group.lstrip("/"))
        for folder in (group_folder, *group_folder.parents):
            yield root / folder / file_name


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array of zeros that JAX can use on a CPU without a copy."""
    n_bytes = math.prod(shape) * dtype.itemsize
    buffer = np.zeros(n_bytes + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + n_bytes].view(dtype).reshape(shape)


def release_free_heap() -> None:
    """Give the free part of the heap back to the system, where the C library can.

    XLA's compiler and earlier fits leave hundreds of megabytes of free heap, which a fit's large arrays never reuse.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Switch Python's garbage collector off meanwhile.

    Tracing makes many objects and little garbage. The collector would spend a fifth of the time on them.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
