"""The course of some subjects through the states, with its gradient in the parameters of every transition."""

import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles, new_profiles
from jaxmpl.inference.predictions.linearized import Linearized
from jaxmpl.inference.predictions.row_curves import Times, in_groups, row_curves
from jaxmpl.inference.predictions.times import checked_given, warn_of_extrapolation
from jaxmpl.inference.states.fitted import COMPETING, FINE_GRAY, ILLNESS_RESET, StateFitted
from jaxmpl.laws.states import chances
from jaxmpl.laws.states.nodes import jumps_of
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

KINDS = ("states", "incidence")

# The grid up to a time has so many cells, spaced as the knots are, and is also cut wherever a hazard jumps.
_CELLS = 64
# Beyond this multiple of the last knot it has as many again, and so many more.
_NEAR = 2
_FAR_CELLS = 8
# A time in a state is an integral in panels, the first of which is cut again at these shares of its width.
_PANELS = 8
_FIRST_PANEL_CUTS = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)

# A time is well past the last visit if it is later by this share of all the time that the visits cover.
_PAST_VISITS = 0.2

_GRIDS_AT_ONCE = (64, 1024)
_FROM_ILLNESS = "from illness"

# Each transition reads the same new rows in its own way.
Subjects = Sequence[Profiles]


class Answer(NamedTuple):
    """The `value` has axes for the rows, the states and the points. Its `gradient` has one more, for the parameters."""

    value: np.ndarray
    gradient: np.ndarray


