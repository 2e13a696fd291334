"""This module draws the observed risk against the predicted one, over the spread of the predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmpl.inference import validation
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.inference.ratios.wording import time_words
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.plots.axes import (
    COLOURS,
    add_legend,
    axes_or_new,
    band_handle,
    bottom_panels,
    ink,
    panels,
    set_heading,
    wrapped,
)
from jaxmpl.runtime.errors import DataError

# With no more risks than this, each is drawn as a point.
_MOST_POINTS = 8

_N_BINS = 40
_HEIGHT_OF_BARS = 0.12


def plot_calibration(
    fitted: Fitted | StateFitted,
    ax: Axes | None,
    level: float,
    labels: Mapping[Any, str] | None,
    newdata: object,
    at: object,
) -> Axes:
    """Draw the calibration at one time, with a panel for each cause. Return the first."""
    times = np.zeros(0) if at is None else checked_times(at, "at")
    if len(times) != 1:
        raise DataError('The calibration plot is of the risk by one time. Give it, as in plot("calibration", at=5).')
    predictor = validation.of_models.predictor_of(fitted, newdata)
    calibrations = {}
    for (name, cohort), risks in zip(predictor.cohorts.items(), predictor.risks(times), strict=True):
        calibrations[name] = validation.calibration.calibration_of(cohort, risks[:, 0], times[0], level)

    unit = (fitted.first if isinstance(fitted, StateFitted) else fitted).layout.time_unit
    count = len(calibrations)
    all_panels = [axes_or_new(ax, 4.6)] if count == 1 else panels(ax, count, 1.2 * min(count, 4), share_x=False)
    for panel, (name, calibration) in zip(all_panels, calibrations.items(), strict=True):
        handles = _draw(panel, calibration)
        remarks = [] if name is None else [str((labels or {}).get(name, name))]
        if newdata is None:
            remarks.append("On the fit's own rows, which flatter it")
        set_heading(panel, ". ".join(remarks))
    for panel in bottom_panels(all_panels):
        panel.set_xlabel(wrapped(f"Predicted risk by {time_words(times[0], unit)}", 60), parse_math=False)
    texts = ["Observed", f"{100 * level:g}% interval", "Perfect calibration", "Subjects"]
    add_legend(bottom_panels(all_panels)[0], handles, texts)
    return all_panels[0]


def _draw(ax: Axes, calibration: "validation.calibration.Calibration") -> list[Any]:
    """Draw one panel, and return the keys of its legend."""
    curve = calibration.curve
    top = min(1.1 * max(curve["predicted"].max(), curve["upper"].max()), 1.0)
    if len(curve) > _MOST_POINTS:
        (observed,) = ax.plot(curve["predicted"], curve["observed"], color=COLOURS[0], lw=1.8)
        ax.fill_between(curve["predicted"], curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.2, lw=0)
    else:
        (observed,) = ax.plot(curve["predicted"], curve["observed"], "o", color=COLOURS[0])
        ax.vlines(curve["predicted"], curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.2, lw=6)
    (diagonal,) = ax.plot([0, top], [0, top], color=ink(), lw=0.8, ls="--")

    # The bars hang under zero, where they can cover nothing. The last holds any risks beyond the axis.
    counts, edges = np.histogram(calibration.risks.clip(max=top), _N_BINS, (0, top), weights=calibration.weights)
    depth = _HEIGHT_OF_BARS * top
    ax.bar(edges[:-1], 0.9 * depth * counts / counts.max(), np.diff(edges), -depth, align="edge", color="grey", lw=0)
    ax.set(xlim=(0, top), ylim=(-depth, top), ylabel="Observed risk")
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top + 1e-9])
    return [observed, band_handle(COLOURS[:1]), diagonal, Patch(color="grey", lw=0)]
