"""Fitting one data set."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.engine.implicit import maximize
from jaxmpl.engine.options import (
    Options,
    basis_size,
    check_size,
    checked_options,
    in_precision,
    subject_count,
    with_default_knots,
)
from jaxmpl.engine.prepare import basis_for, prepare
from jaxmpl.engine.size_classes import WORTH_COMPILING, padding_for
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.engine.unscale import solution_of
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.cure import Cure, CureModel
from jaxmpl.likelihood.families import Family
from jaxmpl.likelihood.frailty.model import FRAILTY, Frailty, FrailtyModel
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import padded
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.arrays import is_traced
from jaxmpl.runtime.compiling import FAST_TO_RUN, FAST_TO_SCATTER, Compiled
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.tiers import Tiered


def solve(
    data: Observations,
    basis: str | Basis = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: Any = "auto",
    solver: str | Solver | None = None,
    *,
    covariance: str = "bayesian",
    family: str | Family = "hazards",
    penalties: Sequence[Penalty] = (),
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> Solution:
    """Maximize the penalized log-likelihood, subject to `θ ≥ 0`.

    This works under `jit`, `vmap` and `grad`, in the precision of `data`. A fit that fails says so in
    its `status`; check `converged`.

    Args:
        data: The observations.
        basis: `"mspline"`, `"gaussian"`, `"piecewise"` or `"epanechnikov"`, to be placed on the data;
            or a built basis.
        knots: The number of interior knots, to be placed on the data; or all the knots. The default is the
            cube root of n, from 5 to 20, and up to two more for Gaussians. `"auto"` takes twice as many, up
            to 30, for the n of an average stratum. Under a transformation n is the number of rows, so give
            the number if you use padding or whole weights there.
        order: Of the M-spline or Epanechnikov basis.
        smoothing: `"auto"` smooths the logarithm of an M-spline hazard along log time, and is `"reml"` for any
            other basis, or a built one. `"reml"`, `"marginal"` (the paper's rule) and a number, λ itself in
            the data's units of time, penalize the hazard's curvature. `"adaptive"` also chooses how that
            penalty changes over time, and doubles the default knots.
        solver: `"newton"`, the default, `"newton-mi"` or `"lbfgs"`; or a built one, such as `Newton(tolerance=1e-8)`.
        covariance: `"bayesian"`, `"sandwich"` or `"robust"`.
        family: `"hazards"`, `"odds"`, or a `Family` such as `Transformation(0.5)`.
        penalties: On the coefficients. Those with no `smoothing` have it chosen by REML, with the baseline's.
        frailty: `"gamma"`, `"lognormal"` or a `Frailty`, shared by the rows of each of the data's clusters.
        cure: Whether only some subjects are susceptible, by a logistic model of the data's `cure_x`; or a `Cure`.

    Raises:
        DataError: For an option that is not valid, or knots that do not span the data.
    """
    if not isinstance(data, Observations):
        raise DataError(f"`solve` takes jaxmpl.Observations, not {type(data).__name__}. For a frame, use `fit`.")
    if data.left.ndim != 1:
        raise DataError("`data` has a batch axis: use `solve_many`, or `jax.vmap`.")
    options = checked_options(basis, knots, order, smoothing, solver, covariance, family, penalties, frailty, cure)
    return solve_checked(data, with_default_knots(options, subject_count(data), data.n_strata))


def solve_checked(data: Observations, options: Options) -> Solution:
    """`solve`, once the options are settled."""
    check_size(data, options)
    return _unless_misspecified(_estimator(data, options).compiled(padded(data), options), data, options)


def solve_in_class(data: Observations, options: Options) -> Solution:
    """`solve_checked` for `fit`: in float64, as NumPy arrays, and at once, by a program that most tables share."""
    check_size(data, options)
    padding = padding_for(data, _resumable(data, options))
    heavy = padding.size.effort(options.model.workspace) >= WORTH_COMPILING
    with jax.enable_x64(True):
        solution = _estimator(data, options)(padding.data(), padding.options(), heavy=heavy)
    # NumPy's arrays stay in float64 whatever JAX's setting.
    solution = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, solution)
    return _unless_misspecified(padding.stripped(solution), data, options)


def _resumable(data: Observations, options: Options) -> Options:
    """The interval of a frailty's variance takes refits, which should not need a program of their own."""
    if not isinstance(options.model, FrailtyModel) or options.resuming is not None:
        return options
    theta = np.ones((*([] if data.strata is None else [data.n_strata]), basis_size(options)))
    start = Params(np.zeros(data.x.shape[1]), theta, {FRAILTY: np.ones(1)})
    smoothing = np.asarray(0.0 if options.smoothing is None else options.smoothing, float)
    return options._replace(start=start, smoothing=smoothing, resuming=np.asarray(False))


def resumed(data: Observations, options: Options, earlier: Solution, model: RowModel) -> Solution:
    """`solve_in_class` for a model like that of an `earlier` fit: from its estimate, and with all its λ."""
    if options.rule == "adaptive":
        options = options._replace(basis=earlier.basis, knots=None, rule=None)
    if options.penalties is not None:
        options = options._replace(penalties=options.penalties.at(np.asarray(earlier.penalty_smoothing).tolist()))
    warm: Any = {"start": earlier.params, "smoothing": np.asarray(earlier.smoothing), "resuming": np.asarray(True)}
    return solve_in_class(data, options._replace(model=model, **warm))


def _unless_misspecified(solution: Solution, data: Observations, options: Options) -> Solution:
    if fault := misspecification(solution, data, options):
        raise DataError(fault)
    return solution


def misspecification(solution: Solution, data: Observations, options: Options) -> str | None:
    """What is wrong with the family or the knots that were given, if that stopped the fit."""
    given = not isinstance(options.knots, int)
    # Reading the status waits for the fit, so it is left alone unless the options could be at fault.
    if (given or not options.model.is_memoryless) and not is_traced(solution):
        status = Status(int(np.asarray(solution.status)))
        if status == Status.INVALID_FAMILY:
            return f"{type(solution.family).__name__} cannot be fitted. {status.message}"
        if given and status == Status.INVALID_BASIS:
            return _describe_basis(data, np.asarray(solution.basis.knots))
    return None


def _whole_fit(data: Observations, options: Options) -> Solution:
    """A whole fit, as one pure function."""
    options = in_precision(options, jnp.result_type(data.left))
    prepared = prepare(data, options)
    return solution_of(data, options, prepared, *maximize(prepared.task, prepared.start, options.solver))


_of_rows = Tiered(_whole_fit, slow=True)
_of_sums = Tiered(_whole_fit, FAST_TO_SCATTER, slow=True)
_of_cures = Tiered(_whole_fit, FAST_TO_RUN, slow=True)


def _estimator(data: Observations, options: Options) -> Tiered[Solution]:
    """`_whole_fit`, with the settings of XLA that suit this kind of model."""
    if data.history is not None or isinstance(options.model, FrailtyModel):
        return _of_sums
    return _of_cures if isinstance(options.model, CureModel) else _of_rows


def place_basis(
    data: Observations, basis: str = "mspline", knots: Any = None, order: int = 3, smoothing: Any = "reml"
) -> Basis:
    """The basis that `solve` would use with these options, without the fit. A default fit's needs `"auto"`."""
    options = checked_options(basis, knots, order, smoothing, None, "bayesian")
    options = with_default_knots(options, subject_count(data), data.n_strata)
    return _place(padded(data), options)


@Compiled
def _place(data: Observations, options: Options) -> Basis:
    return basis_for(classify(data), in_precision(options, data.left.dtype))


def _describe_basis(data: Observations, knots: np.ndarray) -> str:
    used = np.asarray(data.weights) > 0
    times = np.stack([data.left, data.right])[:, used]
    first = 0.0 if data.entry is None else np.asarray(data.entry)[used].min()
    last = times[np.isfinite(times)].max()
    if knots[0] > first or knots[-1] < last:
        return (
            f"The knots run from {knots[0]:g} to {knots[-1]:g}, but must span the data: from {first:g}, the "
            f"earliest entry, to {last:g}. Include both boundaries, or give the number of interior knots."
        )
    return "Every basis function is zero at the time of some event, so that event could not happen."
