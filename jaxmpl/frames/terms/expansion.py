"""Expanding the matrix of the ordinary terms into a column for each coefficient that is fitted.

An ordinary term keeps its columns. A special term, which is `tv`, `s` or `ridge`, replaces those of the terms inside it
by a block of coefficients, and may add a penalty and shapes in time.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmpl.engine.coefficient_penalties import Prior
from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.terms.blocks import Block, build_block
from jaxmpl.frames.terms.curved_basis import CurvedBasis
from jaxmpl.frames.terms.syntax import Request
from jaxmpl.frames.terms.time_effects import Events, time_shapes
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.runtime.errors import DataError, DataWarning, warn


class Smooth(NamedTuple):
    """A special term of a fit, with its place among the coefficients.

    Attributes:
        kind: `"tv"`, `"s"`, `"ridge"`, or `"periods"` for a `tv` with breaks.
        label: The term's name in tables and messages.
        inner: The names of the ordinary terms inside it.
        positions: The positions of its coefficients.
        penalized: The positions of those that its penalty bears on.
        reach: For `s`, the least, median and greatest value of its column. For `tv`, the first and last time.
        curves: For `s`, its curved basis functions.
    """

    kind: str
    label: str
    inner: list[str]
    positions: list[int]
    penalized: list[int]
    reach: list[float]
    curves: CurvedBasis | None = None


@dataclass(frozen=True)
class Expansion:
    """The map from the matrix of the ordinary terms to the coefficients of a fit.

    Attributes:
        names: The name of each coefficient.
        sources: For each coefficient, the column of the ordinary matrix that it comes from.
        terms: The positions of each term's coefficients, by the term's name or label.
        smooths: The special terms.
    """

    names: list[str]
    sources: list[int]
    terms: dict[str, list[int]]
    smooths: list[Smooth]

    @classmethod
    def of_ordinary(cls, covariates: Covariates) -> "Expansion":
        """Return the expansion of a formula without special terms, in which each column is one coefficient."""
        sources = list(range(len(covariates.names)))
        return cls(names=covariates.names, sources=sources, terms=covariates.terms, smooths=[])

    def apply(self, x: np.ndarray, quietly: bool = False) -> np.ndarray:
        """Return a column for each coefficient, from the ordinary matrix. `quietly` is as in `bent`."""
        if not self.smooths:
            return x
        expanded = x[:, self.sources]
        for smooth in self.smooths:
            if smooth.curves is not None:
                values = expanded[:, smooth.positions[0]]
                expanded[:, smooth.positions] = smooth_columns(smooth, values, quietly)
        return expanded

    def outside(self, *kinds: str) -> list[int]:
        """Return the positions of the coefficients that belong to no special term of these kinds."""
        inside = {position for smooth in self.smooths if smooth.kind in kinds for position in smooth.positions}
        return [position for position in range(len(self.names)) if position not in inside]

    @property
    def ratios(self) -> list[int]:
        """The positions of the coefficients that are log ratios, which those of a spline are not."""
        return self.outside("tv", "s")

    @property
    def unpenalized(self) -> list[int]:
        """The positions of the coefficients of the terms that have no penalty."""
        return self.outside("tv", "s", "ridge")


class ExpandedTerms(NamedTuple):
    """All that the special terms of a formula add to a fit.

    Attributes:
        expansion: The map from the ordinary matrix to the coefficients.
        penalties: The penalty of each term that has one, with the prior on its λ, by the term's label.
        shapes: The function of time that each coefficient acts through, if there are `tv` terms.
    """

    expansion: Expansion
    penalties: dict[str, tuple[Penalty, Prior]]
    shapes: TimeShapes | None


def smooth_columns(smooth: Smooth, values: np.ndarray, quietly: bool = False) -> np.ndarray:
    """Return the columns of an `s` term at these values of its covariate: the values, and then the curved functions.

    Unless it is done `quietly`, values outside the range of the fit give a warning.
    """
    assert smooth.curves is not None
    if not quietly:
        low, high = smooth.curves.knots[[0, -1]]
        distances = np.abs(values - values.clip(low, high))
        n_outside = np.sum(distances > 1e-9 * (high - low))
        if n_outside:
            warn(
                f"{n_outside:,} of the values of {smooth.inner[0]} lie outside {low:g} to {high:g}, the range of the "
                f"fit. There {smooth.label} goes on as a straight line: that is extrapolation.",
                DataWarning,
            )
    return np.c_[values, smooth.curves.at(values)]


def expand(
    requests: tuple[Request, ...], covariates: Covariates, x: np.ndarray, weights: np.ndarray, events: Events
) -> ExpandedTerms:
    """Lay out the coefficients of a formula that has special terms, in the order of its ordinary terms.

    Args:
        requests: The special terms as they were written.
        covariates: The ordinary terms.
        x: Their matrix, for the rows or the measurements that have weight.
        weights: The weight of each row of `x`.
        events: The events of the sample.
    """
    request_of_term = {name: request for request in requests for name in request.inner}
    absorbed = request_of_term.keys() - covariates.terms.keys()
    if absorbed:
        label = request_of_term[min(absorbed)].label
        raise DataError(f"{label} is constant within each stratum, so the baselines absorb it.")

    expansion = Expansion(names=[], sources=[], terms={}, smooths=[])
    penalties = {}
    time_bases = []
    for name, columns in covariates.terms.items():
        request = request_of_term.get(name)
        if request is None:
            _append_term(expansion, name, columns, [""], covariates)
            continue
        if request.label in expansion.terms:
            # A ridge over several terms was laid out at the first of them.
            continue

        inner_columns = [covariates.terms[inner] for inner in request.inner]
        block = build_block(request, inner_columns, x, weights, events)
        block_columns = list(itertools.chain.from_iterable(inner_columns))
        positions = _append_term(expansion, request.label, block_columns, block.suffixes, covariates)

        penalized = []
        if block.penalty is not None:
            penalty = _placed_penalty(block.penalty, positions, request.smoothing)
            penalties[request.label] = (penalty, _prior_of(block, len(block_columns)))
            penalized = list(penalty.columns)
        if block.time_basis is not None:
            time_bases.append((block.time_basis, positions))
        smooth = Smooth(
            kind=block.kind,
            label=request.label,
            inner=list(request.inner),
            positions=positions,
            penalized=penalized,
            reach=block.reach,
            curves=block.curves,
        )
        expansion.smooths.append(smooth)

    shapes = time_shapes(time_bases, len(expansion.names)) if time_bases else None
    return ExpandedTerms(expansion=expansion, penalties=penalties, shapes=shapes)


def _append_term(
    expansion: Expansion, label: str, columns: list[int], suffixes: list[str], covariates: Covariates
) -> list[int]:
    """Add a term to an expansion, with a coefficient for each column and suffix. Return their positions."""
    first_position = len(expansion.names)
    for column in columns:
        for suffix in suffixes:
            expansion.names.append(covariates.names[column] + suffix)
            expansion.sources.append(column)
    expansion.terms[label] = list(range(first_position, len(expansion.names)))
    return expansion.terms[label]


def _placed_penalty(matrix: np.ndarray, positions: list[int], smoothing: float | None) -> Penalty:
    """Return a block's penalty on the coefficients of the fit, without those that it leaves free."""
    penalized = np.flatnonzero(np.diagonal(matrix))
    return Penalty(
        columns=[positions[index] for index in penalized],
        matrix=matrix[np.ix_(penalized, penalized)],
        smoothing=smoothing,
    )


def _prior_of(block: Block, n_columns: int) -> Prior:
    """Return the prior on a block's λ. Only that of a `tv` term differs from plain REML."""
    if block.time_basis is None:
        return Prior()
    return Prior(floor=n_columns * block.time_basis.prior_floor, extra=n_columns)
