"""The journal's table and the HTML report of a model of several transitions.

No figure of the report has a mark for each subject, and no text names one.
"""

import functools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxmpl import inference, plots, reports
from jaxmpl.inference.fitted import Origin
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.wording import counted
from jaxmpl.inference.states import wording
from jaxmpl.inference.states.fitted import FINE_GRAY, ILLNESS_RESET, StateFitted
from jaxmpl.reports import state_methods
from jaxmpl.reports.cells import Cells
from jaxmpl.reports.columns import Column, lines_of_columns, note_paragraphs, notes_of, table_of_lines
from jaxmpl.reports.table import Table
from jaxmpl.runtime.errors import gathered_warnings, recording
from jaxmpl.runtime.files import Name, write_whole

# A table needs no matplotlib, so `reports.page` loads only when a report is written.
if TYPE_CHECKING:
    from jaxmpl.reports.page import Picture, ReportOptions


class _Results(NamedTuple):
    """These are the lines of each transition, by its title, and the paragraphs that go under them."""

    columns: dict[str, Column]
    notes: list[str]


def table_of(
    fitted: StateFitted,
    labels: Mapping[Any, str] | None,
    units: Mapping[str, object] | None,
    level: float,
    digits: int,
    overall_p: bool,
) -> Table:
    """Return a table with columns for each transition. This does the work of `StateModel.table`."""
    results = _results(fitted, labels, units, level, digits, overall_p)
    table = _table_of_columns(fitted, results.columns, level, digits)
    table.attrs["notes"] = results.notes
    return table


def _table_of_columns(fitted: StateFitted, columns: dict[str, Column], level: float, digits: int) -> Table:
    ratios = dict.fromkeys(columns, wording.ratio_words(fitted))
    # Two transitions never have the same events, even if they have equally many.
    return table_of_lines(columns, ratios, "Subjects", level, digits, may_share_counts=False)


def _results(
    fitted: StateFitted,
    labels: Mapping[Any, str] | None,
    units: Mapping[str, object] | None,
    level: float,
    digits: int,
    overall_p: bool = False,
) -> _Results:
    # This checks the labels, before they are searched for the titles.
    wording.naming_of(fitted, labels)
    titles = wording.transition_titles(fitted, labels)
    fits = {titles[name]: [transition] for name, transition in fitted.transitions.items()}
    named_fits, columns = lines_of_columns(fits, labels, units, level, digits, "wald", overall_p)

    common_notes = [
        f"{wording.model_name(fitted)}; {wording.outcome_words(fitted)}.",
        *(["Subjects and events are those that were seen."] if fitted.outcomes else []),
        *wording.caveats(fitted),
    ]
    notes_by_title = {}
    for name, title in titles.items():
        ((transition, naming),) = named_fits[title]
        notes_by_title[title] = [
            *common_notes,
            *_count_notes(fitted, name),
            *notes_of(transition, naming, "wald", overall_p),
        ]
    return _Results(columns, note_paragraphs(notes_by_title))


def _count_notes(fitted: StateFitted, name: Hashable) -> list[str]:
    """Return what a reader must know about the subjects and the events that are counted for one transition."""
    counts = fitted.transitions[name].subject_counts
    if counts is None:
        return []
    notes = []
    if name not in fitted.exits:
        notes.append("The subjects are those who were seen ill.")
    elif name == "death_well" and fitted.has_illness:
        notes.append("The events are the deaths of those who were never seen ill.")

    _, seen = counts.total
    expected = fitted.expected_events[list(fitted.transitions).index(name)]
    if fitted.converged and not fitted.size.sampled and abs(expected - seen) >= 0.5:
        notes.append(f"Against {counted(seen, 'event')} counted, the model estimates {expected:,.0f}.")
    return notes


