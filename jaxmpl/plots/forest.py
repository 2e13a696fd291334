"""Ratios with their intervals, between a column of labels and a column of numbers."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxmpl.inference.ratios.lines import REFERENCE, Line
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.plots.axes import WIDTH, axes_or_new, ink, ratio_ticks, wrapped

_SIZE = 9


def draw_forest(
    ax: Axes | None,
    lines: list[Line],
    ratio: str,
    level: float,
    subgroups_of: str | None = None,
    notes: Sequence[str] = (),
) -> Axes:
    """An interval that runs off the scale ends in an arrow. Subgroups get their counts, and a test of interaction."""
    rows = _rows(lines, subgroups_of is not None)
    longest = max(len(part) for label, _, _ in rows for part in label.split("\n"))
    tall = sum(1 + label.count("\n") for label, _, _ in rows)
    footnote = "\n".join(wrapped(note, 64) for note in notes)
    extra = 0.3 * bool(subgroups_of) + 0.15 * len(footnote.splitlines())
    ax = axes_or_new(ax, 1.0 + 0.22 * tall + extra, max(WIDTH, 3.2 + 0.068 * longest))
    places = np.array(
        [at for at, (_, _, line) in enumerate(rows) if line is not None and line.figures is not None], int
    )
    figures = np.reshape(
        [line.figures for _, _, line in rows if line is not None and line.figures is not None], (-1, 3)
    )
    shown = np.append(figures[(figures > 1e-3) & (figures < 1e3)], 1)
    margin = max(shown.max() / shown.min(), 1.001) ** 0.06
    low, high = shown.min() / margin, shown.max() * margin
    estimate, lower, upper = figures.clip(1e-30, 1e30).T

    ax.set_xscale("log")
    ax.axvline(1, color="grey", lw=0.8)
    ax.hlines(places, lower, upper, color=ink(), lw=1.2)
    ax.plot(estimate, places, "s", color=ink(), ms=4.5)
    references = [at for at, (_, _, line) in enumerate(rows) if line is not None and line.words == REFERENCE]
    ax.plot(np.ones(len(references)), references, "s", mec=ink(), mfc=ax.get_facecolor(), ms=4.5)
    for end, beyond, marker in ((low, lower < low, "<"), (high, upper > high, ">")):
        ax.plot(np.full(beyond.sum(), end), places[beyond], marker, color=ink(), ms=4.5, clip_on=False)
    ax.set(xlim=(low, high), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(f"{ratio} ({100 * level:g}% CI)", fontsize=_SIZE)
    ratio_ticks(ax.xaxis, low, high, 4)
    ax.spines["left"].set_visible(False)
    ax.tick_params(labelsize=_SIZE)

    # Labels are set flush left, so they stand off from the axis by their own width.
    ax.set_yticks(range(len(rows)), [label for label, _, _ in rows], parse_math=False, ha="left")
    for text, (label, _, _) in zip(ax.get_yticklabels(), rows, strict=True):
        text.set_fontweight("normal" if label.startswith(" ") else "bold")
    width = max(text.get_window_extent().width for text in ax.get_yticklabels()) * 72 / ax.figure.dpi
    ax.tick_params("y", length=0, pad=width + 8)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), [numbers for _, numbers, _ in rows], parse_math=False, fontsize=_SIZE)
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    if subgroups_of is not None:
        words = f"{wrapped(subgroups_of, 60)}\nIn brackets: events / subjects"
        ax.annotate(
            words,
            (0, 1),
            (-width - 8, 4),
            "axes fraction",
            "offset points",
            fontsize=_SIZE,
            parse_math=False,
            va="bottom",
        )
    if footnote:
        ax.annotate(
            footnote,
            (0, 0),
            (-width - 8, -36),
            "axes fraction",
            "offset points",
            fontsize=_SIZE - 1,
            parse_math=False,
            va="top",
        )
    return ax


def _rows(lines: list[Line], are_subgroups: bool) -> list[tuple[str, str, Line | None]]:
    """A label, its numbers, and what to draw. A variable with several lines has a heading."""
    rows: list[tuple[str, str, Line | None]] = []
    for variable, group in itertools.groupby(lines, lambda line: line.variable):
        own = list(group)
        if own[1:]:
            test = f"interaction p {p_text(own[0].p)}" if are_subgroups and p_text(own[0].p) else ""
            rows.append((wrapped(variable, 30), test, None))
        for line in own:
            counts = f" ({line.tally[1]:,} / {line.tally[0]:,})" if are_subgroups and line.tally else ""
            alone = ", ".join(filter(None, (variable, "" if line.level == "per unit" else line.level)))
            label = (
                "   " + wrapped(line.level + counts, 32).replace("\n", "\n   ")
                if own[1:]
                else wrapped(alone + counts, 30)
            )
            rows.append((label, line.text(), line))
    return rows
