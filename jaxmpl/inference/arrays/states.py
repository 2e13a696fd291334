"""A model of several transitions as arrays: its joint solution, its rows, a pure refit, and simulated frames.

The joint solution has the tail of each default basis, as the transitions' own solutions do. A fit is made without them.
"""

import collections
import dataclasses
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.basis.log_spline import without_tail
from jaxmpl.engine.options import Options
from jaxmpl.engine.solution import Boundary, Solution, for_weights_times
from jaxmpl.frames.history import has_column
from jaxmpl.frames.identifiability import reach
from jaxmpl.frames.outcome import Outcome
from jaxmpl.frames.states import outcomes
from jaxmpl.frames.states.bases import on_bases, placed_bases
from jaxmpl.frames.subject_counts import SubjectCounts
from jaxmpl.inference.arrays import adopting, rows, simulation, solving
from jaxmpl.inference.arrays.visits import Schedule
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.states.fitted import COMPETING, FINE_GRAY, ILLNESS_RESET, StateFitted
from jaxmpl.inference.states.review import solutions_of_transitions
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.laws.states.competing import UNKNOWN, CompetingRisks, FineGray
from jaxmpl.laws.states.illness_death import IllnessDeath
from jaxmpl.laws.states.nodes import jumps_of_shapes
from jaxmpl.laws.states.scenarios import ScenarioLaw
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import BETA, from_blocks
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.rows import refuse_rows

# A fit of exact times needed no quadrature, and a saved one does not say what it had. Other rows get so many nodes.
_USUAL_NODES = 16


def joint_solution(fitted: StateFitted) -> Solution:
    """Return the solution of the whole model, put together from those of its transitions."""
    parts = [transition.solution for transition in fitted.transitions.values()]
    first, *further = parts
    law = on_bases(_law_of(fitted), [part.basis for part in parts])
    names = law.baseline_blocks
    thetas = [first.params.theta, *(part.params.theta.ravel() for part in further)]
    beta = np.concatenate([part.params.beta for part in parts])
    params = from_blocks({BETA: beta} | dict(zip(names, thetas, strict=True)))
    order = np.argsort(np.concatenate(law.positions(params)))
    on_coefficients = [part.penalty_smoothing for part in parts]
    return dataclasses.replace(
        first,
        params=params,
        covariance=typed_as_jax(fitted.covariance[np.ix_(order, order)]),
        center=typed_as_jax(np.concatenate([part.center for part in parts])),
        bias=typed_as_jax(np.concatenate([part.bias for part in parts])[order]),
        penalty_smoothing=typed_as_jax(np.concatenate([*on_coefficients, [part.smoothing for part in further]])),
        row_model=law,
        further_boundaries={
            name: Boundary(*(values.ravel() for values in part.boundary))
            for name, part in zip(names[1:], further, strict=True)
        },
    )


def _law_of(fitted: StateFitted) -> StateLaw:
    """Return the law that was fitted, with enough nodes for any rows. Its bases are still to be set."""
    if fitted.training is not None:
        law = fitted.training.joint.options.law
        assert isinstance(law, StateLaw)
        needs_nodes = isinstance(law, ScenarioLaw) and fitted.nodes == 0
        return replace_fields(law, nodes=_USUAL_NODES) if needs_nodes else law

    transitions = fitted.transitions.values()
    sizes: dict[str, Any] = {
        "time_shapes": tuple(transition.solution.law.shapes for transition in transitions),
        "widths": tuple(len(transition.terms) for transition in transitions),
        "n_strata": len(fitted.first.layout.follow_up),
    }
    if fitted.structure == FINE_GRAY:
        return FineGray(last_time=np.asarray(fitted.first.layout.follow_up[:, 1].max()), **sizes)
    if fitted.structure == COMPETING:
        return CompetingRisks(nodes=_USUAL_NODES, has_unknown=True, **sizes)
    return IllnessDeath(nodes=_USUAL_NODES, is_reset=fitted.structure == ILLNESS_RESET, **sizes)


def solve_again(fitted: StateFitted, data: Observations) -> Solution:
    """Return the fit of the same model to other rows."""
    training = fitted.rows_for("`solve`")
    sample = training.joint.sample
    covariance = fitted.first.covariance
    data = solving.checked_against(sample, data, covariance)
    law = _law_of(fitted)
    options = solving.options_for_user(training.joint.options, sample, covariance)._replace(law=law)
    jumps_of_effects = [jumps_of_shapes(shapes) for shapes in law.time_shapes]
    return _solve(data, options, collections.OrderedDict(training.options), jumps_of_effects, sample.sampled)


@solving.AtOnceOrTraced
def _solve(
    data: Observations,
    options: Options,
    of_transitions: collections.OrderedDict[Hashable, Options],
    jumps_of_effects: list[np.ndarray],
    is_sampled: bool,
) -> Solution:
    """Place the bases on these rows, and fit. JAX would sort the transitions if they came in a plain dict."""
    assert isinstance(options.law, StateLaw)
    data, unit = solving.with_scaled_weights(data, is_sampled)
    law, bases = placed_bases(data, options.law, of_transitions)
    law = on_bases(law, bases, jumps_of_effects)
    solution = solving.solve_scaled(data, options._replace(basis=without_tail(bases[0]), law=law.without_tails()), unit)
    return dataclasses.replace(solution, basis=bases[0], row_model=law)


