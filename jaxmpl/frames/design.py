"""The covariates of a fit's rows, fixed or along their paths, as the columns that the engine takes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.restraints import Prior
from jaxmpl.frames.formulas.covariates import Covariates, build_covariates
from jaxmpl.frames.formulas.formula import parse, requests_in
from jaxmpl.frames.history import Paths
from jaxmpl.frames.identifiability import absorbed_terms, refuse_redundant_columns
from jaxmpl.frames.terms.expansion import Expansion, expand
from jaxmpl.frames.terms.time_effects import Events
from jaxmpl.likelihood.history import History, cut_at
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.likelihood.time_shapes import TimeShapes
from jaxmpl.runtime.memory import path_bytes, require_memory


class Followed(NamedTuple):
    """Each row's checked times and stratum, and its weight, which is zero if it adds nothing."""

    entry: np.ndarray | int
    left: np.ndarray
    right: np.ndarray
    strata: np.ndarray | None
    weights: np.ndarray


class Design(NamedTuple):
    """`x` has a column for each coefficient, and `columns` those that were read. Both are as they stand at entry."""

    covariates: Covariates
    expansion: Expansion
    penalties: dict[str, tuple[Penalty, Prior]]
    shapes: TimeShapes | None
    x: np.ndarray
    columns: dict[str, Any]
    history: History | None


def build_design(
    formula: str, frame: pd.DataFrame, paths: Paths | None, rows: Followed, learned: dict[str, Any] | None = None
) -> Design:
    """With `paths`, the frame has a row for each of their changes. `learned` is as in `build_covariates`."""
    requests, owners = requests_in(formula), slice(None) if paths is None else paths.row
    shrunk = {name for request in requests if request.kind == "ridge" for name in request.inner}
    x, covariates, columns = build_covariates(parse(formula), frame, shrunk, learned)
    strata, weights = None if rows.strata is None else rows.strata[owners], rows.weights[owners]
    if strata is not None and (absorbed := absorbed_terms(x, strata, covariates)):
        covariates, remaining = covariates.without(absorbed)
        x = x[:, remaining]
    adding = selector(weights > 0)
    free = [index for name, own in covariates.terms.items() if name not in shrunk for index in own]
    refuse_redundant_columns(
        x[adding][:, free] if shrunk else x[adding],
        None if strata is None else strata[adding],
        [covariates.names[index] for index in free],
    )
    if not requests:
        design = Design(covariates, Expansion.of_ordinary(covariates), {}, None, x, columns, None)
    else:
        seen, first = np.isfinite(rows.right), np.broadcast_to(rows.entry, len(rows.left))[rows.weights > 0].min()
        events = Events(rows.left[seen], rows.right[seen], rows.weights[seen], float(first))
        expansion, penalties, shapes = expand(requests, covariates, x[adding], weights[adding], events)
        design = Design(covariates, expansion, penalties, shapes, expansion.apply(x, quietly=True), columns, None)
    if paths is None:
        return design
    at_entry = paths.in_force_at(rows.entry)
    columns = {name: values[at_entry] for name, values in columns.items()}
    return design._replace(x=design.x[at_entry], columns=columns, history=History(paths.row, paths.time, design.x))


def selector(chosen: np.ndarray) -> np.ndarray | slice:
    """An index that copies nothing when every row is chosen."""
    return slice(None) if chosen.all() else chosen


def covariate_arguments(
    x: np.ndarray, history: History | None, shapes: TimeShapes | None, ends: np.ndarray
) -> dict[str, Any]:
    """Those of `Observations`: a history only if something changes, and then cut where the `shapes` need it."""
    if shapes is None:
        return {"x": x} if history is None or len(history.row) == len(x) else {"x": None, "history": history}
    history = History(np.arange(len(x)), np.zeros(len(x)), x) if history is None else history
    pieces = len(history.row) + int(np.sum(np.searchsorted(shapes.edges, ends)))
    require_memory(path_bytes(pieces, x.shape[1]), f"The `tv` terms of {len(x):,} rows", "Use fewer `knots` in them.")
    return {"x": None, "history": cut_at(history, np.asarray(shapes.edges), ends)}
