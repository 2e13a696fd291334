"""Penalties: on the roughness of the baseline, and on the coefficients."""

import numbers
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
    """The roughness `w'Rw`, summed over the strata, where `R` is `basis.roughness()` and `w` is `basis.penalized(θ)`.

    For the basis of a default fit, `w` is the logarithm of each spline's height. For any other, it is `θ` itself.
    """
    theta = jnp.asarray(theta)
    if theta.ndim == 0 or theta.shape[-1] % basis.size:
        raise DataError(f"`theta` has shape {theta.shape}, but the basis has {basis.size} functions.")
    return jnp.sum((basis.penalized(theta.reshape(-1, basis.size)) @ basis.roughness_root().T) ** 2)


def checked_smoothing(smoothing: Any) -> Any:
    """A given λ, as an array. A traced one is checked by the fit, which gives a status."""
    value = as_float(smoothing, "smoothing")
    if value.ndim or not (is_traced(value) or 0 <= value < np.inf):
        raise DataError(f"`smoothing` must be one finite number that is not negative, not {smoothing!r}.")
    return value


class Penalty(eqx.Module):
    """Subtracts `λ b'Sb` from the log-likelihood, where `b` is `beta[columns]` and `S` is `matrix`.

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
        self.matrix = matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        self.columns = _checked_columns(columns, len(matrix))
        if matrix.shape != (len(self.columns),) * 2:
            raise DataError(f"`matrix` has shape {matrix.shape}, but must be square, for {len(self.columns)} columns.")
        self.smoothing = None if smoothing is None else checked_smoothing(smoothing)
        if not is_traced(matrix) and not np.isfinite(matrix_root(matrix)).all():
            raise DataError("`matrix` must be finite and symmetric, with no negative eigenvalue, and not all zero.")


def _checked_columns(columns: Any, count: int) -> tuple[int, ...]:
    if isinstance(columns, slice):
        start, step = columns.start or 0, columns.step or 1
        columns = range(start, start + count * step if columns.stop is None else columns.stop, step)
    if is_traced(columns):
        raise DataError("`columns` fixes the shape of the penalty, so it cannot be traced. Give a list or a range.")
    found = np.atleast_1d(np.asarray(columns))
    found = np.flatnonzero(found) if found.dtype == bool and found.ndim == 1 else found
    if found.ndim != 1 or not len(found) or found.dtype.kind not in "iu" or found.min() < 0:
        raise DataError(f"`columns` must list positions among the columns of `x`, counted from 0; not {columns!r}.")
    if len(set(found.tolist())) < len(found):
        raise DataError(f"`columns` lists a column twice: {found.tolist()}.")
    return tuple(found.tolist())


def checked_penalties(penalties: Any) -> tuple[Penalty, ...]:
    """One penalty, several, or `None`."""
    listed = () if penalties is None else [penalties] if isinstance(penalties, Penalty | numbers.Number) else penalties
    if not isinstance(listed, list | tuple) or not all(isinstance(item, Penalty) for item in listed):
        raise DataError(f"`penalties` must be a list of jaxmpl.Penalty, not {penalties!r}.")
    return tuple(listed)


def check_columns(supports: Iterable[tuple[int, ...]], terms: int) -> None:
    """Raise `DataError` if a penalty is on a column that the data lack."""
    for index, columns in enumerate(supports):
        if max(columns) >= terms:
            raise DataError(f"Penalty {index} is on column {max(columns)}, but `x` has {terms} columns, from 0.")


@np.errstate(invalid="ignore")
@lenient
def matrix_root(matrix: Float[Array, "columns columns"]) -> Any:
    """An `L` with `L'L = matrix`, or NaN if there is none. It has as many rows as the rank, and if traced, zeros."""
    xp, eps = namespace(matrix), jnp.finfo(matrix.dtype).eps
    fixed = lax.stop_gradient(matrix) if is_traced(matrix) else matrix
    # With a unit diagonal, the units of the columns cannot pass for a lack of rank.
    diagonal = xp.diagonal(fixed)
    scale = xp.sqrt(xp.where(diagonal > 0, diagonal, xp.where(xp.any(diagonal > 0), diagonal.max(), 1)))
    unit = fixed / scale / scale[:, None]
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(unit), unit, 0))
    slack = max(eps**0.75, 1e-6) * values[-1]
    valid = (values[-1] > 0) & (values[0] >= -slack) & xp.all(xp.abs(unit - unit.T) <= slack)
    # A negative eigenvalue shows how much the matrix was rounded.
    kept = values > xp.maximum(eps**0.75 * values[-1], -4 * values[0])
    if xp is np:
        return (np.sqrt(values * kept)[:, None] * vectors.T * scale)[kept] if valid else np.full_like(matrix, np.nan)
    # Eigenvectors have no derivative where eigenvalues repeat, as a ridge's do. This factor has, at a constant rank.
    directions = vectors * kept / scale[:, None]
    across = directions.T @ (matrix + matrix.T) / 2
    factor = jnp.linalg.cholesky(across @ directions + jnp.diag(~kept).astype(matrix.dtype))
    return jnp.where(valid, solve_triangular(factor, across, lower=True), jnp.nan)
