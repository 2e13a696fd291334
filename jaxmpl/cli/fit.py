"""`jaxmpl fit` fits one model to a file, prints it, and writes the files that were asked for."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jaxmpl
from jaxmpl import inference, reports
from jaxmpl.cli.inputs import matching_value
from jaxmpl.cli.messages import in_flags
from jaxmpl.cli.options import Arguments, Labels, Units, flag_of, parse_labels, parse_list, parse_units
from jaxmpl.cli.outputs import check_outputs, exit_status, image_of, strict_json, write_csv
from jaxmpl.cli.sample import Source, read_source
from jaxmpl.cli.summaries import summary_document, summary_table, summary_text
from jaxmpl.engine.options import solver_named
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.hazards.families import FAMILY_NAMES, Transformation
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.models.model import Model
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, recording
from jaxmpl.runtime.files import write_whole
from jaxmpl.tables.columns import column

if TYPE_CHECKING:
    from jaxmpl.inference.trials.group_survival import Request

Result = TypeVar("Result")

# The options that name a file to write.
_OUTPUTS = ("plot", "save", "csv", "table", "survival_table", "report")

_DROPPED_FOR_NO_INTERVAL = r"Dropped \d+ rows? with missing values in both [^,]*(, 'entry')?:"


def run_fit(arguments: Arguments, command: str) -> int:
    """Run the command and return its exit status. `command` is its line in a shell, which a report quotes."""
    level = arguments["level"]
    labels = parse_labels(arguments["label"])
    units = parse_units(arguments["per"])
    bootstrap = None
    with recording() as warning_messages:
        source, model = read_and_fit(jaxmpl.fit, arguments)
        if arguments["bootstrap"] is not None and model.converged:
            bootstrap = model.bootstrap(arguments["bootstrap"], arguments["seed"])

    # The table is printed before any file is written, so that no result is lost.
    if arguments["json"]:
        document = summary_document(model, bootstrap, level)
        document["dropped"] = len(source.frame) - model.n
        print(strict_json(document))
    else:
        print(summary_text(model, source, bootstrap, level, arguments["details"]))

    if arguments["csv"] is not None:
        write_csv(arguments["csv"], summary_table(model, bootstrap, level))
    if arguments["save"] is not None:
        model.save(arguments["save"])
    if arguments["table"] is not None:
        model.table(labels, units=units, level=level, overall_p=arguments["overall_p"]).save(arguments["table"])
    if arguments["survival_table"] is not None:
        _write_survival_table(model, arguments, labels)
    if arguments["plot"] is not None:
        _write_plot(model, arguments, labels, units)
    if arguments["report"] is not None:
        _write_report(model, arguments, labels, units, command, warning_messages)
    announce_files(arguments)
    return exit_status(model.converged)


def announce_files(arguments: Arguments) -> None:
    """Say on standard error which files were written."""
    for name in _OUTPUTS:
        if arguments[name] is not None:
            print(f"Wrote {arguments[name]}", file=sys.stderr)


def read_and_fit(fit: Callable[..., Result], arguments: Arguments) -> tuple[Source, Result]:
    """Check the options, read the files, and return the data with what `fit` makes of them.

    `fit` is `jaxmpl.fit` or `jaxmpl.fit_many`. Nothing is read until the outputs are known to be writable.
    """
    check_before_reading(arguments)
    model_keywords = _model_keywords(arguments)

    source = read_source(arguments)
    if arguments["event"] is not None and arguments["event_value"] is not None:
        events = column(source.frame, arguments["event"], "`event`")
        model_keywords["event_value"] = matching_value(arguments["event_value"], events.unique())
    with naming_unplaced_rows_once(source):
        result = fit(source.frame, arguments["formula"], **source.keywords, **model_keywords)
    return source, result


def check_before_reading(arguments: Arguments) -> None:
    """Raise `DataError` for an output that cannot be written, a level that no interval can have, or an idle option."""
    outputs = {flag_of(name): arguments[name] for name in _OUTPUTS}
    inputs = [arguments[name] for name in ("file", "history") if arguments[name]]
    check_outputs(outputs, inputs)
    normal_quantile(arguments["level"])
    if arguments["times"] is not None or arguments["horizon"] is not None:
        _survival_request(arguments)
        if arguments["survival_table"] is None and arguments["report"] is None:
            raise DataError("--times and --horizon are for --survival-table or --report. Give one of those too.")
    if arguments["overall_p"] and arguments["table"] is None:
        raise DataError("--overall-p is for --table. Give that too.")


def _survival_request(arguments: Arguments) -> "Request":
    times, horizons = (
        None if arguments[name] is None else parse_list(arguments[name], float, flag_of(name))
        for name in ("times", "horizon")
    )
    return inference.trials.group_survival.checked_request(times, horizons, None, arguments["level"])


@contextlib.contextmanager
def naming_unplaced_rows_once(source: Source) -> Iterator[None]:
    """Keep a fit from warning of the rows that got no interval, which have been named already with their reasons."""
    with warnings.catch_warnings():
        if source.intervals_derived:
            warnings.filterwarnings("ignore", _DROPPED_FOR_NO_INTERVAL, DataWarning)
        yield


def common_keywords(arguments: Arguments) -> dict[str, Any]:
    """Return the keywords that name no column, and that every kind of model takes."""
    return {
        "covariance": arguments["covariance"],
        "basis": arguments["basis"],
        "order": arguments["order"],
        "no_event_code": arguments["no_event_code"],
        "weight_type": arguments["weight_type"],
        "knots": _knots(arguments["knots"]),
        "smoothing": _number_or_name(arguments["smoothing"]),
        "solver": _solver(arguments),
        "distribution": arguments["distribution"],
    }


def _model_keywords(arguments: Arguments) -> dict[str, Any]:
    """Return the keywords of `jaxmpl.fit` that name no column."""
    return {
        **common_keywords(arguments),
        "event_value": arguments["event_value"],
        "cure": arguments["cure"],
        "firth": arguments["firth"],
        "family": _family(arguments["family"]),
        "frailty_entry": arguments["frailty_entry"],
        "frailty_distribution": _frailty_distribution(arguments["frailty_distribution"], arguments["frailty_nodes"]),
    }


def _knots(text: str | None) -> int | list[float] | None:
    """Read `--knots`. One whole number is a count, and anything else lists the knots."""
    if text is None:
        return None
    numbers = parse_list(text, float, "--knots")
    if len(numbers) == 1 and numbers[0].is_integer():
        return int(numbers[0])
    return numbers


def _family(text: str) -> Transformation | str:
    """Read `--family`, which is a name or the `r` of a transformation."""
    family = _number_or_name(text)
    if isinstance(family, float) and 0 <= family < math.inf:
        return Transformation(family)
    check_choice("family", family, FAMILY_NAMES, "or a number that is not negative")
    return text.lower()


def _frailty_distribution(name: str, nodes: int | None) -> "str | jaxmpl.Frailty":
    if nodes is None:
        return name.lower()
    return jaxmpl.Frailty(name.lower(), nodes=nodes)


def _solver(arguments: Arguments) -> Solver:
    """Return the solver of `--solver`, with its own default for any limit that was not given."""
    limits = {name: arguments[name] for name in ("tolerance", "max_iterations") if arguments[name] is not None}
    solver_class = solver_named(arguments["solver"])
    return solver_class(**limits)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _plot_by(model: Model, name: str | None) -> Hashable:
    """Return the column of `--plot-by`, spelled as in the model."""
    if not name:
        return name
    return matching_value(name, model._layout.needed)


def _write_plot(model: Model, arguments: Arguments, labels: Labels, units: Units) -> None:
    from jaxmpl.plots.axes import without_pyplot  # Matplotlib is slow to import.

    kind = arguments["plot_kind"]
    with without_pyplot():
        ax = model.plot(
            kind,
            level=arguments["level"],
            by=_plot_by(model, arguments["plot_by"]),
            labels=labels,
            units=units if kind == "forest" else None,
        )
    write_whole(arguments["plot"], image_of(ax, arguments["plot"]))


def _groups_column(model: Model, arguments: Arguments) -> Hashable:
    """Return the column whose levels are compared. For an effect, --plot-by names a term instead."""
    return None if arguments["plot_kind"] == "effect" else _plot_by(model, arguments["plot_by"])


def _write_survival_table(model: Model, arguments: Arguments, labels: Labels) -> None:
    by = _groups_column(model, arguments) or reports.survival.default_grouping(model._fitted)
    if by is not None and not reports.survival.makes_groups(model._fitted, by):
        raise DataError(f"--survival-table needs a column of the model with a few fixed levels; {by!r} is not one.")
    naming = Naming(model._layout, labels)
    table = reports.survival.table_of_fit(model._fitted, by, _survival_request(arguments), naming)
    table.save(arguments["survival_table"])


def _write_report(
    model: Model, arguments: Arguments, labels: Labels, units: Units, command: str, warning_messages: list[str]
) -> None:
    from jaxmpl.reports.page import ReportOptions, write_report

    request = _survival_request(arguments)
    wishes = ReportOptions(
        labels=labels,
        units=units,
        level=arguments["level"],
        title=None,
        by=_groups_column(model, arguments),
        times=request.times,
        horizon=request.horizons,
        command=command,
        warnings=[in_flags(message) for message in warning_messages],
    )
    write_report(model._fitted, arguments["report"], wishes)
