"""This module decides what goes in each section of the HTML report, and fills the template `report.html`.

No figure has a mark for each subject, and no text names one.
"""

import base64
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl import inference, plots
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import Layout, plain_ratios
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.fitted import Fitted, Origin
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.inference.trials.group_survival import checked_request
from jaxmpl.plots.axes import without_pyplot
from jaxmpl.plots.lettering import as_svg, standing_in
from jaxmpl.reports import formats
from jaxmpl.reports.columns import side_by_side
from jaxmpl.reports.methods import CITATION, call_of, methods_paragraph
from jaxmpl.reports.survival import default_grouping, table_of_fit
from jaxmpl.runtime.errors import DataError, gathered_warnings, printable, recording
from jaxmpl.runtime.files import Name, write_whole
from jaxmpl.tables.columns import column

# A table of more lines than this gets no forest plot.
_MOST_FOREST_LINES = 60

# In the table of the data, a count that is part of the one above it is indented.
INDENT = "\N{EM SPACE}"


class ReportOptions(NamedTuple):
    """These are the options of `Model.report`.

    The `jaxmpl` command adds its own line as `command`, and all the `warnings` that it gave.
    """

    labels: Mapping[Any, str] | None
    units: Mapping[str, object] | None
    level: float
    title: str | None
    by: object
    command: str | None = None
    warnings: list[str] | None = None
    times: object = None
    horizon: object = None


class Picture(NamedTuple):
    """A picture is a figure of the report. Its `source` is a data URL, so that the report is one file."""

    source: str
    caption: str


def write_report(fitted: Fitted, path: Name, wishes: ReportOptions) -> None:
    """Write the report of a fit as one HTML file. This does the work of `Model.report`."""
    # This refuses a level that is out of range, before any work is done.
    normal_quantile(wishes.level)
    origin = fitted.origin_for("A report")
    naming = Naming(fitted.layout, wishes.labels)

    # What the checks have to say belongs in the report.
    with gathered_warnings(), recording() as new_warnings:
        table = side_by_side({"": [fitted]}, wishes.labels, wishes.units, wishes.level, 2)._cells()
        sections = _Sections(fitted, wishes, naming)
        curves_and_checks: dict[str, object] = {}
        if fitted.converged:
            curves_and_checks["curves"] = sections.curves(len(table.rows))
            curves_and_checks.update(sections.checks())
        survival = sections.survival()

    warnings = origin.warnings
    if wishes.warnings is not None:
        warnings = wishes.warnings
    # For a fit that failed, the table only repeats the reason, and may name a row in it.
    if fitted.converged:
        warnings = [*warnings, *new_warnings, *sections.rejections]

    page = template().render(
        title=wishes.title or wording.name_of_fit(fitted),
        covariates=covariate_words([fitted.layout], naming),
        size=wording.size_words(fitted),
        converged=fitted.converged,
        warnings=list(dict.fromkeys(warnings)),
        data=_data_table(fitted, naming),
        table=table,
        survival=survival,
        methods=methods_paragraph(fitted, naming, wishes.level),
        citations=[CITATION],
        call=wishes.command or call_of(fitted),
        is_command=wishes.command is not None,
        **curves_and_checks,
    )
    write_whole(path, page.encode())


def covariate_words(layouts: Iterable[Layout], naming: Naming) -> str:
    """Name the columns that the formulas read, for the heading."""
    columns = dict.fromkeys(name for layout in layouts for name in layout.columns)
    return f"Covariates: {wording.listed(map(naming.column, columns))}" if columns else "No covariates"


def template() -> jinja2.Template:
    """Return the template of every report."""
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    return environment.from_string(source)


def picture_of(draw: Callable[[], Axes], caption: str) -> Picture:
    """Return the picture of the figure that `draw` makes."""
    with without_pyplot(), standing_in():
        figure = draw().get_figure(root=True)
        assert figure is not None
        svg = as_svg(figure)
    encoded = base64.b64encode(svg.encode()).decode()
    return Picture(source=f"data:image/svg+xml;base64,{encoded}", caption=caption)


