"""The delta method. An answer is carried along with its gradient in the parameters, which gives its variance.

Each answer is an elementwise function of a few scalars, which autodiff differentiates, and each scalar is linear in one
block of the parameters. The gradient is kept as those two factors. Multiplied out, it would take as much memory as the
answer for every parameter.

Arrays have an axis for the rows and one for the points, either of which may have a length of 1 and be broadcast. The
rows may also stand for different fits, and then the parameters and their covariance have that axis too.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmpl.likelihood.params import BETA, THETA, Params


class Term(NamedTuple):
    """A term adds `weight[..., None] * matrix` to the gradient in the parameters at `positions`."""

    weight: np.ndarray
    matrix: np.ndarray
    positions: slice


class Block(NamedTuple):
    """These are the values of some parameters, and their positions in the covariance if a gradient is wanted."""

    values: np.ndarray
    positions: slice | None


class Linearized(NamedTuple):
    """This is a `value` for each row and point, and its gradient, which is the sum of the `terms`."""

    value: np.ndarray
    terms: tuple[Term, ...] = ()

    def plus(self, other: "Linearized") -> "Linearized":
        """Return the sum of two answers."""
        return Linearized(self.value + other.value, self.terms + other.terms)

    def times(self, factor: ArrayLike) -> "Linearized":
        """Return the answer multiplied by a constant."""
        return chained(self.value * factor, {"": np.asarray(factor)}, {"": self})

    def standard_error(self, covariance: np.ndarray) -> np.ndarray:
        """Return `√(gᵀ V g)`, where `g` is the gradient and `V` the covariance."""
        # The weights hold a factor `exp(η)`, whose square may be out of range where the standard error is not.
        scale = functools.reduce(np.maximum, (np.abs(term.weight) for term in self.terms))
        scale = np.where(scale > 0, scale, 1)
        weights = [term.weight / scale for term in self.terms]
        variance = np.zeros(self.value.shape)
        for index, term in enumerate(self.terms):
            with_earlier = weights[index] * _bilinear_form(term, term, covariance)
            for weight, earlier in zip(weights[:index], self.terms, strict=False):
                with_earlier = with_earlier + weight * (2 * _bilinear_form(term, earlier, covariance))
            variance += weights[index] * with_earlier
        return scale * np.sqrt(np.maximum(variance, 0))

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return the change in the answer, to first order, if the parameters move by `step`."""
        change = np.zeros(self.value.shape)
        for term in self.terms:
            change += term.weight * _product(term.matrix, step[..., term.positions])
        return change

    def gradient(self, size: int) -> np.ndarray:
        """Multiply the gradient out, with a last axis for all `size` parameters."""
        gradient = np.zeros((*self.value.shape, size))
        for term in self.terms:
            gradient[..., term.positions] += term.weight[..., None] * term.matrix
        return gradient

    def collected(self) -> "Linearized":
        """Return the same answer with one term for each block, whose weight is 1 and whose matrix has every axis."""
        matrices: dict[tuple[int, int], np.ndarray] = {}
        for weight, matrix, positions in self.terms:
            product = np.broadcast_to(weight, self.value.shape)[..., None] * matrix
            block = positions.start, positions.stop
            matrices[block] = matrices[block] + product if block in matrices else product
        return Linearized(self.value, tuple(Term(_ONE, matrix, slice(*block)) for block, matrix in matrices.items()))

    def mapped(self, linear_map: Callable[[np.ndarray], np.ndarray]) -> "Linearized":
        """Apply a linear function of the first two axes to an answer that has been `collected`."""
        terms = tuple(term._replace(matrix=linear_map(term.matrix)) for term in self.terms)
        return Linearized(linear_map(self.value), terms)

    def summed(self, weights: np.ndarray) -> "Linearized":
        """Return weighted sums over the points. `weights` has axes for the rows, the points and the sums."""
        terms = []
        for weight, matrix, positions in self.terms:
            weight = np.broadcast_to(weight, self.value.shape)
            if matrix.shape[1] == 1:
                terms.append(Term((weight[:, None] @ weights)[:, 0], matrix, positions))
                continue
            sums = [_summed(weight * weights[..., index], matrix) for index in range(weights.shape[-1])]
            terms.append(Term(_ONE, np.stack(sums, axis=1), positions))
        return Linearized((self.value[:, None] @ weights)[:, 0], tuple(terms))

    def averaged(self, shares: np.ndarray) -> "Linearized":
        """Return the sum over the rows, each multiplied by its share, as one row."""
        return self._transposed().summed(shares[None, :, None])._transposed()

    def _transposed(self) -> "Linearized":
        terms = tuple(Term(weight.T, matrix.swapaxes(0, 1), positions) for weight, matrix, positions in self.terms)
        return Linearized(self.value.T, terms)


