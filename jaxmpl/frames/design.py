"""Building the design matrix of a fit, from covariates that are fixed or that follow paths in time."""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd

from jaxmpl.engine.coefficient_penalties import Prior
from jaxmpl.frames.formulas.column_values import ColumnValues
from jaxmpl.frames.formulas.covariates import Covariates, build_covariates
from jaxmpl.frames.formulas.formula import parse, requests_in
from jaxmpl.frames.formulas.transforms import TransformState
from jaxmpl.frames.history import Paths
from jaxmpl.frames.identifiability import absorbed_terms, refuse_redundant_columns
from jaxmpl.frames.terms.expansion import Expansion, expand
from jaxmpl.frames.terms.time_effects import Events
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.likelihood.history import History, cut_at
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.runtime.memory import path_bytes, require_memory


class Followed(NamedTuple):
    """The checked follow-up of each row, which is all that building a design needs besides the covariates.

    Attributes:
        entry: When each row came under observation, or 0 for all of them.
        left, right: The ends of each row's interval.
        strata: The code of each row's stratum, if there are strata.
        weights: Each row's weight, which is zero if the row adds nothing to the likelihood.
    """

    entry: np.ndarray | int
    left: np.ndarray
    right: np.ndarray
    strata: np.ndarray | None
    weights: np.ndarray


class Design(NamedTuple):
    """The design matrix of a fit, with what is needed to penalize it and to build it again for new rows.

    Attributes:
        covariates: How a frame becomes the matrix of the ordinary terms.
        expansion: How that matrix becomes a column for each coefficient.
        penalties: The penalty of each special term that has one, with the prior on its λ, by the term's label.
        shapes: The function of time that each coefficient acts through, if there are `tv` terms.
        x: A column for each coefficient, as it stands at entry.
        columns: The columns of the frame that were read, as they stand at entry.
        history: The values of `x` at each change, if the covariates follow paths.
    """

    covariates: Covariates
    expansion: Expansion
    penalties: dict[str, tuple[Penalty, Prior]]
    shapes: TimeShapes | None
    x: np.ndarray
    columns: dict[str, ColumnValues]
    history: History | None


class CovariateArguments(TypedDict):
    """The keywords through which `Observations` takes covariates: either a matrix `x` or a `history`."""

    x: np.ndarray | None
    history: NotRequired[History]


def build_design(
    formula: str,
    frame: pd.DataFrame,
    paths: Paths | None,
    rows: Followed,
    learned: dict[str, TransformState] | None = None,
    for_lasso: bool = False,
) -> Design:
    """Return the design of a formula. Raise `DataError` if some of its columns are redundant.

    Args:
        formula: The right-hand side, as the user wrote it.
        frame: The covariates, with no missing value. With `paths`, it has a row for each of their changes.
        paths: The changes of the covariates, if the fit has a history.
        rows: The follow-up of the fit's rows.
        learned: The states of an earlier fit's transforms, to be used and not learned again.
        for_lasso: Whether the lasso is to choose among the terms, which may then be many, and redundant.
    """
    requests = requests_in(formula)
    ridge_terms = {name for request in requests if request.kind == "ridge" for name in request.inner}
    x, covariates, columns = build_covariates(parse(formula), frame, ridge_terms, learned, for_lasso)

    # With paths, each row of `x` is a change, which takes the stratum and the weight of its subject.
    subjects = slice(None) if paths is None else paths.row
    strata = None if rows.strata is None else rows.strata[subjects]
    weights = rows.weights[subjects]

    if strata is not None:
        x, covariates = _without_absorbed_terms(x, covariates, strata)
    used = selector(weights > 0)
    used_strata = None if strata is None else strata[used]
    if not for_lasso:
        _refuse_redundant_terms(x[used], used_strata, covariates, ridge_terms)

    if requests:
        expansion, penalties, shapes = expand(requests, covariates, x[used], weights[used], _events_of(rows))
        x = expansion.apply(x, quietly=True)
    else:
        expansion = Expansion.of_ordinary(covariates)
        penalties = {}
        shapes = None

    history = None
    if paths is not None:
        history = History(row=paths.row, time=paths.time, x=x)
        at_entry = paths.in_force_at(rows.entry)
        x = x[at_entry]
        columns = {name: values[at_entry] for name, values in columns.items()}

    return Design(
        covariates=covariates,
        expansion=expansion,
        penalties=penalties,
        shapes=shapes,
        x=x,
        columns=columns,
        history=history,
    )


def _without_absorbed_terms(x: np.ndarray, covariates: Covariates, strata: np.ndarray) -> tuple[np.ndarray, Covariates]:
    """Drop the terms that are there only for an interaction's sake, and that the strata's baselines absorb."""
    absorbed = absorbed_terms(x, strata, covariates)
    if not absorbed:
        return x, covariates
    covariates, remaining = covariates.without(absorbed)
    return x[:, remaining], covariates


def _refuse_redundant_terms(
    x: np.ndarray, strata: np.ndarray | None, covariates: Covariates, ridge_terms: set[str]
) -> None:
    """Raise `DataError` for a redundant column. Those in a ridge are exempt, since the penalty determines them."""
    checked = []
    for term, positions in covariates.terms.items():
        if term not in ridge_terms:
            checked.extend(positions)
    if ridge_terms:
        x = x[:, checked]
    refuse_redundant_columns(x, strata, [covariates.names[position] for position in checked])


def _events_of(rows: Followed) -> Events:
    """Return the rows that had an event, and the earliest entry of any row that has weight."""
    has_event = np.isfinite(rows.right)
    entry = np.broadcast_to(rows.entry, len(rows.left))
    return Events(
        left=rows.left[has_event],
        right=rows.right[has_event],
        weights=rows.weights[has_event],
        start=float(entry[rows.weights > 0].min()),
    )


def selector(chosen: np.ndarray) -> np.ndarray | slice:
    """Return an index for the rows that a mask has `chosen`. It copies nothing when every row is chosen."""
    if chosen.all():
        return slice(None)
    return chosen


def covariate_arguments(
    x: np.ndarray, history: History | None, shapes: TimeShapes | None, ends: np.ndarray
) -> CovariateArguments:
    """Return the keywords that give these covariates to `Observations`.

    They have a history only if a covariate or an effect changes with time. With `shapes`, the history is cut at each
    of their edges that comes before a row's last time, which is in `ends`.
    """
    n_rows = len(x)
    if shapes is None:
        if history is None or len(history.row) == n_rows:
            return {"x": x}
        return {"x": None, "history": history}

    if history is None:
        history = History(row=np.arange(n_rows), time=np.zeros(n_rows), x=x)
    n_cuts = int(np.sum(np.searchsorted(shapes.edges, ends)))
    needed_bytes = path_bytes(len(history.row) + n_cuts, x.shape[1])
    require_memory(needed_bytes, f"The `tv` terms of {n_rows:,} rows", "Use fewer `knots` in them.")
    return {"x": None, "history": cut_at(history, np.asarray(shapes.edges), ends)}
