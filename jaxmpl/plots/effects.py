"""This module draws ratios that change: the curve of a `tv` or an `s` term, and an estimate for each period."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.lines import Line2D

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference.effects import Curve
from jaxmpl.plots.axes import (
    COLOURS,
    add_legend,
    band_handle,
    bottom_panels,
    label_time,
    line_style,
    ratio_ticks,
    set_heading,
    wrapped,
)


def draw_effect(
    ax: Axes,
    curve: Curve,
    table: pd.DataFrame,
    terms: list[str],
    variable: str,
    ratio: str,
    level: float,
    time_unit: str | None,
) -> Axes:
    """Draw a ratio against time or against a covariate, on a log scale, with a curve for each of the `terms`.

    `table` has the log ratio at the curve's points, for one term after another. `ratio` says what kind of ratio it is.
    """
    log_ratios = table[["estimate", "lower", "upper"]].to_numpy().clip(-60, 60)
    order = np.argsort(curve.at)
    points = curve.at[order]
    lines = []
    for index, ratios in enumerate(np.split(np.exp(log_ratios), len(terms))):
        estimate, lower, upper = ratios[order].T
        (line,) = ax.plot(points, estimate, lw=1.8, **line_style(index))
        ax.fill_between(points, lower, upper, color=line.get_color(), alpha=0.2, lw=0)
        lines.append(line)
    ax.axhline(1, color="grey", lw=0.8)

    ax.set(yscale="log", ylim=_ratio_limits(log_ratios, table["se"]))
    ratio_ticks(ax.yaxis, *ax.get_ylim())
    ax.margins(x=0)

    if len(terms) > 1:
        set_heading(ax, variable)
        labels = terms
    else:
        set_heading(ax, terms[0])
        labels = ["Estimate"]
    if curve.variable is None:
        label_time(ax, time_unit)
        ax.set_ylabel(ratio)
    else:
        ax.set_xlabel(wrapped(variable, 60), parse_math=False)
        ax.set_ylabel(f"{ratio} against {curve.reference:.4g}")
    if table["se"].isna().all():
        add_legend(ax, lines, labels)
    else:
        band = band_handle([line.get_color() for line in lines])
        add_legend(ax, [*lines, band], [*labels, f"{100 * level:g}% interval"])
    return ax


def _ratio_limits(log_ratios: np.ndarray, se: pd.Series) -> np.ndarray:
    """Return limits that take in the estimates and a ratio of 1. Where the data thin out, the band may run off them."""
    estimates = log_ratios[:, 0]
    lowest_estimate = np.nanmin(estimates, initial=0)
    highest_estimate = np.nanmax(estimates, initial=0)
    room_for_band = max(highest_estimate - lowest_estimate, 3 * np.nan_to_num(np.median(se)))
    low = max(np.nanmin(log_ratios, initial=0), lowest_estimate - room_for_band)
    high = min(np.nanmax(log_ratios, initial=0), highest_estimate + room_for_band)
    margin = 0.06 * max(high - low, 1e-6)
    return np.exp([low - margin, high + margin])


def draw_periods(
    panels: list[Axes],
    table: pd.DataFrame,
    constants: np.ndarray,
    headings: list[str],
    ratio: str,
    level: float,
    time_unit: str | None,
) -> Axes:
    """Draw a panel for each term, with its ratio in each period and the model's constant one. Return the first panel.

    If an effect is constant, the periods' intervals take in the model's line, and show no trend.
    """
    terms = table.groupby("term", sort=False)
    for ax, (_, periods), constant, heading in zip(panels, terms, constants, headings, strict=True):
        handles = _draw_periods_of_term(ax, periods, constant, level)
        ax.set(yscale="log", xlim=(periods["start"].min(), periods["end"].max()), ylabel=ratio)
        ratio_ticks(ax.yaxis, *ax.get_ylim(), most=4)
        set_heading(ax, heading, 40)
    bottom = bottom_panels(panels)
    for ax in bottom:
        label_time(ax, time_unit)
    add_legend(bottom[0], handles, [f"By period, with {100 * level:g}% CI", "The model"])
    return panels[0]


def _draw_periods_of_term(
    ax: Axes, periods: pd.DataFrame, constant: float, level: float
) -> tuple[ErrorbarContainer, Line2D]:
    """Draw one term's periods and the model's line, and return the legend's handle for each."""

    def as_ratio(log_ratio: pd.Series) -> pd.Series:
        return np.exp(log_ratio.clip(-30, 30))

    half_width = normal_quantile(level) * periods["se"]
    estimate = as_ratio(periods["coef"])
    lower = as_ratio(periods["coef"] - half_width)
    upper = as_ratio(periods["coef"] + half_width)
    middle = (periods["start"] + periods["end"]) / 2

    ax.axhline(1, color="0.75", lw=0.8)
    model_line = ax.axhline(np.exp(constant), lw=1.4, **line_style(1))
    ax.hlines(estimate, periods["start"], periods["end"], color=COLOURS[0], lw=0.8)
    error_bars = ax.errorbar(middle, estimate, (estimate - lower, upper - estimate), fmt="o", color=COLOURS[0], ms=4)
    if estimate.isna().all():
        ax.text(0.5, 0.8, "The visits do not tell the periods apart", transform=ax.transAxes, ha="center")
    return error_bars, model_line
