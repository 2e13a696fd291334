"""The lasso's path on wide synthetic data: its time beside scikit-survival's, its memory, and its precision."""

import itertools

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks.growth import alone
from benchmarks.peers import Unavailable
from benchmarks.timing import peak_memory, row, side_by_side
from tests.prediction.cohorts import VISITS, formula_of, markers
from tests.prediction.conditions import largest_violation

ROWS = 500
COLUMNS = 5000


def _right_censored(correlation: float) -> pd.DataFrame:
    frame, times, _ = markers(0, ROWS, COLUMNS, correlation=correlation)
    losses = np.random.default_rng(0).exponential(4, ROWS)
    return frame.assign(left=np.minimum(times, losses), right=np.where(times < losses, times, np.inf))


def _peak_memory(correlation: float) -> int:
    jaxmpl.fit_lasso(_right_censored(correlation), formula_of(COLUMNS)).model()
    return peak_memory()


def beside_coxnet() -> None:
    """Both follow the same 50 penalties. Ours include reading the frame; Coxnet is given a matrix."""
    try:
        from sksurv.linear_model import CoxnetSurvivalAnalysis
        from sksurv.util import Surv
    except ImportError as error:
        raise Unavailable("scikit-survival is not installed") from error

    formula = formula_of(COLUMNS)
    for correlation in (0.0, 0.5):
        frame = _right_censored(correlation)
        x = frame.iloc[:, :COLUMNS].to_numpy()
        y = Surv.from_arrays(np.isfinite(frame["right"]), frame["left"])
        penalties = jaxmpl.fit_lasso(frame, formula).coef.index
        coxnet = CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=penalties.to_numpy())
        path, with_folds, theirs = side_by_side(
            lambda frame=frame: len(jaxmpl.fit_lasso(frame, formula, folds=None).coef),
            lambda frame=frame: len(jaxmpl.fit_lasso(frame, formula).coef),
            lambda x=x, y=y, coxnet=coxnet: coxnet.fit(x, y).coef_,
            rounds=3,
        )
        title = f"{ROWS} rows of {COLUMNS:,} columns, correlated {correlation:g}"
        detail = f"{len(penalties)} penalties: {path}; with five folds {with_folds}; Coxnet's path {theirs}"
        row(title, detail, f"{path.seconds / theirs.seconds:.2f} and {with_folds.seconds / theirs.seconds:.1f} times")
    row("Memory", "the whole process, with five folds", f"{alone(_peak_memory, 0.5) / 1e9:.2f} GB")


def conditions() -> None:
    """Check every fifth penalty of each path, by code that shares nothing with it."""
    violations = []
    for visits, p, l1_ratio in itertools.product(VISITS, (20, 400), (1.0, 0.5)):
        frame = markers(0, 300, p, visits).frame
        formula = f"grade + {formula_of(p)}"
        path = jaxmpl.fit_lasso(frame, formula, l1_ratio, folds=None)
        for penalty in path.coef.index[4::5]:
            violations.append(largest_violation(path.model(penalty), frame, formula, penalty, l1_ratio))
    row("The conditions for a maximum", f"{len(violations)} models on 12 paths", f"within {np.max(violations):.1e}")
