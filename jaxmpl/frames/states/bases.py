"""Placing each transition's basis on its crude follow-up. The work is in NumPy unless something is traced."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import Options, in_precision
from jaxmpl.engine.prepare import basis_for
from jaxmpl.frames.states.sample import classified, naming_transition
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.base import UNSEEN, Crude, StateLaw, entry_of
from jaxmpl.laws.states.competing import FineGray
from jaxmpl.laws.states.illness_death import IllnessDeath
from jaxmpl.laws.states.nodes import jumps_of_basis, jumps_of_shapes
from jaxmpl.laws.states.scenarios import ScenarioLaw
from jaxmpl.likelihood.censoring import Rows, classify
from jaxmpl.likelihood.observations import Observations
from jaxmpl.running.solve import placed_at_once
from jaxmpl.runtime.arrays import is_traced, namespace, replace_fields
from jaxmpl.runtime.errors import DataError

# A span is the first and the last time that a basis must cover.
Span = tuple[Array, Array]


def placed_bases(data: Observations, law: StateLaw, options: dict[Hashable, Options]) -> tuple[StateLaw, list[Basis]]:
    """Return the law with the end of these data's follow-up, and each transition's basis, with its tail."""
    rows = classify(data) if is_traced(data) else classified(data.entry, data.left, data.right, data.law_x)
    rows = rows._replace(weights=data.weights)
    if isinstance(law, FineGray):
        _, last_time = _span_of(law, rows, has_own_clock=False)
        law = replace_fields(law, last_time=namespace(data).asarray(last_time))

    bases = []
    for index, ((name, own), crude) in enumerate(zip(options.items(), law.crude(rows), strict=True)):
        with naming_transition(name):
            bases.append(_basis_of(crude, data.weights, own, _span_of(law, rows, law.has_own_clock(index))))
    return law, bases


def on_bases(law: StateLaw, bases: Sequence[Basis], jumps_of_effects: list[np.ndarray] | None = None) -> StateLaw:
    """Return the law with the further of these bases, and with panels that meet wherever any hazard jumps.

    If the law is traced, the times at which each transition's effects jump must be given.
    """
    law = dataclasses.replace(law, further_bases=tuple(bases[1:]))
    if not isinstance(law, ScenarioLaw):
        return law
    if jumps_of_effects is None:
        jumps_of_effects = [jumps_of_shapes(shapes) for shapes in law.time_shapes]
    jumps = [[jumps_of_basis(basis), of_effects] for basis, of_effects in zip(bases, jumps_of_effects, strict=True)]
    if isinstance(law, IllnessDeath) and law.is_reset:
        law = dataclasses.replace(law, cuts_since_illness=_merged(jumps.pop()))
    return dataclasses.replace(law, cuts=_merged(jumps))


def _merged(times: PyTree) -> Any:
    """Return all the times in order. Those that coincide count once unless they are traced, and leave a panel empty."""
    if is_traced(times):
        return jnp.sort(jnp.concatenate(jax.tree.leaves(times)))
    return np.unique(np.concatenate(jax.tree.leaves(times)))


def _span_of(law: StateLaw, rows: Rows, has_own_clock: bool) -> Span:
    """Return the earliest entry and the last time; or on the clock of an illness, zero and the longest it can last."""
    xp = namespace(rows)
    is_used = rows.weights > 0
    ends = law.last_times(rows)
    if has_own_clock:
        longest = xp.max(xp.where(is_used, ends - rows.left, 0))
        return xp.zeros_like(longest), longest
    last = xp.max(xp.where(is_used, ends, 0))
    return xp.min(xp.where(is_used, entry_of(rows), last)), last


def _basis_of(crude: Crude, weights: Array, options: Options, span: Span) -> Basis:
    """Return the basis that was given, or else place one on the crude follow-up. Either must cover the `span`."""
    first, last = span
    given_knots = options.basis.knots if isinstance(options.basis, Basis) else options.knots
    is_parametric = isinstance(options.basis, Basis) and options.basis.is_parametric
    if not (isinstance(given_knots, int) or is_parametric or is_traced(span)):
        _check_span(np.asarray(given_knots), float(first), float(last))
    if isinstance(options.basis, Basis):
        return options.basis

    xp = namespace(crude, weights, span)
    entry, left, right, events = crude
    has_event = events > 0
    # One more row, of almost no weight, is followed through the whole span.
    data = Observations(
        left=xp.append(left, last),
        right=xp.append(xp.where(has_event, right, np.inf), np.inf),
        entry=xp.append(entry, first),
        weights=xp.append(weights * xp.where(has_event, events, 1), UNSEEN**2),
    )
    alone = options._replace(law=OrdinaryLaw(), penalties=None, smoothing=None, rule=None)
    if is_traced(data):
        return basis_for(classify(data), in_precision(alone, data.left.dtype))
    return placed_at_once(data, alone)


def _check_span(knots: np.ndarray, first: float, last: float) -> None:
    if knots[0] > first or knots[-1] < last * (1 - 1e-9):
        raise DataError(
            f"The knots run from {knots[0]:g} to {knots[-1]:g}, but must span the follow-up: from {first:g} to "
            f"{last:g}. Include both boundaries, or give the number of interior knots."
        )
