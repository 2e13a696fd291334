"""How many subjects and events a sample has: in all, and at each level."""

from typing import NamedTuple

import numpy as np

from jaxmpl.frames.sample import Sample

Count = tuple[int, int]


class Tallies(NamedTuple):
    """A whole weight counts as that many subjects. A sampling weight counts as one.

    Attributes:
        total: The subjects, and their events.
        weight: The sum of the weights.
        sampled: Whether they are sampling weights.
        ones: For each column of the formula's matrix that has only 0 and 1, and never changes, the count of its ones.
        law_ones: The same for the law's own formula.
        joined: Whether a subject's several rows were counted as one.
    """

    total: Count
    weight: float
    sampled: bool
    ones: dict[str, Count]
    law_ones: dict[str, Count]
    joined: bool = False


def subjects_in(sample: Sample) -> np.ndarray:
    """How many subjects each row stands for, while it is at risk."""
    return np.ones(len(sample.weights)) if sample.sampled else sample.weights


def tally(sample: Sample) -> Tallies:
    """Of the rows used."""
    data, layout, subjects = sample.data, sample.layout, subjects_in(sample)
    both = np.stack([subjects * sample.firsts(), subjects * np.isfinite(data.right)])

    def counted(names: list[str], x: np.ndarray) -> dict[str, Count]:
        ones = np.abs(x - 1) < 1e-12
        is_flag = (ones | (np.abs(x) < 1e-12)).all(axis=0)
        if sample.subjects is not None:
            is_flag &= (ones == ones[np.unique(sample.subjects, return_index=True)[1][sample.subjects]]).all(axis=0)
        return {name: _whole(both @ own) for name, own, flag in zip(names, ones.T, is_flag, strict=True) if flag}

    firsts = np.unique(layout.expansion.sources, return_index=True)[1].astype(int)
    x = np.asarray(data.x)[:, firsts]
    if data.history is not None:
        x = np.where((data.history.x[:, firsts] == x[data.history.row]).all(axis=0), x, np.nan)
    law_ones = {}
    if layout.law_formula is not None:
        law_ones = counted(layout.law_formula.covariates.names, np.asarray(data.law_x) + layout.law_formula.center)
    weight = float(sample.weights @ sample.firsts() * sample.weight_unit)
    ones = counted(layout.covariates.names, x)
    return Tallies(_whole(both.sum(axis=1)), weight, sample.sampled, ones, law_ones, sample.subjects is not None)


def _whole(pair: np.ndarray) -> Count:
    return round(float(pair[0])), round(float(pair[1]))
