"""What the plots share. Users' names are never read as mathematics."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

from jaxmpl.errors import printable

RATIO_LABELS = {"hazard_ratio": "Hazard ratio", "odds_ratio": "Odds ratio", "exp_coef": "exp(coef)"}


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


def ratio_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a log scale that runs from `low` to `high`."""
    locator = (
        MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
        if high < 6 * low
        else LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    )
    axis.set(major_locator=locator, minor_locator=NullLocator(), major_formatter=FormatStrFormatter("%g"))
