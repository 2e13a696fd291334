"""This module draws curves with their bands, Turnbull's curve over them, and the numbers at risk under them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.typing import ColorType
from rich.cells import cell_len

from jaxmpl.plots.axes import (
    HEIGHT,
    UNDER_THE_AXIS,
    add_legend,
    add_legend_inside,
    axes_or_new,
    band_handle,
    bottom_panels,
    colour,
    label_time,
    line_style,
    lines_down,
)

# Each curve is a label, and a frame with the columns `time`, `estimate`, `lower` and `upper`.
# A lone curve may have the label `None`.
Curves = Sequence[tuple[str | None, pd.DataFrame]]

# These are the entries of a legend.
_Keys = list[tuple[Artist, str]]

_MOST_NAMES_INSIDE = 3
_LONGEST_NAME_INSIDE = 20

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


class Surround(NamedTuple):
    """This is what goes around some curves: their bands' `level`, the legend's `title`, and the numbers at risk."""

    level: float | None
    title: str | None
    at_risk: AtRisk | None
    time_unit: str | None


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
    # One more line holds the heading.
    return _LINE_SPACING * (len(at_risk.labels) + 1) + 0.5


def axes_for_curves(ax: Axes | None, names: Sequence[str | None], around: Surround, is_survival: bool = True) -> Axes:
    """Return `ax`, or new axes with room under them for the numbers at risk and any legend that goes there."""
    extra_lines = lines_for(around.at_risk)
    if is_survival and _legend_fits_inside(names, around):
        extra_lines -= 2
    else:
        extra_lines += 1.4 * max(len(names) - 2, 0)
    return axes_or_new(ax, HEIGHT + extra_lines / 7.2)


def _legend_fits_inside(names: Sequence[str | None], around: Surround) -> bool:
    """Return whether a legend is small enough for the corner that a few falling or rising curves leave empty."""
    longest = max(cell_len(str(text)) for text in [*names, around.title])
    return len(names) <= _MOST_NAMES_INSIDE and longest <= _LONGEST_NAME_INSIDE


def draw_curves(ax: Axes, curves: Curves, ylabel: str, around: Surround, is_survival: bool) -> Axes:
    """Draw curves with their confidence bands. `is_survival` holds for risks too."""
    lines = _draw_lines_and_bands(ax, curves)
    ax.set(ylabel=ylabel, ylim=(0, _top_of_axis(curves, ylabel)))
    names = [name for name, _ in curves]
    return _finished(ax, names, _keys_of_bands(lines, names, around.level), around, is_survival)


def draw_curves_in_panels(axes: list[Axes], curves_of_panels: list[Curves], ylabel: str, around: Surround) -> None:
    """Draw the same groups' curves in each panel. One legend, and any numbers at risk, go under them all."""
    lowest_panel = bottom_panels(axes)[0]
    for panel, curves in zip(axes, curves_of_panels, strict=True):
        lines = _draw_lines_and_bands(panel, curves)
        panel.set(ylabel=ylabel, ylim=(0, _top_of_axis(curves, ylabel)))
        if panel is lowest_panel:
            names = [name for name, _ in curves]
            _finished(panel, names, _keys_of_bands(lines, names, around.level), around, is_survival=False)


def draw_turnbull(ax: Axes, curves: Curves, steps: list[pd.DataFrame], around: Surround) -> Axes:
    """Draw each fitted survival curve with Turnbull's estimate, which `steps` holds as a table of drops."""
    lines = _draw_lines_and_bands(ax, curves, alpha=0.1)
    for index, ((_, curve), drops) in enumerate(zip(curves, steps, strict=True)):
        _draw_steps(ax, drops, curve["time"], index)
    names = [name for name, _ in curves]
    keys: _Keys = [
        *zip(lines, _labels(names, "Fitted"), strict=True),
        (Line2D([], [], color="grey", lw=0.8), "Turnbull's steps"),
    ]
    ax.set(ylabel="Survival", ylim=(0, _TOP_OF_SURVIVAL))
    return _finished(ax, names, keys, around, is_survival=True)


