"""The table of a path's cross-validated scores, and the doubts about the penalty that it chooses."""

import numpy as np
import pandas as pd

from jaxmpl.inference.lasso.path import HeldOut, Lasso, Path
from jaxmpl.tables.rows import name_rows

# One row decides the penalty if, without it, another would have a log-likelihood that is higher by this much.
_DECISIVE = 5.0


def scores_of(lasso: Lasso, path: Path, held_out: HeldOut | None) -> pd.DataFrame:
    """Return the table that `LassoPath.scores` describes."""
    totals = np.full(len(path.penalties), np.nan)
    errors = np.full(len(path.penalties), np.nan)
    if held_out is not None and len(held_out.by_fold):
        by_fold = lasso.sample.weight_unit * held_out.by_fold
        n_scored, n_folds = by_fold.shape
        totals[:n_scored] = by_fold.sum(axis=1)
        with np.errstate(all="ignore"):
            errors[:n_scored] = np.sqrt(n_folds * np.var(by_fold - by_fold[np.nanargmax(totals)], axis=1, ddof=1))
    n_chosen = [np.count_nonzero(point.beta) for point in path.points]
    index = pd.Index(path.penalties, name="penalty")
    return pd.DataFrame({"log_likelihood": totals, "se": errors, "nonzero": n_chosen}, index)


def doubts_about(lasso: Lasso, path: Path, held_out: HeldOut | None) -> list[str]:
    """Return what there is to say against the penalty that cross-validation chooses."""
    if held_out is None:
        return []
    if len(held_out.by_row) == 0:
        return [f"No penalty could be cross-validated: without one fold, {held_out.ending}"]
    doubts = []
    best = int(np.argmax(held_out.by_row.sum(axis=1)))
    ending = held_out.ending or path.ending
    if ending and best == len(held_out.by_row) - 1:
        doubts.append(f"A smaller penalty than {path.penalties[best]:.3g} may predict better, but there {ending}.")

    # A row that stands for several subjects may have their say.
    finite = np.maximum(held_out.by_row, -1e9)
    weights = np.asarray(lasso.data.weights)
    without_each = finite.sum(axis=1, keepdims=True) - finite / np.maximum(weights, 1)
    gains = without_each.max(axis=0) - without_each[best]
    row = int(np.argmax(gains))
    if gains[row] > _DECISIVE:
        other = path.penalties[np.argmax(without_each[:, row])]
        doubts.append(
            f"The penalty is decided by {name_rows(lasso.sample.index[[row]])}: without that score it would be "
            f"{other:.3g}, and not {path.penalties[best]:.3g}. Check the row for a wild value."
        )
    return doubts
