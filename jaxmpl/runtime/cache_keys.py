"""A stored program has a name that changes with anything that could change its trace or its machine code."""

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

# These settings of JAX bear on what is traced, or on how it is compiled.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_effort",
    "jax_memory_fitting_level",
    "jax_optimization_level",
)

# These lines of /proc/cpuinfo say which instructions a processor has.
_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")


def _source_digest() -> str:
    """Return a digest of jaxmpl's source, since a checkout changes without a new version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        # An editor's lock file may be a link to nowhere.
        if path.is_file():
            digest.update(path.read_bytes())
    return digest.hexdigest()


# This is read on import, so that it describes the code that runs.
_SOURCE = _source_digest()


def key(name: str, *parts: object) -> str:
    """Return the key of the program that `parts` describe, with these versions and settings, on this processor."""
    settings = [jax.config.values.get(setting) for setting in _SETTINGS]
    identity = (parts, _SOURCE, versions(), processor(), settings, os.environ.get("XLA_FLAGS"))
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()
    return f"{name.strip('_')}-{digest}"


@functools.cache
def versions() -> tuple[str, ...]:
    """Return the versions of jaxmpl, and of all that its programs are built with."""
    releases = [jaxmpl.__version__, sys.version]
    releases += [import_module(name).__version__ for name in _LIBRARIES]
    # Optax is slow to import, and a bundled application may have no metadata.
    with contextlib.suppress(metadata.PackageNotFoundError):
        releases.append(metadata.version("optax"))
    return tuple(releases)


@functools.cache
def processor() -> str:
    """Return the processor's features. Where the system does not list them, the machine's name stands in for them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS})
    return repr((platform.system(), platform.machine(), features or platform.node()))


def described(arguments: object) -> bytes | None:
    """Return the static arguments of a call, spelled out, or `None` if they bring code other than jaxmpl's own.

    Such code can depend on anything, a global variable included. Only tracing it shows what it does.
    """
    spelled = io.BytesIO()
    try:
        _OwnCodePickler(spelled).dump(arguments)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return spelled.getvalue()


class _OwnCodePickler(pickle.Pickler):
    """This pickler refuses any class or function that is not from jaxmpl, its libraries or Python itself."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        # With no memo, equal arguments give equal bytes whether or not they are the same objects.
        self.fast = True

    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | types.FunctionType) else type(item)
        package = str(owner.__module__).partition(".")[0]
        if package not in ("jaxmpl", "builtins", "copyreg", *_LIBRARIES):
            raise pickle.PicklingError(owner)
        return NotImplemented
