"""The curves of some rows: from the parameters to their scalars at any times, and from those to the law's curve."""

import abc
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxmpl.basis.base import Basis, as_rise
from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.hazards.families import is_linear
from jaxmpl.inference.predictions.evaluation import (
    VALUE_LENGTHS,
    Curve,
    basis_at,
    basis_at_repeated,
    curve_at,
    further_design,
    integral_of_piece,
)
from jaxmpl.inference.predictions.linearized import Linearized, blocks_of, linear
from jaxmpl.likelihood.censoring import censored_rows
from jaxmpl.likelihood.params import BETA, THETA, Params, block_of
from jaxmpl.runtime.arrays import typed_as_jax

RATES = ("hazard", "density")
# Rows are taken in groups whose gradients hold about this many numbers.
_NUMBERS_AT_ONCE = 2**21


class Times:
    """These are the times that curves are wanted at, among those who are free of the event at the time `given`.

    Attributes:
        times: They have a row for each profile, or one row for all.
        start: The time given, or else zero.
        ends: The times, or the `start` where that is later.
    """

    def __init__(self, times: np.ndarray, given: float | None) -> None:
        self._terms: dict[str, np.ndarray] | None = None
        self.times = np.atleast_2d(times)
        self.start = given or 0.0
        self.ends = np.maximum(self.times, self.start)

    def basis_terms(self, basis: Basis) -> dict[str, np.ndarray]:
        """Return what multiplies `θ` in each of the baseline's scalars. Unless it is parametric, that is kept."""
        if self._terms is None or basis.is_parametric:
            psi, integral = basis_at(basis, np.c_[self.times, np.full(len(self.times), self.start)])
            # There is no hazard before the start.
            is_at_risk = (self.times >= self.start)[..., None]
            rise = as_rise(basis, typed_as_jax(integral[:, :-1] - integral[:, -1:]))
            self._terms = {"a": np.asarray(rise) * is_at_risk, "d": psi[:, :-1] * is_at_risk, "e": integral[:, -1:]}
        return self._terms


class RowCurves(abc.ABC):
    """These are the curves of some profiles of one stratum, with their gradients.

    If other `params` are given, there are no gradients. Those may have a leading axis if there is only one profile, and
    the curves then have a row for each.
    """

    def __init__(self, solution: Solution, profiles: Profiles, params: Params | None) -> None:
        self._solution = solution
        self._profiles = profiles
        self._law = solution.law if profiles.is_mixed else solution.law.unmixed()
        stratum = int(profiles.strata[0])
        self._blocks = blocks_of(solution.params if params is None else params, stratum, with_gradient=params is None)
        # Each fit of a batch is taken for a stratum, with a row of times to itself.
        theta = np.atleast_2d(self._blocks[THETA].values)
        self._basis = solution.basis.at(theta).in_strata(np.arange(len(theta))[:, None])

    def at(self, kind: str, times: Times) -> Curve:
        """Return one of the law's `CURVES`."""
        scalars = self._transition_scalars(times, with_rate=kind in RATES) | self._further_scalars(times)
        return curve_at(self._law, kind, scalars, times.start, times.ends)

    def breaks(self) -> np.ndarray:
        """Return the times at which the covariates may change, with a row for each profile or one row for all."""
        return np.zeros((1, 0))

    @abc.abstractmethod
    def _transition_scalars(self, times: Times, with_rate: bool) -> dict[str, Linearized]:
        """Return the scalars of the first transition, for rows that enter at the start and end at the times."""

    def _linear_predictor(self, x: np.ndarray) -> Linearized:
        """Return `η`, kept where `exp(η)` is in range. In other families its powers are needed too."""
        value, terms = linear(x, self._blocks[BETA])
        value = value + self._profiles.offset[:, None]
        return Linearized(np.minimum(value, 600) if is_linear(self._law.family) else value.clip(-200, 200), terms)

    def _further_scalars(self, times: Times) -> dict[str, Linearized]:
        if not (self._profiles.is_mixed and self._solution.params.extra):
            return {}
        if not self._law.bases:
            return self._steady_further_scalars
        scalars = self._further_scalars_at(times.start, times.ends)
        is_at_risk = times.times >= times.start
        return {name: scalar.times(is_at_risk) if name.endswith(".d") else scalar for name, scalar in scalars.items()}

    @functools.cached_property
    def _steady_further_scalars(self) -> dict[str, Linearized]:
        return self._further_scalars_at(0.0, np.ones((1, 1)))

    def _further_scalars_at(self, start: float, ends: np.ndarray) -> dict[str, Linearized]:
        """Evaluate the law's own columns on a row for each profile and time, with an exact event then."""
        profiles = self._profiles
        shape = (len(profiles.x), ends.shape[1])
        ends = np.broadcast_to(ends, shape).ravel()
        of_profiles = {"x": profiles.x - self._solution.center, "offset": profiles.offset, "law_x": profiles.law_x}
        repeated = jax.tree.map(lambda array: np.repeat(array, shape[1], axis=0), of_profiles)
        rows = censored_rows(typed_as_jax(np.full_like(ends, start)), typed_as_jax(ends))
        rows = rows._replace(exact=~rows.exact, **repeated)
        columns, _ = further_design(self._law, rows)
        return {
            name: linear(np.reshape(matrix, (*shape, matrix.shape[1])), self._blocks[block_of(name)])
            for name, matrix in columns.items()
        }


