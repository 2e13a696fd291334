"""`jaxmpl demo` fits the breast cosmesis trial, which comes with the package."""

import sys
from pathlib import Path

import jaxmpl
from jaxmpl.cli.outputs import check_outputs, exit_status, image_of
from jaxmpl.datasets import load_cosmesis
from jaxmpl.plots.axes import set_heading, without_pyplot
from jaxmpl.runtime.files import write_whole


def run_demo(plot: Path, report: Path | None = None) -> int:
    """Print the table, write the plot and any report, and return the exit status."""
    check_outputs({"--plot": plot, "--report": report}, inputs=[])

    model = jaxmpl.fit(load_cosmesis(), "treatment")
    print("Months to breast deterioration after treatment for early breast cancer (Beadle et al. 1984)\n")
    print(model)

    with without_pyplot():
        ax = model.plot("hazard")
    set_heading(ax, "Breast deterioration after radiotherapy alone")
    ax.set(xlabel="Months", ylabel="Baseline hazard, per month")
    write_whole(plot, image_of(ax, plot))
    print(f"\nWrote the baseline hazard plot to {plot}", file=sys.stderr)
    if report is not None:
        model.report(report, {"treatment": "Treatment"}, title="Months to breast deterioration")
        print(f"Wrote the report to {report}", file=sys.stderr)
    return exit_status(model.converged)
