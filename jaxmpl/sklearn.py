"""The model as a scikit-learn estimator. This needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxmpl.sklearn needs scikit-learn 1.6 or later: install jaxmpl's extra `sklearn`.") from error

from jaxmpl.frames.identifiability import redundant_columns
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.weights import read_weights
from jaxmpl.inference.concordance import Spells, concordance
from jaxmpl.inference.predictions.callable_rows import CallableRows
from jaxmpl.models.fit import fit
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import refuse_rows

__all__ = ["CoxMPL"]

_OUTCOME = OutcomeColumns("left", "right", None, None, None, None, None)
_DEFAULT_TIMES = 101


class CoxMPL(BaseEstimator):
    """Cox regression for partly interval-censored data. `predict` is the risk score, and `score` the concordance.

    `y` is two columns, the left and right ends of each event's interval, as in `jaxmpl.fit`; or scikit-survival's
    structured array of an event flag and a time.

    Args:
        ridge: `None` for no penalty on the coefficients. Otherwise they are shrunk as in a formula's `ridge(...)`,
            by this smoothing value, or with `"auto"` by one that is chosen from the data.
        family, basis, knots, order, smoothing, solver: As in `jaxmpl.fit`.
        weight_type: That of `sample_weight`, as in `jaxmpl.fit`.

    Attributes:
        coef_: One for each column of `X`. Without a `ridge`, a column that is constant, or that earlier ones
            determine, is left out with a warning and gets zero.
        model_: The `jaxmpl.Model`, for intervals and tests. Its columns are named `x0`, `x1` and so on.
        times_: The times of a curve, unless others are given: evenly spaced across the follow-up.
    """

    def __init__(
        self,
        *,
        ridge: float | str | None = None,
        family: Any = "hazards",
        basis: Any = "mspline",
        knots: Any = None,
        order: int = 3,
        smoothing: str | float = "auto",
        solver: Any = None,
        weight_type: str | None = None,
    ) -> None:
        self.ridge, self.family, self.basis, self.knots = ridge, family, basis, knots
        self.order, self.smoothing, self.solver = order, smoothing, solver
        self.weight_type = weight_type

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Unless `weight_type` says otherwise, whole weights count rows, and any others are sampling weights."""
        x = _dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2))
        rows = _outcomes(x, y, sample_weight)
        frame, names = pd.concat([_named(x), rows], axis=1), _named(x).columns
        if self.ridge is None:
            redundant = redundant_columns(x[rows["weight"].to_numpy() > 0])
            if redundant.any():
                listed = ", ".join(getattr(self, "feature_names_in_", names)[redundant][:10])
                warn(
                    f"These columns are constant, or earlier ones determine them, so they get 0: {listed}.", DataWarning
                )
            formula = " + ".join(names[~redundant]) or "1"
        else:
            formula = f"ridge({', '.join(names)}{_ridge_option(self.ridge)})"
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "ridge"}
        self.model_ = fit(frame, formula, weights="weight", **options)
        self.coef_ = self.model_.coef.reindex(names, fill_value=0.0).to_numpy()
        first, last = self.model_._layout.follow_up[0]
        self.times_ = np.linspace(first, last, _DEFAULT_TIMES)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The linear predictor, `X @ coef_`. A higher score means an earlier event."""
        return np.sum(self._checked(X) * self.coef_, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The concordance, over the pairs whose order is known."""
        scores = self.predict(X)
        left, right, weights = _outcomes(scores, y, sample_weight).to_numpy().T
        return concordance(Spells(np.full(len(left), -np.inf), left, right, scores, weights, np.zeros(len(left), int)))

    def predict_survival_function(self, X: Any, times: Any = None) -> np.ndarray:
        """A row for each of `X`, and a column for each of the `times`, by default `times_`.

        A row can also be called with any times, as scikit-survival's curves can.
        """
        return self._curves(X, times, "survival")

    def predict_cumulative_hazard_function(self, X: Any, times: Any = None) -> np.ndarray:
        """As `predict_survival_function`."""
        return self._curves(X, times, "cumulative_hazard")

    def _curves(self, X: Any, times: Any, kind: str) -> np.ndarray:
        rows, model = _named(self._checked(X)), self.model_

        def curves(times: Any) -> np.ndarray:
            return model.predict(rows, times, kind)["estimate"].to_numpy(copy=True).reshape(len(rows), -1)

        return CallableRows.of(self.times_ if times is None else times, curves)

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return _dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.sparse = True
        return tags


def _dense(x: Any) -> np.ndarray:
    return x.toarray() if sparse.issparse(x) else x


def _named(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x).add_prefix("x")


def _ridge_option(ridge: Any) -> str:
    if isinstance(ridge, str) and ridge == "auto":
        return ""
    if isinstance(ridge, bool) or not (isinstance(ridge, int | float | np.number) and 0 <= float(ridge) < np.inf):
        raise DataError(f'`ridge` must be None, "auto" or a number that is not negative; not {ridge!r}.')
    return f", smoothing={float(ridge)!r}"


def _outcomes(x: np.ndarray, y: Any, weights: Any) -> pd.DataFrame:
    """Checked columns `left`, `right` and `weight`. No row may be dropped."""
    if y is None:
        raise DataError("CoxMPL requires y to be passed, but the target y is None.")
    frame = as_frame(y) if hasattr(y, "columns") else pd.DataFrame(np.asarray(y))
    if frame.shape[1] != 2:
        raise DataError(
            f"`y` must have two columns, left and right, or be a structured array of event and time; it has shape "
            f"{np.shape(y)}. For exact times, give each twice."
        )
    check_consistent_length(x, frame)
    flags = [pd.api.types.infer_dtype(series) == "boolean" for _, series in frame.items()]
    if any(flags):
        named = frame.set_axis(["event", "time"] if flags[0] else ["time", "event"], axis=1)
        outcome = _OUTCOME._replace(time="time", event="event").read(named)
    else:
        named = frame.set_axis(
            ["right", "left"] if list(frame.columns) == ["right", "left"] else ["left", "right"], axis=1
        )
        _refuse_flags(named)
        outcome = _OUTCOME.read(named)
    shares = np.ones(len(frame)) if weights is None else np.asarray(weights, float)
    if shares.shape != (len(frame),):
        raise DataError(f"`sample_weight` has shape {shares.shape}, but there are {len(frame):,} rows.")
    if not read_weights(pd.Series(shares, frame.index, name="sample_weight")).any():
        raise DataError("`sample_weight` is zero for every row, so no weight is left to fit.")
    gaps = np.any([*outcome.missing.values(), np.isnan(shares)], axis=0)
    refuse_rows(gaps, frame.index, "`y` or `sample_weight` is NaN", "Give it a value, or remove the row.")
    return pd.DataFrame({"left": outcome.left, "right": outcome.right, "weight": shares})


def _refuse_flags(frame: pd.DataFrame) -> None:
    """A status and a time could pass for intervals that begin at 0, 1 or 2, with no row censored."""
    if (frame.isna() | (frame == np.inf)).any(axis=None):
        return
    is_flag = [frame[name].isin([0, 1]).all() for name in frame]
    is_status = [frame[name].isin([0, 1, 2, 3]).all() for name in frame]
    if sum(is_flag) == 1 or (sum(is_status) == 1 and frame.nunique().max() > 8):
        raise DataError(
            f"One column of `y` has only {'0 and 1' if sum(is_flag) == 1 else 'a few small codes'}, so it looks like "
            "an event flag beside a time. If it is, make it boolean, with true for the event. Otherwise `y` must be "
            "the left and right ends of each interval."
        )
