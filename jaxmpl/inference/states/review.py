"""From the joint solution to a record of each transition, with the checks of a fresh fit."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from jaxmpl import inference
from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import Options
from jaxmpl.engine.solution import Boundary, Solution, Status, for_weights_times
from jaxmpl.frames import identifiability
from jaxmpl.frames.far_values import far_values_in
from jaxmpl.frames.sample import follow_up_of
from jaxmpl.frames.states.sample import StateSample, about_transition
from jaxmpl.frames.subject_counts import SubjectCounts, count_subjects
from jaxmpl.inference.checks.convergence import (
    doubts_about,
    infinite_coefficients,
    separated_coefficients,
    too_few_clusters,
)
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.row_terms import variance_of_scores
from jaxmpl.inference.states import safety_net
from jaxmpl.inference.states.fitted import StateFitted, StateTraining
from jaxmpl.inference.states.solving import Solved
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.laws.states.illness_death import IllnessDeath
from jaxmpl.laws.states.scenarios import ScenarioLaw
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax

# A coefficient is not determined if one standard error of it moves some row's linear predictor so far.
_UNDETERMINED = 100.0

# With fewer events than these, in all and for each coefficient, a transition's intervals cannot be relied on.
_FEW_EVENTS = 10
_FEW_EVENTS_FOR_EACH = 5


def reviewed(
    structure: str,
    sample: StateSample,
    options: dict[Hashable, Options],
    bases: list[Basis],
    solved: Solved,
    kind: str,
    outcomes: dict[str, int],
) -> StateFitted:
    """Return the checked fit. `options` and `bases` are each transition's, and `kind` is that of the covariance."""
    solution = solved.solution
    law = solution.law
    assert isinstance(law, StateLaw)
    whole = sample.whole
    joint = Training(dataclasses.replace(whole, data=sample.data), solved.options, solution)
    influence = solved.subjects.scores @ np.asarray(solution.covariance)
    covariance = variance_of_scores(influence, sample.data) if kind == "robust" else joint.covariance(kind)

    with_tails = dataclasses.replace(law, further_bases=tuple(bases[1:]))
    views = solutions_of_transitions(dataclasses.replace(solution, basis=bases[0], row_model=with_tails), options)
    trainings = {name: Training(sample.samples[name], options[name], view) for name, view in views.items()}
    expected_events = (np.asarray(sample.data.weights) @ solved.subjects.events).tolist()
    failures, infinite = _failures(trainings, solution)
    converged = not failures
    notes = failures + [note for note in [solved.doubt] if note]
    if isinstance(law, IllnessDeath):
        notes += safety_net.deaths_explained_away(sample, solved.subjects.events)
    for index, (name, training) in enumerate(trainings.items()):
        doubts = _doubts(training, expected_events[index], is_after_illness=index >= law.n_exits)
        notes += [about_transition(name, doubt) for doubt in doubts]
    if converged and not notes:
        notes += safety_net.deciding_subjects(sample, joint, influence)
    if solved.doubt is None:
        notes += safety_net.excess_of_incidence(sample, solved.subjects.excess)
    if kind == "robust":
        notes += [note for note in [too_few_clusters(whole.layout.clusters)] if note]

    positions = law.positions(solution.params)
    transitions = {}
    for index, (name, training) in enumerate(trainings.items()):
        own_covariance = covariance[np.ix_(positions[index], positions[index])]
        counts = _counts_of(sample, name, is_exit=index < law.n_exits)
        transitions[name] = _fitted(training, kind, own_covariance, failures, infinite[name], counts)
    order = np.concatenate(positions)
    return StateFitted(
        structure=structure,
        transitions=transitions,
        covariance=covariance[np.ix_(order, order)],
        loglik=float(np.asarray(sample.data.weights) @ solved.subjects.logliks * whole.weight_unit),
        edf=float(solution.edf),
        converged=converged,
        notes=notes,
        n_rows=len(whole.weights),
        size=count_subjects(whole),
        outcomes=outcomes,
        expected_events=expected_events,
        nodes=law.n_panels * law.nodes if isinstance(law, ScenarioLaw) and law.needs_nodes(sample.data) else 0,
        last_visit=float(follow_up_of(sample.data).max()),
        training=StateTraining(sample, options, joint, influence[:, : sum(law.widths)]),
    )


