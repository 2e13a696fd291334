"""From a kind of plot to its data and its drawing."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmpl import inference
from jaxmpl.arrays import replace_fields
from jaxmpl.errors import DataError, check_choice
from jaxmpl.frames.populations import levels_of, set_to_each, typical
from jaxmpl.frames.profiles import Profiles, Subpopulation, baseline_profiles, new_profiles
from jaxmpl.inference import predictions
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.curves import KINDS, curve_bands, curve_frame
from jaxmpl.inference.predictions.times import refined
from jaxmpl.likelihood.cure import CureModel
from jaxmpl.likelihood.families import ratio_name
from jaxmpl.likelihood.observations import Observations
from jaxmpl.plots.axes import axes_or_new
from jaxmpl.plots.curves import Curves, draw_curves, draw_turnbull
from jaxmpl.plots.effects import draw_effect
from jaxmpl.plots.forest import draw_forest
from jaxmpl.plots.frailties import draw_frailties
from jaxmpl.plots.inputs import draw_basis, draw_intervals
from jaxmpl.plots.residuals import draw_by_row, draw_cox_snell, draw_scatter
from jaxmpl.tables.columns import as_frame, column

_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(KINDS, ("by", "newdata")),
    **dict.fromkeys(("standardized", "turnbull"), ("by",)),
    "effect": ("term", "by"),
    **dict.fromkeys(("martingale", "deviance"), ("against",)),
    **dict.fromkeys(("cox_snell", "score", "dfbeta", "forest", "frailty", "intervals", "basis"), ()),
}
# These only qualify another option.
_DETAILS: dict[str, tuple[str, ...]] = {"history": KINDS, "at": ("effect",), "reference": ("effect",)}
_DETAILS |= dict.fromkeys(Subpopulation._fields, (*KINDS, "standardized"))
_MOST_CURVES = 30


def plot_fit(fitted: Fitted, kind: str, ax: Axes | None, level: float, **options: Any) -> Axes:
    """`Model.plot`. The data are made first, so that an error leaves no empty figure behind."""
    kind = "hazard" if kind == "baseline" else kind
    check_choice("kind", kind, list(_OPTIONS))
    given = [name for name, value in options.items() if value is not None and kind not in _DETAILS.get(name, ())]
    if options["history"] is not None and options["newdata"] is None:
        raise DataError("`history` gives the paths of `newdata`, so give that too.")
    if len(given) > 1 or not set(given) <= set(_OPTIONS[kind]):
        takes = " or ".join(f"`{name}`" for name in _OPTIONS[kind]) or "no options"
        raise DataError(f"The {kind!r} plot takes {takes}, but was given {' and '.join(given)}.")
    if kind in ("forest", "score", "dfbeta") and fitted.terms.empty:
        raise DataError(f"The model has no covariates, so there is no {kind!r} plot.")

    by, among = options["by"], Subpopulation(options["frailty"], options["susceptible"] or False)
    whose = " of the susceptible" if among.susceptible else "" if among.frailty is None else ", given the frailty"
    if kind in ("standardized", "turnbull"):
        fitted.refuse_history(f"The {kind!r} plot", 'Plot the "cox_snell" residuals, or the curves of `newdata`.')
    if kind == "effect":
        solution, name = fitted.solution, by if options["term"] is None else options["term"]
        curve = inference.effects.curve_of(
            fitted.layout, solution.row_model.shapes, name, options["at"], options["reference"]
        )
        table = curve.estimated(solution.params.beta, solution.covariance, level)
        return draw_effect(axes_or_new(ax), curve, table, ratio_name(solution.family), level)
    if kind in KINDS:
        curves, title = _curves(fitted, kind, level, by, options["newdata"], options["history"], among)
        words = kind.replace("_", " ")
        words = words.capitalize() if given else f"Baseline {words}"
        return draw_curves(axes_or_new(ax), curves, words + whose, level, title)
    if kind == "standardized":
        frame, weights = fitted.population()
        name, groups = set_to_each(fitted.layout, frame, by)
        groups = {label: fitted.narrowed(group, among) for label, group in groups.items()}
        curves = [
            (label, _mean_curve(fitted, group, weights, group.follow_up.min(), group.follow_up.max(), level, None))
            for label, group in groups.items()
        ]
        return draw_curves(axes_or_new(ax), curves, "Standardized survival" + whose, level, name)
    if kind == "turnbull":
        return _turnbull(fitted, ax, level, by)
    if kind == "forest":
        summary = fitted.summary(level)
        if summary.empty:
            raise DataError('The model has only `tv` and `s` terms, which have no one ratio. Use the "effect" plot.')
        return draw_forest(axes_or_new(ax, 1.2 + 0.35 * len(summary)), summary, level)
    if kind == "frailty":
        if fitted.profile is None:
            raise DataError("The model has no `frailty`, so there is no such plot.")
        values = inference.mixtures.frailty.FrailtyEstimate(fitted).posterior(level)
        return draw_frailties(axes_or_new(ax), values, level)
    if kind == "basis":
        return draw_basis(axes_or_new(ax), fitted.solution.basis)
    if kind == "intervals":
        sample = fitted.rows_for("The plot of the intervals").sample
        return draw_intervals(axes_or_new(ax), sample.data, sample.kinds)
    return _residuals(fitted, kind, ax, options["against"])


def _times(fitted: Fitted, first: float, last: float) -> np.ndarray:
    breaks = fitted.solution.basis.breaks()
    if (shapes := fitted.solution.row_model.shapes) is not None:
        breaks = np.union1d(breaks, shapes.edges)
    if isinstance(model := fitted.solution.row_model, CureModel) and model.cure.horizon < np.inf:
        breaks = np.union1d(breaks, [np.nextafter(model.cure.horizon, 0), model.cure.horizon])
    return np.union1d(refined(breaks, 16).clip(first, last), np.linspace(first, last, 256))


def _mean_curve(
    fitted: Fitted, rows: Profiles, weights: np.ndarray, first: float, last: float, level: float, given: float | None
) -> pd.DataFrame:
    """It runs for as long as any of the rows' strata was followed."""
    question = predictions.functional_intervals.Question(
        fitted.solution, "survival", _times(fitted, first, last), level, given
    )
    return question.of_populations(
        {0: (rows._replace(follow_up=np.tile([first, last], (len(weights), 1))), weights)}, None, None
    )


