"""The encoding of text, and its line ends."""

import codecs
import contextlib
import re
from collections.abc import Iterable

import numpy as np

from jaxmpl.runtime.errors import DataError, DataWarning, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What old systems put after the last line.
_FILLING = b"\x1a\0"
_SLICE = 2**16


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """With a line feed in every line end. Plain ASCII is not copied, and so may keep a byte-order mark."""
    marked = encoding is None and content.startswith(codecs.BOM_UTF8)
    plain = marked and np.frombuffer(content, np.uint8)[len(codecs.BOM_UTF8) :].max(initial=0) < 128
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if encoding is None and 4 * abs(even - odd) > len(content[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if not plain and (encoding is not None or not (content.isascii() or b"\0" in content.rstrip(_FILLING))):
        content = decoded(content, encoding).lstrip("\ufeff").encode()
    content = content.rstrip(_FILLING)
    if b"\0" in content:
        raise DataError(
            "This is not a text, Excel, Parquet, Stata, SAS, SPSS or R file. If it is text, give its `encoding`."
        )
    if b"\r" in content and _has_a_lone_return(content):
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _has_a_lone_return(content: bytes) -> bool:
    """Looked for in slices that fit the cache and overlap by a byte."""
    codes = np.frombuffer(content, np.uint8)
    parts = (codes[start : start + _SLICE + 1] for start in range(0, len(codes), _SLICE))
    return content.endswith(b"\r") or any(((part[:-1] == ord("\r")) & (part[1:] != ord("\n"))).any() for part in parts)


def decoded(content: bytes, encoding: str | None) -> str:
    """With no `encoding`: UTF-8, or else Windows-1252 and a warning."""
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no `encoding` called {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None
    except UnicodeError:
        if encoding is not None:
            raise DataError(f"The file is not valid {encoding} text. Give another `encoding`.") from None
    text = decoded(content, "cp1252")
    if word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252. If {word[0]!r} is wrong, give its `encoding`.",
            DataWarning,
        )
    return text


def recoded(texts: Iterable[str], encoding: str | None) -> dict[str, str]:
    """The right spelling of each text that was read as Latin-1. With no `encoding`, it is UTF-8 or Windows-1252."""
    odd = sorted(text for text in texts if not text.isascii())
    content = "\0".join(odd).encode("latin-1")
    for guess in () if encoding else ("utf-8", "cp1252", "latin-1"):
        with contextlib.suppress(UnicodeError):
            return dict(zip(odd, content.decode(guess).split("\0"), strict=False))
    return dict(zip(odd, decoded(content, encoding).split("\0"), strict=False))
