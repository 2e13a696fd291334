"""The bootstrap's correction for optimism: how much better a model scores on its own rows than on others.

Each replicate builds the model afresh on a resample. Its optimism is its score there, less its score on the sample.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxmpl.inference.validation.cohort import Cohort
from jaxmpl.inference.validation.scores import bare_scores
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, gathered_warnings, warn

# A replicate is its weights, with the risks that its model gives every row, for each cause. Those are `None` if its
# fit failed.
Replicate = tuple[np.ndarray, Sequence[np.ndarray] | None]

# A few failures, as when a rare level is not drawn, do not move a mean.
_MOST_FAILED = 0.05


def optimism(cohorts: Sequence[Cohort], replicates: Iterable[Replicate], times: np.ndarray) -> np.ndarray:
    """Return the optimism of each line of the table of scores, with the causes of the `cohorts` one after another."""
    gaps = []
    faults = []
    with gathered_warnings():
        for weights, risks in replicates:
            try:
                if risks is None:
                    raise DataError("Its fit did not converge.")
                pairs = zip(cohorts, risks, strict=True)
                gaps.append([_gap(cohort, weights, of_cause, times) for cohort, of_cause in pairs])
            except DataError as error:
                faults.append(str(error))

    total = len(gaps) + len(faults)
    if len(gaps) < 2:
        raise DataError(
            f"Only {len(gaps)} of {total} replicates could be scored. In the first that failed: {faults[0]}"
        )
    if len(faults) > _MOST_FAILED * total:
        warn(
            f"{len(faults)} of {total} replicates could not be scored, so `corrected` may still flatter the model. "
            f"In the first: {faults[0]}",
            ConvergenceWarning,
        )
    by_measure = np.ma.masked_invalid(gaps).reshape(len(gaps), len(cohorts), -1, len(times))
    typical = by_measure.mean(axis=0)
    # The slope of risks that hardly vary can be anything, so its mean would be at the mercy of one replicate.
    typical[:, -1] = np.ma.median(by_measure[:, :, -1], axis=0)
    return typical.filled(np.nan).ravel()


def _gap(cohort: Cohort, weights: np.ndarray, risks: np.ndarray, times: np.ndarray) -> np.ndarray:
    return bare_scores(cohort._replace(weights=weights), risks, times) - bare_scores(cohort, risks, times)
