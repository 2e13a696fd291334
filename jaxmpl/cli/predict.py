"""`jaxmpl predict`."""

import sys
from typing import Any

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching, open_sheet, reading_of
from jaxmpl.cli.options import items
from jaxmpl.cli.outputs import check_outputs, safe_csv, strict_json, write_csv
from jaxmpl.frames.history import has_column
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column
from jaxmpl.tables.sheet import Reading, Sheet


def run_predict(options: dict[str, Any]) -> int:
    """Returns the exit status, which is 3 for a model that did not converge."""
    inputs = [str(options[name]) for name in ("file", "model", "history") if options[name]]
    check_outputs({"--csv": options["csv"]}, inputs)
    times, model = items(options["times"], float, "--times"), jaxmpl.load(options["model"])
    layout, keep, reading = model._layout, options["keep"] or [], reading_of(options)
    needed, history, ids = layout.needed, None, []
    if options["history"] is not None:
        if (tracking := layout.tracking) is None:
            raise DataError("The model was fitted with no `history`, so it cannot follow one.")
        plainly, ids = reading._replace(sheet=None, header_row=None, text=[*reading.text, tracking.id]), [tracking.id]
        sheet = open_sheet(options["history"], plainly)
        measured = [name for name in tracking.columns if has_column(sheet.frame, name)]
        history = _typed(sheet, plainly, [tracking.id, tracking.time, *measured], layout.levels())
        needed = [name for name in needed if name not in measured]

    # An identifier such as 007 is copied as it stands.
    labels = [name for name in [*ids, *keep] if matching(name, needed) not in needed]
    reading = reading._replace(text=[*reading.text, *labels])
    frame = _typed(open_sheet(options["file"], reading), reading, [*needed, *ids, *keep], layout.levels())

    keywords = {name: options[name] for name in ("given", "frailty", "susceptible")}
    table = model.predict(frame, times, options["kind"], options["level"], history=history, **keywords)
    kept = frame[[column(frame, name, "--keep").name for name in keep]].iloc[table["row"]].reset_index(drop=True)
    table = pd.concat([kept.rename(columns=lambda name: f"{name} (file)" if name in table else name), table], axis=1)
    if options["csv"] is not None:
        write_csv(options["csv"], table)
        print(f"Wrote {options['csv']}", file=sys.stderr)
    if options["json"]:
        print(
            strict_json({"kind": options["kind"], "level": options["level"], "predictions": table.to_dict("records")})
        )
    elif options["csv"] is None:
        sys.stdout.write(safe_csv(table))
    return 0 if model.converged else 3


def _typed(sheet: Sheet, reading: Reading, wanted: list[Any], levels: dict[Any, list[Any]]) -> pd.DataFrame:
    """The wanted columns, with factors spelled as in the fit."""
    names = {name: column(sheet.frame, name, "the model or --keep").name for name in wanted}
    factors = {names[name]: known for name, known in levels.items() if name in names}
    frame = typed(sheet, reading, set(names.values()), list(factors))
    for name, known in factors.items():
        # A file that happens to hold only the levels 1 and 2 has numbers, where the fit had text.
        series = frame[name].astype(object)
        numbers = {value: matching(value, known) for value in series.dropna().unique() if not isinstance(value, str)}
        frame[name] = pd.Series([numbers.get(value, value) for value in series], series.index, object)
    return frame
