"""The elastic net's penalty, and the Newton step under it.

With `b` for one term's standardized coefficients, its penalty is `threshold |b| + ridge |b|² / 2`. Away from zero that
is smooth, so the step is a linear solve for the terms that are not zero. Block pivoting finds those: a term leaves
if the step would take it through zero, and enters if its gradient after the step passes its threshold.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

# After so many pivots, terms may only leave. That ends any cycle.
_PIVOTS_WITH_ENTRY = 6

# A term enters only if it passes its threshold by this much, so that rounding cannot add a chosen column's twin.
_MARGIN = 1e-10


class ElasticNet(NamedTuple):
    """This is the penalty on some columns. `thresholds` has a value for each term, and `ridge` one for each column."""

    term: np.ndarray
    thresholds: np.ndarray
    ridge: np.ndarray

    def take(self, columns: np.ndarray) -> "ElasticNet":
        """Return the penalty on the columns of some whole terms."""
        terms, term = np.unique(self.term[columns], return_inverse=True)
        return ElasticNet(term, self.thresholds[terms], self.ridge[columns])

    def lengths(self, vector: np.ndarray) -> np.ndarray:
        """Return the length of each term's part of a vector."""
        return np.sqrt(np.bincount(self.term, vector**2))

    def directions(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector with each term's part scaled to a length of 1, unless that is zero."""
        lengths = self.lengths(vector)
        return vector / np.where(lengths > 0, lengths, 1)[self.term]

    def value(self, coefficients: np.ndarray) -> float:
        """Return the penalty."""
        return float(self.thresholds @ self.lengths(coefficients) + self.ridge @ coefficients**2 / 2)

    def violations(self, coefficients: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return how far each term is from its condition for a maximum. It is negative for one held firmly at zero."""
        pull = self.thresholds[self.term] * self.directions(coefficients) + self.ridge * coefficients
        return self.lengths(score - pull) - np.where(self.lengths(coefficients) > 0, 0, self.thresholds)

    def with_curvature(self, information: np.ndarray, directions: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Return the information plus the penalty's Hessian, for terms of these `directions` and `lengths`."""
        total = information + np.diag(self.ridge)
        sizes = np.bincount(self.term)
        ends = np.cumsum(sizes)
        for term in np.flatnonzero((sizes > 1) & (lengths > 0)):
            own = slice(ends[term] - sizes[term], ends[term])
            across = np.eye(sizes[term]) - np.outer(directions[own], directions[own])
            total[own, own] += self.thresholds[term] / lengths[term] * across
        return total


def newton_target(net: ElasticNet, coefficients: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return the coefficients that maximize the penalized quadratic. Raise `LinAlgError` if it has no maximum."""
    term = net.term
    lengths = net.lengths(coefficients)
    directions = net.directions(coefficients)
    is_free = (lengths > 0) | (net.thresholds == 0)
    score_at_zero = score + information @ coefficients
    curvatures = np.bincount(term, np.diagonal(information) + net.ridge) / np.bincount(term)

    n_pivots = 0
    while True:
        # The penalty has no curvature along a term's own direction, so it adds only its slope to the right side.
        free = np.flatnonzero(is_free[term])
        matrix = net.take(free).with_curvature(information[np.ix_(free, free)], directions[free], lengths[is_free])
        right_side = (score_at_zero - net.thresholds[term] * directions)[free]
        target = np.zeros_like(coefficients)
        target[free] = cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), right_side)

        score_there = score_at_zero - information @ target
        excess = net.lengths(score_there) - net.thresholds
        leaves = is_free & (net.thresholds > 0) & (np.bincount(term, directions * target) <= 0)
        enters = ~is_free & (excess > _MARGIN) & (n_pivots < _PIVOTS_WITH_ENTRY)
        if not (leaves | enters).any():
            return target
        is_free ^= leaves | enters
        directions = np.where(enters[term], net.directions(score_there), directions)
        lengths = np.where(enters, excess / curvatures, lengths)
        n_pivots += 1
