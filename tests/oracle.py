"""The model written out as the paper has it, in NumPy and SciPy, sharing no code with jaxmpl."""

import numpy as np
from scipy.interpolate import BSpline


def msplines(knots, order=3):
    """All the M-splines as one vector-valued SciPy spline."""
    padded = np.r_[[knots[0]] * (order - 1), knots, [knots[-1]] * (order - 1)]
    return BSpline(padded, np.diag(order / (padded[order:] - padded[:-order])), order - 1)


def roughness(knots, order=3, by_interval=None):
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(knots)[:, None] / 2
    second = msplines(knots, order).derivative(2)((np.asarray(knots)[:-1, None] + half * (1 + points)).ravel())
    scale = 1 if by_interval is None else np.asarray(by_interval)[:, None]
    return (second.T * (scale * half * weights).ravel()) @ second


def survival_at(u, r):
    return np.exp(-u) if r == 0 else (1 + r * u) ** (-1 / r)


def row_logliks(beta, theta, data, knots, r=0):
    """Differences of survival probabilities, row by row. Complex parameters give exact derivatives."""
    spline = msplines(np.asarray(knots))
    integral = spline.antiderivative()
    n = len(data.left)
    own = np.reshape(theta, (-1, spline.c.shape[1]))[np.zeros(n, int) if data.strata is None else data.strata]
    risk = np.exp((data.x - data.center) @ beta + data.offset)
    entry = np.zeros(n) if data.entry is None else data.entry

    def u(t):
        return risk * np.sum(integral(t) * own, axis=1)

    def survival(t):
        return np.exp(u(entry) - u(t)) if r == 0 else survival_at(u(t), r) / survival_at(u(entry), r)

    left, unseen = np.maximum(data.left, entry), np.isinf(data.right)
    density = risk * np.sum(spline(left) * own, axis=1) * survival(left) / (1 + r * u(left))
    between = survival(left) - np.where(unseen, 0, survival(np.where(unseen, left, data.right)))
    return np.log(np.where(data.left == data.right, density, between))


def flat(params):
    return np.r_[params.beta, np.ravel(params.theta)]


def row_scores(position, data, knots, r=0):
    terms = data.x.shape[1]
    steps = position + 1e-30j * np.eye(len(position))
    return np.stack([row_logliks(z[:terms], z[terms:], data, knots, r).imag / 1e-30 for z in steps], axis=1)


def information(position, data, knots, r=0):
    def score(z):
        return data.weights @ row_scores(z, data, knots, r)

    matrix = -np.stack([score(position + h) - score(position - h) for h in 1e-6 * np.eye(len(position))]) / 2e-6
    return (matrix + matrix.T) / 2


def penalty_hessian(solution, penalties=()):
    """2λR for θ, and the sum of each 2λS for β."""
    strata = np.size(solution.params.theta) // np.shape(solution.params.theta)[-1]
    rough = roughness(np.asarray(solution.basis.knots), by_interval=solution.basis.roughness_weights)
    block = 2 * float(solution.smoothing) * np.kron(np.eye(strata), rough)
    size = len(flat(solution.params))
    return np.pad(block, (len(solution.params.beta), 0)) + sum(embedded(solution, penalties, size))


def embedded(solution, penalties, size):
    """Each penalty's 2λS, among all the parameters."""
    for penalty, smoothing in zip(penalties, solution.penalty_smoothing, strict=False):
        matrix = np.zeros((size, size))
        matrix[np.ix_(penalty.columns, penalty.columns)] = 2 * float(smoothing) * penalty.matrix
        yield matrix


def inverse_information(solution, data, r=0, penalties=()):
    """G, and the inverse of G + 2λR over the free coefficients."""
    position = flat(solution.params)
    unpenalized = information(position, data, solution.basis.knots, r)
    free = np.ix_(*[(position != 0) | (np.arange(len(position)) < data.x.shape[1])] * 2)
    inverse = np.zeros_like(unpenalized)
    inverse[free] = np.linalg.inv((unpenalized + penalty_hessian(solution, penalties))[free])
    return unpenalized, inverse


def kkt_violation(solution, data, r=0, penalties=()):
    """The largest gradient that could raise the objective, in units of its own spread."""
    position = flat(solution.params)
    scores, hessian = row_scores(position, data, solution.basis.knots, r), penalty_hessian(solution, penalties)
    gradient = data.weights @ scores - hessian @ position
    held = (position == 0) & (np.arange(len(position)) >= data.x.shape[1])
    spread = np.sqrt(data.weights @ scores**2 + np.diagonal(hessian))
    return np.max(np.where(held, gradient, np.abs(gradient)) / spread)
