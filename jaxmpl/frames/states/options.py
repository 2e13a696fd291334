"""The engine's options for a model of several transitions: each one's basis, smoothing and penalties, joined."""

import dataclasses
import functools
from collections.abc import Hashable

import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.engine.coefficient_penalties import joined
from jaxmpl.engine.options import MAX_BASELINE_COEFFICIENTS, Held, Options, unknown_params
from jaxmpl.frames.fit_options import options_for
from jaxmpl.frames.states.sample import StateSample, naming_transition
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.base import UNSEEN, Crude, StateLaw
from jaxmpl.laws.states.illness_death import IllnessDeath
from jaxmpl.laws.states.nodes import jumps_of
from jaxmpl.laws.states.scenarios import ScenarioLaw
from jaxmpl.likelihood.observations import Observations
from jaxmpl.running.solve import placed_at_once
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import fit_bytes, require_memory


def options_of_transitions(
    sample: StateSample, law: StateLaw, options: dict[Hashable, Options]
) -> dict[Hashable, Options]:
    """Return the options with which each transition would be fitted alone, with its basis placed."""
    settled = {}
    for index, (name, own) in enumerate(options.items()):
        span = _span_since_illness(sample.data) if law.has_own_clock(index) else _span_of_follow_up(sample)
        with naming_transition(name):
            own = options_for(sample.samples[name], own)
            basis = _basis_of(sample.crude[name], np.asarray(sample.data.weights), own, span)
        settled[name] = own._replace(basis=basis, knots=None)
    return settled


def joint_options(sample: StateSample, law: StateLaw, options: dict[Hashable, Options]) -> Options:
    """Return the options of the whole fit, from those of its transitions."""
    bases = [without_tail(basis_in(own)) for own in options.values()]
    n_coefficients = sample.data.n_strata * sum(basis.size for basis in bases)
    if n_coefficients > MAX_BASELINE_COEFFICIENTS:
        raise DataError(
            f"The baselines have {n_coefficients:,} coefficients in all; the limit is {MAX_BASELINE_COEFFICIENTS:,}. "
            "Use fewer knots, strata or causes."
        )
    law = dataclasses.replace(
        law,
        further_bases=tuple(bases[1:]),
        time_shapes=tuple(own.law.shapes for own in options.values()),
        widths=tuple(own.data.x.shape[1] for own in sample.samples.values()),
        n_strata=sample.data.n_strata,
    )
    law = _with_cuts(law, bases)

    pairs = zip(options.values(), law.column_slices, strict=True)
    penalties = [own.penalties.moved(columns.start) for own, columns in pairs if own.penalties is not None]
    solver = max((own.solver for own in options.values()), key=lambda solver: solver.max_iterations)
    joint = next(iter(options.values()))._replace(
        basis=bases[0],
        rule="reml",
        smoothing=None,
        solver=solver,
        law=law,
        penalties=functools.reduce(joined, penalties) if penalties else None,
    )
    given_smoothing = np.array([_given_smoothing(own) for own in options.values()])
    return joint._replace(held=Held(unknown_params(sample.data, joint), given_smoothing))


def require_memory_for(data: Observations, options: Options) -> None:
    """Raise `DataError` if the design of all the subjects' spells would not fit in memory."""
    law = options.law
    assert isinstance(law, StateLaw)
    n_rows, n_terms = data.x.shape
    n_bases = sum(basis.size for basis in (basis_in(options), *law.further_bases))
    n_spells = law.n_panels * law.nodes + 1 if isinstance(law, ScenarioLaw) else 4
    copies = 2 if all(shapes is None for shapes in law.time_shapes) else 5
    needed_bytes = fit_bytes(n_rows, n_terms, n_bases, data.n_strata) + 8 * n_rows * n_spells * n_bases * copies
    require_memory(needed_bytes, f"{n_rows:,} subjects with {n_spells} spells each", "Use fewer knots or `nodes`.")


def basis_in(options: Options) -> Basis:
    """Return the basis of options in which it has been placed."""
    assert isinstance(options.basis, Basis)
    return options.basis


def _given_smoothing(options: Options) -> float:
    """Return NaN if λ is to be chosen. A basis that has nothing to smooth gets zero."""
    if options.smoothing is not None:
        return float(options.smoothing)
    basis = basis_in(options)
    return np.nan if basis.size > basis.nullity else 0.0


def _span_of_follow_up(sample: StateSample) -> tuple[float, float]:
    """Return the earliest entry and the last time."""
    follow_up = sample.whole.layout.follow_up
    is_followed = follow_up[:, 1] > 0
    return float(follow_up[is_followed, 0].min()), float(follow_up[:, 1].max())


def _span_since_illness(data: Observations) -> tuple[float, float]:
    """Return zero, and the longest that anyone can have been ill."""
    assert data.law_x is not None
    longest_illness = np.asarray(data.law_x[:, 0] - data.left)[np.asarray(data.weights) > 0].max()
    return 0.0, float(longest_illness)


def _basis_of(crude: Crude, weights: np.ndarray, options: Options, span: tuple[float, float]) -> Basis:
    """Return the basis that was given, or else place one on the crude follow-up. Either must cover the `span`."""
    first, last = span
    given_knots = options.basis.knots if isinstance(options.basis, Basis) else options.knots
    if not isinstance(given_knots, int):
        knots = np.asarray(given_knots)
        if knots[0] > first or knots[-1] < last * (1 - 1e-9):
            raise DataError(
                f"The knots run from {knots[0]:g} to {knots[-1]:g}, but must span the follow-up: from {first:g} to "
                f"{last:g}. Include both boundaries, or give the number of interior knots."
            )
    if isinstance(options.basis, Basis):
        return options.basis

    entry, left, right, events = map(np.asarray, crude)
    has_event = events > 0
    # One more row, of almost no weight, is followed through the whole span.
    data = Observations(
        left=np.append(left, last),
        right=np.append(np.where(has_event, right, np.inf), np.inf),
        x=None,
        entry=np.append(entry, first),
        weights=np.append(weights * np.where(has_event, events, 1), UNSEEN**2),
    )
    return placed_at_once(data, options._replace(law=OrdinaryLaw(), penalties=None, smoothing=None, rule=None))


def _with_cuts(law: StateLaw, bases: list[Basis]) -> StateLaw:
    """Return the law with panels that meet wherever a hazard jumps."""
    if not isinstance(law, ScenarioLaw):
        return law
    jumps = [jumps_of(basis, shapes) for basis, shapes in zip(bases, law.time_shapes, strict=True)]
    if isinstance(law, IllnessDeath) and law.is_reset:
        law = dataclasses.replace(law, cuts_since_illness=jumps.pop())
    return dataclasses.replace(law, cuts=np.unique(np.concatenate(jumps)))
