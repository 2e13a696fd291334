"""These functions find where an output goes, and write a file so that it is never seen half written."""

import contextlib
import os
import re
import secrets
import shutil
import sys
from pathlib import Path

from jaxmpl.runtime.errors import DataError

Name = str | os.PathLike[str]

# Linux follows at most so many symbolic links in one path.
_MOST_LINKS = 40


def resolved(path: Name) -> Path:
    """Return the one spelling of a path: absolute, with `~` expanded and links followed."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def identity(path: Name | int) -> tuple[int, int] | str:
    """Return a value that is equal for two names or descriptors of one file, even through a hard link."""
    target = path if isinstance(path, int) else resolved(path)
    try:
        details = os.stat(target)
    except OSError:
        return os.path.normcase(str(target))
    return details.st_dev, details.st_ino


def open_descriptor(path: Name) -> int | None:
    """Return the open file descriptor that this path stands for, if there is one.

    There is for a name such as `/dev/stdout`, and for the very file that the output or the errors already go to.
    """
    # The links are followed one at a time, since following them all would pass the name of the descriptor.
    link = os.path.abspath(os.path.expanduser(path))
    for _ in range(_MOST_LINKS):
        link = os.path.join(os.path.realpath(os.path.dirname(link)), os.path.basename(link))
        match = re.fullmatch(rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", link)
        if match:
            return int(match[1])
        if not os.path.islink(link):
            break
        link = os.path.join(os.path.dirname(link), os.readlink(link))

    for descriptor in (1, 2):
        if identity(descriptor) == identity(path):
            return descriptor
    return None


def write_whole(path: Name, content: bytes) -> None:
    """Replace `path` in one step. If this is interrupted, any old file is untouched. An open stream is added to."""
    target = resolved(path)
    try:
        descriptor = open_descriptor(path)
        if descriptor is not None:
            _add_to_stream(descriptor, content)
        elif target.exists() and not target.is_file():
            # A pipe or a device cannot be replaced.
            target.write_bytes(content)
        else:
            _replace_by_draft(target, content)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _add_to_stream(descriptor: int, content: bytes) -> None:
    # What has been printed so far must come first.
    for stream in (sys.stdout, sys.stderr):
        if stream:
            stream.flush()
    with open(descriptor, "wb", closefd=False) as file:
        file.write(content)


def _replace_by_draft(target: Path, content: bytes) -> None:
    """Write a draft beside the target, and rename it once it is whole. No draft is left after a failure."""
    draft = target.parent / f".jaxmpl-{secrets.token_hex(6)}.part"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
