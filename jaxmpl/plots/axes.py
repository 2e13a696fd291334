"""What the plots share. Users' names are never read as mathematics."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from jaxmpl.errors import printable


def axes_or_new(ax: Axes | None, height: float | None = None) -> Axes:
    """The caller's axes, which need no backend, or new ones from pyplot."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", figsize=None if height is None else (7.5, height))[1]


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], title: Any = None, **placing: Any) -> None:
    """The labels are set afterward, since matplotlib hides those that start with an underscore."""
    title = None if title is None else printable(title)
    legend = ax.legend(handles, ["label"] * len(labels), title=title, **{"frameon": False} | placing)
    legend.get_title().set_parse_math(False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=printable(label), parse_math=False)
