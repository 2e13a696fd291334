"""The mean baseline hazard over the truth."""

import io

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmpl.plots.axes import axes_or_new


def plot_hazard(curves: pd.DataFrame, method: str, ax: Axes | None, legend: bool = True) -> Axes:
    """The frame that `Study.hazard` returns."""
    ax = axes_or_new(ax)
    ax.fill_between(curves["time"], curves["lower"], curves["upper"], alpha=0.25, lw=0, label="Mean 95% interval")
    ax.plot(curves["time"], curves["estimate"], label="Mean estimate")
    ax.plot(curves["time"], curves["truth"], "k--", lw=1, label="Truth")
    ax.set(title=method, xlabel="Time", ylabel="Baseline hazard", ylim=(0, 1.8 * curves["truth"].max()))
    ax.margins(x=0)
    if legend:
        ax.legend(frameon=False)
    return ax


def scenario_image(name: str, curves: dict[str, pd.DataFrame]) -> bytes:
    """A PNG with a panel for each method."""
    columns = min(len(curves), 4)
    rows = -(-len(curves) // columns)
    # Margins in inches. Automatic layout would take longer than a scenario's fits.
    width, height = 1 + 3 * columns, 1.3 + 2.5 * rows
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 0.85 / height, 1 - 0.2 / width, 1 - 0.7 / height, 0.08, 0.25)
    for index, (method, curve) in enumerate(curves.items()):
        ax = plot_hazard(curve, method, figure.add_subplot(rows, columns, index + 1), legend=False)
        if index % columns:
            ax.set(ylabel="", yticks=[])
        if index + columns < len(curves):
            ax.set(xlabel="", xticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncols=3, frameon=False, fontsize="small")
    figure.suptitle(f"{name}, synthetic data")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()
