"""Quantiles, restricted means and averages of survival, for rows that change with time, or that are mixtures."""

from collections.abc import Callable

import numpy as np

from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.courses import Courses, Linearized, values_per_row
from jaxmpl.inference.predictions.functionals import Measure, Survival, quadrature

_HALVINGS = 48


class PathSurvival(Survival):
    """The same measures, from each row's own course."""

    _nodes = 0

    def at(self, times: np.ndarray) -> Measure:
        return lambda profiles: self._in_all_strata(profiles, _survival(self._courses(profiles), times))

    def restricted_mean(self, horizons: np.ndarray) -> Measure:
        shared = self._panels(horizons)
        self._nodes = len(quadrature(shared, horizons)[0])

        def measure(profiles: Profiles) -> Linearized:
            courses = self._courses(profiles)
            edges = np.hstack([np.tile(shared, (len(profiles.x), 1)), courses.grid.clip(shared[0], shared[-1])])
            nodes, weights = quadrature(np.sort(edges), horizons)
            curve, gradient = _survival(courses, nodes)
            return self._in_all_strata(profiles, Linearized((curve[:, None] @ weights)[:, 0], weights.mT @ gradient))

        return measure

    def quantile(self, shares: np.ndarray) -> Measure:
        def measure(profiles: Profiles) -> Linearized:
            courses, wanted = self._courses(profiles), -np.log1p(-shares)
            high = np.maximum(np.tile(profiles.follow_up[:, 1:], len(shares)), self.start)
            low, reached = np.full_like(high, self.start), courses.cumulative_hazard(high)[0].value >= wanted
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                beyond = courses.cumulative_hazard(middle)[0].value >= wanted
                low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
            hazard = np.where(reached, courses.hazard(high)[0].value, np.nan)
            gradient = -courses.cumulative_hazard(high)[0].gradient / hazard[..., None]
            return self._in_all_strata(profiles, Linearized(np.where(reached, high, np.nan), gradient))

        return measure

    def _values_per_row(self, profiles: Profiles, points: int) -> int:
        return values_per_row(self.solution, profiles, points + 2 * self._nodes)

    def _survival_and_hazard(self, profiles: Profiles) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
        def at(time: float) -> tuple[np.ndarray, np.ndarray]:
            def both(some: Profiles) -> Linearized:
                courses, times = self._courses(some), np.array([time])
                return Linearized(_survival(courses, times).value, courses.hazard(times)[0].value)

            survival, hazard = zip(*(found for _, found in self.in_slices(both, profiles, 1)), strict=True)
            return np.vstack(survival), np.vstack(hazard)

        return at

    def _courses(self, profiles: Profiles) -> Courses:
        return Courses(self.solution, profiles, self.given)

    def _in_all_strata(self, profiles: Profiles, found: Linearized) -> Linearized:
        (value, gradient), terms = found, profiles.x.shape[1]
        by_stratum = np.zeros((*value.shape, *self.theta.shape))
        of_beta, of_theta, added = np.split(gradient, [terms, terms + self.theta.shape[1]], axis=-1)
        by_stratum[np.arange(len(value)), :, profiles.strata] = of_theta
        return Linearized(value, np.concatenate([of_beta, by_stratum.reshape(*value.shape, -1), added], axis=-1))


def _survival(courses: Courses, times: np.ndarray) -> Linearized:
    (cumulative, gradient), _ = courses.cumulative_hazard(times)
    survival = np.exp(-cumulative)
    return Linearized(survival, -survival[..., None] * gradient)
