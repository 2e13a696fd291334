"""A scheme says how the events were observed, where a row's interval does not tell it all."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxmpl.laws.scenarios import NO_END, NO_WEIGHT


class Scheme(NamedTuple):
    """These are the arguments of `fit` and `fit_tests`. An accuracy is a number, or the name of a column."""

    truncation: Hashable | None = None
    origin_window: tuple[Hashable, Hashable] | None = None
    sensitivity: float | Hashable | None = None
    specificity: float | Hashable | None = None
    prevalence: float = 0.0

    @property
    def name(self) -> str:
        """This is what a message calls the scheme."""
        if self.sensitivity is not None:
            return "imperfect tests"
        return "an `origin_window`" if self.truncation is None else "`truncation`"


class Scenarios(NamedTuple):
    """Each array has a row for each subject, and a column for each scenario. A censored scenario ends at `inf`."""

    left: np.ndarray
    right: np.ndarray
    log_weights: np.ndarray


def as_law_x(*parts: Scenarios) -> np.ndarray:
    """Return the scenarios, and then any conditions, as the law reads them."""
    left, right, log_weights = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    counts = log_weights > NO_WEIGHT
    left = np.where(counts, left, 0)
    right = np.where(counts & (right < np.inf), right, NO_END)
    return np.hstack([left, right, np.where(counts, log_weights, NO_WEIGHT)])
