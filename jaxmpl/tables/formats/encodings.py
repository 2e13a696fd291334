"""This module settles the encoding of text, and its line ends."""

import codecs
import contextlib
import re
from collections.abc import Iterable

import numpy as np

from jaxmpl.runtime.errors import DataError, DataWarning, warn

# One mark of UTF-32 begins with a mark of UTF-16, so it must come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# Old systems put these bytes after the last line.
_FILLING = b"\x1a\0"

# A slice of so many bytes fits the processor's cache.
_SLICE_BYTES = 2**16


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return the text in UTF-8, with a line feed in every line end.

    Plain ASCII is not copied, and so may keep a byte-order mark.
    """
    is_marked_ascii = encoding is None and _is_ascii_after_mark(content)
    encoding = encoding or _encoding_shown(content)
    if not is_marked_ascii and _needs_decoding(content, encoding):
        content = decoded(content, encoding).lstrip("\ufeff").encode()
    content = content.rstrip(_FILLING)
    if b"\0" in content:
        raise DataError(
            "This is not a text, Excel, Parquet, Stata, SAS, SPSS or R file. If it is text, give its `encoding`."
        )
    if b"\r" in content and _has_a_lone_return(content):
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _is_ascii_after_mark(content: bytes) -> bool:
    """Return whether the content is the byte-order mark of UTF-8, followed by nothing but ASCII."""
    if not content.startswith(codecs.BOM_UTF8):
        return False
    after_mark = np.frombuffer(content, np.uint8)[len(codecs.BOM_UTF8) :]
    return bool(after_mark.max(initial=0) < 128)


def _encoding_shown(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 show, or `None` if neither does."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    sample = content[:400]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if 4 * abs(even_zeros - odd_zeros) <= len(sample):
        return None
    if even_zeros > odd_zeros:
        return "utf-16-be"
    return "utf-16-le"


def _needs_decoding(content: bytes, encoding: str | None) -> bool:
    """Return whether to decode the content. Unless an encoding is known, ASCII and binary data are left alone."""
    if encoding is not None:
        return True
    if content.isascii():
        return False
    is_binary = b"\0" in content.rstrip(_FILLING)
    return not is_binary


def _has_a_lone_return(content: bytes) -> bool:
    """Return whether some carriage return has no line feed after it."""
    if content.endswith(b"\r"):
        return True
    byte_values = np.frombuffer(content, np.uint8)
    for start in range(0, len(byte_values), _SLICE_BYTES):
        # The slices overlap by a byte, so that no pair is missed.
        window = byte_values[start : start + _SLICE_BYTES + 1]
        is_return = window[:-1] == ord("\r")
        lacks_line_feed = window[1:] != ord("\n")
        if (is_return & lacks_line_feed).any():
            return True
    return False


def decoded(content: bytes, encoding: str | None) -> str:
    """Return the bytes as text. With no `encoding`, they are read as UTF-8, or else as Windows-1252 with a warning."""
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no `encoding` called {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None
    except UnicodeError:
        if encoding is not None:
            raise DataError(f"The file is not valid {encoding} text. Give another `encoding`.") from None
    text = decoded(content, "cp1252")
    non_ascii_word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    if non_ascii_word:
        warn(
            f"The file is not UTF-8, and was read as Windows-1252. If {non_ascii_word[0]!r} is wrong, give its "
            "`encoding`.",
            DataWarning,
        )
    return text


def recoded(texts: Iterable[str], encoding: str | None) -> dict[str, str]:
    """Return the right spelling of each text that was read as Latin-1 and is not plain ASCII.

    With no `encoding`, the right one is the first of UTF-8, Windows-1252 and Latin-1 that fits all the texts.
    """
    misread = sorted(text for text in texts if not text.isascii())
    content = "\0".join(misread).encode("latin-1")
    spellings = _decoded_labels(content, encoding).split("\0")
    return dict(zip(misread, spellings, strict=False))


def _decoded_labels(content: bytes, encoding: str | None) -> str:
    if encoding:
        return decoded(content, encoding)
    for guess in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeError):
            return content.decode(guess)
    return content.decode("latin-1")
