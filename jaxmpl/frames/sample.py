"""From a frame to the engine's observations: where the rows are checked, once."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.coefficient_penalties import Prior
from jaxmpl.frames.design import Design, Followed, build_design, covariate_arguments, selector
from jaxmpl.frames.formulas.curved import curve_columns
from jaxmpl.frames.formulas.formula import parse, used_columns
from jaxmpl.frames.formulas.law_formula import GivenFormula, build_law_formula, law_columns
from jaxmpl.frames.history import Tracking, changes_within, has_column, positions_of, read_paths, subject_ids
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.strata import Strata, read_strata, strata_option
from jaxmpl.frames.subjects import first_spells, subject_codes
from jaxmpl.frames.weights import read_weights, weight_type_of
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import column, finite_numbers, labels_of, refuse_lists
from jaxmpl.tables.libraries import LARGEST_EXACT, as_frame
from jaxmpl.tables.rows import name_rows

# The baseline makes up for the offset, and its variance for twice that, which must stay within a float's range.
_LARGEST_OFFSET = 300


@dataclass(frozen=True)
class Sample:
    """The rows used.

    Weights that are `sampled` are divided by their mean, `weight_unit`, so that their scale cannot change λ.
    `weights` has them for every row, even one that adds nothing to the fit; `columns` has the covariates
    at entry. `kinds` marks the rows of each kind of censoring. `groups` has the label of each cluster's code.
    `given` is the index of the whole frame, and `kept` marks the rows used in it.
    """

    data: Observations
    layout: Layout
    kinds: dict[str, np.ndarray]
    weight_unit: float
    weights: np.ndarray
    columns: dict[str, Any]
    penalties: dict[str, tuple[Penalty, Prior]]
    shapes: TimeShapes | None
    groups: pd.Index | None
    given: pd.Index
    kept: np.ndarray
    sampled: bool

    @functools.cached_property
    def subjects(self) -> np.ndarray | None:
        """Each row's subject, if the clusters show that some have several rows."""
        return None if self.groups is None else subject_codes(self.data)

    def firsts(self, among: Any = True) -> np.ndarray:
        """Of the rows that are marked in `among`, one for each subject."""
        among = np.broadcast_to(among, len(self.weights))
        return among if self.subjects is None else first_spells(self.subjects, np.asarray(self.data.entry), among)

    @property
    def index(self) -> pd.Index:
        return self.given[selector(self.kept)]

    @property
    def counts(self) -> dict[str, int]:
        return {kind: int(np.count_nonzero(rows)) for kind, rows in self.kinds.items()}

    def frame(self) -> pd.DataFrame:
        """The columns that a prediction needs."""
        layout, columns = self.layout, dict(self.columns)
        for name in layout.strata.columns:
            codes, levels = pd.factorize(pd.Series(layout.strata.values_of(name), dtype=object))
            columns.setdefault(name, pd.Categorical.from_codes(codes[self.data.strata], levels))
        if layout.offset is not None:
            columns.setdefault(layout.offset, self.data.offset)
        return pd.DataFrame(columns, self.index)


class Visits(NamedTuple):
    """The keywords of `fit` for covariates that change."""

    id: Any = None
    history: Any = None
    time: Any = None


_NO_VISITS = Visits()


