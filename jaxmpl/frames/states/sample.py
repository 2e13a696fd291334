"""Reading the rows of a model of several transitions, each of which has its own formula."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.formula import parse, used_columns
from jaxmpl.frames.outcome import Outcome, OutcomeColumns
from jaxmpl.frames.sample import Sample, read_sample
from jaxmpl.laws.states.base import Crude, StateLaw
from jaxmpl.likelihood.censoring import Rows, censored_rows
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column


class Reading(NamedTuple):
    """These are the keywords that every transition's rows are read with. See `read_sample`."""

    times: OutcomeColumns
    roles: dict[str, Any]
    weight_type: str | None
    time_unit: str | None = None

    def sample_of(self, frame: pd.DataFrame, formula: str, outcome: Outcome) -> Sample:
        """Return the sample of a frame with these times."""
        return read_sample(
            frame,
            formula,
            self.times,
            self.roles,
            weight_type=self.weight_type,
            outcome=outcome,
            time_unit=self.time_unit,
        )


@dataclass(frozen=True)
class StateSample:
    """These are the subjects that a fit uses.

    Attributes:
        whole: Their whole follow-up, with their weights, strata and clusters, and no covariates.
        samples: For each transition, a sample of the same rows with its covariates, and the events that were seen.
        crude: For each transition, the crude follow-up, with any events that may have been unseen.
        data: The rows as the engine takes them.
    """

    whole: Sample
    samples: dict[Hashable, Sample]
    crude: dict[Hashable, Crude]
    data: Observations

    def frame(self) -> pd.DataFrame:
        """Return the rows used, with the columns that a prediction needs."""
        columns: dict[str, Any] = {}
        for sample in self.samples.values():
            columns |= sample.columns
        return dataclasses.replace(self.whole, columns=columns).frame()


def read_subjects(frame: pd.DataFrame, formula: object, follow_up: Outcome, reading: Reading) -> Sample:
    """Return the sample of the whole follow-up, without the rows that lack a value which any transition needs."""
    formulas = formula.values() if isinstance(formula, Mapping) else [formula]
    missing = dict(follow_up.missing)
    for one_formula in formulas:
        for name in used_columns(parse(one_formula), frame):
            series = column(frame, name, "the formula")
            missing[repr(series.name)] = series.isna().to_numpy()
    outcome = follow_up._replace(missing=missing)
    return reading.sample_of(frame, "1", outcome)


def read_transitions(
    frame: pd.DataFrame,
    formulas: dict[Hashable, str],
    law: StateLaw,
    whole: Sample,
    first_event: Outcome,
    law_x: np.ndarray,
    reading: Reading,
) -> StateSample:
    """Build each transition's design on the rows that `whole` kept.

    `first_event` has the times of all the frame's rows, and `law_x` the rest of the outcome of those that were kept.
    """
    used_frame = frame if whole.kept.all() else frame[whole.kept]
    left = first_event.left[whole.kept]
    right = first_event.right[whole.kept]
    crude = dict(zip(formulas, law.crude(classified(whole.data.entry, left, right, law_x)), strict=True))

    samples = {}
    for name, formula in formulas.items():
        seen = crude[name].of_seen_events()
        if not np.any(seen.events * whole.data.weights > 0):
            raise DataError(
                f"The transition {name!r} has no events, so it cannot be fitted. Check the columns of the outcome, or "
                "use a model without it: `fit`, or `fit_competing`.",
                status="NO_EVENTS",
            )
        with naming_transition(name):
            samples[name] = _sample_of_transition(used_frame, formula, seen, whole, reading)

    x = np.hstack([sample.data.x for sample in samples.values()])
    center = np.concatenate([sample.data.center for sample in samples.values()])
    data = replace_fields(whole.data, left=left, right=right, x=x, center=center).with_law_x(law_x)
    return StateSample(whole=whole, samples=samples, crude=crude, data=data)


@contextlib.contextmanager
def naming_transition(name: Hashable) -> Iterator[None]:
    """Say in any `DataError` which transition it is about."""
    try:
        yield
    except DataError as error:
        raise DataError(about_transition(name, str(error)), status=error.status) from None


def about_transition(name: Hashable, message: str) -> str:
    """Return the message, after the name of its transition."""
    return f"In the transition {name!r}: {message}"


def by_transition(option: object, keyword: str, names: list[Hashable], default: object = ...) -> dict[Hashable, Any]:
    """Return each transition's value of an option, which is one for all or a dict. That can leave out a `default`."""
    if not isinstance(option, Mapping):
        return dict.fromkeys(names, option)
    listed = ", ".join(map(repr, names))
    for name in option:
        if name not in names:
            raise DataError(f"`{keyword}` names {name!r}, which is no transition with events. Those are {listed}.")
    for name in names:
        if name not in option and default is ...:
            raise DataError(f"`{keyword}` has nothing for {name!r}. Give one for each of {listed}.")
    return {name: option.get(name, default) for name in names}


def classified(entry: Any, left: Any, right: Any, law_x: Any) -> Rows:
    """Return the rows as `classify` would, for times that have been checked, and in NumPy."""
    entry = np.zeros_like(left) if entry is None else entry
    left = np.maximum(left, entry)
    rows = censored_rows(entry, left)
    has_event = np.isfinite(right)
    return rows._replace(
        right=typed_as_jax(np.where(has_event, right, left)),
        exact=typed_as_jax(left == right),
        interval=typed_as_jax(has_event & (left < right)),
        law_x=typed_as_jax(law_x),
    )


def _sample_of_transition(frame: pd.DataFrame, formula: str, seen: Crude, whole: Sample, reading: Reading) -> Sample:
    """Return a sample of crude follow-up, in which only those who were seen to be at risk have any weight."""
    entry, left, right, events = map(np.asarray, seen)
    right = np.where(events > 0, right, np.inf)
    outcome = Outcome(left=left, right=right, entry=entry, missing={}, early=left == 0)
    # The clusters have been read already, and have no bearing on a design.
    roles = reading.roles | {"cluster": None}
    sample = reading._replace(roles=roles).sample_of(frame, formula, outcome)
    shared = {name: getattr(whole.layout, name) for name in ("cluster", "clusters", "follow_up")}
    layout = dataclasses.replace(sample.layout, **shared)
    weights = np.where(np.asarray(sample.data.weights) > 0, whole.data.weights, 0)
    data = replace_fields(sample.data, weights=weights)
    return dataclasses.replace(sample, layout=layout, data=data, weights=whole.weights, weight_unit=whole.weight_unit)
