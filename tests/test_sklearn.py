import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxmpl
from jaxmpl.sklearn import CoxMPL
from tests import samples

FRAME = samples.frame()
X, Y = FRAME[["a", "b", "c"]], FRAME[["left", "right"]]


class OnOneColumn(CoxMPL):
    """The checks make one column of targets. Here each value becomes an interval."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._intervals(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._intervals(y), sample_weight)

    @staticmethod
    def _intervals(y):
        return None if y is None else np.abs(np.asarray(y).reshape(-1, 1)).astype(float) + np.array([0.5, 1])


@pytest.mark.filterwarnings("ignore::jaxmpl.ConvergenceWarning", "ignore::jaxmpl.DataWarning")
@parametrize_with_checks([OnOneColumn()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_is_the_model_of_fit_and_survives_cloning_and_pickling(model):
    fitted = pickle.loads(pickle.dumps(clone(CoxMPL()).fit(X, Y)))
    np.testing.assert_allclose(fitted.coef_, model.coef, atol=1e-9)
    np.testing.assert_allclose(fitted.predict(X), model.linear_predictor(), atol=1e-8)
    assert fitted.score(X, Y) == pytest.approx(model.concordance())
    expected = model.predict(FRAME[:3], [0.2, 0.5])["estimate"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(fitted.predict_survival_function(X[:3], [0.2, 0.5]), expected)
    np.testing.assert_allclose(fitted.predict_cumulative_hazard_function(X[:3], [0.2, 0.5]), -np.log(expected))
    assert fitted.predict_survival_function(X[:3]).shape == (3, len(fitted.times_))


def test_scikit_survivals_structured_array_is_a_y():
    seen = np.isfinite(FRAME.right)
    frame = FRAME.assign(time=FRAME.right.where(seen, FRAME.left), died=seen)
    y = np.array(list(zip(frame.died, frame.time, strict=True)), [("status", bool), ("days", float)])
    expected = jaxmpl.fit(frame, "a + b + c", time="time", event="died").coef
    np.testing.assert_allclose(CoxMPL().fit(X.to_numpy(), y).coef_, expected, atol=1e-9)
    assert cross_val_score(CoxMPL(), X, y, cv=3, error_score="raise").min() > 0.55


def test_cross_val_score_agrees_with_cross_validate():
    expected = jaxmpl.cross_validate(FRAME.assign(part=np.arange(120) // 40), "a + b + c", "part")["concordance"]
    np.testing.assert_allclose(cross_val_score(make_pipeline(StandardScaler(), CoxMPL()), X, Y, cv=KFold(3)), expected)


def test_a_grid_search_through_a_pipeline_with_every_level_encoded():
    frame = X.assign(stage=np.array(["I", "II", "III"])[np.arange(120) % 3])
    pipeline = make_pipeline(make_column_transformer((OneHotEncoder(), ["stage"]), remainder="passthrough"), CoxMPL())
    with pytest.warns(jaxmpl.DataWarning, match="get 0: x2"):
        search = GridSearchCV(pipeline, {"coxmpl__knots": [2, 6]}, cv=3, error_score="raise").fit(frame, Y)
    own = jaxmpl.fit(frame.join(Y), "stage + a + b + c", knots=search.best_params_["coxmpl__knots"])
    np.testing.assert_allclose(search.best_estimator_[-1].coef_[3:], own.coef[2:], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("ridge", "term"), [("auto", "ridge(a, b, c)"), (5, "ridge(a, b, c, smoothing=5)")])
def test_a_ridge_is_that_of_the_formula(ridge, term):
    np.testing.assert_allclose(CoxMPL(ridge=ridge).fit(X, Y).coef_, jaxmpl.fit(FRAME, term).coef, atol=1e-9)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (FRAME.left, "two columns"),
        (np.c_[np.arange(120) % 2, np.arange(120) + 2], "looks like an event flag"),
        (Y.mask(pd.Series(Y.index == 3), axis=0), "NaN in row 3"),
        (Y.to_numpy()[:, ::-1], "infinite"),
    ],
)
def test_a_y_that_could_be_misread_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        CoxMPL().fit(X, y)


def test_the_rest_of_jaxmpl_needs_no_scikit_learn():
    script = "import sys, jaxmpl; sys.modules['sklearn'] = None; assert 'sklearn' not in jaxmpl.__all__; jaxmpl.sklearn"
    assert (
        "install jaxmpl's extra `sklearn`"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