def _data_table(fitted: Fitted, naming: Naming) -> formats.Cells:
    """Return the table that counts the rows given, dropped and used, and any measurements of a history."""
    origin = fitted.origin_for("A report")
    sample = fitted.rows_for("A report").sample
    layout = fitted.layout
    parts = [(f"{INDENT}{kind}", count) for kind, count in fitted.counts.items()]
    if layout.tracking is not None:
        parts.append(("Measurements used", layout.tracking.used))
        parts.append(("Measurements after a subject's last time, ignored", layout.tracking.late))
    return data_table(origin, sample, layout.needed, naming, parts)


def data_table(
    origin: Origin, sample: Sample, needed: Iterable[Hashable], naming: Naming, further_counts: list[tuple[str, int]]
) -> formats.Cells:
    """Return the table that counts the rows given, dropped and used, and then has the `further_counts`.

    `needed` names the columns in which a missing value drops a row, besides those of the times, weights and clusters.
    """
    layout = sample.layout
    dropped = origin.frame.iloc[origin.rows][~sample.kept]
    reasons = _reasons_for_dropping(origin, layout, needed, dropped, naming)

    counts = [("Rows given", len(sample.kept)), ("Rows dropped", len(dropped))]
    for reason, count in reasons.items():
        if count > 0:
            counts.append((f"{INDENT}because {reason}", count))
    counts.append(("Rows used", len(sample.weights)))
    counts += further_counts

    last_time = f"{layout.follow_up.max():g} {layout.time_unit or ''}".rstrip()
    notes = []
    if sum(reasons.values()) > len(dropped):
        notes.append("A row may be dropped for several reasons.")
    notes.append(f"Follow-up runs from time {layout.follow_up[:, 0].min():g} to {last_time}.")
    rows = [[printable(name), f"{count:,}"] for name, count in counts]
    return formats.Cells(header=["", "Number"], rows=rows, notes=notes)


def _reasons_for_dropping(
    origin: Origin, layout: Layout, needed: Iterable[Hashable], dropped: pd.DataFrame, naming: Naming
) -> dict[str, int]:
    """Return each reason that a row could be dropped for, with the number of the dropped rows that it applies to."""
    outcome = layout.outcome

    def is_missing(name: Hashable) -> pd.Series:
        return column(dropped, name, "the fit").isna()

    applies = {}
    roles = (outcome.time, outcome.event, outcome.entry, layout.weights, layout.shared_by, origin.keywords["cluster"])
    for name in dict.fromkeys([*needed, *roles]):
        if name is not None and has_column(dropped, name):
            applies[f"{naming.column(name)} is missing"] = is_missing(name)
    if outcome.time is None:
        applies["both ends of the interval are missing"] = is_missing(outcome.left) & is_missing(outcome.right)
    if layout.weights is not None:
        applies["the weight is zero"] = column(dropped, layout.weights, "the fit") == 0
    return {reason: int(rows.sum()) for reason, rows in applies.items()}


