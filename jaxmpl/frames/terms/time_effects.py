"""The functions of time through which a `tv(x)` term acts: one step for each period, or a cubic spline.

The spline is smooth on a scale `u` from 0 to 1 that mixes the share of the events with time itself. Its penalty is

    ∫ β''(u)² du  +  4 (β(1) - β(0))²

so that only a constant is free, and a steady trend costs less than a bend. Its λ has a prior that never takes
the effect for perfectly constant: by REML alone, a modest trend is often smoothed away, under too narrow a band.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmpl.hazards.time_shapes import TimeShapes

if TYPE_CHECKING:
    from scipy.interpolate import BSpline, PPoly

DEFAULT_KNOTS = 4

_DEGREE = 3

# The weight of the share of the events in the scale `u`. Time itself has the rest.
_SHARE_OF_EVENTS = 0.6

# The multiplier of the squared trend in the penalty.
_TREND_PENALTY = 4.0

# The prior's floor, in units of the penalty of the smoothest change that the events can just detect.
_PRIOR_FLOOR = 40.0

# Each event is spread over so many points of its interval.
_POINTS_PER_EVENT = 8

# Each interval between knots is integrated in so many cells.
_CELLS_PER_INTERVAL = 2


class Events(NamedTuple):
    """The events of a sample, which decide where an effect can be seen to change.

    Attributes:
        left, right: The ends of the interval of each row that had an event.
        weights: The weights of those rows.
        start: The time at which follow-up begins.
    """

    left: np.ndarray
    right: np.ndarray
    weights: np.ndarray
    start: float


class TimeBasis(NamedTuple):
    """The functions of time of one `tv` term. Each column of the term gets a coefficient for each function.

    Attributes:
        polynomials: The functions, which are constant after the last edge but one.
        roughness: The penalty on the square of each function's coefficient.
        prior_floor: The floor of the prior on λ, for one column of unit variance.
    """

    polynomials: "PPoly"
    roughness: np.ndarray
    prior_floor: float = 0.0


def step_basis(breaks: Sequence[float]) -> TimeBasis:
    """Return an indicator of each period that the breaks divide time into. They have no penalty."""
    from scipy.interpolate import PPoly

    n_periods = len(breaks) + 1
    edges = [0, *breaks, 2 * breaks[-1]]
    return TimeBasis(polynomials=PPoly(np.eye(n_periods)[None], edges), roughness=np.zeros(n_periods))


def spline_basis(events: Events, n_knots: int) -> TimeBasis:
    """Return a basis of cubic splines with so many interior knots.

    The first function is the constant. The others average zero over the events, are uncorrelated there, and reach
    about 1. They come in order from the smoothest.
    """
    from scipy.interpolate import BSpline

    event_times, masses = _spread_events(events)
    knots = _place_knots(events, event_times, masses, n_knots)
    padded_knots = np.pad(knots, _DEGREE, "edge")

    # Each column has the B-spline coefficients of one function. The penalty on a combination is its sum of squares.
    coefficients = np.linalg.pinv(_penalty_root(n_knots))

    # Centre the functions, and rotate them so that they are uncorrelated. Neither step changes the penalty.
    values = BSpline(padded_knots, coefficients, _DEGREE)(event_times)
    means = masses @ values
    covariance = ((values - means).T * masses) @ (values - means)
    variances, rotation = np.linalg.eigh(covariance)
    coefficients = (coefficients - means) @ rotation[:, ::-1]

    # Scale each function to start at or above zero, and to reach 1.
    values = BSpline(padded_knots, coefficients, _DEGREE)(np.union1d(knots, event_times))
    heights = np.abs(values).max(axis=0)
    coefficients = coefficients / np.where(coefficients[0] < 0, -heights, heights)

    constant = np.ones(len(coefficients))
    splines = BSpline(padded_knots, np.c_[constant, coefficients], _DEGREE)
    information_on_smoothest = events.weights.sum() * variances[-1]
    return TimeBasis(
        polynomials=_as_polynomials(splines, knots),
        roughness=np.append(0, heights**-2),
        prior_floor=_PRIOR_FLOOR / max(information_on_smoothest, 1e-3),
    )


def _spread_events(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Spread each event evenly over its interval. Return the distinct times, and the share of all events at each."""
    fractions = (np.arange(_POINTS_PER_EVENT) + 0.5) / _POINTS_PER_EVENT
    points = events.left + fractions[:, None] * (events.right - events.left)
    times, time_of_point = np.unique(points, return_inverse=True)
    weights = np.bincount(time_of_point.ravel(), np.tile(events.weights, _POINTS_PER_EVENT))
    return times, weights / (_POINTS_PER_EVENT * events.weights.sum())


