"""The curved columns of a smooth term `s(x)`.

`s(x)` is a natural cubic spline. Its straight line is the ordinary term `x`, so this module builds only the rest: the
basis functions that bend, which a fit's summary calls `[bend 1]`, `[bend 2]` and so on.

The penalty is `∫ f''²`, with `x` measured in its range. The columns are scaled so that the penalty is the sum of the
squares of their coefficients.
"""

from typing import NamedTuple

import numpy as np

from jaxmpl.frames.remoteness import FAR, remoteness

DEFAULT_KNOTS = 8

# The columns are made uncorrelated over about so many of the distinct values.
_VALUES_LOOKED_AT = 2000


class CurvedBasis(NamedTuple):
    """The curved basis functions of one `s` term. Each is a natural cubic spline, and is straight beyond the knots.

    Attributes:
        knots: The knots, including the two at the ends of the range.
        values: A row for each knot and a column for each function, which is the spline through those values.
    """

    knots: np.ndarray
    values: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the values of the functions, with a row for each `x`."""
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.knots, self.values, bc_type="natural")
        inside = x.clip(self.knots[0], self.knots[-1])
        extrapolation = 0
        if (inside != x).any():
            extrapolation = (x - inside)[:, None] * spline(inside, nu=1)
        return spline(inside) + extrapolation


def place_curves(x: np.ndarray, count: int, isolating: bool = False) -> CurvedBasis:
    """Return the curved basis functions for a covariate, which must have at least three distinct values.

    The knots are at quantiles of the distinct values. Over those values, the functions are uncorrelated with each
    other and with the straight line.

    Args:
        x: The values of the covariate.
        count: The number of interior knots. There are fewer if the distinct values are too few.
        isolating: Whether far values get pieces of their own, so that they do not bend the curve among the others.
    """
    distinct = distinct_values(x)
    n_knots = min(count + 2, len(distinct))
    knots = np.quantile(distinct, np.linspace(0, 1, n_knots))
    if isolating:
        knots = distinct_values(np.append(knots, _beside_far_values(np.sort(x))))

    curves = CurvedBasis(knots=knots, values=_splines_of_unit_roughness(knots))
    points = np.union1d(distinct[:: 1 + len(distinct) // _VALUES_LOOKED_AT], knots)
    values = _decorrelated_values(curves, points)

    # A rotation leaves each function's sign open. Fix it, so that every machine gives the same coefficients.
    signs = np.where(values[0] < 0, -1, 1)
    return CurvedBasis(knots=knots, values=values * signs)


def _in_unit_range(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Rescale `x` so that the first knot is at 0 and the last at 1."""
    return (x - knots[0]) / (knots[-1] - knots[0])


def _splines_of_unit_roughness(knots: np.ndarray) -> np.ndarray:
    """Return the values at the knots of natural splines for which the penalty's matrix is the identity."""
    widths = np.diff(_in_unit_range(knots, knots))[:, None]

    # The unknowns are the second derivatives at the interior knots, between which they are straight. So start with
    # a spline for each interior knot, whose second derivative is 1 there and 0 at every other knot.
    curvature = np.eye(len(knots))[:, 1:-1]
    at_start = curvature[:-1]
    at_end = curvature[1:]

    # Integrate twice over each interval between knots, from a value and a slope of zero.
    slopes = np.cumsum(widths * (at_start + at_end) / 2, axis=0)
    rises = widths * slopes - widths**2 * (at_start + 2 * at_end) / 6
    values = np.vstack([np.zeros_like(curvature[:1]), np.cumsum(rises, axis=0)])

    # Over a width h, the square of a line from a to b has the integral h (a² + ab + b²) / 3.
    squares = at_start.T @ (widths * at_start) + at_end.T @ (widths * at_end)
    cross_products = at_start.T @ (widths * at_end)
    roughness = squares / 3 + (cross_products + cross_products.T) / 6
    return np.linalg.solve(np.linalg.cholesky(roughness), values.T).T


def _decorrelated_values(curves: CurvedBasis, points: np.ndarray) -> np.ndarray:
    """Return the values at the knots of functions that are orthogonal, over `points`, to lines and to each other.

    Neither subtracting a line nor rotating the functions changes the penalty.
    """
    lines_at_points = np.vander(_in_unit_range(points, curves.knots), 2)
    lines_at_knots = np.vander(_in_unit_range(curves.knots, curves.knots), 2)

    columns = curves.at(points)
    best_lines = np.linalg.lstsq(lines_at_points, columns)[0]
    _, _, rotation = np.linalg.svd(columns - lines_at_points @ best_lines, full_matrices=False)
    return (curves.values - lines_at_knots @ best_lines) @ rotation.T


def _beside_far_values(ordered: np.ndarray) -> np.ndarray:
    """Return the two sorted values on either side of each gap between the far values and the others."""
    is_far = remoteness(ordered[:, None])[:, 0] > FAR
    before_gap = np.flatnonzero(np.diff(is_far))
    return ordered[np.append(before_gap, before_gap + 1)]


def distinct_values(x: np.ndarray) -> np.ndarray:
    """Return the distinct values in order. Those that differ only by rounding error count as one."""
    values = np.unique(x)
    is_new = np.diff(values) > 1e-9 * (values[-1] - values[0])
    return values[np.append(True, is_new)]