class _SteadyRows(RowCurves):
    """These rows have one linear predictor for all time."""

    def _transition_scalars(self, times: Times, with_rate: bool) -> dict[str, Linearized]:
        names = ["a"]
        if with_rate:
            names.append("d")
        if times.start:
            names.append("e")
        terms = times.basis_terms(self._basis)
        scalars = {name: linear(terms[name], self._blocks[THETA]) for name in names}
        if self._law.needs_horizon:
            horizon = np.nan_to_num(np.atleast_1d(self._law.horizon), posinf=0)
            scalars["z"] = linear(Times(horizon, times.start).basis_terms(self._basis)["a"], self._blocks[THETA])
        x = self._profiles.x - np.asarray(self._solution.center)
        return scalars | {"eta": self._linear_predictor(x[:, None])}


class _ChangingRows(RowCurves):
    """These rows' covariates or effects change. Each has a grid of times, between which its covariates do not."""

    def __init__(self, solution: Solution, profiles: Profiles, params: Params | None) -> None:
        super().__init__(solution, profiles, params)
        self._transition = solution.law.transition(solution.basis)
        self._grid, x = _grid_and_covariates(solution, profiles)
        self._x = x - np.asarray(solution.center)
        across_cells = self._integral(self._x[:, :-1], self._grid[:, :-1], self._grid[:, 1:])
        self._to_grid = across_cells.mapped(_running_total)

    def breaks(self) -> np.ndarray:
        return self._grid

    def _transition_scalars(self, times: Times, with_rate: bool) -> dict[str, Linearized]:
        scalars = {"eta": Linearized(np.zeros((1, 1)))}
        rise = self._from_zero(times.ends)
        if times.start:
            scalars["e"] = self._from_zero(np.full((1, 1), times.start))
            rise = rise.plus(scalars["e"].times(-1.0)).collected()
        # The rise is exactly zero up to the start, though its two ends may have been rounded differently.
        scalars["a"] = rise._replace(value=np.where(times.times > times.start, np.maximum(rise.value, 0), 0))
        if with_rate:
            scalars["d"] = self._rate(times)
        return scalars

    def _from_zero(self, times: np.ndarray) -> Linearized:
        """Return `u`, the integral of `exp(η) h0` from time 0."""
        times, cells, x = self._located(times)
        to_cell = self._to_grid.mapped(lambda totals: totals[np.arange(len(totals))[:, None], cells])
        within_cell = self._integral(x, np.take_along_axis(self._grid, cells, axis=1), times)
        return to_cell.plus(within_cell).collected()

    def _rate(self, times: Times) -> Linearized:
        """Return `exp(η) h0`, which is zero before the start."""
        instants, _, x = self._located(times.times)
        psi = basis_at_repeated(self._basis, instants).psi * (instants >= times.start)[..., None]
        return self._piece(self._transition.covariates_at(typed_as_jax(x), typed_as_jax(instants)), psi).collected()

    def _located(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the times for every row, the cell that ends at or after each, and the covariates there."""
        times = np.broadcast_to(times, (len(self._grid), times.shape[1]))
        grid = self._grid[:, None]
        cells = np.sum((grid < times[..., None]) | (grid == 0), axis=-1) - 1
        return times, cells, self._x[np.arange(len(cells))[:, None], cells]

    def _integral(self, x: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Linearized:
        def mass(start: Array, stop: Array) -> Array:
            # The nodes' rule puts the halves of a piece one under another, where the fits of a batch would be.
            n_rows = len(self._grid)
            ends = np.stack([start, stop]).reshape(2, -1, n_rows, start.shape[-1])
            to_start, to_stop = basis_at_repeated(self._basis, ends).integral
            return as_rise(self._basis, typed_as_jax((to_stop - to_start).reshape(-1, *to_stop.shape[2:])))

        nodes = self._transition.nodes(typed_as_jax(x), typed_as_jax(start), typed_as_jax(stop), mass)
        pieces = [self._piece(node.x, node.mass) for node in nodes]
        return functools.reduce(Linearized.plus, pieces).collected()

    def _piece(self, x: ArrayLike, mass: ArrayLike) -> Linearized:
        return integral_of_piece(self._linear_predictor(np.asarray(x)), linear(np.asarray(mass), self._blocks[THETA]))


def row_curves(solution: Solution, profiles: Profiles, params: Params | None = None) -> RowCurves:
    """Return the `RowCurves` of some profiles of one stratum."""
    kind = _ChangingRows if _changes_with_time(solution, profiles) else _SteadyRows
    return kind(solution, profiles, params)


def in_groups(solution: Solution, profiles: Profiles, points: int, most: float = np.inf) -> Iterator[np.ndarray]:
    """Yield the positions of the profiles in groups of one stratum, small enough for curves at so many points."""
    size = VALUE_LENGTHS[-1] // max(points, 1)
    if _changes_with_time(solution, profiles) or solution.law.bases:
        longest_path = 1 if profiles.history is None else np.bincount(profiles.history.row).max()
        cells = longest_path + len(_grid_of_shapes(solution))
        size = _NUMBERS_AT_ONCE // int((points + cells) * 4 * len(solution.covariance) + points * cells)
    size = int(max(min(size, most), 1))
    for stratum in np.unique(profiles.strata):
        rows = np.flatnonzero(profiles.strata == stratum)
        yield from (rows[first : first + size] for first in range(0, len(rows), size))


def _changes_with_time(solution: Solution, profiles: Profiles) -> bool:
    return solution.law.shapes is not None or profiles.history is not None


def _grid_of_shapes(solution: Solution) -> np.ndarray:
    """Return time 0, and the edges of any shapes' cells."""
    shapes = solution.law.shapes
    if shapes is None:
        return np.zeros(1)
    return np.append(0, shapes.fine_edges())


def _grid_and_covariates(solution: Solution, profiles: Profiles) -> tuple[np.ndarray, np.ndarray]:
    """Return each profile's grid of times, and its covariates just after each of them."""
    count = len(profiles.x)
    history = profiles.history
    row = np.arange(count) if history is None else np.asarray(history.row)
    time = np.zeros(count) if history is None else np.asarray(history.time)
    x = profiles.x if history is None else np.asarray(history.x)
    lengths = np.bincount(row)
    # A short path repeats its last measurement.
    places_in_path = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    measurements = (np.cumsum(lengths) - lengths)[:, None] + places_in_path
    times = np.hstack([np.maximum(time[measurements], 0), np.tile(_grid_of_shapes(solution), (count, 1))])
    order = np.argsort(times, axis=1, kind="stable")
    latest = np.maximum(np.cumsum(order < measurements.shape[1], axis=1) - 1, 0)
    return np.take_along_axis(times, order, axis=1), x[np.take_along_axis(measurements, latest, axis=1)]


def _running_total(steps: np.ndarray) -> np.ndarray:
    """Add up along the second axis, starting from zero."""
    zeros = np.zeros((len(steps), 1, *steps.shape[2:]))
    return np.concatenate([zeros, np.cumsum(steps, axis=1)], axis=1)
