"""The curve of a `tv` or an `s` term, as a ratio."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmpl.errors import printable
from jaxmpl.inference.effects import Curve
from jaxmpl.plots.axes import RATIO_LABELS, add_legend, ratio_ticks


def draw_effect(ax: Axes, curve: Curve, table: pd.DataFrame, ratio: str, level: float) -> Axes:
    """On a log scale. Where the data thin out, the band may run off it."""
    figures = table[["estimate", "lower", "upper"]].to_numpy().clip(-60, 60)
    lines, order = [], np.argsort(curve.at)
    for own in np.split(np.exp(figures), len(curve.terms)):
        lines += ax.plot(curve.at[order], own[order, 0])
        ax.fill_between(curve.at[order], *own[order, 1:].T, color=lines[-1].get_color(), alpha=0.2, lw=0)
    ax.axhline(1, color="grey", lw=0.8)
    low, high = np.nanmin(figures[:, 0], initial=0), np.nanmax(figures[:, 0], initial=0)
    room = max(high - low, 3 * np.nan_to_num(np.median(table["se"])))
    low, high = max(np.nanmin(figures, initial=0), low - room), min(np.nanmax(figures, initial=0), high + room)
    margin = 0.06 * max(high - low, 1e-6)
    ax.set(yscale="log", ylim=np.exp([low - margin, high + margin]))
    ratio_ticks(ax.yaxis, *ax.get_ylim())
    ax.margins(x=0)
    compared = curve.smooth.inner[0] if curve.terms[1:] else curve.terms[0]
    compared = f"of {compared}" if curve.variable is None else f"against {curve.reference:.4g}"
    ax.set_xlabel(printable(curve.variable or "Time"), parse_math=False)
    ax.set_ylabel(printable(f"{RATIO_LABELS[ratio]} {compared}"), parse_math=False)
    band = Patch(color="grey" if lines[1:] else lines[0].get_color(), alpha=0.2, lw=0)
    add_legend(
        ax, [*lines, band], [*(curve.terms if lines[1:] else ["Estimate"]), f"{100 * level:g}% pointwise interval"]
    )
    return ax
