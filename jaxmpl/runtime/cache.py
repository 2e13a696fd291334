"""The folder where programs, for NumPy or compiled, are kept between processes.

An entry is executable code, so only the user may be able to write it. Nothing here can stop a fit: if an entry
cannot be read or written, the program is made as if there were no cache.
"""

import contextlib
import functools
import hashlib
import os
import re
import stat
import tempfile
from pathlib import Path

import platformdirs

from jaxmpl.runtime.errors import warn

DEFAULT_MEGABYTES = 256.0

# This matches entries, and drafts that a killed process left. Nothing else in the folder is ever removed.
_OURS = re.compile(r"\w+-[0-9a-f]{64}\.program(\.\w+\.part)?")


def folder() -> Path | None:
    """Return the cache's folder, which is `JAXMPL_CACHE_DIR` or the user's usual place.

    The result is `None` if that variable is empty, if the limit is zero, or if the folder cannot be made or trusted.
    """
    chosen = os.environ.get("JAXMPL_CACHE_DIR")
    if chosen == "" or _limit() == 0:
        return None
    try:
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxmpl", appauthor=False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposure = _exposure(path.stat())
    except (OSError, RuntimeError):
        return None
    if exposure:
        _warn_once(
            f"Programs are not kept in {path}, because {exposure}. Set JAXMPL_CACHE_DIR to a folder of your own "
            "that only you can write to (chmod 700), or to an empty value for no cache."
        )
        return None
    return path


def read(where: Path, key: str) -> bytes | None:
    """Return the content of an entry, or `None` unless it is whole and private."""
    path = where / f"{key}.program"
    try:
        with open(path, "rb", opener=_open_without_waiting) as file:
            # The open file is checked, not its name: the folder may have been swapped, or open to others before.
            details = os.fstat(file.fileno())
            if _exposure(details) or not stat.S_ISREG(details.st_mode):
                return None
            digest = file.read(hashlib.sha256().digest_size)
            content = file.read()
    except OSError:
        return None
    # The time of the file records its last use, for `_trim`.
    with contextlib.suppress(OSError):
        os.utime(path)
    if digest != _digest(key, content):
        return None
    return content


def _open_without_waiting(name: str, flags: int) -> int:
    # Without O_NONBLOCK, a pipe of that name would make this wait for ever.
    return os.open(name, flags | getattr(os, "O_NONBLOCK", 0))


def write(where: Path, key: str, content: bytes) -> None:
    """Add or replace an entry in one step, then remove the least recently used ones down to the limit."""
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(".part", f"{key}.program.", where)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, where / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        _trim(where, _limit())


def _trim(where: Path, room: float) -> None:
    """Keep each entry that still fits in so many bytes of `room`, from the one used last, and remove the others."""
    entries = []
    for path in where.iterdir():
        # Another process may be trimming too.
        with contextlib.suppress(FileNotFoundError):
            if _OURS.fullmatch(path.name):
                entries.append((path.stat(), path))
    for details, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if details.st_size <= room:
            room -= details.st_size
        else:
            path.unlink(missing_ok=True)


def _limit() -> float:
    """Return the limit that `JAXMPL_CACHE_MB` sets, in bytes."""
    text = os.environ.get("JAXMPL_CACHE_MB") or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    _warn_once(f"JAXMPL_CACHE_MB must be a number of megabytes, not {text!r}. The limit stays {DEFAULT_MEGABYTES:g}.")
    return DEFAULT_MEGABYTES * 1e6


def _exposure(details: os.stat_result) -> str | None:
    """Return why someone else could have written this file or folder, or `None` if nobody could.

    Windows has no such bits, and keeps a user's own folders private.
    """
    if not hasattr(os, "geteuid"):
        return None
    if details.st_uid != os.geteuid():
        return "another user owns it"
    if details.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "others can write to it"
    return None


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


@functools.cache
def _warn_once(message: str) -> None:
    warn(message, UserWarning)
