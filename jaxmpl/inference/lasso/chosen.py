"""The fit at one penalty, as the record of an ordinary model that has no covariance."""

import dataclasses

import numpy as np

from jaxmpl.engine.solution import Solution, for_weights_times
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.checks.convergence import failure_of
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.lasso.descent import PathEnded, Point
from jaxmpl.inference.lasso.path import Lasso
from jaxmpl.inference.lasso.setup import with_terms
from jaxmpl.inference.selection import Selection
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.running.refit import Refit
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.runtime.threads import on_one_thread


def fitted_at(lasso: Lasso, penalty: float, is_cross_validated: bool, doubts: list[str]) -> Fitted:
    """Return the model of the terms that are not zero at a penalty. The `doubts` have been warned of already."""
    with on_one_thread():
        descent = lasso.descent()
        try:
            point = descent.move_to(penalty)
        except PathEnded as ending:
            raise DataError(f"There is no model at the penalty {penalty:g}: {ending}.") from None
        freedom = descent.degrees_of_freedom(penalty)

    # The engine fits the baseline once more, to full precision.
    data = replace_fields(lasso.data, offset=lasso.data.offset + point.linear_predictor(lasso.candidates))
    refit = Refit(data, lasso.options, descent.baseline_of(point)).on_same_basis().from_estimate()
    baseline = refit.at_smoothing(point.smoothing).solve()
    failure = failure_of(with_terms(lasso.sample, ()), baseline)
    if failure:
        warn(failure, ConvergenceWarning)

    sample, solution = _of_chosen_terms(lasso.sample, point, baseline)
    solution = dataclasses.replace(solution, edf=solution.edf + freedom)
    selection = Selection(
        penalty=penalty,
        l1_ratio=lasso.l1_ratio,
        folds=len(lasso.folds) if is_cross_validated and lasso.folds is not None else None,
        candidates=lasso.sample.layout.covariates.names,
        lasso=lasso,
    )
    return Fitted(
        layout=sample.layout,
        solution=for_weights_times(solution, sample.weight_unit),
        covariance="bayesian",
        rule=lasso.options.rule,
        counts=sample.counts,
        converged=failure is None,
        notes=[failure, *doubts] if failure else doubts,
        term_tests={},
        training=Training(sample, lasso.options, solution),
        selection=selection,
    )


def _of_chosen_terms(sample: Sample, point: Point, baseline: Solution) -> tuple[Sample, Solution]:
    """Return the sample without the terms that are zero, and the baseline's solution with the others' coefficients."""
    terms = {
        name: positions for name, positions in sample.layout.covariates.terms.items() if point.beta[positions].any()
    }
    chosen = with_terms(sample, terms)
    beta = point.beta[[position for positions in terms.values() for position in positions]]
    params = Params(typed_as_jax(beta), baseline.params.theta)
    size = len(flatten(params))
    return chosen, dataclasses.replace(
        baseline,
        params=params,
        center=chosen.data.center,
        covariance=typed_as_jax(np.full((size, size), np.nan)),
        bias=typed_as_jax(np.zeros(size)),
    )
