"""Curves with their bands, and Turnbull's curve over them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from jaxmpl.plots.axes import add_legend

Curves = list[tuple[Any, pd.DataFrame]]


def draw_curves(ax: Axes, curves: Curves, ylabel: str, level: float, title: Any = None) -> Axes:
    """Each frame has `time`, `estimate`, `lower` and `upper`. A lone curve may have the label `None`."""
    lines = _lines_and_bands(ax, curves)
    labels = ["Estimate" if label is None else label for label, _ in curves]
    band = Patch(color=lines[0].get_color() if len(lines) == 1 else "grey", alpha=0.2, lw=0)
    add_legend(ax, [*lines, band], [*labels, f"{100 * level:g}% pointwise interval"], title)
    # Where the data thin out, the band would squash the curve.
    finite = pd.concat([curve[["estimate", "upper"]] for _, curve in curves]).replace(np.inf, np.nan).max()
    top = 1.02 if "survival" in ylabel.lower() else np.fmin(1.05 * finite["upper"], 3 * finite["estimate"])
    ax.set(xlabel="Time", ylabel=ylabel, ylim=(0, top if top > 0 else None))
    return ax


def draw_turnbull(ax: Axes, curves: Curves, steps: list[pd.DataFrame], title: Any) -> Axes:
    """A box marks each drop whose place is not known."""
    lines = _lines_and_bands(ax, curves, alpha=0.12)
    for line, (_, curve), drops in zip(lines, curves, steps, strict=True):
        levels, color = np.append(1, drops["survival"]), line.get_color()
        times = np.concatenate(
            [curve["time"].iloc[:1], drops[["start", "end"]].to_numpy().ravel(), curve["time"].iloc[-1:]]
        )
        ax.plot(times, levels.repeat(2), color=color, lw=1, ls="--")
        for start, end, low, high in zip(drops["start"], drops["end"], levels[1:], levels, strict=False):
            if end > start:
                ax.add_patch(Rectangle((start, low), end - start, high - low, color=color, alpha=0.25, lw=0))
    labels = ["Fitted" if label is None else label for label, _ in curves]
    add_legend(ax, [*lines, Line2D([], [], color="grey", lw=1, ls="--")], [*labels, "Turnbull's estimate"], title)
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    return ax


def _lines_and_bands(ax: Axes, curves: Curves, alpha: float = 0.2) -> list[Line2D]:
    lines = []
    for _, curve in curves:
        lines += ax.plot(curve["time"], curve["estimate"])
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=lines[-1].get_color(), alpha=alpha, lw=0)
    ax.margins(x=0)
    return lines
