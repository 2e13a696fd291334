"""The kinds of plot: which options each takes, where its data come from, and which function draws it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl import inference
from jaxmpl.frames.new_data.profiles import Subpopulation
from jaxmpl.frames.subject_counts import Count
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.interactions import interaction_notes
from jaxmpl.inference.ratios.lines import event_lines, subgroup_lines
from jaxmpl.inference.ratios.naming import Naming, refuse_unused_units
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.laws.base import CURVES
from jaxmpl.likelihood.observations import Observations
from jaxmpl.plots.axes import axes_or_new, panels
from jaxmpl.plots.calibration import plot_calibration
from jaxmpl.plots.effects import draw_effect, draw_periods
from jaxmpl.plots.forest import Arms, draw_forest, write_sides
from jaxmpl.plots.frailties import draw_frailties
from jaxmpl.plots.inputs import draw_basis, draw_intervals
from jaxmpl.plots.residuals import draw_by_row, draw_cox_snell, draw_scatter
from jaxmpl.plots.survival import CurvePlot
from jaxmpl.runtime.errors import DataError, check_choice

_OF_CURVES = (*CURVES, "standardized", "turnbull")
_IN_PANELS = ("score", "dfbeta", "proportional_hazards")
_MOST_PANELS = 24

# These are the options that say what each kind of plot shows. At most one of them may be given.
_OPTIONS_OF_KIND: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(CURVES, ("by", "newdata", "baseline")),
    "standardized": ("by",),
    "turnbull": ("by",),
    "effect": ("term", "by"),
    "subgroups": ("term",),
    **dict.fromkeys(_IN_PANELS, ("term",)),
    "martingale": ("against",),
    "deviance": ("against",),
    "cox_snell": (),
    "calibration": ("newdata",),
    "forest": (),
    "frailty": (),
    "intervals": (),
    "basis": (),
}

# For the kinds of plot that are listed with it, each of these only qualifies another option, so it may be added.
_KINDS_OF_QUALIFIER: dict[str, tuple[str, ...]] = {
    "history": CURVES,
    "at": ("effect", "calibration"),
    "reference": ("effect",),
    **dict.fromkeys(Subpopulation._fields, (*CURVES, "standardized")),
    **dict.fromkeys(("by", "by_arm", "favours"), ("subgroups",)),
    "at_risk": _OF_CURVES,
    "units": ("forest",),
}


def plot_fit(
    fitted: Fitted,
    kind: str,
    ax: Axes | None,
    level: float,
    labels: Mapping[Any, str] | None,
    subgroups: Callable[..., pd.DataFrame] | None,
    **options: Any,
) -> Axes:
    """Draw one kind of plot of a fit, as `Model.plot` describes.

    Each kind makes its data before its axes, so that an error leaves no empty figure behind. `subgroups` is
    `Model.subgroups`, which is passed in because it takes refits. Only the plot of that name needs it.
    """
    options = dict.fromkeys(["newdata", "baseline", "against", "term", *_KINDS_OF_QUALIFIER]) | options
    if kind == "baseline":
        kind = "hazard"
    _check_options(fitted, kind, options)
    naming = Naming(fitted.layout, labels, options["units"])

    if kind in _OF_CURVES:
        return CurvePlot(fitted, level, naming, options).draw(kind, ax)
    if kind == "effect":
        name = options["by"] if options["term"] is None else options["term"]
        ratio = wording.ratio_words(fitted)
        return plot_effect(fitted, ax, level, naming, ratio, name, options["at"], options["reference"])
    if kind == "calibration":
        return plot_calibration(fitted, ax, level, labels, options["newdata"], options["at"])
    if kind == "forest":
        return _plot_forest(fitted, ax, level, naming)
    if kind == "subgroups":
        return _plot_subgroups(fitted, ax, level, labels, subgroups, options)
    if kind == "proportional_hazards":
        return _plot_periods(fitted, ax, level, naming, options["term"])
    if kind == "frailty":
        return _plot_frailties(fitted, ax, level, naming)
    if kind == "basis" and fitted.solution.basis.is_parametric:
        raise DataError('A `distribution` has no basis functions. Plot its "hazard".')
    if kind == "basis":
        return draw_basis(axes_or_new(ax), fitted.solution.basis, fitted.layout.time_unit)
    if kind == "intervals":
        fitted.layout.refuse_scheme("The plot of the intervals")
        sample = fitted.rows_for("The plot of the intervals").sample
        return draw_intervals(axes_or_new(ax, 4.4), sample.data, sample.kinds, fitted.layout.time_unit)
    return _plot_residuals(fitted, kind, ax, naming, options["against"], options["term"])


def _check_options(fitted: Fitted, kind: str, options: dict[str, Any]) -> None:
    """Raise `DataError` unless the model has this kind of plot, and the plot takes these options."""
    if kind in ("cumulative_incidence", "incidence"):
        raise DataError(
            f'A model of one event has no {kind!r} plot. If nothing can prevent the event, use `kind="risk"`, which is '
            "one minus survival. If death or another event can, that overstates the incidence: fit the model with "
            "`jaxmpl.fit_competing` or `jaxmpl.fit_illness_death`."
        )
    check_choice("kind", kind, list(_OPTIONS_OF_KIND))
    if options["history"] is not None and options["newdata"] is None:
        raise DataError("`history` gives the paths of `newdata`, so give that too.")

    allowed = _OPTIONS_OF_KIND[kind]
    chosen = []
    for name, value in options.items():
        is_qualifier = kind in _KINDS_OF_QUALIFIER.get(name, ())
        if value is not None and not is_qualifier:
            chosen.append(name)
    if len(chosen) > 1 or not set(chosen) <= set(allowed):
        takes = " or ".join(f"`{name}`" for name in allowed) or "no options"
        raise DataError(f"The {kind!r} plot takes {takes}, but was given {' and '.join(chosen)}.")

    if kind in ("forest", *_IN_PANELS):
        fitted.refuse_selection(f"The {kind!r} plot")
    if kind in ("forest", *_IN_PANELS) and fitted.terms.empty:
        raise DataError(f"The model has no covariates, so there is no {kind!r} plot.")


def plot_effect(
    fitted: Fitted, ax: Axes | None, level: float, naming: Naming, ratio: str, name: str | None, at: Any, reference: Any
) -> Axes:
    """Draw the curve of a `tv`, an `s` or a spline term. `ratio` says what `exp(coef)` is."""
    solution = fitted.solution
    curve = inference.effects.curve_of(fitted.layout, solution.law.shapes, name, at, reference)
    table = curve.estimated(solution.params.beta, solution.covariance, level)
    names = naming.coefficients(fitted.layout.covariates)
    terms = [names.get(term) or naming.column(term) for term in curve.terms]
    variable = naming.column(curve.variable or curve.smooth.inner[0])
    return draw_effect(axes_or_new(ax), curve, table, terms, variable, ratio, level, fitted.layout.time_unit)


def _plot_forest(fitted: Fitted, ax: Axes | None, level: float, naming: Naming) -> Axes:
    """Draw each ratio with its interval."""
    lines = event_lines(fitted, naming, level)
    if all(line.key[1] in ("tv", "s") and not line.level for line in lines):
        raise DataError('The model has only `tv` and `s` terms, or splines, with no one ratio. Use the "effect" plot.')
    refuse_unused_units([naming])
    ratio = f"{wording.ratio_words(fitted)} {fitted.findings.condition}".rstrip()
    return draw_forest(ax, lines, ratio, level, notes=interaction_notes(fitted.layout.covariates, naming))


def _plot_subgroups(
    fitted: Fitted,
    ax: Axes | None,
    level: float,
    labels: Mapping[Any, str] | None,
    subgroups: Callable[..., pd.DataFrame] | None,
    options: dict[str, Any],
) -> Axes:
    """Draw the ratio of one term in each subgroup."""
    favours = options["favours"]
    if not (favours in (None, True) or (isinstance(favours, tuple | list) and len(favours) == 2)):
        raise DataError(
            f"`favours` must be True, or the names of what the left and right sides favour; not {favours!r}."
        )
    if options["term"] is None:
        raise DataError('Name the term, and the columns of the subgroups: plot("subgroups", "arm", by=["sex"]).')
    assert subgroups is not None
    table = subgroups(options["term"], options["by"], level, by_arm=bool(options["by_arm"]) or favours is True)
    naming = Naming(fitted.layout, table.attrs["labels"] | dict(labels or {}))
    names = naming.coefficients(fitted.layout.covariates, compared=True)
    heading = "; ".join(names[name] for name in table["term"].unique())
    lines = subgroup_lines(fitted, table, naming, level)
    arms = None
    if "arms" in table.attrs:
        column, *levels = table.attrs["arms"]
        arm_names = [naming.value(column, arm) for arm in levels]
        favours = arm_names if favours is True else favours
        if options["by_arm"]:
            arms = Arms(arm_names, _counts_by_arm(fitted, table))
    ax = draw_forest(ax, lines, wording.ratio_words(fitted), level, heading, arms=arms)
    if favours is not None:
        write_sides(ax, favours)
    return ax


def _counts_by_arm(fitted: Fitted, table: pd.DataFrame) -> list[list[Count]]:
    """Return the subjects and the events of each of two arms: in the whole sample, and then in each subgroup."""
    counts = fitted.subject_counts
    assert counts is not None
    in_group = counts.ones[table["term"].iloc[0]]
    in_all = [in_group, (counts.total[0] - in_group[0], counts.total[1] - in_group[1])]
    figures = table[["n_group", "events_group", "n_reference", "events_reference"]].to_numpy()
    return [in_all, *figures.reshape(-1, 2, 2).tolist()]


def _plot_frailties(fitted: Fitted, ax: Axes | None, level: float, naming: Naming) -> Axes:
    """Draw the frailty of each cluster."""
    if fitted.solution.law.keyword != "frailty":
        raise DataError("The model has no `frailty`, so there is no such plot.")
    values = fitted.findings.estimate(fitted).posterior(level)
    values = values.rename_axis(naming.column(values.index.name))
    return draw_frailties(axes_or_new(ax), values, level)


def _plot_periods(fitted: Fitted, ax: Axes | None, level: float, naming: Naming, term: str | None) -> Axes:
    """Draw a panel for each ordinary coefficient, with its effect in each period beside the constant one."""
    training = fitted.sound_rows_for("The test of proportional hazards")
    is_robust = fitted.covariance == "robust"
    tests = inference.proportionality.proportionality_test(training, is_robust, "survival")
    expansion = fitted.layout.expansion
    positions = _positions_of_term(fitted, term, among=expansion.outside("tv", "periods", "s", "ridge"))
    if not positions:
        raise DataError(
            "This plot is of ordinary terms, and not of `tv`, `s` or `ridge`. Use the test's table for those."
        )

    p_values = {}
    for name, positions_in_term in expansion.terms.items():
        for position in positions_in_term:
            if position in positions:
                p_values[position] = tests["p"][name]
    # If there is no room for all, those with the smallest p are shown, still in the model's order.
    by_p_value = sorted(positions, key=lambda position: p_values[position])
    shown = sorted(by_p_value[:_MOST_PANELS])

    table = inference.proportionality.effects_by_period(training, is_robust, shown)
    names = naming.coefficients(fitted.layout.covariates)
    headings = [f"{names[fitted.terms[position]]} ({_p_statement(p_values[position])})" for position in shown]
    constants = np.asarray(fitted.solution.params.beta)[shown]
    ratio = wording.ratio_words(fitted)
    return draw_periods(panels(ax, len(shown)), table, constants, headings, ratio, level, fitted.layout.time_unit)


def _p_statement(p: float) -> str:
    """Return a p-value as it stands in a heading, such as "p = 0.03" or "p < 0.001"."""
    text = p_text(p).replace("<", "< ").replace(">", "> ") or "not known"
    if text[0].isdigit():
        return f"p = {text}"
    return f"p {text}"


def _plot_residuals(
    fitted: Fitted, kind: str, ax: Axes | None, naming: Naming, against: str | None, term: str | None
) -> Axes:
    """Draw one kind of residual."""
    training = fitted.rows_for("A residual")
    residuals = inference.residuals.residuals(training, kind)
    weights = np.asarray(training.sample.data.weights)
    if kind == "cox_snell":
        intervals = Observations(residuals["left"], residuals["right"], None, weights=weights)
        steps = inference.turnbull.turnbull_curve(intervals, chosen=True)
        return draw_cox_snell(axes_or_new(ax), steps)
    if kind in _IN_PANELS:
        return _plot_influence(fitted, kind, ax, naming, residuals, term)
    if against is None:
        eta = np.asarray(training.rows.scalars["eta"])
        return draw_scatter(axes_or_new(ax), eta, residuals, weights, "Linear predictor")

    covariates = training.sample.layout.covariates
    numeric_columns = [name for name in covariates.columns if name not in covariates.levels]
    check_choice("against", against, numeric_columns)
    return draw_scatter(axes_or_new(ax), training.sample.columns[against], residuals, weights, naming.column(against))


def _plot_influence(
    fitted: Fitted, kind: str, ax: Axes | None, naming: Naming, residuals: pd.DataFrame, term: str | None
) -> Axes:
    """Draw a panel of score or dfbeta residuals for each coefficient, scaled by its standard error."""
    if kind == "dfbeta":
        scaled = residuals / fitted.solution.se
        ylabel = "dfbeta, in SE"
    else:
        scaled = residuals * fitted.solution.se
        ylabel = "Score × SE"
    every_position = list(range(len(fitted.terms)))
    scaled = scaled.iloc[:, _positions_of_term(fitted, term, among=every_position)]

    # If there is no room for all, those with the largest residuals are shown.
    ranks = scaled.abs().max().rank(method="first", ascending=False)
    shown = scaled.loc[:, ranks <= _MOST_PANELS]
    shown = shown.rename(columns=naming.coefficients(fitted.layout.covariates))
    return draw_by_row(panels(ax, shown.shape[1]), shown, ylabel)


def _positions_of_term(fitted: Fitted, term: str | None, among: list[int]) -> list[int]:
    """Return those of the positions `among` that belong to a term or to one coefficient; or all, if none is named."""
    if term is None:
        return among
    terms = fitted.layout.expansion.terms
    coefficients = fitted.terms.tolist()
    check_choice("term", term, list(dict.fromkeys([*terms, *coefficients])))
    positions = terms.get(term) or [coefficients.index(term)]
    return [position for position in positions if position in among]
