"""Choosing which curves a plot shows: for whom, until when, and with how many at risk."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmpl import inference
from jaxmpl.engine.solution import Solution
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.populations import levels_of, set_to_each, typical
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation, baseline_profiles, new_profiles, own_profiles
from jaxmpl.frames.new_data.row_labels import row_labels
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.subject_counts import subjects_in
from jaxmpl.inference import predictions
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.curves import curve_bands, curve_frame
from jaxmpl.inference.predictions.times import checked_times, refined
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.plots.axes import label_rate, set_heading
from jaxmpl.plots.curves import AtRisk, Curves, Surround, axes_for_curves, draw_curves, draw_turnbull
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError

MOST_CURVES = 30
# Under more curves than this, the numbers at risk are shown only if they are asked for.
MOST_COUNTED = 6

# A span is the first and the last time of a curve.
_Span = tuple[float, float]


class _CurveSet(NamedTuple):
    """These are the curves of one plot.

    Attributes:
        curves: Each curve, with its label.
        heading: Whom the curves are of.
        legend_title: What the labels are levels of.
        members: For each curve, a mask of its rows in the sample; or `None` if the curves are not of its groups.
    """

    curves: Curves
    heading: str | None
    legend_title: str | None = None
    members: list[np.ndarray] | None = None


class CurvePlot:
    """This works out and draws the curves that the `options` of `Model.plot` ask for."""

    def __init__(self, fitted: Fitted, level: float, naming: Naming, options: dict[str, Any]) -> None:
        self._fitted = fitted
        self._layout = fitted.layout
        self._level = level
        self._naming = naming
        self._options = options
        self._by = options["by"]
        self._among = Subpopulation(frailty=options["frailty"], susceptible=options["susceptible"] or False)

    def draw(self, kind: str, ax: Axes | None) -> Axes:
        """Draw one kind of curve on `ax`, or on new axes that have room for the legend and the numbers at risk."""
        if kind in ("standardized", "turnbull"):
            self._fitted.refuse_history(
                f"The {kind!r} plot", 'Plot the "cox_snell" residuals, or the curves of `newdata`.'
            )
        quantity = kind.replace("_", " ")
        # Risk is drawn for the same subjects as survival is, and then turned over.
        is_risk = kind == "risk"
        if is_risk:
            kind = "survival"

        steps: list[pd.DataFrame] = []
        if kind == "turnbull":
            shown, steps = self._turnbull()
        elif kind == "standardized":
            shown = self._standardized()
            quantity = "standardized survival"
        elif self._options["newdata"] is not None:
            shown = self._of_new_rows(kind)
        elif self._by is not None:
            shown = self._of_levels(kind)
        elif kind == "survival" and not self._options["baseline"]:
            shown = self._average()
        else:
            shown = self._baseline(kind)
            quantity = f"baseline {quantity}"
        if is_risk:
            shown = shown._replace(curves=[(label, _as_risk(curve)) for label, curve in shown.curves])

        is_survival = kind in ("survival", "standardized", "turnbull")
        at_risk = self._at_risk(shown, by_default=ax is None and is_survival)
        has_bands = self._fitted.selection is None
        around = Surround(self._level if has_bands else None, shown.legend_title, at_risk, self._layout.time_unit)
        ax = axes_for_curves(ax, [name for name, _ in shown.curves], around, is_survival)
        if shown.heading is not None:
            set_heading(ax, shown.heading)
        if steps:
            return draw_turnbull(ax, shown.curves, steps, around)
        ylabel = label_rate(self._ylabel(quantity), around.time_unit if kind in ("hazard", "density") else None)
        return draw_curves(ax, shown.curves, ylabel, around, is_survival)

    def _baseline(self, kind: str) -> _CurveSet:
        """Return the baseline curve of each stratum."""
        heading = "With every covariate at zero, or at its reference level" if len(self._layout.names) else None
        return self._of_strata(kind, baseline_profiles(self._layout), heading)

    def _of_strata(self, kind: str, profiles: Profiles, heading: str | None) -> _CurveSet:
        """Return the curves of `profiles`, which has one row for each stratum."""
        curves = list(zip(strata_labels(self._layout, self._naming), self._curve_of_each(kind, profiles), strict=True))
        return _CurveSet(curves, heading, self._strata_title())

    def _average(self) -> _CurveSet:
        """Return the mean survival of the rows in each stratum."""
        fitted = self._fitted
        layout = self._layout
        if fitted.training is None:
            return self._at_mean_covariates()
        sample = fitted.training.sample
        strata = fitted.training.strata
        profiles = fitted.narrowed(own_profiles(sample), self._among)
        members = [strata == stratum for stratum in np.unique(strata)]

        curves = []
        for label, rows, (first, last) in zip(
            strata_labels(self._layout, self._naming), members, layout.follow_up, strict=True
        ):
            curve = self._mean_survival(profiles.take(rows), fitted.shares(rows)[rows], (first, last))
            curves.append((label, curve))

        if len(members) > 1:
            heading = "Average over each stratum"
        else:
            n_subjects = round(subjects_in(sample) @ sample.firsts())
            heading = f"Average over the {wording.counted(n_subjects, wording.unit_noun(fitted))}"
        if layout.tracking is not None and layout.tracking.columns:
            heading += ", with covariates held as at entry"
        return _CurveSet(curves, heading, self._strata_title(), members)

    def _at_mean_covariates(self) -> _CurveSet:
        """Return survival at the mean covariates. It stands in for the average when a saved model has no rows."""
        profiles = baseline_profiles(self._layout)
        x = np.tile(self._fitted.solution.center, (len(profiles.x), 1))
        law_x = None if profiles.law_x is None else np.zeros_like(profiles.law_x)
        offset = "" if self._layout.offset is None else ", and no offset"
        heading = f"At the mean covariates{offset}: a saved model has no rows"
        return self._of_strata("survival", profiles._replace(x=x, law_x=law_x), heading)

    def _of_new_rows(self, kind: str) -> _CurveSet:
        """Return a curve for each row of `newdata`."""
        newdata = self._options["newdata"]
        profiles = new_profiles(self._layout, newdata, self._options["history"])
        if len(profiles.x) > MOST_CURVES:
            raise DataError(f"{len(profiles.x):,} curves are too many to tell apart; the limit is {MOST_CURVES}.")
        labels = row_labels(self._layout, newdata, self._naming.value).tolist()
        if not self._layout.needed:
            labels = [None] * len(labels)
        curves = list(zip(labels, self._curve_of_each(kind, profiles), strict=True))
        return _CurveSet(curves, heading=None)

    def _of_levels(self, kind: str) -> _CurveSet:
        """Return a curve for each level of `by`, with the other covariates at their means."""
        layout = self._layout
        by = self._by
        name = next(iter(by), None) if isinstance(by, dict) else by
        if layout.needed == [name] and (isinstance(by, dict) or name in layout.levels()):
            # With nothing else to average over, a loaded model can draw these too.
            frame = pd.DataFrame(index=[0])
            weights = np.ones(1)
        else:
            frame, weights = self._fitted.population()
        profiles, levels = typical(layout, frame, weights, by)
        is_in_several_strata = len(levels) > len(set(levels))
        if kind == "survival" and is_in_several_strata:
            return self._averaged_over_strata(name, profiles, levels, frame, weights)

        members = self._members(name, levels)
        training = self._fitted.training
        if members is not None and training is not None:
            members = [
                rows & (training.strata == stratum) for rows, stratum in zip(members, profiles.strata, strict=True)
            ]
            spans = [
                self._span_of(rows, otherwise) for rows, otherwise in zip(members, profiles.follow_up, strict=True)
            ]
            profiles = profiles._replace(follow_up=np.array(spans))

        labels = [self._naming.value(name, level) for level in levels]
        if layout.strata.option not in (None, name):
            strata = strata_labels(self._layout, self._naming)
            labels = [f"{label}, {strata[stratum]}" for label, stratum in zip(labels, profiles.strata, strict=True)]
        heading = "With the other covariates at their means" if self._has_other_covariates(name) else None
        curves = list(zip(labels, self._curve_of_each(kind, profiles), strict=True))
        return _CurveSet(curves, heading, self._legend_title(name), members)

    def _averaged_over_strata(
        self, name: Hashable, profiles: Profiles, levels: list[Hashable], frame: pd.DataFrame, weights: np.ndarray
    ) -> _CurveSet:
        """Return one curve for each level, from its `profiles` in every stratum, in the sample's proportions."""
        _, populations = set_to_each(self._layout, frame, self._by)
        members = self._members(name, list(populations))
        curves = []
        for position, (level, population) in enumerate(populations.items()):
            has_level = np.array([level_of_row == level for level_of_row in levels])
            in_strata = self._fitted.narrowed(profiles.take(has_level), self._among)
            span = self._span_of_level(in_strata, members, position)
            shares = np.bincount(population.strata, weights)[in_strata.strata]
            label = self._naming.value(name, level)
            curves.append((label, self._mean_survival(in_strata, shares, span)))

        heading = "Average over the strata"
        if self._has_other_covariates(name):
            heading += ", with the other covariates at their means"
        return _CurveSet(curves, heading, self._legend_title(name), members)

    def _standardized(self) -> _CurveSet:
        """Return the mean survival of the whole sample, with `by` set to each of its levels in turn."""
        frame, weights = self._fitted.population()
        name, populations = set_to_each(self._layout, frame, self._by)
        members = self._members(name, list(populations))
        curves = []
        for position, (level, population) in enumerate(populations.items()):
            span = self._span_of_level(population, members, position)
            label = None if name is None else self._naming.value(name, level)
            profiles = self._fitted.narrowed(population, self._among)
            curves.append((label, self._mean_survival(profiles, weights, span)))
        heading = "Average over the sample" if name is None else "Standardized to the whole sample"
        return _CurveSet(curves, heading, self._legend_title(name), members)

    def _turnbull(self) -> tuple[_CurveSet, list[pd.DataFrame]]:
        """Return the mean of the fitted curves of each group's rows, and Turnbull's estimate for each group."""
        self._layout.refuse_scheme("Turnbull's curve")
        sample = self._fitted.rows_for("Turnbull's curve").sample
        frame = sample.frame()
        profiles = own_profiles(sample)
        was_followed = np.asarray(sample.data.weights) > 0
        every_row = replace_fields(sample.data, weights=sample.weights)
        name = None
        levels: list[Hashable] = [None]
        if self._by is not None:
            name, levels = levels_of(sample.layout, frame, self._by)

        curves = []
        steps = []
        members = []
        for level in levels:
            in_group = np.ones(len(frame), bool) if name is None else (frame[name] == level).to_numpy()
            rows = in_group & was_followed
            if not rows.any():
                raise DataError(f"No row that was followed has {level!r} in column {name!r}.")
            first, last = self._span_of(rows, otherwise=(0, 0))
            label = None if name is None else self._naming.value(name, level)
            shares = self._fitted.shares(rows)[rows]
            curves.append((label, self._mean_survival(profiles.take(rows), shares, (first, last), given=first)))
            steps.append(inference.turnbull.turnbull_curve(every_row, in_group))
            members.append(in_group)
        heading = "Fitted survival, over Turnbull's estimate"
        return _CurveSet(curves, heading, self._legend_title(name), members), steps

    def _ylabel(self, quantity: str) -> str:
        """Return the label of the vertical axis, which says if the curves are of a subpopulation."""
        label = quantity.capitalize()
        if self._among.susceptible:
            return f"{label} of the susceptible"
        if self._among.frailty is not None:
            return f"{label}, given the frailty"
        return label

    def _strata_title(self) -> str | None:
        return ", ".join(map(self._naming.column, self._layout.strata.columns)) or None

    def _legend_title(self, name: Hashable) -> str | None:
        """Return the title for a factor's levels. A number needs none, since its label already names its column."""
        if name is None or name not in self._layout.levels():
            return None
        return self._naming.column(name)

    def _has_other_covariates(self, name: Hashable) -> bool:
        return any(other != name for other in self._layout.columns)

    def _members(self, name: Hashable, levels: list[Hashable]) -> list[np.ndarray] | None:
        """Return a mask of the rows that have each level.

        The result is `None` unless the levels are groups of the sample, and do not change with time.
        """
        training = self._fitted.training
        tracking = self._layout.tracking
        if training is None or (tracking is not None and name in tracking.columns):
            return None
        if name is None:
            return [np.ones(len(training.strata), bool)]
        values = training.sample.frame()[name]
        members = [(values == level).to_numpy() for level in levels]
        if values.nunique() <= MOST_CURVES and all(rows.any() for rows in members):
            return members
        return None

    def _span_of(self, rows: np.ndarray, otherwise: _Span) -> _Span:
        """Return when the first of these rows entered and the last was seen; or `otherwise` if none was followed."""
        data = self._fitted.rows_for("A group's follow-up").sample.data
        followed = rows & (np.asarray(data.weights) > 0)
        if not followed.any():
            return otherwise
        first = 0.0 if data.entry is None else float(np.min(data.entry[followed]))
        ends = np.where(np.isinf(data.right), data.left, data.right)
        return first, float(ends[followed].max())

    def _span_of_level(self, profiles: Profiles, members: list[np.ndarray] | None, position: int) -> _Span:
        """Return the span of the profiles' strata. If the level has rows of its own, it ends with their follow-up."""
        first = profiles.follow_up.min()
        last = profiles.follow_up.max()
        if members is not None:
            _, last = self._span_of(members[position], otherwise=(first, last))
        return first, last

    def _at_risk(self, shown: _CurveSet, by_default: bool) -> AtRisk | None:
        """Return the numbers at risk that go under the curves, or `None` if there are to be none."""
        asked = self._options["at_risk"]
        if asked is None:
            by_default &= self._layout.scheme is None
            asked = by_default and shown.members is not None and len(shown.members) <= MOST_COUNTED
        if asked is False:
            return None
        self._layout.refuse_scheme("The number at risk")
        sample = self._fitted.rows_for("The number at risk").sample

        first = min(min(curve["time"]) for _, curve in shown.curves)
        last = max(max(curve["time"]) for _, curve in shown.curves)
        labels = [None] if shown.members is None else [label for label, _ in shown.curves]
        return count_at_risk(sample, asked, (first, last), labels, shown.members)

    def _mean_survival(
        self, profiles: Profiles, weights: np.ndarray, span: _Span, given: float | None = None
    ) -> pd.DataFrame:
        """Return the weighted mean of the profiles' survival over a span, with its interval."""
        first, last = span
        times = _times(self._fitted.solution, first, last)
        profiles = profiles._replace(follow_up=np.tile([first, last], (len(weights), 1)))
        question = predictions.functional_intervals.Question(
            self._fitted.solution, "survival", times, self._level, given
        )
        return question.of_populations({0: (profiles, weights)}, None, None)

    def _curve_of_each(self, kind: str, profiles: Profiles) -> list[pd.DataFrame]:
        """Return the curve of each profile over its own follow-up, with its interval."""
        return curve_of_each(self._fitted.solution, kind, self._fitted.narrowed(profiles, self._among), self._level)


