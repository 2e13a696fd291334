"""A way to make synthetic data, and the truth that fits of it are judged against."""

import functools
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError

Draw = Callable[[np.random.Generator, int], Any]
Curve = Callable[[np.ndarray], Any]

# The midpoints, up to the 90th percentile, at which the whole curve is judged.
GRID_POINTS = 100

_TEMPLATE = Observations([0.0], [0.0], None)


class Truth(NamedTuple):
    """The baseline hazard at `times`: the quartiles of the event time, then the grid, which ends at `horizon`."""

    times: np.ndarray
    hazard: np.ndarray
    horizon: float


@dataclass(frozen=True, eq=False)
class Design:
    """A proportional hazards model and a scheme of visits.

    Attributes:
        name: Letters, digits and underscores.
        beta: The true log hazard ratios.
        hazard: The baseline hazard, at covariates 0, as a function of an array of times.
        covariates: `(rng, n)` to a matrix with a row for each subject.
        visits: The visit times of everyone; or `(rng, n)` to a row of them for each subject, NaN if missed.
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

    def sample(self, n: int, exact: float = 0.0, seed: Any = None) -> Observations:
        """`n` subjects, each seen exactly with probability `exact`, and otherwise only at visits."""
        check_sample(n, exact)
        rng = np.random.default_rng(seed)
        x, times, visits = self._draw(rng, n)
        visits = np.ascontiguousarray(visits.T)
        left = np.where(visits < times, visits, 0).max(axis=0)
        right = np.where(visits >= times, visits, np.inf).min(axis=0)
        seen = (rng.random(n) < exact) & np.isfinite(times if self.exact_after_visits else right)
        # The constructor's checks would take as long as drawing the data.
        rows = {"left": np.where(seen, times, left), "right": np.where(seen, times, right), "x": x}
        return replace_fields(_TEMPLATE, **rows, weights=np.ones(n), offset=np.zeros(n), center=np.ones(n) @ x / n)

    @functools.cached_property
    def truth(self) -> Truth:
        """Where a tenth of the events come after every visit, the percentiles are those of the earlier ones."""
        _, times, visits = self._draw(np.random.default_rng(0), 100_000)
        if not np.any(reached := times <= np.nanmax(visits)):
            raise DataError(f"In the design {self.name!r} no event comes before the last visit.")
        *quartiles, horizon = np.quantile(times if reached.mean() > 0.9 else times[reached], [0.25, 0.5, 0.75, 0.9])
        at = np.append(quartiles, (np.arange(GRID_POINTS) + 0.5) / GRID_POINTS * horizon)
        return Truth(at, self._hazard(at), float(horizon))

    def _draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.array(self.covariates(rng, n), float)
        x = x[:, None] if x.ndim == 1 else x
        if x.shape != (n, len(self.beta)) or not np.isfinite(x).all():
            raise DataError(f"`covariates` must give {n} finite rows of {len(self.beta)}; it gave shape {x.shape}.")
        times = (self.inverse or self._inverse)(rng.exponential(size=n) / np.exp(x @ np.asarray(self.beta, float)))
        visits = np.asarray(self.visits(rng, n) if callable(self.visits) else np.tile(self.visits, (n, 1)), float)
        if visits.shape[:1] != (n,) or visits.size == 0 or (visits < 0).any() or np.isinf(visits).any():
            raise DataError(
                f"`visits` must give {n} rows of finite times, none negative; it gave shape {visits.shape}."
            )
        return x, times, visits.reshape(n, -1)

    def _hazard(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(self.hazard(times), float), times.shape)
        if (values < 0).any():
            raise DataError(f"`hazard` is negative at time {times[values < 0][0]:g}.")
        return values

    def _inverse(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, *self._cumulative_hazard, right=np.inf)

    @functools.cached_property
    def _cumulative_hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """On a grid that is even in log time, so that any unit of time, and a pole at 0, are served alike."""
        edges = np.append(0, np.geomspace(1e-24, 1e12, 180_001))
        values = self._hazard((edges[1:] + edges[:-1]) / 2)
        if np.isnan(values[edges[1:] < 1]).any():
            raise DataError("`hazard` must be a number at every positive time, but gave NaN.")
        with np.errstate(over="ignore"):
            levels = np.append(0, np.cumsum(values * np.diff(edges)))
        # Far out, a formula may overflow.
        return levels[np.isfinite(levels)], edges[np.isfinite(levels)]


def check_sample(n: Any, exact: Any) -> None:
    """Raise `DataError` unless `n` is a number of subjects and `exact` a probability."""
    if not isinstance(n, numbers.Integral) or int(n) < 1:
        raise DataError(f"`n` must be a positive whole number, not {n!r}.")
    if not (isinstance(exact, numbers.Real) and 0 <= float(exact) <= 1):
        raise DataError(f"The share of exact times must lie between 0 and 1, such as 0.25; not {exact!r}.")
