"""Counting the subjects and the events of a sample, in all and at each level."""

from typing import NamedTuple

import numpy as np

from jaxmpl.frames.sample import Sample

# A count is a number of subjects, and the number of their events.
Count = tuple[int, int]

# A covariate that is this near to 0 or to 1 is taken to be that, since centring leaves rounding errors.
_TOLERANCE = 1e-12


class SubjectCounts(NamedTuple):
    """These are the counts that a table shows beside its ratios.

    A whole weight counts as that many subjects. A sampling weight counts as one.

    Attributes:
        total: The subjects, and their events.
        weight: The sum of the weights.
        sampled: Whether the weights are sampling weights.
        ones: For each column of the formula's matrix that has only 0 and 1, and never changes, the count of its ones.
        law_ones: The count of the ones in each such column of the law's own formula.
        joined: Whether a subject's several rows were counted as one.
    """

    total: Count
    weight: float
    sampled: bool
    ones: dict[str, Count]
    law_ones: dict[str, Count]
    joined: bool = False


def subjects_in(sample: Sample) -> np.ndarray:
    """Return how many subjects each row stands for, while it is at risk."""
    if sample.sampled:
        return 1.0 * (sample.weights > 0)
    return sample.weights


def count_subjects(sample: Sample) -> SubjectCounts:
    """Count the subjects and the events in the rows used."""
    data = sample.data
    layout = sample.layout
    subjects = subjects_in(sample)
    is_first = sample.firsts()
    # The first row of this array is what each row adds to the subjects, and the second what it adds to the events.
    contributions = np.stack([subjects * is_first, subjects * np.isfinite(data.right)])

    law_ones = {}
    if layout.law_formula is not None:
        law_x = np.asarray(data.law_x) + layout.law_formula.center
        law_ones = _count_ones(layout.law_formula.covariates.names, law_x, contributions, sample.subjects)
    return SubjectCounts(
        total=_as_count(contributions.sum(axis=1)),
        weight=float(sample.weights @ is_first * sample.weight_unit),
        sampled=sample.sampled,
        ones=_count_ones(layout.covariates.names, _constant_columns(sample), contributions, sample.subjects),
        law_ones=law_ones,
        joined=sample.subjects is not None,
    )


def _constant_columns(sample: Sample) -> np.ndarray:
    """Return a column for each one of the formula's matrix. It is NaN throughout if it changes along a history."""
    data = sample.data
    _, first_coefficients = np.unique(sample.layout.expansion.sources, return_index=True)
    first_coefficients = first_coefficients.astype(int)
    x = np.asarray(data.x)[:, first_coefficients]
    if data.history is None:
        return x
    is_constant = (data.history.x[:, first_coefficients] == x[data.history.row]).all(axis=0)
    return np.where(is_constant, x, np.nan)


def _count_ones(
    names: list[str], x: np.ndarray, contributions: np.ndarray, subject_codes: np.ndarray | None
) -> dict[str, Count]:
    """Return the count of the ones in each column of `x` that has only 0 and 1, and is constant within a subject."""
    is_one = np.abs(x - 1) < _TOLERANCE
    is_zero = np.abs(x) < _TOLERANCE
    is_indicator = (is_one | is_zero).all(axis=0)
    if subject_codes is not None:
        _, first_rows = np.unique(subject_codes, return_index=True)
        is_indicator &= (is_one == is_one[first_rows[subject_codes]]).all(axis=0)

    counts = {}
    for name, rows, is_counted in zip(names, is_one.T, is_indicator, strict=True):
        if is_counted:
            counts[name] = _as_count(contributions @ rows)
    return counts


def _as_count(sums: np.ndarray) -> Count:
    subjects, events = sums
    return round(float(subjects)), round(float(events))
