"""The report: what goes in each of its sections. No figure has a mark for each subject, and no text names one."""

import base64
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np

from jaxmpl import inference, plots
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import plain_ratios
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.plots.axes import without_pyplot
from jaxmpl.plots.lettering import as_svg, standing_in
from jaxmpl.reports import formats
from jaxmpl.reports.columns import side_by_side
from jaxmpl.reports.methods import CITATION, call_of, methods_paragraph
from jaxmpl.runtime.errors import DataError, gathered_warnings, printable, recording
from jaxmpl.runtime.files import Name, write_whole
from jaxmpl.tables.columns import column

_MOST_CURVES, _MOST_LINES = 4, 60


class Wishes(NamedTuple):
    """The options of `Model.report`. The command adds its own line, and all the warnings that it gave."""

    labels: Any
    units: Any
    level: float
    title: str | None
    by: Any
    command: str | None = None
    warnings: list[str] | None = None


class Picture(NamedTuple):
    source: str
    caption: str


def write_report(fitted: Fitted, path: Name, wishes: Wishes) -> None:
    """`Model.report`."""
    normal_quantile(wishes.level)
    origin, naming = fitted.origin_for("A report"), Naming(fitted.layout, wishes.labels)
    # What the checks have to say belongs in the report.
    with gathered_warnings(), recording() as further:
        table = side_by_side({"": [fitted]}, wishes.labels, wishes.units, wishes.level, 2)._cells()
        sections = _Sections(fitted, wishes, naming)
        found = {"curves": sections.curves(len(table.rows)), **sections.checks()} if fitted.converged else {}
    given = origin.warnings if wishes.warnings is None else wishes.warnings
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    settings = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    settings.filters["printable"] = printable
    page = settings.from_string(source).render(
        title=wishes.title or wording.model_name(fitted.solution.family),
        formula=fitted.layout.formula,
        size=wording.size_words(fitted),
        converged=fitted.converged,
        # For a fit that failed, the table only repeats the reason, and may name a row in it.
        warnings=list(dict.fromkeys([*given, *(further if fitted.converged else [])])),
        data=_data(fitted, naming),
        table=table,
        methods=methods_paragraph(fitted, naming, wishes.level),
        citation=CITATION,
        call=wishes.command or call_of(fitted),
        is_command=wishes.command is not None,
        **found,
    )
    write_whole(path, page.encode())


def _data(fitted: Fitted, naming: Naming) -> formats.Cells:
    origin, sample, layout = fitted.origin_for("A report"), fitted.rows_for("A report").sample, fitted.layout
    dropped, outcome = origin.frame.iloc[origin.rows][~sample.kept], layout.outcome
    rows = [("Rows given", len(sample.kept)), ("Rows dropped", len(dropped))]
    roles = (outcome.time, outcome.event, outcome.entry, layout.weights, layout.frailty, origin.keywords["cluster"])
    names = [name for name in dict.fromkeys([*layout.needed, *roles]) if name is not None and has_column(dropped, name)]
    reasons = {f"{naming.column(name)} is missing": column(dropped, name, "the fit").isna() for name in names}
    if outcome.time is None:
        ends = [column(dropped, name, "the fit").isna() for name in (outcome.left, outcome.right)]
        reasons["both ends of the interval are missing"] = ends[0] & ends[1]
    if layout.weights is not None:
        reasons["the weight is zero"] = column(dropped, layout.weights, "the fit") == 0
    rows += [(f"\N{EM SPACE}because {reason}", int(marks.sum())) for reason, marks in reasons.items() if marks.any()]
    rows += [
        ("Rows used", len(sample.weights)),
        *((f"\N{EM SPACE}{kind}", count) for kind, count in fitted.counts.items()),
    ]
    if (tracking := layout.tracking) is not None:
        rows += [
            ("Measurements used", tracking.used),
            ("Measurements after a subject's last time, ignored", tracking.late),
        ]
    notes = ["A row may be dropped for several reasons."] * bool(
        sum(marks.sum() for marks in reasons.values()) > len(dropped)
    )
    notes.append(f"Follow-up runs from time {layout.follow_up[:, 0].min():g} to {layout.follow_up.max():g}.")
    return formats.Cells(["", "Number"], [[printable(name), f"{count:,}"] for name, count in rows], notes)


