"""From contrasts to the table of `compare`: their intervals and tests, with any allowance for their number."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.states import wording as state_wording
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.inference.trials.contrasts import Contrasts, Request, column_name, contrasts_of, is_ratio, within_name
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, warn

ALTERNATIVES = ("two-sided", "less", "greater")

# The difference between two chances is within this.
_CHANCES = ("survival", "risk", "states", "incidence")


class Testing(NamedTuple):
    """These are the arguments of `compare` that say what is tested, and the `level` of the intervals."""

    margin: Any
    alternative: str
    level: float


def compare(fitted: Fitted | StateFitted, request: Request, testing: Testing) -> pd.DataFrame:
    """Return the table of `Model.compare`."""
    if isinstance(fitted, Fitted):
        fitted.refuse_selection("`compare`")
    null = checked_null(request, testing)
    if not fitted.converged:
        warn(f"The fit did not converge, so its comparisons cannot be trusted. {fitted.notes[0]}", ConvergenceWarning)
    contrasts = contrasts_of(fitted, request, normal_quantile(testing.level))
    limits = wald_limits(contrasts, null, request, testing)
    interval = "wald"
    if isinstance(fitted, Fitted) and fitted.usual_interval == "profile" and request.kind is None:
        if _can_be_profiled(contrasts, request):
            limits = _profile_limits(fitted, contrasts, null, testing)
            interval = "profile"
        else:
            warn(
                "These comparisons have Wald's limits, which are rough for a level with few events. Profile limits are "
                "for one coefficient at a time: make the level to compare with the reference in the formula.",
                ConvergenceWarning,
            )
    table = comparison_table(contrasts, limits, request)
    table.attrs["comparison"] = description(fitted, request, testing, interval)
    return table


class Limits(NamedTuple):
    """These are the ends of each contrast's interval, on its own scale, and its `p`."""

    lower: np.ndarray
    upper: np.ndarray
    p: np.ndarray


def checked_null(request: Request, testing: Testing) -> float:
    """Return the value that is tested, on the scale of the contrasts. Raise `DataError` if it cannot be."""
    check_choice("alternative", testing.alternative, ALTERNATIVES)
    margin = testing.margin
    if margin is None:
        return 0.0
    if not (isinstance(margin, numbers.Real) and np.isfinite(float(margin))):
        raise DataError(f"`margin` must be one number, on the scale of the estimate; not {margin!r}.")
    if is_ratio(request):
        if float(margin) <= 0:
            raise DataError(f"The `margin` of a ratio is a ratio, such as 1.3, and not its logarithm; not {margin!r}.")
        return float(np.log(float(margin)))
    if request.kind in _CHANCES and abs(float(margin)) >= 1:
        raise DataError(f"The `margin` of a difference in chances is a share, such as 0.1; not {margin!r}.")
    return float(margin)


@np.errstate(all="ignore")
def wald_limits(contrasts: Contrasts, null: float, request: Request, testing: Testing) -> Limits:
    """Return symmetric limits and tests. For all pairs they hold together, by Tukey's range or by Bonferroni's rule."""
    distance = (contrasts.value - null) / np.where(contrasts.value > null, contrasts.se_down, contrasts.se_up)
    n_tests = contrasts.n_levels * (contrasts.n_levels - 1) // 2 if request.pairs else 1
    one_tail = _tail(distance, testing.alternative, lambda t: special.stdtr(contrasts.df, t))
    p = np.minimum(n_tests * one_tail, 1)
    reach = special.stdtrit(contrasts.df, 1 - (1 - testing.level) / 2 / n_tests)
    if adjustment_of(request, testing, contrasts.n_levels) == "Tukey":
        from scipy.stats import studentized_range

        reach = studentized_range.ppf(testing.level, contrasts.n_levels, contrasts.df) / np.sqrt(2)
        # Far out, the range's tail is lost in rounding, and Bonferroni's bound is close.
        of_range = studentized_range.sf(np.abs(distance) * np.sqrt(2), contrasts.n_levels, contrasts.df)
        p = np.where(p < 1e-8, p, np.minimum(p, of_range))
    return Limits(contrasts.value - reach * contrasts.se_down, contrasts.value + reach * contrasts.se_up, p)


