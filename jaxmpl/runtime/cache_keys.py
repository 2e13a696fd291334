"""Names for stored programs, which change with anything that could change the trace or the machine code."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax

import jaxmpl

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")

# The settings of JAX that bear on what is traced, or on how it is compiled.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
)

_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def _source_digest() -> str:
    """A checkout changes without a new version. This is read on import, so that it describes the code that runs."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        # An editor's lock file may be a link to nowhere.
        digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.hexdigest()


_SOURCE = _source_digest()


def key(name: str, *parts: Any) -> str:
    """For the program that `parts` describe, with these versions and settings, on this processor."""
    settings = [jax.config.values.get(setting) for setting in _SETTINGS]
    whole = parts, _SOURCE, versions(), processor(), settings, os.environ.get("XLA_FLAGS")
    return f"{name.strip('_')}-{hashlib.sha256(repr(whole).encode()).hexdigest()}"


@functools.cache
def versions() -> tuple[str, ...]:
    """Of jaxmpl, and of all that its programs are built with."""
    found = [jaxmpl.__version__, sys.version, *(import_module(name).__version__ for name in _LIBRARIES)]
    # Optax is slow to import, and a bundled application may have no metadata.
    with contextlib.suppress(metadata.PackageNotFoundError):
        found.append(metadata.version("optax"))
    return tuple(found)


@functools.cache
def processor() -> str:
    """Its features. Where the system does not list them, the machine's name stands in for them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS})
    return repr((platform.system(), platform.machine(), features or platform.node()))


def described(arguments: Any) -> bytes | None:
    """The static arguments of a call, spelled out; `None` if they bring code other than jaxmpl's own.

    Such code can depend on anything, a global variable included. Only tracing it shows what it does.
    """
    spelled = io.BytesIO()
    try:
        _OwnCodePickler(spelled).dump(arguments)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return spelled.getvalue()


class _OwnCodePickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        # With no memo, equal arguments give equal bytes whether or not they are the same objects.
        self.fast = True

    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | types.FunctionType) else type(item)
        if str(owner.__module__).partition(".")[0] not in ("jaxmpl", "builtins", "copyreg", *_LIBRARIES):
            raise pickle.PicklingError(owner)
        return NotImplemented
