"""This module draws residuals: against a covariate, as a cumulative hazard, and row by row."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, add_legend, bottom_panels, ink, set_heading
from jaxmpl.runtime.errors import printable

_MOST_GROUPS = 10


def draw_scatter(ax: Axes, x: np.ndarray, residuals: pd.Series, weights: np.ndarray, xlabel: str) -> Axes:
    """Draw residuals against `x`, with the means of up to ten groups.

    For martingale residuals, the means should stay near zero.
    """
    points = ax.scatter(x, residuals, s=12, color=COLOURS[6], alpha=0.7, lw=0)
    y = residuals.to_numpy()
    counted = np.isfinite(y) & (weights > 0)
    mean_x, mean_y = _group_means(x[counted], y[counted], weights[counted])
    (means_line,) = ax.plot(mean_x, mean_y, "s-", color=ink(), ms=4)
    ax.axhline(0, color="grey", lw=0.8)
    ax.set_xlabel(printable(xlabel), parse_math=False)
    ax.set_ylabel(f"{str(residuals.name).capitalize()} residual")
    add_legend(ax, [points, means_line], ["Rows", "Group means"])
    return ax


def _group_means(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted means of `x` and `y` at each value of `x`, or between its deciles if it has many."""
    edges = np.unique(x)
    if len(edges) > _MOST_GROUPS:
        edges = np.quantile(x, np.arange(1, _MOST_GROUPS) / _MOST_GROUPS)
    _, groups = np.unique(np.searchsorted(edges, x), return_inverse=True)
    group_weights = np.bincount(groups, weights)
    mean_x = np.bincount(groups, weights * x) / group_weights
    mean_y = np.bincount(groups, weights * y) / group_weights
    return mean_x, mean_y


def draw_cox_snell(ax: Axes, drops: pd.DataFrame) -> Axes:
    """Draw Turnbull's curve of the residuals, as a cumulative hazard. Under the model it follows the diagonal."""
    drops = drops[drops["survival"] > 0]
    midpoints = (drops["start"] + drops["end"]) / 2
    cumulative_hazard = -np.log(drops["survival"])
    (points,) = ax.plot(midpoints, cumulative_hazard, "o", ms=3, color=COLOURS[0])
    diagonal = ax.axline((0, 0), slope=1, color="grey", lw=0.8)
    ax.set(xlabel="Cox-Snell residual", ylabel="Their cumulative hazard", xlim=(0, None), ylim=(0, None))
    add_legend(ax, [points, diagonal], ["Turnbull's estimate", "A perfect fit"])
    return ax


def draw_by_row(panels: list[Axes], table: pd.DataFrame, ylabel: str) -> Axes:
    """Draw a panel for each coefficient, in which the row that is furthest out is named. Return the first panel."""
    for ax, (coefficient, residuals) in zip(panels, table.items(), strict=True):
        ax.plot(np.arange(len(table)), residuals.to_numpy(), "o", ms=2.5, color=COLOURS[0], alpha=0.7, mew=0)
        ax.axhline(0, color="grey", lw=0.8)
        _name_furthest_row(ax, residuals)
        ax.margins(y=0.12)
        ax.set_ylabel(ylabel)
        set_heading(ax, coefficient, 40)
    for ax in bottom_panels(panels):
        ax.set_xlabel("Position among the rows used")
    return panels[0]


def _name_furthest_row(ax: Axes, residuals: pd.Series) -> None:
    """Label the largest residual with its row, on the side that faces the middle of the panel."""
    position = int(np.nan_to_num(residuals.abs().to_numpy()).argmax())
    if position < len(residuals) / 2:
        offset = 4
        alignment = "left"
    else:
        offset = -4
        alignment = "right"
    ax.annotate(
        f"row {printable(residuals.index[position])}",
        xy=(position, residuals.iloc[position]),
        xytext=(offset, 0),
        textcoords="offset points",
        fontsize="small",
        parse_math=False,
        va="center",
        ha=alignment,
    )
