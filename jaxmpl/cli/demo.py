"""`jaxmpl demo`."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import jaxmpl
from jaxmpl.cli.outputs import check_outputs, image_of
from jaxmpl.datasets import load_cosmesis
from jaxmpl.files import write_whole


def run_demo(plot: Path) -> int:
    """Print the table and write the plot. Returns the exit status."""
    figure = Figure(figsize=(6.4, 4.2))
    check_outputs({"--plot": plot}, [])

    model = jaxmpl.fit(load_cosmesis(), "treatment")
    print("Months to breast deterioration after treatment for early breast cancer (Beadle et al. 1984)\n")
    print(model)

    ax = model.plot("hazard", figure.add_subplot())
    ax.set(title="Breast deterioration after radiotherapy alone", xlabel="Months", ylabel="Baseline hazard, per month")
    write_whole(plot, image_of(figure, plot))
    print(f"\nWrote the baseline hazard plot to {plot}", file=sys.stderr)
    return 0 if model.converged else 3
