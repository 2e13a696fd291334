"""Fitting with enough nodes. After each fit, a pass with twice as many shows how far they would move the estimates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import Options
from jaxmpl.engine.solution import Solution
from jaxmpl.frames.states.options import require_memory_for
from jaxmpl.laws.states.base import StateLaw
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
_LEAST_NODES_IN_A_PANEL = 2

# The nodes are enough if twice as many would move no parameter by more than so many standard errors, and no subject's
# log-likelihood by more than so much.
_LARGEST_SHIFT = 0.05
_LARGEST_ERROR = 0.05

_SUBJECTS_AT_ONCE = (256, 1024)


class Subjects(NamedTuple):
    """These are each subject's unweighted log-likelihood and score, and its chance of having made each transition."""

    logliks: np.ndarray
    scores: np.ndarray
    events: np.ndarray


class Solved(NamedTuple):
    """This is a fit, with the options that gave it, and its subjects' terms by the finer rule.

    Attributes:
        doubt: A warning, if the nodes were too few.
    """

    options: Options
    solution: Solution
    subjects: Subjects
    doubt: str | None = None


def solve_with_enough_nodes(data: Observations, options: Options, nodes: int | None) -> Solved:
    """Fit with so many nodes in each panel. By default, double them from a few until the check is passed."""
    law = options.law
    if not isinstance(law, ScenarioLaw):
        return _solved(data, options)
    if not law.needs_nodes(data):
        return _solved(data, options._replace(law=dataclasses.replace(law, nodes=1, cuts=np.zeros(0))))

    count = nodes or max(-(-2 * _FIRST_NODES // (law.n_panels + 1)), _LEAST_NODES_IN_A_PANEL)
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

    def of_some(arrays: dict[str, np.ndarray]) -> tuple[Array, Array, Array]:
        return _terms(replace_fields(data, **arrays), options.law, solution.basis, solution.params)

    logliks, scores, events = in_fixed_lengths(of_some, row_arrays(data), _SUBJECTS_AT_ONCE)
    has_weight = np.asarray(data.weights) > 0
    is_counted = has_weight[:, None]
    return Subjects(np.where(has_weight, logliks, 0), np.where(is_counted, scores, 0), np.where(is_counted, events, 0))


@Tiered
def _terms(
    data: Observations, law: StateLaw, basis: Basis, params: Params
) -> tuple[Float[Array, " rows"], Float[Array, "rows position"], Float[Array, "rows transitions"]]:
    design = law.design(classify(data), basis)
    params = jax.tree.map(jnp.asarray, params)
    scores = law.row_scores(design, params, {})
    return law.subject_logliks(design, params), scores.T, law.chances_of_events(design, params).T
