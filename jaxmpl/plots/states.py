"""The plots of a model of several transitions: whom each shows, until when, and with how many at risk."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl.frames.new_data.populations import levels_of, typical
from jaxmpl.frames.new_data.profiles import Profiles, baseline_profiles, new_profiles
from jaxmpl.frames.new_data.row_labels import row_labels
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.times import checked_given
from jaxmpl.inference.states import wording
from jaxmpl.inference.states.fitted import FINE_GRAY, ILLNESS_RESET, StateFitted
from jaxmpl.inference.states.questions import StateQuestion
from jaxmpl.plots.axes import bottom_panels, label_rate, label_time, panels, set_heading
from jaxmpl.plots.calibration import plot_calibration
from jaxmpl.plots.curves import AtRisk, Curves, Surround, draw_curves_in_panels, lines_for
from jaxmpl.plots.stacks import draw_stacks
from jaxmpl.plots.survival import MOST_COUNTED, MOST_CURVES, count_at_risk, curve_of_each, strata_labels
from jaxmpl.runtime.errors import DataError, check_choice

_OPTIONS_OF_KIND = {
    "states": ("by", "newdata", "given"),
    "incidence": ("by", "newdata", "given", "at_risk"),
    "hazard": ("by", "newdata"),
    "calibration": ("newdata", "at"),
}

# An average takes work for each subject at each time, so chances are drawn at few times. These are their places along
# the follow-up. They crowd toward its start, where a chance can bend most.
_PLACES = np.linspace(0, 1, 36) ** 1.4

_LINES_PER_INCH = 7.2

# The incidences are read for their values, so their figure is so many inches taller than other figures of panels.
_TALLER_INCIDENCE = 0.8


class _Chances(NamedTuple):
    """These are the chances that one plot shows.

    Attributes:
        groups: Each group's label, and its table of the chances of every state.
        remarks: Phrases that say whom the chances are of.
        members: For each group, a mask of its rows in the sample; or `None` if the groups are not the sample's.
    """

    groups: Curves
    remarks: list[str]
    members: list[np.ndarray] | None


class _Hazards(NamedTuple):
    """These are the subjects whose hazards one plot shows: their `labels`, and their `profiles` in each transition."""

    labels: list[str | None]
    profiles: list[list[Profiles]]
    legend_title: str | None


def plot_states(
    fitted: StateFitted,
    kind: str,
    ax: Axes | None,
    level: float,
    labels: Mapping[Any, str] | None,
    *,
    by: object = None,
    newdata: object = None,
    given: object = None,
    at_risk: object = None,
    at: object = None,
) -> Axes:
    """Draw one kind of plot, as `StateModel.plot` describes, and return its first panel.

    Each kind makes its data before its axes, so that an error leaves no empty figure behind.
    """
    if kind == "cumulative_incidence":
        kind = "incidence"
    _check_options(kind, {"by": by, "newdata": newdata, "given": given, "at_risk": at_risk, "at": at})
    if kind == "calibration":
        return plot_calibration(fitted, ax, level, labels, newdata, at)
    plot = _StatePlot(fitted, level, labels, by, newdata)
    if kind == "states":
        return plot.draw_states(ax, checked_given(given))
    if kind == "incidence":
        return plot.draw_incidence(ax, checked_given(given), at_risk)
    return plot.draw_hazards(ax)


def _check_options(kind: str, options: dict[str, object]) -> None:
    """Raise `DataError` unless there is this kind of plot, and it takes these options."""
    check_choice("kind", kind, list(_OPTIONS_OF_KIND))
    for name, value in options.items():
        is_turned_off = name == "at_risk" and value is False
        if value is not None and not is_turned_off and name not in _OPTIONS_OF_KIND[kind]:
            takes = ", ".join(f"`{option}`" for option in _OPTIONS_OF_KIND[kind])
            raise DataError(f"The {kind!r} plot takes only {takes}, but was given `{name}`.")
    if options["by"] is not None and options["newdata"] is not None:
        raise DataError(f"The {kind!r} plot takes `by` or `newdata`, but was given both.")


class _StatePlot:
    """This works out and draws the plots for the levels of `by`, the rows of `newdata`, or else the whole sample."""

    def __init__(
        self, fitted: StateFitted, level: float, labels: Mapping[Any, str] | None, by: object, newdata: object
    ) -> None:
        self._fitted = fitted
        self._layout = fitted.first.layout
        self._level = level
        self._labels = labels
        self._naming = wording.naming_of(fitted, labels)
        self._by = by
        self._by_name = next(iter(by), None) if isinstance(by, Mapping) else by
        self._newdata = newdata

    def draw_states(self, ax: Axes | None, given: float | None) -> Axes:
        """Draw a stack of the states' chances for each group."""
        titles = wording.state_titles(self._fitted, self._labels)
        chances = self._chances("states", given)
        first_state, *later_states = self._fitted.states
        if self._fitted.has_illness:
            # With the dead at the bottom, the two edges are one minus overall and progression-free survival.
            later_states.reverse()
        stacked_titles = {state: titles[state] for state in [*later_states, first_state]}

        axes = panels(ax, len(chances.groups), _height_of_legend(len(titles)))
        tables = [table for _, table in chances.groups]
        draw_stacks(axes, tables, stacked_titles, _legend_title(None, chances.remarks))
        column = self._column_title()
        for panel, (label, _) in zip(axes, chances.groups, strict=True):
            if label is not None:
                set_heading(panel, label if column is None else f"{column}: {label}")
        _label_time(axes, self._layout.time_unit)
        return axes[0]

    def draw_incidence(self, ax: Axes | None, given: float | None, at_risk: object) -> Axes:
        """Draw a panel for each way to leave the first state, with a curve for each group."""
        titles = wording.transition_titles(self._fitted, self._labels)
        chances = self._chances("incidence", given)
        counts = self._at_risk(chances, at_risk, by_default=ax is None)
        exits = self._fitted.exits
        curves: list[Curves] = [
            [(label, table[table["state"] == name]) for label, table in chances.groups] for name in exits
        ]

        height_below = _height_of_legend(len(chances.groups)) + lines_for(counts) / _LINES_PER_INCH
        axes = panels(ax, len(exits), height_below + _TALLER_INCIDENCE)
        legend_title = _legend_title(self._column_title(), chances.remarks)
        draw_curves_in_panels(
            axes, curves, "Cumulative\nincidence", Surround(self._level, legend_title, counts, self._layout.time_unit)
        )
        for panel, name in zip(axes, exits, strict=True):
            set_heading(panel, titles[name])
            panel.set_ylim(top=min(panel.get_ylim()[1], 1))
        _label_time(axes, self._layout.time_unit)
        return axes[0]

    def draw_hazards(self, ax: Axes | None) -> Axes:
        """Draw a panel for each transition, with a curve for each subject."""
        fitted = self._fitted
        titles = wording.transition_titles(fitted, self._labels)
        subjects = self._subjects_of_hazards()
        curves: list[Curves] = []
        for name, profiles in zip(fitted.transitions, subjects.profiles, strict=True):
            curves.append(list(zip(subjects.labels, self._hazards_of(name, profiles), strict=True)))

        is_reset = fitted.structure == ILLNESS_RESET
        extra_height = _height_of_legend(len(subjects.labels))
        if is_reset:
            # Each panel needs room for an axis of its own.
            extra_height += 0.9
        axes = panels(ax, len(curves), extra_height, share_x=not is_reset)
        ylabel = "Subdistribution\nhazard" if fitted.structure == FINE_GRAY else "Hazard"
        around = Surround(self._level, subjects.legend_title, None, self._layout.time_unit)
        draw_curves_in_panels(axes, curves, label_rate(ylabel, around.time_unit).replace(" (", "\n("), around)
        for panel, (name, transition) in zip(axes, fitted.transitions.items(), strict=True):
            heading = titles[name]
            if self._by is not None and self._by_name not in transition.layout.needed:
                heading += f" (does not depend on {self._naming.column(self._by_name)})"
            set_heading(panel, heading)
        if is_reset:
            _label_two_clocks(axes, self._layout.time_unit)
        else:
            _label_time(axes, self._layout.time_unit)
        return axes[0]

    def _chances(self, kind: str, given: float | None) -> _Chances:
        """Return the chances of each new row, or else those averaged over the sample."""
        if self._newdata is not None:
            chances = self._chances_of_rows(kind, given)
        else:
            chances = self._average_chances(kind, given)
        if given is None:
            return chances
        condition = "well" if self._fitted.has_illness else "event-free"
        return chances._replace(remarks=[*chances.remarks, f"if {condition} at time {given:g}"])

    def _chances_of_rows(self, kind: str, given: float | None) -> _Chances:
        profiles = new_profiles(self._layout, self._newdata)
        labels = self._row_labels(len(profiles.x))
        ends = profiles.follow_up[:, 1].tolist()
        table = self._question(kind, given, ends).of_rows(self._newdata)
        return _Chances(_groups_of(table, labels, ends), remarks=[], members=None)

    def _average_chances(self, kind: str, given: float | None) -> _Chances:
        frame, weights, levels = self._population()
        members = self._members(levels)
        ends = [float(self._layout.follow_up.max())] * len(levels)
        if members is not None:
            ends = [self._end_of_follow_up(rows) for rows in members]
        by = None if self._by is None else {self._by_name: levels}
        table = self._question(kind, given, ends).of_population(frame, weights, by, None)

        remarks = []
        if self._has_other_columns():
            remarks.append("average over the sample" if by is None else "standardized to the sample")
        return _Chances(_groups_of(table, self._level_labels(levels), ends), remarks, members)

    def _question(self, kind: str, given: float | None, ends: list[float]) -> StateQuestion:
        """Return the question for curves that end at these times."""
        first = max(float(self._fitted.first.solution.basis.knots[0]), given or 0.0)
        if first >= min(ends):
            raise DataError(
                f"There is nothing to draw from time {first:g} on: a group's follow-up ends at {min(ends):g}."
            )
        times = first + (max(ends) - first) * _PLACES[:-1]
        # A stack of the states has no bands.
        level = None if kind == "states" else self._level
        return StateQuestion(_followed_alike(self._fitted), kind, np.union1d(times, ends), level, given)

    def _population(self) -> tuple[pd.DataFrame, np.ndarray, list[Hashable]]:
        """Return the rows to average over, their weights, and the levels of `by`, or else one level of `None`."""
        layout = self._layout if self._by is None else self._fitted.layout_with(self._by_name)
        has_known_levels = self._by is None or isinstance(self._by, Mapping) or self._by_name in layout.levels()
        if self._fitted.training is None and has_known_levels and not self._has_other_columns():
            # With nothing else to average over, a loaded model can draw these too.
            frame = pd.DataFrame(index=[0])
            weights = np.ones(1)
        else:
            self._fitted.rows_for("Without `newdata`, this plot")
            frame, weights = self._fitted.population()
        if self._by is None:
            return frame, weights, [None]

        _, levels = levels_of(layout, frame, self._by)
        if not levels:
            raise DataError("`by` gives no values.")
        _refuse_too_many(len(levels))
        return frame, weights, list(dict.fromkeys(levels))

    def _has_other_columns(self) -> bool:
        return any(name != self._by_name for name in self._fitted.needed)

    def _members(self, levels: list[Hashable]) -> list[np.ndarray] | None:
        """Return a mask of the rows that have each level, or `None` unless the levels are groups of the sample."""
        training = self._fitted.training
        if training is None:
            return None
        was_followed = np.asarray(training.sample.whole.data.weights) > 0
        if self._by is None:
            return [was_followed]
        values = training.sample.frame()[self._by_name]
        members = [(values == level).to_numpy() & was_followed for level in levels]
        if values.nunique() <= MOST_CURVES and all(rows.any() for rows in members):
            return members
        return None

    def _end_of_follow_up(self, rows: np.ndarray) -> float:
        """Return the last time at which anything is known of these rows."""
        data = self._fitted.rows_for("A group's follow-up").sample.whole.data
        last_times = np.where(np.isinf(data.right), data.left, data.right)
        return float(last_times[rows].max())

    def _at_risk(self, chances: _Chances, asked: object, by_default: bool) -> AtRisk | None:
        """Return the numbers who are known to be in the first state, or `None` if there are to be none."""
        if asked is None:
            asked = by_default and chances.members is not None and len(chances.members) <= MOST_COUNTED
        if asked is False:
            return None
        # In the joint sample, `left` is the last time at which a subject was seen in the first state.
        sample = self._fitted.rows_for("The number at risk").joint.sample
        times = pd.concat([table["time"] for _, table in chances.groups])
        labels = [None] if chances.members is None else [label for label, _ in chances.groups]
        counts = count_at_risk(sample, asked, (times.min(), times.max()), labels, chances.members)
        first_state = "alive and well" if self._fitted.has_illness else "free of every event"
        return counts._replace(heading=f"At risk: known to be {first_state}")

    def _subjects_of_hazards(self) -> _Hazards:
        """Return the new rows, or else a typical subject for each level of `by` and each stratum."""
        transitions = self._fitted.transitions.values()
        if self._newdata is not None:
            profiles = [new_profiles(transition.layout, self._newdata) for transition in transitions]
            return _Hazards(self._row_labels(len(profiles[0].x)), [[rows] for rows in profiles], legend_title=None)
        if self._by is None and self._fitted.training is None:
            remarks = []
            if any(transition.layout.columns for transition in transitions):
                remarks.append("at each transition's mean covariates")
            return _Hazards(
                labels=strata_labels(self._layout, self._naming),
                profiles=[[_at_mean_covariates(transition)] for transition in transitions],
                legend_title=_legend_title(self._strata_title(), remarks),
            )
        return self._typical_subjects()

    def _typical_subjects(self) -> _Hazards:
        frame, weights, levels = self._population()
        frames = [frame]
        if self._by is not None:
            frames = [_set_to(frame, self._by_name, level) for level in levels]
        transitions = self._fitted.transitions.values()
        profiles = [[typical(own.layout, rows, weights, None)[0] for rows in frames] for own in transitions]

        names_of_strata = strata_labels(self._layout, self._naming)
        if list(self._layout.strata.columns) == [self._by_name]:
            names_of_strata = [None] * len(names_of_strata)
        labels = []
        for level_label, in_strata in zip(self._level_labels(levels), profiles[0], strict=True):
            for stratum in in_strata.strata:
                labels.append(", ".join(filter(None, [level_label, names_of_strata[stratum]])) or None)

        remarks = []
        if any(name != self._by_name for own in transitions for name in own.layout.columns):
            remarks.append("at the mean covariates" if self._by is None else "other covariates at their means")
        column = self._strata_title() if self._by is None else self._column_title()
        return _Hazards(labels, profiles, _legend_title(column, remarks))

    def _hazards_of(self, name: Hashable, all_profiles: list[Profiles]) -> list[pd.DataFrame]:
        """Return one transition's hazard for each row of these profiles."""
        solution = self._fitted.transitions[name].solution
        has_own_clock = self._fitted.structure == ILLNESS_RESET and name not in self._fitted.exits
        curves = []
        for profiles in all_profiles:
            if has_own_clock:
                span = np.asarray(solution.basis.knots)[[0, -1]]
                profiles = profiles._replace(follow_up=np.tile(span, (len(profiles.x), 1)))
            curves += curve_of_each(solution, "hazard", profiles, self._level)
        return curves

    def _row_labels(self, n_rows: int) -> list[str | None]:
        _refuse_too_many(n_rows)
        if n_rows == 0:
            raise DataError("`newdata` has no rows, so there is nothing to draw.")
        if not self._fitted.needed:
            return [None] * n_rows
        return list(map(str, row_labels(self._layout, self._newdata, self._naming.value, self._fitted.needed)))

    def _level_labels(self, levels: list[Hashable]) -> list[str | None]:
        if self._by is None:
            return [None]
        return [self._naming.value(self._by_name, level) for level in levels]

    def _column_title(self) -> str | None:
        """Return the title for a factor's levels. A number needs none, since its label already names its column."""
        if self._by is None or self._by_name not in self._fitted.layout_with(self._by_name).levels():
            return None
        return self._naming.column(self._by_name)

    def _strata_title(self) -> str | None:
        return ", ".join(map(self._naming.column, self._layout.strata.columns)) or None


