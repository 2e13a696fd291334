"""`solve` fits one data set, by the compiled program that suits it."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.engine.fit import whole_fit
from jaxmpl.engine.options import Options, check_size, checked_options, in_precision, subject_count, with_default_knots
from jaxmpl.engine.prepare import basis_for
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.hazards.families import Family
from jaxmpl.laws.choice import checked_law
from jaxmpl.laws.cure import Cure
from jaxmpl.laws.frailty.settings import Frailty
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.optimize.solver import Solver
from jaxmpl.running.padding import padding_for
from jaxmpl.running.rows import pad, padded
from jaxmpl.running.size_classes import GPU_REPAYS_A_FIT, ROWS, WORTH_COMPILING
from jaxmpl.runtime.arrays import is_traced
from jaxmpl.runtime.compiling import FAST_TO_RUN, FAST_TO_SCATTER
from jaxmpl.runtime.devices import preferring_host
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import release_free_heap
from jaxmpl.runtime.padding import at_least, padded_size
from jaxmpl.runtime.tiers import Tiered

_quick_to_compile = Tiered(whole_fit, slow=True)
_quick_to_scatter = Tiered(whole_fit, FAST_TO_SCATTER, slow=True)
_quick_to_run = Tiered(whole_fit, FAST_TO_RUN, slow=True)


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
    distribution: str | None = None,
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
        family: `"hazards"`, `"odds"`, `"probit"`, or a `Family` such as `Transformation(0.5)`.
        penalties: On the coefficients. Those with no `smoothing` have it chosen by REML, with the baseline's.
        frailty: `"gamma"`, `"lognormal"` or a `Frailty`, shared by the rows of each of the data's clusters.
        cure: Whether only some subjects are susceptible, by a logistic model of the data's `cure_x`; or a `Cure`.
        distribution: `"exponential"`, `"weibull"`, `"gompertz"`, `"loglogistic"` or `"lognormal"`, in place of the
            smooth baseline. It sets the family too.

    Raises:
        DataError: For an option that is not valid, or knots that do not span the data.
    """
    if not isinstance(data, Observations):
        raise DataError(f"`solve` takes jaxmpl.Observations, not {type(data).__name__}. For a frame, use `fit`.")
    if data.left.ndim != 1:
        raise DataError("`data` has a batch axis: use `solve_many`, or `jax.vmap`.")
    law = checked_law(family, frailty, cure)
    options = checked_options(basis, knots, order, smoothing, solver, covariance, law, penalties, distribution)
    return solve_checked(data, with_default_knots(options, subject_count(data), data.n_strata))


def solve_checked(data: Observations, options: Options) -> Solution:
    """Do what `solve` does, once the options are settled."""
    check_size(data, options)
    solution = _program_for(data, options).compiled(padded(data), options)
    return _unless_misspecified(solution, data, options)


def solve_in_class(data: Observations, options: Options) -> Solution:
    """Solve as `fit` needs: in float64, with NumPy arrays, and at once, by a program that most tables share."""
    check_size(data, options)
    padding = padding_for(data, options)
    # Each further baseline adds much to the time of compiling, and NumPy is nearly as quick at the work that it adds.
    worth_compiling = WORTH_COMPILING * (1 + 4 * len(options.law.bases))
    effort = padding.size.effort(options.law.workspace)
    is_heavy = effort >= worth_compiling
    repays_a_gpu = effort >= GPU_REPAYS_A_FIT * worth_compiling
    if is_heavy:
        release_free_heap()
    with jax.enable_x64(True), contextlib.nullcontext() if repays_a_gpu else preferring_host():
        solution = _program_for(data, options)(padding.data(), padding.options(), heavy=is_heavy)
    # NumPy's arrays stay in float64 whatever JAX's setting.
    solution = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, solution)
    return _unless_misspecified(padding.stripped(solution), data, options)


def _program_for(data: Observations, options: Options) -> Tiered[Solution]:
    """Return `whole_fit`, with the settings of XLA that suit this model."""
    if data.history is not None or options.law.shares_clusters:
        return _quick_to_scatter
    if options.law.block_sizes(data) and not options.law.bases:
        return _quick_to_run
    return _quick_to_compile


def _unless_misspecified(solution: Solution, data: Observations, options: Options) -> Solution:
    """Return the solution, or raise `DataError` if the fit was stopped by the family or the knots."""
    fault = misspecification(solution, data, options)
    if fault:
        raise DataError(fault)
    return solution


def misspecification(solution: Solution, data: Observations, options: Options) -> str | None:
    """Say what is wrong with the family or the knots that were given, if that stopped the fit."""
    has_given_knots = not isinstance(options.knots, int)
    # Reading the status waits for the fit, so it is left alone unless the options could be at fault.
    if (options.law.is_memoryless and not has_given_knots) or is_traced(solution):
        return None
    status = Status(int(np.asarray(solution.status)))
    if status == Status.INVALID_FAMILY:
        return f"{type(solution.family).__name__} cannot be fitted. {status.message}"
    if has_given_knots and not solution.basis.is_parametric and status == Status.INVALID_BASIS:
        return _fault_of_knots(data, np.asarray(solution.basis.knots))
    return None


def place_basis(
    data: Observations, basis: str = "mspline", knots: Any = None, order: int = 3, smoothing: Any = "reml"
) -> Basis:
    """Return the basis that `solve` would use with these options, without fitting.

    For the basis of a default fit, use `default_basis`.
    """
    options = checked_options(basis, knots, order, smoothing, None, "bayesian")
    options = with_default_knots(options, subject_count(data), data.n_strata)
    return _place.compiled(padded(data), options)


def default_basis(data: Observations, knots: Any = None, order: int = 3) -> Basis:
    """Return the `LogScaleSpline` that a default fit would place on these data, without fitting."""
    return place_basis(data, "mspline", knots, order, smoothing="auto")


def placed_at_once(data: Observations, options: Options) -> Basis:
    """Return the basis of settled options, as `fit` needs it: in float64, with NumPy arrays, and with no wait."""
    with jax.enable_x64(True):
        basis = _place(pad(data, at_least(padded_size(len(data.left)), ROWS)), options)
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, basis)


@Tiered
def _place(data: Observations, options: Options) -> Basis:
    return basis_for(classify(data), in_precision(options, data.left.dtype))


def _fault_of_knots(data: Observations, knots: np.ndarray) -> str:
    """Say why these knots gave the status `INVALID_BASIS`."""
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
