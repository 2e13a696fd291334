"""Whether scores from visits are those of the true times, on synthetic cohorts."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import jaxmpl
from benchmarks.timing import row
from tests.prediction.cohorts import MODELS, TIME, VISITS, by_measure, cohort, formula_of, markers, true_scores


def _listed(figures: pd.Series, style: str) -> str:
    return ", ".join(f"{name} {value:{style}}" for name, value in figures.items())


def bias(replicates: int = 20, n: int = 5000) -> None:
    """Average the scores from visits, less those from the true times of the same subjects."""
    for model, visits in itertools.product(MODELS, VISITS):
        gaps = []
        for seed in range(replicates):
            frame, times, risks = cohort(seed, n, model, visits)
            gaps.append(by_measure(jaxmpl.score_risks(frame, risks, TIME)) - true_scores(times, risks))
        row(
            f"The {model} model, {visits}", f"{replicates} cohorts of {n:,}", _listed(pd.DataFrame(gaps).mean(), "+.4f")
        )


def coverage(replicates: int = 500, n: int = 500) -> None:
    """Count how often the intervals hold the scores of 400,000 subjects whose times are known."""
    for model in MODELS:
        truth = pd.DataFrame([true_scores(*cohort(seed, 10_000, model)[1:]) for seed in range(40)]).mean()
        for visits in VISITS:
            covered = []
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                for seed in range(replicates):
                    frame, _, risks = cohort(seed, n, model, visits)
                    table = jaxmpl.score_risks(frame, risks, TIME)
                    covered.append(truth.between(by_measure(table, "lower"), by_measure(table, "upper")))
            detail = f"{replicates} cohorts of {n}; {len(caught)} warnings"
            row(f"The {model} model, {visits}", detail, _listed(pd.DataFrame(covered).mean(), ".3f"))


def _optimism(title: str, build: Callable[[pd.DataFrame], jaxmpl.Model], p: int, cohorts: int, bootstrap: int) -> None:
    """Compare a model's AUC on its own 200 rows, before and after correction, with that on true times of 5,000 more."""
    results = []
    for seed in range(cohorts):
        with warnings.catch_warnings(action="ignore"):
            model = build(markers(seed, 200, p).frame)
            own = model.validate(times=TIME, bootstrap=bootstrap, seed=seed).set_index("measure").loc["auc"]
        # One fresh sample for all would add its own error, of about 0.007, to every gap alike.
        fresh = markers(10_000 + seed, 5000, p)
        risks = model.predict(fresh.frame, TIME, "risk")["estimate"].to_numpy()
        results.append((own["estimate"], own["corrected"], roc_auc_score(fresh.times <= TIME, risks)))
    apparent, corrected, true = np.transpose(results)
    detail = f"{cohorts} cohorts, {bootstrap} replicates each: apparent {apparent.mean():.3f}, fresh {true.mean():.3f}"
    error = np.std(corrected - true) / np.sqrt(cohorts)
    row(title, detail, f"corrected {corrected.mean():.3f}, off by {np.mean(corrected - true):+.3f} ± {error:.3f}")


def optimism() -> None:
    _optimism("`fit` of 15 columns", lambda frame: jaxmpl.fit(frame, formula_of(15)), 15, 100, 50)


def optimism_of_lasso() -> None:
    for p, cohorts in ((15, 50), (300, 20)):
        formula = formula_of(p)
        _optimism(
            f"The lasso on {p} columns", lambda rows, f=formula: jaxmpl.fit_lasso(rows, f).model(), p, cohorts, 10
        )
