"""Taking a `Solution` back up to the record of a fit, which can print and predict.

If the solution is the model's own, the record keeps its rows. Any other was fitted to rows that are not known here,
so its record counts none, and is otherwise like that of a loaded model.
"""

import dataclasses
import itertools
import math

import numpy as np

from jaxmpl import inference
from jaxmpl.engine.solution import Solution, Status, for_weights_times
from jaxmpl.frames.identifiability import reach
from jaxmpl.hazards.families import r_of
from jaxmpl.inference.arrays.solving import on_host
from jaxmpl.inference.fitted import Fitted, TermTests, Training
from jaxmpl.likelihood.params import by_block, flatten
from jaxmpl.runtime.arrays import is_traced
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning, warn

# Two solutions are of one fit if their parameters differ by less than so many standard errors, and those by less than
# this share. A model's robust errors come from a finer quadrature than the engine's.
_SAME = 1e-3
_SAME_ERRORS = 0.02

# A coefficient is not determined if one standard error of it moves some row's linear predictor so far.
_UNDETERMINED = 100.0


def adopted(fitted: Fitted, solution: Solution) -> Fitted:
    """Return the record of the same model with other estimates, and warn if their fit failed."""
    fitted.refuse_selection("`with_solution`")
    training = fitted.rows_for("`with_solution`")
    solution = checked_solution(solution, fitted.solution)
    if is_same_fit(solution, fitted.solution):
        return with_own_solution(fitted, solution)

    reaches = reach(training.sample.data)
    _warn_of_other_rows(fitted, solution, reaches)
    failures = failures_of(solution, reaches)
    on_own_rows = Training(
        training.sample, training.options, for_weights_times(solution, 1 / training.sample.weight_unit)
    )
    record = fitted.findings.record_without_rows(on_own_rows, fitted.record)
    return dataclasses.replace(without_rows(fitted, on_own_rows, failures), record=record)


def _warn_of_other_rows(fitted: Fitted, solution: Solution, reaches: np.ndarray) -> None:
    """Warn if the solution's columns seem not to be the model's, or if its rows had no event in some stratum."""
    own = fitted.solution
    is_far = np.abs(solution.center - own.center) > 2 * reaches
    if is_far.any():
        warn(
            f"The solution's column for {fitted.terms[is_far.argmax()]!r} is centred far outside the model's. If its "
            "columns are in another order, or on another scale, the results are wrong. Use `model.observations_for`.",
            DataWarning,
        )
    is_lost = np.atleast_1d(np.any(own.params.theta, axis=-1) & ~np.any(solution.params.theta, axis=-1))
    for label in itertools.compress(fitted.layout.strata.labels(), is_lost):
        warn(f"The solution had no events in the stratum {label!r}, so its survival there is 1.", DataWarning)


def with_own_solution(fitted: Fitted, solution: Solution) -> Fitted:
    """Return the record with a solution of its own rows. It keeps its covariance, on which its tests rest."""
    return dataclasses.replace(fitted, solution=dataclasses.replace(solution, covariance=fitted.solution.covariance))


def checked_solution(solution: Solution, own: Solution) -> Solution:
    """Return the solution on the host. Raise `DataError` unless it is one fit, of the same model as `own`."""
    if not isinstance(solution, Solution):
        raise DataError(f"`with_solution` takes what `model.solve` returns, not {type(solution).__name__}.")
    if is_traced(solution):
        raise DataError("A model cannot be made inside `jit`, `vmap` or `grad`. Return the solution from there.")
    if np.ndim(solution.status):
        raise DataError("This is a batch. Take one fit out first: jax.tree.map(lambda leaf: leaf[i], solutions).")

    solution = on_host(solution)
    expected = _structure_of(own)
    for what, found in _structure_of(solution).items():
        if found != expected[what]:
            raise DataError(
                f"The solution is not of this model: it differs in its {what}, which is {found} and not "
                f"{expected[what]}. Fit it by `model.solve`."
            )
    if np.isnan(solution.loglik):
        raise DataError(f"The solution has no estimates. {Status(int(solution.status)).message}")
    return solution


def _structure_of(solution: Solution) -> dict[str, object]:
    r = r_of(solution.law.family)
    return {
        "kind of model": type(solution.law).__name__,
        "family": (type(solution.law.family).__name__ if r is None else r),
        "kind of basis": type(solution.basis).__name__,
        "set of parameters": {name: values.shape for name, values in by_block(solution.params).items()},
        "number of penalties": len(solution.penalty_smoothing),
        "effect in time": "constant" if solution.law.shapes is None else "changing",
    }


@np.errstate(invalid="ignore")
def is_same_fit(solution: Solution, own: Solution) -> bool:
    """Return whether two solutions of one model agree in their estimates, errors and likelihood."""
    params, own_params = (np.asarray(flatten(fit.params)) for fit in (solution, own))
    se, own_se = (np.sqrt(np.diagonal(fit.covariance)) for fit in (solution, own))
    slack = _SAME * own_se + 1e-6 * np.abs(own_params)
    # A parameter that has run off, or has ended at a bound, has no error to compare.
    errors_agree = (np.abs(se - own_se) <= _SAME_ERRORS * own_se) | ~(own_se > 0)
    likelihoods_agree = np.isclose(solution.loglik, own.loglik, rtol=1e-6, atol=_SAME)
    return bool(np.all((np.abs(params - own_params) <= slack) & errors_agree) and likelihoods_agree)


def failures_of(solution: Solution, reaches: np.ndarray) -> list[str]:
    """Return why a solution is no finite maximum, and warn of that. `reaches` has the size of each column."""
    status = Status(int(solution.status))
    if status == Status.CONVERGED and np.any(solution.se * reaches > _UNDETERMINED):
        status = Status.INFINITE_COEFFICIENT
    if status == Status.CONVERGED:
        return []
    failure = f"The fit did not converge. {status.message}"
    warn(failure, ConvergenceWarning)
    return [failure]


def without_rows(fitted: Fitted, training: Training, failures: list[str]) -> Fitted:
    """Return the record of the solution in `training`, whose sample is the model's and serves only for its terms."""
    return Fitted(
        layout=fitted.layout,
        solution=for_weights_times(training.found, training.sample.weight_unit),
        covariance=fitted.covariance,
        rule=fitted.rule,
        counts={},
        converged=not failures,
        notes=failures,
        firth=fitted.firth,
        term_tests=_term_tests(training, fitted.covariance, converged=not failures),
    )


def _term_tests(training: Training, covariance: str, converged: bool) -> dict[str, TermTests]:
    """A penalized term's test needs the Bayesian covariance, which a solution of another kind does not have."""
    smooths = training.sample.layout.expansion.smooths
    if not smooths:
        return {}
    reported = np.asarray(training.found.covariance)
    tests = inference.term_tests.term_tests(training, reported, robust=False, converged=converged)
    if covariance == "bayesian":
        return tests
    unknown = inference.term_tests.UNKNOWN
    for smooth in smooths:
        if smooth.penalized:
            tests[smooth.label] = tests[smooth.label]._replace(edf=math.nan, simple=unknown, absent=unknown)
    return tests