def adopted(fitted: StateFitted, solution: Solution) -> StateFitted:
    """Return the record of the same model with other estimates, and warn if their fit failed."""
    training = fitted.rows_for("`with_solution`")
    own = joint_solution(fitted)
    solution = adopting.checked_solution(solution, own)
    law = solution.law
    assert isinstance(law, StateLaw)
    if law.widths != own.law.widths or law.has_own_clock(2) != own.law.has_own_clock(2):  # type: ignore[attr-defined]
        raise DataError("The solution is not of this model: its transitions differ. Fit it by `model.solve`.")
    parts = solutions_of_transitions(solution, training.options)
    if adopting.is_same_fit(solution, own):
        transitions = {name: adopting.with_own_solution(old, parts[name]) for name, old in fitted.transitions.items()}
        return dataclasses.replace(fitted, transitions=transitions)

    failures = adopting.failures_of(solution, reach(training.sample.data))
    transitions = {}
    for name, old in fitted.transitions.items():
        sample = training.sample.samples[name]
        on_own_rows = Training(sample, training.options[name], for_weights_times(parts[name], 1 / sample.weight_unit))
        transitions[name] = adopting.without_rows(old, on_own_rows, failures)
    order = np.concatenate(law.positions(solution.params))
    return dataclasses.replace(
        fitted,
        transitions=transitions,
        covariance=np.asarray(solution.covariance)[np.ix_(order, order)],
        loglik=float(solution.loglik),
        edf=float(solution.edf),
        converged=not failures,
        notes=failures,
        n_rows=0,
        size=SubjectCounts(total=(0, 0), weight=0.0, sampled=fitted.size.sampled, ones={}, law_ones={}),
        outcomes={},
        expected_events=[np.nan] * len(transitions),
        training=None,
        origin=None,
    )


def new_observations(fitted: StateFitted, frame: pd.DataFrame) -> Observations:
    """Return new rows, read as the fit read its own. If the frame has no outcome, their times are NaN."""
    names = fitted.first.layout.outcome
    outcome = None
    law_x = None
    if any(has_column(frame, name) for name in (names.left, names.right, names.time) if name is not None):
        outcome, law_x = read_outcome(fitted, frame)
    data = _new_subjects(fitted, frame, outcome).with_law_x(law_x)
    return rows.with_roles(data, fitted.first, frame)


def _new_subjects(fitted: StateFitted, frame: pd.DataFrame, outcome: Outcome | None = None) -> Observations:
    """Return the rows with every transition's columns, side by side."""
    parts = [rows.new_subjects(transition, frame, None, outcome) for transition in fitted.transitions.values()]
    center = np.concatenate([part.center for part in parts])
    return replace_fields(parts[0], x=np.hstack([part.x for part in parts]), center=center)


def read_outcome(fitted: StateFitted, frame: pd.DataFrame) -> tuple[Outcome, np.ndarray]:
    """Return the times of the first event, or of the illness, and the rest of the outcome as the law takes it."""
    keywords = fitted.outcome_columns
    times = fitted.first.layout.outcome
    if fitted.has_illness:
        ending = outcomes.read_ending(frame, times, keywords["end"], keywords["died"])
        return ending.illness, np.c_[ending.end, ending.died]
    if keywords["cause"] is None:
        ending = outcomes.read_ending(frame, times, keywords["end"], keywords["died"])
        outcome, causes = outcomes.causes_of_ending(ending, frame.index)
    else:
        outcome, causes = outcomes.read_causes(frame, times, keywords["cause"], keywords["censored"])
    codes = pd.Index(list(fitted.transitions), dtype=object).get_indexer(pd.Index(causes, dtype=object))
    remedy = f"The fit's are {', '.join(map(repr, fitted.transitions))}."
    refuse_rows((codes == UNKNOWN) & causes.notna().to_numpy(), frame.index, "The cause is a new one", remedy)
    return outcome, codes[:, None].astype(float)


def simulated_frame(
    fitted: StateFitted,
    frame: pd.DataFrame,
    schedule: Schedule,
    rng: np.random.Generator,
    exact_causes: Collection[Hashable],
) -> pd.DataFrame:
    """Return the frame with a new outcome for each row. The events of `exact_causes` are seen at their times."""
    for name in exact_causes:
        if fitted.has_illness or name not in fitted.transitions:
            known = "" if fitted.has_illness else f", or a list of the causes {list(fitted.transitions)}"
            raise DataError(f"`exact` must be a share{known}; it cannot name {name!r}.")
    subjects = _new_subjects(fitted, frame)
    simulation.warn_before_simulating(fitted.first, frame, subjects, schedule)
    times, follow_up = simulation.drawn(joint_solution(fitted), subjects, schedule, rng)
    keywords = fitted.outcome_columns

    if fitted.has_illness:
        death = times[:, 1:].min(axis=1)
        until_death = follow_up.until(death)
        result = simulation.with_outcome(fitted.first, frame, follow_up, *until_death.intervals(times[:, 0]))
        result[keywords["end"]] = until_death.last_contact
        result[keywords["died"]] = (death <= follow_up.last_contact).astype(int)
        return result

    first_time = times.min(axis=1)
    left, right = follow_up.intervals(first_time)
    causes = pd.Categorical.from_codes(times.argmin(axis=1), pd.Index(list(fitted.transitions)))
    causes[np.isinf(right)] = None
    # Such an event counts only if a visit would have followed it. Censoring at the last visit then biases no cause.
    is_exact = causes.isin(list(exact_causes))
    left, right = np.where(is_exact, first_time, [left, right])
    replaced = (keywords["end"], keywords["died"]) if keywords["cause"] is None else ()
    result = simulation.with_outcome(fitted.first, frame, follow_up, left, right, replaced)
    result[keywords["cause"] or "cause"] = causes
    return result
