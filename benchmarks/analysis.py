"""An analysis at the keyboard: ten models of real tables, which are those that lifelines ships."""

import importlib.util
import sys
from collections.abc import Callable

import pandas as pd

import jaxmpl
from benchmarks import peers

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


Plan = tuple[pd.DataFrame, str, dict[str, str]]


def _plans(name: str) -> list[Plan]:
    if importlib.util.find_spec("lifelines") is None:
        raise peers.Unavailable("lifelines is not installed")
    from lifelines import datasets

    plans = []
    for table, rows, formula, roles in ANALYSES[name]:
        frame = getattr(datasets, f"load_{table}")().assign(twice=lambda frame: 1 + frame.index % 2)
        plans.append((frame.query(rows) if rows else frame, formula, roles))
    return plans


def _shown(plan: Plan) -> jaxmpl.Model:
    frame, formula, roles = plan
    model = jaxmpl.fit(frame, formula, **roles)
    print(model, model.predict(frame.dropna().head(), model.solution.basis.knots[1:4]), file=sys.stderr)
    return model


def steps(name: str) -> dict[str, Callable[[], object]]:
    """Each model is fitted, printed and predicted from. The tables are read already."""
    plans = _plans(name)
    title = "Ten models, with an empty cache" if name == "first" else "Ten others, in the next process"
    return {title: lambda: list(map(_shown, plans))}


def further_steps() -> dict[str, Callable[[], object]]:
    """What a user may do after the first analysis, which is done already."""
    plans = _plans("first")
    models = list(map(_shown, plans))

    def stratified() -> None:
        for index, column in ((0, "wexp"), (2, "mar"), (3, "sex"), (5, "ph.ecog")):
            frame, formula, roles = plans[index]
            large_strata = frame.groupby(column).filter(lambda rows: len(rows) > 9)
            print(jaxmpl.fit(large_strata, formula, **roles, strata=column), file=sys.stderr)

    return {
        "After the first ten, four with strata": stratified,
        "Then 200 bootstrap replicates of each of the ten": lambda: [model.bootstrap(200, 0) for model in models],
        "Then the test of proportional hazards for each": lambda: [m.proportional_hazards_test() for m in models],
    }
