"""SVG figures whose text may have letters that matplotlib's font lacks, as Chinese labels do.

While the figure is laid out, each such letter has a stand-in of about its width. The letter is put back in the file,
as text, which the reader's browser sets in a font of its own.
"""

import contextlib
import io
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure

# Matplotlib's own font has the 255 Braille patterns. With any of these spaces, one is about as wide as it is high.
_FIRST_PATTERN, _PATTERNS, _SPACES = 0x2801, 255, "\u2005\u2004\u2009\u2006"

_stand_ins: ContextVar[dict[str, str] | None] = ContextVar("stand_ins", default=None)
_changing_settings = threading.Lock()


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """For a figure that is drawn inside this block, and saved there by `as_svg`."""
    token = _stand_ins.set({})
    try:
        yield
    finally:
        _stand_ins.reset(token)


def drawable(text: str) -> str:
    """The text, with a stand-in for each letter that needs one."""
    known = _stand_ins.get()
    if known is None or text.isascii():
        return text
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    for letter in dict.fromkeys(text):
        if not (letter.isascii() or letter in known or font.get_char_index(ord(letter))):
            space, pattern = divmod(len(known), _PATTERNS)
            known[letter] = chr(_FIRST_PATTERN + pattern) + _SPACES[space : space + 1]
    return "".join(known.get(letter, letter) for letter in text)


def as_svg(figure: Figure) -> str:
    """With no date, so that the same figure gives the same file."""
    file, known = io.StringIO(), _stand_ins.get() or {}
    with contextlib.ExitStack() as stack:
        if known:
            # Matplotlib takes this setting from nowhere else.
            stack.enter_context(_changing_settings)
            stack.enter_context(matplotlib.rc_context({"svg.fonttype": "none"}))
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    text = file.getvalue()
    for letter, stand_in in known.items():
        text = text.replace(stand_in, letter)
    return text
