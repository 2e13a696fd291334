"""One small synthetic problem for each kind of model, for checking a device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmpl.datasets import simulate_causes, simulate_cohort, simulate_relapses, simulate_teeth, simulate_trial
from jaxmpl.engine.options import Options
from jaxmpl.frames.fit_options import options_for
from jaxmpl.likelihood.observations import Observations
from jaxmpl.models.fit import specification_of
from jaxmpl.models.states.fit import fit_competing, fit_illness_death
from jaxmpl.models.states.model import StateModel


class Specimen(NamedTuple):
    """A specimen holds the arrays and the options that `fit` would give the engine."""

    data: Observations
    options: Options

    def in_float32(self) -> "Specimen":
        """Return the same problem with its data in single precision."""
        return self._replace(data=jax.tree.map(_in_single_precision, self.data))


def _in_single_precision(array: np.ndarray) -> np.ndarray:
    if array.dtype == np.float64:
        return array.astype(np.float32)
    return array


def specimen_of(frame: pd.DataFrame, formula: str, **keywords: Any) -> Specimen:
    """Return the specimen that `fit` would solve for these arguments."""
    specification = specification_of(formula, keywords)
    sample = specification.read(frame)
    return Specimen(data=sample.data, options=options_for(sample, specification.options))


def specimen_behind(model: StateModel) -> Specimen:
    """Return the specimen that was solved for a model of several transitions, whose nodes depend on the fit."""
    joint = model._fitted.rows_for("A specimen").joint
    return Specimen(data=joint.sample.data, options=joint.options)


def trial() -> pd.DataFrame:
    """Return a simulated trial in which each row also has an `id`, a `count` of subjects, and a time of `entry`."""
    frame = simulate_trial(250)
    return frame.assign(id=frame.index, count=1 + frame.index % 2, entry=frame["left"] / 4)


def _with_history() -> Specimen:
    """Return the trial with a marker that is measured three times."""
    frame = trial()
    measurements = []
    for month in (0, 7, 16):
        marker = np.cos(frame["id"] + month)
        measurements.append(frame[["id"]].assign(month=month, marker=marker))
    return specimen_of(frame, "arm + marker", id="id", history=pd.concat(measurements), history_time="month")


def _with_windows() -> Specimen:
    frame = trial().query("right < inf").assign(first=0.0, last=0.5)
    frame["seen_by"] = 3 * frame["right"].max()
    return specimen_of(frame, "arm", distribution="weibull", truncation="seen_by", origin_window=("first", "last"))


# A new kind of model belongs here. `jaxmpl doctor` then checks it, and the tests compile it for a GPU.
KINDS: dict[str, Callable[[], Specimen]] = {
    "plain": lambda: specimen_of(trial(), "arm + age"),
    "strata, entry, weights": lambda: specimen_of(trial(), "arm + age", strata="sex", entry="entry", weights="count"),
    "proportional odds": lambda: specimen_of(trial(), "arm + age", family="odds"),
    "Firth's penalty": lambda: specimen_of(trial(), "arm + age", firth=True),
    "log-normal": lambda: specimen_of(trial(), "arm + age", distribution="lognormal"),
    "truncation and an origin": _with_windows,
    "s and ridge": lambda: specimen_of(trial(), "s(age) + ridge(arm, sex)"),
    "tv": lambda: specimen_of(trial(), "tv(arm) + age"),
    "history": _with_history,
    "frailty": lambda: specimen_of(simulate_teeth(60), "sealed + jaw", frailty="child"),
    "cure": lambda: specimen_of(simulate_relapses(250), "arm + age", cure="arm"),
    "competing risks": lambda: specimen_behind(fit_competing(simulate_causes(250), "arm", cause="cause", knots=4)),
    "illness and death": lambda: specimen_behind(fit_illness_death(simulate_cohort(250), "exposed", knots=4)),
}
