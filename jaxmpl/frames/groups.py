"""Splitting a frame into groups, and reading each as the sample that it would be if it came alone."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.history import has_column, positions_of
from jaxmpl.frames.identifiability import refuse_redundant_columns
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.sample import Sample, Visits, follow_up_of, rows_that_add
from jaxmpl.likelihood.observations import Observations, take_rows
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import categories, column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import name_rows

# This maps each factor to its levels and its reference level, as `Covariates.factors` does.
_Factors = dict[str, tuple[list[Hashable], Hashable | None]]


class Groups(NamedTuple):
    """These are the groups of a frame: their `labels`, in order, and the positions of each one's `rows`."""

    labels: pd.Index
    rows: list[np.ndarray]


def read_groups(frame: pd.DataFrame, by: str | list[str]) -> Groups:
    """Return the groups that `by` defines, and warn of the rows that belong to none.

    A list of columns gives a group for each combination that occurs, with a tuple for its label.
    """
    is_list_of_names = isinstance(by, list) and all(map(pd.api.types.is_hashable, by))
    names: list[Any] = list(dict.fromkeys(by)) if is_list_of_names else [by]
    if not names:
        raise DataError("`by` must be the name of a column, or a list of names.")
    columns = [column(frame, name, "`by`") for name in names]
    factors = [categories(series) for series in columns]

    is_missing = np.any([factor.codes < 0 for factor in factors], axis=0)
    where = ", ".join(repr(series.name) for series in columns)
    if is_missing.all():
        raise DataError(f"There are no groups: no row has a value in {where}.")
    if is_missing.any():
        warn(f"Dropped {name_rows(frame.index[is_missing])}, with missing values in {where}.", DataWarning)

    codes = _combination_codes(factors)
    present = np.flatnonzero(~is_missing)
    order = present[np.argsort(codes[present], kind="stable")]
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))

    labels_by_column = []
    for factor, series in zip(factors, columns, strict=True):
        values = factor.categories[factor.codes[order[starts]]].tolist()
        labels_by_column.append(pd.Index(values, name=series.name, tupleize_cols=False))
    labels = pd.MultiIndex.from_arrays(labels_by_column) if len(columns) > 1 else labels_by_column[0]
    return Groups(labels=labels, rows=np.split(order, starts[1:]))


def _combination_codes(factors: list[pd.Categorical]) -> np.ndarray:
    """Return a code for each row's combination of levels. The codes sort as the combinations do."""
    codes = factors[0].codes.astype(int)
    for factor in factors[1:]:
        # Numbering the combinations afresh after each factor keeps the codes from overflowing.
        codes, _ = pd.factorize(codes * len(factor.categories) + factor.codes, sort=True)
        codes = codes.astype(int)
    return codes


def visits_of(visits: Visits, frame: pd.DataFrame, by: list[Hashable]) -> Callable[[np.ndarray], Visits]:
    """Return a function from some rows of the frame to the visits of their subjects.

    If the history has columns of `by`, a measurement must match a row in those too.
    """
    if visits.history is None or visits.id is None:
        return lambda rows: visits
    history = as_frame(visits.history)
    # This is called only for its checks, which need the subjects of the whole frame.
    positions_of(history, visits.id, pd.Index(column(frame, visits.id, "`id`").unique()))

    names = [visits.id, *(name for name in by if has_column(history, name))]
    keys_of_rows = pd.MultiIndex.from_arrays([column(frame, name, "`id`") for name in names])
    keys_of_measurements = pd.MultiIndex.from_arrays([column(history, name, "`id`") for name in names])
    subjects = keys_of_rows.unique()
    subject_of_row = subjects.get_indexer(keys_of_rows)
    subject_of_measurement = subjects.get_indexer(keys_of_measurements)

    def visits_of_rows(rows: np.ndarray) -> Visits:
        is_theirs = np.isin(subject_of_measurement, subject_of_row[rows])
        return visits._replace(history=history[is_theirs])

    return visits_of_rows


class Parts:
    """This cuts samples out of that of the whole frame, which is many times as quick as reading each by itself.

    That is right only if nothing but the levels was learned from the rows, and `possible` says whether it is so.
    """

    def __init__(self, whole: Sample) -> None:
        self._whole = whole
        self._place_in_sample = np.cumsum(whole.kept) - 1
        layout = whole.layout
        is_plain = layout.tracking is None and layout.law_formula is None and not layout.expansion.smooths
        self.possible = is_plain and whole.data.cluster is None and layout.covariates.learns_only_levels

    def of(self, rows: np.ndarray) -> Sample | None:
        """Return the sample of some rows of the frame.

        It is `None` if they must be read by themselves: they lack a level or a stratum, or cannot be fitted.
        """
        if not self.possible:
            return None
        whole = self._whole
        is_used = whole.kept[rows]
        places = _as_slice_if_consecutive(self._place_in_sample[rows[is_used]])
        data = take_rows(whole.data, places)
        if not _can_be_fitted(data, whole.layout.covariates.names):
            return None

        weights = np.asarray(data.weights)
        data = replace_fields(data, center=weights @ np.asarray(data.x) / weights.sum())
        return dataclasses.replace(
            whole,
            data=data,
            layout=dataclasses.replace(whole.layout, follow_up=follow_up_of(data)),
            kinds={kind: mask[places] for kind, mask in whole.kinds.items()},
            weights=whole.weights[places],
            columns={name: values[places] for name, values in whole.columns.items()},
            given=whole.given[rows],
            kept=is_used,
            windows=None if whole.windows is None else whole.windows.take(places),
        )


