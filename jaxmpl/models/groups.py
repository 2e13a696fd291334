"""One model for each group of a frame."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.engine.solution import Status
from jaxmpl.engine.wald import symmetric_table
from jaxmpl.frames.groups import Groups, Parts, missing_levels, read_groups, visits_of
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.advice import aligned
from jaxmpl.inference.laws import findings_for
from jaxmpl.models.fit import specification_of
from jaxmpl.models.model import Model
from jaxmpl.models.outcomes import Outcome, fit_each
from jaxmpl.models.specification import Specification
from jaxmpl.runtime.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    gathered_warnings,
    printable,
    recording,
    warn,
    without_names,
)
from jaxmpl.tables.libraries import as_frame, own_copy
from jaxmpl.tables.rows import name_rows

# The checks of a converged fit take ten times as long as the fit, so for more groups they wait to be asked for.
MOST_CHECKED = 100

_CONVERGED = Status.CONVERGED.name


class Models(Mapping[Any, Model]):
    """What `fit_many` returns: a mapping from each group that could be fitted to its `Model`.

    Attributes:
        status: For every group, `"CONVERGED"` or what went wrong.
        n: For every group, the number of rows used; or given, if they could not be read.
    """

    def __init__(
        self, specification: Specification, frame: pd.DataFrame, labels: pd.Index, outcomes: list[Outcome]
    ) -> None:
        self._specification, self._outcomes = specification, dict(zip(labels.tolist(), outcomes, strict=True))
        self._labels, self._models = labels, dict[Any, Model]()
        self._frame, self._heard = own_copy(frame), set[Any]()
        self.status = pd.Series([outcome.status for outcome in outcomes], labels, name="status")
        self.n = pd.Series([outcome.n for outcome in outcomes], labels, name="n")

    def __getitem__(self, group: Any) -> Model:
        outcome = self._outcomes[group]
        if outcome.training is None:
            raise KeyError(f"The group {group!r} could not be fitted. {outcome.notes[0]}")
        model = self._model(group)
        if group not in self._heard:
            self._heard.add(group)
            for note in model._fitted.notes:
                warn(f"In the group {group!r}: {note}", ConvergenceWarning)
        return model

    def __iter__(self) -> Iterator[Any]:
        return (group for group, outcome in self._outcomes.items() if outcome.training is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, group: object) -> bool:
        return group in self._outcomes and self._outcomes[group].training is not None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The `by` columns, `term`, the columns of `Model.summary`, the number of rows `n`, and `status`.

        Every group has a row for every term. A figure that a group cannot give, or whose fit failed, is NaN.
        """
        outcomes = list(self._outcomes.values())
        found = [self._estimates(outcome) for outcome in outcomes]
        terms = list(dict.fromkeys(name for own in sorted(found, key=len, reverse=True) for name in own))
        figures = np.reshape([[own.get(name, (np.nan, np.nan)) for name in terms] for own in found], (-1, 2))
        family = self._specification.options.law.family
        table = symmetric_table(terms * len(outcomes), figures[:, 0], figures[:, 1], level, family).reset_index()
        table["n"], table["status"] = (own.to_numpy().repeat(len(terms)) for own in (self.n, self.status))
        return _under(self._labels.repeat(len(terms)), table)

    def notes(self) -> pd.DataFrame:
        """The `by` columns, `status` and `note`: each reason for a failure, and each warning that `fit` would give."""
        rows = [
            (position, outcome.status, note)
            for position, (group, outcome) in enumerate(self._outcomes.items())
            for note in [*outcome.notes, *(self._model(group)._fitted.notes if group in self else ())]
        ]
        table = pd.DataFrame([row[1:] for row in rows], columns=["status", "note"])
        return _under(self._labels[[row[0] for row in rows]], table)

    def _model(self, group: Any) -> Model:
        if group not in self._models:
            outcome = self._outcomes[group]
            assert outcome.training is not None
            with recording() as warnings:
                fitted = self._specification.reviewed(outcome.training, self._frame, outcome.rows, warnings)
                warnings += map(without_names, fitted.notes)
            self._models[group] = Model(fitted)
        return self._models[group]

    def _estimates(self, outcome: Outcome) -> dict[str, tuple[float, float]]:
        if (training := outcome.training) is None:
            return {}
        expansion, kind = training.sample.layout.expansion, self._specification.covariance_of(training.sample)
        figures = np.full((len(expansion.names), 2), np.nan)
        if outcome.status in (_CONVERGED, "MISSING_LEVEL"):
            figures[:, 0] = training.solution.params.beta
            figures[:, 1] = np.sqrt(np.diagonal(training.covariance(kind))[: len(figures)])
            figures[outcome.recoded] = np.nan
        pairs = figures.tolist()
        return {expansion.names[index]: pairs[index] for index in expansion.ratios}

    def _warn(self) -> None:
        """Once, for all the groups."""
        failed, parts = self.status[self.status != _CONVERGED], []
        if len(failed):
            counts = ", ".join(f"{count:,} {name}" for name, count in failed.value_counts().items())
            parts.append(f"Of {len(self.status):,} groups, {counts}: {name_rows(failed.index, 'group')}.")
        if len(self.status) <= MOST_CHECKED or findings_for(self._specification.options.law).always_reviewed:
            self._heard.update(self)
            doubted = [group for group in self if group not in failed.index and self._model(group)._fitted.notes]
            if doubted:
                first = self._model(doubted[0])._fitted.notes[0]
                parts.append(f"There are warnings for {name_rows(pd.Index(doubted), 'group')}. The first: {first}")
        if parts:
            warn(f"{' '.join(parts)} See `notes()` for all the reasons.", ConvergenceWarning)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.status.value_counts().items())
        by = ", ".join(map(str, self._labels.names))
        head = printable(f"Models of {self._specification.formula}, by {by}: {counts}")
        table = self.summary().map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
        return f"{head}\n{aligned(table, index=False, float_format='{:.4g}'.format, max_rows=40)}"


