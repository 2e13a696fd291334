"""This module locates the wrong term in a hand-written score or Hessian."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.analytic import appendix, penalized
from jaxmpl.basis.base import Basis
from jaxmpl.hazards.families import Family, checked_family
from jaxmpl.laws.log_likelihood import penalized_log_likelihood
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.observations import Observations, check_center, take_rows
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import lenient, replace_fields
from jaxmpl.runtime.errors import DataError

# A function that is to be checked returns an array. A score may also come as `Params`.
Derivative = Callable[[Params, Observations, Basis, float], ArrayLike | Params]

# This is the step of the finite differences, in standard errors.
_STEP = 1e-4

# A block whose entries are below this size, in standard errors, counts as zero.
_NEGLIGIBLE = 1e-2


@dataclass(frozen=True)
class DerivativeCheck:
    """A `DerivativeCheck` is the result of `check_derivatives`. It is true if all blocks agree; print it for the table.

    Attributes:
        errors: Indexed by `kind` and `block`. The columns `autodiff` and `finite_difference` hold the
            largest error against each, relative to the block's largest entry; `ok` says if both pass.
    """

    errors: pd.DataFrame

    @property
    def ok(self) -> bool:
        """This is true if every block agrees."""
        return bool(self.errors["ok"].all())

    @property
    def failures(self) -> list[tuple[str, str]]:
        """This lists the `(kind, block)` of each error. The kind `"all"` is listed only if no part explains it."""
        failed = self.errors.index[~self.errors["ok"]].tolist()
        explained_blocks = {block for kind, block in failed if kind != "all"}
        return [(kind, block) for kind, block in failed if kind != "all" or block not in explained_blocks]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        table = self.errors.to_string(float_format="{:.1e}".format)
        wrong = "; ".join(f"{block} in the {kind} term" for kind, block in self.failures)
        if wrong:
            return f"{table}\nWrong: {wrong}."
        return f"{table}\nAll blocks agree."


class _Values(NamedTuple):
    """A `_Values` is a score and a Hessian that one method gave, to be compared with another's."""

    score: np.ndarray
    hessian: np.ndarray


class _Term(NamedTuple):
    """A `_Term` is one part of the penalized log-likelihood, which is checked apart from the others.

    Attributes:
        kind: A kind of censoring, `"penalty"` or `"all"`.
        claimed: The derivatives of this part, by the functions that are being checked.
        data: Data that, with `smoothing`, make the penalized log-likelihood just this part.
        smoothing: The λ that goes with those data.
    """

    kind: str
    claimed: _Values
    data: Observations
    smoothing: float


class _Errors(NamedTuple):
    """An `_Errors` is a row of the table: the relative errors of one block against the two references."""

    autodiff: float
    finite_difference: float


@lenient
def check_derivatives(
    params: Params,
    data: Observations,
    basis: Basis,
    smoothing: float = 0.0,
    *,
    score: Derivative | None = None,
    hessian: Derivative | None = None,
    tolerance: float = 1e-8,
    difference_tolerance: float = 1e-4,
    family: str | Family = "hazards",
) -> DerivativeCheck:
    """Compare a score and a Hessian with autodiff and with central differences, in float64.

    Each function is called on the rows of one kind of censoring at a time, so it needs no notion of
    kinds. The penalty's term is its value at `smoothing` less its value at 0, and is checked only if
    `smoothing` is positive. For a basis of your own, the row `("basis", "integrals")` checks that its `integrals`
    are those of its `values`.

    Args:
        params, data, basis, smoothing: Where to differentiate the penalized log-likelihood.
        score, hessian: Functions of those four, ordered `β` then `θ`. The defaults are `jaxmpl.analytic`'s.
        tolerance, difference_tolerance: The relative errors allowed against autodiff and differences.
        family: The family of the likelihood. Your own `score` and `hessian` are not given it.
    """
    params, data, basis, family = jax.tree.map(_in_float64, (params, data, basis, checked_family(family)))
    penalized.refuse_extra(params)
    check_center(data)
    data = without_late_follow_up(data, basis)
    score = score or functools.partial(penalized.score, family=family)
    hessian = hessian or functools.partial(penalized.hessian, family=family)
    position = np.append(params.beta, params.theta)

    rows = {}
    with jax.enable_x64(True):
        units = _natural_units(position, data, basis, family)
        for term in _separate_terms(score, hessian, params, data, basis, float(smoothing)):
            errors_by_block = _errors_by_block(term, position, len(params.beta), units, basis, family)
            for block, block_errors in errors_by_block.items():
                rows[term.kind, block] = block_errors
        is_users_basis = type(basis).__module__.partition(".")[0] != "jaxmpl"
        if is_users_basis:
            rows["basis", "integrals"] = _integral_errors(basis)

    index = pd.MultiIndex.from_tuples(rows, names=["kind", "block"])
    errors = pd.DataFrame(list(rows.values()), index=index, columns=list(_Errors._fields))
    errors["ok"] = (errors["autodiff"] <= tolerance) & (errors["finite_difference"] <= difference_tolerance)
    return DerivativeCheck(errors=errors)


