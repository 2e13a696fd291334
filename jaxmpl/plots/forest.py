"""The ratios of a summary, with their intervals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.errors import printable
from jaxmpl.plots.axes import RATIO_LABELS, ratio_ticks


def draw_forest(ax: Axes, summary: pd.DataFrame, level: float) -> Axes:
    """The names stand on the left and the figures on the right. An interval may run off the scale."""
    (name,) = summary.columns.intersection(list(RATIO_LABELS))
    figures, rows = summary[[name, "lower", "upper"]].to_numpy(), np.arange(len(summary))
    ratio, lower, upper = figures.clip(1e-30, 1e30).T
    ax.set_xscale("log")
    ax.axvline(1, color="grey", lw=0.8)
    ax.hlines(rows, lower, upper)
    ax.plot(ratio, rows, "s")
    shown = np.append(figures[(figures > 1e-6) & (figures < 1e6)], 1)
    margin = max(shown.max() / shown.min(), 1.001) ** 0.06
    low, high = shown.min() / margin, shown.max() * margin
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5), ylabel="Term")
    ax.set_xlabel(f"{RATIO_LABELS[name]}, with its {100 * level:g}% interval")
    ratio_ticks(ax.xaxis, low, high)
    ax.set_yticks(rows, list(map(printable, summary.index)), parse_math=False)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, ["{:#.3g} ({:#.3g} to {:#.3g})".format(*row) for row in figures])
    right.tick_params(length=0)
    return ax
