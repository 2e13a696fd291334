"""Residual plots."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, add_legend, at_the_foot, ink, set_heading
from jaxmpl.runtime.errors import printable


def draw_scatter(ax: Axes, x: np.ndarray, residuals: pd.Series, weights: np.ndarray, xlabel: str) -> Axes:
    """With the means of up to ten groups, which should stay near zero for martingale residuals."""
    points = ax.scatter(x, residuals, s=12, color=COLOURS[6], alpha=0.7, lw=0)
    kept = np.isfinite(residuals.to_numpy()) & (weights > 0)
    x, y, weights = x[kept], residuals.to_numpy()[kept], weights[kept]
    edges = np.unique(x) if len(np.unique(x)) <= 10 else np.quantile(x, np.arange(1, 10) / 10)
    groups = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    means = [np.bincount(groups, weights * part) / np.bincount(groups, weights) for part in (x, y)]
    (line,) = ax.plot(*means, "s-", color=ink(), ms=4)
    ax.axhline(0, color="grey", lw=0.8)
    ax.set_xlabel(printable(xlabel), parse_math=False)
    ax.set_ylabel(f"{str(residuals.name).capitalize()} residual")
    add_legend(ax, [points, line], ["Rows", "Group means"])
    return ax


def draw_cox_snell(ax: Axes, drops: pd.DataFrame) -> Axes:
    """Turnbull's curve of the residuals, as a cumulative hazard. Under the model it follows the diagonal."""
    drops = drops[drops["survival"] > 0]
    (points,) = ax.plot((drops["start"] + drops["end"]) / 2, -np.log(drops["survival"]), "o", ms=3, color=COLOURS[0])
    diagonal = ax.axline((0, 0), slope=1, color="grey", lw=0.8)
    ax.set(xlabel="Cox-Snell residual", ylabel="Their cumulative hazard", xlim=(0, None), ylim=(0, None))
    add_legend(ax, [points, diagonal], ["Turnbull's estimate", "A perfect fit"])
    return ax


def draw_by_row(panels: list[Axes], table: pd.DataFrame, ylabel: str) -> Axes:
    """A panel for each coefficient, in which the row that is furthest out is named."""
    for ax, (name, values) in zip(panels, table.items(), strict=True):
        ax.plot(np.arange(len(table)), values.to_numpy(), "o", ms=2.5, color=COLOURS[0], alpha=0.7, mew=0)
        ax.axhline(0, color="grey", lw=0.8)
        at = int(np.nan_to_num(values.abs().to_numpy()).argmax())
        side, label = 1 if at < len(table) / 2 else -1, f"row {printable(table.index[at])}"
        placing: dict[str, Any] = {"textcoords": "offset points", "va": "center", "ha": "left" if side > 0 else "right"}
        ax.annotate(label, (at, values.iloc[at]), (4 * side, 0), fontsize="small", parse_math=False, **placing)
        ax.margins(y=0.12)
        ax.set_ylabel(ylabel)
        set_heading(ax, name, 40)
    for ax in at_the_foot(panels):
        ax.set_xlabel("Position among the rows used")
    return panels[0]
