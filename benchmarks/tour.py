"""A tour: one model of each kind, a bootstrap and a report, in a fresh process, timed after its imports.

The real tables, of 250 to 900 rows, are read from the folder that `JAXMPL_REFERENCE_DIR` names.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import jaxmpl
from benchmarks import peers


class Stop(NamedTuple):
    """One model of the tour."""

    frame: pd.DataFrame
    formula: str
    options: dict[str, Any]

    def fit(self) -> jaxmpl.Model:
        return jaxmpl.fit(self.frame, self.formula, **self.options)


def stops() -> dict[str, Stop]:
    """The seven models, by their kinds."""
    table = peers.reference_table
    paths = table("ascites_paths")
    subjects = paths.groupby("id", as_index=False)[["left", "right"]].first()
    return {
        "plain": Stop(table("hemophilia"), "low + medium + high", {}),
        "strata": Stop(table("vasculopathy"), "donor_age + age", {"strata": "female"}),
        "`s`": Stop(table("biliary"), "s(bili) + albumin + age", {}),
        "`tv`": Stop(table("ascites"), "tv(log_bili) + albumin", {}),
        "a history": Stop(subjects, "log_bili + albumin", {"id": "id", "history": paths, "history_time": "start"}),
        "a frailty": Stop(table("mastitis"), "rear + parity_2_4 + parity_5_up", {"frailty": "cow"}),
        "a cure": Stop(table("interferon"), "interferon + female + age", {"cure": "interferon + female + age"}),
    }


def steps() -> dict[str, Callable[[], None]]:
    """What a user does, in order. The tables are read already."""
    models = []

    def visit(stop: Stop) -> None:
        model = stop.fit()
        models.append(model)
        history = {"history": stop.options["history"]} if "history" in stop.options else {}
        times = model.solution.basis.knots[1:4]
        print(model, model.predict(stop.frame.head(), times, **history), file=sys.stderr)

    def report() -> None:
        with tempfile.TemporaryDirectory() as folder:
            models[0].report(Path(folder) / "report.html")

    visits = {name: lambda stop=stop: visit(stop) for name, stop in stops().items()}
    return visits | {"the bootstrap": lambda: print(models[0].bootstrap(200, 0), file=sys.stderr), "the report": report}
