"""A finished study, and the reading of one from its folder."""

import collections
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.runtime.files import write_whole
from jaxmpl.study import store
from jaxmpl.study.design import QUARTILES
from jaxmpl.study.records import Records, join_blocks
from jaxmpl.study.report import markdown_report, overview
from jaxmpl.study.settings import BlockKey, Settings, block_keys
from jaxmpl.study.summary import summarize, true_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study:
    """A `Study` holds the results that `run_study` and `load_study` return. `print(study)` gives an overview.

    Attributes:
        scenarios, methods: Their names.
        replicates, seed: As given to `run_study`.
        table: A row for each figure: `design`, `n`, `exact_fraction`, `method`, `target` and `statistic`;
            its `value`, its `mc_error`, and the `paper`'s figure if there is one.
    """

    def __init__(self, settings: Settings, parts: dict[BlockKey, Records]) -> None:
        blocks = collections.defaultdict(list)
        for key in block_keys(settings):
            blocks[key.scenario, key.method].append(parts[key])
        self._settings = settings
        self._records = {scenario_and_method: join_blocks(in_order) for scenario_and_method, in_order in blocks.items()}
        self.scenarios = list(settings["scenarios"])
        self.methods = list(settings["methods"])
        self.replicates = settings["replicates"]
        self.seed = settings["seed"]
        self.table = summarize(settings["scenarios"], self._records)

    def fits(self, scenario: str, method: str) -> pd.DataFrame:
        """Return a row for each `replicate` and `target`: its `estimate`, `se`, `lower`, `upper` and `converged`."""
        records = self._records_of(scenario, method)
        targets = list(true_values(self._settings["scenarios"][scenario]))
        index = pd.MultiIndex.from_product([range(self.replicates), targets], names=["replicate", "target"])
        columns = {
            "estimate": records.estimate.ravel(),
            "se": records.se.ravel(),
            "lower": records.lower.ravel(),
            "upper": records.upper.ravel(),
            "converged": records.converged.repeat(len(targets)),
        }
        return pd.DataFrame(columns, index).reset_index()

    def hazard(self, scenario: str, method: str) -> pd.DataFrame:
        """Return the baseline hazard at each `time`: the `truth`, and the mean `estimate`, `lower` and `upper`."""
        records = self._records_of(scenario, method)
        truth = self._settings["scenarios"][scenario]
        # If every fit failed, the means are NaN.
        n_converged = records.converged.sum() or np.nan
        estimate, lower, upper = records.curves / n_converged
        columns = {
            "time": truth["times"][QUARTILES:],
            "truth": truth["hazard"][QUARTILES:],
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns)

    def plot(self, scenario: str, method: str, ax: "Axes | None" = None) -> "Axes":
        """Plot the mean baseline hazard with its mean 95% band, over the truth."""
        from jaxmpl.study.plots import plot_hazard  # Matplotlib is slow to import.

        return plot_hazard(self.hazard(scenario, method), method, ax)

    def write_report(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.csv`, `report.md` and a plot of each scenario in `plots/`."""
        from jaxmpl.study.plots import scenario_image

        folder = Path(folder)
        store.make_folder(folder / "plots")
        write_whole(folder / "summary.csv", self.table.to_csv(index=False, float_format="%.6g").encode())
        write_whole(folder / "report.md", markdown_report(self._settings, self.table).encode())
        for scenario in self.scenarios:
            curves_by_method = {method: self.hazard(scenario, method) for method in self.methods}
            write_whole(folder / "plots" / f"{scenario}.png", scenario_image(scenario, curves_by_method))

    def _records_of(self, scenario: str, method: str) -> Records:
        check_choice("scenario", scenario, self.scenarios)
        check_choice("method", method, self.methods)
        return self._records[scenario, method]

    def __repr__(self) -> str:
        head = f"Scenarios: {len(self.scenarios)}, with {self.replicates:,} synthetic data sets each; seed {self.seed}"
        return f"{head}\n\n{overview(self.table).to_string()}"


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Return the study that `run_study` or `jaxmpl study` left in `folder`."""
    settings = store.read_settings(Path(folder))
    blocks = store.read_blocks(Path(folder), settings)
    n_blocks = len(block_keys(settings))
    if len(blocks) < n_blocks:
        raise DataError(f"The study in {folder} has {len(blocks)} of its {n_blocks} parts. Run it again to finish it.")
    return Study(settings, blocks)