def write_report(fitted: StateFitted, path: Name, wishes: "ReportOptions") -> None:
    """Write the report as one HTML file. This does the work of `StateModel.report`."""
    fitted.rows_for("A report")
    origin = fitted.origin
    assert origin is not None
    naming = wording.naming_of(fitted, wishes.labels)
    titles = wording.transition_titles(fitted, wishes.labels)

    # What the table and the plots have to say belongs in the report.
    with gathered_warnings(), recording() as new_warnings:
        results = _results(fitted, wishes.labels, wishes.units, wishes.level, digits=2)
        pictures = []
        if fitted.converged:
            pictures = _pictures(fitted, wishes) + _pictures_of_effects(fitted, titles, naming, wishes.level)

    warnings = origin.warnings
    if wishes.warnings is not None:
        warnings = wishes.warnings
    # For a fit that failed, the table only repeats the reason, and may name a row in it.
    if fitted.converged:
        warnings = [*warnings, *new_warnings]

    # Side by side, the transitions would be wider than a page.
    tables = {
        title: _table_of_columns(fitted, {"": column}, wishes.level, digits=2)._cells()
        for title, column in results.columns.items()
    }
    page = reports.page.template().render(
        title=wishes.title or wording.model_name(fitted),
        covariates=reports.page.covariate_words([own.layout for own in fitted.transitions.values()], naming),
        size=wording.size_words(fitted),
        converged=fitted.converged,
        warnings=list(dict.fromkeys(warnings)),
        data=_data_table(fitted, origin, naming),
        transitions=tables,
        notes=results.notes,
        curves=pictures,
        methods=state_methods.methods_paragraph(fitted, origin, titles, naming, wishes.level),
        citations=state_methods.citations(fitted),
        call=wishes.command or state_methods.call_of(fitted, origin),
        is_command=wishes.command is not None,
    )
    write_whole(path, page.encode())


def _data_table(fitted: StateFitted, origin: Origin, naming: Naming) -> Cells:
    """Return the table that counts the rows given, dropped and used, and the subjects with each outcome."""
    counts = [("Subjects", fitted.size.total[0])]
    counts += [(f"{reports.page.INDENT}{outcome}", count) for outcome, count in fitted.outcomes.items()]
    needed = [*fitted.needed, origin.keywords["end"], origin.keywords["died"]]
    return reports.page.data_table(origin, fitted.rows_for("A report").sample.whole, needed, naming, counts)


def _pictures(fitted: StateFitted, wishes: "ReportOptions") -> "list[Picture]":
    """Return the pictures of the states, the incidences and the hazards."""
    by = wishes.by
    if by is None:
        by = _default_grouping(fitted)

    def picture(kind: str, caption: str, by: object) -> "Picture":
        draw = functools.partial(plots.plot_states, fitted, kind, None, wishes.level, wishes.labels, by=by)
        return reports.page.picture_of(draw, caption)

    averaged = "averaged over the sample" if by is None else "averaged over the sample with each level in turn"
    first_state = "well" if fitted.has_illness else "free of every event"
    at_risk = f"A subject is counted as at risk until the last time at which it was known to be {first_state}."
    # A curve for every level in each of many strata could not be read.
    has_many_strata = len(fitted.first.layout.strata.levels) > 2
    return [
        picture("states", f"The fitted chance of being in each state, {averaged}.", by),
        picture("incidence", f"The fitted cumulative incidences, {averaged}. {at_risk}", by),
        picture("hazard", _hazard_caption(fitted), None if has_many_strata else by),
    ]


def _hazard_caption(fitted: StateFitted) -> str:
    if fitted.structure == FINE_GRAY:
        return "The fitted subdistribution hazards: the rate of each cause among all who have not had that cause."
    caption = "The fitted hazards: the rate of each transition among those who can make it."
    if fitted.structure == ILLNESS_RESET:
        return f"{caption} The last runs on the time since the illness."
    return caption


def _pictures_of_effects(
    fitted: StateFitted, titles: dict[Hashable, str], naming: Naming, level: float
) -> "list[Picture]":
    """Return a picture of each effect that is a curve, since the table has no ratio for it."""
    ratio = wording.ratio_words(fitted)
    pictures = []
    for name, transition in fitted.transitions.items():
        for smooth in inference.effects.curves_in(transition.layout):
            draw = functools.partial(
                plots.plot_effect, transition, None, level, naming, ratio, smooth.label, None, None
            )
            caption = f"{titles[name]}: the effect of {naming.column(smooth.inner[0])}."
            pictures.append(reports.page.picture_of(draw, caption))
    return pictures


def _default_grouping(fitted: StateFitted) -> str | None:
    """Return the first column of any formula that has only a few values, if there is one."""
    layouts = [transition.layout for transition in fitted.transitions.values()]
    if not all(layout.covariates.row_by_row for layout in layouts):
        return None
    frame = fitted.rows_for("A report").sample.frame()
    for layout in layouts:
        for name in layout.columns:
            if 1 < frame[name].nunique() <= reports.survival.MOST_GROUPS:
                return name
    return None
