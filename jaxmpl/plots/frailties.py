"""Drawing each cluster's frailty, with its interval."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, ink, ratio_ticks
from jaxmpl.runtime.errors import printable

# With more clusters than these, the names are left out, and then the points and bars merge into a line and a band.
_MOST_NAMES = 30
_MOST_BARS = 300


def draw_frailties(ax: Axes, values: pd.DataFrame, level: float) -> Axes:
    """Draw the frailties from the lowest to the highest.

    A few clusters are named. Of very many, the intervals merge into a band.
    """
    values = values.sort_values("estimate", kind="stable")
    ranks = np.arange(1, len(values) + 1)
    are_named = len(values) <= _MOST_NAMES
    are_merged = len(values) > _MOST_BARS

    ax.set_yscale("log")
    ax.axhline(1, color="grey", lw=0.8)
    bar_width = 1 if len(values) < 150 else 0.5
    ax.vlines(
        ranks, values["lower"], values["upper"], lw=bar_width, color=COLOURS[0], alpha=0.45, rasterized=are_merged
    )
    style = "-" if are_merged else "o"
    marker_size = 4 if are_named else 2
    ax.plot(ranks, values["estimate"], style, ms=marker_size, color=ink())

    # A gamma frailty's lower limit can be many decades below the rest.
    low = max(values["lower"].min(), values["estimate"].min() / 30) / 1.2
    high = values["upper"].max() * 1.2
    ax.set(ylim=(low, high), ylabel=f"Frailty, with its {100 * level:g}% interval")
    ratio_ticks(ax.yaxis, low, high)

    ax.set_xlabel(f"{printable(values.index.name)}, in order of frailty", parse_math=False)
    if are_named:
        names = list(map(printable, values.index))
        rotation = 90 if sum(map(len, names)) > 40 else 0
        ax.set_xticks(ranks, names, parse_math=False, rotation=rotation)
    return ax
