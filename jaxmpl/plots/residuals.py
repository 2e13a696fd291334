"""Residual plots."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.errors import printable
from jaxmpl.plots.axes import add_legend


def draw_scatter(ax: Axes, x: np.ndarray, residuals: pd.Series, weights: np.ndarray, xlabel: str) -> Axes:
    """With the means of up to ten groups, which should stay near zero for martingale residuals."""
    points = ax.scatter(x, residuals, s=12, alpha=0.5, lw=0)
    kept = np.isfinite(residuals.to_numpy()) & (weights > 0)
    x, y, weights = x[kept], residuals.to_numpy()[kept], weights[kept]
    edges = np.unique(x) if len(np.unique(x)) <= 10 else np.quantile(x, np.arange(1, 10) / 10)
    groups = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    means = [np.bincount(groups, weights * part) / np.bincount(groups, weights) for part in (x, y)]
    (line,) = ax.plot(*means, "o-", color="C3", ms=4)
    ax.axhline(0, color="grey", lw=0.8)
    ax.set_xlabel(printable(xlabel), parse_math=False)
    ax.set_ylabel(f"{str(residuals.name).capitalize()} residual")
    add_legend(ax, [points, line], ["Rows", "Group means"], frameon=True)
    return ax


def draw_cox_snell(ax: Axes, drops: pd.DataFrame) -> Axes:
    """Turnbull's curve of the residuals, as a cumulative hazard. Under the model it follows the diagonal."""
    drops = drops[drops["survival"] > 0]
    (points,) = ax.plot((drops["start"] + drops["end"]) / 2, -np.log(drops["survival"]), "o", ms=3)
    diagonal = ax.axline((0, 0), slope=1, color="grey", lw=0.8)
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals", xlim=(0, None), ylim=(0, None))
    add_legend(ax, [points, diagonal], ["Turnbull's estimate", "A perfect fit"])
    return ax


def draw_by_row(ax: Axes, table: pd.DataFrame, ylabel: str) -> Axes:
    """A colour for each coefficient."""
    lines = ax.plot(np.arange(len(table)), table.to_numpy(), "o", ms=3, alpha=0.7)
    ax.axhline(0, color="grey", lw=0.8)
    ax.set(xlabel="Position among the rows used", ylabel=ylabel)
    add_legend(ax, lines, list(table.columns), frameon=True, fontsize="small")
    return ax
