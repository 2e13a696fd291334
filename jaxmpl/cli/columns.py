"""Which columns of its files `jaxmpl fit` uses, and for what.

A role is an option that names one column, such as `entry`. The user may spell a column in another case, or with other
spaces, than the file does.
"""

from typing import NamedTuple

import pandas as pd
from formulaic import SimpleFormula

from jaxmpl.cli.options import Arguments, parse_transition_formulas
from jaxmpl.frames.formulas.formula import declared_factors, parse, used_columns
from jaxmpl.frames.formulas.law_formula import GivenFormula, law_columns
from jaxmpl.frames.history import has_column
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded
from jaxmpl.tables.columns import column

# The roles that go to `jaxmpl.fit` as they were typed.
FIT_ROLES = ("time", "event", "entry", "cluster", "frailty", "weights", "offset", "id")

# The columns of `jaxmpl.intervals_from_dates`.
DATE_ROLES = ("origin", "last_negative", "first_positive", "last_follow_up", "status")

# The roles that tell of deaths or of competing events. The last two go with visits or dates.
STATE_ROLES = ("cause", "end", "died", "death", "last_contact")

# The roles whose columns hold categories or identifiers, and so may mix numbers and words.
_CATEGORICAL_ROLES = ("cluster", "frailty", "event", "status", "id", "cause", "died")


class Columns(NamedTuple):
    """The columns that a fit uses. Names are spelled as in the main file, unless this says otherwise.

    Attributes:
        of_role: The column of each role that was given.
        covariates: The column of each name in the formulas that the main file has.
        measured: The names in the formula that the history has, spelled as in the formula.
        in_law_formula: The names in the formula of `--cure`, spelled as they are there.
        declared_factors: The names that stand alone inside `C()` in any formula, spelled as they are there.
        strata: The columns of `--strata`, as they were typed.
        by: The columns of `--by`.
        categorical: The columns of the strata, of `--by`, and of the roles that hold categories or identifiers.
    """

    of_role: dict[str, str]
    covariates: dict[str, str]
    measured: list[str]
    in_law_formula: list[str]
    declared_factors: list[str]
    strata: list[str]
    by: list[str]
    categorical: list[str]


def checked_roles(arguments: Arguments) -> dict[str, str]:
    """Return the roles that name a column of the main file, as they were typed, if they make sense together.

    The event times come in one of four ways: as visits, as dates, as `time` and `event`, or as `left` and `right`.
    """
    all_roles = (*FIT_ROLES, *DATE_ROLES, *STATE_ROLES, "visit")
    roles = {role: arguments[role] for role in all_roles if arguments[role] is not None}
    has_times = any(arguments[role] for role in ("left", "right", "time", "event"))
    _check_history(arguments)
    if "visit" in roles:
        _check_visits(roles, has_times, arguments["first_visit"])
    elif arguments["first_visit"] != "flag":
        raise DataError("`first_visit` is for a file of visits: give `visit` too.")
    elif any(role in roles for role in DATE_ROLES):
        _check_dates(roles, has_times)
    elif "time" not in roles and "event" not in roles:
        roles["left"] = arguments["left"] or "left"
        roles["right"] = arguments["right"] or "right"
        if has_illness_and_death(arguments):
            roles.setdefault("end", "end")
            roles.setdefault("died", "died")
    return roles


def has_illness_and_death(arguments: Arguments) -> bool:
    """Return whether any option names a column that tells of deaths, beside the interval of an illness."""
    return any(arguments[role] is not None for role in ("end", "died", "death"))


def _check_history(arguments: Arguments) -> None:
    has_only_one = (arguments["history"] is None) != (arguments["history_time"] is None)
    lacks_id = arguments["history"] and arguments["id"] is None
    if has_only_one or lacks_id:
        raise DataError(
            "`history` and `history_time` go together, with `id`: the column of the subjects in both files."
        )


def _check_visits(roles: dict[str, str], has_times: bool, first_visit: str) -> None:
    has_dates = any(role in roles for role in ("last_negative", "first_positive", "last_follow_up"))
    if "id" not in roles or "status" not in roles or has_times or has_dates:
        raise DataError("With `visit`, give `id` and `status`, and no other columns of times but `origin`.")
    if "entry" in roles and first_visit == "entry":
        raise DataError("Give `entry`, or set `first_visit` to entry, but not both.")


def _check_dates(roles: dict[str, str], has_times: bool) -> None:
    if has_times or not all(role in roles for role in DATE_ROLES):
        listed = ", ".join(f"`{role}`" for role in DATE_ROLES)
        raise DataError(
            f"Give all of {listed}, and no other columns of times. "
            "For a file of visits, give `id`, `visit` and `status`."
        )


def find_columns(
    arguments: Arguments,
    roles: dict[str, str],
    formula: SimpleFormula,
    cells: pd.DataFrame,
    history_cells: pd.DataFrame | None,
) -> Columns:
    """Look up every name that the user gave among the columns of the main file, and of the history if there is one."""
    in_formula = used_columns(formula, cells, history_cells)
    measured = []
    if history_cells is not None:
        measured = [name for name in in_formula if has_column(history_cells, name)]
    # A name that neither file has is looked for in the main one, whose error then reports it.
    in_main_file = [name for name in in_formula if name not in measured or has_column(cells, name)]

    of_role = {role: column(cells, name, f"`{role}`").name for role, name in roles.items()}
    covariates = {name: column(cells, name, "the formula").name for name in in_main_file}
    strata = _split_names(arguments["strata"], cells)
    by = [column(cells, name, "`by`").name for name in _split_names(arguments["by"], cells)]
    categorical = [column(cells, name, "`strata`").name for name in strata]
    categorical += by
    categorical += [of_role[role] for role in _CATEGORICAL_ROLES if role in of_role]

    factors = list(declared_factors(formula, in_formula))
    for text in parse_transition_formulas(arguments["transition_formula"]).values():
        transition_formula = parse(text)
        names = used_columns(transition_formula, cells, history_cells)
        covariates |= {name: column(cells, name, "--transition-formula").name for name in names}
        factors += declared_factors(transition_formula, names)

    in_law_formula = []
    if arguments["cure"] is not None:
        in_law_formula = law_columns(GivenFormula("cure", arguments["cure"]), cells, history_cells)
        covariates |= {name: column(cells, name, "`cure`").name for name in in_law_formula}
        factors += declared_factors(parse(arguments["cure"]), in_law_formula)
    return Columns(
        of_role=of_role,
        covariates=covariates,
        measured=measured,
        in_law_formula=in_law_formula,
        declared_factors=factors,
        strata=strata,
        by=by,
        categorical=categorical,
    )


def _split_names(texts: list[str] | None, cells: pd.DataFrame) -> list[str]:
    """Return the columns of an option that may be repeated, or may list them between commas.

    A text is not split if a column has just that name.
    """
    column_names = {folded(name) for name in cells.columns}
    names = []
    for text in texts or ():
        if folded(text) in column_names:
            names.append(text)
        else:
            names += text.split(",")
    return [name.strip() for name in names]
