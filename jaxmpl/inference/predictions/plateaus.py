"""Quantiles of survival curves that level off, as those of a cure model do."""

from typing import Any

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.courses import Linearized
from jaxmpl.inference.predictions.functionals import Measure
from jaxmpl.inference.predictions.path_functionals import PathSurvival
from jaxmpl.inference.predictions.times import refined
from jaxmpl.likelihood.cure import CureModel


class CureSurvival(PathSurvival):
    """A share that is never reached has an infinite quantile; but only if the data show a `plateau`."""

    def __init__(self, solution: Solution, given: float | None, plateau: bool) -> None:
        super().__init__(solution, given)
        assert isinstance(solution.row_model, CureModel)
        self.plateau, horizon = plateau, float(solution.row_model.cure.horizon)
        # The curve drops at the horizon. With none, it is level long after the data end.
        ends = [np.nextafter(horizon, 0), horizon] if horizon < np.inf else self.knots[-1] * np.geomspace(1, 1e3, 100)
        edges = np.union1d(self.knots[self.knots < horizon], ends[-1:] if horizon < np.inf else [])
        self.knots = np.union1d(self.knots, edges)
        self.grid = np.unique(np.maximum(np.append(refined(edges, 1 + 256 // len(edges)), ends), self.start))

    def quantile(self, shares: np.ndarray) -> Measure:
        within, level = super().quantile(shares), self.at(self.grid[-1:])
        return lambda profiles: self._beyond(within(profiles), level(profiles), shares)

    def quantile_of_mean(self, shares: np.ndarray, profiles: Profiles, weights: np.ndarray) -> Linearized:
        level = self.mean(self.at(self.grid[-1:]), profiles, weights, 1)
        return self._beyond(super().quantile_of_mean(shares, profiles, weights), level, shares)

    def crossings(self, curves: Any, shares: np.ndarray) -> np.ndarray:
        """When each curve on the `grid` first falls to `1 - share`, for each share in turn; `inf` if it never does."""
        curves = np.minimum.accumulate(np.reshape(np.asarray(curves), (-1, len(self.grid))), axis=1)
        return np.concatenate([np.interp(shares - 1, -curve, self.grid, right=np.inf) for curve in curves])

    def _beyond(self, found: Linearized, level: Linearized, shares: np.ndarray) -> Linearized:
        return found._replace(value=np.where(self.plateau & (level.value > 1 - shares), np.inf, found.value))
