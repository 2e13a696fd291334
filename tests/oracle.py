"""The model written out as the paper has it, in NumPy and SciPy, sharing no code with jaxmpl."""

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline


def msplines(basis, order=3):
    """All the functions as one vector-valued SciPy spline, from a basis or from the knots of M-splines."""
    knots = spline_knots(basis)
    padded = np.r_[[knots[0]] * (order - 1), knots, [knots[-1]] * (order - 1)]
    heights = np.diag(order / (padded[order:] - padded[:-order]))
    if not is_on_log_scale(basis):
        return BSpline(padded, heights, order - 1)
    if (gap := float(basis.knots[-1]) - knots[-1]) == 0:
        return BSpline(padded, np.pad(heights, ((0, 0), (0, 1))), order - 1)
    padded[-order:] = np.nextafter(knots[-1], np.inf)
    step = np.full((order, 1), 1 / gap)
    return BSpline(np.r_[padded, [basis.knots[-1]] * order], linalg.block_diag(heights, step), order - 1)


def is_on_log_scale(basis):
    return hasattr(basis, "last_event")


def spline_knots(basis):
    """A default fit's splines end at its last event."""
    return np.unique(np.minimum(getattr(basis, "knots", basis), getattr(basis, "last_event", np.inf)))


def roughness(knots, order=3, by_interval=None):
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(knots)[:, None] / 2
    second = msplines(knots, order).derivative(2)((np.asarray(knots)[:-1, None] + half * (1 + points)).ravel())
    scale = 1 if by_interval is None else np.asarray(by_interval)[:, None]
    return (second.T * (scale * half * weights).ravel()) @ second


def survival_at(u, r):
    return np.exp(-u) if r == 0 else (1 + r * u) ** (-1 / r)


def row_logliks(beta, theta, data, knots, r=0):
    """Differences of survival probabilities, row by row, in the family `Transformation(r)`."""
    return _at_positions(np.r_[beta, np.ravel(theta)][None], data, knots, r)[0]


def _at_positions(positions, data, knots, r):
    spline = msplines(knots)
    integral, (n, terms) = spline.antiderivative(), data.x.shape
    thetas = positions[:, terms:].reshape(len(positions), -1, spline.c.shape[1])
    strata = np.zeros(n, int) if data.strata is None else data.strata
    risk = np.exp(positions[:, :terms] @ (data.x - data.center).T + data.offset)
    entry = np.zeros(n) if data.entry is None else data.entry
    left, unseen = np.maximum(data.left, entry), np.isinf(data.right)
    right = np.where(unseen, left, data.right)
    rate, *ends = (
        risk * (thetas @ values.T)[:, strata, np.arange(n)]
        for values in (spline(left), *map(integral, (entry, left, right)))
    )
    at_left, at_right = (survival_at(u, r) / survival_at(ends[0], r) if r else np.exp(ends[0] - u) for u in ends[1:])
    density = rate * at_left / (1 + r * ends[1])
    return np.log(np.where(data.left == data.right, density, at_left - np.where(unseen, 0, at_right)))


def flat(params):
    return np.r_[params.beta, np.ravel(params.theta)]


def row_scores(position, data, knots, r=0):
    """Complex parameters give exact derivatives."""
    return _at_positions(position + 1e-30j * np.eye(len(position)), data, knots, r).imag.T / 1e-30


def information(position, data, knots, r=0):
    def score(z):
        return data.weights @ row_scores(z, data, knots, r)

    steps = 1e-6 * np.where(is_on_log_scale(knots) & (position > 0), position, 1)
    matrix = -np.stack([score(position + h) - score(position - h) for h in np.diag(steps)]) / (2 * steps[:, None])
    return (matrix + matrix.T) / 2


def penalty_hessian(solution, penalties=()):
    """2λR for θ, and the sum of each 2λS for β. On the log scale, the chain rule carries the penalty over to θ."""
    if is_on_log_scale(solution.basis):
        position, slopes, matrix = log_penalty(solution)
        bent = slopes[:, None] * (matrix - np.diag(matrix @ position)) * slopes
        return bent + sum(embedded(solution, penalties, len(position)))
    strata = np.size(solution.params.theta) // np.shape(solution.params.theta)[-1]
    rough = roughness(np.asarray(solution.basis.knots), by_interval=solution.basis.roughness_weights)
    block = 2 * float(solution.smoothing) * np.kron(np.eye(strata), rough)
    size = len(flat(solution.params))
    return np.pad(block, (len(solution.params.beta), 0)) + sum(embedded(solution, penalties, size))


