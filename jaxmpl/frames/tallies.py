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
        cure_ones: The same for the formula of a cure.
    """

    total: Count
    weight: float
    sampled: bool
    ones: dict[str, Count]
    cure_ones: dict[str, Count]


def subjects_in(sample: Sample) -> np.ndarray:
    """How many each row counts as."""
    return np.ones(len(sample.weights)) if _is_sampled(sample) else sample.weights


def _is_sampled(sample: Sample) -> bool:
    return sample.weight_unit != 1 or bool((sample.weights % 1).any())


def tally(sample: Sample) -> Tallies:
    """Of the rows used."""
    data, layout, subjects = sample.data, sample.layout, subjects_in(sample)
    both = np.stack([subjects, subjects * np.isfinite(data.right)])

    def counted(names: list[str], x: np.ndarray) -> dict[str, Count]:
        ones = np.abs(x - 1) < 1e-12
        is_flag = (ones | (np.abs(x) < 1e-12)).all(axis=0)
        return {name: _whole(both @ own) for name, own, flag in zip(names, ones.T, is_flag, strict=True) if flag}

    firsts = np.unique(layout.expansion.sources, return_index=True)[1].astype(int)
    x = np.asarray(data.x)[:, firsts]
    if data.history is not None:
        x = np.where((data.history.x[:, firsts] == x[data.history.row]).all(axis=0), x, np.nan)
    in_cure = {}
    if layout.cure is not None:
        in_cure = counted(layout.cure.covariates.names, np.asarray(data.cure_x) + layout.cure.center)
    weight = float(sample.weights.sum() * sample.weight_unit)
    return Tallies(_whole(both.sum(axis=1)), weight, _is_sampled(sample), counted(layout.covariates.names, x), in_cure)


def _whole(pair: np.ndarray) -> Count:
    return round(float(pair[0])), round(float(pair[1]))
