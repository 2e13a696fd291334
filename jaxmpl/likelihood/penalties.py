"""A fit penalizes the roughness of the baseline, and may also penalize the coefficients."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.runtime.arrays import as_float, is_traced, lenient, namespace
from jaxmpl.runtime.errors import DataError


@lenient
def penalty(theta: Float[ArrayLike, "*strata bases"], basis: Basis) -> Float[Array, ""]:
    """Return the roughness `w'Rw`, summed over the strata.

    Here `R` is `basis.roughness()`, and `w` is `basis.penalized(θ)`.
    For the basis of a default fit, `w` is the logarithm of each spline's height. For any other, it is `θ` itself.
    """
    theta = jnp.asarray(theta)
    if theta.ndim == 0 or theta.shape[-1] % basis.size:
        raise DataError(f"`theta` has shape {theta.shape}, but the basis has {basis.size} functions.")
    penalized = basis.penalized(theta.reshape(-1, basis.size))
    contrasts = penalized @ basis.roughness_root().T
    return jnp.sum(contrasts**2)


def checked_smoothing(smoothing: Any) -> Any:
    """Return a given λ as an array. A traced one is left for the fit to check, which gives a status."""
    value = as_float(smoothing, "smoothing")
    if value.ndim or not (is_traced(value) or 0 <= value < np.inf):
        raise DataError(f"`smoothing` must be one finite number that is not negative, not {smoothing!r}.")
    return value


class Penalty(eqx.Module):
    """A penalty subtracts `λ b'Sb` from the log-likelihood, where `b` is `beta[columns]` and `S` is `matrix`.

    Args:
        columns: Positions among the columns of `x`, from 0; or a slice, or a mask.
        matrix: Symmetric, with no negative eigenvalue, and in the units of those columns. The identity is a ridge.
        smoothing: λ. By default it is chosen from the data, together with the baseline's.
    """

    columns: tuple[int, ...] = eqx.field(static=True)
    matrix: Float[Array, "columns columns"]
    smoothing: Float[Array, ""] | None

    def __init__(self, columns: Any, matrix: Any, smoothing: Any = None) -> None:
        matrix = as_float(matrix, "matrix")
        if matrix.size == 1:
            matrix = matrix.reshape(1, 1)
        self.matrix = matrix
        self.columns = _checked_columns(columns, len(matrix))
        if matrix.shape != (len(self.columns),) * 2:
            raise DataError(f"`matrix` has shape {matrix.shape}, but must be square, for {len(self.columns)} columns.")
        self.smoothing = None if smoothing is None else checked_smoothing(smoothing)
        if not is_traced(matrix) and not np.isfinite(matrix_root(matrix)).all():
            raise DataError("`matrix` must be finite and symmetric, with no negative eigenvalue, and not all zero.")


def _checked_columns(columns: Any, count: int) -> tuple[int, ...]:
    """Return the positions that a list, a mask or a slice names. A slice with no end names `count` of them."""
    if isinstance(columns, slice):
        start = columns.start or 0
        step = columns.step or 1
        stop = start + count * step if columns.stop is None else columns.stop
        columns = range(start, stop, step)
    if is_traced(columns):
        raise DataError("`columns` fixes the shape of the penalty, so it cannot be traced. Give a list or a range.")
    positions = np.atleast_1d(np.asarray(columns))
    if positions.dtype == bool and positions.ndim == 1:
        positions = np.flatnonzero(positions)
    if positions.ndim != 1 or not len(positions) or positions.dtype.kind not in "iu" or positions.min() < 0:
        raise DataError(f"`columns` must list positions among the columns of `x`, counted from 0; not {columns!r}.")
    if len(set(positions.tolist())) < len(positions):
        raise DataError(f"`columns` lists a column twice: {positions.tolist()}.")
    return tuple(positions.tolist())


def checked_penalties(penalties: object) -> tuple[Penalty, ...]:
    """Return the penalties as a tuple. The argument may be one penalty, several, or `None`."""
    if penalties is None:
        return ()
    if isinstance(penalties, Penalty):
        return (penalties,)
    if not isinstance(penalties, list | tuple) or not all(isinstance(item, Penalty) for item in penalties):
        raise DataError(f"`penalties` must be a list of jaxmpl.Penalty, not {penalties!r}.")
    return tuple(penalties)


def check_columns(supports: Iterable[tuple[int, ...]], terms: int) -> None:
    """Raise `DataError` if a penalty is on a column that the data lack."""
    for index, columns in enumerate(supports):
        if max(columns) >= terms:
            raise DataError(f"Penalty {index} is on column {max(columns)}, but `x` has {terms} columns, from 0.")


@np.errstate(invalid="ignore")
@lenient
def matrix_root(matrix: Float[Array, "columns columns"]) -> Any:
    """Return an `L` with `L'L = matrix`, or NaN if there is none.

    `L` has as many rows as the matrix has rank. If the matrix is traced, rows of zeros make `L` square.
    """
    xp = namespace(matrix)
    eps = jnp.finfo(matrix.dtype).eps
    constant = lax.stop_gradient(matrix) if is_traced(matrix) else matrix

    # With a unit diagonal, the units of the columns cannot pass for a lack of rank.
    diagonal = xp.diagonal(constant)
    fallback = xp.where(xp.any(diagonal > 0), diagonal.max(), 1)
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, fallback))
    scaled = constant / scale / scale[:, None]
    eigenvalues, eigenvectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0))

    slack = max(eps**0.75, 1e-6) * eigenvalues[-1]
    is_semidefinite = (eigenvalues[-1] > 0) & (eigenvalues[0] >= -slack)
    is_symmetric = xp.all(xp.abs(scaled - scaled.T) <= slack)
    has_root = is_semidefinite & is_symmetric
    # A negative eigenvalue shows how much the matrix was rounded.
    is_positive = eigenvalues > xp.maximum(eps**0.75 * eigenvalues[-1], -4 * eigenvalues[0])

    if xp is np:
        if not has_root:
            return np.full_like(matrix, np.nan)
        root = np.sqrt(eigenvalues * is_positive)[:, None] * eigenvectors.T * scale
        return root[is_positive]

    # Eigenvectors have no derivative where eigenvalues repeat, as a ridge's do. This factor has, at a constant rank.
    directions = eigenvectors * is_positive / scale[:, None]
    projected = directions.T @ (matrix + matrix.T) / 2
    factor = jnp.linalg.cholesky(projected @ directions + jnp.diag(~is_positive).astype(matrix.dtype))
    return jnp.where(has_root, solve_triangular(factor, projected, lower=True), jnp.nan)
