"""Adapting the options of a fit to its sample.

The user's options are checked before any row is read, so some of them are still open. Once the sample is known, this
module adds the formula's penalties, chooses the number of knots, and refuses a fit that is too large.
"""

import numpy as np
from jaxtyping import Array

from jaxmpl.basis.parametric import Weibull
from jaxmpl.engine.coefficient_penalties import stacked
from jaxmpl.engine.options import (
    LOG_SPLINE,
    Options,
    baseline_kind,
    basis_size,
    check_size,
    subject_count,
    with_default_knots,
)
from jaxmpl.frames.far_values import far_values_in
from jaxmpl.frames.identifiability import refuse_tiny_strata
from jaxmpl.frames.sample import Sample
from jaxmpl.hazards.families import Probit
from jaxmpl.likelihood.observations import Observations
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import fit_bytes, path_bytes, require_memory, workspace_bytes
from jaxmpl.tables.rows import refuse_rows

# Exact times count as rounded if, on average, more than this many events share each.
_TIES_OF_ROUNDED_TIMES = 10

# A censored row at a far value of `s` is a cliff in the likelihood, which can take so many iterations to edge along.
_ITERATIONS_WITH_A_FAR_VALUE = 3000


def options_for(sample: Sample, options: Options) -> Options:
    """Return the options with which the engine should fit this sample.

    Raises:
        DataError: If the fit is too large, or its strata are too small.
    """
    options = _with_special_terms(sample, options)
    options = with_knots_for(sample.data, options)
    if far_values_in(sample, "s") and options.solver == Newton():
        options = options._replace(solver=Newton(max_iterations=_ITERATIONS_WITH_A_FAR_VALUE))

    check_size(sample.data, options)
    if options.firth and sample.data.cluster is not None:
        raise DataError(
            "`firth` has profile intervals, which cannot allow for a `cluster` or for sampling weights. Try `ridge`."
        )
    refuse_tiny_strata(sample.data)
    _check_distribution(sample, options)
    _require_memory_for(sample, options)
    return options


def _check_distribution(sample: Sample, options: Options) -> None:
    """Raise `DataError` for rows that a parametric baseline, or the probit family, cannot take."""
    kind = baseline_kind(options)
    data = sample.data
    has_event = np.isfinite(data.right) & (np.asarray(data.weights) > 0)
    if kind is Weibull or isinstance(options.law.family, Probit):
        fault = "The model's density at time 0 is zero or infinite, but there is an event exactly then"
        refuse_rows(has_event & (data.right == 0), sample.index, fault, "Give it an interval, such as the first day.")
    if kind.is_parametric and data.strata is not None:
        for stratum in np.setdiff1d(np.arange(data.n_strata), data.strata[has_event]):
            label = sample.layout.strata.labels()[stratum]
            raise DataError(f"The stratum {label!r} has no events, so its `distribution` cannot be fitted. Merge it.")


def _with_special_terms(sample: Sample, options: Options) -> Options:
    """Return the options with the formula's penalties and shapes in time, and with each given λ rescaled."""
    penalties = []
    priors = []
    for penalty, prior in sample.penalties.values():
        smoothing = _rescaled_smoothing(penalty.smoothing, sample.weight_unit)
        penalties.append(replace_fields(penalty, smoothing=smoothing))
        priors.append(prior)

    return options._replace(
        smoothing=_rescaled_smoothing(options.smoothing, sample.weight_unit),
        penalties=stacked(penalties, priors),
        law=replace_fields(options.law, shapes=sample.shapes),
    )


def _rescaled_smoothing(smoothing: float | np.ndarray | Array | None, weight_unit: float) -> np.ndarray | None:
    """Divide a given λ by the number that the sample's weights were divided by, so that it keeps its meaning."""
    if smoothing is None:
        return None
    return np.asarray(smoothing / weight_unit, float)


def _require_memory_for(sample: Sample, options: Options) -> None:
    """Raise `DataError` if the fit would need more memory than it may use."""
    data = sample.data
    n_rows, n_terms = data.x.shape
    n_bases = basis_size(options)

    needed_bytes = fit_bytes(n_rows, n_terms, n_bases, data.n_strata, data.cluster is not None)
    if data.history is not None:
        n_pieces = len(data.history.row) + n_rows
        has_smooth_shapes = sample.shapes is not None and sample.shapes.is_smooth
        nodes_per_piece = 2 if has_smooth_shapes else 1
        needed_bytes += path_bytes(nodes_per_piece * n_pieces, n_terms, n_bases)
    if options.law.workspace:
        needed_bytes += workspace_bytes(n_rows, options.law.workspace)

    require_memory(needed_bytes, f"{n_rows:,} rows on {n_bases} basis functions", "Use fewer knots, terms or strata.")


def with_knots_for(data: Observations, options: Options) -> Options:
    """Return the options with a number of knots that suits the data.

    That is the number given, or else the default, lowered if the data have too few distinct times for it.
    Knots that were given by position are left alone.
    """
    options = with_default_knots(options, subject_count(data), data.n_strata)
    if not isinstance(options.knots, int):
        return options

    if options.basis != LOG_SPLINE:
        most_knots = _count_distinct(_times_after_entry(data)) - 1
        return options._replace(knots=min(options.knots, most_knots))

    # Between coarsely rounded exact times, the likeliest hazard is zero. With enough knots it would be a comb.
    n_rounded_times = _count_rounded_times(data)
    if n_rounded_times is None:
        return options
    most_knots = max(n_rounded_times // 2, 2)
    return options._replace(knots=min(options.knots, most_knots))


def _times_after_entry(data: Observations) -> np.ndarray:
    """Return the finite ends of the intervals that come after their row's entry, for the rows that have weight."""
    is_used = np.asarray(data.weights) > 0
    times = np.stack([np.asarray(data.left)[is_used], np.asarray(data.right)[is_used]])
    entry = 0 if data.entry is None else np.asarray(data.entry)[is_used]
    return times[np.isfinite(times) & (times > entry)]


def _count_rounded_times(data: Observations) -> int | None:
    """Count the distinct exact times, if most events are exact and those are heavily tied. Else return `None`."""
    is_used = np.asarray(data.weights) > 0
    left = np.asarray(data.left)[is_used]
    right = np.asarray(data.right)[is_used]
    weights = np.asarray(data.weights)[is_used]

    is_exact = left == right
    n_times = _count_distinct(left[is_exact])
    exact_events = weights[is_exact].sum()
    all_events = weights[np.isfinite(right)].sum()
    if exact_events > max(_TIES_OF_ROUNDED_TIMES * n_times, all_events / 2):
        return n_times
    return None


def _count_distinct(times: np.ndarray) -> int:
    """Count the distinct times. Those that differ only by rounding error count as one."""
    times = np.sort(times)
    is_new = times[1:] - times[:-1] > 1e-9 * times[1:]
    return 1 + int(np.count_nonzero(is_new))
