"""The files of `jaxmpl fit`, as the frame and the keywords that say what its columns are."""

from typing import Any, NamedTuple

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching, open_sheet, reading_of
from jaxmpl.frames.formulas.formula import declared_factors, parse, used_columns
from jaxmpl.frames.formulas.susceptibility import cure_columns
from jaxmpl.frames.history import has_column
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column, holds_dates

_DATES = ("origin", "last_negative", "first_positive", "last_follow_up", "status")
_GROUPS = ("cluster", "frailty", "event", "status", "id")
_ROLES = ("time", "event", "entry", "cluster", "frailty", "weights", "offset", "id")


class Source(NamedTuple):
    """`visits` counts the rows of a file that had one for each. `placed` is whether the intervals were worked out."""

    frame: pd.DataFrame
    keywords: dict[str, Any]
    visits: int | None
    placed: bool


def read_source(options: dict[str, Any]) -> Source:
    """Only the columns that are used, so that a column of remarks cannot stop the fit."""
    roles, formula, reading = _roles(options), parse(options["formula"]), reading_of(options)
    sheet = open_sheet(options["file"], reading)
    # The sheet and the row of names describe the first file alone.
    plainly = reading._replace(sheet=None, header_row=None)
    other = None if options["history"] is None else open_sheet(options["history"], plainly)
    used = used_columns(formula, sheet.frame, None if other is None else other.frame)
    measured = [name for name in used if other is not None and has_column(other.frame, name)]
    own = [name for name in used if name not in measured or has_column(sheet.frame, name)]

    names = {role: column(sheet.frame, name, f"`{role}`").name for role, name in roles.items()}
    terms = {name: column(sheet.frame, name, "the formula").name for name in own}
    strata, by = (_listed(options[role] or [], sheet.frame) for role in ("strata", "by"))
    by = [column(sheet.frame, name, "`by`").name for name in by]
    groups = [*(column(sheet.frame, name, "`strata`").name for name in strata), *by]
    groups += [names[role] for role in _GROUPS if role in names]
    declared, settled = list(declared_factors(formula, used)), []
    if options["cure"] is not None:
        settled = cure_columns(options["cure"], sheet.frame, None if other is None else other.frame)
        terms |= {name: column(sheet.frame, name, "`cure`").name for name in settled}
        declared += declared_factors(parse(options["cure"]), settled)
    frame = typed(sheet, reading, {*names.values(), *terms.values(), *groups}, [*groups, *map(terms.get, declared)])

    keywords = {role: options[role] for role in _ROLES} | {role: roles.get(role, role) for role in ("left", "right")}
    histories: list[pd.DataFrame] = []
    keywords, origins = keywords | {"strata": strata} | ({"by": by} if by else {}), None
    clock = {"unit": options["unit"], "day_first": reading.day_first}
    visits = len(frame) if "visit" in names else None
    if "status" in names:
        values = options["status_values"]
        if values is not None:
            found = frame[names["status"]].unique()
            values = [[matching(value.strip(), found) for value in own.split("|")] for own in values.split(",")]
        origins = _origins(frame, names)
        if visits is not None:
            frame, histories = _from_visits(frame, names, groups, clock, values, options["first_visit"])
            for name in (name for name in settled if terms[name] not in frame):
                raise DataError(f"Column {name!r} changes within a subject, which a column of `cure` may not do.")
            keywords |= {"entry": "entry"} if options["first_visit"] == "entry" else {}
        else:
            dates = frame[list(dict.fromkeys(names[role] for role in _DATES))]
            placed = jaxmpl.intervals_from_dates(
                dates, *(names[role] for role in _DATES), status_values=values, **clock
            )
            keywords |= {"left": "left end", "right": "right end"}
            frame = frame.assign(**{keywords[role]: placed[role] for role in ("left", "right")})

    time = names.get("visit")
    if other is not None:
        shared = [name for name in by if has_column(other.frame, name)]
        wanted = {
            name: column(other.frame, name, "--history").name
            for name in (names["id"], options["history_time"], *measured, *shared)
        }
        table = typed(
            other, plainly, set(wanted.values()), [wanted[names["id"]], *map(wanted.get, [*declared, *shared])]
        )
        table = table.rename(
            columns={wanted[names["id"]]: names["id"]} | {wanted[name]: terms.get(name, name) for name in measured}
        )
        stamps = wanted[options["history_time"]]
        if origins is not None and holds_dates(table[stamps]) == holds_dates(origins):
            table[stamps] = jaxmpl.visit_times(table, names["id"], stamps, origin=origins, **clock)
        time = stamps if time is None else time
        histories.append(table.rename(columns={stamps: time}))
    if histories:
        keywords |= {"history": pd.concat(histories), "history_time": time}
    return Source(frame, keywords, visits, "status" in names)


def _roles(options: dict[str, Any]) -> dict[str, str]:
    """The options that name a column of the first file."""
    roles = {role: options[role] for role in (*_ROLES, *_DATES, "visit") if options[role] is not None}
    timed = any(options[role] for role in ("left", "right", "time", "event"))
    if (options["history"] is None) != (options["history_time"] is None) or (options["history"] and "id" not in roles):
        raise DataError(
            "`history` and `history_time` go together, with `id`: the column of the subjects in both files."
        )
    if "visit" in roles:
        if not {"id", "status"} <= roles.keys() or timed or roles.keys() & _DATES[1:4]:
            raise DataError("With `visit`, give `id` and `status`, and no other columns of times but `origin`.")
        if "entry" in roles and options["first_visit"] == "entry":
            raise DataError("Give `entry`, or set `first_visit` to entry, but not both.")
    elif options["first_visit"] != "flag":
        raise DataError("`first_visit` is for a file of visits: give `visit` too.")
    elif dated := [role for role in _DATES if role in roles]:
        if len(dated) < len(_DATES) or timed:
            raise DataError(
                f"Give all of {', '.join(f'`{role}`' for role in _DATES)}, and no other columns of times. "
                "For a file of visits, give `id`, `visit` and `status`."
            )
    elif "time" not in roles and "event" not in roles:
        roles |= {role: options[role] or role for role in ("left", "right")}
    return roles


def _origins(frame: pd.DataFrame, names: dict[str, Any]) -> pd.Series | None:
    """What each subject's time counts from, unless that is zero."""
    if "id" not in names or not ("origin" in names or holds_dates(frame[names["visit"]])):
        return None
    return frame.groupby(names["id"], observed=True)[names.get("origin") or names["visit"]].min()


def _from_visits(
    visits: pd.DataFrame, names: dict[str, Any], groups: list[Any], clock: dict[str, Any], values: Any, first_visit: str
) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The subjects, and the history of the columns that change, if any do."""
    id, time, status = (names[role] for role in ("id", "visit", "status"))
    visits = visits.assign(**{time: jaxmpl.visit_times(visits, id, time, origin=names.get("origin"), **clock)})
    subjects = jaxmpl.intervals_from_visits(visits, id, time, status, status_values=values, first_visit=first_visit)
    changing = [name for name in visits.columns if name not in (*subjects.columns, time, status)]
    for name in (name for name in (*groups, *names.values()) if name in changing):
        raise DataError(f"Column {name!r} changes within a subject, which only a column of the formula may do.")
    return subjects.set_axis(pd.Index(subjects[id].to_numpy())), [visits[[id, time, *changing]]] if changing else []


def _listed(given: list[str], frame: pd.DataFrame) -> list[str]:
    """The option may be repeated, or list columns between commas, unless a column has just that name."""
    known = set(map(folded, frame.columns))
    return [name.strip() for text in given for name in ([text] if folded(text) in known else text.split(","))]
