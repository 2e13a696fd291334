"""Following the lasso's maximum down a path of penalties, for one set of weights.

What is maximized is the log-likelihood less the baseline's roughness, over the sum of the weights, less the elastic
net's penalty. Each Newton step is on the terms that are not zero, and on any whose score is past its threshold.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxmpl.engine.options import Options, in_precision
from jaxmpl.engine.prepare import prepare
from jaxmpl.engine.profiled import Baseline, Profiled, profiled
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.inference.lasso.columns import Candidates, Standardized
from jaxmpl.inference.lasso.step import ElasticNet, newton_target
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.optimize.loop import Task
from jaxmpl.running.padding import Padding
from jaxmpl.running.refit import Refit
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import grown
from jaxmpl.runtime.tiers import Tiered

MOST_CHOSEN = 2000

# A far penalty is reached by way of others, each at least this share of the last, down to this share of the largest.
_LONGEST_STRIDE = 0.7
_LEAST_WAYPOINT = 1e-4

# With less than this of the lasso in it, no penalty would empty the model. The path then starts as if it had this much.
_LEAST_L1_RATIO = 1e-3

_MOST_TRIALS = 100
_ROUNDING = 1e-13

# The Newton equations are damped by the first of these, and by at least the second after a trial that fails.
_LEAST_DAMPING = 1e-10
_FIRST_DAMPING = 1e-3


class PathEnded(DataError):
    """There is no fit at a penalty, or at any smaller one. The message is a clause that says why."""


class Point(NamedTuple):
    """This is the fit at one penalty.

    Attributes:
        beta: The coefficients, in their columns' own units.
        center: The means of the candidates' columns. The baseline `theta` is at those.
    """

    beta: np.ndarray
    center: np.ndarray
    theta: np.ndarray
    smoothing: float

    def linear_predictor(self, candidates: Candidates) -> np.ndarray:
        """Return that of every row."""
        chosen = np.flatnonzero(self.beta)
        return self.beta[chosen] @ (candidates.x[chosen] - self.center[chosen, None])


@Tiered
def _prepared(data: Observations, options: Options) -> tuple[Task, Baseline]:
    prepared = prepare(data, in_precision(options, data.left.dtype))
    return prepared.task, Baseline(prepared.start.position, prepared.start.log_stiffness)


_profiled = Tiered(profiled, slow=True)


class Descent:
    """A descent starts at the fit of the kept terms alone, and is moved to ever smaller penalties.

    Attributes:
        null: The engine's fit with no covariates, whose knots serve the whole path.
        largest: The least penalty at which only the kept terms are in the model.
    """

    def __init__(
        self, data: Observations, options: Options, candidates: Candidates, l1_ratio: float, tolerance: float
    ) -> None:
        """`data` has no columns. The `tolerance` is on the conditions for a maximum, on the standardized scale."""
        self._candidates = candidates
        self._l1_ratio = l1_ratio
        self._tolerance = tolerance
        self._weight = float(np.sum(data.weights))
        self._columns = Standardized(candidates, np.asarray(data.weights))
        self.null = solve_in_class(data, options)
        if not self.null.converged:
            raise PathEnded(f"the baseline cannot be fitted. {Status(int(self.null.status)).message}")

        refit = Refit(data, options, self.null).on_same_basis().from_estimate()
        if options.rule is not None:
            refit = refit.with_options(smoothing=self.null.smoothing)
        padding = Padding(data, refit.options, tight=True)
        self._n_padded = padding.size.rows
        with jax.enable_x64(True):
            self._task, baseline = _prepared(padding.data(), padding.options())
        self._coefficients = np.zeros(len(candidates.x))
        self._eta = np.zeros(len(data.left))
        self._accept(self._fit_baseline(self._eta, baseline, np.zeros(len(baseline.position))))

        # No score can pass these thresholds.
        self._maximize(self._net(1e100, 0))
        unit_net = self._net(1, 0)
        is_penalized = unit_net.thresholds > 0
        ratios = unit_net.lengths(self._score)[is_penalized] / unit_net.thresholds[is_penalized]
        self.largest = float(ratios.max(initial=0)) / max(l1_ratio, _LEAST_L1_RATIO)
        self._penalty = self.largest

    def move_to(self, penalty: float) -> Point:
        """Return the fit at a penalty, or raise `PathEnded`."""
        last_waypoint = max(penalty, _LEAST_WAYPOINT * self.largest)
        if self._l1_ratio > 0 and last_waypoint < self._penalty:
            n_strides = math.ceil(math.log(last_waypoint / self._penalty, _LONGEST_STRIDE))
            for waypoint in np.geomspace(self._penalty, last_waypoint, n_strides + 1)[1:-1]:
                self._maximize(self._net_at(waypoint))
        self._maximize(self._net_at(penalty))
        self._penalty = min(penalty, self.largest)

        theta = np.reshape(self._fit.params.theta, np.shape(self.null.params.theta))
        beta = self._columns.in_own_units(self._coefficients)
        return Point(beta=beta, center=self._columns.center, theta=theta, smoothing=float(self._fit.smoothing))

    def baseline_of(self, point: Point) -> Solution:
        """Return a point's baseline as a solution with no covariates, for rows that have its predictor as an offset."""
        return replace_fields(self.null, params=Params(self.null.params.beta, point.theta))

    def degrees_of_freedom(self, penalty: float) -> float:
        """Return the effective number of coefficients at the penalty that was last moved to."""
        whole_net = self._net_at(penalty)
        chosen = np.flatnonzero(whole_net.lengths(self._coefficients)[whole_net.term])
        net = whole_net.take(chosen)
        coefficients = self._coefficients[chosen]
        information = self._information(self._columns.take(chosen))
        total = net.with_curvature(information, net.directions(coefficients), net.lengths(coefficients))
        return float(np.trace(np.linalg.pinv(total, 1e-10, hermitian=True) @ information))

    def _net_at(self, penalty: float) -> ElasticNet:
        return self._net(penalty * self._l1_ratio, penalty * (1 - self._l1_ratio))

    def _net(self, lasso: float, ridge: float) -> ElasticNet:
        is_penalized = ~self._candidates.is_kept
        term = self._candidates.term
        return ElasticNet(term, lasso * is_penalized * np.sqrt(self._columns.ranks), ridge * is_penalized[term])

    def _maximize(self, net: ElasticNet) -> None:
        damping = _LEAST_DAMPING
        for _ in range(_MOST_TRIALS):
            violations = net.violations(self._coefficients, self._score)
            if violations.max() <= self._tolerance:
                return
            is_working = (violations > 0) | (net.lengths(self._coefficients) > 0)
            if self._try_step(net, np.flatnonzero(is_working[net.term]), damping):
                damping = max(damping / 10, _LEAST_DAMPING)
            else:
                damping = max(damping * 10, _FIRST_DAMPING)
        raise PathEnded("the fit does not converge, as when the columns can tell every event from the rest")

    def _try_step(self, whole_net: ElasticNet, working: np.ndarray, damping: float) -> bool:
        """Take a damped Newton step in some columns, unless it is for the worse. Return whether it was taken."""
        if len(working) > MOST_CHOSEN:
            raise PathEnded(f"over {MOST_CHOSEN:,} columns would be in the model. A larger `l1_ratio` chooses fewer")
        net = whole_net.take(working)
        coefficients = self._coefficients[working]
        columns = self._columns.take(working)
        information = self._information(columns)
        information[np.diag_indices(len(working))] += damping
        try:
            target = newton_target(net, coefficients, self._score[working], information)
        except np.linalg.LinAlgError:
            return False

        fit = self._fit
        eta = target @ columns
        trial = self._fit_baseline(eta, fit.baseline, fit.inverse @ (fit.cross @ (eta - self._eta)))
        before = (fit.loglik - trial.earlier_roughness) / self._weight - net.value(coefficients)
        after = (trial.loglik - trial.roughness) / self._weight - net.value(target)
        if not (trial.converged and after >= before - _ROUNDING * (1 + abs(before))):
            return False
        self._coefficients[working] = target
        self._eta = eta
        self._accept(trial)
        return True

    def _information(self, columns: np.ndarray) -> np.ndarray:
        """Return the information in the coefficients of some columns, with the baseline profiled out."""
        fit = self._fit
        weighted = columns * np.sqrt(np.maximum(fit.information, 0) / self._weight)
        cross = columns @ fit.cross.T
        return weighted @ weighted.T - cross @ (fit.inverse / self._weight) @ cross.T

    def _fit_baseline(self, eta: np.ndarray, earlier: Baseline, shift: np.ndarray | Array) -> Profiled:
        with jax.enable_x64(True):
            fit = _profiled(self._task, grown(eta, self._n_padded), earlier, shift)
        fit = jax.tree.map(np.asarray, fit)
        rows = slice(len(eta))
        return fit._replace(score=fit.score[rows], information=fit.information[rows], cross=fit.cross[:, rows])

    def _accept(self, fit: Profiled) -> None:
        self._fit = fit
        self._score = self._columns.times(np.asarray(fit.score)) / self._weight