class Course:
    """This is what becomes of those who are in the state `start` at the time `given`.

    Attributes:
        labels: The states that its answers are for, or for the kind `"incidence"` the ways to leave the first.
        falling: Marks the state in which everyone begins, if it is among the labels.
        origin: The time from which the course counts.
    """

    def __init__(
        self, fitted: StateFitted, kind: str, given: object, start: object, solutions: list[Solution] | None = None
    ) -> None:
        check_choice("kind", kind, KINDS)
        self._fitted = fitted
        self._kind = kind
        self._solutions = solutions or [transition.solution for transition in fitted.transitions.values()]
        self._given = checked_given(given)
        self._start = _checked_start(fitted, kind, start)
        self._is_reset = fitted.structure == ILLNESS_RESET
        self._begins_ill = self._start != fitted.states[0]
        self.labels = fitted.states if kind == "states" else fitted.exits
        self.falling = np.array([kind == "states" and label == self._start for label in self.labels])

        on_study_time = self._solutions[:-1] if self._is_reset else self._solutions
        self._knots = np.unique(np.concatenate([solution.basis.landmarks for solution in on_study_time]))
        self._jumps = np.unique(np.concatenate([jumps_of(own.basis, own.law.shapes) for own in on_study_time]))
        self.origin = max(float(self._knots[0]), self._given or 0.0)
        self._greatest_total = 0.0

    def with_solutions(self, solutions: list[Solution]) -> "Course":
        """Return the same course under other solutions of its transitions."""
        return Course(self._fitted, self._kind, self._given, self._start, solutions)

    def subjects(self, newdata: object) -> Subjects:
        """Read new rows as each transition does."""
        return [new_profiles(transition.layout, newdata) for transition in self._fitted.transitions.values()]

    def warn_of_extrapolation(self, times: np.ndarray, subjects: Subjects) -> None:
        """Warn of times that the data do not reach."""
        warn_of_extrapolation(times, self._given, self._solutions[0], subjects[0].follow_up)
        last_visit = self._fitted.last_visit
        is_past_visits = times.max() > last_visit + _PAST_VISITS * (last_visit - self._knots[0])
        if is_past_visits and not self._begins_ill and self._knots[-1] > last_visit:
            warn(
                f"Some times lie well past the last visit, at {last_visit:g}. After it only deaths were seen, so the "
                "chance of the illness there is extrapolation.",
                DataWarning,
            )
        longest_illness = float(self._solutions[-1].basis.knots[-1])
        if self._is_reset and self._begins_ill and times.max() - self.origin > longest_illness:
            message = f"No one was followed for more than {longest_illness:g} after the illness: that is extrapolation."
            warn(message, DataWarning)

    def warn_of_excess(self) -> None:
        """Warn if the incidences in any answer so far had to be scaled down."""
        if self._greatest_total > 1:
            warn(
                "For some rows and times the incidences of the causes add up to more than 1, as Fine and Gray's model "
                f"allows: the largest sum is {self._greatest_total:.3f}. They were scaled to add up to 1, and are "
                'not to be trusted. With effects_on="hazard" they always add up.',
                DataWarning,
            )

    def groups(self, subjects: Subjects, n_times: int) -> Iterator[np.ndarray]:
        """Yield the positions of the subjects in groups of one stratum, small enough for answers at so many times."""
        # Curves that change with time need the smallest groups.
        index = max(range(len(subjects)), key=lambda index: self._solutions[index].law.shapes is not None)
        n_points = n_times * self._grid(np.ones(1)).shape[1]
        return in_groups(self._solutions[index], subjects[index], n_points, most=4096 // n_times)

    def at(self, subjects: Subjects, times: np.ndarray, params: list[Params] | None = None) -> Answer:
        """Return the chances of one group at some times.

        With other `params` the gradient is empty. They may have a leading axis if there is only one subject.
        """
        grid = self._grid(np.maximum(times, self.origin))
        used = [len(self._solutions) - 1] if self._begins_ill else range(len(self._solutions))
        hazards = {
            index: self._cumulative_hazard(index, subjects[index], grid, None if params is None else params[index])
            for index in used
        }
        values = np.stack(np.broadcast_arrays(*(hazard.value for hazard in hazards.values())), axis=1)
        n_rows = len(values)
        by_time = values.reshape(n_rows, len(hazards), *grid.shape).swapaxes(1, 2)

        structure = _FROM_ILLNESS if self._begins_ill else self._fitted.structure
        evaluate = functools.partial(_chances, structure, self._kind, params is None)
        value, slopes = in_fixed_lengths(evaluate, by_time.reshape(-1, *by_time.shape[2:]), _GRIDS_AT_ONCE)
        value = value.reshape(n_rows, len(times), -1).swapaxes(1, 2)
        if params is not None:
            return self._adding_up(value, np.zeros((*value.shape, 0)))

        slopes = slopes.reshape(n_rows, len(times), *slopes.shape[1:])
        sizes = [len(solution.covariance) for solution in self._solutions]
        gradients = [np.zeros((n_rows, len(times), len(self.labels), size)) for size in sizes]
        for place, (index, hazard) in enumerate(hazards.items()):
            _add_gradient(gradients[index], slopes[:, :, :, place], hazard)
        return self._adding_up(value, np.concatenate(gradients, axis=-1).swapaxes(1, 2))

    def quadrature(self, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return times from the origin on, and a row of their weights in the integral up to each horizon."""
        edges = self._spaced_as_knots(horizons.max()[None], _PANELS)[0]
        first_cuts = edges[0] + (edges[1] - edges[0]) * _FIRST_PANEL_CUTS
        edges = np.unique(np.concatenate([edges, first_cuts, horizons, self._jumps]).clip(edges[0], horizons.max()))
        half_widths = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + half_widths * (1 + _NODES)).ravel()
        return times, (half_widths * _WEIGHTS).ravel() * (times < horizons[:, None])

    def _adding_up(self, value: np.ndarray, gradient: np.ndarray) -> Answer:
        """Scale down Fine and Gray's incidences where they add up to more than 1, and note that."""
        if self._fitted.structure != FINE_GRAY:
            return Answer(value, gradient)
        total = np.sum(value[:, ~self.falling], axis=1, keepdims=True)
        self._greatest_total = max(self._greatest_total, np.where(np.isnan(total), np.inf, total).max())
        scale = np.maximum(total, 1)
        return Answer(np.maximum(value / scale, 0), gradient / scale[..., None])

    def _grid(self, ends: np.ndarray) -> Float[np.ndarray, "times grid"]:
        """Return a grid from the origin to each end."""
        if self._begins_ill or self._fitted.structure == FINE_GRAY:
            return np.c_[np.full_like(ends, self.origin), ends]
        points = [self._spaced_as_knots(ends, _CELLS), np.tile(self._jumps, (len(ends), 1))]
        if self._is_reset:
            since_illness = self._solutions[-1]
            bends = np.union1d(since_illness.basis.landmarks, jumps_of(since_illness.basis, since_illness.law.shapes))
            points.append(ends[:, None] - np.append(bends, (bends[1:] + bends[:-1]) / 2))
        return np.sort(np.hstack(points).clip(self.origin, ends[:, None]))

    def _spaced_as_knots(self, ends: np.ndarray, n_cells: int) -> Float[np.ndarray, "times grid"]:
        """Return grids that follow the knots. One that ends far past them goes on in equal steps of log time."""
        near_ends = np.minimum(ends, max(_NEAR * self._knots[-1], self.origin))
        grid = self._near_the_knots(near_ends, n_cells)
        if np.array_equal(near_ends, ends):
            return grid
        ratios = np.divide(ends, near_ends, out=np.ones_like(ends), where=ends > near_ends)
        further = near_ends[:, None] * ratios[:, None] ** np.linspace(0, 1, n_cells + _FAR_CELLS)[1:-1]
        return np.c_[grid, further, ends]

    def _near_the_knots(self, ends: np.ndarray, n_cells: int) -> Float[np.ndarray, "times grid"]:
        """Space each grid evenly on a scale that is half the share of the knots passed, and half time itself."""
        knots = np.append(self._knots, 2 * max(self._knots[-1], ends.max()))
        scale = np.arange(len(knots)) / len(knots) + (knots - knots[0]) / (self._knots[-1] - knots[0])
        first, *lasts = np.interp(np.append(self.origin, ends), knots, scale)
        grid = np.interp(np.linspace(first, lasts, n_cells + 1).T, scale, knots)
        grid[:, 0] = self.origin
        grid[:, -1] = ends
        return grid

    def _cumulative_hazard(self, index: int, profiles: Profiles, grid: np.ndarray, params: Params | None) -> Linearized:
        """Return one transition's cumulative hazard on all the grids, laid end to end, as `chances` takes it."""
        solution = self._solutions[index]
        since: float | None = self.origin
        if self._fitted.structure == FINE_GRAY:
            since = None
        elif self._is_reset and index == len(self._solutions) - 1:
            since = None
            grid = grid - self.origin if self._begins_ill else grid[:, -1:] - grid
        times = Times(grid.reshape(1, -1), since)
        return row_curves(solution, profiles, params).at("cumulative_hazard", times).linearized


def _checked_start(fitted: StateFitted, kind: str, start: object) -> Hashable:
    """Return the state that a course starts in, or raise `DataError` if nothing can happen from it."""
    first = fitted.states[0]
    if start is None:
        return first
    can_be_left = [str(state) for state in (fitted.states[:2] if fitted.has_illness else [first])]
    check_choice("start", start, can_be_left)
    if kind == "incidence" and start != first:
        raise DataError(f'The kind "incidence" is of leaving {first!r}. From {start!r}, use the kind "states".')
    return str(start)


def _add_gradient(
    gradient: Float[np.ndarray, "rows times states parameters"],
    slopes: Float[np.ndarray, "rows times states grid"],
    hazard: Linearized,
) -> None:
    """Add what the chances gain through one cumulative hazard, in which they have these slopes."""
    n_rows, n_times, _, n_points = slopes.shape
    for weight, matrix, positions in hazard.terms:
        weight = np.broadcast_to(weight, (n_rows, n_times * n_points)).reshape(n_rows, n_times, 1, n_points)
        weighted = np.where(slopes == 0, 0, slopes * weight)
        if matrix.shape[1] == 1:
            gradient[..., positions] += weighted.sum(axis=-1, keepdims=True) * matrix[:, None]
        else:
            gradient[..., positions] += weighted @ matrix.reshape(len(matrix), n_times, n_points, matrix.shape[-1])


@Tiered
def _chances(
    structure: str, kind: str, wants_slopes: bool, hazards: Float[Array, "grids transitions grid"]
) -> tuple[Array, Array | None]:
    def of_one_grid(hazards: Array) -> Array:
        if structure == COMPETING:
            found = chances.of_competing_risks(hazards)
        elif structure == FINE_GRAY:
            found = chances.of_fine_and_gray(hazards)
        elif structure == _FROM_ILLNESS:
            found = chances.of_the_ill(hazards)
        else:
            found = chances.of_illness(hazards, is_reset=structure == ILLNESS_RESET)
        return found.states if kind == "states" else found.incidence

    slopes = jax.vmap(jax.jacrev(of_one_grid))(hazards) if wants_slopes else None
    return jax.vmap(of_one_grid)(hazards), slopes