class _Sections:
    """This makes the sections that go by groups: their survival, and a converged fit's curves and checks.

    Attributes:
        rejections: A warning for each of the checks so far that has failed.
    """

    def __init__(self, fitted: Fitted, wishes: ReportOptions, naming: Naming) -> None:
        self._fitted = fitted
        self._layout = fitted.layout
        self._wishes = wishes
        self._naming = naming
        self.rejections: list[str] = []
        self._changing_columns: list[str] = []
        if fitted.layout.tracking is not None:
            self._changing_columns = fitted.layout.tracking.columns
        self._by = wishes.by
        if self._by is None:
            self._by = default_grouping(fitted)

    def survival(self) -> formats.Cells:
        """Return the table of each group's own survival."""
        wishes = self._wishes
        request = checked_request(wishes.times, wishes.horizon, None, wishes.level)
        return table_of_fit(self._fitted, self._by, request, self._naming)._cells()

    def _picture(self, kind: str, caption: str, **options: object) -> Picture:
        """Draw one kind of `Model.plot`, with these options."""
        wishes = self._wishes
        draw = functools.partial(plots.plot_fit, self._fitted, kind, None, wishes.level, wishes.labels, None, **options)
        return picture_of(draw, caption)

    def curves(self, n_table_lines: int) -> list[Picture]:
        """Return the pictures of the ratios, the hazard, the survival, and each effect that is a curve."""
        pictures = []
        if self._has_ratios_to_draw() and n_table_lines <= _MOST_FOREST_LINES:
            pictures.append(self._picture("forest", "The ratios of the table.", units=self._wishes.units))
        pictures.append(self._hazard_picture())
        pictures.append(self._survival_picture())
        for smooth in inference.effects.curves_in(self._layout):
            caption = f"The effect of {self._naming.column(smooth.inner[0])}."
            pictures.append(self._picture("effect", caption, term=smooth.label))
        return pictures

    def _has_ratios_to_draw(self) -> bool:
        """Return whether any coefficient is a log ratio by itself, and not part of a curve such as `bs(x)`."""
        layout = self._layout
        n_in_curves = sum(len(layout.expansion.terms.get(term, ())) for term in curved_terms(layout.covariates))
        return len(layout.expansion.ratios) > n_in_curves

    def _survival_picture(self) -> Picture:
        at_risk = "A subject is counted as at risk until the last visit at which it was free of the event."
        if self._by is None or self._changing_columns:
            return self._picture("survival", f"The fitted chance of being free of the event. {at_risk}", by=self._by)
        caption = "The fitted chance of being free of the event, averaged over the sample with each level in turn."
        return self._picture("standardized", f"{caption} {at_risk}", by=self._by)

    def _hazard_picture(self) -> Picture:
        by = self._by
        # A curve for every level in each of many strata could not be read.
        if len(self._layout.strata.levels) > 2:
            by = None
        return self._picture("hazard", "The fitted hazard: the rate of the event among those free of it.", by=by)

    def checks(self) -> dict[str, object]:
        """Return the template's variables for the checks: their pictures, the test of constant effects, and remarks."""
        pictures = []
        if not self._changing_columns:
            caption = "If the model fits, each smooth curve follows Turnbull's steps, which assume no model."
            pictures.append(self._picture("turnbull", caption, by=self._by, at_risk=False))
        caption = "If the model fits, the points follow the diagonal, except at the far end."
        pictures.append(self._picture("cox_snell", caption))

        fitted = self._fitted
        training = fitted.rows_for("A report")
        remarks = []
        test = None
        try:
            table = inference.proportionality.proportionality_test(training, fitted.covariance == "robust", "survival")
        except DataError as error:
            remarks.append(str(error).replace("`", ""))
        else:
            test = self._proportionality_cells(table)
            if "advice" in table.attrs:
                self.rejections.append("An effect seems to change with time. See the test under Checks of the fit.")
            if self._layout.expansion.outside("tv", "periods", "s", "ridge"):
                caption = "If an effect is constant, its periods show no trend about the model's line."
                pictures.append(self._picture("proportional_hazards", caption))

        positions = plain_ratios(self._layout)
        if positions:
            remarks.append(self._influence_remark(positions))
        return {"checks": pictures, "test": test, "remarks": remarks}

    def _proportionality_cells(self, table: pd.DataFrame) -> formats.Cells:
        """Return the test of proportional hazards as a table for the report."""
        rows = [
            [self._term_label(term), f"{statistic:.2f}", f"{df:.0f}", p_text(p)]
            for term, statistic, df, p in table.itertuples()
        ]
        advice = table.attrs.get("advice", "A small p would mean that an effect changes with time.")
        return formats.Cells(header=["Is the effect constant in time?", "χ²", "df", "p"], rows=rows, notes=[advice])

    def _term_label(self, term: str) -> str:
        covariates = self._layout.covariates
        if term in covariates.terms:
            return printable(self._naming.term(covariates, term).variable)
        return printable(term)

    def _influence_remark(self, positions: list[int]) -> str:
        """Say how far leaving out one row can move the coefficients at these positions."""
        fitted = self._fitted
        training = fitted.rows_for("A report")
        dfbeta = inference.residuals.residuals(training, "dfbeta").to_numpy()
        moves = np.abs(dfbeta / fitted.solution.se)[:, positions]
        most_affected = positions[np.nan_to_num(moves).max(axis=0).argmax()]
        name = fitted.terms[most_affected]
        label = self._naming.coefficients(self._layout.covariates).get(name, name)
        return (
            f"Leaving out any one row moves a coefficient by at most about {np.nanmax(moves):.2f} "
            f"standard errors. The one most affected is {label}."
        )
