"""This module saves SVG figures whose text has letters that matplotlib's font lacks, as Chinese labels do.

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

# A stand-in is one of the 255 Braille patterns, which matplotlib's own font has, and one of these spaces.
# With any of the spaces, a pattern is about as wide as it is high.
_FIRST_PATTERN = 0x2801
_N_PATTERNS = 255
_SPACES = "\u2005\u2004\u2009\u2006"

# Inside `standing_in`, this maps each letter that has been replaced to its stand-in.
_stand_ins: ContextVar[dict[str, str] | None] = ContextVar("stand_ins", default=None)
_settings_lock = threading.Lock()


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """Use stand-ins in a figure that is drawn inside this block, and saved there by `as_svg`."""
    token = _stand_ins.set({})
    try:
        yield
    finally:
        _stand_ins.reset(token)


def drawable(text: str) -> str:
    """Return the text with a stand-in for each letter that needs one. Outside `standing_in`, it is left as it is."""
    stand_ins = _stand_ins.get()
    if stand_ins is None or text.isascii():
        return text
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    for letter in dict.fromkeys(text):
        can_be_drawn = letter.isascii() or letter in stand_ins or font.get_char_index(ord(letter))
        if not can_be_drawn:
            stand_ins[letter] = _stand_in(len(stand_ins))
    return "".join(stand_ins.get(letter, letter) for letter in text)


def _stand_in(number: int) -> str:
    """Return the stand-in that has this number."""
    space, pattern = divmod(number, _N_PATTERNS)
    return chr(_FIRST_PATTERN + pattern) + _SPACES[space : space + 1]


def as_svg(figure: Figure) -> str:
    """Return the figure as SVG. It has no date, so that the same figure gives the same file."""
    stand_ins = _stand_ins.get() or {}
    file = io.StringIO()
    with contextlib.ExitStack() as stack:
        if stand_ins:
            # Matplotlib takes this setting only from its global ones, so one thread at a time may change it.
            stack.enter_context(_settings_lock)
            stack.enter_context(matplotlib.rc_context({"svg.fonttype": "none"}))
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    svg = file.getvalue()
    for letter, stand_in in stand_ins.items():
        svg = svg.replace(stand_in, letter)
    return svg