def _refuse_too_many(n_groups: int) -> None:
    if n_groups > MOST_CURVES:
        raise DataError(f"{n_groups:,} curves or stacks are too many to tell apart; the limit is {MOST_CURVES}.")


def _groups_of(table: pd.DataFrame, labels: list[str | None], ends: list[float]) -> Curves:
    """Split a table that has equally many rows for each group in turn, and cut each group's part at its end."""
    size = len(table) // len(labels)
    groups = []
    for position, (label, end) in enumerate(zip(labels, ends, strict=True)):
        part = table.iloc[position * size : (position + 1) * size]
        groups.append((label, part[part["time"] <= end]))
    return groups


def _followed_alike(fitted: StateFitted) -> StateFitted:
    """Return the fit as if every stratum had the whole follow-up.

    A plot chooses its own times, and cuts each curve short itself, so it must not warn the user of extrapolation.
    """
    follow_up = fitted.first.layout.follow_up
    whole_span = np.tile([follow_up[:, 0].min(), follow_up.max()], (len(follow_up), 1))
    transitions = {}
    for name, transition in fitted.transitions.items():
        layout = dataclasses.replace(transition.layout, follow_up=whole_span)
        transitions[name] = dataclasses.replace(transition, layout=layout)
    return dataclasses.replace(fitted, transitions=transitions)