def _place_knots(events: Events, event_times: np.ndarray, masses: np.ndarray, n_knots: int) -> np.ndarray:
    """Return knots that are evenly spaced on the scale `u`, from the start of follow-up to the last event."""
    times = np.unique(np.concatenate([[events.start], event_times, [events.right.max()]]))
    share_of_events = np.interp(times, event_times, np.cumsum(masses) - masses / 2, left=0, right=1)
    elapsed = times - times[0]
    duration = times[-1] - times[0]
    u = _SHARE_OF_EVENTS * share_of_events + (1 - _SHARE_OF_EVENTS) * elapsed / duration
    return np.interp(np.linspace(u[0], u[-1], n_knots + 2), u, times)


def _penalty_root(n_knots: int) -> np.ndarray:
    """Return the matrix `L` for which the penalty on a spline with the B-spline coefficients `c` is `|Lc|²`.

    Derivatives are differences of the coefficients, each of which stands at the Greville abscissa of its B-spline.
    """
    knots_in_u = np.pad(np.linspace(0, 1, n_knots + 2), 2, "edge")
    abscissae = np.convolve(knots_in_u, np.ones(_DEGREE) / _DEGREE, "valid")
    steps = np.diff(abscissae)
    slopes = np.diff(np.eye(len(abscissae)), axis=0) / steps[:, None]

    widths = (abscissae[2:] - abscissae[:-2]) / 2
    curvatures = np.diff(slopes, axis=0) / np.sqrt(widths)[:, None]
    trend = _TREND_PENALTY**0.5 * steps @ slopes
    return np.vstack([trend, curvatures])


def _as_polynomials(splines: "BSpline", knots: np.ndarray) -> "PPoly":
    """Return the splines as a cubic in each cell of the integration, and as a constant after the last knot."""
    from scipy.interpolate import PPoly

    cell_starts = np.linspace(knots[:-1], knots[1:], _CELLS_PER_INTERVAL, endpoint=False).T
    edges = np.append(cell_starts, knots[-1])
    # These are the Taylor coefficients at each edge. SciPy has the highest power first.
    cubics = np.array([splines(edges, power) / math.factorial(power) for power in (3, 2, 1, 0)])
    cubics[:_DEGREE, -1] = 0
    return PPoly(cubics, np.append(edges, 2 * edges[-1]))


def time_shapes(bases: Sequence[tuple[TimeBasis, list[int]]], n_coefficients: int) -> TimeShapes:
    """Return the shape in time of every coefficient of a fit, as polynomials between the edges of all the bases.

    Args:
        bases: The basis of each `tv` term, with the positions of the term's coefficients. Those run through all of
            the functions for one column, and then for the next.
        n_coefficients: The number of coefficients of the fit. Those of other terms get the constant shape 1.
    """
    edges = np.unique(np.concatenate([basis.polynomials.x[:-1] for basis, _ in bases]))
    n_powers = max(len(basis.polynomials.c) for basis, _ in bases)
    polynomials = np.zeros((len(edges), n_powers, n_coefficients))
    polynomials[:, 0] = 1

    for basis, positions in bases:
        functions = basis.polynomials
        first_edge = functions.x[0]
        n_columns = len(positions) // len(basis.roughness)
        for power in range(len(functions.c)):
            derivatives = functions(np.maximum(edges, first_edge), power)
            if power > 0:
                # Before its first edge, a function keeps its first value.
                derivatives = derivatives * (edges >= first_edge)[:, None]
            polynomials[:, power, positions] = np.tile(derivatives / math.factorial(power), n_columns)
    return TimeShapes(edges=edges, polynomials=polynomials)