class _Sections:
    def __init__(self, fitted: Fitted, wishes: Wishes, naming: Naming) -> None:
        self._fitted, self._wishes, self._naming, self._layout = fitted, wishes, naming, fitted.layout
        self._changing = [] if fitted.layout.tracking is None else fitted.layout.tracking.columns
        self._by = self._first_grouping() if wishes.by is None else wishes.by

    def _first_grouping(self) -> Any:
        frame = self._fitted.rows_for("A report").sample.frame()
        fixed = (name for name in self._layout.columns if name not in self._changing)
        name = next((name for name in fixed if 1 < frame[name].nunique() <= _MOST_CURVES), None)
        return name if self._layout.covariates.row_by_row else None

    def _picture(self, kind: str, caption: str, **options: Any) -> Picture:
        with without_pyplot(), standing_in():
            ax = plots.plot_fit(self._fitted, kind, None, self._wishes.level, self._wishes.labels, None, **options)
            figure = ax.get_figure(root=True)
            assert figure is not None
            image = as_svg(figure).encode()
        return Picture(f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}", caption)

    def curves(self, lines: int) -> list[Picture]:
        layout, by, found = self._layout, self._by, []
        in_curves = sum(len(layout.expansion.terms.get(term, ())) for term in curved_terms(layout.covariates))
        if len(layout.expansion.ratios) > in_curves and lines <= _MOST_LINES:
            found.append(self._picture("forest", "The ratios of the table.", units=self._wishes.units))
        risk = "A subject is counted as at risk until the last visit at which it was free of the event."
        if by is None or self._changing:
            found.append(self._picture("survival", f"The fitted chance of being free of the event. {risk}", by=by))
        else:
            words = "The fitted chance of being free of the event, averaged over the sample with each level in turn."
            found.append(self._picture("standardized", f"{words} {risk}", by=by))
        # A curve for every level in each of many strata could not be read.
        words = "The fitted hazard: the rate of the event among those free of it."
        found.append(self._picture("hazard", words, by=by if len(layout.strata.levels) <= 2 else None))
        for smooth in inference.effects.curves_in(layout):
            found.append(
                self._picture("effect", f"The effect of {self._naming.column(smooth.inner[0])}.", term=smooth.label)
            )
        return found

    def checks(self) -> dict[str, Any]:
        fitted, layout, pictures, remarks, test = self._fitted, self._layout, [], [], None
        training = fitted.rows_for("A report")
        if not self._changing:
            words = "If the model fits, each smooth curve follows Turnbull's steps, which assume no model."
            pictures.append(self._picture("turnbull", words, by=self._by, at_risk=False))
        pictures.append(
            self._picture("cox_snell", "If the model fits, the points follow the diagonal, except at the far end.")
        )
        try:
            table = inference.proportionality.proportionality_test(training, fitted.covariance == "robust", "survival")
        except DataError as error:
            remarks.append(str(error).replace("`", ""))
        else:
            rows = [[self._term(name), f"{chi:.2f}", f"{df:.0f}", p_text(p)] for name, chi, df, p in table.itertuples()]
            notes = [table.attrs.get("advice", "A small p would mean that an effect changes with time.")]
            test = formats.Cells(["Is the effect constant in time?", "χ²", "df", "p"], rows, notes)
            if layout.expansion.outside("tv", "periods", "s", "ridge"):
                words = "If an effect is constant, its periods show no trend about the model's line."
                pictures.append(self._picture("proportional_hazards", words))
        if own := plain_ratios(layout):
            moves = np.abs(inference.residuals.residuals(training, "dfbeta").to_numpy() / fitted.solution.se)[:, own]
            name = fitted.terms[own[np.nan_to_num(moves).max(axis=0).argmax()]]
            shown = self._naming.coefficients(layout.covariates).get(name, name)
            remarks.append(
                f"Leaving out any one row moves a coefficient by at most about {np.nanmax(moves):.2f} "
                f"standard errors. The one most affected is {shown}."
            )
        return {"checks": pictures, "test": test, "remarks": remarks}

    def _term(self, name: str) -> str:
        covariates = self._layout.covariates
        return printable(self._naming.term(covariates, name).variable if name in covariates.terms else name)
