"""The checks and the sentences of a model whose events were seen only indirectly."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxmpl.frames.new_data.profiles import baseline_profiles
from jaxmpl.frames.schemes.scheme import Scheme
from jaxmpl.frames.schemes.windows import NODES, scenario_counts
from jaxmpl.frames.subject_counts import subjects_in
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.laws.base import Findings
from jaxmpl.inference.laws.scenarios.terms import subject_terms
from jaxmpl.inference.predictions.row_curves import Times, row_curves
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError

# Twice the nodes may change the log-likelihood by this much.
_LOGLIK_LIMIT = 0.05

# The share who have the event by the last truncation time may have this standard error, on the log scale.
_SHARE_LIMIT = 0.5

# Events have died away if nearly all of those by the last truncation time come by an earlier share of that time.
_NEARLY_ALL = 0.95
_EARLIER = 0.75

# The last truncation time is an outlier if it is so many times that of all but so many rows.
_FAR_PAST = 2.0
_FEW_ROWS = 5


class ScenarioFindings(Findings):
    """These serve `truncation`, `origin_window` and `fit_tests`."""

    always_reviewed: ClassVar[bool] = True

    def review(self, training: Training, converged: bool) -> tuple[list[str], Any]:
        doubts = [_unseen_tail(training, converged) or _few_long_waits(training, converged), _coarse_nodes(training)]
        return [doubt for doubt in doubts if doubt], None

    def refuse_comparison(self, one: Training, other: Training) -> None:
        if not np.array_equal(np.asarray(one.sample.data.law_x), np.asarray(other.sample.data.law_x)):
            raise DataError("The models differ in their rows, or in how those were observed. Only terms may differ.")

    def heading_lines(self, fitted: Fitted) -> list[str]:
        if _scheme_of(fitted).sensitivity is None:
            return []
        return ["The counts take each subject's first positive test for its event. The fit does not."]

    def table_notes(self, fitted: Fitted) -> list[str]:
        return self.heading_lines(fitted)

    def caveats(self, fitted: Fitted, naming: Naming) -> list[str]:
        scheme = _scheme_of(fitted)
        sentences = []
        if scheme.sensitivity is not None:
            accuracy = f"sensitivity {_figure(scheme.sensitivity)} and specificity {_figure(scheme.specificity)}"
            sentences.append(f"The tests have {accuracy}, which the intervals take as known.")
        if scheme.prevalence:
            share = f"{100 * scheme.prevalence:g}%"
            sentences.append(f"{share} had had the event before time 0. The ratios and curves are of the others.")
        if scheme.origin_window is not None:
            first, last = map(naming.column, scheme.origin_window)
            sentences.append(f"Time counts from an origin that is uniform between {first} and {last}.")
        if scheme.truncation is not None:
            sentences.append(f"A row was seen only if its event came by {naming.column(scheme.truncation)}.")
            sentences += _what_is_identified(fitted)
        return sentences


def _scheme_of(fitted: Fitted) -> Scheme:
    assert fitted.layout.scheme is not None
    return fitted.layout.scheme


def _figure(accuracy: object) -> str:
    return f"as in {accuracy!r}" if isinstance(accuracy, str) else f"{accuracy:g}"


def _what_is_identified(fitted: Fitted) -> list[str]:
    if fitted.solution.basis.is_parametric:
        return ["The curves are of everyone. How many events come too late to be seen rests on the distribution alone."]
    horizon = float(fitted.solution.law.horizon)
    if horizon == np.inf:
        return []
    sentences = [f"Later events are not identified, so every curve and quantile is given an event by {horizon:.4g}."]
    if len(fitted.terms):
        sentences.append(
            "The ratios are of everyone, so their size rests on the smoothing's guess at the later events."
        )
    return sentences


@np.errstate(all="ignore")
def _unseen_tail(training: Training, converged: bool) -> str | None:
    """Return a warning if a figure that the model reports depends on a share unseen which the data leave open."""
    windows = training.sample.windows
    solution = training.solution
    if windows is None or windows.truncation is None:
        return None
    if not (solution.basis.is_parametric or solution.params.beta.size):
        return None
    lasts = pd.Series(windows.longest()).groupby(training.strata).max()
    unknown = [
        last
        for stratum, last in lasts.items()
        if last < np.inf and not (converged and _has_known_share(training, stratum, last))
    ]
    if not unknown:
        return None
    text = f"The tail is not identified: the data do not say what share of the events come by {min(unknown):.4g}."
    if solution.basis.is_parametric:
        return (
            f"{text} The scale, the ratios, the quantiles and the curves are not to be trusted. Without "
            "`distribution`, the curves are given an event by then, which is identified."
        )
    return f"{text} The ratios depend on that share, and are not to be trusted. For each group's curve, use `strata`."


@np.errstate(all="ignore")
def _few_long_waits(training: Training, converged: bool) -> str | None:
    """Return a warning if the curves reach far past the truncation times of all but a few rows, as events go on."""
    windows = training.sample.windows
    solution = training.solution
    if windows is None or windows.truncation is None or solution.basis.is_parametric or not converged:
        return None
    rows = pd.DataFrame({"longest": windows.longest(), "count": subjects_in(training.sample)})
    for stratum, own in rows.groupby(training.strata):
        own = own.sort_values("longest", ascending=False)
        usual = own["longest"][own["count"].cumsum() > _FEW_ROWS].max()
        if solution.law.horizon > _FAR_PAST * usual and not _has_known_share(training, stratum, usual):
            return (
                f"The tail is not identified: at most {_FEW_ROWS} rows could have shown a time beyond {usual:.4g}, "
                "and events are still coming then. Every curve rests on those few. Check their `truncation`, or leave "
                "them out."
            )
    return None


def _has_known_share(training: Training, stratum: int, last: float) -> bool:
    """Return whether the data say what share of a stratum's average subjects have the event by the `last` time."""
    solution = training.solution
    profile = baseline_profiles(training.sample.layout).take(np.array([stratum]))
    plain = replace_fields(solution, row_model=OrdinaryLaw(solution.family))
    curves = row_curves(plain, profile._replace(x=np.asarray(solution.center)[None]))
    risks = curves.at("risk", Times(np.array([_EARLIER * last, last]), None)).linearized
    earlier, share = risks.value[0]
    if solution.basis.is_parametric:
        return bool(risks.standard_error(np.asarray(solution.covariance))[0, 1] < _SHARE_LIMIT * share)
    # A smooth baseline's standard error would rest on the smoothing. So the events must be seen to die away.
    return bool(earlier > _NEARLY_ALL * share)


def _coarse_nodes(training: Training) -> str | None:
    """Return a warning if twice the nodes over the windows give another likelihood."""
    sample = training.sample
    solution = training.solution
    if sample.windows is None or sample.windows.first is None or sample.layout.scheme is None:
        return None
    finer_law = ScenarioLaw(solution.family, *scenario_counts(sample.layout.scheme, 2 * NODES))
    finer_data = sample.data.with_law_x(sample.windows.law_x(2 * NODES))
    logliks, _ = subject_terms(finer_data, replace_fields(solution, row_model=finer_law))
    weights = np.asarray(sample.data.weights)
    change = abs(weights @ np.where(weights > 0, logliks, 0) - float(solution.loglik))
    if not change > _LOGLIK_LIMIT * np.sqrt(max(weights.sum() / 1000, 1)):
        return None
    return (
        f"The quadrature over the `origin_window` is too coarse: a finer one moves the log-likelihood by {change:.2g}. "
        "In some rows both windows are much wider than the spread of the times. Such rows say little; leave them out."
    )


FINDINGS = ScenarioFindings()
