"""Square roots of Gram matrices, by Gauss-Legendre quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.runtime import loops


def gram_root(
    functions: Callable[[Float[Array, " times"]], Float[Array, "times bases"]],
    edges: Float[Array, " edges"],
    nodes: int,
) -> Float[Array, "bases bases"]:
    """Return a triangular `L` with `L'L = ∫ f f'`, from `nodes` points on each panel between `edges`.

    Orthogonalizing the samples, rather than factoring their Gram matrix, keeps the small
    eigenvalues: those are the smooth shapes that the penalty must leave alone.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    points = points.astype(edges.dtype)
    weights = weights.astype(edges.dtype)
    half_widths = jnp.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half_widths * (1 + points)).ravel()
    samples = functions(times).T
    return triangular_factor(samples * _safe_sqrt((half_widths * weights).ravel()))


def triangular_factor(columns: Float[Array, "count length"]) -> Float[Array, "count count"]:
    """Return a triangular `L` with `L'L = columns @ columns.T`, by modified Gram-Schmidt."""
    # Without this scale, squares of curvatures leave the range of float32 when time is in seconds.
    scale = lax.stop_gradient(jnp.max(jnp.abs(columns)))
    scale = jnp.where(scale > 0, scale, 1)
    indices = jnp.arange(len(columns))

    def project_out(remainder: Array, k: Array) -> tuple[Array, Array]:
        length = _safe_sqrt(remainder[k] @ remainder[k])
        direction = remainder[k] / jnp.where(length > 0, length, 1)
        row = jnp.where(indices >= k, remainder @ direction, 0)
        return remainder - row[:, None] * direction, row

    _, rows = loops.scan(project_out, columns / scale, indices)
    return scale * rows


def _safe_sqrt(value: Array) -> Array:
    """Return the square root, with a derivative of zero at zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)
