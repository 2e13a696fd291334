"""The groups of a frame, each as the sample that it would be if it came alone."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.history import has_column, positions_of
from jaxmpl.frames.identifiability import refuse_redundant_columns
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.sample import Sample, Visits, follow_up_of, rows_that_add
from jaxmpl.likelihood.observations import take_rows
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import categories, column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import name_rows


class Groups(NamedTuple):
    """Their `labels`, in order, and the positions of each one's `rows` in the frame."""

    labels: pd.Index
    rows: list[np.ndarray]


def read_groups(frame: pd.DataFrame, by: Any) -> Groups:
    """A list of columns gives a group for each combination that occurs, with a tuple for its label."""
    names = list(dict.fromkeys(by)) if isinstance(by, list) and all(map(pd.api.types.is_hashable, by)) else [by]
    if not names:
        raise DataError("`by` must be the name of a column, or a list of names.")
    columns = [column(frame, name, "`by`") for name in names]
    factors, codes = list(map(categories, columns)), np.zeros(len(frame), int)
    missing = np.any([factor.codes < 0 for factor in factors], axis=0)
    where = ", ".join(repr(series.name) for series in columns)
    if missing.all():
        raise DataError(f"There are no groups: no row has a value in {where}.")
    if missing.any():
        warn(f"Dropped {name_rows(frame.index[missing])}, with missing values in {where}.", DataWarning)
    for index, factor in enumerate(factors):
        codes = pd.factorize(codes * len(factor.categories) + factor.codes, sort=True)[0] if index else factor.codes
        codes = codes.astype(int)
    present = np.flatnonzero(~missing)
    order = present[np.argsort(codes[present], kind="stable")]
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    parts = [
        pd.Index(factor.categories[factor.codes[order[starts]]].tolist(), name=series.name, tupleize_cols=False)
        for factor, series in zip(factors, columns, strict=True)
    ]
    return Groups(pd.MultiIndex.from_arrays(parts) if parts[1:] else parts[0], np.split(order, starts[1:]))


def visits_of(visits: Visits, frame: pd.DataFrame, by: list[Any]) -> Callable[[np.ndarray], Visits]:
    """For some rows of the frame, their subjects' measurements. If the history has columns of `by`, those match too."""
    if visits.history is None or visits.id is None:
        return lambda rows: visits
    history = as_frame(visits.history)
    positions_of(history, visits.id, pd.Index(column(frame, visits.id, "`id`").unique()))
    names = [visits.id, *(name for name in by if has_column(history, name))]
    subjects, measured = (
        pd.MultiIndex.from_arrays([column(table, name, "`id`") for name in names]) for table in (frame, history)
    )
    known = subjects.unique()
    own, theirs = known.get_indexer(subjects), known.get_indexer(measured)
    return lambda rows: visits._replace(history=history[np.isin(theirs, own[rows])])


class Parts:
    """Cuts samples out of that of the whole frame, which is many times as quick as reading each by itself.

    That is right only if nothing but the levels was learned from the rows.
    """

    def __init__(self, whole: Sample) -> None:
        self._whole, self._places = whole, np.cumsum(whole.kept) - 1
        layout = whole.layout
        is_plain = layout.tracking is None and layout.law_formula is None and not layout.expansion.smooths
        self.possible = is_plain and whole.data.cluster is None and layout.covariates.learns_only_levels

    def of(self, rows: np.ndarray) -> Sample | None:
        """`None` if these rows must be read by themselves: they lack a level or a stratum, or cannot be fitted."""
        if not self.possible:
            return None
        whole, kept = self._whole, self._whole.kept[rows]
        used: Any = self._places[rows[kept]]
        if len(used) and used[-1] - used[0] + 1 == len(used):
            used = slice(used[0], used[-1] + 1)
        data = take_rows(whole.data, used)
        x, weights, strata = (getattr(data, name) for name in ("x", "weights", "strata"))
        try:
            adds = rows_that_add(0 if data.entry is None else data.entry, np.asarray(data.left), np.asarray(data.right))
            # A missing level shows as a redundant column.
            refuse_redundant_columns(x[adds], None if strata is None else strata[adds], whole.layout.covariates.names)
        except DataError:
            return None
        if strata is not None and not np.bincount(strata, minlength=data.n_strata).all():
            return None
        data = replace_fields(data, center=weights @ x / weights.sum())
        return dataclasses.replace(
            whole,
            data=data,
            layout=dataclasses.replace(whole.layout, follow_up=follow_up_of(data)),
            kinds={kind: marks[used] for kind, marks in whole.kinds.items()},
            weights=whole.weights[used],
            columns={name: values[used] for name, values in whole.columns.items()},
            given=whole.given[rows],
            kept=kept,
        )


class Gaps(NamedTuple):
    """The levels that a group lacks, in words; and its coefficients that mean something else for that."""

    message: str
    recoded: list[int]


def missing_levels(layouts: list[Layout]) -> list[Gaps | None]:
    """For each layout, the levels that others have and it lacks."""
    distinct = {id(own): own for layout in layouts for own in layout.formulas}
    factors = {key: covariates.factors() for key, covariates in distinct.items()}
    levels: dict[str, dict[Any, None]] = {}
    references: dict[str, Any] = {}
    for own in sorted(factors.values(), key=lambda own: -sum(len(found) for found, _ in own.values())):
        for name, (found, reference) in own.items():
            levels.setdefault(name, {}).update(dict.fromkeys(found))
            references.setdefault(name, reference)

    def gaps(layout: Layout) -> Gaps | None:
        own = {name: found for covariates in layout.formulas for name, found in factors[id(covariates)].items()}
        lacking = {name: [level for level in levels[name] if level not in found] for name, (found, _) in own.items()}
        words = [f"{', '.join(map(repr, absent))} of {name!r}" for name, absent in lacking.items() if absent]
        if not words:
            return None
        moved = {
            name for name, (_, first) in own.items() if lacking[name] and (first is None or first != references[name])
        }
        terms = {
            name: {factor.expr for factor in term.factors} for name, term in layout.covariates.parsed_terms().items()
        }
        # A main effect is that at the reference level of whatever it interacts with.
        touched = [
            name for name, parts in terms.items() if any(parts <= other for other in terms.values() if other & moved)
        ]
        columns = [index for name in touched for index in layout.covariates.terms[name]]
        recoded = np.flatnonzero(np.isin(layout.expansion.sources, columns)).tolist()
        change = " So some coefficients compare other levels than in the other groups: the summary has NaN for those."
        return Gaps(f"No row has the level {'; nor '.join(words)}.{change if recoded else ''}", recoded)

    return list(map(gaps, layouts))
