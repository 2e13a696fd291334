"""The placing of a named basis on the observed times, with its knots at their quantiles."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.epanechnikov import Epanechnikov
from jaxmpl.basis.gaussian import Gaussian, neighbour_gaps
from jaxmpl.basis.mspline import MSpline
from jaxmpl.basis.piecewise import PiecewiseConstant
from jaxmpl.basis.quantiles import weighted_quantiles

BASIS_NAMES = ("mspline", "gaussian", "piecewise", "epanechnikov", "gaussian-paper", "gaussian-authors")

# These are the paper's ζ: the percentage of the times within two widths of an interior and of a boundary knot.
_INTERIOR_COVER = 35
_BOUNDARY_COVER = 40


def default_knot_count(n: float) -> int:
    """Return the number of interior knots for `n` subjects: the cube root, rounded up, from 5 to 20."""
    # Rounding error must not lift the root of a perfect cube to the next number.
    cube_root = math.ceil(n ** (1 / 3) - 1e-9)
    return min(max(cube_root, 5), 20)


def quantile_knots(
    times: Float[Array, " points"], weights: Float[Array, " points"], first: Float[Array, ""], count: int
) -> Float[Array, " knots"]:
    """Return distinct knots: `first`, then `count` of them at equal quantiles of `times`, then the largest time."""
    last = jnp.max(jnp.where(weights > 0, times, first))
    if count == 0:
        return jnp.stack([first, last])
    numerators = jnp.arange(1, count + 1, dtype=times.dtype)
    interior = weighted_quantiles(times[None], weights, numerators, count + 1)
    return _spread_ties(jnp.concatenate([first[None], interior, last[None]]))


def _spread_ties(knots: Float[Array, " knots"]) -> Float[Array, " knots"]:
    """Keep the last of each run of equal knots, and space the others evenly before it."""
    index = np.arange(len(knots))
    # Times that differ only by rounding, such as 0.1 + 0.2 and 0.3, are one visit.
    least_gap = jnp.finfo(knots.dtype).eps ** 0.6 * knots
    is_distinct = (jnp.roll(knots, -1) - knots > least_gap) & (knots - knots[0] > least_gap)
    stays = is_distinct | (index == 0) | (index == index[-1])

    # Each knot is interpolated between the nearest ones that stay, on its two sides.
    before = jnp.max(jnp.where(stays & (index <= index[:, None]), index, 0), axis=1)
    after = jnp.min(jnp.where(stays & (index >= index[:, None]), index, index[-1]), axis=1)
    share = (index - before).astype(knots.dtype) / jnp.maximum(after - before, 1).astype(knots.dtype)
    return knots[before] + share * (knots[after] - knots[before])


def named_basis(
    name: str,
    knots: Float[Array, " knots"],
    order: int,
    times: Float[Array, " points"],
    weights: Float[Array, " points"],
) -> Basis:
    """Return the basis called `name`, on these knots. Only the Gaussian looks at the times, for its widths."""
    if name.startswith("gaussian"):
        return Gaussian(knots, _gaussian_widths(name, knots, times, weights))
    if name == "piecewise":
        return PiecewiseConstant(knots)
    basis_class = {"mspline": MSpline, "epanechnikov": Epanechnikov}[name]
    return basis_class(knots, order)


def _gaussian_widths(name: str, knots: Array, times: Array, weights: Array) -> Float[Array, " knots"]:
    """Return the widths by the paper's rule, as the Gaussian basis of this `name` varies it at the boundaries."""
    cover = np.full(len(knots), _INTERIOR_COVER)
    cover[[0, -1]] = _BOUNDARY_COVER
    distances = jnp.abs(times - knots[:, None])
    reach = weighted_quantiles(distances, weights, jnp.asarray(cover, times.dtype), 100)
    # Heavy ties at a knot would leave it no width at all.
    before, after = neighbour_gaps(knots)
    nearest_gap = jnp.minimum(before, after)
    reach = jnp.where(reach < nearest_gap, nearest_gap, reach)

    widths_in_reach = jnp.full_like(knots, 2)
    if name == "gaussian":
        # At the paper's two widths, the hazard cannot rise more than e²-fold over the last 40% of the times.
        widths_in_reach = widths_in_reach.at[-1].set(3)
    widths = reach / widths_in_reach
    if name == "gaussian-authors":
        # The authors' R package takes the boundary's ζ as a share of the range, within three widths.
        boundary_width = _BOUNDARY_COVER / 100 * (knots[-1] - knots[0]) / 3
        widths = widths.at[np.array([0, -1])].set(boundary_width)
    return widths
