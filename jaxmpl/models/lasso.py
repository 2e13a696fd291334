"""The function `fit_lasso`, and the path that it returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl import plots
from jaxmpl.inference.lasso.choice import doubts_about, scores_of
from jaxmpl.inference.lasso.chosen import fitted_at
from jaxmpl.inference.lasso.path import Lasso
from jaxmpl.inference.lasso.setup import check_unpenalized, checked_penalty, lasso_of, refuse_keywords
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.selection import method_name
from jaxmpl.models.fit import specification_of
from jaxmpl.models.model import Model
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.tables.libraries import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit_lasso(
    frame: Any,
    formula: str,
    l1_ratio: float = 1.0,
    penalties: Any = None,
    keep: Any = (),
    folds: int | str | None = 5,
    seed: int = 0,
    **options: Any,
) -> "LassoPath":
    """Fit the lasso or the elastic net along a path of penalties, and score each by cross-validation.

    The penalty is on glmnet's scale: on standardized columns, against the log-likelihood for each subject. A term of
    several columns, such as a factor, enters or leaves whole. The baseline's smoothing is chosen at every penalty.

    Args:
        frame: As in `fit`.
        formula: The candidates, which may outnumber the rows. It cannot have `tv`, `s` or `ridge`.
        l1_ratio: The lasso's share of the penalty. The rest is a ridge, which keeps correlated columns together.
        penalties: A list of them, or how many. The default is 50, down from the least that leaves every term out.
        keep: The names of terms that are not penalized.
        folds: As in `cross_validate`; or `None` for the path alone.
        seed: Fixes the folds.
        options: Other keywords of `fit`, but not `frailty`, `cure`, `history`, `firth`, `covariance` or `solver`.

    Warns:
        DataWarning: If a column has a far value, which decides how it is scaled.
        ConvergenceWarning: If the path ends early, or one row decides the penalty.
    """
    frame = as_frame(frame)
    specification = specification_of(formula, options)
    refuse_keywords(formula, specification.keywords)
    specification.settle_weights(frame)
    sample = specification.read(frame, for_lasso=True)
    return LassoPath(lasso_of(frame, sample, specification.options, l1_ratio, penalties, keep, folds, seed))


class LassoPath:
    """This is what `fit_lasso` returns.

    Attributes:
        coef: A row for each penalty, from the largest down, and a column for each coefficient, in its own units.
        scores: For each penalty, the held-out `log_likelihood` of all the folds, the `se` of its gap to the best, and
            the number of coefficients that are `nonzero`.
        penalty: The one whose held-out log-likelihood is the highest, or `None` if there was no cross-validation.
    """

    def __init__(self, lasso: Lasso) -> None:
        self._lasso = lasso
        path = lasso.path()
        if not path.points:
            raise DataError(f"There is no fit at the largest penalty: {path.ending}.")
        if path.ending:
            warn(f"The path ends at the penalty {path.penalties[-1]:.3g}: below it, {path.ending}.", ConvergenceWarning)
        held_out = None if lasso.folds is None else lasso.held_out(path.penalties)
        self._doubts = doubts_about(lasso, path, held_out)
        for doubt in self._doubts:
            warn(doubt, ConvergenceWarning)

        self.scores = scores_of(lasso, path, held_out)
        self.coef = pd.DataFrame([point.beta for point in path.points], self.scores.index, lasso.sample.layout.names)
        logliks = self.scores["log_likelihood"].dropna()
        self.penalty = float(logliks.idxmax()) if len(logliks) else None

    def model(self, penalty: float | None = None) -> Model:
        """Return the model at any penalty, by default the best.

        Its `coef` has every candidate. New rows need only the columns of those that are not zero. It has no standard
        errors, intervals or p-values, since they would ignore the selection.
        """
        lasso = self._lasso
        if penalty is None and self.penalty is None:
            raise DataError("No penalty was chosen, as none was cross-validated. Give one, from `coef.index`.")
        checked = checked_penalty(self.penalty if penalty is None else penalty)
        if checked == 0:
            check_unpenalized(lasso.sample, lasso.options, lasso.sample.layout.covariates.terms)
        # The best penalty was chosen by these rows, even if it is given back by its value.
        is_chosen = checked == self.penalty and len(self.scores) > 1
        return Model(fitted_at(lasso, checked, is_chosen, self._doubts if is_chosen else []))

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[Any, str] | None = None) -> "Axes":
        """Draw the standardized coefficients against the penalty, over its held-out log-likelihood.

        `ax` and `labels` are as in `Model.plot`. The result is the upper panel.
        """
        sample = self._lasso.sample
        spreads = np.sqrt(np.average(self._lasso.candidates.x**2, axis=1, weights=sample.data.weights))
        names = Naming(sample.layout, labels).coefficients(sample.layout.covariates)
        return plots.draw_lasso_path(ax, (self.coef * spreads).rename(columns=names), self.scores, self.penalty)

    def __repr__(self) -> str:
        penalties = self.coef.index
        lines = [
            f"{method_name(self._lasso.l1_ratio)} on {self.coef.shape[1]:,} coefficients and "
            f"{len(self._lasso.data.left):,} rows, at {len(penalties)} penalties from {penalties[0]:.3g} to "
            f"{penalties[-1]:.3g}."
        ]
        if self.penalty is not None:
            n_chosen = self.scores.loc[self.penalty, "nonzero"]
            end = ", the smallest" if self.penalty == penalties[-1] and len(penalties) > 1 else ""
            lines.append(f"Cross-validation chose {self.penalty:.3g}{end}, at which {n_chosen:,} are not zero.")
        return "\n".join(lines + [f"Warning: {doubt}" for doubt in self._doubts])
