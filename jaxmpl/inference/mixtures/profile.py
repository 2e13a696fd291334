"""The test of a frailty's variance, and its interval, from the profile of the penalized likelihood.

Every λ stays at its fitted value. The signed root of the likelihood ratio is nearly straight in `σ`, so each end of an
interval takes two or three refits. They are made only when a figure is first asked for.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmpl.engine.options import Options
from jaxmpl.engine.size_classes import Padding
from jaxmpl.engine.solution import Solution
from jaxmpl.engine.solve import resumed
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.likelihood.frailty.model import FRAILTY, Frailty, FrailtyModel
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import penalty
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.runtime.tiers import Tiered

_penalty = Tiered(penalty)

# A root within this of its target is finished by interpolation. Beyond the largest `σ`, a limit counts as infinite.
_CLOSE, _MOST_REFITS, _MOST_FAILURES, _LARGEST_SD = 0.03, 30, 3, 10.0


def penalized_loglik(data: Observations, options: Options, solution: Solution) -> float:
    """What the fit maximized."""
    _, basis, params, _ = Padding(data, options).estimate(solution)
    with jax.enable_x64(True):
        value = float(solution.loglik) - float(solution.smoothing) * float(_penalty(params.theta, basis))
    if (others := options.penalties) is not None:
        squares = (np.asarray(others.root) @ np.asarray(solution.params.beta)[others.columns]) ** 2
        value -= float(np.asarray(solution.penalty_smoothing)[others.owners] @ squares)
    return value


class Refits(NamedTuple):
    """A converged fit with a frailty whose variance was estimated."""

    data: Observations
    options: Options
    solution: Solution

    def at(self, sd: float) -> float:
        """The greatest penalized log-likelihood with this `σ`; NaN if that fit fails."""
        model = self.options.model
        assert isinstance(model, FrailtyModel)
        given = replace_fields(model, frailty=Frailty(model.frailty.distribution, sd**2, model.frailty.nodes))
        refit = resumed(self.data, self.options, self.solution, given)
        return penalized_loglik(self.data, self.options, refit) if refit.converged else math.nan


class VarianceProfile:
    """`statistic` is twice the gain over no frailty, and `limits` has the intervals that are known, by level."""

    def __init__(
        self,
        refits: Refits | None,
        statistic: float | None = None,
        limits: dict[float, tuple[float, float]] | None = None,
    ) -> None:
        self._refits, self._statistic, self._limits = refits, statistic, limits or {}
        self._roots: dict[float, float] = {}

    @property
    def statistic(self) -> float:
        if self._statistic is None:
            self._statistic = self._root(0.0) ** 2
        return self._statistic

    def limits(self, level: float = 0.95) -> tuple[float, float]:
        """Of the variance."""
        z = normal_quantile(level)
        if level in self._limits:
            return self._limits[level]
        if self._refits is None:
            if math.isnan(self.statistic):
                return self._limits[0.95]
            raise DataError("A saved model has only the 95% interval of its frailty's variance. Fit it again.")
        solution = self._refits.solution
        sd, se = float(solution.params.extra[FRAILTY][0]), math.sqrt(solution.covariance[-1, -1])
        # Near zero the likelihood is flat in `σ`, and its standard error says nothing of the upper limit.
        reach = min(z * se, max(sd, 0.5)) if se > 0 else 0.5
        lower = 0.0 if self.statistic <= z**2 else self._solve(-z, max(sd - reach, sd / 4))
        self._limits[level] = found = lower**2, self._solve(z, min(sd + reach, max(sd, _LARGEST_SD))) ** 2
        if math.isnan(found[0]):
            warn("A refit failed, so a limit of the frailty's variance is NaN. Try the bootstrap.", ConvergenceWarning)
        if math.isnan(found[1]):
            inside = max(point for point, root in self._roots.items() if root < z)
            warn(
                f"The upper limit of the frailty's variance is above {inside**2:.3g}, where refits stop converging. It "
                "is given as infinite: the data say little about how large the variance may be.",
                ConvergenceWarning,
            )
            self._limits[level] = found = found[0], math.inf
        return found

    def _root(self, sd: float) -> float:
        """The signed root of the likelihood ratio statistic."""
        assert self._refits is not None
        estimate = float(self._refits.solution.params.extra[FRAILTY][0])
        self._roots[estimate] = 0.0
        if sd not in self._roots:
            fall = penalized_loglik(*self._refits) - self._refits.at(sd)
            self._roots[sd] = math.copysign(math.sqrt(2 * np.maximum(fall, 0)), sd - estimate)
        return self._roots[sd]

    def _solve(self, target: float, guess: float) -> float:
        """The `σ` at which the root has this value: by secants, kept between the points known to either side."""
        for _ in range(_MOST_REFITS):
            gap = self._root(guess) - target
            if guess >= _LARGEST_SD and gap < 0:
                return math.inf
            known = [(sd, root - target) for sd, root in self._roots.items() if not math.isnan(root)]
            if math.isnan(gap):
                if len(self._roots) - len(known) >= _MOST_FAILURES:
                    break
                # A far guess can fail where the limit itself would not.
                guess = (guess + min(known, key=lambda point: abs(point[1]))[0]) / 2
                continue
            low = max((sd for sd, miss in known if miss < 0), default=0.0)
            high = min((sd for sd, miss in known if miss >= 0), default=min(2 * low + 0.5, _LARGEST_SD))
            (one, first), (other, second) = sorted(known, key=lambda point: abs(point[1]))[:2]
            guess = one - first * (one - other) / (first - second) if first != second else math.inf
            if abs(first) < _CLOSE and abs(first * second) < _CLOSE / 2 and low <= guess <= high:
                return guess
            # Where the root bends, as with a few large clusters, the same secant can lead to a known point again.
            if not low < guess < high:
                guess = (low + high) / 2 if high in self._roots else high
        return math.nan
