"""An analysis at the keyboard: ten models of real tables, in a fresh process, timed after its imports.

The tables are those that lifelines ships. `python -m benchmarks.analysis first` runs one analysis alone.
"""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

import jaxmpl
from benchmarks import peers
from benchmarks.timing import duration, once, row, sample

_ROSSI, _LUNG = {"time": "week", "event": "arrest"}, {"time": "time", "event": "status"}
_BREAST, _KIDNEY = {"time": "time", "event": "cens"}, {"time": "time", "event": "death"}
_HEART = {"time": "stop", "event": "event", "entry": "start"}

# The table, the rows to keep, the formula and the roles of the columns.
ANALYSES: dict[str, list[tuple[str, str | None, str, dict[str, str]]]] = {
    "first": [
        ("rossi", None, "fin", _ROSSI),
        ("rossi", None, "fin + age + race + wexp + mar + paro + prio", _ROSSI),
        ("rossi", "age < 25", "fin + prio", _ROSSI),
        ("lung", None, "age + meal.cal + wt.loss", _LUNG),
        ("lung", None, "sex + age + ph.ecog + ph.karno + pat.karno", _LUNG),
        ("lung", "sex == 1", "age", _LUNG),
        ("diabetes", None, "gender", {}),
        ("waltons", None, "group", {"time": "T", "event": "E"}),
        ("rossi", None, "fin * age + prio + wexp", _ROSSI | {"weights": "twice"}),
        ("lung", None, "sex * age + ph.ecog", _LUNG | {"cluster": "inst"}),
    ],
    "second": [
        ("gbsg2", None, "horTh", _BREAST),
        ("gbsg2", None, "horTh + age + tsize + tgrade + pnodes + progrec + estrec", _BREAST),
        ("gbsg2", "menostat == 'Pre'", "horTh + tsize", _BREAST),
        ("kidney_transplant", None, "age", _KIDNEY),
        ("kidney_transplant", None, "age + black_male + white_male + black_female", _KIDNEY),
        ("kidney_transplant", "age > 40", "age + black_male", _KIDNEY),
        ("stanford_heart_transplants", None, "transplant", _HEART),
        ("stanford_heart_transplants", None, "age + year + surgery + transplant", _HEART),
        ("gbsg2", "pnodes > 3", "horTh + tgrade + progrec", _BREAST),
        ("gbsg2", None, "horTh * menostat + tsize + tgrade", _BREAST),
    ],
}


def run(name: str, further: bool) -> dict[str, tuple[float, int]]:
    """The seconds and the compilations of each step."""
    from lifelines import datasets

    plans = []
    for table, rows, formula, roles in ANALYSES[name]:
        frame = getattr(datasets, f"load_{table}")().assign(twice=lambda frame: 1 + frame.index % 2)
        plans.append((frame.query(rows) if rows else frame, formula, roles))
    compiled, steps, models = [], {}, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )

    def step(title: str, work: Callable[[], Any]) -> None:
        start, before = time.perf_counter(), sum(compiled)
        work()
        steps[title] = time.perf_counter() - start, sum(compiled) - before

    def ten_models() -> None:
        for frame, formula, roles in plans:
            models.append(model := jaxmpl.fit(frame, formula, **roles))
            print(model, model.predict(frame.dropna().head(), model.solution.basis.knots[1:4]), file=sys.stderr)

    def stratified() -> None:
        for index, column in ((0, "wexp"), (2, "mar"), (3, "sex"), (5, "ph.ecog")):
            frame, formula, roles = plans[index]
            print(
                jaxmpl.fit(frame.groupby(column).filter(lambda rows: len(rows) > 9), formula, **roles, strata=column),
                file=sys.stderr,
            )

    step("Ten models", ten_models)
    if further:
        step("Then four with strata", stratified)
        step("Then 200 bootstrap replicates of each of the ten", lambda: [model.bootstrap(200, 0) for model in models])
        step("Then the test of proportional hazards for each", lambda: [m.proportional_hazards_test() for m in models])
    return steps


def analysis() -> None:
    """Three times over: an analysis with an empty cache, then another with the cache that it left."""
    if importlib.util.find_spec("lifelines") is None:
        raise peers.Unavailable("lifelines is not installed")
    sets = [sample(seed) for seed in range(10)]
    peers.surpyval_fit(sets[0])

    def fresh(folder: str, *arguments: str) -> dict[str, tuple[float, int]]:
        command, environment = [sys.executable, "-m", __name__, *arguments], os.environ | {"JAXMPL_CACHE_DIR": folder}
        return json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

    units, runs = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            first = fresh(folder, "first", "further")
            runs.append(first | {"Ten others, in the next process": fresh(folder, "second")["Ten models"]})
        units.append(once(lambda: [peers.surpyval_fit(data) for data in sets]).per(10).seconds)
    unit = statistics.median(units)
    row("surpyval, warm", duration(unit))
    for title in runs[0]:
        seconds, count = statistics.median(run[title][0] for run in runs), max(run[title][1] for run in runs)
        row(title, f"{duration(seconds)}; compilations: {count}", f"{seconds / unit:.1f} surpyval fits")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmpl.DataWarning)
    assert jaxmpl.fit
    print(json.dumps(run(sys.argv[1], "further" in sys.argv)))
