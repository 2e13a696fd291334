"""`jaxmpl fit`."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd

import jaxmpl
from jaxmpl.cli.inputs import matching
from jaxmpl.cli.messages import in_flags
from jaxmpl.cli.options import items, labels_from, units_from
from jaxmpl.cli.outputs import check_outputs, image_of, strict_json, write_csv
from jaxmpl.cli.sample import Source, read_source
from jaxmpl.engine.options import solver_named
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.likelihood.families import FAMILY_NAMES, Transformation, r_of
from jaxmpl.models.model import Model
from jaxmpl.models.printing import rounded, spaced
from jaxmpl.runtime.errors import DataWarning, check_choice, printable, recording
from jaxmpl.runtime.files import write_whole
from jaxmpl.tables.columns import column

T = TypeVar("T")

OUTPUTS = ("plot", "save", "csv", "table", "report")


def run_fit(options: dict[str, Any]) -> int:
    """Returns the exit status. The table is printed before any file is written, so that no result is lost."""
    labels, units, resampled = labels_from(options["label"]), units_from(options["per"]), None
    with recording() as said:
        source, model = fitted_by(jaxmpl.fit, options)
        if options["bootstrap"] is not None and model.converged:
            resampled = model.bootstrap(options["bootstrap"], options["seed"])
    print(
        strict_json(described(model, resampled, options["level"]) | {"dropped": len(source.frame) - model.n})
        if options["json"]
        else _as_text(model, source, resampled, options["level"], options["details"])
    )
    _write_files(model, resampled, options, labels, units, list(map(in_flags, said)))
    return 0 if model.converged else 3


def fitted_by(fit: Callable[..., T], options: dict[str, Any]) -> tuple[Source, T]:
    """The file, and what `fit` makes of it, once the outputs are known to be writable."""
    check_outputs(
        {f"--{name}": options[name] for name in OUTPUTS},
        [options[name] for name in ("file", "history") if options[name]],
    )
    normal_quantile(options["level"])
    settings = _settings(options)
    source = read_source(options)
    frame = source.frame
    if options["event"] is not None and options["event_value"] is not None:
        settings["event_value"] = matching(options["event_value"], column(frame, options["event"], "`event`").unique())
    with warnings.catch_warnings():
        if source.placed:
            # The rows that could not be placed have been named already, with their reasons.
            warnings.filterwarnings(
                "ignore", r"Dropped \d+ rows? with missing values in both [^,]*(, 'entry')?:", DataWarning
            )
        return source, fit(frame, options["formula"], **source.keywords, **settings)


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    limits = {name: options[name] for name in ("tolerance", "max_iterations") if options[name] is not None}
    knots, family = items(options["knots"], float, "--knots"), _number_or_name(options["family"])
    if knots is not None and len(knots) == 1 and knots[0].is_integer():
        knots = int(knots[0])
    if not (isinstance(family, float) and 0 <= family < math.inf):
        check_choice("family", family, FAMILY_NAMES, "or a number that is not negative")
    as_typed = "covariance", "basis", "order", "event_value", "no_event_code", "cure", "weight_type"
    given = {name: options[name] for name in as_typed}
    distribution, nodes = options["frailty_distribution"].lower(), options["frailty_nodes"]
    given["frailty_distribution"] = distribution if nodes is None else jaxmpl.Frailty(distribution, nodes=nodes)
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


def _categories(model: Model) -> dict[str, dict[str, Any]]:
    factors = {name: found for covariates in model._layout.formulas for name, found in covariates.factors().items()}
    return {name: {"levels": levels, "reference": reference} for name, (levels, reference) in factors.items()}


def _as_text(model: Model, source: Source, resampled: Any, level: float, details: bool) -> str:
    read = len(source.frame)
    what = f"{read:,} rows" if source.visits is None else f"{source.visits:,} visits of {read:,} subjects"
    lines = [f"Read {what}: {model.n:,} used, {read - model.n:,} dropped."]
    for name, found in _categories(model).items():
        reference = "no reference level" if found["reference"] is None else f"reference {found['reference']!r}"
        lines.append(f"Category {name}: {len(found['levels'])} levels, {reference}.")
    if len(lines) == 1:
        lines.append("No column was taken as a category.")
    parts = ["\n".join(map(printable, lines)), model.describe(level, details)]
    if resampled is not None:
        head = f"Bootstrap, with percentile intervals: {resampled.n:,} replicates, {resampled.n_failed:,} failed"
        table = rounded(resampled.summary(level), level)
        parts.append(f"{head}; seed {resampled.seed}.\n{'No term has a ratio.' if table.empty else spaced(table)}")
    return "\n\n".join(parts)


def described(model: Model, resampled: Any, level: float) -> dict[str, Any]:
    """For JSON."""
    document = {
        "n": model.n,
        "converged": model.converged,
        "coefficients": model.summary(level).to_dict("index"),
        "level": level,
        "censoring": model._fitted.counts,
        "categories": _categories(model),
        "covariance": model._fitted.covariance,
        "r": r_of(model.family),
        "warnings": model._fitted.notes,
        **{name: getattr(model, name) for name in ("loglik", "smoothing", "edf", "aic")},
    }
    if model._fitted.term_tests:
        document["terms"] = model.term_tests().to_dict("index")
    if (frailty := model.frailty) is not None:
        figures = {name: getattr(frailty, name) for name in ("distribution", "variance", "se", "p")}
        document["frailty"] = figures | dict(zip(("lower", "upper"), frailty.interval(level), strict=True))
    if (cure := model.cure) is not None:
        document["cure"] = {"identified": cure.identified, "horizon": cure.horizon}
        if cure.identified:
            share = cure.fraction(level=level).drop(columns="row").iloc[0].to_dict()
            document["cure"] |= {"fraction": share, "coefficients": cure.summary(level).to_dict("index")}
    if (tracking := model._layout.tracking) is not None:
        document["history"] = {"columns": tracking.columns, "measurements": tracking.used, "ignored": tracking.late}
    if resampled is not None:
        counts = {"n": resampled.n, "failed": resampled.n_failed, "seed": resampled.seed}
        document["bootstrap"] = counts | {"coefficients": resampled.summary(level).to_dict("index")}
    return document


def _with_mixture(table: pd.DataFrame, model: Model, level: float) -> pd.DataFrame:
    """The rows of a frailty or a cure follow, and a column says which `part` of the model each row is of."""
    if (frailty := model.frailty) is not None:
        figures = [frailty.variance, frailty.se, frailty.p, *frailty.interval(level)]
        added = pd.DataFrame([figures], ["variance"], ["coef", "se", "p", "lower", "upper"]).assign(part="frailty")
    elif model.cure is not None and model.cure.identified:
        added = model.cure.summary(level).assign(part="cure")
    else:
        return table
    return pd.concat([table.assign(part="event"), added]).rename_axis("term")


def _write_files(
    model: Model, resampled: Any, options: dict[str, Any], labels: Any, units: Any, said: list[str]
) -> None:
    level = options["level"]
    if options["csv"] is not None:
        table = model.summary(level)
        if resampled is not None:
            table = table.join(resampled.summary(level)[["se", "lower", "upper"]].add_prefix("bootstrap_"))
        write_csv(options["csv"], _with_mixture(table, model, level).reset_index())
    if options["save"] is not None:
        model.save(options["save"])
    if options["table"] is not None:
        model.table(labels, units=units, level=level).save(options["table"])
    by = options["plot_by"] and matching(options["plot_by"], model._layout.needed)
    if options["plot"] is not None:
        from jaxmpl.plots.axes import without_pyplot

        kind = options["plot_kind"]
        with without_pyplot():
            ax = model.plot(kind, level=level, by=by, labels=labels, units=units if kind == "forest" else None)
        write_whole(options["plot"], image_of(ax, options["plot"]))
    if options["report"] is not None:
        from jaxmpl.reports.page import Wishes, write_report

        by = None if options["plot_kind"] == "effect" else by
        write_report(model._fitted, options["report"], Wishes(labels, units, level, None, by, options["command"], said))
    for name in (name for name in OUTPUTS if options[name] is not None):
        print(f"Wrote {options[name]}", file=sys.stderr)
