"""`u(t) = ∫ h0 exp(η)` and its gradient, for rows whose covariates or effects change, or that are mixtures."""

from typing import Any, NamedTuple

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.evaluation import basis_at, relative_risk
from jaxmpl.inference.predictions.mixing import mixed_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.likelihood.pieces import gauss_nodes, two_point_weights


class Linearized(NamedTuple):
    """`value` has a row for each profile and a column for each point; `gradient` has one more axis."""

    value: np.ndarray
    gradient: np.ndarray


class _Node(NamedTuple):
    """It adds `exp(x·β) mass·θ`."""

    x: np.ndarray
    mass: np.ndarray


def needs_courses(solution: Solution, paths: bool) -> bool:
    """Whether the curves depend on more than one `η` for each row, and `θ`."""
    return paths or solution.row_model.shapes is not None or bool(solution.params.extra)


def added_scalar(extra: Any, mixing: np.ndarray | None) -> np.ndarray | None:
    """Each row's, on the last axis, from the one vector that a model adds."""
    return None if mixing is None else next(iter(extra.values())) @ mixing.T


def changes_with_time(solution: Solution, profiles: Profiles) -> bool:
    """Whether the linear predictor does."""
    return solution.row_model.shapes is not None or profiles.history is not None


def values_per_row(solution: Solution, profiles: Profiles, points: int) -> int:
    """About how many numbers a `Courses` holds for each row, at so many times."""
    longest = 1 if profiles.history is None else np.bincount(profiles.history.row).max()
    grid = longest + len(_shared_grid(solution))
    return int((points + grid) * 4 * len(solution.covariance) + points * grid)


def _shared_grid(solution: Solution) -> np.ndarray:
    shapes = solution.row_model.shapes
    return np.zeros(1) if shapes is None else np.append(0, refined(np.asarray(shapes.edges), 1 + 3 * shapes.is_smooth))


