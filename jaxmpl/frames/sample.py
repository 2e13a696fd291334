"""Reading a frame into the engine's observations. This is the one place where a fit's rows are checked."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.engine.coefficient_penalties import Prior
from jaxmpl.frames.design import Design, Followed, build_design, covariate_arguments, selector
from jaxmpl.frames.formulas.curved import curve_columns
from jaxmpl.frames.formulas.formula import parse, used_columns
from jaxmpl.frames.formulas.law_formula import GivenFormula, build_law_formula, law_columns
from jaxmpl.frames.history import Tracking, changes_within, has_column, positions_of, read_paths, subject_ids
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.outcome import Outcome, OutcomeColumns
from jaxmpl.frames.schemes.windows import Windows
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

_ADVICE_TO_IMPUTE = ' To keep such rows, impute and `pool`: see "Missing values" in the docs.'


@dataclass(frozen=True)
class Sample:
    """A sample is the rows that a fit uses, and what was learned in reading them.

    Attributes:
        data: The rows as the engine takes them. One that adds nothing to the fit has weight 0 here.
        layout: How the frame was read.
        kinds: For each kind of censoring, a mask of its rows.
        weight_unit: The mean of sampling weights, or else 1. The weights are divided by it, so that their scale
            cannot change λ.
        weights: The weight of every row, even of one that adds nothing to the fit.
        columns: The covariates as they were at entry.
        penalties: The penalties on the coefficients, each with the prior of its smoothing value.
        shapes: How the effects change with time, if any do.
        groups: The label of each cluster's code, if a column names the clusters.
        given: The index of the whole frame.
        kept: A mask of the rows used, within the whole frame.
        sampled: Whether the weights are sampling weights.
        windows: The rows' own times, if they have a truncation or a window of origin.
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
    windows: Windows | None = None

    @functools.cached_property
    def subjects(self) -> np.ndarray | None:
        """The code of each row's subject, if the clusters show that some have several rows; or else `None`."""
        if self.groups is None:
            return None
        return subject_codes(self.data)

    def firsts(self, among: np.ndarray | bool = True) -> np.ndarray:
        """Return a mask of one row for each subject, out of the rows that are marked in `among`."""
        candidates = np.broadcast_to(among, len(self.weights))
        if self.subjects is None:
            return candidates
        return first_spells(self.subjects, np.asarray(self.data.entry), candidates)

    @property
    def index(self) -> pd.Index:
        """The index labels of the rows used."""
        return self.given[selector(self.kept)]

    @property
    def counts(self) -> dict[str, int]:
        """The number of rows of each kind of censoring."""
        return {kind: int(np.count_nonzero(rows)) for kind, rows in self.kinds.items()}

    def frame(self) -> pd.DataFrame:
        """Return the rows used, with the columns that a prediction needs."""
        layout = self.layout
        columns = dict(self.columns)
        for name in layout.strata.columns:
            codes, levels = pd.factorize(pd.Series(layout.strata.values_of(name), dtype=object))
            columns.setdefault(name, pd.Categorical.from_codes(codes[self.data.strata], levels))
        if layout.offset is not None:
            columns.setdefault(layout.offset, self.data.offset)
        return pd.DataFrame(columns, self.index)


