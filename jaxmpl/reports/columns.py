"""Setting the lines of several models side by side, as the columns of one table."""

from collections.abc import Mapping
from typing import Any

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.frames.subject_counts import Count
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.lines import LAW_KEY, Line, event_lines, with_overall_p
from jaxmpl.inference.ratios.naming import Naming, refuse_unused_units
from jaxmpl.inference.ratios.rounding import check_digits, p_text
from jaxmpl.reports.table import Table
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn

# A line's key begins with its variable, and is the same in every model that has the line.
_Key = tuple[str, ...]
Column = dict[_Key, Line]
_NamedFits = list[tuple[Fitted, Naming]]


def side_by_side(
    fits: dict[str, list[Fitted]],
    labels: Mapping[Any, str] | None,
    units: Mapping[str, object] | None,
    level: float,
    digits: int,
    interval: str | None = None,
    overall_p: bool = False,
) -> Table:
    """Return a table with a column of ratios, and one of p-values, for each title in `fits`.

    A title has one fit, or several that share no term. A lone column may have an empty title. The other arguments
    are those of `Model.table`.
    """
    named_fits, columns = lines_of_columns(fits, labels, units, level, digits, interval, overall_p)
    ratios = {title: wording.ratio_words(fits_of_title[0]) for title, fits_of_title in fits.items()}
    first_fit = next(iter(fits.values()))[0]
    noun = wording.unit_noun(first_fit).capitalize() + "s"

    notes_by_title: dict[str, list[str]] = {title: [] for title in fits}
    for title, pairs in named_fits.items():
        for fit, naming in pairs:
            notes_by_title[title].append(f"{wording.name_of_fit(fit)}; {wording.size_words(fit)}.")
            notes_by_title[title] += notes_of(fit, naming, interval, overall_p)

    table = table_of_lines(columns, ratios, noun, level, digits, may_share_counts=True)
    table.attrs["notes"] = note_paragraphs(notes_by_title)
    return table


def lines_of_columns(
    fits: dict[str, list[Fitted]],
    labels: Mapping[Any, str] | None,
    units: Mapping[str, object] | None,
    level: float,
    digits: int,
    interval: str | None,
    overall_p: bool,
) -> tuple[dict[str, _NamedFits], dict[str, Column]]:
    """Check the options of a table. Return each title's fits with their namings, and each title's lines."""
    # This is called only to check the level.
    normal_quantile(level)
    check_digits(digits)

    named_fits: dict[str, _NamedFits] = {}
    all_namings = []
    for title, fits_of_title in fits.items():
        for fit in fits_of_title:
            fit.refuse_selection("A journal's `table`")
        namings = [Naming(fit.layout, labels, units) for fit in fits_of_title]
        named_fits[title] = list(zip(fits_of_title, namings, strict=True))
        all_namings += namings
    columns = {title: _column(title, pairs, level, interval, overall_p) for title, pairs in named_fits.items()}
    refuse_unused_units(all_namings)
    return named_fits, columns


def table_of_lines(
    columns: dict[str, Column], ratios: dict[str, str], noun: str, level: float, digits: int, may_share_counts: bool
) -> Table:
    """Return the table of some columns, without notes.

    `ratios` says what each title's ratios are, and `noun` what is counted beside the events. If `may_share_counts`
    is true, counts on which all the columns agree are given once.
    """
    all_lines: Column = {}
    for column in columns.values():
        all_lines.update(column)
    keys = _in_order(list(all_lines))
    cells = _name_cells([all_lines[key] for key in keys])

    shared_counts = _shared_counts(list(columns.values()), keys) if may_share_counts else None
    if shared_counts is not None:
        cells |= _count_cells("", noun, shared_counts)
    for title, column in columns.items():
        prefix = f"{title}: " if title else ""
        lines = [column.get(key) for key in keys]
        if shared_counts is None:
            cells |= _count_cells(prefix, noun, [line.tally if line else None for line in lines])
        heading = f"{prefix}{ratios[title]} ({100 * level:g}% CI)"
        cells[heading] = [line.text(int(digits)) if line else "" for line in lines]
        cells[f"{prefix}p"] = [p_text(line.p) if line else "" for line in lines]
    return Table(cells, dtype=object)


