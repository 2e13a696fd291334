"""The options of a fit, settled for its rows: the formula's penalties, the number of knots, and the limits on size."""

from typing import Any

import numpy as np

from jaxmpl.engine.options import LOG_SPLINE, Options, basis_size, check_size, subject_count, with_default_knots
from jaxmpl.engine.restraints import stacked
from jaxmpl.frames.far_values import far_values_in
from jaxmpl.frames.identifiability import refuse_tiny_strata
from jaxmpl.frames.sample import Sample
from jaxmpl.likelihood.frailty.model import FrailtyModel
from jaxmpl.likelihood.observations import Observations
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.memory import fit_bytes, frailty_bytes, path_bytes, require_memory

# Exact times count as rounded if, on average, more than this many events share each.
_TIES = 10

# A censored row at a far value of `s` is a cliff in the likelihood, which can take so many iterations to edge along.
_BESIDE_A_FAR_VALUE = 3000


def settled(sample: Sample, options: Options) -> Options:
    """Raise `DataError` for a fit that is too large, or whose strata are too small."""
    options = with_knots_for(sample.data, _with_terms_of(sample, options))
    if far_values_in(sample, "s") and options.solver == Newton():
        options = options._replace(solver=Newton(max_iterations=_BESIDE_A_FAR_VALUE))
    data, bases = sample.data, basis_size(options)
    check_size(data, options)
    refuse_tiny_strata(data)
    rows, terms = data.x.shape
    needed = fit_bytes(rows, terms, bases, data.n_strata, data.cluster is not None)
    if data.history is not None:
        nodes = 2 if sample.shapes is not None and sample.shapes.is_smooth else 1
        needed += path_bytes(nodes * (len(data.history.row) + rows), terms, bases)
    if isinstance(options.model, FrailtyModel):
        needed += frailty_bytes(rows, options.model.frailty.nodes)
    require_memory(needed, f"{rows:,} rows on {bases} basis functions", "Use fewer knots, terms or strata.")
    return options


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


def with_knots_for(data: Observations, options: Options) -> Options:
    """The default number, or the one given, lowered if the data have too few distinct times for it."""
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
    times = np.sort(times)
    return 1 + int(np.count_nonzero(times[1:] - times[:-1] > 1e-9 * times[1:]))
