"""Refusing work that would not fit in memory, before it is allocated; and giving memory back."""

import contextlib
import ctypes
import gc
import os
from collections.abc import Iterator
from pathlib import Path

from jaxmpl.runtime.errors import DataError

_DEFAULT_GB = 32.0
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def fit_bytes(rows: int, terms: int, bases: int = 0, strata: int = 1, clustered: bool = False) -> int:
    """The copies of the design that a fit holds at its peak, and its dense Newton equations."""
    unknowns = terms + strata * bases
    return 8 * (rows * (7 * terms + 3 * bases + 30 + clustered * unknowns) + 8 * (terms + 2 * strata * bases) ** 2)


def path_bytes(pieces: int, terms: int, bases: int = 0) -> int:
    """What the pieces of a history add to that."""
    return 8 * int(pieces) * (5 * terms + bases + 12)


def frailty_bytes(rows: int, nodes: int) -> int:
    """What a frailty's quadrature adds, with the finer one that checks it."""
    return 8 * rows * (16 * nodes + 60)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """The limit is `JAXMPL_MAX_MEMORY_GB`; or else 32 GB, or what the machine or a cap on the process allows."""
    if needed > 1e8 and needed > (limit := _limit()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory; the limit is {limit / 1e9:,.1f} GB. "
            f"{remedy} The environment variable JAXMPL_MAX_MEMORY_GB sets another limit."
        )


def _limit() -> float:
    if chosen := os.environ.get("JAXMPL_MAX_MEMORY_GB"):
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
    for path in _caps():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _caps() -> Iterator[Path]:
    """The files that may limit this process's control group, or one above it, in either version of Linux's scheme."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    # A container sees its own group at the root.
    for line in [*lines, "0::/", "0:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        own = Path(group.lstrip("/"))
        yield from (root / folder / name for folder in (own, *own.parents))


def release_free_heap() -> None:
    """XLA's compiler leaves hundreds of megabytes of free heap, which a fit's large arrays never reuse."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Tracing makes many objects and little garbage. Python's collector would spend a fifth of the time on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
