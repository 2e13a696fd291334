"""`jaxmpl fit --by`."""

import sys
import warnings
from typing import Any

import jaxmpl
from jaxmpl.cli.fit import described, fitted_by
from jaxmpl.cli.outputs import strict_json, write_csv
from jaxmpl.models.groups import Models
from jaxmpl.models.printing import rounded, spaced
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, printable, warn

_FOR_ONE_MODEL = ("bootstrap", "save", "plot", "report", "table")


def run_groups(options: dict[str, Any]) -> int:
    """Returns the exit status, which is 3 if any group has no estimates."""
    for name in (name for name in _FOR_ONE_MODEL if options[name] is not None):
        raise DataError(f"--{name} is for one model, so it cannot be used with `by`. The table can go to --csv.")
    with warnings.catch_warnings():
        # Each group's own notes are given instead.
        warnings.simplefilter("ignore", ConvergenceWarning)
        source, models = fitted_by(jaxmpl.fit_many, options)
        notes, table = models.notes(), models.summary(options["level"])
        read, used = len(source.frame), int(models.n.sum())
        if options["json"]:
            text = strict_json(
                {"by": list(models.status.index.names), "groups": _groups(models, notes, options["level"])}
            )
        else:
            head = f"Read {read:,} rows: {used:,} used, in {len(models.status):,} groups."
            text = f"{head}\n\n{_as_text(table, models, options['level'])}"
    print(text)
    for *labels, _, note in notes.itertuples(index=False):
        warn(f"In the group {', '.join(map(str, labels))}: {note}", ConvergenceWarning)
    if options["csv"] is not None:
        write_csv(options["csv"], table)
        print(f"Wrote {options['csv']}", file=sys.stderr)
    return 0 if len(models) == len(models.status) and models.status.isin(["CONVERGED", "MISSING_LEVEL"]).all() else 3


def _as_text(table: Any, models: Models, level: float) -> str:
    named = models.status.index.nlevels + 1
    figures = rounded(table.iloc[:, named:-2], level).set_axis(table.index)
    text = table.iloc[:, :named].map(printable).join([figures, table.iloc[:, -2:]]).rename(columns=printable)
    return spaced(text, index=False) if len(text) else models.status.rename(index=printable).to_string()


def _groups(models: Models, notes: Any, level: float) -> list[dict[str, Any]]:
    said: dict[tuple[Any, ...], list[str]] = {}
    for *labels, _, note in notes.itertuples(index=False):
        said.setdefault(tuple(labels), []).append(note)
    found = []
    for group, status, n in zip(models.status.index.tolist(), models.status, models.n.tolist(), strict=True):
        labels = group if models.status.index.nlevels > 1 else (group,)
        own = described(models[group], None, level) if group in models else {"n": n, "converged": False}
        found.append({"group": list(labels), "status": status} | own | {"warnings": said.get(labels, [])})
    return found
