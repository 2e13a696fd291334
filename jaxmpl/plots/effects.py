"""Ratios that change: the curve of a `tv` or an `s` term, and each period's estimate beside a constant one."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference.effects import Curve
from jaxmpl.plots.axes import COLOURS, add_legend, at_the_foot, ratio_ticks, set_heading, style, wrapped


def draw_effect(
    ax: Axes, curve: Curve, table: pd.DataFrame, terms: list[str], variable: str, ratio: str, level: float
) -> Axes:
    """On a log scale. Where the data thin out, the band may run off it."""
    figures = table[["estimate", "lower", "upper"]].to_numpy().clip(-60, 60)
    lines, order = [], np.argsort(curve.at)
    for index, own in enumerate(np.split(np.exp(figures), len(terms))):
        lines += ax.plot(curve.at[order], own[order, 0], lw=1.8, **style(index))
        ax.fill_between(curve.at[order], *own[order, 1:].T, color=lines[-1].get_color(), alpha=0.2, lw=0)
    ax.axhline(1, color="grey", lw=0.8)
    low, high = np.nanmin(figures[:, 0], initial=0), np.nanmax(figures[:, 0], initial=0)
    room = max(high - low, 3 * np.nan_to_num(np.median(table["se"])))
    low, high = max(np.nanmin(figures, initial=0), low - room), min(np.nanmax(figures, initial=0), high + room)
    margin = 0.06 * max(high - low, 1e-6)
    ax.set(yscale="log", ylim=np.exp([low - margin, high + margin]))
    ratio_ticks(ax.yaxis, *ax.get_ylim())
    ax.margins(x=0)
    set_heading(ax, variable if terms[1:] else terms[0])
    ax.set_xlabel("Time" if curve.variable is None else wrapped(variable, 60), parse_math=False)
    ax.set_ylabel(ratio if curve.variable is None else f"{ratio} against {curve.reference:.4g}")
    band = Patch(color="grey" if lines[1:] else lines[0].get_color(), alpha=0.2, lw=0)
    add_legend(ax, [*lines, band], [*(terms if lines[1:] else ["Estimate"]), f"{100 * level:g}% interval"])
    return ax


def draw_periods(
    panels: list[Axes], table: pd.DataFrame, constants: np.ndarray, headings: list[str], ratio: str, level: float
) -> Axes:
    """If an effect is constant, the periods' intervals take in the model's line, and show no trend."""
    for ax, (_, own), constant, heading in zip(
        panels, table.groupby("term", sort=False), constants, headings, strict=True
    ):
        reach, middle = normal_quantile(level) * own["se"], (own["start"] + own["end"]) / 2
        lower, estimate, upper = (np.exp((own["coef"] + step).clip(-30, 30)) for step in (-reach, 0, reach))
        ax.axhline(1, color="0.75", lw=0.8)
        fitted = ax.axhline(np.exp(constant), lw=1.4, **style(1))
        ax.hlines(estimate, own["start"], own["end"], color=COLOURS[0], lw=0.8)
        found = ax.errorbar(middle, estimate, (estimate - lower, upper - estimate), fmt="o", color=COLOURS[0], ms=4)
        if estimate.isna().all():
            ax.text(0.5, 0.8, "The visits do not tell the periods apart", transform=ax.transAxes, ha="center")
        ax.set(yscale="log", xlim=(own["start"].min(), own["end"].max()), ylabel=ratio)
        ratio_ticks(ax.yaxis, *ax.get_ylim(), 4)
        set_heading(ax, heading, 40)
    for ax in at_the_foot(panels):
        ax.set_xlabel("Time")
    add_legend(at_the_foot(panels)[0], [found, fitted], [f"By period, with {100 * level:g}% CI", "The model"])
    return panels[0]
