"""This module draws the chances of the states, stacked so that they fill the height of a panel."""

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.plots.axes import COLOURS, add_legend, bottom_panels, colour

_FIRST_STATE_COLOUR = "0.88"

# Once the colours are used up, they come again with each of these patterns.
_HATCHES = (None, "///", "...")


def draw_stacks(axes: list[Axes], tables: list[pd.DataFrame], titles: dict[Hashable, str], title: str | None) -> None:
    """Draw a stack in each panel, from a table with the columns `state`, `time` and `estimate`.

    `titles` names the states in the order of the stack, from the bottom up to the state in which everyone begins.
    `title` is that of the legend.
    """
    n_later_states = len(titles) - 1
    colours = [*map(colour, range(n_later_states)), _FIRST_STATE_COLOUR]
    hatches = [*(_HATCHES[index // len(COLOURS)] for index in range(n_later_states)), None]
    lowest_panel = bottom_panels(axes)[0]
    for panel, table in zip(axes, tables, strict=True):
        curves = [table[table["state"] == state] for state in titles]
        chances = [curve["estimate"] for curve in curves]
        # The white edges part the layers in a grey print too.
        layers = panel.stackplot(curves[0]["time"], chances, colors=colours, edgecolor="white", lw=0.8)
        for layer, hatch in zip(layers, hatches, strict=True):
            layer.set(hatch=hatch)
        panel.margins(x=0)
        panel.set(ylabel="Probability", ylim=(0, 1))
        if panel is lowest_panel:
            add_legend(panel, layers[::-1], list(titles.values())[::-1], title)
