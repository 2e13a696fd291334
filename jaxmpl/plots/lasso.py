"""This module draws the lasso's coefficients along its path, and their cross-validated scores."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, add_legend, ink, line_style, panels, ratio_ticks
from jaxmpl.runtime.errors import DataError

_MOST_NAMED = 6


def draw_lasso_path(ax: Axes | None, coefficients: pd.DataFrame, scores: pd.DataFrame, best: float | None) -> Axes:
    """Draw the standardized `coefficients`, over the `scores` if there is a `best`. Return the first panel."""
    coefficients = coefficients[coefficients.index > 0]
    scores = scores[scores.index > 0]
    if len(coefficients) < 2:
        raise DataError("A plot of the path needs at least two penalties above 0.")
    penalties = coefficients.index.to_numpy()
    all_panels = panels(ax, 1 if best is None else 2, extra_height=1.3)
    upper = all_panels[0]

    # The largest at the chosen penalty are named.
    values = coefficients.to_numpy()
    sizes = np.abs(values[-1] if not best else values[penalties == best][0])
    named = [column for column in np.argsort(-sizes)[:_MOST_NAMED] if sizes[column] > 0]
    others = np.setdiff1d(np.flatnonzero(values.any(axis=0)), named)
    upper.plot(penalties, values[:, others], color="grey", lw=0.5, alpha=0.4)
    handles = [upper.plot(penalties, values[:, own], lw=1.6, **line_style(place))[0] for place, own in enumerate(named)]
    labels = list(coefficients.columns[named])
    upper.set(xscale="log", xlim=(penalties[0], penalties[-1]), ylabel="Coefficient, for each SD")

    if best is not None:
        _draw_scores(all_panels[1], scores)
    if best:
        marks = [panel.axvline(best, color=ink(), lw=0.8, ls=":") for panel in all_panels]
        handles.append(marks[0])
        labels.append(f"Chosen: {scores.loc[best, 'nonzero']:,} not zero")
    all_panels[-1].set_xlabel("Penalty")
    ratio_ticks(all_panels[-1].xaxis, penalties[-1], penalties[0])
    if handles:
        add_legend(all_panels[-1], handles, labels)
    return upper


def _draw_scores(ax: Axes, scores: pd.DataFrame) -> None:
    """Draw each gap to the best, with one standard error. A fall far below the start of the path is cut off."""
    gaps = scores["log_likelihood"] - scores["log_likelihood"].max()
    ax.fill_between(scores.index, gaps - scores["se"], gaps + scores["se"], color=COLOURS[0], alpha=0.2, lw=0)
    ax.plot(scores.index, gaps, color=COLOURS[0], lw=1.8)
    depth = max(-1.5 * gaps.iloc[0], 10)
    ax.set(ylabel="Held-out log-likelihood,\nless the best", ylim=(-depth, depth / 8))
