"""A fit's basis and law, which are written in JAX, evaluated on NumPy arrays of any length in float64."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxmpl.basis.base import Basis, cumulative_terms, hazard_terms
from jaxmpl.basis.parametric import Parametric
from jaxmpl.hazards.transition import Scalars, piece_integral
from jaxmpl.inference.predictions.linearized import Linearized, chained
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.running.padding import for_evaluation
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.padding import elementwise, in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

# A function is only ever given so many values, so that two programs serve every call.
ROW_LENGTHS = (1024, 16384)
VALUE_LENGTHS = (1024, 32768)
_TIME_LENGTHS = (512, 8192)


class BasisTerms(NamedTuple):
    """These are `ψ` and its `integral` from time 0, with the functions on a further axis."""

    psi: np.ndarray
    integral: np.ndarray


class Curve(NamedTuple):
    """This is one of a law's curves, with the `scalars` that it is a function of, and its `slopes` in them."""

    linearized: Linearized
    scalars: Mapping[str, Linearized]
    slopes: Mapping[str, np.ndarray]


def basis_at(basis: Basis, times: np.ndarray) -> BasisTerms:
    """Evaluate a basis at an array of times. Any `ratio` of a parametric one is broadcast with them."""
    if isinstance(basis, Parametric):
        evaluate = functools.partial(_parametric_terms, replace_fields(basis, ratio=None))
        return BasisTerms(*elementwise(evaluate, (np.asarray(times, float), basis.ratio), _TIME_LENGTHS))
    wide, real = for_evaluation(basis)
    psi, integral = elementwise(functools.partial(_basis_terms, wide), np.asarray(times, float), _TIME_LENGTHS)
    return BasisTerms(psi[..., real], integral[..., real])


def baselines_at(basis: Basis, thetas: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return `H0` at a vector of times, with a row for each of the `thetas`."""
    of_each = basis.at(thetas).in_strata(np.arange(len(thetas))[:, None])
    return np.squeeze(basis_at(of_each, times[None]).integral @ thetas[..., None], -1)


def basis_at_repeated(basis: Basis, times: np.ndarray) -> BasisTerms:
    """Do the same for times of which many are equal."""
    if basis.is_parametric:
        return basis_at(basis, times)
    distinct, places = np.unique(times, return_inverse=True)
    psi, integral = basis_at(basis, distinct)
    places = places.reshape(times.shape)
    return BasisTerms(psi[places], integral[places])


def curve_at(
    law: Law,
    kind: str,
    scalars: Mapping[str, Linearized],
    start: ArrayLike,
    end: ArrayLike,
    lengths: tuple[int, ...] = VALUE_LENGTHS,
) -> Curve:
    """Evaluate `law.curve`, with its gradient if the scalars have theirs."""
    with_slopes = any(scalar.terms for scalar in scalars.values())
    evaluate = functools.partial(_curve, replace_fields(law, shapes=None), kind, with_slopes)
    values = {name: scalar.value for name, scalar in scalars.items()}
    times = np.asarray(start, float), np.asarray(end, float)
    value, slopes = elementwise(evaluate, (values, times), lengths)
    if kind == "density":
        # Where survival has underflowed, an enormous hazard would make these NaN.
        slopes = {name: np.where(np.isnan(slope) & (value == 0), 0, slope) for name, slope in slopes.items()}
    return Curve(chained(value, slopes, scalars), scalars, slopes)


def curve_values(law: Law, kind: str, scalars: Mapping[str, ArrayLike], start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """Evaluate `law.curve` on plain arrays, by one program whatever their size."""
    constants = {name: Linearized(np.asarray(values, float)) for name, values in scalars.items()}
    return curve_at(law, kind, constants, start, end, lengths=(4096,)).linearized.value


def integral_of_piece(eta: Linearized, mass: Linearized) -> Linearized:
    """Evaluate `piece_integral`, with its gradient if the arguments have theirs."""
    if not mass.terms:
        return Linearized(np.asarray(piece_integral(typed_as_jax(eta.value), typed_as_jax(mass.value))))
    value, slopes = elementwise(_piece, {"eta": eta.value, "mass": mass.value}, VALUE_LENGTHS)
    return chained(value, slopes, {"eta": eta, "mass": mass})


def further_design(law: Law, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
    """Evaluate `law.columns` and `law.marks` on rows that have no history. The results are in NumPy."""
    if not law.adds_to_design:
        return {}, {}
    evaluate = functools.partial(_further_design, replace_fields(law, shapes=None))
    return in_fixed_lengths(evaluate, rows, ROW_LENGTHS)


def with_slopes(function: Callable[[Scalars], Array], scalars: Scalars) -> tuple[Array, Scalars]:
    """Return an elementwise function of some scalars, and its derivative in each."""
    value, pullback = jax.vjp(function, scalars)
    (slopes,) = pullback(jnp.ones_like(value))
    return value, slopes


@Tiered
def _basis_terms(basis: Basis, times: Array) -> tuple[Array, Array]:
    return hazard_terms(basis, times).T, cumulative_terms(basis, times).T


@Tiered
def _parametric_terms(basis: Parametric, arguments: tuple[Array, Array | None]) -> tuple[Array, Array]:
    times, ratio = arguments
    basis = replace_fields(basis, ratio=ratio)
    return hazard_terms(basis, times).T, cumulative_terms(basis, times).T


@Tiered
def _curve(
    law: Law, kind: str, wants_slopes: bool, arguments: tuple[Scalars, tuple[Array, Array]]
) -> tuple[Array, Scalars]:
    scalars, (start, end) = arguments
    curve = functools.partial(law.curve, kind, start=start, end=end)
    return with_slopes(curve, scalars) if wants_slopes else (curve(scalars), {})


@Tiered
def _piece(scalars: Scalars) -> tuple[Array, Scalars]:
    return with_slopes(lambda scalars: piece_integral(**scalars), scalars)


@Tiered
def _further_design(law: Law, rows: Rows) -> tuple[dict[str, Array], dict[str, Array]]:
    return law.columns(rows), law.marks(rows)