class Visits(NamedTuple):
    """These are `fit`'s keywords for covariates that change: `id`, `history` and `history_time`."""

    id: str | None = None
    history: object = None
    time: str | None = None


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
    outcome: Outcome | None = None,
    time_unit: str | None = None,
    for_lasso: bool = False,
) -> Sample:
    """Check the rows of a frame, drop those that are incomplete, and return the rest as a sample.

    Args:
        frame: The user's rows.
        formula: The right-hand side of the model.
        times: The columns of the outcome.
        roles: A map from `strata`, `cluster`, `frailty`, `weights` and `offset` to a column's name, if any.
        visits: The measurements of covariates that change.
        of_law: The law's own formula, if it has one.
        weight_type: The type of the weights, if it was declared or is already settled.
        learned: The states of an earlier fit's transforms, to be used and not learned again.
        outcome: The times of the frame's rows, if they are not simply those in the columns `times`.
        time_unit: What the times are in, if the user said.
        for_lasso: Whether the lasso is to choose among the terms, which may then be many, and redundant.
    """
    # Only a model of one event, whose times are read here, can be pooled.
    can_be_pooled = outcome is None
    if outcome is None:
        outcome = times.read(frame)
    if frame.empty:
        raise DataError("The data have no rows.")

    # Find every column that the model reads.
    parsed = parse(formula)
    stratified_by = Strata(strata_option(roles.get("strata"), frame), levels=[])
    by_role = _role_columns(frame, roles)
    needed = _strata_columns(frame, stratified_by) + list(by_role.values())
    history, ids = _read_visits(frame, visits)
    in_formula = used_columns(parsed, frame, history)
    changing = _only_in_history(in_formula, frame, history)
    of_formula = [column(frame, name, "the formula") for name in in_formula if name not in changing]
    needed += of_formula
    if of_law is not None:
        needed += [column(frame, name, f"`{of_law.keyword}`") for name in law_columns(of_law, frame, history)]
    labels = labels_of(frame, in_formula + [series.name for series in needed])
    if history is not None:
        labels |= labels_of(history, changing)

    # Keep the rows that have a weight, and a value in each of those columns.
    weights = read_weights(by_role["weights"]) if "weights" in by_role else np.ones(len(frame))
    is_sampled = weight_type_of(frame, roles.get("weights"), weight_type) == "sampling"
    missing = outcome.missing | {repr(series.name): series.isna().to_numpy() for series in needed}
    whole_index = frame.index
    could_impute = can_be_pooled and any(missing[repr(series.name)].any() for series in of_formula)
    is_used = _complete_rows(missing, whole_index, weights != 0, _ADVICE_TO_IMPUTE if could_impute else "")

    used = selector(is_used)
    left = outcome.left[used]
    right = outcome.right[used]
    weights = weights[used]
    entry = None if outcome.entry is None else outcome.entry[used]
    start = 0 if entry is None else entry
    end = np.where(np.isinf(right), left, right)
    adds_to_fit = rows_that_add(start, left, right)
    if not is_used.all():
        frame = frame[is_used]
        by_role = {role: series[is_used] for role, series in by_role.items()}

    paths = None
    tracking = None
    if history is not None:
        assert ids is not None and visits.id is not None and visits.time is not None
        place_in_sample = np.where(is_used, np.cumsum(is_used) - 1, -1)
        measured_rows = place_in_sample[positions_of(history, visits.id, ids)]
        paths = read_paths(history, measured_rows, ids[used], visits.time, changing, (start, end))
        fixed = [name for name in in_formula if name not in changing]
        tracking = Tracking(
            id=visits.id,
            time=visits.time,
            columns=changing,
            shadowed=[name for name in fixed if changes_within(history, name, measured_rows)],
            used=paths.used,
            late=paths.late,
        )

    strata, stratum_codes = read_strata(stratified_by.option, _strata_columns(frame, stratified_by))
    weight_unit = float(weights[adds_to_fit].mean()) if is_sampled else 1.0
    scaled_weights = weights / weight_unit
    fit_weights = np.where(adds_to_fit, scaled_weights, 0)
    followed = Followed(entry=start, left=left, right=right, strata=stratum_codes, weights=fit_weights)
    covariate_frame = frame if paths is None else paths.beside(frame, in_formula)
    design = build_design(formula, covariate_frame, paths, followed, learned, for_lasso)

    law_x = None
    law_formula = None
    columns = design.columns
    if of_law is not None:
        law_x, law_formula, columns_of_law = build_law_formula(of_law, frame, fit_weights)
        columns = columns_of_law | columns

    cluster_codes, cluster_labels = _read_clusters(by_role, is_sampled, len(left))
    n_clusters = None
    if cluster_codes is not None and cluster_labels is not None:
        n_clusters = len(pd.unique(cluster_codes[adds_to_fit]))

    data = Observations(
        left,
        right,
        **covariate_arguments(design.x, design.history, design.shapes, end),
        entry=entry,
        weights=fit_weights,
        offset=_read_offset(by_role["offset"]) if "offset" in by_role else None,
        strata=stratum_codes,
        cluster=cluster_codes,
    ).with_law_x(law_x)
    layout = Layout(
        formula=formula,
        covariates=design.covariates,
        expansion=design.expansion,
        outcome=times,
        strata=strata,
        offset=roles.get("offset"),
        weights=roles.get("weights"),
        follow_up=follow_up_of(data),
        clusters=n_clusters,
        tracking=tracking,
        shared_by=roles.get("frailty"),
        law_formula=law_formula,
        labels=labels,
        reaches=_reaches(design, fit_weights),
        time_unit=time_unit,
        cluster=roles.get("cluster"),
    )
    return Sample(
        data=data,
        layout=layout,
        kinds=_censoring_kinds(left, right, outcome.early[used]),
        weight_unit=weight_unit,
        weights=scaled_weights,
        columns=columns,
        penalties=design.penalties,
        shapes=design.shapes,
        groups=cluster_labels,
        given=whole_index,
        kept=is_used,
        sampled=is_sampled,
    )


