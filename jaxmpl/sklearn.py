"""The model as a scikit-learn estimator. This needs the extra `sklearn`."""

from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

try:
    from sklearn.base import BaseEstimator
    from sklearn.pipeline import Pipeline
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxmpl.sklearn needs scikit-learn 1.6 or later: install jaxmpl's extra `sklearn`.") from error

from jaxmpl.basis.base import Basis
from jaxmpl.frames.identifiability import redundant_columns
from jaxmpl.frames.outcome import Outcome, OutcomeColumns
from jaxmpl.frames.weights import read_weights
from jaxmpl.hazards.families import Family
from jaxmpl.inference.concordance import Spells, concordance
from jaxmpl.inference.predictions.callable_rows import CallableRows
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.inference.validation.scores import MEASURES, score_risks
from jaxmpl.models.fit import fit
from jaxmpl.models.lasso import fit_lasso
from jaxmpl.models.model import Model
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import refuse_rows

__all__ = ["CoxMPL", "RiskScorer"]

Features: TypeAlias = ArrayLike | pd.DataFrame | sparse.sparray | sparse.spmatrix
Target: TypeAlias = ArrayLike | pd.DataFrame

_INTERVAL_COLUMNS = OutcomeColumns(
    left="left", right="right", time=None, event=None, entry=None, event_value=None, no_event_code=None
)
_TIME_AND_EVENT_COLUMNS = _INTERVAL_COLUMNS._replace(time="time", event="event")

_OF_PENALTIES = ("ridge", "lasso", "l1_ratio")
_N_DEFAULT_TIMES = 101
_MOST_COLUMNS_NAMED = 10