def _column(title: str, fits: _NamedFits, level: float, asked: str | None, overall_p: bool) -> Column:
    """Return the lines of the fits that share one column."""
    if len({wording.ratio_words(fit) for fit, _ in fits}) > 1:
        raise DataError(f"The models of {title!r} differ in `family`, so their ratios cannot share a column.")

    column: Column = {}
    for fit, naming in fits:
        interval = fit.checked_interval(asked)
        if not fit.converged:
            lost = "it" if fit.infinite is None else "some levels"
            message = f"A model did not converge, so the table has no figures for {lost}."
            warn(f"{message} {fit.notes[0]}", ConvergenceWarning)
        lines = event_lines(fit, naming, level, interval) + fit.findings.ratio_lines(fit, naming, level, interval)
        if overall_p:
            lines = with_overall_p(fit, lines, interval)
        if len(fits) == 1:
            lines += fit.findings.closing_lines(fit, level)
        for line in lines:
            if line.key in column:
                raise DataError(
                    f"{line.variable!r} comes twice in one column of the table. Give each variable and each level a "
                    "label of its own, and models that share a term a column each."
                )
            column[line.key] = line
    return column


def _in_order(keys: list[_Key]) -> list[_Key]:
    """Return the keys so that each variable's lines stay together, and a law's own lines come last."""
    variables = list(dict.fromkeys(key[0] for key in keys))

    def rank(key: _Key) -> tuple[bool, int]:
        variable = key[0]
        return variable.startswith(LAW_KEY), variables.index(variable)

    return sorted(keys, key=rank)


def _name_cells(lines: list[Line]) -> dict[str, list[str]]:
    """Return the table's first two columns. A variable is named only on the first of its lines."""
    variables = []
    previous = None
    for line in lines:
        variables.append("" if line.key[0] == previous else line.variable)
        previous = line.key[0]
    return {"Variable": variables, "Level": [line.level for line in lines]}


def _shared_counts(columns: list[Column], keys: list[_Key]) -> list[Count | None] | None:
    """Return the count of each line if the columns agree on all of them, and otherwise `None`."""
    counts = []
    for key in keys:
        distinct = {column[key].tally for column in columns if key in column} - {None}
        if len(distinct) > 1:
            return None
        counts.append(next(iter(distinct), None))
    return counts


def _count_cells(prefix: str, noun: str, counts: list[Count | None]) -> dict[str, list[str]]:
    """Return a column of the subjects and one of the events, unless no line has a count."""
    if not any(counts):
        return {}
    return {
        f"{prefix}{noun}": [f"{count[0]:,}" if count else "" for count in counts],
        f"{prefix}Events": [f"{count[1]:,}" if count else "" for count in counts],
    }


def note_paragraphs(notes_by_title: dict[str, list[str]]) -> list[str]:
    """Return the paragraphs under the table. A note that holds for every column is given once, in the first."""
    notes_by_title = {title: list(dict.fromkeys(notes)) for title, notes in notes_by_title.items()}
    common = next(iter(notes_by_title.values()))
    for notes in notes_by_title.values():
        common = [note for note in common if note in notes]

    paragraphs = [" ".join(["CI, confidence interval.", *common])]
    for title, notes in notes_by_title.items():
        particular = [note for note in notes if note not in common]
        if particular:
            paragraphs.append(f"{title}: {' '.join(particular)}")
    return paragraphs


def notes_of(fit: Fitted, naming: Naming, interval: str | None, overall_p: bool) -> list[str]:
    """Return what a reader of the table must know about one fit, besides its model and its size."""
    notes = [wording.interval_words(fit, interval)]
    if overall_p:
        notes.append("A variable with several lines has one p, for the test that all its ratios are 1.")
    has_splines = any(map(curved_terms, fit.layout.formulas))
    has_smooths = any(smooth.kind in ("tv", "s") for smooth in fit.layout.expansion.smooths)
    if has_splines or has_smooths:
        notes.append(
            "An effect that is curved, or changes with time, has no one ratio; its p is for any effect at all."
        )
    return notes + fit.findings.table_notes(fit) + wording.caveats(fit, naming)