class Courses:
    """Times have a row for each profile, or one for all. Gradients are in `β`, then in the row's own stratum's `θ`.

    Those of the hazard and its integral go on to the parameters that the model adds.
    Each row has a `grid` of times, between which its covariates stay as they are.
    """

    def __init__(self, solution: Solution, profiles: Profiles, given: float | None) -> None:
        self.solution, self.offset, self.given = solution, profiles.offset[:, None], given or 0.0
        self.theta = np.reshape(solution.params.theta, (-1, solution.params.theta.shape[-1]))[profiles.strata]
        self._mixing = profiles.mixing
        count, history = len(profiles.x), profiles.history
        row, time, x = (
            (np.arange(count), np.zeros(count), profiles.x)
            if history is None
            else (history.row, history.time, history.x)
        )
        lengths, shared = np.bincount(row), _shared_grid(solution)
        # A short path repeats its last measurement.
        own = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        times = np.hstack([np.maximum(time[own], 0), np.tile(shared, (count, 1))])
        order = np.argsort(times, axis=1, kind="stable")
        latest = np.maximum(np.cumsum(order < own.shape[1], axis=1) - 1, 0)
        self.grid = np.take_along_axis(times, order, 1)
        self._x = np.asarray(x)[np.take_along_axis(own, latest, 1)] - np.asarray(solution.center)
        self._cells = self._nodes(self._x[:, :-1], self.grid[:, :-1], self.grid[:, 1:])
        self._to_grid = Linearized(*map(_running_total, self._summed(self._cells)))
        self.start = self.accumulated(np.array([self.given]))

    def accumulated(self, times: np.ndarray) -> Linearized:
        """`u`."""
        cell, nodes = self._last_stretch(times)
        rows = np.arange(len(cell))[:, None]
        return Linearized(
            *(own[rows, cell] + rest for own, rest in zip(self._to_grid, self._summed(nodes), strict=True))
        )

    def rate(self, times: np.ndarray) -> Linearized:
        """`u'`, which is zero before the time given."""
        return self._summed([self._instant(times)])

    def cumulative_hazard(self, times: np.ndarray) -> tuple[Linearized, np.ndarray]:
        """Since the time given; and the part of its gradient that comes from that stretch of `u` alone."""
        u, (_, d_start) = self.accumulated(np.maximum(times, self.given)), self.start
        value, slope, _, start_slope, added, _ = self._transformed(times, u.value)
        direct = slope * (u.gradient - d_start)
        return Linearized(value[..., 0], self._with_added(direct + (slope - start_slope) * d_start, added)), direct

    def hazard(self, times: np.ndarray) -> tuple[Linearized, np.ndarray]:
        """Likewise, with the part that comes from `u'` alone."""
        u, (rate, d_rate) = self.accumulated(np.maximum(times, self.given)), self.rate(times)
        _, slope, bend, _, _, added = self._transformed(times, u.value)
        gradient = self._with_added(slope * d_rate + rate[..., None] * bend * u.gradient, rate[..., None] * added)
        return Linearized(rate * slope[..., 0], gradient), slope * d_rate

    def under(self, beta: np.ndarray, theta: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of the first row, for each row of other parameters: `u` at the time given, its rise since, and `u'`."""

        def summed(nodes: list[_Node]) -> np.ndarray:
            risks = [relative_risk(self.solution.family, beta @ x[0].T + self.offset[0]) for x, _ in nodes]
            return np.sum([risk * (theta @ mass[0].T) for risk, (_, mass) in zip(risks, nodes, strict=True)], axis=0)

        cell, nodes = self._last_stretch(np.append(np.maximum(times, self.given), self.given))
        u = _running_total(summed(self._cells))[:, cell[0]] + summed(nodes)
        return u[:, -1:], self._rise(times, u[:, :-1], u[:, -1:]), summed([self._instant(times)])

    def _rise(self, times: np.ndarray, u: np.ndarray, start: np.ndarray) -> np.ndarray:
        """It is exactly zero up to the time given, though `u` and its `start` may have been rounded differently."""
        return np.where(times > self.given, np.maximum(u - start, 0), 0)

    def _transformed(self, times: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        added, start = added_scalar(self.solution.params.extra, self._mixing), self.start.value
        ends = self.given, np.maximum(times, self.given)
        rise = self._rise(times, u, start)
        found = mixed_at(self.solution.row_model, None if added is None else added[:, None], ends, start, rise)
        return [np.broadcast_to(part, u.shape)[..., None] for part in found]

    def _with_added(self, gradient: np.ndarray, slope: np.ndarray) -> np.ndarray:
        if not (size := sum(map(len, self.solution.params.extra.values()))):
            return gradient
        return np.concatenate(
            [gradient, slope * (np.zeros(size) if self._mixing is None else self._mixing[:, None])], -1
        )

    def _locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times for every row, the cell that ends at or after each, and the covariates there."""
        times, grid = np.broadcast_to(times, (len(self.grid), np.shape(times)[-1])), self.grid[:, None]
        cell = np.sum((grid < times[..., None]) | (grid == 0), axis=-1) - 1
        return times, cell, self._x[np.arange(len(cell))[:, None], cell]

    def _last_stretch(self, times: np.ndarray) -> tuple[np.ndarray, list[_Node]]:
        times, cell, x = self._locate(times)
        return cell, self._nodes(x, np.take_along_axis(self.grid, cell, 1), times)

    def _instant(self, times: np.ndarray) -> _Node:
        times, _, x = self._locate(times)
        return _Node(self._shaped(x, times), self._basis(times)[0] * (times >= self.given)[..., None])

    def _nodes(self, x: np.ndarray, start: np.ndarray, stop: np.ndarray) -> list[_Node]:
        shapes, middle = self.solution.row_model.shapes, (start + stop) / 2
        if shapes is None or not shapes.is_smooth:
            return [_Node(self._shaped(x, middle), np.diff(self._basis(np.stack([start, stop]))[1], axis=0)[0].clip(0))]
        halves = np.diff(self._basis(np.stack([start, middle, stop]))[1], axis=0).clip(0)
        nodes = zip(gauss_nodes(start, stop), two_point_weights(*halves), strict=True)  # type: ignore[arg-type]
        return [_Node(self._shaped(x, np.asarray(time)), np.asarray(mass)) for time, mass in nodes]

    def _shaped(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        if (shapes := self.solution.row_model.shapes) is None:
            return x
        distinct, places = np.unique(times, return_inverse=True)
        return x * np.asarray(shapes.at(distinct))[places.reshape(times.shape)]

    def _basis(self, times: np.ndarray) -> list[np.ndarray]:
        distinct, places = np.unique(times, return_inverse=True)
        return [part[places.reshape(times.shape)] for part in basis_at(self.solution.basis, distinct)[:2]]

    def _summed(self, nodes: list[_Node]) -> Linearized:
        parts = []
        for x, mass in nodes:
            risk = relative_risk(self.solution.family, x @ np.asarray(self.solution.params.beta) + self.offset)
            value = risk * np.einsum("rtb,rb->rt", mass, self.theta)
            parts.append((value, np.concatenate([value[..., None] * x, risk[..., None] * mass], axis=-1)))
        return Linearized(*(sum(same[1:], same[0]) for same in zip(*parts, strict=True)))


def _running_total(steps: np.ndarray) -> np.ndarray:
    """Along the second axis, from zero."""
    return np.concatenate([np.zeros_like(steps, shape=(len(steps), 1, *steps.shape[2:])), np.cumsum(steps, axis=1)], 1)
