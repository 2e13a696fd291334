"""Where an output goes, and writing a file so that it is never seen half written."""

import contextlib
import os
import re
import secrets
import shutil
import sys
from pathlib import Path

from jaxmpl.runtime.errors import DataError

Name = str | os.PathLike[str]


def resolved(path: Name) -> Path:
    """The one spelling of a path: absolute, with `~` expanded and links followed."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def identity(path: Name | int) -> tuple[int, int] | str:
    """Equal for two names or descriptors of one file, even through a hard link."""
    target = path if isinstance(path, int) else resolved(path)
    try:
        details = os.stat(target)
    except OSError:
        return os.path.normcase(str(target))
    return details.st_dev, details.st_ino


def open_descriptor(path: Name) -> int | None:
    """If this is a name such as `/dev/stdout`, or the very file that the output already goes to."""
    step = os.path.abspath(os.path.expanduser(path))
    for _ in range(40):
        step = os.path.join(os.path.realpath(os.path.dirname(step)), os.path.basename(step))
        if match := re.fullmatch(rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", step):
            return int(match[1])
        if not os.path.islink(step):
            break
        step = os.path.join(os.path.dirname(step), os.readlink(step))
    return next((number for number in (1, 2) if identity(number) == identity(path)), None)


def write_whole(path: Name, content: bytes) -> None:
    """Replace `path` in one step. If this is interrupted, any old file is untouched. An open stream is added to."""
    target = resolved(path)
    draft = target.parent / f".jaxmpl-{secrets.token_hex(6)}.part"
    try:
        if (descriptor := open_descriptor(path)) is not None:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            with open(descriptor, "wb", closefd=False) as file:
                file.write(content)
            return
        if target.exists() and not target.is_file():
            # A pipe or a device cannot be replaced.
            target.write_bytes(content)
            return
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
