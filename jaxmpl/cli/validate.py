"""`jaxmpl validate` scores a saved model's risks on the subjects of a file."""

import dataclasses
import sys
from typing import Any

import pandas as pd

import jaxmpl
from jaxmpl.cli.columns import DATE_ROLES
from jaxmpl.cli.inputs import matching_value, numbers_as_levels, open_sheet, reading_of, typed_as_in_fit
from jaxmpl.cli.options import Arguments, parse_list
from jaxmpl.cli.outputs import check_outputs, exit_status, image_of, strict_json, write_csv
from jaxmpl.cli.sample import read_source
from jaxmpl.cli.states import layouts_of
from jaxmpl.frames.history import has_column
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.inference.advice import aligned
from jaxmpl.models.model import Model
from jaxmpl.models.states.model import StateModel
from jaxmpl.runtime.errors import DataError, printable, warning_once
from jaxmpl.runtime.files import write_whole
from jaxmpl.tables.columns import column
from jaxmpl.tables.dates import UNITS

# Any of these options says that the file has its times in another form than the model's.
_OF_TIMES = (*OutcomeColumns._fields, *DATE_ROLES, "visit")


def run_validate(arguments: Arguments, defaults_of_fit: Arguments) -> int:
    """Run the command and return its exit status, which is 3 for a model that did not converge."""
    check_outputs(
        {"--csv": arguments["csv"], "--plot": arguments["plot"]}, [arguments["file"], str(arguments["model"])]
    )
    times = parse_list(arguments["times"], float, "--times")
    model = jaxmpl.load(arguments["model"])
    if all(arguments[name] is None for name in _OF_TIMES):
        _check_unit(None, arguments["unit"], None)
        frame = _read_as_in_fit(model, arguments)
    elif isinstance(model, Model):
        model, frame = _read_as_told(model, {**defaults_of_fit, **arguments})
    else:
        raise DataError("For a model with causes, the file needs the fit's columns of times. Name no others.")

    with warning_once():
        scores = model.validate(frame, times, level=arguments["level"])
        if arguments["plot"] is not None:
            _write_plot(model, frame, times, arguments)
    if arguments["csv"] is not None:
        write_csv(arguments["csv"], scores)
        print(f"Wrote {arguments['csv']}", file=sys.stderr)
    if arguments["json"]:
        print(strict_json({"level": arguments["level"], "scores": scores.to_dict("records")}))
    else:
        cells = scores.assign(time=scores["time"].map("{:g}".format)).map(_printable_text)
        print(aligned(cells, index=False, float_format="{:.3f}".format))
    return exit_status(model.converged)


def _printable_text(cell: object) -> object:
    return printable(cell) if isinstance(cell, str) else cell


def _read_as_in_fit(model: Model | StateModel, arguments: Arguments) -> pd.DataFrame:
    """Return the columns that the model needs, and those of its outcome, weights and clusters that the file has."""
    layouts = [model._layout] if isinstance(model, Model) else layouts_of(model)
    layout = layouts[0]
    outcome = layout.outcome
    numeric = [outcome.left, outcome.right, outcome.time, outcome.entry, layout.weights]
    categorical = [outcome.event, layout.cluster, layout.shared_by]
    if isinstance(model, StateModel):
        names = model._fitted.outcome_columns
        numeric.append(names["end"])
        categorical += [names["cause"], names["died"]]

    reading = reading_of(arguments)
    sheet = open_sheet(arguments["file"], reading)
    present = [str(name) for name in numeric + categorical if name is not None and has_column(sheet.frame, name)]
    if not {outcome.left, outcome.time}.intersection(present):
        raise DataError(
            f"The file lacks {outcome.time or outcome.left!r}, the fit's column of times. Say how it has them, with "
            "the options of `jaxmpl fit` for times, dates or visits."
        )
    needed = [name for own in layouts for name in own.needed]
    return typed_as_in_fit(sheet, reading, [*needed, *present], layouts)


def _read_as_told(model: Model, arguments: dict[str, Any]) -> tuple[Model, pd.DataFrame]:
    """Read the times as `jaxmpl fit` would. Return the rows, and the model with their columns of times for its own."""
    layout = model._layout
    model._fitted.refuse_history("A risk that is predicted at the start", "Fit the values at entry.")
    levels = layout.levels()
    optional = [name for name in (layout.weights, layout.cluster, layout.shared_by) if name is not None]
    terms = [f"C(`{name}`)" if name in levels else f"`{name}`" for name in layout.needed]
    arguments["formula"] = " + ".join(terms) or "1"
    named_unit = arguments["unit"]
    models_unit = str(layout.time_unit).lower() if str(layout.time_unit).lower() in UNITS else None
    arguments["unit"] = named_unit or models_unit or "years"
    source = read_source(arguments, also=optional)
    if "history" in source.keywords:
        raise DataError("A column of the model changes between visits, but a risk is predicted from one value of each.")
    _check_unit(source.keywords["time_unit"], named_unit, models_unit)

    frame = source.frame
    for name, of_factor in levels.items():
        series = column(frame, name, "the model")
        frame[series.name] = numbers_as_levels(series, of_factor)
    names: dict[str, Any] = {name: source.keywords.get(name, arguments[name]) for name in OutcomeColumns._fields}
    if names["event"] is not None and names["event_value"] is not None:
        names["event_value"] = matching_value(names["event_value"], column(frame, names["event"], "`event`").unique())
    layout = dataclasses.replace(layout, outcome=OutcomeColumns(**names))
    return Model(dataclasses.replace(model._fitted, layout=layout)), frame


def _check_unit(of_dates: str | None, named: str | None, of_model: str | None) -> None:
    """Raise `DataError` unless any dates were converted to a unit that is known to be the model's."""
    if of_dates is None:
        if named is not None:
            raise DataError("--unit is for dates. This file's times are numbers, which must be in the model's unit.")
    elif named is None and of_model is None:
        raise DataError("The model does not say what its times are in, so give --unit: days, weeks, months or years.")
    elif of_model not in (None, of_dates):
        raise DataError(f"The model's times are in {of_model}, so dates cannot be converted to {of_dates}.")


def _write_plot(model: Model | StateModel, frame: pd.DataFrame, times: list[float], arguments: Arguments) -> None:
    """Write the calibration at the last of the times."""
    from jaxmpl.plots.axes import without_pyplot  # Matplotlib is slow to import.

    with without_pyplot():
        ax = model.plot("calibration", level=arguments["level"], newdata=frame, at=times[-1])
    write_whole(arguments["plot"], image_of(ax, arguments["plot"]))
    print(f"Wrote {arguments['plot']}", file=sys.stderr)
