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
    """A triangular `L` with `L'L = ∫ f f'`, from `nodes` points on each panel between `edges`.

    Orthogonalizing the samples, rather than factoring their Gram matrix, keeps the small
    eigenvalues: those are the smooth shapes that the penalty must leave alone.
    """
    points, weights = (part.astype(edges.dtype) for part in np.polynomial.legendre.leggauss(nodes))
    half = jnp.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half * (1 + points)).ravel()
    return triangular_factor(functions(times).T * _root((half * weights).ravel()))


def triangular_factor(columns: Float[Array, "count length"]) -> Float[Array, "count count"]:
    """A triangular `L` with `L'L = columns @ columns.T`, by modified Gram-Schmidt."""
    # Squares of curvatures leave the range of float32 when time is in seconds.
    size = lax.stop_gradient(jnp.max(jnp.abs(columns)))
    size = jnp.where(size > 0, size, 1)
    index = jnp.arange(len(columns))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        length = _root(rest[k] @ rest[k])
        direction = rest[k] / jnp.where(length > 0, length, 1)
        row = jnp.where(index >= k, rest @ direction, 0)
        return rest - row[:, None] * direction, row

    return size * loops.scan(eliminate, columns / size, index)[1]


def _root(value: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)