def draw_steps_alone(
    ax: Axes, names: Sequence[str | None], steps: list[pd.DataFrame], spans: np.ndarray, around: Surround
) -> Axes:
    """Draw Turnbull's curves, each from a table of its drops and over its own span, with any limits."""
    lines = []
    for index, (drops, (first, last)) in enumerate(zip(steps, spans, strict=True)):
        times = step_times(drops, first, last)
        lines += ax.plot(times, step_heights(drops["survival"]), lw=1.6, **line_style(index))
        if around.level is not None:
            limits = step_heights(drops["lower"]), step_heights(drops["upper"])
            ax.fill_between(times, *limits, color=colour(index), alpha=0.16, lw=0)
    ax.margins(x=0)
    ax.set(ylabel="Survival", ylim=(0, _TOP_OF_SURVIVAL))
    return _finished(ax, names, _keys_of_bands(lines, names, around.level), around, is_survival=True)


def _keys_of_bands(lines: list[Line2D], names: Sequence[str | None], level: float | None) -> _Keys:
    keys: _Keys = list(zip(lines, _labels(names, "Estimate"), strict=True))
    if level is not None:
        keys.append((band_handle([line.get_color() for line in lines]), f"{100 * level:g}% interval"))
    return keys


def _finished(ax: Axes, names: Sequence[str | None], keys: _Keys, around: Surround, is_survival: bool) -> Axes:
    """Add the legend, the label of the time, and any numbers at risk."""
    handles, labels = zip(*keys, strict=True)
    if is_survival and _legend_fits_inside(names, around):
        add_legend_inside(ax, handles, labels, around.title)
    else:
        add_legend(ax, handles, labels, around.title, below=lines_for(around.at_risk))
    label_time(ax, around.time_unit)
    if around.at_risk is not None:
        _write_numbers_at_risk(ax, around.at_risk)
    return ax


def _labels(names: Sequence[str | None], default: str) -> list[str]:
    """Return the curves' labels, with `default` for one that has none."""
    return [default if name is None else name for name in names]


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


def step_times(drops: pd.DataFrame, first: float, last: float) -> np.ndarray:
    """Return the corners of Turnbull's curve along time."""
    return np.concatenate([[first], drops[["start", "end"]].to_numpy().ravel(), [last]])


def step_heights(after_each_drop: pd.Series) -> np.ndarray:
    """Return the heights of those corners."""
    return np.append(1, after_each_drop).repeat(2)


def _draw_steps(ax: Axes, drops: pd.DataFrame, curve_times: pd.Series, index: int) -> None:
    """Draw one Turnbull curve over the span of `curve_times`. A box marks each drop whose place is not known."""
    survival = np.append(1, drops["survival"])
    times = step_times(drops, curve_times.iloc[0], curve_times.iloc[-1])
    ax.plot(times, step_heights(drops["survival"]), lw=0.8, **line_style(index))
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

    depth = UNDER_THE_AXIS
    ax.text(0, 0, at_risk.heading, transform=lines_down(ax, ax.transAxes, depth), va="top", style="italic")
    for index, (label, counts) in enumerate(zip(at_risk.labels, at_risk.counts.tolist(), strict=True)):
        depth += _LINE_SPACING
        if label is not None:
            _draw_key(ax, index, depth, widest_count=f"{at_risk.counts.max(initial=0):,.0f}")
        _write_counts(ax, at_risk.times, counts, depth, colour(index))


def _draw_key(ax: Axes, index: int, depth: float, widest_count: str) -> None:
    """Draw a piece of a curve's line before its numbers at risk. The legend has its name."""
    # The first count is centred on the edge of the axes, so the key must stop short of it.
    size = rcParams["font.size"]
    end = -size * (0.32 * len(widest_count) + 0.5)
    height = -size * (depth + 0.4)
    line = {"arrowstyle": "-", "lw": 1.8, "shrinkA": 0, "shrinkB": 0, "capstyle": "butt", **line_style(index)}
    ax.annotate("", (end, height), (end - 2.2 * size, height), "axes points", arrowprops=line, annotation_clip=False)


def _write_counts(ax: Axes, times: np.ndarray, counts: list[float], depth: float, text_colour: ColorType) -> None:
    """Write one row of the numbers at risk, `depth` lines under the axes."""
    for time, count in zip(times, counts, strict=True):
        transform = lines_down(ax, ax.get_xaxis_transform(), depth)
        text = f"{count:,.0f}"
        ax.add_artist(
            _Count(time, 0, text, transform=transform, va="top", ha="center", color=text_colour, clip_on=False)
        )
