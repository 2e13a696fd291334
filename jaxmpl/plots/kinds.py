"""From a kind of plot to its data and its drawing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl import inference
from jaxmpl.frames.new_data.profiles import Subpopulation
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.interactions import interaction_notes
from jaxmpl.inference.ratios.lines import event_lines, subgroup_lines
from jaxmpl.inference.ratios.naming import Naming, refuse_unused_units
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.laws.base import CURVES
from jaxmpl.likelihood.observations import Observations
from jaxmpl.plots.axes import axes_or_new, panels
from jaxmpl.plots.effects import draw_effect, draw_periods
from jaxmpl.plots.forest import draw_forest
from jaxmpl.plots.frailties import draw_frailties
from jaxmpl.plots.inputs import draw_basis, draw_intervals
from jaxmpl.plots.residuals import draw_by_row, draw_cox_snell, draw_scatter
from jaxmpl.plots.survival import CurvePlot
from jaxmpl.runtime.errors import DataError, check_choice

_OF_CURVES, _IN_PANELS = (*CURVES, "standardized", "turnbull"), ("score", "dfbeta", "proportional_hazards")
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(CURVES, ("by", "newdata", "baseline")),
    **dict.fromkeys(("standardized", "turnbull"), ("by",)),
    "effect": ("term", "by"),
    **dict.fromkeys(("subgroups", *_IN_PANELS), ("term",)),
    **dict.fromkeys(("martingale", "deviance"), ("against",)),
    **dict.fromkeys(("cox_snell", "forest", "frailty", "intervals", "basis"), ()),
}
# These only qualify another option.
_DETAILS: dict[str, tuple[str, ...]] = {"history": CURVES, "at": ("effect",), "reference": ("effect",)}
_DETAILS |= dict.fromkeys(Subpopulation._fields, (*CURVES, "standardized"))
_DETAILS |= {"by": ("subgroups",), "at_risk": _OF_CURVES, "units": ("forest",)}
_MOST_PANELS = 24


def plot_fit(
    fitted: Fitted, kind: str, ax: Axes | None, level: float, labels: Any, subgroups: Any, **options: Any
) -> Axes:
    """`Model.plot`. The data are made first, so that an error leaves no empty figure behind.

    `subgroups` is `Model.subgroups`, which takes refits.
    """
    options = dict.fromkeys(["newdata", "baseline", "against", "term", *_DETAILS]) | options
    kind = "hazard" if kind == "baseline" else kind
    _check(fitted, kind, options)
    naming, solution, ratio = (
        Naming(fitted.layout, labels, options["units"]),
        fitted.solution,
        wording.ratio_words(fitted),
    )
    among = f"{ratio} {fitted.findings.condition}".rstrip()
    if kind in _OF_CURVES:
        return CurvePlot(fitted, level, naming, options).draw(kind, ax)
    if kind == "effect":
        name = options["by"] if options["term"] is None else options["term"]
        curve = inference.effects.curve_of(
            fitted.layout, solution.law.shapes, name, options["at"], options["reference"]
        )
        table = curve.estimated(solution.params.beta, solution.covariance, level)
        names = naming.coefficients(fitted.layout.covariates)
        shown = (
            [names.get(name) or naming.column(name) for name in curve.terms],
            naming.column(curve.variable or curve.smooth.inner[0]),
        )
        return draw_effect(axes_or_new(ax), curve, table, *shown, ratio, level)
    if kind == "forest":
        lines = event_lines(fitted, naming, level)
        if all(line.key[1] in ("tv", "s") and not line.level for line in lines):
            raise DataError(
                'The model has only `tv` and `s` terms, or splines, with no one ratio. Use the "effect" plot.'
            )
        refuse_unused_units([naming])
        return draw_forest(ax, lines, among, level, notes=interaction_notes(fitted.layout.covariates, naming))
    if kind == "subgroups":
        return _subgroups(fitted, ax, level, labels, subgroups, options["term"], options["by"])
    if kind == "proportional_hazards":
        return _periods(fitted, ax, level, naming, options["term"])
    if kind == "frailty":
        if solution.law.keyword != kind:
            raise DataError("The model has no `frailty`, so there is no such plot.")
        values = fitted.findings.estimate(fitted).posterior(level)
        return draw_frailties(axes_or_new(ax), values.rename_axis(naming.column(values.index.name)), level)
    if kind == "basis":
        return draw_basis(axes_or_new(ax), solution.basis)
    if kind == "intervals":
        sample = fitted.rows_for("The plot of the intervals").sample
        return draw_intervals(axes_or_new(ax, 4.4), sample.data, sample.kinds)
    return _residuals(fitted, kind, ax, naming, options["against"], options["term"])


def _check(fitted: Fitted, kind: str, options: dict[str, Any]) -> None:
    check_choice("kind", kind, list(_OPTIONS))
    given = [name for name, value in options.items() if value is not None and kind not in _DETAILS.get(name, ())]
    if options["history"] is not None and options["newdata"] is None:
        raise DataError("`history` gives the paths of `newdata`, so give that too.")
    if len(given) > 1 or not set(given) <= set(_OPTIONS[kind]):
        takes = " or ".join(f"`{name}`" for name in _OPTIONS[kind]) or "no options"
        raise DataError(f"The {kind!r} plot takes {takes}, but was given {' and '.join(given)}.")
    if kind in ("forest", *_IN_PANELS) and fitted.terms.empty:
        raise DataError(f"The model has no covariates, so there is no {kind!r} plot.")


def _subgroups(
    fitted: Fitted,
    ax: Axes | None,
    level: float,
    labels: Any,
    subgroups: Callable[..., pd.DataFrame],
    term: Any,
    by: Any,
) -> Axes:
    if term is None:
        raise DataError('Name the term, and the columns of the subgroups: plot("subgroups", "arm", by=["sex"]).')
    table = subgroups(term, by, level)
    naming = Naming(fitted.layout, table.attrs["labels"] | dict(labels or {}))
    names = naming.coefficients(fitted.layout.covariates, compared=True)
    heading = "; ".join(names[name] for name in table["term"].unique())
    return draw_forest(ax, subgroup_lines(fitted, table, naming, level), wording.ratio_words(fitted), level, heading)


def _chosen(fitted: Fitted, term: Any, among: list[int]) -> list[int]:
    """The coefficients that get a panel each."""
    terms, names = fitted.layout.expansion.terms, fitted.terms.tolist()
    if term is None:
        return among
    check_choice("term", term, list(dict.fromkeys([*terms, *names])))
    return [index for index in terms.get(term) or [names.index(term)] if index in among]


def _periods(fitted: Fitted, ax: Axes | None, level: float, naming: Naming, term: Any) -> Axes:
    training, robust = fitted.sound_rows_for("The test of proportional hazards"), fitted.covariance == "robust"
    expansion, tests = (
        fitted.layout.expansion,
        inference.proportionality.proportionality_test(training, robust, "survival"),
    )
    columns = _chosen(fitted, term, expansion.outside("tv", "periods", "s", "ridge"))
    if not columns:
        raise DataError(
            "This plot is of ordinary terms, and not of `tv`, `s` or `ridge`. Use the test's table for those."
        )
    p = {index: tests["p"][name] for name, own in expansion.terms.items() for index in own if index in columns}
    columns = sorted(sorted(columns, key=lambda index: p[index])[:_MOST_PANELS])
    table, names = (
        inference.proportionality.effects_by_period(training, robust, columns),
        naming.coefficients(fitted.layout.covariates),
    )
    stated = {index: p_text(p[index]).replace("<", "< ").replace(">", "> ") or "not known" for index in columns}
    headings = [f"{names[fitted.terms[at]]} (p {'= ' * stated[at][0].isdigit()}{stated[at]})" for at in columns]
    constants = np.asarray(fitted.solution.params.beta)[columns]
    return draw_periods(panels(ax, len(columns)), table, constants, headings, wording.ratio_words(fitted), level)


def _residuals(fitted: Fitted, kind: str, ax: Axes | None, naming: Naming, against: str | None, term: Any) -> Axes:
    training = fitted.rows_for("A residual")
    found = inference.residuals.residuals(training, kind)
    weights = np.asarray(training.sample.data.weights)
    if kind == "cox_snell":
        drops = inference.turnbull.turnbull_curve(
            Observations(found["left"], found["right"], None, weights=weights), True
        )
        return draw_cox_snell(axes_or_new(ax), drops)
    if kind in _IN_PANELS:
        scaled = found / fitted.solution.se if kind == "dfbeta" else found * fitted.solution.se
        scaled = scaled.iloc[:, _chosen(fitted, term, list(range(len(fitted.terms))))]
        scaled = scaled.loc[:, scaled.abs().max().rank(method="first", ascending=False) <= _MOST_PANELS]
        ylabel = "dfbeta, in SE" if kind == "dfbeta" else "Score × SE"
        return draw_by_row(
            panels(ax, scaled.shape[1]), scaled.rename(columns=naming.coefficients(fitted.layout.covariates)), ylabel
        )
    if against is None:
        eta = np.asarray(training.rows.scalars["eta"])
        return draw_scatter(axes_or_new(ax), eta, found, weights, "Linear predictor")
    covariates = training.sample.layout.covariates
    check_choice("against", against, [name for name in covariates.columns if name not in covariates.levels])
    return draw_scatter(axes_or_new(ax), training.sample.columns[against], found, weights, naming.column(against))