def adjustment_of(request: Request, testing: Testing, n_levels: int = 3) -> str | None:
    """Return the name of the allowance for the number of pairs. Tukey's is for a two-sided test of no difference."""
    if not request.pairs or n_levels < 3:
        return None
    return "Tukey" if testing.margin is None and testing.alternative == "two-sided" else "Bonferroni"


def _tail(distance: np.ndarray, alternative: str, cdf: Any) -> np.ndarray:
    """Return the `p` of estimates that lie so many standard errors above the value that is tested."""
    if alternative == "two-sided":
        return 2 * cdf(-np.abs(distance))
    return cdf(distance if alternative == "less" else -distance)


def _can_be_profiled(contrasts: Contrasts, request: Request) -> bool:
    is_adjusted = request.pairs and contrasts.n_levels > 2
    return len(contrasts.coefficients) == len(contrasts.value) and not is_adjusted


def _profile_limits(fitted: Fitted, contrasts: Contrasts, null: float, testing: Testing) -> Limits:
    """Return the limits and tests of contrasts that are each a multiple of one coefficient, from its profile."""
    figures = []
    for position, factor in contrasts.coefficients.values():
        name = fitted.terms[position]
        own = fitted.coefficient(position, name, testing.level, "profile")
        distance = -np.sign(own.coef) * special.ndtri(own.p / 2)
        if null != 0:
            distance = (
                fitted.rows_for("A profile test of a margin").profile(position, name).distance_above(null / factor)
            )
        lower, upper = sorted([factor * own.lower, factor * own.upper])
        figures.append((lower, upper, np.sign(factor) * distance))
    lowers, uppers, distances = np.transpose(figures)
    return Limits(lowers, uppers, _tail(distances, testing.alternative, special.ndtr))


@np.errstate(all="ignore")
def comparison_table(contrasts: Contrasts, limits: Limits, request: Request) -> pd.DataFrame:
    """Return the keys, and the figures on the scale that was asked for."""
    estimate = contrasts.value
    se = contrasts.se
    lower, upper, p = limits
    if is_ratio(request):
        estimate, lower, upper = np.exp([estimate, lower, upper])
        se = estimate * se
    elif request.kind in _CHANCES:
        lower, upper = np.clip([lower, upper], -1, 1)
    return contrasts.keys.infer_objects().assign(estimate=estimate, se=se, lower=lower, upper=upper, p=p)


def description(fitted: Fitted | StateFitted, request: Request, testing: Testing, interval: str) -> dict[str, Any]:
    """Return what `jaxmpl.table` needs to know of a comparison, as plain values that a frame's `attrs` can hold."""
    if isinstance(fitted, StateFitted):
        first = fitted.first
        ratio = state_wording.ratio_words(fitted)
        labels = {name: text for own in fitted.transitions.values() for name, text in own.layout.labels.items()}
    else:
        first = fitted
        ratio = f"{wording.ratio_words(fitted)} {fitted.findings.condition}".rstrip()
        labels = dict(fitted.layout.labels)
    within = column_name(request.within)
    notes = [wording.interval_words(first, interval)]
    if first.firth:
        notes.append("The fit has Firth's penalty.")
    if request.kind is None and first.layout.shared_by is not None:
        notes.append("A ratio compares rows that share a frailty.")
    if request.kind is not None:
        whose = "sample" if request.population is None else "population"
        notes.append(f"Each figure is standardized: it is that of the whole {whose}, if all had that level.")
    return {
        "column": column_name(request.column),
        "within": None if within is None else (within, within_name(within)),
        "kind": request.kind,
        "ratio": ratio,
        "is_ratio": is_ratio(request),
        "adjustment": adjustment_of(request, testing),
        "margin": testing.margin,
        "alternative": testing.alternative,
        "level": testing.level,
        "time_unit": first.layout.time_unit,
        "labels": labels,
        "notes": notes,
    }
