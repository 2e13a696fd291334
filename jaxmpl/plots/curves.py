"""Curves with their bands, Turnbull's curve over them, and the numbers at risk under them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.text import Text

from jaxmpl.plots.axes import UNDER_THE_AXIS, add_legend, lines_down, style, wrapped

Curves = list[tuple[Any, pd.DataFrame]]

# In heights of the font.
_LINE = 1.3


class AtRisk(NamedTuple):
    """A row of `counts` for each of the `labels`, and a column for each of the `times`."""

    times: np.ndarray
    labels: list[Any]
    counts: np.ndarray

    @property
    def has_long_names(self) -> bool:
        """Those get a line each, since in the margin they would narrow the axes."""
        return any(len(str(label)) > 8 for label in self.labels if label is not None)


class _Count(Text):
    """A number at risk, which shows only while its time is within the limits of the axis."""

    def get_visible(self) -> bool:
        first, last = sorted(self.axes.get_xlim()) if self.axes is not None else (-np.inf, np.inf)
        slack = 1e-9 * (last - first)
        return super().get_visible() and bool(first - slack <= self.get_position()[0] <= last + slack)


def lines_for(at_risk: AtRisk | None) -> float:
    """The room that the numbers take."""
    return 0 if at_risk is None else _LINE * (len(at_risk.labels) * (1 + at_risk.has_long_names) + 1) + 0.5


def draw_curves(ax: Axes, curves: Curves, ylabel: str, level: float, title: Any, at_risk: AtRisk | None) -> Axes:
    """Each frame has `time`, `estimate`, `lower` and `upper`. A lone curve may have the label `None`."""
    lines = _lines_and_bands(ax, curves)
    labels = ["Estimate" if label is None else label for label, _ in curves]
    band = Patch(color=lines[0].get_color() if len(lines) == 1 else "grey", alpha=0.2, lw=0)
    add_legend(ax, [*lines, band], [*labels, f"{100 * level:g}% interval"], title, lines_for(at_risk))
    # A spike in the first moments would squash the curve, and so would the band where the data thin out.
    whole = pd.concat([curve for _, curve in curves]).replace(np.inf, np.nan)
    finite = whole[whole["time"] >= whole["time"].min() + 0.01 * np.ptp(whole["time"])][["estimate", "upper"]].max()
    top = 1.02 if "survival" in ylabel.lower() else np.fmin(1.05 * finite["upper"], 3 * finite["estimate"])
    ax.set(xlabel="Time", ylabel=ylabel, ylim=(0, top if top > 0 else None))
    return _with_numbers(ax, at_risk)


def draw_turnbull(ax: Axes, curves: Curves, steps: list[pd.DataFrame], title: Any, at_risk: AtRisk | None) -> Axes:
    """A box marks each drop whose place is not known."""
    lines = _lines_and_bands(ax, curves, alpha=0.1)
    for index, ((_, curve), drops) in enumerate(zip(curves, steps, strict=True)):
        levels, ends = np.append(1, drops["survival"]), drops[["start", "end"]].to_numpy().ravel()
        times = np.concatenate([curve["time"].iloc[:1], ends, curve["time"].iloc[-1:]])
        ax.plot(times, levels.repeat(2), lw=0.8, **style(index))
        for start, end, low, high in zip(drops["start"], drops["end"], levels[1:], levels, strict=False):
            if end > start:
                ax.add_patch(
                    Rectangle((start, low), end - start, high - low, color=style(index)["color"], alpha=0.25, lw=0)
                )
    labels = ["Fitted" if label is None else label for label, _ in curves]
    thin = Line2D([], [], color="grey", lw=0.8)
    add_legend(ax, [*lines, thin], [*labels, "Turnbull's steps"], title, lines_for(at_risk))
    ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    return _with_numbers(ax, at_risk)


def _lines_and_bands(ax: Axes, curves: Curves, alpha: float = 0.16) -> list[Line2D]:
    lines = []
    for index, (_, curve) in enumerate(curves):
        lines += ax.plot(curve["time"], curve["estimate"], lw=1.8, **style(index))
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=lines[-1].get_color(), alpha=alpha, lw=0)
    ax.margins(x=0)
    return lines


def _with_numbers(ax: Axes, at_risk: AtRisk | None) -> Axes:
    if at_risk is None:
        return ax
    limits, line = ax.get_xlim(), UNDER_THE_AXIS
    ax.set_xticks(at_risk.times)
    ax.set_xlim(limits)

    def write(x: float, text: str, transform: Any, **more: Any) -> None:
        ax.text(x, 0, text, transform=lines_down(ax, transform, line), va="top", parse_math=False, **more)

    write(0, "At risk: known to be still free of the event", ax.transAxes, style="italic")
    for index, (label, counts) in enumerate(zip(at_risk.labels, at_risk.counts.tolist(), strict=True)):
        colour = style(index)["color"]
        line += _LINE
        if at_risk.has_long_names:
            write(0, wrapped(label, 200), ax.transAxes, color=colour)
            line += _LINE
        elif label is not None:
            room = "\N{NO-BREAK SPACE}" * (len(f"{at_risk.counts.max():,.0f}") + 2)
            write(0, wrapped(label) + room, ax.transAxes, color=colour, ha="right")
        for time, count in zip(at_risk.times, counts, strict=True):
            place = lines_down(ax, ax.get_xaxis_transform(), line)
            ax.add_artist(
                _Count(time, 0, f"{count:,.0f}", transform=place, va="top", ha="center", color=colour, clip_on=False)
            )
    return ax
