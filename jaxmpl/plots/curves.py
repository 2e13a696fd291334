"""This module draws curves with their bands, Turnbull's curve over them, and the numbers at risk under them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.typing import ColorType

from jaxmpl.plots.axes import (
    UNDER_THE_AXIS,
    add_legend,
    band_handle,
    bottom_panels,
    colour,
    line_style,
    lines_down,
    wrapped,
)

# Each curve is a label, and a frame with the columns `time`, `estimate`, `lower` and `upper`.
# A lone curve may have the label `None`.
Curves = Sequence[tuple[str | None, pd.DataFrame]]

# The distance between two lines of the numbers at risk, in heights of the font.
_LINE_SPACING = 1.3

# The axis of a survival curve goes a little beyond 1, so that the curve's start is not cut off.
_TOP_OF_SURVIVAL = 1.02


class AtRisk(NamedTuple):
    """The numbers at risk: `counts` has a row for each of the `labels`, and a column for each of the `times`."""

    times: np.ndarray
    labels: Sequence[str | None]
    counts: np.ndarray
    heading: str = "At risk: known to be still free of the event"

    @property
    def has_long_names(self) -> bool:
        """Whether the labels get a line each, since in the margin they would narrow the axes."""
        return any(len(str(label)) > 8 for label in self.labels if label is not None)


class _Count(Text):
    """A number at risk, which shows only while its time is within the limits of the axis."""

    def get_visible(self) -> bool:
        if self.axes is None:
            return super().get_visible()
        first, last = sorted(self.axes.get_xlim())
        slack = 1e-9 * (last - first)
        time = self.get_position()[0]
        return super().get_visible() and bool(first - slack <= time <= last + slack)


def lines_for(at_risk: AtRisk | None) -> float:
    """Return the room that the numbers at risk take under the axes, in heights of the font."""
    if at_risk is None:
        return 0
    n_lines = len(at_risk.labels)
    if at_risk.has_long_names:
        n_lines *= 2
    # One more line holds the heading.
    return _LINE_SPACING * (n_lines + 1) + 0.5


def draw_curves(ax: Axes, curves: Curves, ylabel: str, level: float, title: str | None, at_risk: AtRisk | None) -> Axes:
    """Draw curves with their confidence bands. `title` is that of the legend."""
    lines = _draw_lines_and_bands(ax, curves)
    _add_legend_of_curves(ax, lines, curves, level, title, at_risk)
    ax.set(xlabel="Time", ylabel=ylabel, ylim=(0, _top_of_axis(curves, ylabel)))
    if at_risk is not None:
        _write_numbers_at_risk(ax, at_risk)
    return ax


def draw_curves_in_panels(
    axes: list[Axes],
    curves_of_panels: list[Curves],
    ylabel: str,
    level: float,
    title: str | None,
    at_risk: AtRisk | None,
) -> None:
    """Draw the same groups' curves in each panel. One legend, and any numbers at risk, go under them all."""
    lowest_panel = bottom_panels(axes)[0]
    for panel, curves in zip(axes, curves_of_panels, strict=True):
        lines = _draw_lines_and_bands(panel, curves)
        panel.set(ylabel=ylabel, ylim=(0, _top_of_axis(curves, ylabel)))
        if panel is lowest_panel:
            _add_legend_of_curves(panel, lines, curves, level, title, at_risk)
    if at_risk is not None:
        _write_numbers_at_risk(lowest_panel, at_risk)


def _add_legend_of_curves(
    ax: Axes, lines: list[Line2D], curves: Curves, level: float, title: str | None, at_risk: AtRisk | None
) -> None:
    handles = [*lines, band_handle([line.get_color() for line in lines])]
    labels = [*_labels(curves, default="Estimate"), f"{100 * level:g}% interval"]
    add_legend(ax, handles, labels, title, below=lines_for(at_risk))


def draw_turnbull(
    ax: Axes, curves: Curves, steps: list[pd.DataFrame], title: str | None, at_risk: AtRisk | None
) -> Axes:
    """Draw each fitted survival curve with Turnbull's estimate, which `steps` holds as a table of drops."""
    lines = _draw_lines_and_bands(ax, curves, alpha=0.1)
    for index, ((_, curve), drops) in enumerate(zip(curves, steps, strict=True)):
        _draw_steps(ax, drops, curve["time"], index)
    handles = [*lines, Line2D([], [], color="grey", lw=0.8)]
    labels = [*_labels(curves, default="Fitted"), "Turnbull's steps"]
    add_legend(ax, handles, labels, title, below=lines_for(at_risk))
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, _TOP_OF_SURVIVAL))
    if at_risk is not None:
        _write_numbers_at_risk(ax, at_risk)
    return ax