def curve_of_each(solution: Solution, kind: str, profiles: Profiles, level: float) -> list[pd.DataFrame]:
    """Return the curve of each profile over its own follow-up, with its interval."""
    is_rate = kind in ("hazard", "density")
    # After the last event, the default fit's tail says more of the follow-up than of the risk.
    end = getattr(solution.basis, "last_event", np.inf) if is_rate else np.inf
    # At a horizon, all the events that are still to come happen together, which is no rate.
    is_infinite_there = is_rate or (kind == "cumulative_hazard" and not profiles.is_mixed)
    if solution.law.levels_off and is_infinite_there:
        end = np.nextafter(solution.law.horizon, 0)

    curves = []
    for row, (first, last) in enumerate(np.minimum(profiles.follow_up, end)):
        times, band = curve_bands(solution, profiles.take([row]), _times(solution, first, last), kind, level, None)
        curves.append(curve_frame(band._asdict(), times, "row", None))
    return curves


def _times(solution: Solution, first: float, last: float) -> np.ndarray:
    """Return the times at which to draw a curve: an even grid, and more wherever the curve may bend or jump."""
    breaks = solution.basis.breaks()
    law = solution.law
    if law.shapes is not None:
        breaks = np.union1d(breaks, law.shapes.edges)
    if law.horizon < np.inf:
        breaks = np.union1d(breaks, [np.nextafter(law.horizon, 0), law.horizon])
    return np.union1d(refined(breaks, 16).clip(first, last), np.linspace(first, last, 256))