_ONE = np.ones((1, 1))


def blocks_of(params: Params, stratum: int, with_gradient: bool = True) -> dict[str, Block]:
    """Return the blocks of parameters that bear on one stratum's rows, by name. They may have a leading axis."""
    n_terms = params.beta.shape[-1]
    n_bases = params.theta.shape[-1]
    theta = np.reshape(params.theta, (*params.beta.shape[:-1], -1, n_bases))
    values = {BETA: np.asarray(params.beta), THETA: theta[..., stratum, :]}
    starts = {BETA: 0, THETA: n_terms + stratum * n_bases}
    start = n_terms + theta.shape[-2] * n_bases
    for name, block in params.extra.items():
        values[name] = np.asarray(block)
        starts[name] = start
        start += block.shape[-1]
    return {
        name: Block(block, slice(starts[name], starts[name] + block.shape[-1]) if with_gradient else None)
        for name, block in values.items()
    }


def linear(matrix: np.ndarray, block: Block) -> Linearized:
    """Return a scalar that is a matrix, with axes for the rows and the points, times a block of parameters."""
    terms = () if block.positions is None else (Term(_ONE, matrix, block.positions),)
    return Linearized(_product(matrix, block.values), terms)


def with_gradient(value: np.ndarray, gradient: np.ndarray) -> Linearized:
    """Return an answer whose gradient in all the parameters is at hand."""
    return Linearized(value, (Term(_ONE, gradient, slice(0, gradient.shape[-1])),))


def chained(value: np.ndarray, slopes: Mapping[str, np.ndarray], arguments: Mapping[str, Linearized]) -> Linearized:
    """Apply the chain rule to an elementwise function, given its `value` and its derivatives in its `arguments`."""
    terms = []
    for name, slope in slopes.items():
        for term in arguments[name].terms:
            weight = np.atleast_2d(slope) if term.weight is _ONE else slope * term.weight
            terms.append(term._replace(weight=weight))
    return Linearized(value, tuple(terms))


def _product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply a matrix by one vector, or by a vector for each row."""
    if vector.ndim == 1:
        return np.tensordot(matrix, vector, 1)
    if len(matrix) == 1:
        return vector @ matrix[0].T
    return (matrix @ vector[..., None])[..., 0]


def _summed(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return each row's sum, over the points, of its weights times the matrix."""
    if len(matrix) == 1:
        return weights @ matrix[0]
    return (weights[:, None] @ matrix)[:, 0]


def _bilinear_form(one: Term, other: Term, covariance: np.ndarray) -> np.ndarray:
    """Return the covariance of two terms, before their weights."""
    small, large = sorted((one, other), key=lambda term: term.matrix.size)
    block = covariance[..., small.positions, large.positions]
    projected = np.tensordot(small.matrix, block, 1) if block.ndim == 2 else small.matrix @ block
    for of_rows, of_points in ((projected, large.matrix), (large.matrix, projected)):
        if of_rows.shape[1] == 1 and len(of_points) == 1:
            return of_rows[:, 0] @ of_points[0].T
    return np.einsum("...k,...k->...", projected, large.matrix)
