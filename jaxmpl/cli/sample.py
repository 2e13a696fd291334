"""Reading the files of `jaxmpl fit` into a frame, and the keywords of `jaxmpl.fit` that say what its columns are."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

import jaxmpl
from jaxmpl.cli.columns import DATE_ROLES, FIT_ROLES, Columns, checked_roles, find_columns
from jaxmpl.cli.inputs import matching_value, open_sheet, reading_for_history, reading_of
from jaxmpl.cli.options import Arguments
from jaxmpl.frames.formulas.formula import parse
from jaxmpl.frames.history import has_column
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column, holds_dates
from jaxmpl.tables.sheet import Reading, Sheet


class Source(NamedTuple):
    """The data of `jaxmpl fit`, ready for `jaxmpl.fit`.

    Attributes:
        frame: A row for each row of the file; or for each subject, if the file had a row for each visit.
        keywords: The keywords that name the columns, and any history.
        n_visits: The number of rows in a file of visits; `None` for any other file.
        intervals_derived: Whether the intervals were worked out from visits or from dates.
    """

    frame: pd.DataFrame
    keywords: dict[str, Any]
    n_visits: int | None
    intervals_derived: bool


class _History(NamedTuple):
    """A table with a row for each measurement, and the name of its column of times."""

    table: pd.DataFrame
    time: str


def read_source(arguments: Arguments, also: Sequence[str] = ()) -> Source:
    """Read the main file and any history, and work out the intervals if they come as visits or as dates.

    The columns in `also` are kept too, if the file has them.
    """
    roles = checked_roles(arguments)
    formula = parse(arguments["formula"])
    reading = reading_of(arguments)
    sheet = open_sheet(arguments["file"], reading)
    history_sheet = None
    history_cells = None
    if arguments["history"] is not None:
        history_sheet = open_sheet(arguments["history"], reading_for_history(reading))
        history_cells = history_sheet.frame
    columns = find_columns(arguments, roles, formula, sheet.frame, history_cells)
    frame = _typed_columns(sheet, reading, columns, also)
    keywords = _column_keywords(arguments, roles, columns)
    keywords["time_unit"] = _time_unit(arguments, frame, columns)
    origins = _origins(frame, columns)

    n_visits = None
    histories = []
    if "visit" in roles:
        n_visits = len(frame)
        frame, visit_history = _subjects_from_visits(frame, columns, arguments)
        if visit_history is not None:
            histories.append(visit_history)
        if arguments["first_visit"] == "entry":
            keywords["entry"] = "entry"
        if "death" in roles:
            keywords["end"] = "end"
            keywords["died"] = "died"
    elif "status" in roles:
        intervals = _intervals_from_dates(frame, columns, arguments)
        frame = frame.assign(**{"left end": intervals["left"], "right end": intervals["right"]})
        keywords["left"] = "left end"
        keywords["right"] = "right end"
        if "death" in roles:
            frame = frame.assign(**{"end of follow-up": intervals["end"], "known to have died": intervals["died"]})
            keywords["end"] = "end of follow-up"
            keywords["died"] = "known to have died"

    if history_sheet is not None:
        histories.append(_read_history(history_sheet, reading_for_history(reading), columns, origins, arguments))
    if histories:
        keywords["history"] = pd.concat([history.table for history in histories])
        keywords["history_time"] = histories[0].time
    return Source(frame=frame, keywords=keywords, n_visits=n_visits, intervals_derived="status" in roles)


def _time_unit(arguments: Arguments, frame: pd.DataFrame, columns: Columns) -> str | None:
    """Return the unit that dates are converted to, or else the one that the user named."""
    named: str | None = arguments["time_unit"]
    visit = columns.of_role.get("visit")
    has_dates = "status" in columns.of_role and (visit is None or not pd.api.types.is_numeric_dtype(frame[visit]))
    if not has_dates:
        return named
    if named is not None:
        raise DataError("--time-unit is for times that are numbers. Dates are converted to --unit: give that instead.")
    return str(arguments["unit"]).lower()


def _typed_columns(sheet: Sheet, reading: Reading, columns: Columns, also: Sequence[str]) -> pd.DataFrame:
    """Return only the columns that are used, so that a column of remarks cannot stop the fit."""
    wanted = {*columns.of_role.values(), *columns.covariates.values(), *columns.categorical}
    wanted |= {column(sheet.frame, name, "the model").name for name in also if has_column(sheet.frame, name)}
    factors = [columns.covariates[name] for name in columns.declared_factors if name in columns.covariates]
    return typed(sheet, reading, wanted, columns.categorical + factors)


def _column_keywords(arguments: Arguments, roles: dict[str, str], columns: Columns) -> dict[str, Any]:
    """Return the keywords of `jaxmpl.fit`, or of another function that fits, that name columns of the main file."""
    keywords = {role: arguments[role] for role in FIT_ROLES}
    keywords["left"] = roles.get("left", "left")
    keywords["right"] = roles.get("right", "right")
    keywords["strata"] = columns.strata
    if columns.by:
        keywords["by"] = columns.by
    keywords |= {role: roles[role] for role in ("cause", "end", "died") if role in roles}
    return keywords


def _death_keywords(columns: Columns) -> dict[str, Any]:
    """Return those of the keywords `death` and `last_contact` that were given, with their columns."""
    return {role: columns.of_role[role] for role in ("death", "last_contact") if role in columns.of_role}


def _origins(frame: pd.DataFrame, columns: Columns) -> pd.Series | None:
    """Return what each subject's time counts from, or `None` if that is zero or there is no `id`."""
    of_role = columns.of_role
    if "id" not in of_role:
        return None
    if "origin" in of_role:
        origin = of_role["origin"]
    elif "visit" in of_role and holds_dates(frame[of_role["visit"]]):
        origin = of_role["visit"]
    else:
        return None
    return frame.groupby(of_role["id"], observed=True)[origin].min()