class CoxMPL(BaseEstimator):
    """Cox regression for partly interval-censored data. `predict` is the risk score, and `score` the concordance.

    `y` is two columns, the left and right ends of each event's interval, as in `jaxmpl.fit`; or scikit-survival's
    structured array of an event flag and a time.

    Args:
        ridge: `None` for no penalty on the coefficients. Otherwise they are shrunk as in a formula's `ridge(...)`,
            by this smoothing value, or with `"auto"` by one that is chosen from the data.
        family, basis, knots, order, smoothing, solver, distribution: As in `jaxmpl.fit`.
        weight_type: The kind of `sample_weight`, as in `jaxmpl.fit`.
        lasso: `None` for no lasso. Otherwise the penalty of `jaxmpl.fit_lasso`, or `"auto"` for the one that its five
            folds choose.
        l1_ratio: The lasso's share of that penalty.

    Attributes:
        coef_: A coefficient for each column of `X`. Without a penalty, a column that is constant, or that earlier
            ones determine, is left out with a warning and gets zero.
        model_: The `jaxmpl.Model`, for intervals and tests. Its columns are named `x0`, `x1` and so on.
        lasso_: The lasso's penalty, if there is one.
        times_: The times of a curve, unless others are given: evenly spaced across the follow-up.
    """

    def __init__(
        self,
        *,
        ridge: float | str | None = None,
        family: str | Family = "hazards",
        basis: str | Basis = "mspline",
        knots: ArrayLike | None = None,
        order: int = 3,
        smoothing: str | float = "auto",
        solver: str | Solver | None = None,
        weight_type: str | None = None,
        lasso: float | str | None = None,
        l1_ratio: float = 1.0,
        distribution: str | None = None,
    ) -> None:
        self.ridge = ridge
        self.family = family
        self.basis = basis
        self.knots = knots
        self.order = order
        self.smoothing = smoothing
        self.solver = solver
        self.weight_type = weight_type
        self.lasso = lasso
        self.l1_ratio = l1_ratio
        self.distribution = distribution

    def fit(self, X: Features, y: Target, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model, and return the estimator.

        Unless `weight_type` says otherwise, whole weights count rows, and any others are sampling weights.
        """
        x = _dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2))
        outcomes = _checked_outcomes(x, y, sample_weight)
        covariates = _covariate_frame(x)
        names = covariates.columns
        frame = pd.concat([covariates, outcomes], axis=1)
        options = {name: value for name, value in self.get_params(deep=False).items() if name not in _OF_PENALTIES}
        options["weights"] = "weight"
        if self.lasso is not None:
            self.model_, self.lasso_ = self._fit_lasso(frame, " + ".join(names), options)
        elif self.l1_ratio != 1:
            raise DataError("`l1_ratio` is the lasso's share of the penalty `lasso`, so give that too.")
        elif self.ridge is not None:
            self.model_ = fit(frame, _ridge_formula(names, self.ridge), **options)
        else:
            has_weight = outcomes["weight"].to_numpy() > 0
            self.model_ = fit(frame, self._formula_without_redundant_columns(x[has_weight], names), **options)
        self.coef_ = self.model_.coef.reindex(names, fill_value=0.0).to_numpy()
        first_time, last_time = self.model_._layout.follow_up[0]
        self.times_ = np.linspace(first_time, last_time, _N_DEFAULT_TIMES)
        return self

    def predict(self, X: Features) -> np.ndarray:
        """Return the linear predictor, `X @ coef_`. A higher score means an earlier event."""
        return np.sum(self._checked_features(X) * self.coef_, axis=1)

    def score(self, X: Features, y: Target, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance, over the pairs whose order is known."""
        risk_scores = self.predict(X)
        outcomes = _checked_outcomes(risk_scores, y, sample_weight)
        left, right, weights = outcomes.to_numpy().T
        spells = Spells(
            entry=np.full(len(left), -np.inf),
            left=left,
            right=right,
            score=risk_scores,
            weights=weights,
            strata=np.zeros(len(left), int),
        )
        return concordance(spells)

    def predict_survival_function(self, X: Features, times: ArrayLike | None = None) -> np.ndarray:
        """Return survival, with a row for each row of `X`, and a column for each of the `times`, by default `times_`.

        A row can also be called with any times, as scikit-survival's curves can.
        """
        return self._curves(X, times, "survival")

    def predict_cumulative_hazard_function(self, X: Features, times: ArrayLike | None = None) -> np.ndarray:
        """Return the cumulative hazard, in the form that `predict_survival_function` gives."""
        return self._curves(X, times, "cumulative_hazard")

    def _fit_lasso(self, frame: pd.DataFrame, formula: str, options: dict[str, Any]) -> tuple[Model, float | None]:
        """Return the lasso's model, and its penalty."""
        if self.ridge is not None:
            raise DataError("Give `ridge` or `lasso`, but not both. For a mix of the two, lower `l1_ratio`.")
        if not isinstance(self.lasso, str):
            path = fit_lasso(frame, formula, self.l1_ratio, [self.lasso], folds=None, **options)
            return path.model(self.lasso), self.lasso
        check_choice("lasso", self.lasso, ["auto"], "or a number")
        path = fit_lasso(frame, formula, self.l1_ratio, **options)
        return path.model(), path.penalty

    def _formula_without_redundant_columns(self, x: np.ndarray, names: pd.Index) -> str:
        """Return the formula of the columns that can be estimated without a penalty, and warn of any others."""
        redundant = redundant_columns(x)
        if redundant.any():
            users_names = getattr(self, "feature_names_in_", names)
            listed = ", ".join(users_names[redundant][:_MOST_COLUMNS_NAMED])
            warn(f"These columns are constant, or earlier ones determine them, so they get 0: {listed}.", DataWarning)
        return " + ".join(names[~redundant]) or "1"

    def _curves(self, X: Features, times: ArrayLike | None, kind: str) -> np.ndarray:
        covariates = _covariate_frame(self._checked_features(X))
        # The curves keep this model, even if the estimator is fitted again.
        model = self.model_

        def curves_at(times: ArrayLike) -> np.ndarray:
            estimates = model.predict(covariates, times, kind)["estimate"]
            return estimates.to_numpy(copy=True).reshape(len(covariates), -1)

        if times is None:
            times = self.times_
        return CallableRows.of(times, curves_at)

    def _checked_features(self, X: Features) -> np.ndarray:
        """Return new rows as a dense matrix, if the estimator is fitted and they have the columns of its fit."""
        check_is_fitted(self, "coef_")
        return _dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        return tags


class RiskScorer:
    """This is one of the measures of `jaxmpl.score_risks` at one time, as scikit-learn's `scoring`.

    Higher is better. So the Brier score is negated, and the two measures of calibration give minus their distance from
    1. The estimator is a `CoxMPL` or one of scikit-survival's that has curves, alone or at the end of a pipeline.

    Args:
        measure: `"brier"`, `"auc"`, `"concordance"`, `"observed_expected"` or `"calibration_slope"`.
        time: The time that the risks are for.
    """

    def __init__(self, measure: str, time: float) -> None:
        check_choice("measure", measure, MEASURES)
        if np.ndim(time):
            raise DataError("A scorer is for one `time`. For several, give `scoring` a dict of scorers.")
        self.measure = measure
        self.time = float(checked_times(time, "time")[0])

    def __call__(self, estimator: Any, X: Features, y: Target, sample_weight: ArrayLike | None = None) -> float:
        """Return the score of a fitted estimator on some rows."""
        risks = 1 - _survival_of(estimator, X, self.time)
        outcomes = _checked_outcomes(risks, y, sample_weight)
        # How the weights came about has no bearing on an estimate.
        table = score_risks(outcomes, risks, self.time, weights="weight", weight_type="sampling")
        value = float(table["estimate"][MEASURES.index(self.measure)])
        if self.measure in ("auc", "concordance"):
            return value
        return -value if self.measure == "brier" else -abs(value - 1)

    def __repr__(self) -> str:
        return f"RiskScorer({self.measure!r}, {self.time:g})"


def _survival_of(estimator: Any, X: Features, time: float) -> np.ndarray:
    """Return each row's survival to a time, by the model that is inside any searches and pipelines."""
    if hasattr(estimator, "best_estimator_"):
        return _survival_of(estimator.best_estimator_, X, time)
    if isinstance(estimator, Pipeline):
        return _survival_of(estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, time)
    if isinstance(estimator, CoxMPL):
        return np.asarray(estimator.predict_survival_function(X, [time]))[:, 0]
    if not hasattr(estimator, "predict_survival_function"):
        raise DataError(
            f"{type(estimator).__name__} has no `predict_survival_function`, so it gives no risks to score."
        )
    return np.array([curve(time) for curve in estimator.predict_survival_function(X)], float)


def _dense(x: np.ndarray | sparse.sparray | sparse.spmatrix) -> np.ndarray:
    """Return a matrix that scikit-learn has validated, as a NumPy array."""
    if isinstance(x, np.ndarray):
        return x
    return x.toarray()


def _covariate_frame(x: np.ndarray) -> pd.DataFrame:
    """Return the matrix as a frame with the columns `x0`, `x1` and so on."""
    return pd.DataFrame(x).add_prefix("x")


def _ridge_formula(names: pd.Index, ridge: object) -> str:
    """Return the formula that shrinks all the columns together, by the estimator's option `ridge`."""
    columns = ", ".join(names)
    if isinstance(ridge, str) and ridge == "auto":
        return f"ridge({columns})"
    if isinstance(ridge, bool) or not (isinstance(ridge, int | float | np.number) and 0 <= float(ridge) < np.inf):
        raise DataError(f'`ridge` must be None, "auto" or a number that is not negative; not {ridge!r}.')
    return f"ridge({columns}, smoothing={float(ridge)!r})"


def _checked_outcomes(x: np.ndarray, y: Target | None, sample_weight: ArrayLike | None) -> pd.DataFrame:
    """Return the columns `left`, `right` and `weight`, with a row for each row of `x`. No row may be dropped."""
    target = _target_frame(y)
    check_consistent_length(x, target)
    outcome = _read_outcome(target)
    weights = _checked_weights(sample_weight, target.index)
    is_missing = np.any([*outcome.missing.values(), np.isnan(weights)], axis=0)
    refuse_rows(is_missing, target.index, "`y` or `sample_weight` is NaN", "Give it a value, or remove the row.")
    return pd.DataFrame({"left": outcome.left, "right": outcome.right, "weight": weights})


def _target_frame(y: Target | None) -> pd.DataFrame:
    """Return `y` as a frame of two columns."""
    if y is None:
        raise DataError("CoxMPL requires y to be passed, but the target y is None.")
    target = as_frame(y) if hasattr(y, "columns") else pd.DataFrame(np.asarray(y))
    if target.shape[1] != 2:
        raise DataError(
            f"`y` must have two columns, left and right, or be a structured array of event and time; it has shape "
            f"{np.shape(y)}. For exact times, give each twice."
        )
    return target


def _read_outcome(target: pd.DataFrame) -> Outcome:
    """Read two columns as an event flag and a time if one is boolean, and otherwise as the ends of intervals."""
    first_is_flag, second_is_flag = [pd.api.types.infer_dtype(column) == "boolean" for _, column in target.items()]
    if first_is_flag:
        return _TIME_AND_EVENT_COLUMNS.read(target.set_axis(["event", "time"], axis=1))
    if second_is_flag:
        return _TIME_AND_EVENT_COLUMNS.read(target.set_axis(["time", "event"], axis=1))

    # The order of the columns decides, unless their names say just the opposite.
    names = ["left", "right"]
    if list(target.columns) == ["right", "left"]:
        names = ["right", "left"]
    intervals = target.set_axis(names, axis=1)
    _refuse_numeric_status(intervals)
    return _INTERVAL_COLUMNS.read(intervals)


def _refuse_numeric_status(intervals: pd.DataFrame) -> None:
    """Refuse a status beside a time. They could pass for intervals that begin at 0, 1 or 2, with no row censored."""
    has_open_end = (intervals.isna() | (intervals == np.inf)).any(axis=None)
    if has_open_end:
        return
    n_flag_columns = sum(intervals[name].isin([0, 1]).all() for name in intervals)
    n_code_columns = sum(intervals[name].isin([0, 1, 2, 3]).all() for name in intervals)
    if n_flag_columns == 1:
        values = "0 and 1"
    elif n_code_columns == 1 and intervals.nunique().max() > 8:
        values = "a few small codes"
    else:
        return
    raise DataError(
        f"One column of `y` has only {values}, so it looks like an event flag beside a time. If it is, make it "
        "boolean, with true for the event. Otherwise `y` must be the left and right ends of each interval."
    )


def _checked_weights(sample_weight: ArrayLike | None, rows: pd.Index) -> np.ndarray:
    """Return a weight for each of the `rows`, which is 1 by default."""
    weights = np.ones(len(rows)) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (len(rows),):
        raise DataError(f"`sample_weight` has shape {weights.shape}, but there are {len(rows):,} rows.")
    if not read_weights(pd.Series(weights, rows, name="sample_weight")).any():
        raise DataError("`sample_weight` is zero for every row, so no weight is left to fit.")
    return weights
