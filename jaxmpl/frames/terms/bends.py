"""The columns of `s(x)`: a natural cubic spline, less the straight line that the ordinary term already is.

The penalty is `∫ f''²`, with `x` measured in its range. The columns are scaled so that it is their sum of squares.
"""

from typing import NamedTuple

import numpy as np

from jaxmpl.frames.remoteness import FAR, remoteness

DEFAULT_KNOTS = 8


class Bends(NamedTuple):
    """Each column is the natural spline through its `values` at the `knots`, and goes on straight beyond them."""

    knots: np.ndarray
    values: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        """A row for each `x`."""
        from scipy.interpolate import CubicSpline

        spline, inside = CubicSpline(self.knots, self.values, bc_type="natural"), x.clip(*self.knots[[0, -1]])
        return spline(inside) + (0 if (inside == x).all() else (x - inside)[:, None] * spline(inside, 1))


def place_bends(x: np.ndarray, count: int, isolating: bool = False) -> Bends:
    """On quantiles of the distinct values, of which there must be three. Among those, the columns are uncorrelated.

    If it is `isolating`, far values get pieces of their own, so that they do not bend the curve among the others.
    """
    distinct = distinct_values(x)
    knots = np.quantile(distinct, np.linspace(0, 1, min(count + 2, len(distinct))))
    if isolating:
        knots = distinct_values(np.append(knots, _beside_far_values(np.sort(x))))
    unit = (knots - knots[0]) / (knots[-1] - knots[0])
    # The unknowns are the second derivatives at the interior knots, between which they are straight.
    gaps, hats = np.diff(unit)[:, None], np.eye(len(knots))[:, 1:-1]
    slopes = np.cumsum(gaps * (hats[:-1] + hats[1:]) / 2, axis=0)
    rises = gaps * slopes - gaps**2 * (hats[:-1] + 2 * hats[1:]) / 6
    ends = hats[:-1].T @ (gaps * hats[:-1]) + hats[1:].T @ (gaps * hats[1:])
    across = hats[:-1].T @ (gaps * hats[1:])
    root = np.linalg.cholesky(ends / 3 + (across + across.T) / 6)
    values = np.linalg.solve(root, np.vstack([0 * hats[:1], np.cumsum(rises, axis=0)]).T).T

    some = np.union1d(distinct[:: 1 + len(distinct) // 2000], knots)
    lines = np.vander((np.append(knots, some) - knots[0]) / (knots[-1] - knots[0]), 2)
    columns = Bends(knots, values).at(some)
    straight = np.linalg.lstsq(lines[len(knots) :], columns)[0]
    rotation = np.linalg.svd(columns - lines[len(knots) :] @ straight, full_matrices=False)[2]
    values = (values - lines[: len(knots)] @ straight) @ rotation.T
    return Bends(knots, values * np.where(values[0] < 0, -1, 1))


def _beside_far_values(ordered: np.ndarray) -> np.ndarray:
    """The two values on either side of each place where those that are far begin."""
    places = np.flatnonzero(np.diff(remoteness(ordered[:, None])[:, 0] > FAR))
    return ordered[np.append(places, places + 1)]


def distinct_values(x: np.ndarray) -> np.ndarray:
    """Those that differ only by rounding count as one."""
    values = np.unique(x)
    return values[np.append(True, np.diff(values) > 1e-9 * (values[-1] - values[0]))]
