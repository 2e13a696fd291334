"""The shapes in time of `tv(x)`: one step for each period, or a cubic spline.

The spline is smooth on a scale `u` from 0 to 1 that mixes the share of the events with time itself. Its penalty is

    ∫ β''(u)² du  +  4 (β(1) - β(0))²

so that only a constant is free, and a steady trend costs less than a bend. Its λ has a prior that never takes
the effect for perfectly constant: by REML alone, a modest trend is often smoothed away, under too narrow a band.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmpl.likelihood.time_shapes import TimeShapes

DEFAULT_KNOTS = 4

_SHARE_OF_EVENTS, _TREND = 0.6, 4.0

# The prior's floor, in units of the penalty of the smoothest change that the events can just detect.
_FLOOR = 40.0

# Each event is spread over so many points of its interval, and each knot interval is integrated in so many cells.
_POINTS, _CELLS = 8, 2


class Events(NamedTuple):
    """The intervals of the rows that had one, and the time at which follow-up begins."""

    left: np.ndarray
    right: np.ndarray
    weights: np.ndarray
    start: float


class Waves(NamedTuple):
    """Functions of time, as a SciPy `PPoly` that is constant after its last edge but one; and each one's penalty.

    `floor` is that of the prior on λ, for one column of unit variance.
    """

    polynomials: Any
    roughness: np.ndarray
    floor: float = 0.0


def steps(breaks: Sequence[float]) -> Waves:
    """An indicator of each period."""
    from scipy.interpolate import PPoly

    count = len(breaks) + 1
    return Waves(PPoly(np.eye(count)[None], [0, *breaks, 2 * breaks[-1]]), np.zeros(count))


def spline(events: Events, count: int) -> Waves:
    """The constant, then functions that average zero over the events, and reach about 1."""
    from scipy.interpolate import BSpline, PPoly

    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    points, inverse = np.unique(events.left + shares[:, None] * (events.right - events.left), return_inverse=True)
    mass = np.bincount(inverse.ravel(), np.tile(events.weights, _POINTS)) / (_POINTS * events.weights.sum())
    times = np.unique(np.concatenate([[events.start], points, [events.right.max()]]))
    happened = np.interp(times, points, np.cumsum(mass) - mass / 2, 0, 1)
    scale = _SHARE_OF_EVENTS * happened + (1 - _SHARE_OF_EVENTS) * (times - times[0]) / (times[-1] - times[0])
    knots = np.interp(np.linspace(scale[0], scale[-1], count + 2), scale, times)

    padded, size = np.pad(knots, 3, "edge"), count + 4
    centres = np.convolve(np.pad(np.linspace(0, 1, count + 2), 2, "edge"), np.ones(3) / 3, "valid")
    slopes = np.diff(np.eye(size), axis=0) / np.diff(centres)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((centres[2:] - centres[:-2]) / 2)[:, None]
    root = np.vstack([_TREND**0.5 * np.diff(centres) @ slopes, bends])

    # Coefficients whose sum of squares is the penalty, turned so that their functions are uncorrelated.
    coefficients = np.linalg.pinv(root)
    values = BSpline(padded, coefficients, 3)(points)
    mean = mass @ values
    variances, rotation = np.linalg.eigh(((values - mean).T * mass) @ (values - mean))
    coefficients = (coefficients - mean) @ rotation[:, ::-1]
    reach = np.abs(BSpline(padded, coefficients, 3)(np.union1d(knots, points))).max(axis=0)
    curves = BSpline(padded, np.c_[np.ones(size), coefficients / np.where(coefficients[0] < 0, -reach, reach)], 3)

    edges = np.append(np.linspace(knots[:-1], knots[1:], _CELLS, endpoint=False).T, knots[-1])
    cubics = np.array([curves(edges, power) / factorial for power, factorial in ((3, 6), (2, 2), (1, 1), (0, 1))])
    cubics[:3, -1] = 0
    return Waves(
        PPoly(cubics, np.append(edges, 2 * edges[-1])),
        np.append(0, reach**-2),
        _FLOOR / max(events.weights.sum() * variances[-1], 1e-3),
    )


def time_shapes(waves: Sequence[tuple[Waves, list[int]]], terms: int) -> TimeShapes:
    """On the edges of them all. Each comes with its coefficients: its functions for one column, then for the next."""
    edges = np.unique(np.concatenate([own.polynomials.x[:-1] for own, _ in waves]))
    polynomials = np.zeros((len(edges), max(len(own.polynomials.c) for own, _ in waves), terms))
    polynomials[:, 0] = 1
    for (curves, roughness, _), positions in waves:
        for power, factorial in enumerate((1, 1, 2, 6)[: len(curves.c)]):
            values = curves(np.maximum(edges, curves.x[0]), power) * ((edges >= curves.x[0]) | (power == 0))[:, None]
            polynomials[:, power, positions] = np.tile(values / factorial, len(positions) // len(roughness))
    return TimeShapes(edges, polynomials)
