"""What each kind of special term makes of its ordinary columns: its coefficients, its penalty and its basis."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmpl.frames.terms import curved_basis, time_effects
from jaxmpl.frames.terms.curved_basis import CurvedBasis
from jaxmpl.frames.terms.syntax import Request
from jaxmpl.frames.terms.time_effects import Events, TimeBasis
from jaxmpl.runtime.errors import DataError


class Block(NamedTuple):
    """The block of coefficients of one special term, before it has a place among those of the fit.

    Attributes:
        kind: `"tv"`, `"periods"`, `"s"` or `"ridge"`.
        suffixes: Each ordinary column gets a coefficient for each of these, which ends the coefficient's name.
        penalty: The matrix of the penalty on all of the block's coefficients, if it has one.
        reach: The range that the term was fitted over, as in `Smooth`.
        time_basis: The functions of time of a `tv` term.
        curves: The curved functions of an `s` term.
    """

    kind: str
    suffixes: list[str]
    penalty: np.ndarray | None
    reach: list[float]
    time_basis: TimeBasis | None = None
    curves: CurvedBasis | None = None


def build_block(
    request: Request, inner_columns: list[list[int]], x: np.ndarray, weights: np.ndarray, events: Events
) -> Block:
    """Return the block of one special term.

    Args:
        request: The term as it was written.
        inner_columns: The positions in `x` of each ordinary term inside it. Only a ridge can have several.
        x: The matrix of the ordinary terms.
        weights: The weight of each row of `x`.
        events: The events of the sample.
    """
    if request.kind == "ridge":
        return _ridge_block(request, inner_columns, x, weights)
    columns = x[:, inner_columns[0]]
    if request.kind == "s":
        return _smooth_block(request, columns, weights)
    if request.breaks is not None:
        return _periods_block(request.label, request.breaks, events)
    return _time_varying_block(request, columns, weights, events)


def _ridge_block(request: Request, inner_columns: list[list[int]], x: np.ndarray, weights: np.ndarray) -> Block:
    """Return the block of `ridge(...)`. If it is scaled, each inner term is penalized through its covariance."""
    penalty = np.eye(sum(map(len, inner_columns)))
    if request.scale:
        start = 0
        for positions in inner_columns:
            stop = start + len(positions)
            columns = x[:, positions]
            # A constant column says nothing, and its penalty alone holds it at zero.
            if np.ptp(columns, axis=0).all():
                penalty[start:stop, start:stop] = _covariance(columns, weights)
            start = stop
    return Block(kind="ridge", suffixes=[""], penalty=penalty, reach=[])


def _smooth_block(request: Request, columns: np.ndarray, weights: np.ndarray) -> Block:
    """Return the block of `s(x)`: a straight line that is free, and curved functions that are penalized."""
    if columns.shape[1] > 1 or len(curved_basis.distinct_values(columns)) < 3:
        raise DataError(
            f"{request.label} needs one column of numbers with at least three values. "
            f"A factor has no curve to smooth: write {request.inner[0]} alone."
        )
    values = columns[:, 0]
    has_default_options = request.knots is None and request.smoothing is None
    basis = curved_basis.place_curves(
        values, request.knots or curved_basis.DEFAULT_KNOTS, isolating=has_default_options
    )

    n_curves = basis.values.shape[1]
    bend_suffixes = [f"[bend {number}]" for number in range(1, n_curves + 1)]
    return Block(
        kind="s",
        suffixes=["[line]", *bend_suffixes],
        penalty=np.diag([0.0] + [1.0] * n_curves),
        reach=np.quantile(values, [0, 0.5, 1], weights=weights, method="inverted_cdf").tolist(),
        curves=basis,
    )


def _periods_block(label: str, breaks: tuple[float, ...], events: Events) -> Block:
    """Return the block of `tv(x, breaks=...)`, which has a free coefficient for each period."""
    suffixes = []
    for start, end in pairwise([0, *breaks, np.inf]):
        suffix = f" ({start:g}, {end:g}]" if end < np.inf else f" after {start:g}"
        # A period holds its end but not its start, except that the first holds time 0.
        may_be_after_start = (events.right > start) | (start == 0)
        may_be_by_end = (events.left < end) | (events.right <= end)
        if not np.any(may_be_after_start & may_be_by_end):
            raise DataError(
                f"In {label}, no event can lie in the period{suffix}, so it has no effect to estimate. "
                f"The events lie between {events.left.min():g} and {events.right.max():g}. Move or remove a break."
            )
        suffixes.append(suffix)

    return Block(
        kind="periods",
        suffixes=suffixes,
        penalty=None,
        reach=[events.start, float(events.right.max())],
        time_basis=time_effects.step_basis(breaks),
    )


def _time_varying_block(request: Request, columns: np.ndarray, weights: np.ndarray, events: Events) -> Block:
    """Return the block of a smooth `tv(x)`: a mean effect that is free, and changes in time that are penalized."""
    last_event = float(events.right.max())
    if last_event <= events.start:
        raise DataError(f"{request.label} cannot be fitted: every event is at the start of follow-up.")
    basis = time_effects.spline_basis(events, request.knots or time_effects.DEFAULT_KNOTS)

    change_suffixes = [f"[change {number}]" for number in range(1, len(basis.roughness))]
    return Block(
        kind="tv",
        suffixes=["[mean]", *change_suffixes],
        penalty=np.kron(_covariance(columns, weights), np.diag(basis.roughness)),
        reach=[events.start, last_event],
        time_basis=basis,
    )


def _covariance(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted covariance of a term's columns.

    A penalty through it depends neither on units nor on a reference level.
    """
    centred = x - weights @ x / weights.sum()
    return (centred.T * weights) @ centred / weights.sum()
