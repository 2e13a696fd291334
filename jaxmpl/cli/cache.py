"""Keeping compiled code between runs of the command."""

import contextlib
import os
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs


def cache_directory() -> Path | None:
    """`JAXMPL_CACHE_DIR`, where an empty value means no cache; or the user's usual place."""
    chosen = os.environ.get("JAXMPL_CACHE_DIR")
    if chosen is not None:
        return Path(chosen) if chosen else None
    # Code compiled for one processor may not run on another that shares this home folder.
    return platformdirs.user_cache_path("jaxmpl", appauthor=False) / platform.node()


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Use JAX's persistent cache. If it is missing, read-only or damaged, the fit compiles as usual."""
    directory = _usable_directory()
    if directory is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def discard_damaged(message: Warning | str, *details: object) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *details)  # type: ignore[arg-type]
        elif "reading" in str(message):
            # JAX never overwrites an entry, so a damaged one would stay for ever.
            for entry in directory.glob(f"{str(message).split(chr(39))[1]}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.showwarning = discard_damaged  # type: ignore[assignment]
        yield


def _usable_directory() -> Path | None:
    try:
        directory = cache_directory()
        if directory is not None:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return directory