def _curves(
    fitted: Fitted, kind: str, level: float, by: Any, newdata: Any, history: Any, among: Subpopulation
) -> tuple[Curves, Any]:
    profiles, labels, title = _profiles(fitted, by, newdata, history)
    profiles = fitted.narrowed(profiles, among)
    if len(labels) > _MOST_CURVES and newdata is not None:
        raise DataError(f"{len(labels):,} curves are too many to tell apart; the limit is {_MOST_CURVES}.")
    # After the last event, the default fit's hazard is zero, which says more of the follow-up than of the risk.
    end = getattr(fitted.solution.basis, "last_event", np.inf) if kind in ("hazard", "density") else np.inf
    if isinstance(model := fitted.solution.row_model, CureModel) and kind != "survival":
        # At the horizon the last of the susceptible have the event together, which is no rate.
        ended = among.susceptible or kind != "cumulative_hazard"
        end = np.nextafter(model.cure.horizon, 0) if ended else end
    frames = []
    for row, (first, last) in enumerate(np.minimum(profiles.follow_up, end)):
        times, band = curve_bands(fitted.solution, profiles.take([row]), _times(fitted, first, last), kind, level, None)
        frames.append(curve_frame(band._asdict(), times, "row", None))
    return list(zip(labels, frames, strict=True)), title


def _profiles(fitted: Fitted, by: Any, newdata: Any, history: Any) -> tuple[Profiles, list[Any], Any]:
    layout = fitted.layout
    used = layout.needed
    if newdata is not None:
        frame = as_frame(newdata)
        profiles = new_profiles(layout, frame, history)
        if history is not None and layout.tracking is not None:
            used = [layout.tracking.id]
        used = [column(frame, name, "the fit").name for name in used]
        shown = [name for name in used if frame[name].nunique() > 1] or used
        labels = [", ".join(map(str, row)) or None for row in frame[shown].astype(object).to_numpy()]
        return profiles, labels, ", ".join(map(str, shown)) or None
    if by is None:
        return baseline_profiles(layout), layout.strata.labels() or [None], layout.strata.title
    name = next(iter(by), None) if isinstance(by, dict) else by
    # With nothing else to average over, a loaded model can draw these too.
    if used == [name] and (isinstance(by, dict) or name in layout.levels()):
        return (*typical(layout, pd.DataFrame(index=[0]), np.ones(1), by), name)
    return (*typical(layout, *fitted.population(), by), f"{name}, with the rest at their means")


def _turnbull(fitted: Fitted, ax: Axes | None, level: float, by: Any) -> Axes:
    """Each group's own curve, over the mean of the fitted curves of its rows."""
    sample = fitted.rows_for("Turnbull's curve").sample
    data, frame = sample.data, sample.frame()
    name, levels = (None, [None]) if by is None else levels_of(sample.layout, frame, by)
    curves, steps = [], []
    for label in levels:
        own = True if name is None else (frame[name] == label).to_numpy()
        rows = (np.asarray(data.weights) > 0) & own
        if not rows.any():
            raise DataError(f"No row that was followed has {label!r} in column {name!r}.")
        start = 0.0 if data.entry is None else float(np.min(data.entry[rows]))
        end = np.where(np.isinf(data.right), data.left, data.right)[rows].max()
        population = new_profiles(sample.layout, frame[rows]), sample.weights[rows]
        curves.append((label, _mean_curve(fitted, *population, start, end, level, start)))
        steps.append(inference.turnbull.turnbull_curve(replace_fields(data, weights=sample.weights), own))
    return draw_turnbull(axes_or_new(ax), curves, steps, name)


def _residuals(fitted: Fitted, kind: str, ax: Axes | None, against: str | None) -> Axes:
    training = fitted.rows_for("A residual")
    found = inference.residuals.residuals(training, kind)
    weights = np.asarray(training.sample.data.weights)
    if kind == "cox_snell":
        drops = inference.turnbull.turnbull_curve(
            Observations(found["left"], found["right"], None, weights=weights), True
        )
        return draw_cox_snell(axes_or_new(ax), drops)
    if kind == "dfbeta":
        return draw_by_row(axes_or_new(ax), found / fitted.solution.se, "dfbeta, in standard errors")
    if kind == "score":
        return draw_by_row(axes_or_new(ax), found * fitted.solution.se, "Score residual, times the standard error")
    if against is None:
        return draw_scatter(
            axes_or_new(ax), np.asarray(training.rows.scalars["eta"]), found, weights, "Linear predictor"
        )
    covariates = training.sample.layout.covariates
    check_choice("against", against, [name for name in covariates.columns if name not in covariates.levels])
    return draw_scatter(axes_or_new(ax), training.sample.columns[against], found, weights, against)