def _as_slice_if_consecutive(places: np.ndarray) -> np.ndarray | slice:
    """Return increasing positions as a slice if they have no gaps, because a slice copies nothing."""
    if len(places) and places[-1] - places[0] + 1 == len(places):
        return slice(places[0], places[-1] + 1)
    return places


def _can_be_fitted(data: Observations, names: list[str]) -> bool:
    """Return whether the rows have events, time at risk, every level and every stratum."""
    start = 0 if data.entry is None else data.entry
    strata = None if data.strata is None else np.asarray(data.strata)
    try:
        adds_to_fit = rows_that_add(start, np.asarray(data.left), np.asarray(data.right))
        strata_that_add = None if strata is None else strata[adds_to_fit]
        # A missing level shows as a redundant column.
        refuse_redundant_columns(np.asarray(data.x)[adds_to_fit], strata_that_add, names)
    except DataError:
        return False
    return strata is None or bool(np.bincount(strata, minlength=data.n_strata).all())


class Gaps(NamedTuple):
    """These are the consequences of the levels that one group lacks.

    Attributes:
        message: Which levels those are, in words.
        recoded: The positions of the coefficients that therefore mean something else than in the other groups.
    """

    message: str
    recoded: list[int]


def missing_levels(layouts: list[Layout]) -> list[Gaps | None]:
    """Return, for each layout, the levels that others have and it lacks; or `None` if there are none."""
    # Groups that were cut from one sample share their formulas, so each distinct one is looked at once.
    factors_by_id: dict[int, _Factors] = {}
    for layout in layouts:
        for covariates in layout.formulas:
            if id(covariates) not in factors_by_id:
                factors_by_id[id(covariates)] = covariates.factors()
    all_factors = _pooled_factors(list(factors_by_id.values()))

    gaps = []
    for layout in layouts:
        factors: _Factors = {}
        for covariates in layout.formulas:
            factors.update(factors_by_id[id(covariates)])
        gaps.append(_gaps_of(layout, factors, all_factors))
    return gaps


def _pooled_factors(of_formulas: list[_Factors]) -> _Factors:
    """Return every level that each factor has anywhere. The formula with the most levels sets order and reference."""

    def n_levels(factors: _Factors) -> int:
        return sum(len(levels) for levels, _ in factors.values())

    all_levels: dict[str, list[Hashable]] = {}
    references: dict[str, Hashable | None] = {}
    for factors in sorted(of_formulas, key=n_levels, reverse=True):
        for name, (levels, reference) in factors.items():
            all_levels.setdefault(name, []).extend(levels)
            references.setdefault(name, reference)
    return {name: (list(dict.fromkeys(levels)), references[name]) for name, levels in all_levels.items()}


def _gaps_of(layout: Layout, factors: _Factors, all_factors: _Factors) -> Gaps | None:
    """Return what one group's `factors` lack of `all_factors`, or `None` if they lack nothing."""
    phrases = []
    with_other_reference = set()
    for name, (levels, reference) in factors.items():
        all_levels, common_reference = all_factors[name]
        absent = [level for level in all_levels if level not in levels]
        if not absent:
            continue
        phrases.append(f"{', '.join(map(repr, absent))} of {name!r}")
        if reference is None or reference != common_reference:
            with_other_reference.add(name)
    if not phrases:
        return None

    message = f"No row has the level {'; nor '.join(phrases)}."
    recoded = _recoded_coefficients(layout, with_other_reference)
    if recoded:
        message += " So some coefficients compare other levels than in the other groups: the summary has NaN for those."
    return Gaps(message=message, recoded=recoded)


def _recoded_coefficients(layout: Layout, factor_names: set[str]) -> list[int]:
    """Return the positions of the coefficients whose meaning depends on the reference levels of these factors."""
    factors_of_term = {}
    for name, term in layout.covariates.parsed_terms().items():
        factors_of_term[name] = {factor.expr for factor in term.factors}
    affected = [factors for factors in factors_of_term.values() if factors & factor_names]

    columns: list[int] = []
    for name, factors in factors_of_term.items():
        # A main effect is that at the reference level of whatever it interacts with.
        if any(factors <= interaction for interaction in affected):
            columns += layout.covariates.terms[name]
    return np.flatnonzero(np.isin(layout.expansion.sources, columns)).tolist()
