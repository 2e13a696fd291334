"""Which curves a plot shows: for whom, until when, and with how many at risk."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmpl import inference
from jaxmpl.frames.new_data.populations import levels_of, set_to_each, typical
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation, baseline_profiles, new_profiles, own_profiles
from jaxmpl.frames.new_data.row_labels import row_labels
from jaxmpl.frames.tallies import subjects_in
from jaxmpl.inference import predictions
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.curves import curve_bands, curve_frame
from jaxmpl.inference.predictions.times import checked_times, refined
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.plots.axes import HEIGHT, axes_or_new, set_heading
from jaxmpl.plots.curves import AtRisk, Curves, draw_curves, draw_turnbull, lines_for
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError

_MOST_CURVES, _MOST_COUNTED = 30, 6


class Drawn(NamedTuple):
    """The curves, what they are of, and the title of their legend. `members` marks each one's rows in the sample."""

    curves: Curves
    heading: str | None
    title: str | None = None
    members: list[np.ndarray] | None = None


class CurvePlot:
    """`options` are those of `Model.plot`."""

    def __init__(self, fitted: Fitted, level: float, naming: Naming, options: dict[str, Any]) -> None:
        self._fitted, self._layout, self._level, self._naming = fitted, fitted.layout, level, naming
        self._options, self._by = options, options["by"]
        self._among = Subpopulation(options["frailty"], options["susceptible"] or False)

    def draw(self, kind: str, ax: Axes | None) -> Axes:
        among, words = self._among, kind.replace("_", " ")
        whose = " of the susceptible" if among.susceptible else "" if among.frailty is None else ", given the frailty"
        if kind in ("standardized", "turnbull"):
            self._fitted.refuse_history(
                f"The {kind!r} plot", 'Plot the "cox_snell" residuals, or the curves of `newdata`.'
            )
        steps: list[pd.DataFrame] = []
        # Risk is drawn for the same subjects as survival is, and then turned over.
        is_risk = kind == "risk"
        kind = "survival" if is_risk else kind
        if kind == "turnbull":
            drawn, steps = self._turnbull()
        elif kind == "standardized":
            drawn, words = self._standardized(), "standardized survival"
        elif self._options["newdata"] is not None:
            drawn = self._of_new_rows(kind)
        elif self._by is not None:
            drawn = self._of_levels(kind)
        elif kind == "survival" and not self._options["baseline"]:
            drawn = self._average()
        else:
            drawn, words = self._baseline(kind), f"baseline {words}"
        if is_risk:
            drawn = drawn._replace(curves=[(label, _complement(curve)) for label, curve in drawn.curves])
        at_risk = self._at_risk(drawn, by_default=ax is None and kind in ("survival", "standardized", "turnbull"))
        ax = axes_or_new(ax, HEIGHT + (lines_for(at_risk) + 1.4 * max(len(drawn.curves) - 2, 0)) / 7.2)
        if drawn.heading is not None:
            set_heading(ax, drawn.heading)
        if steps:
            return draw_turnbull(ax, drawn.curves, steps, drawn.title, at_risk)
        return draw_curves(ax, drawn.curves, words.capitalize() + whose, self._level, drawn.title, at_risk)

    def _baseline(self, kind: str) -> Drawn:
        heading = "With every covariate at zero, or at its reference level" if len(self._layout.names) else None
        return self._in_strata(kind, baseline_profiles(self._layout), heading)

    def _in_strata(self, kind: str, profiles: Profiles, heading: str | None) -> Drawn:
        curves = zip(self._strata(), self._each(kind, profiles), strict=True)
        return Drawn(list(curves), heading, self._strata_title())

    def _average(self) -> Drawn:
        fitted, layout = self._fitted, self._layout
        if fitted.training is None:
            profiles = baseline_profiles(layout)
            law_x = None if profiles.law_x is None else np.zeros_like(profiles.law_x)
            profiles = profiles._replace(x=np.tile(fitted.solution.center, (len(profiles.x), 1)), law_x=law_x)
            offset = ", and no offset" * (layout.offset is not None)
            return self._in_strata("survival", profiles, f"At the mean covariates{offset}: a saved model has no rows")
        sample, strata = fitted.training.sample, fitted.training.strata
        rows, members = fitted.narrowed(own_profiles(sample), self._among), [strata == own for own in np.unique(strata)]
        curves = [
            (label, self._mean(rows.take(own), fitted.shares(own)[own], *span))
            for label, own, span in zip(self._strata(), members, layout.follow_up, strict=True)
        ]
        whom = f"the {wording.counted(round(subjects_in(sample) @ sample.firsts()), wording.unit_noun(fitted))}"
        held = ", with covariates held as at entry" * bool(layout.tracking and layout.tracking.columns)
        heading = f"Average over {'each stratum' if members[1:] else whom}{held}"
        return Drawn(curves, heading, self._strata_title(), members)

    def _of_new_rows(self, kind: str) -> Drawn:
        newdata = self._options["newdata"]
        profiles = new_profiles(self._layout, newdata, self._options["history"])
        if len(profiles.x) > _MOST_CURVES:
            raise DataError(f"{len(profiles.x):,} curves are too many to tell apart; the limit is {_MOST_CURVES}.")
        labels = row_labels(self._layout, newdata, self._naming.value).tolist()
        return Drawn(
            list(zip(labels if self._layout.needed else [None] * len(labels), self._each(kind, profiles), strict=True)),
            None,
        )

    def _of_levels(self, kind: str) -> Drawn:
        fitted, layout, by = self._fitted, self._layout, self._by
        name = next(iter(by), None) if isinstance(by, dict) else by
        # With nothing else to average over, a loaded model can draw these too.
        alone = layout.needed == [name] and (isinstance(by, dict) or name in layout.levels())
        frame, weights = (pd.DataFrame(index=[0]), np.ones(1)) if alone else fitted.population()
        profiles, levels = typical(layout, frame, weights, by)
        if kind == "survival" and len(levels) > len(set(levels)):
            return self._over_strata(name, profiles, levels, frame, weights)
        members = self._members(name, levels)
        if members is not None and fitted.training is not None:
            members = [own & (fitted.training.strata == at) for own, at in zip(members, profiles.strata, strict=True)]
            spans = [self._span(own, whole) for own, whole in zip(members, profiles.follow_up, strict=True)]
            profiles = profiles._replace(follow_up=np.array(spans))
        labels = [self._naming.value(name, level) for level in levels]
        if layout.strata.option not in (None, name):
            labels = [f"{label}, {self._strata()[at]}" for label, at in zip(labels, profiles.strata, strict=True)]
        heading = "With the other covariates at their means" if set(layout.columns) - {name} else None
        return Drawn(list(zip(labels, self._each(kind, profiles), strict=True)), heading, self._title(name), members)

    def _over_strata(
        self, name: Any, profiles: Profiles, levels: list[Any], frame: pd.DataFrame, weights: np.ndarray
    ) -> Drawn:
        """One curve for each level, from its `profiles` in every stratum, in the sample's proportions."""
        groups = set_to_each(self._layout, frame, self._by)[1]
        members, curves = self._members(name, list(groups)), []
        for at, (level, group) in enumerate(groups.items()):
            own = self._fitted.narrowed(profiles.take(np.array([found == level for found in levels])), self._among)
            span = own.follow_up.min(), own.follow_up.max()
            span = span if members is None else (span[0], self._span(members[at], span)[1])
            shares = np.bincount(group.strata, weights)[own.strata]
            curves.append((self._naming.value(name, level), self._mean(own, shares, *span)))
        others = ", with the other covariates at their means" * bool(set(self._layout.columns) - {name})
        return Drawn(curves, f"Average over the strata{others}", self._title(name), members)

    def _standardized(self) -> Drawn:
        frame, weights = self._fitted.population()
        name, groups = set_to_each(self._layout, frame, self._by)
        members, curves = self._members(name, list(groups)), []
        for at, (level, group) in enumerate(groups.items()):
            span = group.follow_up.min(), group.follow_up.max()
            span = span if members is None else (span[0], self._span(members[at], span)[1])
            label = None if name is None else self._naming.value(name, level)
            curves.append((label, self._mean(self._fitted.narrowed(group, self._among), weights, *span)))
        heading = "Average over the sample" if name is None else "As if the whole sample had each level"
        return Drawn(curves, heading, self._title(name), members)

    def _turnbull(self) -> tuple[Drawn, list[pd.DataFrame]]:
        """Each group's own curve, over the mean of the fitted curves of its rows."""
        sample = self._fitted.rows_for("Turnbull's curve").sample
        data, frame, profiles = sample.data, sample.frame(), own_profiles(sample)
        name, levels = (None, [None]) if self._by is None else levels_of(sample.layout, frame, self._by)
        curves, steps, members = [], [], []
        for level in levels:
            own = np.ones(len(frame), bool) if name is None else (frame[name] == level).to_numpy()
            if not (rows := own & (np.asarray(data.weights) > 0)).any():
                raise DataError(f"No row that was followed has {level!r} in column {name!r}.")
            start, end = self._span(rows, (0, 0))
            label = None if name is None else self._naming.value(name, level)
            curves.append((label, self._mean(profiles.take(rows), self._fitted.shares(rows)[rows], start, end, start)))
            steps.append(inference.turnbull.turnbull_curve(replace_fields(data, weights=sample.weights), own))
            members.append(own)
        return Drawn(curves, "Fitted survival, over Turnbull's estimate", self._title(name), members), steps

    def _strata(self) -> list[Any]:
        strata, naming = self._layout.strata, self._naming
        levels = [level if strata.columns[1:] else (level,) for level in strata.levels]
        return [", ".join(map(naming.value, strata.columns, level)) for level in levels] or [None]

    def _strata_title(self) -> str | None:
        return ", ".join(map(self._naming.column, self._layout.strata.columns)) or None

    def _title(self, name: Any) -> str | None:
        """A number's label has the name of its column already."""
        if name is None or name not in self._layout.levels():
            return None
        return self._naming.column(name)

    def _members(self, name: Any, levels: list[Any]) -> list[np.ndarray] | None:
        """The rows that have each level; `None` unless the levels are groups of the sample, and do not change."""
        training, tracking = self._fitted.training, self._layout.tracking
        if training is None or (tracking is not None and name in tracking.columns):
            return None
        if name is None:
            return [np.ones(len(training.strata), bool)]
        values = training.sample.frame()[name]
        members = [(values == level).to_numpy() for level in levels]
        return members if values.nunique() <= _MOST_CURVES and all(own.any() for own in members) else None

    def _span(self, rows: np.ndarray, otherwise: Any) -> tuple[float, float]:
        """When the first of these rows entered, and the last was seen."""
        data = self._fitted.rows_for("A group's follow-up").sample.data
        if not (rows := rows & (np.asarray(data.weights) > 0)).any():
            return otherwise
        ends = np.where(np.isinf(data.right), data.left, data.right)[rows]
        return 0.0 if data.entry is None else float(np.min(data.entry[rows])), float(ends.max())

    def _at_risk(self, drawn: Drawn, by_default: bool) -> AtRisk | None:
        asked, members = self._options["at_risk"], drawn.members
        if asked is None:
            asked = by_default and members is not None and len(members) <= _MOST_COUNTED
        if asked is False:
            return None
        sample = self._fitted.rows_for("The number at risk").sample
        labels = [None] if members is None else [label for label, _ in drawn.curves]
        first, last = (ends(ends(curve["time"]) for _, curve in drawn.curves) for ends in (min, max))
        times = (
            MaxNLocator(7, steps=[1, 2, 3, 5, 6, 10]).tick_values(first, last)
            if asked is True
            else checked_times(asked, "at_risk")
        )
        times, data = np.asarray(times)[(np.asarray(times) >= first) & (np.asarray(times) <= last)], sample.data
        entry = np.zeros(len(data.left)) if data.entry is None else np.asarray(data.entry)
        # A spell that begins at a time is at risk only after it, unless that is where the curve starts.
        entered = np.where(times == first, entry[:, None] <= times, entry[:, None] < times)
        counted = subjects_in(sample)[:, None] * (entered & (np.asarray(data.left)[:, None] >= times))
        return AtRisk(
            times, labels, np.array([counted[own].sum(axis=0) for own in members or [np.ones(len(entry), bool)]])
        )

    def _times(self, first: float, last: float) -> np.ndarray:
        solution = self._fitted.solution
        breaks = solution.basis.breaks()
        law = solution.law
        if law.shapes is not None:
            breaks = np.union1d(breaks, law.shapes.edges)
        if law.horizon < np.inf:
            breaks = np.union1d(breaks, [np.nextafter(law.horizon, 0), law.horizon])
        return np.union1d(refined(breaks, 16).clip(first, last), np.linspace(first, last, 256))

    def _mean(self, rows: Profiles, weights: np.ndarray, first: float, last: float, given: Any = None) -> pd.DataFrame:
        times, spans = self._times(first, last), np.tile([first, last], (len(weights), 1))
        question = predictions.functional_intervals.Question(
            self._fitted.solution, "survival", times, self._level, given
        )
        return question.of_populations({0: (rows._replace(follow_up=spans), weights)}, None, None)

    def _each(self, kind: str, profiles: Profiles) -> list[pd.DataFrame]:
        solution, profiles = self._fitted.solution, self._fitted.narrowed(profiles, self._among)
        # After the last event, the default fit's tail says more of the follow-up than of the risk.
        end = getattr(solution.basis, "last_event", np.inf) if kind in ("hazard", "density") else np.inf
        # At a horizon, all the events that are still to come happen together, which is no rate.
        is_infinite_there = kind in ("hazard", "density") or (kind == "cumulative_hazard" and not profiles.is_mixed)
        if solution.law.levels_off and is_infinite_there:
            end = np.nextafter(solution.law.horizon, 0)
        frames = []
        for row, span in enumerate(np.minimum(profiles.follow_up, end)):
            times, band = curve_bands(solution, profiles.take([row]), self._times(*span), kind, self._level, None)
            frames.append(curve_frame(band._asdict(), times, "row", None))
        return frames


def _complement(survival: pd.DataFrame) -> pd.DataFrame:
    return survival.assign(estimate=1 - survival["estimate"], lower=1 - survival["upper"], upper=1 - survival["lower"])
