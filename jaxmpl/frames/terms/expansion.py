"""From the matrix of the ordinary terms to the coefficients that are fitted, with their penalties."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmpl.engine.restraints import Prior
from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.terms import bends, time_effects
from jaxmpl.frames.terms.bends import Bends
from jaxmpl.frames.terms.syntax import Request
from jaxmpl.frames.terms.time_effects import Events, Waves
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.likelihood.time_shapes import TimeShapes
from jaxmpl.runtime.errors import DataError, DataWarning, warn


class Smooth(NamedTuple):
    """A term of the `kind` "tv", "periods", "s" or "ridge", over the ordinary terms `inner`.

    Attributes:
        positions: Its coefficients.
        penalized: Those of them that its penalty bears on.
        reach: For "s" the least, median and greatest value of its column; for `tv`, the first and last time.
    """

    kind: str
    label: str
    inner: list[str]
    positions: list[int]
    penalized: list[int]
    reach: list[float]
    bends: Bends | None = None


@dataclass(frozen=True)
class Expansion:
    """Each coefficient's name, and the column of the ordinary matrix that it comes from; each term's coefficients."""

    names: list[str]
    sources: list[int]
    terms: dict[str, list[int]]
    smooths: list[Smooth]

    @classmethod
    def of_ordinary(cls, covariates: Covariates) -> "Expansion":
        return cls(covariates.names, list(range(len(covariates.names))), covariates.terms, [])

    def apply(self, x: np.ndarray, quietly: bool = False) -> np.ndarray:
        """The columns of the coefficients."""
        if not self.smooths:
            return x
        x = x[:, self.sources]
        for smooth in self.smooths:
            if smooth.bends is not None:
                x[:, smooth.positions] = bent(smooth, x[:, smooth.positions[0]], quietly)
        return x

    def outside(self, *kinds: str) -> list[int]:
        """The coefficients that belong to no term of these kinds."""
        inside = {position for smooth in self.smooths if smooth.kind in kinds for position in smooth.positions}
        return [position for position in range(len(self.names)) if position not in inside]

    @property
    def ratios(self) -> list[int]:
        """The coefficients that are log ratios, which those of a spline are not."""
        return self.outside("tv", "s")

    @property
    def unpenalized(self) -> list[int]:
        """The coefficients of the terms that have no penalty."""
        return self.outside("tv", "s", "ridge")


def bent(smooth: Smooth, values: np.ndarray, quietly: bool = False) -> np.ndarray:
    """The columns of an `s` term."""
    assert smooth.bends is not None
    low, high = smooth.bends.knots[[0, -1]]
    if not quietly and (count := np.sum(np.abs(values - values.clip(low, high)) > 1e-9 * (high - low))):
        warn(
            f"{count:,} of the values of {smooth.inner[0]} lie outside {low:g} to {high:g}, the range of the fit. "
            f"There {smooth.label} goes on as a straight line: that is extrapolation.",
            DataWarning,
        )
    return np.c_[values, smooth.bends.at(values)]


class _Part(NamedTuple):
    """What one request makes of its `columns`: so many `suffixes` each. The penalty is on all of those coefficients."""

    kind: str
    suffixes: list[str]
    penalty: np.ndarray | None
    reach: list[float]
    waves: Waves | None = None
    bends: Bends | None = None


def expand(
    requests: tuple[Request, ...], covariates: Covariates, x: np.ndarray, weights: np.ndarray, events: Events
) -> tuple[Expansion, dict[str, tuple[Penalty, Prior]], TimeShapes | None]:
    """From the ordinary matrix of the rows or measurements that count, and their weights."""
    holders = {name: request for request in requests for name in request.inner}
    if absent := holders.keys() - covariates.terms.keys():
        raise DataError(f"{holders[min(absent)].label} is constant within each stratum, so the baselines absorb it.")
    names: list[str] = []
    sources: list[int] = []
    terms, smooths, penalties, waves = {}, [], {}, []
    for name, columns in covariates.terms.items():
        request = holders.get(name)
        if request is None:
            terms[name] = list(range(len(names), len(names) + len(columns)))
            names, sources = names + [covariates.names[column] for column in columns], [*sources, *columns]
        elif request.label not in terms:
            groups = [covariates.terms[inner] for inner in request.inner]
            part, columns = _part(request, groups, x, weights, events), [column for own in groups for column in own]
            positions = terms[request.label] = list(range(len(names), len(names) + len(columns) * len(part.suffixes)))
            names += [covariates.names[column] + suffix for column in columns for suffix in part.suffixes]
            sources += [column for column in columns for _ in part.suffixes]
            penalized = []
            if part.penalty is not None:
                own = np.flatnonzero(np.diagonal(part.penalty))
                penalized = [positions[index] for index in own]
                prior = Prior() if part.waves is None else Prior(len(columns) * part.waves.floor, len(columns))
                penalties[request.label] = Penalty(penalized, part.penalty[np.ix_(own, own)], request.smoothing), prior
            waves += [] if part.waves is None else [(part.waves, positions)]
            smooths.append(
                Smooth(part.kind, request.label, [*request.inner], positions, penalized, part.reach, part.bends)
            )
    shapes = time_effects.time_shapes(waves, len(names)) if waves else None
    return Expansion(names, sources, terms, smooths), penalties, shapes


def _part(request: Request, groups: list[list[int]], x: np.ndarray, weights: np.ndarray, events: Events) -> _Part:
    if request.kind == "ridge":
        return _Part("ridge", [""], _ridge(request, groups, x, weights), [])
    own, span = x[:, groups[0]], [events.start, float(events.right.max())]
    if request.kind == "s":
        if own.shape[1] > 1 or len(bends.distinct_values(own)) < 3:
            raise DataError(
                f"{request.label} needs one column of numbers with at least three values. "
                f"A factor has no curve to smooth: write {request.inner[0]} alone."
            )
        is_default = request.knots is None and request.smoothing is None
        placed = bends.place_bends(own[:, 0], request.knots or bends.DEFAULT_KNOTS, is_default)
        count = placed.values.shape[1]
        suffixes = ["[line]", *(f"[bend {index}]" for index in range(1, count + 1))]
        reach = np.quantile(own[:, 0], [0, 0.5, 1], weights=weights, method="inverted_cdf").tolist()
        return _Part("s", suffixes, np.diag([0.0] + [1.0] * count), reach, bends=placed)
    if request.breaks is not None:
        return _Part("periods", _periods(request, events), None, span, time_effects.steps(request.breaks))
    if span[1] <= span[0]:
        raise DataError(f"{request.label} cannot be fitted: every event is at the start of follow-up.")
    waves = time_effects.spline(events, request.knots or time_effects.DEFAULT_KNOTS)
    suffixes = ["[mean]", *(f"[change {index}]" for index in range(1, len(waves.roughness)))]
    return _Part("tv", suffixes, np.kron(_spread(own, weights), np.diag(waves.roughness)), span, waves)


def _periods(request: Request, events: Events) -> list[str]:
    assert request.breaks is not None
    names = []
    for start, end in pairwise([0, *request.breaks, np.inf]):
        names.append(f" ({start:g}, {end:g}]" if end < np.inf else f" after {start:g}")
        if not np.any(((events.right > start) | (start == 0)) & ((events.left < end) | (events.right <= end))):
            raise DataError(
                f"In {request.label}, no event can lie in the period{names[-1]}, so it has no effect to estimate. "
                f"The events lie between {events.left.min():g} and {events.right.max():g}. Move or remove a break."
            )
    return names


def _ridge(request: Request, groups: list[list[int]], x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    matrix, first = np.eye(sum(map(len, groups))), 0
    for columns in groups if request.scale else ():
        own = slice(first, first := first + len(columns))
        # A constant column says nothing, and its penalty alone holds it at zero.
        if np.ptp(x[:, columns], axis=0).all():
            matrix[own, own] = _spread(x[:, columns], weights)
    return matrix


def _spread(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The covariance of a term's columns. A penalty through it depends neither on units nor on a reference level."""
    centred = x - weights @ x / weights.sum()
    return (centred.T * weights) @ centred / weights.sum()