def rows_that_add(start: ArrayLike, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that add to the likelihood. Raise `DataError` if there is nothing to fit.

    A row that ends where it enters adds nothing. It is given weight 0, which keeps it out of the centre and the
    knots too.
    """
    has_event = np.isfinite(right)
    if not has_event.any():
        message = "There are no events: every row used is right censored, so there is nothing to fit."
        raise DataError(message, status="NO_EVENTS")

    was_followed = np.greater(left, start)
    if was_followed.any():
        return was_followed | has_event

    if (has_event & np.greater(right, start)).any():
        message = (
            "There is no time at risk: no row used is known to have been free of the event for any time, as when "
            "all are left censored. The likeliest hazard is infinite. Check the column of left ends."
        )
    else:
        message = "There is no time at risk: every row used ends where it enters."
    raise DataError(message, status="NO_EVENTS")


def follow_up_of(data: Observations) -> np.ndarray:
    """Return a row for each stratum: its earliest entry and its last time. Both are 0 if no row was followed."""
    left = np.asarray(data.left)
    right = np.asarray(data.right)
    ends = np.where(np.isinf(right), left, right)
    has_weight = np.asarray(data.weights) > 0

    follow_up = np.zeros((data.n_strata, 2))
    for stratum in range(data.n_strata):
        rows = has_weight if data.strata is None else has_weight & (data.strata == stratum)
        if not rows.any():
            continue
        if data.entry is not None:
            follow_up[stratum, 0] = data.entry[rows].min()
        follow_up[stratum, 1] = ends[rows].max()
    return follow_up


def _role_columns(frame: pd.DataFrame, roles: dict[str, Hashable]) -> dict[str, pd.Series]:
    """Return the column of each role that has one. The strata are left out, because they may have several."""
    columns = {}
    for role, name in roles.items():
        if role != "strata" and name is not None:
            columns[role] = column(frame, name, f"`{role}`")
    return columns


def _strata_columns(frame: pd.DataFrame, strata: Strata) -> list[pd.Series]:
    return [column(frame, name, "`strata`") for name in strata.columns]


def _read_visits(frame: pd.DataFrame, visits: Visits) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """Return the history as a frame, and the id of each row's subject. Either is `None` if it was not given."""
    if visits.history is None and visits.time is not None:
        raise DataError("`history_time` names a column of `history`, so give that too.")
    if visits.history is not None and (visits.id is None or visits.time is None):
        raise DataError("With `history`, give `id`, the column of the subjects in both tables, and `history_time`.")
    ids = None if visits.id is None else subject_ids(frame, visits.id)
    history = None if visits.history is None else as_frame(visits.history)
    return history, ids


def _only_in_history(names: list[str], frame: pd.DataFrame, history: pd.DataFrame | None) -> list[str]:
    """Return those of the names that the history has and the frame lacks. They are the covariates that change."""
    if history is None:
        return []
    return [name for name in names if not has_column(frame, name) and has_column(history, name)]


def _complete_rows(missing: dict[str, np.ndarray], index: pd.Index, has_weight: np.ndarray, advice: str) -> np.ndarray:
    """Return a mask of the rows that have a weight and no missing value, and warn of those that are dropped.

    `missing` maps the name of each column, as a message should spell it, to a mask of its missing values. Any `advice`
    ends the warning.
    """
    is_dropped = np.any(list(missing.values()), axis=0) & has_weight
    is_used = has_weight & ~is_dropped
    where = ", ".join(name for name, is_missing in missing.items() if (is_missing & has_weight).any())
    if not is_used.any():
        fault = f"a missing value in {where}" if where else "weight 0"
        raise DataError(f"No rows are left: each has {fault}.")
    if is_dropped.any():
        count = int(is_dropped.sum())
        noun = "row" if count == 1 else "rows"
        rows = name_rows(index[is_dropped])
        warn(f"Dropped {count} {noun} with missing values in {where}: {rows}.{advice}", DataWarning)
    return is_used


def _read_offset(series: pd.Series) -> np.ndarray:
    """Return the offset as numbers, and warn if it is large enough to overflow."""
    offset = finite_numbers(series)
    if abs(offset.max()) > _LARGEST_OFFSET:
        warn(
            f"Column {series.name!r} reaches {offset.max():g}. An offset is added to the logarithm of the hazard, so "
            "curves and robust errors may overflow. Take its logarithm, or subtract its mean.",
            DataWarning,
        )
    return offset


def _reaches(design: Design, weights: np.ndarray) -> dict[str, list[float]]:
    """Return the least, the median and the greatest value of the column of each curved term."""
    reaches = {}
    for term, name in curve_columns(design.covariates).items():
        quantiles = np.quantile(design.columns[name], [0, 0.5, 1], weights=weights, method="inverted_cdf")
        reaches[term] = quantiles.tolist()
    return reaches


def _read_clusters(
    by_role: dict[str, pd.Series], is_sampled: bool, n_rows: int
) -> tuple[np.ndarray | None, pd.Index | None]:
    """Return the code of each row's cluster, and the labels of the codes.

    If no column names the clusters, sampling weights make each row a cluster of its own, with no label.
    """
    has_frailty = "frailty" in by_role
    series = by_role["frailty"] if has_frailty else by_role.get("cluster")
    if series is None:
        codes = np.arange(n_rows) if is_sampled else None
        return codes, None

    if has_frailty and by_role.get("cluster", series).name != series.name:
        raise DataError("With `frailty`, the robust covariance is of the same groups: `cluster` cannot name others.")
    if has_frailty and is_sampled:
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
        what = "the variance of a frailty" if has_frailty else "a robust variance"
        raise DataError(f"Column {series.name!r} has one value, but {what} needs many clusters.")
    return codes, pd.Index(labels, name=series.name)


def _censoring_kinds(left: np.ndarray, right: np.ndarray, is_early: np.ndarray) -> dict[str, np.ndarray]:
    """Return a mask of the rows of each kind of censoring. An interval that `is_early` counts as left censored."""
    is_interval = np.isfinite(right) & (left < right)
    return {
        "exact": left == right,
        "left-censored": is_interval & is_early,
        "interval-censored": is_interval & ~is_early,
        "right-censored": np.isinf(right),
    }
