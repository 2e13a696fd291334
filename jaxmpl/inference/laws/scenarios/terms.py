"""Each subject's log-likelihood and score, where those are of a sum over scenarios."""

import functools

import numpy as np
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.engine.solution import Solution
from jaxmpl.inference.row_pieces import checked_rows
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

_SUBJECTS_AT_ONCE = (512,)


def subject_terms(data: Observations, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihoods and the scores, with a row for each subject and before its weight."""
    params = replace_fields(solution.params, theta=np.atleast_2d(solution.params.theta))
    evaluate = functools.partial(_terms, solution.law, solution.basis, params)
    return in_fixed_lengths(evaluate, checked_rows(data), _SUBJECTS_AT_ONCE)


@Tiered
def _terms(law: ScenarioLaw, basis: Basis, params: Params, rows: Rows) -> tuple[Array, Array]:
    design = law.design(rows, basis.at(params.theta))
    return law.subject_logliks(design, params), law.row_scores(design, params, {}).T
