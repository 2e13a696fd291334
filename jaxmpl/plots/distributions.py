"""This module draws several models' survival over Turnbull's curve, and on past the end of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmpl.frames.new_data.populations import levels_of
from jaxmpl.frames.new_data.profiles import own_profiles
from jaxmpl.frames.sample import follow_up_of
from jaxmpl.hazards.distributions import DISTRIBUTIONS
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.functional_intervals import Question
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.turnbull import turnbull_curve
from jaxmpl.plots.axes import add_legend, bottom_panels, label_time, line_style, panels
from jaxmpl.plots.curves import step_heights, step_times
from jaxmpl.plots.survival import MOST_CURVES
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, gathered_warnings

_N_TIMES = 150
_STEPS: dict[str, Any] = {"color": "grey", "lw": 2.6, "alpha": 0.6, "zorder": 1}


def plot_distributions(
    fits: Mapping[str, Fitted], by: Any, until: float | None, ax: Axes | None, labels: Mapping[Any, str] | None
) -> Axes:
    """Draw fits of the same rows, with a panel for each level of `by`. Return the first panel."""
    first = next(iter(fits.values()))
    layout = first.layout
    layout.refuse_scheme("Turnbull's curve")
    first.refuse_history("A mean curve past the data", "Use `predict` with a path.")
    sample = first.rows_for("Turnbull's curve").sample
    until = 2 * layout.follow_up.max() if until is None else until
    if not (isinstance(until, int | float | np.number) and layout.follow_up[:, 0].max() < until < np.inf):
        raise DataError(f"`until` must be one time, after the data begin; not {until!r}.")

    was_followed = np.asarray(sample.data.weights) > 0
    groups = {"": was_followed}
    if by is not None:
        frame = sample.frame()
        name, levels = levels_of(layout, frame, by)
        if len(levels) > MOST_CURVES:
            raise DataError(f"{name!r} has {len(levels):,} levels; the limit is {MOST_CURVES} panels.")
        naming = Naming(layout, labels)
        titles = [naming.value(name, level) for level in levels]
        members = [was_followed & (frame[name] == level).to_numpy() for level in levels]
        groups = {title: rows for title, rows in zip(titles, members, strict=True) if rows.any()}
    if not groups:
        raise DataError("No row that was followed has any of the levels in `by`.")

    all_panels = panels(ax, len(groups), extra_height=0.8)
    for panel, (title, rows) in zip(all_panels, groups.items(), strict=True):
        keys = _draw_group(panel, fits, rows, float(until))
        panel.set_title(title, fontsize="medium", parse_math=False)
    for panel in bottom_panels(all_panels):
        label_time(panel, layout.time_unit)
    add_legend(all_panels[-1], list(keys.values()), list(keys))
    return all_panels[0]


def _draw_group(ax: Axes, fits: Mapping[str, Fitted], rows: np.ndarray, until: float) -> dict[str, Artist]:
    """Draw the curves of some rows, and return the keys of the legend."""
    sample = next(iter(fits.values())).rows_for("Turnbull's curve").sample
    spans = follow_up_of(sample.data[rows])
    start = spans[spans[:, 1] > 0, 0].min()
    last = spans.max()
    times = np.linspace(start, until, _N_TIMES)

    keys: dict[str, Artist] = {}
    for index, (name, fitted) in enumerate(fits.items()):
        population = own_profiles(fitted.rows_for("A mean curve").sample).take(rows), fitted.shares(rows)[rows]
        # The shading takes the place of the warnings of extrapolation.
        with gathered_warnings():
            curve = Question(fitted.solution, "survival", times, 0.95, start).of_populations(
                {0: population}, None, None
            )
        title = DISTRIBUTIONS[name].title if name in DISTRIBUTIONS else name
        (keys[title[0].upper() + title[1:]],) = ax.plot(times, curve["estimate"], lw=1.4, **line_style(index))

    drops = turnbull_curve(replace_fields(sample.data, weights=sample.weights), rows)
    (keys["Turnbull's curve"],) = ax.plot(step_times(drops, start, last), step_heights(drops["survival"]), **_STEPS)
    if until > last:
        keys["Extrapolation"] = ax.axvspan(last, until, color="grey", alpha=0.15, lw=0)
    ax.set(xlim=(start, until), ylim=(0, 1.02), ylabel="Survival")
    return keys
