"""This module checks the options of `solve`, settles their defaults, and limits the size of a fit."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.basis.base import MAX_KNOTS, Basis, checked_knots, has_own_penalty
from jaxmpl.basis.mspline import checked_order
from jaxmpl.basis.parametric import PARAMETRIC
from jaxmpl.basis.placement import BASIS_NAMES, default_knot_count
from jaxmpl.engine.coefficient_penalties import CoefficientPenalties, stacked
from jaxmpl.engine.firth import check_firth
from jaxmpl.hazards.distributions import DISTRIBUTIONS, family_of
from jaxmpl.laws.base import Law
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.observations import LAW_X, Observations, check_center
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.penalties import check_columns, checked_penalties, checked_smoothing
from jaxmpl.optimize.newton import Newton
from jaxmpl.optimize.newton_mi import NewtonMI
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.arrays import is_traced, replace_fields
from jaxmpl.runtime.errors import DataError, check_choice

RULES = ("auto", "reml", "marginal", "adaptive")
SOLVERS = ("newton", "newton-mi", "lbfgs")
COVARIANCES = ("bayesian", "sandwich", "robust")

# This is the basis that `smoothing="auto"` puts in the place of "mspline".
LOG_SPLINE = "log spline"

MAX_TERMS = 500
MAX_PENALIZED_TERMS = 1000
MAX_STRATA = 100
MAX_BASELINE_COEFFICIENTS = 2500

MOST_DEFAULT_KNOTS = 30
_DEFAULT_SOLVER = Newton()
_ORDINARY_LAW = OrdinaryLaw()


class Held(NamedTuple):
    """These are the values that a fit is to hold, with NaN for each that is left to it.

    Attributes:
        params: The parameters. A baseline's coefficient can only be held at zero, after all those that are not held.
        smoothing: The λ of each baseline, or one value for all.
    """

    params: Params
    smoothing: Float[Array | np.ndarray, " #baselines"] = np.full(1, np.nan)


class Options(NamedTuple):
    """The options are a pytree whose arrays can change without a new compilation. Its other leaves cannot.

    Attributes:
        knots: A count, or all the knots. It is `None` for a built basis, and until `with_default_knots`.
        rule: How the first baseline's λ is chosen, or `None` if it is given.
        smoothing: That λ. With a `rule`, it is the value to start from, if there is one.
        start: The parameters to start from, with NaN for each that takes the usual start.
        firth: Whether to add Firth's penalty.
    """

    basis: str | Basis
    knots: int | Float[Array, " knots"] | None
    order: int
    rule: str | None
    smoothing: Float[Array | np.ndarray, ""] | None
    solver: Solver
    covariance: str
    law: Law
    penalties: CoefficientPenalties | None
    start: Params | None = None
    held: Held | None = None
    firth: bool = False


def checked_options(
    basis: str | Basis,
    knots: object,
    order: int,
    smoothing: object,
    solver: str | Solver | None,
    covariance: str,
    law: Law = _ORDINARY_LAW,
    penalties: object = (),
    distribution: str | None = None,
) -> Options:
    """Return the options, or raise `DataError` for any that is not valid."""
    if distribution is not None:
        check_choice("distribution", distribution, list(DISTRIBUTIONS))
        _refuse_options_of_splines(
            basis=(basis, "mspline"), knots=(knots, None), order=(order, 3), smoothing=(smoothing, "auto")
        )
        options = checked_options(basis, 0, order, 0.0, solver, covariance, _in_family_of(distribution, law), penalties)
        return options._replace(basis=DISTRIBUTIONS[distribution].baseline)
    if isinstance(basis, Basis) and basis.is_parametric:
        smoothing = 0.0
    if not isinstance(basis, Basis):
        check_choice("basis", basis, BASIS_NAMES, "or a built basis")
    elif knots is not None:
        raise DataError("A built basis has its own knots: leave `knots` out, or give the basis by name.")
    solver = _checked_solver(solver)
    check_choice("covariance", covariance, COVARIANCES)
    rule = None
    given_smoothing = None
    if isinstance(smoothing, str) or smoothing is None:
        rule = _checked_rule(smoothing, basis)
        if smoothing == "auto" and isinstance(basis, str) and basis == "mspline":
            basis = LOG_SPLINE
    else:
        given_smoothing = checked_smoothing(smoothing)
    return Options(
        basis=basis,
        knots=checked_knot_option(knots),
        order=checked_order(order),
        rule=rule,
        smoothing=given_smoothing,
        solver=solver,
        covariance=covariance,
        law=law,
        penalties=stacked(checked_penalties(penalties)),
    )


def _refuse_options_of_splines(**values_and_defaults: tuple[object, object]) -> None:
    for name, (value, default) in values_and_defaults.items():
        if type(value) is not type(default) or value != default:
            raise DataError(f"`{name}` is for the smooth baseline, which a `distribution` replaces. Leave one out.")


def baseline_kind(options: Options) -> type[Basis]:
    """Return the class of a given or a parametric baseline, and otherwise `Basis`."""
    return type(options.basis) if isinstance(options.basis, Basis) else PARAMETRIC.get(options.basis, Basis)


def _in_family_of(distribution: str, law: Law) -> Law:
    family = family_of(distribution, law.family)
    if family is None:
        raise DataError(f"The `distribution` {distribution!r} has a family of its own, so leave `family` out.")
    return replace_fields(law, family=family)


def _checked_solver(solver: object) -> Solver:
    if solver is None:
        return _DEFAULT_SOLVER
    if isinstance(solver, str):
        return solver_named(solver)()
    if not isinstance(solver, Solver):
        raise DataError(f"`solver` must be a name, or a solver such as jaxmpl.NewtonMI(); not {solver!r}.")
    return solver


def _checked_rule(name: str | None, basis: str | Basis) -> str | None:
    check_choice("smoothing", name, RULES, "or a number")
    has_own_roughness = isinstance(basis, Basis) and (basis.on_log_scale or has_own_penalty(basis))
    if name == "adaptive" and has_own_roughness:
        raise DataError('`smoothing="adaptive"` cannot weight a basis\'s own `roughness_root`. Use "reml".')
    return "reml" if name == "auto" else name


def unknown_params(data: Observations, options: Options) -> Params:
    """Return NaN for each parameter of a fit whose options are settled."""
    n_bases = basis_size(options)
    theta_shape = (n_bases,) if data.strata is None else (data.n_strata, n_bases)
    extra = {name: np.full(size, np.nan) for name, size in options.law.block_sizes(data).items()}
    return Params(np.full(data.x.shape[-1], np.nan), np.full(theta_shape, np.nan), extra)


def solver_named(name: str) -> type[Solver]:
    """Return the class of a solver, whose name may be in any case, and with or without the hyphen."""
    plain = name.lower().replace("_", "").replace("-", "")
    if plain == "lbfgs":
        # Optax takes a while to import.
        from jaxmpl.optimize.lbfgs import LBFGS

        return LBFGS
    standard_name = {"newton": "newton", "newtonmi": "newton-mi"}.get(plain, name)
    check_choice("solver", standard_name, SOLVERS, "or a solver")
    return Newton if plain == "newton" else NewtonMI


def in_precision(options: Options, dtype: jnp.dtype) -> Options:
    """Return the options in the precision of the data.

    Each λ keeps its own precision, since it can be too large for float32.
    """
    cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, options)
    if options.penalties is not None:
        cast = cast._replace(penalties=replace_fields(cast.penalties, smoothing=options.penalties.smoothing))
    return cast._replace(smoothing=options.smoothing)


def checked_knot_option(knots: Any) -> Any:
    """Return the option `knots` as `None`, as a number of interior knots, or as an array of all the knots."""
    if knots is None:
        return None
    if eqx.is_array(knots) and knots.ndim == 0 and not is_traced(knots):
        knots = knots.item()
    if not isinstance(knots, numbers.Number):
        return checked_knots(knots)
    if isinstance(knots, bool) or not isinstance(knots, numbers.Integral) or int(knots) < 0:
        raise DataError(f"`knots` must be the number of interior knots, or all the knots; not {knots!r}.")
    if int(knots) > MAX_KNOTS:
        raise DataError(f"{int(knots):,} interior knots were asked for; the limit is {MAX_KNOTS}.")
    return int(knots)


def subject_count(data: Observations) -> float:
    """Return the `n` behind the default number of knots.

    Whole weights are counts; other weights count once unless zero. The number of knots fixes array
    shapes, so traced weights cannot be consulted, and every row counts once.
    """
    if is_traced(data.weights):
        return data.left.shape[-1]
    weights = np.asarray(data.weights)
    if (weights == 1).all():
        return weights.shape[-1]
    return float(np.max(subjects_of_each(weights, judged_along=None)))


def subjects_of_each(weights: Any, judged_along: int | None = -1) -> Any:
    """Return the number of subjects in each data set of a batch, on the weights' own device.

    The weights are counts if all are whole along the axis `judged_along`, or along every axis if that is `None`.
    """
    xp = weights.__array_namespace__()
    is_count = xp.isfinite(weights) & (weights >= 0) & (weights == xp.round(weights))
    are_counts = xp.all(is_count, axis=judged_along, keepdims=True)
    return xp.sum(xp.where(are_counts, weights, weights != 0), axis=-1)


def with_default_knots(options: Options, n: float, strata: int) -> Options:
    """Fill in the number of knots, if the user left it open."""
    if options.knots is not None or not isinstance(options.basis, str):
        return options
    count = 0 if options.basis in PARAMETRIC else default_knot_count(n)
    if options.basis == LOG_SPLINE:
        wanted = 2 * default_knot_count(n / strata)
        allowed = MAX_BASELINE_COEFFICIENTS // strata - options.order - 1
        count = max(min(wanted, MOST_DEFAULT_KNOTS, allowed), 0)
    elif options.rule == "adaptive":
        # A penalty that can relax needs more knots to work with.
        count *= 2
    elif options.basis.startswith("gaussian"):
        # Few Gaussians cannot add up to a straight line without ripples.
        count = max(count, min(count + 2, 11))
    return options._replace(knots=count)


def basis_size(options: Options) -> int:
    """Return the number of basis functions that settled `options` will give."""
    if isinstance(options.basis, Basis):
        return options.basis.size
    if options.basis in PARAMETRIC:
        return PARAMETRIC[options.basis].n_parameters
    assert options.knots is not None
    # A count leaves out the two boundary knots.
    n_knots = options.knots + 2 if isinstance(options.knots, int) else len(options.knots)
    if options.basis.startswith("gaussian"):
        return n_knots
    if options.basis == "piecewise":
        return n_knots - 1
    n_splines = n_knots + options.order - 2
    if options.basis == LOG_SPLINE:
        return n_splines + 1
    return n_splines


def check_strata(count: int) -> None:
    """Raise `DataError` if there are too many strata."""
    if count > MAX_STRATA:
        raise DataError(
            f"There are {count:,} strata; the limit is {MAX_STRATA}. "
            "Each has a baseline of its own, so an identifier belongs in `cluster` or `frailty`."
        )


def check_size(data: Observations, options: Options) -> None:
    """Raise `DataError` if the options do not suit the data, or the fit would have too many parameters.

    The Newton equations are dense, so their cost grows with the cube of that number.
    """
    check_center(data)
    n_terms = data.x.shape[-1]
    limit = MAX_TERMS if options.penalties is None else MAX_PENALIZED_TERMS
    if n_terms > limit:
        raise DataError(f"`x` has {n_terms:,} columns; the limit is {limit:,}.")
    if options.penalties is not None:
        check_columns(options.penalties.supports, n_terms)
    check_strata(data.n_strata)
    options.law.check(data)
    if options.firth:
        check_firth(options.law, data)
    if options.law.has_covariates and data.law_x is not None and data.law_x.shape[-1] > MAX_TERMS:
        raise DataError(f"`{LAW_X}` has {data.law_x.shape[-1]:,} columns; the limit is {MAX_TERMS}.")
    if data.strata is not None and data.n_strata * basis_size(options) > MAX_BASELINE_COEFFICIENTS:
        raise DataError(
            f"{data.n_strata} strata of {basis_size(options)} basis functions each pass the limit of "
            f"{MAX_BASELINE_COEFFICIENTS:,} baseline coefficients. Use fewer knots or fewer strata."
        )