def read_sample(
    frame: pd.DataFrame,
    formula: str,
    times: OutcomeColumns,
    roles: dict[str, Any],
    visits: Visits = _NO_VISITS,
    of_law: GivenFormula | None = None,
    weight_type: str | None = None,
    learned: dict[str, Any] | None = None,
) -> Sample:
    """`roles` maps `strata`, `cluster`, `frailty`, `weights` and `offset` to a column name, if any.

    `learned` has the states of an earlier fit's transforms, to be used and not learned again.
    """
    outcome = times.read(frame)
    if frame.empty:
        raise DataError("The data have no rows.")
    parsed = parse(formula)
    stratified = Strata(strata_option(roles.get("strata"), frame), [])
    others = {role: name for role, name in roles.items() if role != "strata" and name is not None}
    given = {role: column(frame, name, f"`{role}`") for role, name in others.items()}
    needed = [*(column(frame, name, "`strata`") for name in stratified.columns), *given.values()]
    history, ids = _read_visits(frame, visits)
    used = used_columns(parsed, frame, history)
    changing = [
        name for name in used if history is not None and not has_column(frame, name) and has_column(history, name)
    ]
    needed += [column(frame, name, "the formula") for name in used if name not in changing]
    if of_law is not None:
        needed += [column(frame, name, f"`{of_law.keyword}`") for name in law_columns(of_law, frame, history)]
    labels = labels_of(frame, [*used, *(series.name for series in needed)])
    labels |= {} if history is None else labels_of(history, changing)
    weights = read_weights(given["weights"]) if "weights" in given else np.ones(len(frame))
    sampled = weight_type_of(frame, roles.get("weights"), weight_type) == "sampling"
    missing = outcome.missing | {repr(series.name): series.isna().to_numpy() for series in needed}
    index = frame.index
    keep = _complete_rows(missing, index, weights != 0)

    kept = selector(keep)
    left, right, weights = outcome.left[kept], outcome.right[kept], weights[kept]
    entry = None if outcome.entry is None else outcome.entry[kept]
    start = 0 if entry is None else entry
    adds = rows_that_add(start, left, right)

    if not keep.all():
        frame, given = frame[keep], {role: series[keep] for role, series in given.items()}
    paths, tracking, end = None, None, np.where(np.isinf(right), left, right)
    if history is not None:
        rows = np.where(keep, np.cumsum(keep) - 1, -1)[positions_of(history, visits.id, ids)]
        paths = read_paths(history, rows, ids[kept], visits.time, changing, (start, end))
        shadowed = [name for name in used if name not in changing and changes_within(history, name, rows)]
        tracking = Tracking(visits.id, visits.time, changing, shadowed, paths.used, paths.late)

    strata, codes = read_strata(stratified.option, [column(frame, name, "`strata`") for name in stratified.columns])
    unit = float(weights[adds].mean()) if sampled else 1.0
    followed = Followed(start, left, right, codes, np.where(adds, weights / unit, 0))
    design = build_design(formula, frame if paths is None else paths.beside(frame, used), paths, followed, learned)

    law_x, law_formula, columns = None, None, design.columns
    if of_law is not None:
        law_x, law_formula, more = build_law_formula(of_law, frame, followed.weights)
        columns = more | columns
    cluster, groups = _read_clusters(given, sampled, len(left))
    data = Observations(
        left,
        right,
        **covariate_arguments(design.x, design.history, design.shapes, end),
        entry=entry,
        weights=followed.weights,
        offset=_read_offset(given["offset"]) if "offset" in given else None,
        strata=codes,
        cluster=cluster,
    ).with_law_x(law_x)
    clusters = len(pd.unique(cluster[adds])) if cluster is not None and groups is not None else None
    named = roles.get("offset"), roles.get("weights")
    layout = Layout(
        formula,
        design.covariates,
        design.expansion,
        times,
        strata,
        *named,
        follow_up_of(data),
        clusters,
        tracking,
        roles.get("frailty"),
        law_formula,
        labels,
        _reaches(design, followed.weights),
    )
    kinds = _kinds_of(left, right, outcome.early[kept])
    penalties, shapes = design.penalties, design.shapes
    return Sample(data, layout, kinds, unit, weights / unit, columns, penalties, shapes, groups, index, keep, sampled)


