"""What the plots share. Users' names are never read as mathematics."""

import contextlib
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy
from rich.cells import cell_len

from jaxmpl.plots.lettering import drawable
from jaxmpl.runtime.errors import printable

# In inches. At a journal's column of 3.5, the text is still about 8 points.
WIDTH, HEIGHT = 4.4, 3.7

# Okabe and Ito's colours, which the colour-blind can tell apart. The dashes do that in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4.5, 1.8)), (0, (1.2, 1.4)), (0, (5, 1.4, 1.2, 1.4)), (0, (9, 2)), (0, (4, 1.2, 1, 1.2, 1, 1.2)))

# In lines of text: the ticks and the label of the horizontal axis.
UNDER_THE_AXIS = 3.6


def style(index: int) -> dict[str, Any]:
    """Of the line in this place."""
    return {"color": colour(index), "ls": _DASHES[index % len(_DASHES)]}


def ink() -> Any:
    """Black, or whatever colour the user's style gives to text."""
    return rcParams["text.color"]


def colour(index: int) -> Any:
    """One of `COLOURS`, with `ink` for its black."""
    found = COLOURS[index % len(COLOURS)]
    return ink() if found == "#000000" else found


def _from_pyplot(**options: Any) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(**options)


_new_figure: ContextVar[Callable[..., Figure]] = ContextVar("new_figure", default=_from_pyplot)


@contextlib.contextmanager
def without_pyplot() -> Iterator[None]:
    """New figures are then only for saving: they need no backend, open no window, and stay out of a notebook."""
    token = _new_figure.set(Figure)
    try:
        yield
    finally:
        _new_figure.reset(token)


def axes_or_new(ax: Axes | None, height: float = HEIGHT, width: float = WIDTH) -> Axes:
    """The caller's axes, which need no backend, or new ones of this size."""
    if ax is None:
        ax = _new_figure.get()(layout="constrained", figsize=(width, height)).add_subplot()
    figure = ax.get_figure(root=True)
    if figure is not None and figure.get_layout_engine() is None and figure.axes == [ax]:
        # Nothing else is there to disturb, and a legend under the axes needs room.
        figure.set_layout_engine("constrained")
    return plain(ax)


def plain(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Axes | None, count: int) -> list[Axes]:
    """In the place of `ax`, which becomes the first. They share their horizontal axis."""
    across = 1 if count <= 4 else 2 if count <= 12 else 3
    down = math.ceil(count / across)
    ax = axes_or_new(ax, 1.3 + 1.35 * down + 0.7 * (count == 1), WIDTH if across == 1 else 3.4 * across)
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        box = ax.get_position()
        place = ax.figure.add_gridspec(left=box.x0, right=box.x1, bottom=box.y0, top=box.y1)[0]
    grid = place.subgridspec(down, across)
    ax.set_subplotspec(grid[0])
    found = [ax, *(plain(ax.figure.add_subplot(grid[index], sharex=ax)) for index in range(1, count))]
    for upper in found[:-across]:
        upper.tick_params(labelbottom=False)
    return found


def at_the_foot(found: list[Axes]) -> list[Axes]:
    """Of some panels, those that have none under them, from the left."""
    places = [place for ax in found if (place := ax.get_subplotspec()) is not None]
    if len(found) == 1:
        return found
    return sorted(found[-places[0].get_gridspec().ncols :], key=lambda ax: places[found.index(ax)].colspan.start)


def wrapped(name: Any, width: int = 44) -> str:
    """On at most three lines. A wide letter, as Chinese has, counts twice."""
    text = printable(name)
    letters = width * len(text) // max(cell_len(text), 1)
    return drawable(textwrap.fill(text, max(letters, 1), max_lines=3, placeholder="…"))


def set_heading(ax: Axes, text: Any, width: int = 52) -> None:
    """On the left, so that it leaves the user's own title in place."""
    ax.set_title(wrapped(text, width), loc="left", fontsize="medium", parse_math=False)


def lines_down(ax: Axes, transform: Any, lines: float) -> Any:
    """The transform, moved down by so many lines of text."""
    return offset_copy(transform, ax.get_figure(root=True), y=-lines * rcParams["font.size"], units="points")


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: Any = None, below: float = 0) -> None:
    """Under the axes, and `below` so many more lines, where it can cover nothing."""
    texts = [wrapped(label, 40) for label in labels]
    room = ax.bbox.width / ax.figure.dpi * 72 / rcParams["font.size"]
    # Matplotlib fills one column after another, which reads well only if they are equally long.
    even = [count for count in range(2, len(texts) + 1) if len(texts) % count == 0 or len(texts) > 3 * count]
    columns = max((count for count in even if _width(texts, count) < room), default=1)
    legend = ax.legend(
        handles,
        ["label"] * len(labels),
        title=None if title is None else wrapped(title),
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=lines_down(ax, ax.transAxes, UNDER_THE_AXIS + below),
        ncols=columns,
        alignment="left",
        **{"frameon": False, "borderpad": 0, "borderaxespad": 0, "handlelength": 2.4, "columnspacing": 1.2},
    )
    legend.get_title().set_parse_math(False)
    # The labels are set afterward, since matplotlib hides those that start with an underscore.
    for text, label in zip(legend.get_texts(), texts, strict=True):
        text.set(text=label, parse_math=False)


def _width(texts: list[str], columns: int) -> float:
    """Of a legend, in heights of its font."""
    lengths = np.array([max(map(len, text.split("\n"))) for text in texts])
    return sum(4.4 + 0.53 * own.max() for own in np.array_split(lengths, columns)) - 1.2


def ratio_ticks(axis: Axis, low: float, high: float, most: int = 6) -> None:
    """Plain numbers on a log scale that runs from `low` to `high`."""
    decades = math.log10(high / low)
    locator = (
        MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])
        if high < 4 * low
        else LogLocator(subs=(1, 2, 5) if decades < most / 2.8 else (1, 3) if decades < most / 2 else (1,))
    )
    axis.set(major_locator=locator, minor_locator=NullLocator(), major_formatter=FormatStrFormatter("%g"))