def solutions_of_transitions(solution: Solution, options: dict[Hashable, Options]) -> dict[Hashable, Solution]:
    """Return each transition's part of the solution, as that of an ordinary fit."""
    law = solution.law
    assert isinstance(law, StateLaw)
    bases = (solution.basis, *law.further_bases)
    n_on_coefficients = len(solution.penalty_smoothing) - len(law.further_bases)
    on_coefficients = list(solution.penalty_smoothing[:n_on_coefficients])
    of_baselines = [solution.smoothing, *solution.penalty_smoothing[n_on_coefficients:]]
    boundaries = [solution.boundary, *(solution.further_boundaries[name] for name in law.baseline_blocks[1:])]
    positions = law.positions(solution.params)
    strata_shape = solution.params.theta.shape[:-1]

    solutions = {}
    for index, (name, params) in enumerate(zip(options, law.by_transition(solution.params), strict=True)):
        own = options[name]
        n_penalties = 0 if own.penalties is None else own.penalties.count
        solutions[name] = dataclasses.replace(
            solution,
            params=Params(params.beta, params.theta.reshape(*strata_shape, -1)),
            basis=bases[index],
            smoothing=of_baselines[index],
            covariance=solution.covariance[np.ix_(positions[index], positions[index])],
            center=solution.center[law.column_slices[index]],
            boundary=Boundary(*(values.reshape(*strata_shape, -1) for values in boundaries[index])),
            bias=solution.bias[positions[index]],
            penalty_smoothing=typed_as_jax(np.array([on_coefficients.pop(0) for _ in range(n_penalties)])),
            row_model=own.law,
            further_boundaries={},
        )
    return solutions


def _failures(
    trainings: dict[Hashable, Training], solution: Solution
) -> tuple[list[str], dict[Hashable, list[int] | None]]:
    """Return the reasons why the estimate is no finite maximum, and each transition's `Fitted.infinite`."""
    status = Status(int(solution.status))
    failures = []
    infinite: dict[Hashable, list[int] | None] = {}
    for name, training in trainings.items():
        sample = training.sample
        own = training.found
        is_infinite, level_text = separated_coefficients(sample, np.asarray(own.params.beta))
        is_infinite |= own.se * identifiability.reach(sample.data) > _UNDETERMINED
        if is_infinite.any():
            remedy = "A dict of formulas gives each transition terms of its own."
            failures.append(
                about_transition(name, f"{infinite_coefficients(sample, is_infinite, level_text)} {remedy}")
            )
        infinite[name] = np.flatnonzero(is_infinite).tolist()

    if failures and status in (Status.CONVERGED, Status.INFINITE_COEFFICIENT):
        return failures, infinite
    if not failures and status != Status.CONVERGED:
        far = "".join(f" {text}." for text in {far_values_in(own.sample, "s") for own in trainings.values()} if text)
        failures.append(f"The fit did not converge in {int(solution.iterations):,} iterations. {status.message}{far}")
    return failures, dict.fromkeys(trainings)


def _doubts(training: Training, events: float, is_after_illness: bool) -> list[str]:
    """Return what one transition's data leave open, given its expected number of `events`."""
    sample = training.sample
    doubts = doubts_about(sample)
    if is_after_illness and identifiability.shape_is_unidentified(sample.data):
        doubts[0] = "The visits say too little of when the illnesses began to show the shape of this hazard."
    n_coefficients = len(sample.layout.expansion.unpenalized) + len(sample.layout.expansion.smooths)
    if events < _FEW_EVENTS and training.found.basis.size > 1 and not training.found.basis.is_parametric:
        doubts.append(
            f"It has about {events:.0f} events, too few for a smooth baseline, so its estimates and intervals are "
            'rough. Merge any rare causes, or give it a constant hazard: distribution="exponential", in a dict.'
        )
    elif events < _FEW_EVENTS_FOR_EACH * n_coefficients:
        doubts.append(
            f"It has about {events:.0f} events for {n_coefficients} terms, so its ratios are likely to be too far "
            "from 1. Give it fewer terms, in a dict of formulas, or shrink them with `ridge`."
        )
    return doubts


def _fitted(
    training: Training,
    kind: str,
    covariance: np.ndarray,
    failures: list[str],
    infinite: list[int] | None,
    counts: SubjectCounts,
) -> Fitted:
    """Return the record of one transition, on the user's scale of weights. It is no fit by itself, and has no rows."""
    sample = training.sample
    solution = training.found
    term_tests = {}
    if sample.layout.expansion.smooths:
        term_tests = inference.term_tests.term_tests(training, covariance, kind == "robust", not failures)
    reported = for_weights_times(dataclasses.replace(solution, covariance=typed_as_jax(covariance)), sample.weight_unit)
    return Fitted(
        layout=sample.layout,
        solution=reported,
        covariance=kind,
        rule=training.options.rule,
        counts=sample.counts,
        converged=not failures,
        notes=failures,
        term_tests=term_tests,
        saved_subject_counts=counts,
        infinite=infinite,
    )


def _counts_of(sample: StateSample, name: Hashable, is_exit: bool) -> SubjectCounts:
    """Count the subjects who were seen to be at risk of a transition, and the events that are known to be its own.

    Everyone is at risk of a transition that `is_exit` from the first state. Only the ill are at risk of another.
    """
    whole = sample.whole
    own = sample.samples[name]
    is_at_risk = True if is_exit else np.isfinite(sample.data.right)
    right = np.where(sample.crude[name].events == 1, whole.data.left, np.inf)
    data = replace_fields(whole.data, x=own.data.x, right=right)
    return count_subjects(dataclasses.replace(whole, data=data, layout=own.layout, weights=whole.weights * is_at_risk))