def rows_that_add(start: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One that ends where it enters adds nothing; weight 0 keeps it out of the centre and the knots too."""
    seen, followed = np.isfinite(right), left > start
    if not seen.any():
        fault = "There are no events: every row used is right censored, so there is nothing to fit."
    elif followed.any():
        return followed | seen
    elif not (seen & (right > start)).any():
        fault = "There is no time at risk: every row used ends where it enters."
    else:
        fault = (
            "There is no time at risk: no row used is known to have been free of the event for any time, as when "
            "all are left censored. The likeliest hazard is infinite. Check the column of left ends."
        )
    raise DataError(fault, status="NO_EVENTS")


def _read_visits(frame: pd.DataFrame, visits: Visits) -> tuple[pd.DataFrame | None, Any]:
    if visits.history is None and visits.time is not None:
        raise DataError("`history_time` names a column of `history`, so give that too.")
    if visits.history is not None and (visits.id is None or visits.time is None):
        raise DataError("With `history`, give `id`, the column of the subjects in both tables, and `history_time`.")
    ids = None if visits.id is None else subject_ids(frame, visits.id)
    return None if visits.history is None else as_frame(visits.history), ids


def follow_up_of(data: Observations) -> np.ndarray:
    """Zeros for a stratum in which no row was followed."""
    left, right, used = np.asarray(data.left), np.asarray(data.right), np.asarray(data.weights) > 0
    ends, spans = np.where(np.isinf(right), left, right), np.zeros((data.n_strata, 2))
    for stratum in range(data.n_strata):
        rows = used if data.strata is None else used & (data.strata == stratum)
        if rows.any():
            spans[stratum] = 0 if data.entry is None else data.entry[rows].min(), ends[rows].max()
    return spans


def _complete_rows(missing: dict[str, np.ndarray], index: pd.Index, wanted: np.ndarray) -> np.ndarray:
    dropped = np.any(list(missing.values()), axis=0) & wanted
    where = ", ".join(name for name, gaps in missing.items() if (gaps & wanted).any())
    if not (wanted & ~dropped).any():
        raise DataError(f"No rows are left: each has {f'a missing value in {where}' if where else 'weight 0'}.")
    if dropped.any():
        count = int(dropped.sum())
        warn(
            f"Dropped {count} {'row' if count == 1 else 'rows'} with missing values in {where}: "
            f"{name_rows(index[dropped])}.",
            DataWarning,
        )
    return wanted & ~dropped


def _read_offset(series: pd.Series) -> np.ndarray:
    offset = finite_numbers(series)
    if abs(offset.max()) > _LARGEST_OFFSET:
        warn(
            f"Column {series.name!r} reaches {offset.max():g}. An offset is added to the logarithm of the hazard, so "
            "curves and robust errors may overflow. Take its logarithm, or subtract its mean.",
            DataWarning,
        )
    return offset


def _reaches(design: Design, weights: np.ndarray) -> dict[str, list[float]]:
    """The least, median and greatest value of the column of each curved term."""
    return {
        term: np.quantile(design.columns[name], [0, 0.5, 1], weights=weights, method="inverted_cdf").tolist()
        for term, name in curve_columns(design.covariates).items()
    }


def _read_clusters(given: dict[str, pd.Series], sampled: bool, rows: int) -> tuple[np.ndarray | None, pd.Index | None]:
    """Each row's code, and the labels of the codes. Sampling weights make each row a cluster, with no label."""
    shared, series = "frailty" in given, given.get("frailty", given.get("cluster"))
    if series is None:
        return np.arange(rows) if sampled else None, None
    if shared and given.get("cluster", series).name != series.name:
        raise DataError("With `frailty`, the robust covariance is of the same groups: `cluster` cannot name others.")
    if shared and sampled:
        raise DataError(
            "With `frailty`, `weights` must be whole numbers that count rows within their cluster. Sampling weights "
            "would bias its variance. For those, give the column as `cluster` instead."
        )
    refuse_lists(series)
    if series.dtype.kind == "f" and (series.abs() > LARGEST_EXACT).any():
        message = f"Column {series.name!r} holds ids that are too long for a float, so some may have merged."
        warn(f"{message} Keep them as integers or as text.", DataWarning)
    codes, labels = pd.factorize(series)
    if len(labels) < 2:
        what = "the variance of a frailty" if shared else "a robust variance"
        raise DataError(f"Column {series.name!r} has one value, but {what} needs many clusters.")
    return codes, pd.Index(labels, name=series.name)


def _kinds_of(left: np.ndarray, right: np.ndarray, early: np.ndarray) -> dict[str, np.ndarray]:
    bounded = np.isfinite(right) & (left < right)
    return {
        "exact": left == right,
        "left-censored": bounded & early,
        "interval-censored": bounded & ~early,
        "right-censored": np.isinf(right),
    }