def _in_float64(leaf: object) -> object:
    if eqx.is_inexact_array(leaf):
        return np.asarray(leaf, float)
    return leaf


def _separate_terms(
    score: Derivative, hessian: Derivative, params: Params, data: Observations, basis: Basis, smoothing: float
) -> Iterator[_Term]:
    """Yield the term of each kind of censoring that occurs, then the penalty's if there is one, and then their sum."""
    size = np.size(params.beta) + np.size(params.theta)

    def evaluate(data: Observations, smoothing: float) -> _Values:
        claimed_score = score(params, data, basis, smoothing)
        claimed_hessian = hessian(params, data, basis, smoothing)
        if isinstance(claimed_score, Params):
            claimed_score = np.append(claimed_score.beta, claimed_score.theta)
        values = _Values(score=np.asarray(claimed_score), hessian=np.asarray(claimed_hessian))
        _check_shape("score", values.score, (size,))
        _check_shape("hessian", values.hessian, (size, size))
        return values

    for kind, chosen in appendix.rows_of_kind(data).items():
        if np.any(chosen & (data.weights != 0)):
            claimed = evaluate(take_rows(data, np.asarray(chosen)), 0.0)
            # The references take weights of zero instead, which keeps one shape to compile.
            only_this_kind = replace_fields(data, weights=np.where(chosen, data.weights, 0))
            yield _Term(kind=kind, claimed=claimed, data=only_this_kind, smoothing=0.0)

    total = evaluate(data, smoothing)
    if smoothing:
        unpenalized = evaluate(data, 0.0)
        claimed = _Values(score=total.score - unpenalized.score, hessian=total.hessian - unpenalized.hessian)
        no_rows = replace_fields(data, weights=np.zeros_like(data.weights))
        yield _Term(kind="penalty", claimed=claimed, data=no_rows, smoothing=smoothing)
    yield _Term(kind="all", claimed=total, data=data, smoothing=smoothing)


def _check_shape(name: str, value: np.ndarray, shape: tuple[int, ...]) -> None:
    if value.shape != shape:
        raise DataError(f"`{name}` returned shape {value.shape}, but must return {shape}: β, then θ.")


def _errors_by_block(
    term: _Term, position: np.ndarray, n_beta: int, units: np.ndarray, basis: Basis, family: Family
) -> dict[str, _Errors]:
    """Return the errors in each block of one term's score and Hessian. A block with no entries is left out."""
    automatic, differences = _references(position, _STEP * units, term.data, basis, term.smoothing, family)
    score_floor = _NEGLIGIBLE
    if term.smoothing:
        # A large penalty's gradient is a difference of huge terms, which no one can form more exactly.
        score_floor += 1e-6 * np.max(np.abs(automatic.hessian) @ np.abs(position) * units)

    automatic_blocks = _scaled_blocks(automatic, n_beta, units)
    difference_blocks = _scaled_blocks(differences, n_beta, units)
    errors = {}
    for block, claimed in _scaled_blocks(term.claimed, n_beta, units).items():
        if claimed.size == 0:
            continue
        floor = score_floor if block in ("beta", "theta") else _NEGLIGIBLE
        errors[block] = _Errors(
            autodiff=_relative_error(claimed, automatic_blocks[block], floor),
            finite_difference=_relative_error(claimed, difference_blocks[block], floor),
        )
    return errors


def _scaled_blocks(values: _Values, n_beta: int, units: np.ndarray) -> dict[str, np.ndarray]:
    """Return the entries of each block in natural units. The mixed block has those from both sides of the diagonal."""
    score = values.score * units
    hessian = values.hessian * np.outer(units, units)
    is_beta = np.arange(len(units)) < n_beta
    return {
        "beta": score[:n_beta],
        "theta": score[n_beta:],
        "beta_beta": hessian[:n_beta, :n_beta],
        "beta_theta": hessian[np.not_equal.outer(is_beta, is_beta)],
        "theta_theta": hessian[n_beta:, n_beta:],
    }


