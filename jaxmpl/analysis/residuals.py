"""Residuals for rows of any kind. For exact and right-censored times they are the usual ones."""

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxmpl.analysis.fitted import Training
from jaxmpl.engine.options import check_choice

RESIDUALS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")


@np.errstate(all="ignore")
def residuals(training: Training, kind: str) -> pd.Series | pd.DataFrame:
    """`Model.residuals`."""
    check_choice("kind", kind, RESIDUALS)
    rows, index = training.rows, training.sample.index
    martingale, loglik = np.array(rows.derivatives.l_eta), rows.derivatives.loglik
    survived, across = np.exp(rows.eta) * rows.a, np.exp(rows.eta) * rows.d
    if kind == "martingale":
        return pd.Series(martingale, index, name=kind)
    if kind == "cox_snell":
        right = np.select([rows.exact, rows.interval], [survived, survived + across], np.inf)
        return pd.DataFrame({"left": survived, "right": right, "expected": 1 - martingale}, index)
    if kind == "deviance":
        # What the row's log-likelihood would gain from a linear predictor of its own.
        best = xlogy(survived, survived / (survived + across)) / across - np.log1p(survived / across)
        gain = np.select([rows.exact, rows.interval], [-martingale - np.log(survived), best - loglik], survived)
        return pd.Series(np.sign(martingale) * np.sqrt(2 * np.maximum(gain, 0)), index, name=kind)

    names = pd.Index(training.sample.layout.covariates.names, name="term")
    inverse = np.asarray(training.solution.covariance)[:, : len(names)]
    if kind == "dfbeta":
        weights = np.asarray(training.sample.data.weights)[:, None]
        return pd.DataFrame(weights * training.projected_scores(inverse), index, names)
    return pd.DataFrame(training.projected_scores(np.linalg.solve(inverse[: len(names)], inverse.T).T), index, names)