def _set_to(frame: pd.DataFrame, name: object, level: Hashable) -> pd.DataFrame:
    """Return the frame with one level throughout a column."""
    changed = frame.copy(deep=False)
    changed[name] = pd.Series([level] * len(frame), frame.index)
    return changed


def _at_mean_covariates(transition: Fitted) -> Profiles:
    """Return a subject in each stratum with the covariates that the fit was centred on, which a saved model holds."""
    profiles = baseline_profiles(transition.layout)
    return profiles._replace(x=np.tile(transition.solution.center, (len(profiles.x), 1)))


def _legend_title(column: str | None, remarks: list[str]) -> str | None:
    """Return the column whose levels a legend lists, if there is one, with remarks on whom the curves are of."""
    text = ", ".join(remarks)
    if column is None:
        return text[:1].upper() + text[1:] or None
    return f"{column} ({text})" if text else column


def _height_of_legend(n_entries: int) -> float:
    """Return the inches that a legend with a title needs under some panels."""
    return (3 + 1.4 * max(n_entries - 2, 0)) / _LINES_PER_INCH


def _label_time(axes: list[Axes], unit: str | None) -> None:
    for panel in bottom_panels(axes):
        label_time(panel, unit)


def _label_two_clocks(axes: list[Axes], unit: str | None) -> None:
    """Give the panels of the illness and of death while well one axis of time, and the last panel its own."""
    illness, death_well, death_ill = axes
    limits = [*illness.get_xlim(), *death_well.get_xlim()]
    death_well.sharex(illness)
    illness.set_xlim(min(limits), max(limits))
    illness.tick_params(labelbottom=False)
    label_time(death_well, unit)
    label_time(death_ill, unit, "Time since illness")
