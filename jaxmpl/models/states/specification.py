"""The steps from the arguments of `fit_competing` or `fit_illness_death` to a checked fit."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.options import COVARIANCES, Options, checked_options
from jaxmpl.frames.layout import check_time_unit
from jaxmpl.frames.outcome import Outcome, OutcomeColumns
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.states import outcomes
from jaxmpl.frames.states.bases import placed_bases
from jaxmpl.frames.states.options import joint_options, options_of_transitions
from jaxmpl.frames.states.sample import Reading, by_transition, naming_transition, read_subjects, read_transitions
from jaxmpl.frames.subject_counts import subjects_in
from jaxmpl.hazards.families import is_linear
from jaxmpl.inference.fitted import Origin
from jaxmpl.inference.states.fitted import (
    COMPETING,
    FINE_GRAY,
    ILLNESS_FORWARD,
    ILLNESS_RESET,
    USUAL_OUTCOME_COLUMNS,
    StateFitted,
)
from jaxmpl.inference.states.review import reviewed
from jaxmpl.inference.states.solving import MOST_NODES, solve_and_check
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.laws.states.competing import UNKNOWN, CompetingRisks, FineGray
from jaxmpl.laws.states.illness_death import CLOCKS, TRANSITIONS, IllnessDeath
from jaxmpl.models.fit import fit
from jaxmpl.models.specification import covariance_kind, settled_weight_type
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, recording, warn
from jaxmpl.tables.libraries import as_frame, own_copy

_REMEDIES = {
    "frailty": "For rows that are alike in groups, give `cluster`.",
    "history": "Covariates must keep their values at entry.",
    "family": "Every transition has proportional hazards.",
    "firth": "For a transition with few events, give it fewer terms, or a `ridge`.",
    "event_value": "Every value of `cause` is a cause, except that of `censored`.",
}


class _Study(NamedTuple):
    """This is what one kind of model makes of a frame.

    Attributes:
        law: The law, which has no bases yet.
        whole: The whole follow-up of the subjects that are used.
        first_event: The times of the first event, or of the illness, for all the frame's rows.
        law_x: The rest of the outcome, for the subjects that are used.
        outcomes: For each outcome, in words, a mask of the subjects who had it.
    """

    structure: str
    law: StateLaw
    names: list[Hashable]
    whole: Sample
    first_event: Outcome
    law_x: np.ndarray
    outcomes: dict[str, np.ndarray]


def competing_risks(frame: object, formula: object, keywords: dict[str, Any], refused: dict[str, Any]) -> StateFitted:
    """Return the fit that `fit_competing` describes."""
    _refuse_keywords("fit_competing", refused, keywords)
    check_choice("effects_on", keywords["effects_on"], ("hazard", "incidence"))
    has_ending = keywords["end"] is not None and keywords["died"] is not None
    has_either = keywords["end"] is not None or keywords["died"] is not None
    if (keywords["cause"] is not None) == has_either or has_ending != has_either:
        raise DataError("Give `cause`, the column of the causes; or else both `end` and `died`.")
    if keywords["effects_on"] == "incidence" and keywords["nodes"] is not None:
        raise DataError("Fine and Gray's model needs no quadrature: leave `nodes` out.")
    return _fitted(as_frame(frame), formula, keywords, _study_of_causes)


def illness_and_death(frame: object, formula: object, keywords: dict[str, Any], refused: dict[str, Any]) -> StateFitted:
    """Return the fit that `fit_illness_death` describes."""
    _refuse_keywords("fit_illness_death", refused, keywords)
    check_choice("clock", keywords["clock"], CLOCKS)
    return _fitted(as_frame(frame), formula, keywords, _study_of_illness)


def _fitted(
    frame: pd.DataFrame,
    formula: object,
    keywords: dict[str, Any],
    study_of: Callable[[pd.DataFrame, object, dict[str, Any], Reading], _Study],
) -> StateFitted:
    """Read the frame, solve for the estimates, check the fit, and warn of what the checks find."""
    nodes = _checked_nodes(keywords["nodes"])
    check_time_unit(keywords["time_unit"])
    if keywords["covariance"] is not None:
        check_choice("covariance", keywords["covariance"], COVARIANCES)
    with recording() as warnings:
        reading = Reading(
            times=OutcomeColumns(**{name: keywords.get(name) for name in OutcomeColumns._fields}),
            roles={role: keywords[role] for role in ("strata", "cluster", "weights")},
            weight_type=settled_weight_type(frame, keywords, OrdinaryLaw()),
            time_unit=keywords["time_unit"],
        )
        study = study_of(frame, formula, keywords, reading)
        formulas = by_transition(formula, "formula", study.names)
        options = _checked_options(keywords, study.names)
        sample = read_transitions(frame, formulas, study.law, study.whole, study.first_event, study.law_x, reading)
        options = options_of_transitions(sample, options)
        law, bases = placed_bases(sample.data, study.law, options)
        solved = solve_and_check(sample.data, joint_options(sample, law, options, bases), nodes)

        subjects = subjects_in(study.whole)
        counts = {outcome: round(float(subjects @ had_it)) for outcome, had_it in study.outcomes.items()}
        kind = covariance_kind(study.whole, keywords)
        fitted = reviewed(study.structure, sample, options, bases, solved, kind, counts)
        for note in fitted.notes:
            warn(note, ConvergenceWarning)
    origin = Origin(frame=own_copy(frame), rows=slice(None), keywords=keywords, warnings=warnings)
    outcome_columns = {name: keywords.get(name, usual) for name, usual in USUAL_OUTCOME_COLUMNS.items()}
    return dataclasses.replace(fitted, origin=origin, outcome_columns=outcome_columns)


def _study_of_causes(frame: pd.DataFrame, formula: object, keywords: dict[str, Any], reading: Reading) -> _Study:
    if keywords["cause"] is None:
        ending = outcomes.read_ending(frame, reading.times, keywords["end"], keywords["died"])
        first_event, causes = outcomes.causes_of_ending(ending, frame.index)
    else:
        first_event, causes = outcomes.read_causes(frame, reading.times, keywords["cause"], keywords["censored"])
    whole = read_subjects(frame, formula, first_event, reading)
    names, codes = outcomes.coded_causes(causes[whole.kept])

    has_event = np.isfinite(whole.data.right)
    is_unknown = has_event & (codes == UNKNOWN)
    had_outcome = {
        f"with {name}" if isinstance(name, str) else f"with cause {name}": codes == code
        for code, name in enumerate(names)
    }
    if is_unknown.any():
        had_outcome["with an unknown cause"] = is_unknown
    had_outcome["censored"] = ~has_event

    widths = (0,) * len(names)
    law: StateLaw = CompetingRisks(widths=widths, has_unknown=bool(is_unknown.any()))
    structure = COMPETING
    if keywords["effects_on"] == "incidence":
        law = FineGray(widths=widths, last_time=np.asarray(whole.layout.follow_up[:, 1].max()))
        structure = FINE_GRAY
    return _Study(structure, law, names, whole, first_event, codes[:, None].astype(float), had_outcome)


def _study_of_illness(frame: pd.DataFrame, formula: object, keywords: dict[str, Any], reading: Reading) -> _Study:
    ending = outcomes.read_ending(frame, reading.times, keywords["end"], keywords["died"])
    is_reset = keywords["clock"] == "reset"
    if is_reset:
        outcomes.refuse_no_time_ill(ending, frame.index)
    whole = read_subjects(frame, formula, ending.follow_up(), reading)
    died = ending.died[whole.kept]
    was_seen_ill = np.isfinite(ending.illness.right[whole.kept])
    had_outcome = {
        "seen ill and dead": was_seen_ill & died,
        "seen ill and alive": was_seen_ill & ~died,
        "dead and never seen ill": ~was_seen_ill & died,
        "alive and never seen ill": ~was_seen_ill & ~died,
    }
    return _Study(
        structure=ILLNESS_RESET if is_reset else ILLNESS_FORWARD,
        law=IllnessDeath(is_reset=is_reset),
        names=list(TRANSITIONS),
        whole=whole,
        first_event=ending.illness,
        law_x=np.c_[ending.end[whole.kept], died],
        outcomes=had_outcome,
    )


def _checked_options(keywords: dict[str, Any], names: list[Hashable]) -> dict[Hashable, Options]:
    """Return each transition's options, which are checked but not yet settled for a sample."""
    bases = by_transition(keywords["basis"], "basis", names, "mspline")
    knots = by_transition(keywords["knots"], "knots", names, None)
    smoothings = by_transition(keywords["smoothing"], "smoothing", names, "auto")
    distributions = by_transition(keywords["distribution"], "distribution", names, None)
    options = {}
    for name in names:
        with naming_transition(name):
            own = checked_options(
                bases[name],
                knots[name],
                keywords["order"],
                smoothings[name],
                keywords["solver"],
                "bayesian",
                distribution=distributions[name],
            )
        if not is_linear(own.law.family):
            raise DataError(f"Every transition has proportional hazards, which {distributions[name]!r} does not have.")
        if own.rule not in ("reml", None):
            raise DataError(f'`smoothing="{own.rule}"` cannot take several baselines. Use "auto", "reml" or a number.')
        if type(own.solver) is not Newton:
            raise DataError(f"With several baselines, `solver` must be Newton's, not {type(own.solver).__name__}.")
        options[name] = own
    return options


def _checked_nodes(nodes: object) -> int | None:
    if nodes is None:
        return None
    if not isinstance(nodes, numbers.Integral) or not 2 <= int(nodes) <= 2 * MOST_NODES:
        raise DataError(f"`nodes` must be a whole number from 2 to {2 * MOST_NODES}, not {nodes!r}.")
    return int(nodes)


def _refuse_keywords(function: str, refused: dict[str, Any], accepted: dict[str, Any]) -> None:
    """Raise `DataError` for a keyword that only `fit` has, unless it has its default, and for one that neither has."""
    of_fit = inspect.signature(fit).parameters
    for name, value in refused.items():
        if name not in of_fit:
            check_choice("keyword", name, list(accepted))
        default = of_fit[name].default
        if value is not default and not (isinstance(value, str) and value == default):
            raise DataError(
                f"`{function}` cannot take `{name}`, which only `fit` has. {_REMEDIES.get(name, '')}".strip()
            )
