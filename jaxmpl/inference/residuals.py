"""Residuals for rows of any kind. For exact and right-censored times they are the usual ones."""

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.mixing import mixed_at
from jaxmpl.inference.stretches import closed
from jaxmpl.likelihood.cure import CURE
from jaxmpl.likelihood.frailty.model import FRAILTY
from jaxmpl.runtime.errors import check_choice

RESIDUALS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")


@np.errstate(all="ignore")
def residuals(training: Training, kind: str) -> pd.Series | pd.DataFrame:
    """`Model.residuals`."""
    check_choice("kind", kind, RESIDUALS)
    index = training.sample.index
    if kind in ("score", "dfbeta"):
        names = training.sample.layout.names
        influence, covariance = training.influence(), np.asarray(training.solution.covariance)
        if kind == "dfbeta":
            return pd.DataFrame(np.asarray(training.sample.data.weights)[:, None] * influence, index, names)
        return pd.DataFrame(np.linalg.solve(covariance[: len(names), : len(names)], influence.T).T, index, names)

    # The others are on the scale of each row's own cumulative hazard, which is a unit exponential in any family.
    (rows, scalars, _), model, times = training.rows, training.solution.row_model, closed(training.sample.data)
    eta, added = scalars["eta"] + scalars.get(FRAILTY, 0), scalars.get(CURE)
    if FRAILTY in scalars and kind == "cox_snell" and not np.any(times.entry):
        # At its posterior mean a frailty is fitted to the rows, and even a true model would miss the diagonal.
        eta, added = scalars["eta"], training.solution.params.extra[FRAILTY]
    e, a, d = (np.exp(eta) * scalars.get(name, 0) for name in "ead")
    survived = mixed_at(model, added, (times.entry, times.left), e, a).cumulative
    across = mixed_at(model, added, (times.left, times.right), e + a, d).cumulative
    martingale = np.select([rows.exact, rows.interval], [1, across / np.expm1(across)], 0) - survived
    if kind == "martingale":
        return pd.Series(martingale, index, name=kind)
    if kind == "cox_snell":
        right = np.select([rows.exact, rows.interval], [survived, survived + across], np.inf)
        return pd.DataFrame({"left": survived, "right": right, "expected": 1 - martingale}, index)
    # What the row's log-likelihood would gain from a factor of its own on its hazard.
    best = xlogy(survived, survived / (survived + across)) / across - np.log1p(survived / across)
    loglik = np.log(-np.expm1(-across)) - survived
    gain = np.select([rows.exact, rows.interval], [-martingale - np.log(survived), best - loglik], survived)
    return pd.Series(np.sign(martingale) * np.sqrt(2 * np.maximum(gain, 0)), index, name=kind)
