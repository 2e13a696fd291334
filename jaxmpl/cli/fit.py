"""`jaxmpl fit`."""

import math
import sys
import warnings
from typing import Any

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching, open_sheet, reading_of
from jaxmpl.cli.options import items
from jaxmpl.cli.outputs import check_outputs, image_of, strict_json, write_csv
from jaxmpl.engine.options import solver_named
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.errors import DataError, DataWarning, check_choice, printable
from jaxmpl.files import write_whole
from jaxmpl.frames.formula import declared_factors, parse, used_columns
from jaxmpl.likelihood.families import FAMILY_NAMES, Transformation, r_of
from jaxmpl.models.model import Model
from jaxmpl.models.printing import as_text, rounded
from jaxmpl.tables.cells import folded
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column

_DATES = ("origin", "last_negative", "first_positive", "last_follow_up", "status")
_GROUPS = ("cluster", "event", "status")
_ROLES = ("time", "event", "entry", "cluster", "weights", "offset")


def run_fit(options: dict[str, Any]) -> int:
    """Returns the exit status. The table is printed before any file is written, so that no result is lost."""
    check_outputs({f"--{name}": options[name] for name in ("plot", "save", "csv")}, [options["file"]])
    normal_quantile(options["level"])
    settings = _settings(options)
    frame, columns = _read(options)
    if options["event"] is not None and options["event_value"] is not None:
        settings["event_value"] = matching(options["event_value"], column(frame, options["event"], "`event`").unique())
    with warnings.catch_warnings():
        if options["origin"] is not None:
            # The rows that could not be placed have been named already, with their reasons.
            warnings.filterwarnings("ignore", r"Dropped \d+ rows? with missing values in both [^,]*:", DataWarning)
        model = jaxmpl.fit(frame, options["formula"], **columns, **settings, **{role: options[role] for role in _ROLES})

    resampled = None
    if options["bootstrap"] is not None and model.converged:
        resampled = model.bootstrap(options["bootstrap"], options["seed"])
    print(
        _as_json(model, len(frame), resampled, options["level"])
        if options["json"]
        else _as_text(model, len(frame), resampled, options["level"])
    )
    _write_files(model, resampled, options)
    return 0 if model.converged else 3


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    limits = {name: options[name] for name in ("tolerance", "max_iterations") if options[name] is not None}
    knots, family = items(options["knots"], float, "--knots"), _number_or_name(options["family"])
    if knots is not None and len(knots) == 1 and knots[0].is_integer():
        knots = int(knots[0])
    if not (isinstance(family, float) and 0 <= family < math.inf):
        check_choice("family", family, FAMILY_NAMES, "or a number that is not negative")
    given = {name: options[name] for name in ("covariance", "basis", "order", "event_value", "no_event_code")}
    return given | {
        "knots": knots,
        "smoothing": _number_or_name(options["smoothing"]),
        "family": Transformation(family) if isinstance(family, float) else family,
        "solver": solver_named(options["solver"])(**limits),
    }


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _read(options: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Only the columns that are used, so that a column of remarks cannot stop the fit."""
    roles = {role: options[role] for role in (*_ROLES, *_DATES) if options[role] is not None}
    times = {role: options[role] or role for role in ("left", "right")}
    if dated := [role for role in _DATES if role in roles]:
        if len(dated) < len(_DATES) or any(options[role] for role in ("left", "right", "time", "event")):
            raise DataError(f"Give all of {', '.join(f'`{role}`' for role in _DATES)}, and no other columns of times.")
    elif "time" not in roles and "event" not in roles:
        roles |= times

    formula, reading = parse(options["formula"]), reading_of(options)
    sheet = open_sheet(options["file"], reading)
    names = {role: column(sheet.frame, name, f"`{role}`").name for role, name in roles.items()}
    terms = {name: column(sheet.frame, name, "the formula").name for name in used_columns(formula, sheet.frame)}
    strata = _strata(options["strata"] or [], sheet.frame)
    groups = [column(sheet.frame, name, "`strata`").name for name in strata]
    groups += [names[role] for role in _GROUPS if role in names]
    factors = [*groups, *map(terms.get, declared_factors(formula, terms))]
    frame = typed(sheet, reading, {*names.values(), *terms.values(), *groups}, factors)
    if dated:
        values = options["status_values"]
        if values is not None:
            values = [matching(value.strip(), frame[names["status"]].unique()) for value in values.split(",")]
        settings = {"unit": options["unit"], "status_values": values, "day_first": reading.day_first}
        dates = frame[list(dict.fromkeys(names[role] for role in _DATES))]
        placed = jaxmpl.intervals_from_dates(dates, *(names[role] for role in _DATES), **settings)
        times = {"left": "left end", "right": "right end"}
        frame = frame.assign(**{name: placed[role] for role, name in times.items()})
    return frame, times | {"strata": strata}


def _strata(given: list[str], frame: pd.DataFrame) -> list[str]:
    """The option may be repeated, or list columns between commas, unless a column has just that name."""
    known = set(map(folded, frame.columns))
    return [name.strip() for text in given for name in ([text] if folded(text) in known else text.split(","))]


def _categories(model: Model) -> dict[str, dict[str, Any]]:
    covariates = model._layout.covariates
    return {
        name: {"levels": levels, "reference": reference} for name, (levels, reference) in covariates.factors().items()
    }


def _as_text(model: Model, read: int, resampled: Any, level: float) -> str:
    lines = [f"Read {read:,} rows: {model.n:,} used, {read - model.n:,} dropped."]
    for name, found in _categories(model).items():
        reference = "no reference level" if found["reference"] is None else f"reference {found['reference']!r}"
        lines.append(f"Category {name}: {len(found['levels'])} levels, {reference}.")
    if len(lines) == 1:
        lines.append("No column was taken as a category.")
    parts = ["\n".join(map(printable, lines)), as_text(model._fitted, model.summary(level), level)]
    if resampled is not None:
        head = f"Bootstrap, with percentile intervals: {resampled.n:,} replicates, {resampled.n_failed:,} failed"
        parts.append(f"{head}; seed {resampled.seed}.\n{rounded(resampled.summary(level)).to_string()}")
    return "\n\n".join(parts)


def _as_json(model: Model, read: int, resampled: Any, level: float) -> str:
    document = {
        "n": model.n,
        "converged": model.converged,
        "coefficients": model.summary(level).to_dict("index"),
        "level": level,
        "dropped": read - model.n,
        "censoring": model._fitted.counts,
        "categories": _categories(model),
        "covariance": model._fitted.covariance,
        "r": r_of(model.family),
        "warnings": model._fitted.notes,
        **{name: getattr(model, name) for name in ("loglik", "smoothing", "edf", "aic")},
    }
    if resampled is not None:
        counts = {"n": resampled.n, "failed": resampled.n_failed, "seed": resampled.seed}
        document["bootstrap"] = counts | {"coefficients": resampled.summary(level).to_dict("index")}
    return strict_json(document)


def _write_files(model: Model, resampled: Any, options: dict[str, Any]) -> None:
    level = options["level"]
    if options["csv"] is not None:
        table = model.summary(level)
        if resampled is not None:
            table = table.join(resampled.summary(level)[["se", "lower", "upper"]].add_prefix("bootstrap_"))
        write_csv(options["csv"], table.reset_index())
    if options["save"] is not None:
        model.save(options["save"])
    if options["plot"] is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.4), layout="constrained")
        by = options["plot_by"] and matching(options["plot_by"], model._layout.needed)
        model.plot(options["plot_kind"], figure.add_subplot(), level, by=by)
        write_whole(options["plot"], image_of(figure, options["plot"]))
    for name in (name for name in ("csv", "save", "plot") if options[name] is not None):
        print(f"Wrote {options[name]}", file=sys.stderr)
