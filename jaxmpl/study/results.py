"""A finished study."""

import collections
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.runtime.files import write_whole
from jaxmpl.study import store
from jaxmpl.study.records import QUARTILES, Records, joined
from jaxmpl.study.report import markdown, overview
from jaxmpl.study.summary import summarize, targets_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study:
    """What `run_study` and `load_study` return. `print(study)` gives an overview.

    Attributes:
        scenarios, methods: Their names.
        replicates, seed: As given.
        table: A row for each figure: `design`, `n`, `exact_fraction`, `method`, `target` and `statistic`;
            its `value`, its `mc_error`, and the `paper`'s figure if there is one.
    """

    def __init__(self, settings: dict[str, Any], parts: dict[store.Key, Records]) -> None:
        blocks = collections.defaultdict(list)
        for key in store.keys_of(settings):
            blocks[key[:2]].append(parts[key])
        self._settings, self._records = settings, {cell: joined(found) for cell, found in blocks.items()}
        self.scenarios, self.methods = list(settings["scenarios"]), list(settings["methods"])
        self.replicates, self.seed = settings["replicates"], settings["seed"]
        self.table = summarize(settings["scenarios"], self._records)

    def fits(self, scenario: str, method: str) -> pd.DataFrame:
        """Each `replicate` and `target`: its `estimate`, `se`, `lower` and `upper`, and whether it `converged`."""
        records = self._cell(scenario, method)
        targets = list(targets_of(self._settings["scenarios"][scenario]))
        index = pd.MultiIndex.from_product([range(self.replicates), targets], names=["replicate", "target"])
        columns = {name: getattr(records, name).ravel() for name in Records._fields[:4]}
        return pd.DataFrame(columns | {"converged": records.converged.repeat(len(targets))}, index).reset_index()

    def hazard(self, scenario: str, method: str) -> pd.DataFrame:
        """The baseline hazard at each `time`: the `truth`, and the mean `estimate`, `lower` and `upper`."""
        records, truth = self._cell(scenario, method), self._settings["scenarios"][scenario]
        means = records.curves / (records.converged.sum() or np.nan)
        columns = {"time": truth["times"][QUARTILES:], "truth": truth["hazard"][QUARTILES:]}
        return pd.DataFrame(columns | dict(zip(("estimate", "lower", "upper"), means, strict=True)))

    def plot(self, scenario: str, method: str, ax: "Axes | None" = None) -> "Axes":
        """The mean baseline hazard with its mean 95% band, over the truth."""
        from jaxmpl.study.plots import plot_hazard  # Matplotlib is slow to import.

        return plot_hazard(self.hazard(scenario, method), method, ax)

    def write_report(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.csv`, `report.md` and a plot of each scenario in `plots/`."""
        from jaxmpl.study.plots import scenario_image

        folder = Path(folder)
        store.make_folder(folder / "plots")
        write_whole(folder / "summary.csv", self.table.to_csv(index=False, float_format="%.6g").encode())
        write_whole(folder / "report.md", markdown(self._settings, self.table).encode())
        for name in self.scenarios:
            image = scenario_image(name, {method: self.hazard(name, method) for method in self.methods})
            write_whole(folder / "plots" / f"{name}.png", image)

    def _cell(self, scenario: str, method: str) -> Records:
        check_choice("scenario", scenario, self.scenarios)
        check_choice("method", method, self.methods)
        return self._records[scenario, method]

    def __repr__(self) -> str:
        head = f"Scenarios: {len(self.scenarios)}, with {self.replicates:,} synthetic data sets each; seed {self.seed}"
        return f"{head}\n\n{overview(self.table).to_string()}"


def load_study(folder: str | os.PathLike[str]) -> Study:
    """The study that `run_study` or `jaxmpl study` left in `folder`."""
    settings = store.read_settings(Path(folder))
    parts, wanted = store.read_parts(Path(folder), settings), len(store.keys_of(settings))
    if len(parts) < wanted:
        raise DataError(f"The study in {folder} has {len(parts)} of its {wanted} parts. Run it again to finish it.")
    return Study(settings, parts)