def penalty_gradient(solution, penalties=()):
    if not is_on_log_scale(solution.basis):
        return penalty_hessian(solution, penalties) @ flat(solution.params)
    position, slopes, matrix = log_penalty(solution)
    return sum(embedded(solution, penalties, len(position)), matrix) @ position * slopes


def embedded(solution, penalties, size):
    """Each penalty's 2λS, among all the parameters."""
    for penalty, smoothing in zip(penalties, solution.penalty_smoothing, strict=False):
        matrix = np.zeros((size, size))
        matrix[np.ix_(penalty.columns, penalty.columns)] = 2 * float(smoothing) * penalty.matrix
        yield matrix


def inverse_information(solution, data, r=0, penalties=()):
    """G, and the inverse of G + 2λR over the free coefficients."""
    position = flat(solution.params)
    unpenalized = information(position, data, solution.basis, r)
    free = np.ix_(*[(position != 0) | (np.arange(len(position)) < data.x.shape[1])] * 2)
    inverse = np.zeros_like(unpenalized)
    inverse[free] = np.linalg.inv((unpenalized + penalty_hessian(solution, penalties))[free])
    return unpenalized, inverse


def kkt_violation(solution, data, r=0, penalties=()):
    """The largest gradient that could raise the objective, in units of its own spread."""
    position = flat(solution.params)
    scores, hessian = row_scores(position, data, solution.basis, r), penalty_hessian(solution, penalties)
    gradient = data.weights @ scores - penalty_gradient(solution, penalties)
    held = (position == 0) & (np.arange(len(position)) >= data.x.shape[1])
    spread = np.sqrt(data.weights @ scores**2 + np.abs(np.diagonal(hessian)))
    return np.max(np.where(held, gradient, np.abs(gradient))[spread > 0] / spread[spread > 0])


def assert_delta_method(table, solution, answer):
    """The table has the value of `answer`, a function of all the parameters, and its standard error."""
    z = flat(solution.params)
    jacobian = np.array([answer(z + h) - answer(z - h) for h in 1e-6 * np.eye(len(z))]).T / 2e-6
    np.testing.assert_allclose(table.estimate, answer(z), rtol=1e-7)
    np.testing.assert_allclose(table.se**2, np.diag(jacobian @ solution.covariance @ jacobian.T), rtol=1e-4)
    return jacobian


def log_roughness(basis):
    """The matrix of the default penalty, on the logarithms of the splines' heights."""
    knots = spline_knots(basis)
    padded = np.r_[[knots[0]] * 2, knots, [knots[-1]] * 2] - knots[0]
    log_time = np.log(np.convolve(padded, np.ones(4) / 4, "valid")) / float(basis.spread)
    slopes = np.diff(np.eye(len(log_time)), axis=0) / np.diff(log_time)[:, None]
    bends, widths, mean = np.diff(slopes, axis=0), log_time[2:] - log_time[:-2], slopes.mean(axis=0)
    return np.sum(1 / widths) * (bends.T * widths) @ bends + 0.4 * np.outer(mean, mean)


def log_roughness_hessian(solution):
    """2λ times that matrix, for each stratum."""
    strata = np.size(solution.params.theta) // np.shape(solution.params.theta)[-1]
    return 2 * float(solution.smoothing) * np.kron(np.eye(strata), log_roughness(solution.basis))


def log_penalty(solution):
    """β and the log heights; their derivatives in the parameters; and 2λ times the penalty's matrix among them."""
    beta, theta = solution.params.beta, np.atleast_2d(solution.params.theta)
    heights = np.append(msplines(spline_knots(solution.basis)).c.diagonal(), 1)
    live = np.where(theta > 0, theta, np.inf)
    block = 2 * float(solution.smoothing) * np.pad(log_roughness(solution.basis), (0, 1))
    return (
        np.r_[beta, np.log(np.where(theta > 0, theta * heights, 1)).ravel()],
        np.r_[np.ones(len(beta)), 1 / live.ravel()],
        np.pad(np.kron(np.eye(len(theta)), block), (len(beta), 0)),
    )