def _labels(curves: Curves, default: str) -> list[str]:
    """Return the curves' labels, with `default` for one that has none."""
    return [default if label is None else label for label, _ in curves]


def _top_of_axis(curves: Curves, ylabel: str) -> float | None:
    """Return the upper limit of the vertical axis, or `None` to leave it to matplotlib."""
    if "survival" in ylabel.lower():
        return _TOP_OF_SURVIVAL
    # A spike in the first moments would squash the curve, and so would the band where the data thin out.
    points = pd.concat([curve for _, curve in curves]).replace(np.inf, np.nan)
    times = points["time"]
    later_points = points[times >= times.min() + 0.01 * np.ptp(times)]
    highest = later_points[["estimate", "upper"]].max()
    top = np.fmin(1.05 * highest["upper"], 3 * highest["estimate"])
    if top > 0:
        return top
    return None


def _draw_lines_and_bands(ax: Axes, curves: Curves, alpha: float = 0.16) -> list[Line2D]:
    lines = []
    for index, (_, curve) in enumerate(curves):
        (line,) = ax.plot(curve["time"], curve["estimate"], lw=1.8, **line_style(index))
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=line.get_color(), alpha=alpha, lw=0)
        lines.append(line)
    ax.margins(x=0)
    return lines


def _draw_steps(ax: Axes, drops: pd.DataFrame, curve_times: pd.Series, index: int) -> None:
    """Draw one Turnbull curve over the span of `curve_times`. A box marks each drop whose place is not known."""
    survival = np.append(1, drops["survival"])
    drop_times = drops[["start", "end"]].to_numpy().ravel()
    times = np.concatenate([curve_times.iloc[:1], drop_times, curve_times.iloc[-1:]])
    ax.plot(times, survival.repeat(2), lw=0.8, **line_style(index))
    for start, end, before, after in zip(drops["start"], drops["end"], survival[:-1], survival[1:], strict=True):
        if end > start:
            box = Rectangle((start, after), end - start, before - after, color=colour(index), alpha=0.25, lw=0)
            ax.add_patch(box)


def _write_numbers_at_risk(ax: Axes, at_risk: AtRisk) -> None:
    """Write a row of counts for each curve under the axes, and move the ticks to the times of the counts."""
    # Setting ticks may widen the axis.
    limits = ax.get_xlim()
    ax.set_xticks(at_risk.times)
    ax.set_xlim(limits)

    def write_label(text: str, depth: float) -> Text:
        return ax.text(0, 0, text, transform=lines_down(ax, ax.transAxes, depth), va="top", parse_math=False)

    depth = UNDER_THE_AXIS
    write_label(at_risk.heading, depth).set(style="italic")
    for index, (label, counts) in enumerate(zip(at_risk.labels, at_risk.counts.tolist(), strict=True)):
        depth += _LINE_SPACING
        if at_risk.has_long_names:
            write_label(wrapped(label, 200), depth).set(color=colour(index))
            depth += _LINE_SPACING
        elif label is not None:
            # The first count is centred on the edge of the axes, so the label must stop short of it.
            widest_count = f"{at_risk.counts.max():,.0f}"
            gap = "\N{NO-BREAK SPACE}" * (len(widest_count) + 2)
            write_label(wrapped(label) + gap, depth).set(color=colour(index), ha="right")
        _write_counts(ax, at_risk.times, counts, depth, colour(index))


def _write_counts(ax: Axes, times: np.ndarray, counts: list[float], depth: float, text_colour: ColorType) -> None:
    """Write one row of the numbers at risk, `depth` lines under the axes."""
    for time, count in zip(times, counts, strict=True):
        transform = lines_down(ax, ax.get_xaxis_transform(), depth)
        text = f"{count:,.0f}"
        ax.add_artist(
            _Count(time, 0, text, transform=transform, va="top", ha="center", color=text_colour, clip_on=False)
        )
