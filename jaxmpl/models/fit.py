"""Fitting a data frame."""

import dataclasses
from typing import Any

import numpy as np

from jaxmpl import inference
from jaxmpl.arrays import replace_fields
from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import (
    COVARIANCES,
    LOG_SPLINE,
    Options,
    basis_size,
    check_size,
    checked_options,
    subject_count,
    with_default_knots,
)
from jaxmpl.engine.restraints import stacked
from jaxmpl.engine.solve import solve_in_class
from jaxmpl.errors import ConvergenceWarning, DataError, check_choice, warn
from jaxmpl.frames.identifiability import refuse_tiny_strata
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import Sample, Visits, read_sample
from jaxmpl.inference.convergence import too_few_clusters
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.review import review
from jaxmpl.likelihood.families import Family
from jaxmpl.likelihood.frailty.model import Frailty, checked_frailty
from jaxmpl.likelihood.observations import Observations
from jaxmpl.memory import fit_bytes, frailty_bytes, path_bytes, require_memory
from jaxmpl.models.model import Model
from jaxmpl.optimize.solver import Solver
from jaxmpl.tables.columns import as_frame

# Exact times count as rounded if, on average, more than this many events share each.
_TIES = 10


def fit(
    frame: Any,
    formula: str,
    left: str = "left",
    right: str = "right",
    *,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    strata: str | list[str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    covariance: str | None = None,
    basis: str | Basis = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: str | float = "auto",
    solver: str | Solver | None = None,
    event_value: Any = None,
    no_event_code: float | None = None,
    family: str | Family = "hazards",
    id: str | None = None,
    history: Any = None,
    history_time: str | None = None,
    frailty: str | None = None,
    frailty_distribution: str | Frailty = "gamma",
    cure: str | None = None,
) -> Model:
    """Fit a proportional hazards model, or one of another `family`, in float64 whatever JAX's setting.

    Args:
        frame: A pandas or Polars frame, or an Arrow table.
        formula: A right-hand side in formulaic's syntax. `"1"` fits the baseline alone. `tv(x)` is an effect
            that changes with time, `s(x)` one that bends, and `ridge(a, b, ...)` shrinks its columns together.
        left, right: The columns between which the event lies, `(left, right]`. Equal ends are an exact
            time. An open left end is 0, missing or `-inf`; an open right end is missing or `inf`.
        time, event: Instead of `left` and `right`, for exact and right-censored data.
        entry: The column of times at which rows came under observation.
        strata: The column whose levels each get their own baseline; or a list, for each combination.
        cluster: The column that groups correlated rows, for robust standard errors.
        weights: A column of counts if all are whole numbers, and otherwise of sampling weights.
        offset: A column added to the linear predictor.
        covariance: `"bayesian"`, `"sandwich"` or `"robust"`. The default is `"robust"` with clusters or
            sampling weights, and `"bayesian"` otherwise.
        basis, knots, order, smoothing, solver: As in `solve`. A number of knots is lowered if the data
            have too few distinct times for it.
        event_value: The value of `event` that marks an event, if it is not 1, true or yes.
        no_event_code: A value of `right`, such as 9999, that means that no event was seen.
        family: `"hazards"`, `"odds"`, or a `Family` such as `Transformation(0.5)`.
        id: The column that names each subject, in the frame and in `history`.
        history: A table with a row for each measurement. The formula takes from it the columns that the frame lacks.
            A value holds from its time until the next one; an event at that very time has the value before.
        history_time: The column of `history` that has the times, on the scale of `left` and `right`.
        frailty: The column that groups rows which share an unseen factor on their risk.
        frailty_distribution: That factor's: `"gamma"`, `"lognormal"`, or a `Frailty` with further settings.
        cure: A formula for the log odds of being susceptible, or `"1"`. The others never have the event.

    Raises:
        DataError: For impossible rows, unknown columns, redundant terms, or strata too small for a baseline each.

    Warns:
        DataWarning: Once, if rows with missing values are dropped.
        ConvergenceWarning: If the fit is not to be trusted: it failed, its curve is far from the unsmoothed
            one, the smoothing or a single row decides a coefficient, the clusters are few, a frailty's
            quadrature is too coarse, or a cure has no plateau.
    """
    frame = as_frame(frame)
    if frailty is None and not (isinstance(frailty_distribution, str) and frailty_distribution == "gamma"):
        raise DataError("`frailty_distribution` is that of a frailty, so give `frailty` too: the column of the groups.")
    shared = None if frailty is None else checked_frailty(frailty_distribution)
    options = checked_options(basis, knots, order, smoothing, solver, "bayesian", family, (), shared, cure is not None)
    if covariance is not None:
        check_choice("covariance", covariance, COVARIANCES)
    outcome = OutcomeColumns(left, right, time, event, entry, event_value, no_event_code)
    roles = {"strata": strata, "cluster": cluster, "frailty": frailty, "weights": weights, "offset": offset}
    sample = read_sample(frame, formula, outcome, roles, Visits(id, history, history_time), cure)

    options = _with_knots_for(sample.data, _with_terms_of(sample, options))
    data, bases = sample.data, basis_size(options)
    check_size(data, options)
    refuse_tiny_strata(data)
    needed = fit_bytes(len(data.x), data.x.shape[1], bases, data.n_strata, data.cluster is not None)
    if data.history is not None:
        nodes = 2 if sample.shapes is not None and sample.shapes.is_smooth else 1
        needed += path_bytes(nodes * (len(data.history.row) + len(data.x)), data.x.shape[1], bases)
    if shared is not None:
        needed += frailty_bytes(len(data.x), shared.nodes)
    require_memory(needed, f"{len(data.left):,} rows on {bases} basis functions", "Use fewer knots, terms or strata.")
    solution = solve_in_class(data, options)
    training, unit = Training(sample, options, solution), sample.weight_unit
    failure, doubts, profile, cured = review(training)
    is_robust = cluster is not None or (data.cluster is not None and frailty is None)
    kind = covariance or ("robust" if is_robust else "bayesian")
    if kind == "robust" and (few := too_few_clusters(sample.layout.clusters)):
        doubts.append(few)
    for doubt in doubts:
        warn(doubt, ConvergenceWarning)
    reported = dataclasses.replace(
        solution,
        covariance=training.covariance(kind),
        loglik=solution.loglik * unit,
        smoothing=solution.smoothing * unit,
        penalty_smoothing=solution.penalty_smoothing * unit,
    )
    tests, converged = {}, failure is None
    if sample.layout.expansion.smooths:
        tests = inference.term_tests.term_tests(training, np.asarray(reported.covariance), kind == "robust", converged)
    return Model(
        Fitted(
            sample.layout,
            reported,
            kind,
            options.rule,
            sample.counts,
            converged,
            doubts,
            tests,
            training,
            profile,
            cured,
        )
    )


def _with_terms_of(sample: Sample, options: Options) -> Options:
    """With the formula's penalties and shapes, and each given λ on the scale of the sample's weights."""

    def scaled(smoothing: Any) -> Any:
        return None if smoothing is None else np.asarray(smoothing / sample.weight_unit, float)

    penalties = [replace_fields(item, smoothing=scaled(item.smoothing)) for item, _ in sample.penalties.values()]
    return options._replace(
        smoothing=scaled(options.smoothing),
        penalties=stacked(penalties, [prior for _, prior in sample.penalties.values()]),
        model=replace_fields(options.model, shapes=sample.shapes),
    )


def _with_knots_for(data: Observations, options: Options) -> Options:
    options = with_default_knots(options, subject_count(data), data.n_strata)
    if not isinstance(options.knots, int):
        return options
    used = np.asarray(data.weights) > 0
    left, right, weights = (np.asarray(part)[used] for part in (data.left, data.right, data.weights))
    if options.basis != LOG_SPLINE:
        times, start = np.stack([left, right]), 0 if data.entry is None else np.asarray(data.entry)[used]
        return options._replace(knots=min(options.knots, _distinct(times[np.isfinite(times) & (times > start)]) - 1))
    # Between coarsely rounded exact times, the likeliest hazard is zero. With enough knots it would be a comb.
    count, exact = _distinct(left[left == right]), weights[left == right].sum()
    rounded = exact > max(_TIES * count, weights[np.isfinite(right)].sum() / 2)
    return options._replace(knots=min(options.knots, max(count // 2, 2))) if rounded else options


def _distinct(times: np.ndarray) -> int:
    """Times that differ only by rounding error count as one."""
    times = np.unique(times)
    return 1 + int(np.sum(np.diff(times) > 1e-9 * times[1:]))
