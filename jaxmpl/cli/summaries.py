"""A fitted model as `jaxmpl fit` gives it: as text, as a JSON object, and as a table for CSV."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxmpl.cli.sample import Source
from jaxmpl.frames.layout import Layout
from jaxmpl.hazards.families import r_of
from jaxmpl.inference.parametric import why_no_time_ratios
from jaxmpl.models.model import Model
from jaxmpl.models.printing import rounded, spaced
from jaxmpl.runtime.errors import printable

if TYPE_CHECKING:
    from jaxmpl.inference.bootstrap import Bootstrap
    from jaxmpl.inference.states.bootstrap import StateBootstrap


class _Category(NamedTuple):
    """The levels of a factor, and its reference level if its contrasts have one."""

    levels: list[Hashable]
    reference: Hashable | None


def summary_text(model: Model, source: Source, bootstrap: "Bootstrap | None", level: float, details: bool) -> str:
    """Return the text for a terminal: what was read, the model, and any bootstrap."""
    paragraphs = [what_was_read(source, model.n, [model._layout]), model.describe(level, details)]
    if bootstrap is not None:
        paragraphs.append(_bootstrap_text(bootstrap, level))
    return "\n\n".join(paragraphs)


def summary_document(model: Model, bootstrap: "Bootstrap | None", level: float) -> dict[str, object]:
    """Return the object that `--json` prints. A part that the model lacks has no entry."""
    document: dict[str, object] = {
        "n": model.n,
        "converged": model.converged,
        "coefficients": model.summary(level).to_dict("index"),
        "level": level,
        "censoring": model._fitted.counts,
        "categories": {name: category._asdict() for name, category in categories_of([model._layout]).items()},
        "covariance": model._fitted.covariance,
        "r": r_of(model.family),
        "warnings": model._fitted.notes,
        "loglik": model.loglik,
        "smoothing": model.smoothing,
        "edf": model.edf,
        "aic": model.aic,
    }
    if model._fitted.term_tests:
        document["terms"] = model.term_tests().to_dict("index")

    if model.distribution is not None:
        parameters = model.distribution.summary(level).reset_index().to_dict("records")
        of_distribution: dict[str, object] = {"name": model.distribution.name, "parameters": parameters}
        if not why_no_time_ratios(model._fitted):
            of_distribution["time_ratios"] = model.summary(level, scale="time").to_dict("index")
        document["distribution"] = of_distribution

    frailty = model.frailty
    if frailty is not None:
        lower, upper = frailty.interval(level)
        document["frailty"] = {
            "distribution": frailty.distribution,
            "variance": frailty.variance,
            "se": frailty.se,
            "p": frailty.p,
            "lower": lower,
            "upper": upper,
        }

    cure = model.cure
    if cure is not None:
        cure_document: dict[str, object] = {"identified": cure.identified, "horizon": cure.horizon}
        if cure.identified:
            cure_document["fraction"] = cure.fraction(level=level).drop(columns="row").iloc[0].to_dict()
            cure_document["coefficients"] = cure.summary(level).to_dict("index")
        document["cure"] = cure_document

    tracking = model._layout.tracking
    if tracking is not None:
        document["history"] = {"columns": tracking.columns, "measurements": tracking.used, "ignored": tracking.late}

    if bootstrap is not None:
        document["bootstrap"] = {
            "n": bootstrap.n,
            "failed": bootstrap.n_failed,
            "seed": bootstrap.seed,
            "coefficients": bootstrap.summary(level).to_dict("index"),
        }
    return document


def summary_table(model: Model, bootstrap: "Bootstrap | None", level: float) -> pd.DataFrame:
    """Return the table that `--csv` writes, with a row for each term.

    The rows of a frailty or a cure follow, and then a column says which `part` of the model each row is of.
    """
    table = model.summary(level)
    if bootstrap is not None:
        bootstrap_columns = bootstrap.summary(level)[["se", "lower", "upper"]]
        table = table.join(bootstrap_columns.add_prefix("bootstrap_"))
    mixture_rows = _mixture_rows(model, level)
    if mixture_rows is not None:
        table = pd.concat([table.assign(part="event"), mixture_rows]).rename_axis("term")
    return table.reset_index()


def _mixture_rows(model: Model, level: float) -> pd.DataFrame | None:
    """Return the row of a frailty's variance, or the rows of a cure that the data identify; otherwise `None`."""
    frailty = model.frailty
    if frailty is not None:
        lower, upper = frailty.interval(level)
        row = pd.DataFrame(
            [[frailty.variance, frailty.se, frailty.p, lower, upper]],
            index=["variance"],
            columns=["coef", "se", "p", "lower", "upper"],
        )
        return row.assign(part="frailty")
    if model.cure is not None and model.cure.identified:
        return model.cure.summary(level).assign(part="cure")
    return None


def categories_of(layouts: list[Layout]) -> dict[str, _Category]:
    """Return the factors of all the formulas in a model's layouts, by name."""
    categories = {}
    for layout in layouts:
        for covariates in layout.formulas:
            for name, (levels, reference) in covariates.factors().items():
                categories[name] = _Category(levels=levels, reference=reference)
    return categories


def what_was_read(source: Source, n_used: int, layouts: list[Layout]) -> str:
    """Return the lines that count the rows, and that say which columns were taken as categories."""
    n_read = len(source.frame)
    rows_read = f"{n_read:,} rows"
    if source.n_visits is not None:
        rows_read = f"{source.n_visits:,} visits of {n_read:,} subjects"
    lines = [f"Read {rows_read}: {n_used:,} used, {n_read - n_used:,} dropped."]

    categories = categories_of(layouts)
    for name, category in categories.items():
        reference = "no reference level" if category.reference is None else f"reference {category.reference!r}"
        lines.append(f"Category {name}: {len(category.levels)} levels, {reference}.")
    if not categories:
        lines.append("No column was taken as a category.")
    return "\n".join(printable(line) for line in lines)


def bootstrap_heading(bootstrap: "Bootstrap | StateBootstrap") -> str:
    """Return the line that says how a bootstrap was run."""
    return (
        f"Bootstrap, with percentile intervals: {bootstrap.n:,} replicates, {bootstrap.n_failed:,} failed; "
        f"seed {bootstrap.seed}."
    )


def _bootstrap_text(bootstrap: "Bootstrap", level: float) -> str:
    heading = bootstrap_heading(bootstrap)
    table = rounded(bootstrap.summary(level), level)
    if table.empty:
        return f"{heading}\nNo term has a ratio."
    return f"{heading}\n{spaced(table)}"
