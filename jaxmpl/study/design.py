"""A design: a way to make synthetic data, and the truth that fits of those data are judged against."""

import functools
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError

# A function of a generator and a number of subjects, which gives a row for each subject.
Draw = Callable[[np.random.Generator, int], ArrayLike]
Curve = Callable[[np.ndarray], ArrayLike]
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None

# The hazard is judged at the quartiles of the event time, and as a whole at midpoints up to the 90th percentile.
QUARTILES = 3
GRID_POINTS = 100

_SUBJECTS_FOR_TRUTH = 100_000

# Samples are copies of this, because the constructor's checks would take as long as drawing the data.
_TEMPLATE = Observations([0.0], [0.0], None)


class Truth(NamedTuple):
    """The true baseline hazard, at the times at which a study judges its estimates.

    Attributes:
        times: The quartiles of the event time, and then the grid.
        hazard: The baseline hazard at those times.
        horizon: The end of the grid, which is the 90th percentile of the event time.
    """

    times: np.ndarray
    hazard: np.ndarray
    horizon: float


class _Subjects(NamedTuple):
    """Subjects before any censoring. Each array has a row for each subject."""

    x: np.ndarray
    event_times: np.ndarray
    visits: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """A design is a proportional hazards model and a scheme of visits, from which synthetic data are drawn.

    Attributes:
        name: A name of letters, digits and underscores.
        beta: The true log hazard ratios.
        hazard: The baseline hazard, at covariates 0, as a function of an array of times.
        covariates: A function from `(rng, n)` to a matrix with a row for each subject.
        visits: The visit times of everyone; or a function from `(rng, n)` to a row of them for each subject,
            with NaN for a missed visit.
        inverse: The inverse of the baseline's cumulative hazard. By default it is found numerically.
        exact_after_visits: Whether an exact time is seen even after the subject's last visit, as in the paper.
    """

    name: str
    _: KW_ONLY
    beta: Sequence[float]
    hazard: Curve
    covariates: Draw
    visits: Draw | Sequence[float]
    inverse: Curve | None = None
    exact_after_visits: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"\w+", self.name, re.ASCII)):
            raise DataError(f"A design's name must be letters, digits and underscores, not {self.name!r}.")
        if np.ndim(self.beta) != 1 or not np.isfinite(self.beta).all():
            raise DataError(f"`beta` must be a list of finite numbers, not {self.beta!r}.")

    def sample(self, n: int, exact: float = 0.0, seed: Seed = None) -> Observations:
        """Draw `n` subjects, each seen exactly with probability `exact`, and otherwise only at visits."""
        check_sample(n, exact)
        rng = np.random.default_rng(seed)
        x, event_times, visits = self._draw_subjects(rng, n)

        visits = np.ascontiguousarray(visits.T)
        visit_before = np.where(visits < event_times, visits, 0).max(axis=0)
        visit_after = np.where(visits >= event_times, visits, np.inf).min(axis=0)
        can_be_exact = np.isfinite(event_times if self.exact_after_visits else visit_after)
        is_exact = (rng.random(n) < exact) & can_be_exact
        return replace_fields(
            _TEMPLATE,
            left=np.where(is_exact, event_times, visit_before),
            right=np.where(is_exact, event_times, visit_after),
            x=x,
            weights=np.ones(n),
            offset=np.zeros(n),
            center=np.ones(n) @ x / n,
        )

    @functools.cached_property
    def truth(self) -> Truth:
        """The true baseline hazard, at percentiles of the event time in one large sample.

        Where a tenth of the events come after every visit, the percentiles are those of the earlier ones.
        """
        subjects = self._draw_subjects(np.random.default_rng(0), _SUBJECTS_FOR_TRUTH)
        event_times = subjects.event_times
        before_last_visit = event_times <= np.nanmax(subjects.visits)
        if not np.any(before_last_visit):
            raise DataError(f"In the design {self.name!r} no event comes before the last visit.")
        if before_last_visit.mean() <= 0.9:
            event_times = event_times[before_last_visit]

        *quartiles, horizon = np.quantile(event_times, [0.25, 0.5, 0.75, 0.9])
        grid = (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS * horizon
        times = np.append(quartiles, grid)
        return Truth(times=times, hazard=self._checked_hazard(times), horizon=float(horizon))

    def _draw_subjects(self, rng: np.random.Generator, n: int) -> _Subjects:
        """Draw covariates, event times and visits. A seed's data depend on that order."""
        x = self._draw_covariates(rng, n)
        risk = np.exp(x @ np.asarray(self.beta, float))
        inverse = self.inverse or self._numerical_inverse
        event_times = np.asarray(inverse(rng.exponential(size=n) / risk))
        return _Subjects(x=x, event_times=event_times, visits=self._draw_visits(rng, n))

    def _draw_covariates(self, rng: np.random.Generator, n: int) -> np.ndarray:
        x = np.array(self.covariates(rng, n), float)
        if x.ndim == 1:
            x = x[:, None]
        if x.shape != (n, len(self.beta)) or not np.isfinite(x).all():
            raise DataError(f"`covariates` must give {n} finite rows of {len(self.beta)}; it gave shape {x.shape}.")
        return x

    def _draw_visits(self, rng: np.random.Generator, n: int) -> np.ndarray:
        if callable(self.visits):
            visits = np.asarray(self.visits(rng, n), float)
        else:
            visits = np.asarray(np.tile(self.visits, (n, 1)), float)
        if visits.shape[:1] != (n,) or visits.size == 0 or (visits < 0).any() or np.isinf(visits).any():
            raise DataError(
                f"`visits` must give {n} rows of finite times, none negative; it gave shape {visits.shape}."
            )
        return visits.reshape(n, -1)

    def _checked_hazard(self, times: np.ndarray) -> np.ndarray:
        """Return the user's hazard at `times`, with one value for each even if the function gives a constant."""
        with np.errstate(all="ignore"):
            hazard = np.broadcast_to(np.asarray(self.hazard(times), float), times.shape)
        if (hazard < 0).any():
            raise DataError(f"`hazard` is negative at time {times[hazard < 0][0]:g}.")
        return hazard

    def _numerical_inverse(self, levels: np.ndarray) -> np.ndarray:
        """Return the times at which the cumulative hazard reaches `levels`; infinity for a level it never reaches."""
        cumulative_hazard, times = self._tabulated_cumulative_hazard
        return np.interp(levels, cumulative_hazard, times, right=np.inf)

    @functools.cached_property
    def _tabulated_cumulative_hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazard by the midpoint rule, and the times that it belongs to.

        The times are even on the log scale, so that any unit of time, and a pole at 0, are served alike.
        """
        times = np.append(0, np.geomspace(1e-24, 1e12, 180_001))
        hazard = self._checked_hazard((times[1:] + times[:-1]) / 2)
        if np.isnan(hazard[times[1:] < 1]).any():
            raise DataError("`hazard` must be a number at every positive time, but gave NaN.")
        with np.errstate(over="ignore"):
            cumulative_hazard = np.append(0, np.cumsum(hazard * np.diff(times)))
        # Far out, a formula may overflow.
        finite = np.isfinite(cumulative_hazard)
        return cumulative_hazard[finite], times[finite]


def check_sample(n: object, exact: object) -> None:
    """Raise `DataError` unless `n` is a number of subjects and `exact` a probability."""
    if not isinstance(n, numbers.Integral) or int(n) < 1:
        raise DataError(f"`n` must be a positive whole number, not {n!r}.")
    if not (isinstance(exact, numbers.Real) and 0 <= float(exact) <= 1):
        raise DataError(f"The share of exact times must lie between 0 and 1, such as 0.25; not {exact!r}.")