def strata_labels(layout: Layout, naming: Naming) -> list[str | None]:
    """Return a label for each stratum. A model without strata has one curve, with no label."""
    strata = layout.strata
    labels: list[str | None] = []
    for level in strata.levels:
        values = level if len(strata.columns) > 1 else (level,)
        labels.append(", ".join(map(naming.value, strata.columns, values)))
    return labels or [None]


def count_at_risk(
    sample: Sample, asked: object, span: _Span, labels: Sequence[str | None], members: list[np.ndarray] | None
) -> AtRisk:
    """Count each group's subjects at risk, or without `members` the whole sample's.

    `asked` has the times, or is `True` for some round ones. Those outside the `span` of the curves are left out.
    """
    first, last = span
    if asked is True:
        times = np.asarray(MaxNLocator(7, steps=[1, 2, 3, 5, 6, 10]).tick_values(first, last))
    else:
        times = np.asarray(checked_times(asked, "at_risk"))
    times = times[(times >= first) & (times <= last)]

    subjects = _subjects_at_risk(sample, times, first)
    members = members or [np.ones(len(subjects), bool)]
    counts = np.array([subjects[rows].sum(axis=0) for rows in members])
    return AtRisk(times=times, labels=labels, counts=counts)


def _subjects_at_risk(sample: Sample, times: np.ndarray, first: float) -> np.ndarray:
    """Return how many subjects each row has at risk at each time, under curves that start at `first`."""
    left = np.asarray(sample.data.left)
    entry = np.zeros(len(left)) if sample.data.entry is None else np.asarray(sample.data.entry)
    # A spell that begins at a time is at risk only after it, unless that is where the curve starts.
    has_entered = np.where(times == first, entry[:, None] <= times, entry[:, None] < times)
    is_event_free = left[:, None] >= times
    return subjects_in(sample)[:, None] * (has_entered & is_event_free)


def _as_risk(survival: pd.DataFrame) -> pd.DataFrame:
    """Return one less a curve of survival, whose limits therefore change places."""
    return survival.assign(estimate=1 - survival["estimate"], lower=1 - survival["upper"], upper=1 - survival["lower"])
