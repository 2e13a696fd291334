"""One small synthetic problem for each kind of model, for checking a device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmpl.datasets import simulate_relapses, simulate_teeth, simulate_trial
from jaxmpl.engine.options import Options
from jaxmpl.frames.settling import settled
from jaxmpl.likelihood.observations import Observations
from jaxmpl.models.fit import specification_of


class Specimen(NamedTuple):
    """The arrays and the options that `fit` would give the engine."""

    data: Observations
    options: Options

    def in_float32(self) -> "Specimen":
        single = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf, self.data)
        return self._replace(data=single)


def specimen_of(frame: pd.DataFrame, formula: str, **keywords: Any) -> Specimen:
    """From `fit`'s arguments."""
    specification = specification_of(formula, keywords)
    sample = specification.read(frame)
    return Specimen(sample.data, settled(sample, specification.options))


def trial() -> pd.DataFrame:
    """With an `id`, a `count` of subjects, and a time of `entry` for each row."""
    frame = simulate_trial(250)
    return frame.assign(id=frame.index, count=1 + frame.index % 2, entry=frame["left"] / 4)


def _with_history() -> Specimen:
    frame = trial()
    visits = pd.concat([frame[["id"]].assign(month=month, marker=np.cos(frame["id"] + month)) for month in (0, 7, 16)])
    return specimen_of(frame, "arm + marker", id="id", history=visits, history_time="month")


# A new kind of model belongs here. `jaxmpl doctor` then checks it, and the tests compile it for a GPU.
KINDS: dict[str, Callable[[], Specimen]] = {
    "plain": lambda: specimen_of(trial(), "arm + age"),
    "strata, entry, weights": lambda: specimen_of(trial(), "arm + age", strata="sex", entry="entry", weights="count"),
    "proportional odds": lambda: specimen_of(trial(), "arm + age", family="odds"),
    "s and ridge": lambda: specimen_of(trial(), "s(age) + ridge(arm, sex)"),
    "tv": lambda: specimen_of(trial(), "tv(arm) + age"),
    "history": _with_history,
    "frailty": lambda: specimen_of(simulate_teeth(60), "sealed + jaw", frailty="child"),
    "cure": lambda: specimen_of(simulate_relapses(250), "arm + age", cure="arm"),
}
