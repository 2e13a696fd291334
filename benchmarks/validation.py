"""Whether scores from visits are those of the true times, on synthetic cohorts."""

import itertools
import warnings

import pandas as pd

import jaxmpl
from benchmarks.timing import row
from tests.prediction.cohorts import MODELS, TIME, VISITS, by_measure, cohort, true_scores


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