def _under(labels: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """A `by` column with the name of one of the table's gets the suffix `_group`."""
    groups = labels.to_frame(index=False).rename(columns=lambda name: f"{name}_group" if name in table else name)
    return pd.concat([groups, table], axis=1)


def fit_many(
    frame: Any,
    formula: str,
    by: str | list[str],
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
    **options: Any,
) -> Models:
    """`fit` for each group of rows, in one batch. A group that cannot be fitted gets a status, and spoils no other.

    With more than 100 groups, a converged fit's further checks wait until its model is taken, or `notes()` is called.

    Args:
        frame: As in `fit`.
        formula: As in `fit`. Each group learns its own knots, transforms and smoothing.
        by: The column of the groups; or a list, for each combination.
        schedule, chunk_size, memory, devices, client, progress: As in `solve_many`.
        options: Any other keywords of `fit`.

    Raises:
        DataError: If no group can be fitted.

    Warns:
        ConvergenceWarning: Once, if any group failed, lacks a level, or has a warning of its own.
    """
    frame, specification = as_frame(frame), specification_of(formula, options)
    specification.settle_weights(frame)
    plan, groups = Plan(schedule, chunk_size, memory, devices, client, progress), read_groups(frame, by)
    with _reader(specification, frame, groups) as read:
        outcomes = fit_each(specification, read, groups.rows, plan)
    fitted = [(outcome, outcome.training.sample.layout) for outcome in outcomes if outcome.training is not None]
    if not fitted:
        raise DataError(
            f"No group can be fitted. In the first, {groups.labels[:1].tolist()[0]!r}: {outcomes[0].notes[0]}"
        )
    for (outcome, _), gaps in zip(fitted, missing_levels([layout for _, layout in fitted]), strict=True):
        if gaps is not None:
            outcome.status = "MISSING_LEVEL" if outcome.status == _CONVERGED else outcome.status
            outcome.notes, outcome.recoded = [gaps.message], gaps.recoded
    models = Models(specification, frame, groups.labels, outcomes)
    models._warn()
    return models


@contextlib.contextmanager
def _reader(specification: Specification, frame: pd.DataFrame, groups: Groups) -> Iterator[Callable[..., Sample]]:
    """Reads a group's rows. The warnings are those of the whole frame, if it can be read as one."""
    visits, parts = visits_of(specification.visits, frame, list(groups.labels.names)), None
    with gathered_warnings() as of_whole, contextlib.suppress(DataError):
        parts = Parts(specification.read(frame))
    of_groups: list[str] = []

    def read(rows: np.ndarray) -> Sample:
        if parts is not None and (sample := parts.of(rows)) is not None:
            return sample
        with gathered_warnings() as messages:
            sample = specification.read(frame.iloc[rows], visits(rows))
        of_groups.extend(messages)
        return sample

    yield read
    messages = list(dict.fromkeys(of_groups)) if parts is None else of_whole
    more = [f"Reading the groups gave {len(messages) - 5:,} more warnings like those."] * (len(messages) > 5)
    for message in [*messages[:5], *more]:
        warn(message, DataWarning)
