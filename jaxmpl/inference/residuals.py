"""Residuals for rows of any kind. For exact and right-censored times they are the usual ones."""

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.evaluation import curve_values
from jaxmpl.inference.row_pieces import checked_rows
from jaxmpl.runtime.errors import check_choice

OF_EACH_COEFFICIENT = ("score", "dfbeta")
RESIDUALS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")


@np.errstate(all="ignore")
def residuals(training: Training, kind: str) -> pd.Series | pd.DataFrame:
    """Return what `Model.residuals` does."""
    check_choice("kind", kind, RESIDUALS)
    if kind in OF_EACH_COEFFICIENT:
        return _of_each_coefficient(training, kind)
    # The others are on the scale of each row's own cumulative hazard, which is a unit exponential under any law.
    index = training.sample.index
    kinds_of_event = [training.rows.design.exact, training.rows.design.interval]
    survived, across = _cumulative_hazards(training, kind)
    martingale = np.select(kinds_of_event, [1, across / np.expm1(across)], 0) - survived
    if kind == "martingale":
        return pd.Series(martingale, index, name=kind)
    if kind == "cox_snell":
        right = np.select(kinds_of_event, [survived, survived + across], np.inf)
        return pd.DataFrame({"left": survived, "right": right, "expected": 1 - martingale}, index)
    # The gain is what the row's log-likelihood would get from a factor of its own on its hazard.
    best_loglik = xlogy(survived, survived / (survived + across)) / across - np.log1p(survived / across)
    loglik = np.log(-np.expm1(-across)) - survived
    gain = np.select(kinds_of_event, [-martingale - np.log(survived), best_loglik - loglik], survived)
    return pd.Series(np.sign(martingale) * np.sqrt(2 * np.maximum(gain, 0)), index, name=kind)


def _of_each_coefficient(training: Training, kind: str) -> pd.DataFrame:
    sample = training.sample
    names = sample.layout.names
    influence = training.influence()
    if kind == "dfbeta":
        return pd.DataFrame(np.asarray(sample.data.weights)[:, None] * influence, sample.index, names)
    covariance = np.asarray(training.solution.covariance)[: len(names), : len(names)]
    return pd.DataFrame(np.linalg.solve(covariance, influence.T).T, sample.index, names)


def _cumulative_hazards(training: Training, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cumulative hazard from its entry to `left`, and from there to `right`."""
    law, scalars = training.findings.residual_scale(training, kind)
    rows = checked_rows(training.sample.data)
    from_left = dict(scalars)
    for name in scalars:
        if name.rpartition(".")[2] == "a":
            transition = name.removesuffix("a")
            from_left[f"{transition}e"] = scalars.get(f"{transition}e", 0) + scalars[name]
            from_left[name] = scalars[f"{transition}d"]
    survived = curve_values(law, "cumulative_hazard", scalars, np.asarray(rows.entry), rows.left)
    return survived, curve_values(law, "cumulative_hazard", from_left, rows.left, rows.right)
