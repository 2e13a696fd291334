"""`jaxmpl predict` gives a saved model's curves for the rows of a file."""

import sys
from typing import NamedTuple

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching_value, open_sheet, reading_for_history, reading_of, typed_as_in_fit
from jaxmpl.cli.options import Arguments, parse_list
from jaxmpl.cli.outputs import check_outputs, exit_status, safe_csv, strict_json, write_csv
from jaxmpl.cli.states import layouts_of
from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import Layout
from jaxmpl.models.model import Model
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column
from jaxmpl.tables.sheet import Reading


class _History(NamedTuple):
    """The file of `--history`, its column of subjects, and those of the model's columns that it measures."""

    table: pd.DataFrame
    id: str
    measured: list[str]


def run_predict(arguments: Arguments) -> int:
    """Run the command and return its exit status, which is 3 for a model that did not converge."""
    inputs = [str(arguments[name]) for name in ("file", "model", "history") if arguments[name]]
    check_outputs({"--csv": arguments["csv"]}, inputs)
    times = parse_list(arguments["times"], float, "--times")
    model = jaxmpl.load(arguments["model"])

    kind = arguments["kind"]
    if isinstance(model, Model):
        if kind is None:
            kind = "survival"
        table = _predict_curves(model, times, kind, arguments)
    else:
        if kind is None:
            kind = "states"
        table = _predict_states(model, times, kind, arguments)

    if arguments["csv"] is not None:
        write_csv(arguments["csv"], table)
        print(f"Wrote {arguments['csv']}", file=sys.stderr)
    if arguments["json"]:
        document = {"kind": kind, "level": arguments["level"], "predictions": table.to_dict("records")}
        print(strict_json(document))
    elif arguments["csv"] is None:
        sys.stdout.write(safe_csv(table))
    return exit_status(model.converged)


def _predict_curves(model: Model, times: list[float], kind: str, arguments: Arguments) -> pd.DataFrame:
    """Return the table of predictions for a model of one event."""
    if arguments["start"] is not None:
        raise DataError("--start is for a model with causes or deaths. This one has a single event.")
    reading = reading_of(arguments)
    keep = arguments["keep"] or []
    history = None
    if arguments["history"] is not None:
        history = _read_history(arguments["history"], reading, model._layout)
    frame = _read_rows(arguments["file"], reading, [model._layout], history, keep)

    predictions = model.predict(
        frame,
        times,
        kind=kind,
        level=arguments["level"],
        given=arguments["given"],
        history=None if history is None else history.table,
        frailty=arguments["frailty"],
        susceptible=arguments["susceptible"],
    )
    return _with_kept_columns(predictions, frame, keep)


def _predict_states(model: "jaxmpl.StateModel", times: list[float], kind: str, arguments: Arguments) -> pd.DataFrame:
    """Return the table of predictions for competing risks, or for illness and death."""
    for name in ("history", "frailty", "susceptible"):
        if arguments[name] is not None and arguments[name] is not False:
            raise DataError(f"--{name} cannot be used with a model that has causes or deaths. Leave it out.")
    start = arguments["start"]
    if start is not None:
        start = matching_value(start, model.states)
    keep = arguments["keep"] or []
    frame = _read_rows(arguments["file"], reading_of(arguments), layouts_of(model), None, keep)

    predictions = model.predict(
        frame, times, kind=kind, level=arguments["level"], given=arguments["given"], start=start
    )
    return _with_kept_columns(predictions, frame, keep)


def _read_history(file: str, reading: Reading, layout: Layout) -> _History:
    """Read the measurements of the new rows, which have the columns of the fit's own history."""
    tracking = layout.tracking
    if tracking is None:
        raise DataError("The model was fitted with no `history`, so it cannot follow one.")
    reading = reading_for_history(reading)._replace(text=[*reading.text, tracking.id])
    sheet = open_sheet(file, reading)
    measured = [name for name in tracking.columns if has_column(sheet.frame, name)]
    table = typed_as_in_fit(sheet, reading, [tracking.id, tracking.time, *measured], [layout])
    return _History(table=table, id=tracking.id, measured=measured)


def _read_rows(
    file: str, reading: Reading, layouts: list[Layout], history: _History | None, keep: list[str]
) -> pd.DataFrame:
    """Read the columns that the model needs and the history lacks, the column of subjects, and those to `keep`."""
    needed = list(dict.fromkeys(name for layout in layouts for name in layout.needed))
    copied = keep
    if history is not None:
        needed = [name for name in needed if name not in history.measured]
        copied = [history.id, *keep]

    # An identifier such as 007 is copied as it stands.
    as_text = [name for name in copied if matching_value(name, needed) not in needed]
    reading = reading._replace(text=[*reading.text, *as_text])
    return typed_as_in_fit(open_sheet(file, reading), reading, [*needed, *copied], layouts)


def _with_kept_columns(predictions: pd.DataFrame, frame: pd.DataFrame, keep: list[str]) -> pd.DataFrame:
    """Put the columns of `--keep` before the predictions. One whose name is taken gets the suffix ` (file)`."""
    names = [column(frame, name, "--keep").name for name in keep]
    kept = frame[names].iloc[predictions["row"]].reset_index(drop=True)
    new_names = {name: f"{name} (file)" for name in names if name in predictions}
    return pd.concat([kept.rename(columns=new_names), predictions], axis=1)
