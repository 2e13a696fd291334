"""Plots of a study's mean baseline hazard over the truth."""

import io
import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmpl.plots.axes import axes_or_new

_MOST_PANELS_ACROSS = 4


def plot_hazard(curves: pd.DataFrame, method: str, ax: Axes | None, legend: bool = True) -> Axes:
    """Draw one method's mean hazard, its mean interval and the truth, from the frame that `Study.hazard` returns."""
    ax = axes_or_new(ax)
    ax.fill_between(curves["time"], curves["lower"], curves["upper"], alpha=0.25, lw=0, label="Mean 95% interval")
    ax.plot(curves["time"], curves["estimate"], label="Mean estimate")
    ax.plot(curves["time"], curves["truth"], "k--", lw=1, label="Truth")
    ax.set(title=method, xlabel="Time", ylabel="Baseline hazard", ylim=(0, 1.8 * curves["truth"].max()))
    ax.margins(x=0)
    if legend:
        ax.legend(frameon=False)
    return ax


def scenario_image(scenario: str, curves_by_method: dict[str, pd.DataFrame]) -> bytes:
    """Return a PNG of one scenario, with a panel for each method."""
    n_panels = len(curves_by_method)
    n_columns = min(n_panels, _MOST_PANELS_ACROSS)
    n_rows = math.ceil(n_panels / n_columns)
    figure = _figure_for_panels(n_rows, n_columns)
    for panel, (method, curves) in enumerate(curves_by_method.items()):
        ax = figure.add_subplot(n_rows, n_columns, panel + 1)
        plot_hazard(curves, method, ax, legend=False)
        has_panel_to_left = panel % n_columns > 0
        has_panel_below = panel + n_columns < n_panels
        if has_panel_to_left:
            ax.set(ylabel="", yticks=[])
        if has_panel_below:
            ax.set(xlabel="", xticks=[])

    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncols=3, frameon=False, fontsize="small")
    figure.suptitle(f"{scenario}, synthetic data")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def _figure_for_panels(n_rows: int, n_columns: int) -> Figure:
    """Return a figure with margins fixed in inches. Automatic layout would take longer than a scenario's fits."""
    width = 1 + 3 * n_columns
    height = 1.3 + 2.5 * n_rows
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        left=0.8 / width,
        bottom=0.85 / height,
        right=1 - 0.2 / width,
        top=1 - 0.7 / height,
        wspace=0.08,
        hspace=0.25,
    )
    return figure
