"""Each cluster's frailty, with its interval."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, ink, ratio_ticks
from jaxmpl.runtime.errors import printable

_MOST_NAMES, _MOST_BARS = 30, 300


def draw_frailties(ax: Axes, values: pd.DataFrame, level: float) -> Axes:
    """From the lowest to the highest. A few clusters are named; of very many, the intervals merge into a band."""
    values, ranks = values.sort_values("estimate", kind="stable"), np.arange(1, len(values) + 1)
    # A gamma frailty's lower limit can be many decades below the rest.
    low, high = max(values["lower"].min(), values["estimate"].min() / 30) / 1.2, values["upper"].max() * 1.2
    ax.set_yscale("log")
    ax.axhline(1, color="grey", lw=0.8)
    many = len(values) > _MOST_BARS
    ax.vlines(
        ranks,
        values["lower"],
        values["upper"],
        lw=1 if len(values) < 150 else 0.5,
        color=COLOURS[0],
        alpha=0.45,
        rasterized=many,
    )
    ax.plot(ranks, values["estimate"], "-" if many else "o", ms=4 if len(values) <= _MOST_NAMES else 2, color=ink())
    ax.set(ylim=(low, high), ylabel=f"Frailty, with its {100 * level:g}% interval")
    ratio_ticks(ax.yaxis, low, high)
    ax.set_xlabel(f"{printable(values.index.name)}, in order of frailty", parse_math=False)
    if len(values) <= _MOST_NAMES:
        names = list(map(printable, values.index))
        ax.set_xticks(ranks, names, parse_math=False, rotation=90 * (sum(map(len, names)) > 40))
    return ax