def _relative_error(claimed: np.ndarray, reference: np.ndarray, floor: float) -> float:
    """Return the largest error, relative to the reference's largest entry or to `floor` if that is larger."""
    largest_error = np.max(np.abs(claimed - reference))
    scale = max(np.max(np.abs(reference)), floor)
    return float(largest_error / scale)


def _natural_units(position: np.ndarray, data: Observations, basis: Basis, family: Family) -> np.ndarray:
    """Return about one standard error of each parameter, so that errors and steps do not depend on units."""
    automatic, _ = _references(position, np.ones_like(position), data, basis, 0.0, family)
    if not np.isfinite(automatic.score).all():
        raise DataError("The log-likelihood is not finite at `params`: a row is impossible, or has zero hazard.")

    n_beta = data.x.shape[1]
    theta = position[n_beta:]
    theta_sizes = np.full(len(theta), theta.max())
    if basis.on_log_scale:
        # A step must not take a `θ` through zero, where its logarithm ends.
        theta_sizes = np.where(theta > 0, theta, theta_sizes)
    typical_sizes = np.append(np.ones(n_beta), theta_sizes)

    # A `β` that has curvature needs no other scale. Any other unit is at most the parameter's typical size.
    curvature = np.abs(np.diagonal(automatic.hessian))
    is_beta = np.arange(len(position)) < n_beta
    added_curvature = np.where(is_beta & (curvature > 0), 0, typical_sizes**-2)
    return 1 / np.sqrt(added_curvature + curvature)


def _references(
    position: np.ndarray, steps: np.ndarray, data: Observations, basis: Basis, smoothing: float, family: Family
) -> tuple[_Values, _Values]:
    """Return the derivatives by autodiff and by central differences, as NumPy arrays."""
    # As an array, λ is traced, so that each value of it does not compile a program of its own.
    return jax.device_get(_compiled_references(position, steps, data, basis, np.asarray(smoothing), family))


@eqx.filter_jit
def _compiled_references(
    position: np.ndarray, steps: np.ndarray, data: Observations, basis: Basis, smoothing: np.ndarray, family: Family
) -> tuple[_Values, _Values]:
    """Return the score and Hessian by autodiff; and then by differences of the value, and of the automatic score."""
    n_beta = data.x.shape[1]

    def objective(position: jax.Array) -> jax.Array:
        params = Params(beta=position[:n_beta], theta=position[n_beta:])
        return penalized_log_likelihood(params, data, basis, smoothing, family)

    # The first axis has the step forward and the step back, and the second has the parameter that is moved.
    shifted = position + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    values, scores = jax.vmap(jax.vmap(jax.value_and_grad(objective)))(shifted)
    differences = _Values(
        score=(values[0] - values[1]) / (2 * steps),
        hessian=(scores[0] - scores[1]) / (2 * steps[:, None]),
    )
    automatic = _Values(score=jax.grad(objective)(position), hessian=jax.hessian(objective)(position))
    return automatic, differences


def _integral_errors(basis: Basis) -> _Errors:
    """Return how far a basis's `integrals` are from those of its `values`.

    The slope of `Ψ` is compared with `ψ`. The rise of `Ψ` is compared with a quadrature of `ψ`, which sees steps in it.
    """
    # The span between two knots is cut into 64 panels, each with a Gauss-Legendre rule.
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.unique(np.linspace(basis.breaks()[:-1], basis.breaks()[1:], 65))
    half_widths = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
    values, slopes, integrals_at_edges = jax.device_get(_evaluate_basis(basis, times, edges))

    values_by_panel = values.reshape(len(half_widths), len(nodes), -1)
    panel_areas = np.einsum("pn,pnb->pb", half_widths * weights, values_by_panel)
    rises = integrals_at_edges[1:] - integrals_at_edges[0]
    return _Errors(
        autodiff=_error_by_function(slopes, values),
        finite_difference=_error_by_function(rises, np.cumsum(panel_areas, axis=0)),
    )


@eqx.filter_jit
def _evaluate_basis(basis: Basis, times: np.ndarray, edges: np.ndarray) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return `ψ` and the slope of `Ψ` at the `times`, and `Ψ` at the `edges`."""
    values = basis.values(times)
    _, slopes = jax.jvp(basis.integrals, (times,), (jnp.ones_like(times),))
    return values, slopes, basis.integrals(edges)


def _error_by_function(claimed: np.ndarray, reference: np.ndarray) -> float:
    """Return the largest error in any basis function, which is a column, relative to that function's largest value."""
    scales = np.maximum(np.abs(reference).max(axis=0), 1e-300)
    return np.max(np.abs(claimed - reference) / scales)