def _status_keywords(text: str | None, status: pd.Series) -> dict[str, Any]:
    """Return the keyword `status_values` for the text of `--status-values`, spelled as in the column `status`."""
    if text is None:
        return {}
    values_in_file = status.unique()
    status_values: list[list[Hashable]] = []
    for alternatives in text.split(","):
        status_values.append([matching_value(value.strip(), values_in_file) for value in alternatives.split("|")])
    return {"status_values": status_values}


def _intervals_from_dates(frame: pd.DataFrame, columns: Columns, arguments: Arguments) -> pd.DataFrame:
    """Return the columns of dates, with each row's `left` and `right` added, and with deaths `end` and `died`."""
    date_columns = {role: columns.of_role[role] for role in DATE_ROLES}
    death_keywords = _death_keywords(columns)
    # One column may play several roles.
    distinct_columns = list(dict.fromkeys([*date_columns.values(), *death_keywords.values()]))
    return jaxmpl.intervals_from_dates(
        frame[distinct_columns],
        origin=date_columns["origin"],
        last_negative=date_columns["last_negative"],
        first_positive=date_columns["first_positive"],
        last_follow_up=date_columns["last_follow_up"],
        status=date_columns["status"],
        unit=arguments["unit"],
        day_first=arguments["day_first"],
        **death_keywords,
        **_status_keywords(arguments["status_values"], frame[date_columns["status"]]),
    )


def _subjects_from_visits(
    visits: pd.DataFrame, columns: Columns, arguments: Arguments
) -> tuple[pd.DataFrame, _History | None]:
    """Return a row for each subject, and the history of the columns that change between visits, if any do."""
    id = columns.of_role["id"]
    time = columns.of_role["visit"]
    status = columns.of_role["status"]
    status_keywords = _status_keywords(arguments["status_values"], visits[status])
    death_keywords = _death_keywords(columns)
    scale = {"origin": columns.of_role.get("origin"), "unit": arguments["unit"], "day_first": arguments["day_first"]}
    subjects = jaxmpl.intervals_from_visits(
        visits, id, time, status, first_visit=arguments["first_visit"], **scale, **status_keywords, **death_keywords
    )

    # The subjects have every column that never changes.
    accounted_for = (*subjects.columns, time, status, *death_keywords.values())
    changing = [name for name in visits.columns if name not in accounted_for]
    for name in [*columns.categorical, *columns.of_role.values()]:
        if name in changing:
            raise DataError(f"Column {name!r} changes within a subject, which only a column of the formula may do.")
    for name in columns.in_law_formula:
        if columns.covariates[name] not in subjects:
            raise DataError(f"Column {name!r} changes within a subject, which a column of `cure` may not do.")

    # A message about a row then names its subject.
    subjects = subjects.set_axis(pd.Index(subjects[id].to_numpy()))
    if not changing:
        return subjects, None
    visits = visits.assign(**{time: jaxmpl.visit_times(visits, id, time, **scale)})
    return subjects, _History(table=visits[[id, time, *changing]], time=time)


def _read_history(
    sheet: Sheet, reading: Reading, columns: Columns, origins: pd.Series | None, arguments: Arguments
) -> _History:
    """Return the measurements of `--history`, with the main file's names of columns and on its scale of time."""
    id = columns.of_role["id"]
    by = [name for name in columns.by if has_column(sheet.frame, name)]
    wanted = [id, arguments["history_time"], *columns.measured, *by]
    name_in_history = {name: column(sheet.frame, name, "--history").name for name in wanted}
    factors = [name_in_history[name] for name in [id, *columns.declared_factors, *by] if name in name_in_history]
    table = typed(sheet, reading, set(name_in_history.values()), factors)

    name_in_main_file = {name_in_history[id]: id}
    for name in columns.measured:
        name_in_main_file[name_in_history[name]] = columns.covariates.get(name, name)
    table = table.rename(columns=name_in_main_file)

    time = name_in_history[arguments["history_time"]]
    if origins is not None and holds_dates(table[time]) == holds_dates(origins):
        table[time] = jaxmpl.visit_times(
            table, id, time, origin=origins, unit=arguments["unit"], day_first=arguments["day_first"]
        )
    # A file of visits may have a history of its own, and the two must share their column of times.
    shared_time = columns.of_role.get("visit", time)
    return _History(table=table.rename(columns={time: shared_time}), time=shared_time)
