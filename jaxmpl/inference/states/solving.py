"""Solving for a model of several transitions, and again if a pass over its subjects shows a need.

That pass has twice the nodes, and shows how far they would move the estimates. For Fine and Gray's model, it shows
whether the incidences need a bound.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import Options, subject_count
from jaxmpl.engine.solution import Solution
from jaxmpl.frames.states.options import require_memory_for
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.laws.states.competing import BOUNDING_COST, FineGray
from jaxmpl.laws.states.scenarios import ScenarioLaw
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.observations import Observations, row_arrays
from jaxmpl.likelihood.params import Params
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

MOST_NODES = 128
_FIRST_NODES = 8
_MANY_SUBJECTS = 3_000
_LEAST_NODES_IN_A_PANEL = 2

# The nodes are enough if twice as many would move no parameter by more than so many standard errors, and no subject's
# log-likelihood by more than so much.
_LARGEST_SHIFT = 0.05
_LARGEST_ERROR = 0.05

# Fine and Gray's model is bounded if its incidences add up to more than 1 at over this share of the events.
_MOST_IN_EXCESS = 0.03
_BOUNDED = (
    "Too few subjects are censored late to keep the incidences of the causes from adding up to more than 1, so a bound "
    "holds them near 1. Fine and Gray's model can then seldom be true of every cause at once, and its ratios and "
    'intervals are only rough. With effects_on="hazard" the incidences always add up.'
)

_SUBJECTS_AT_ONCE = (256, 1024)


class Subjects(NamedTuple):
    """These are each subject's unweighted log-likelihood and score, and the law's `chances_of_events` and `excess`."""

    logliks: np.ndarray
    scores: np.ndarray
    events: np.ndarray
    excess: np.ndarray


class Solved(NamedTuple):
    """This is a fit, with the options that gave it, and its subjects' terms by the finer rule.

    Attributes:
        doubt: A warning, if the nodes were too few or a bound was needed.
    """

    options: Options
    solution: Solution
    subjects: Subjects
    doubt: str | None = None


def solve_and_check(data: Observations, options: Options, nodes: int | None) -> Solved:
    """Fit with so many nodes in each panel. By default, double them from a few until the check is passed."""
    law = options.law
    if isinstance(law, FineGray):
        return _bounded_if_needed(data, options, law)
    assert isinstance(law, ScenarioLaw)
    if not law.needs_nodes(data):
        return _solved(data, options._replace(law=dataclasses.replace(law, nodes=1, cuts=np.zeros(0))))

    count = nodes or _first_count(law, subject_count(data))
    coarse = _solved(data, _with_nodes(options, count), finer=2 * count)
    while not _are_enough(data, coarse):
        if nodes is not None:
            return coarse._replace(doubt=_too_few(count, "Give more `nodes`, or leave that to the fit."))
        if 2 * count * law.n_panels > MOST_NODES:
            remedy = "A hazard may be very high within a long interval: look for an extreme covariate."
            return coarse._replace(doubt=_too_few(count * law.n_panels, remedy))
        try:
            coarse = _solved(data, _with_nodes(options, 2 * count), finer=4 * count)
        except DataError as error:
            return coarse._replace(doubt=_too_few(count * law.n_panels, f"More cannot be used. {error}"))
        count *= 2
    return coarse


def _first_count(law: ScenarioLaw, n_subjects: float) -> int:
    """Return the nodes in each panel for the first fit. A large sample has small errors, which a few would not meet."""
    in_one_panel = _FIRST_NODES if n_subjects < _MANY_SUBJECTS else 2 * _FIRST_NODES
    return max(math.ceil(2 * in_one_panel / (law.n_panels + 1)), _LEAST_NODES_IN_A_PANEL)


def _bounded_if_needed(data: Observations, options: Options, law: FineGray) -> Solved:
    """A bound for the sake of a few extreme subjects would distort a fit that the censored ones hold well."""
    free = _solved(data, options)
    weights = np.asarray(data.weights)
    in_excess = weights @ (free.subjects.excess > 0)
    if in_excess <= _MOST_IN_EXCESS * (weights @ np.isfinite(data.right)):
        return free
    bounded_law = dataclasses.replace(law, cost_of_excess=np.asarray(BOUNDING_COST))
    return _solved(data, options._replace(law=bounded_law))._replace(doubt=_BOUNDED)


def _with_nodes(options: Options, count: int) -> Options:
    assert isinstance(options.law, ScenarioLaw)
    return options._replace(law=dataclasses.replace(options.law, nodes=count))


def _solved(data: Observations, options: Options, finer: int | None = None) -> Solved:
    require_memory_for(data, options)
    solution = solve_in_class(data, options)
    checking = options if finer is None else _with_nodes(options, finer)
    return Solved(options, solution, _subjects(data, checking, solution))


@np.errstate(all="ignore")
def _are_enough(data: Observations, solved: Solved) -> bool:
    """A fit that failed has no estimates to move, and more nodes can help it only if its likelihood is wrong."""
    solution = solved.solution
    weights = np.asarray(data.weights)
    if not np.isfinite(solution.loglik):
        return True
    if abs(weights @ solved.subjects.logliks - solution.loglik) > _LARGEST_ERROR * max(weights.sum() / 1000, 1):
        return False
    if not solution.converged:
        return True
    covariance = np.asarray(solution.covariance)
    # The bias is minus the step that the fit's own score would take, which the penalty balances.
    shift = covariance @ (weights @ solved.subjects.scores) + solution.bias
    return not np.any(np.abs(shift) > _LARGEST_SHIFT * np.sqrt(np.diagonal(covariance)))


def _too_few(count: int, remedy: str) -> str:
    return (
        f"The quadrature over the unseen times of events is too coarse: with more than its {count} nodes, the "
        f"estimates would change. {remedy}"
    )


def _subjects(data: Observations, options: Options, solution: Solution) -> Subjects:
    data = replace_fields(data, cluster=None)

    def of_some(arrays: dict[str, np.ndarray]) -> tuple[Array, ...]:
        return _terms(replace_fields(data, **arrays), options.law, solution.basis, solution.params)

    terms = in_fixed_lengths(of_some, row_arrays(data), _SUBJECTS_AT_ONCE)
    has_weight = np.asarray(data.weights) > 0
    return Subjects(*(np.where(has_weight, values.T, 0).T for values in terms))


@Tiered
def _terms(data: Observations, law: StateLaw, basis: Basis, params: Params) -> tuple[Array, ...]:
    """Return the fields of `Subjects`."""
    design = law.at(params).design(classify(data), basis.at(params.theta))
    params = jax.tree.map(jnp.asarray, params)
    scores = law.row_scores(design, params, {})
    events = law.chances_of_events(design, params)
    return law.subject_logliks(design, params), scores.T, events.T, law.excess(design, params)
