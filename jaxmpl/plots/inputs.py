"""What went into a fit: the data's intervals, and the basis."""

import numpy as np
from matplotlib.axes import Axes

from jaxmpl.basis.base import Basis
from jaxmpl.inference.predictions.evaluation import basis_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.likelihood.observations import Observations
from jaxmpl.plots.axes import COLOURS, add_legend, colour

_MOST_ROWS = 2000

# The `colour` of each kind of row. The two that are lines differ in grey too.
_SHADES = (3, 5, 0, 2)


def draw_intervals(ax: Axes, data: Observations, kinds: dict[str, np.ndarray]) -> Axes:
    """A line for each row, in order of time. Of many rows, an even selection is drawn."""
    left, right = np.asarray(data.left), np.asarray(data.right)
    entry = np.zeros(len(left)) if data.entry is None else np.asarray(data.entry)
    end = np.where(np.isinf(right), left, right)
    order = np.lexsort((left, end))
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_ROWS).round().astype(int))
    left, right, entry, end = (part[order[ranks]] for part in (left, right, entry, end))
    width = float(np.clip(200 / len(ranks), 0.4, 2))
    handles = {"event-free": ax.hlines(ranks + 1, entry, left, color="0.85", lw=width)}
    for index, (kind, rows) in enumerate(kinds.items()):
        rows = rows[order[ranks]]
        if rows.any() and kind in ("exact", "right-censored"):
            marker = "o" if kind == "exact" else ">"
            handles[kind] = ax.scatter(
                end[rows], ranks[rows] + 1, 5 * width + 2, colour(_SHADES[index]), marker=marker, lw=0
            )  # type: ignore[assignment]
        elif rows.any():
            handles[kind] = ax.hlines(ranks[rows] + 1, left[rows], right[rows], color=colour(_SHADES[index]), lw=width)
    ax.set(xlabel="Time", ylabel="Rows, in order of their last time")
    add_legend(ax, list(handles.values()), list(handles))
    return ax


def draw_basis(ax: Axes, basis: Basis) -> Axes:
    """Each function is scaled to a peak of 1, since narrow ones would dwarf the rest."""
    knots = np.asarray(basis.knots)
    times = refined(basis.breaks(), 100)
    values = basis_at(basis, times).psi
    ax.plot(times, values / np.where(values.any(axis=0), values.max(axis=0), 1), lw=1.1, color=COLOURS[0])
    marks = ax.vlines(knots, 0, 1.04, color="grey", lw=0.8, ls=":")
    ax.set(xlabel="Time", ylabel="Relative to its peak", ylim=(0, 1.04))
    add_legend(ax, [ax.lines[0], marks], ["Basis functions", "Knots"])
    return ax
