"""`jaxmpl predict`."""

import sys
from typing import Any

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching, open_sheet, reading_of
from jaxmpl.cli.options import items
from jaxmpl.cli.outputs import check_outputs, safe_csv, strict_json, write_csv
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column


def run_predict(options: dict[str, Any]) -> int:
    """Returns the exit status, which is 3 for a model that did not converge."""
    check_outputs({"--csv": options["csv"]}, [options["file"], str(options["model"])])
    times, model = items(options["times"], float, "--times"), jaxmpl.load(options["model"])
    layout, keep = model._layout, options["keep"] or []
    levels, needed = layout.levels(), layout.needed

    reading = reading_of(options)
    # An identifier such as 007 is copied as it stands.
    labels = [name for name in keep if matching(name, needed) not in needed]
    reading = reading._replace(text=[*reading.text, *labels])
    sheet = open_sheet(options["file"], reading)
    names = {name: column(sheet.frame, name, "the model or --keep").name for name in [*needed, *keep]}
    frame = typed(sheet, reading, set(names.values()), [names[name] for name in levels])
    for name, known in levels.items():
        # A file that happens to hold only the levels 1 and 2 has numbers, where the fit had text.
        series = frame[names[name]].astype(object)
        numbers = {value: matching(value, known) for value in series.dropna().unique() if not isinstance(value, str)}
        frame[names[name]] = pd.Series([numbers.get(value, value) for value in series], series.index, object)

    table = model.predict(frame, times, options["kind"], options["level"], given=options["given"])
    kept = frame[[names[name] for name in keep]].iloc[table["row"]].reset_index(drop=True)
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
