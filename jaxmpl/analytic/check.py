"""Locating the wrong term in a hand-written score or Hessian."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmpl.analytic import appendix, penalized
from jaxmpl.basis.base import Basis
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.families import Family, checked_family
from jaxmpl.likelihood.log_likelihood import penalized_log_likelihood
from jaxmpl.likelihood.observations import Observations, check_center
from jaxmpl.likelihood.padding import take_rows
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import lenient, replace_fields
from jaxmpl.runtime.errors import DataError

Derivative = Callable[[Params, Observations, Basis, float], Any]

# The finite-difference step, and the size below which a block counts as zero; both in standard errors.
_STEP, _NEGLIGIBLE = 1e-4, 1e-2


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of `check_derivatives`. It is true if every block agrees; print it for the table.

    Attributes:
        errors: Indexed by `kind` and `block`. The columns `autodiff` and `finite_difference` hold the
            largest error against each, relative to the block's largest entry; `ok` says if both pass.
    """

    errors: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether every block agrees."""
        return bool(self.errors["ok"].all())

    @property
    def failures(self) -> list[tuple[str, str]]:
        """The `(kind, block)` of each error. The kind `"all"` is listed only if no part explains it."""
        failed = self.errors.index[~self.errors["ok"]].tolist()
        explained = {block for kind, block in failed if kind != "all"}
        return [(kind, block) for kind, block in failed if kind != "all" or block not in explained]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        wrong = "; ".join(f"{block} in the {kind} term" for kind, block in self.failures)
        verdict = f"Wrong: {wrong}." if wrong else "All blocks agree."
        return f"{self.errors.to_string(float_format='{:.1e}'.format)}\n{verdict}"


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
        family: That of the likelihood. Your own `score` and `hessian` are not given it.
    """
    params, data, basis, family = jax.tree.map(_in_float64, (params, data, basis, checked_family(family)))
    penalized.refuse_extra(params)
    check_center(data)
    data = without_late_follow_up(data, basis)
    ours = [functools.partial(function, family=family) for function in (penalized.score, penalized.hessian)]
    given = (score or ours[0], hessian or ours[1])
    position, terms = np.append(params.beta, params.theta), len(params.beta)
    blocks = {
        "beta": np.s_[:terms],
        "theta": np.s_[terms:],
        "beta_beta": np.s_[:terms, :terms],
        "beta_theta": np.not_equal.outer(*[np.arange(len(position)) < terms] * 2),
        "theta_theta": np.s_[terms:, terms:],
    }
    rows = {}
    with jax.enable_x64(True):
        unit = _natural_units(position, data, basis, family)
        units = (unit, np.outer(unit, unit))
        for kind, found, used, value in _parts(given, params, data, basis, float(smoothing)):
            automatic, differences = jax.device_get(_references(position, _STEP * unit, used, basis, value, family))
            # A large penalty's gradient is a difference of huge terms, which no one can form more exactly.
            cancelled = 1e-6 * np.max(np.abs(automatic[1]) @ np.abs(position) * unit) if value else 0
            for block, part in blocks.items():
                order = int("_" in block)
                floor = _NEGLIGIBLE + (0 if order else cancelled)
                scaled = [(values[order] * units[order])[part] for values in (found, automatic, differences)]
                if scaled[0].size:
                    rows[kind, block] = [_relative_error(scaled[0], reference, floor) for reference in scaled[1:]]
        if type(basis).__module__.partition(".")[0] != "jaxmpl":
            rows["basis", "integrals"] = _integral_errors(basis)
    index = pd.MultiIndex.from_tuples(rows, names=["kind", "block"])
    errors = pd.DataFrame(list(rows.values()), index, ["autodiff", "finite_difference"])
    errors["ok"] = (errors["autodiff"] <= tolerance) & (errors["finite_difference"] <= difference_tolerance)
    return DerivativeCheck(errors)


def _integral_errors(basis: Basis) -> list[float]:
    """Against each function's largest: of the slope of `Ψ`, and of its rise between knots, which sees steps in it."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.unique(np.linspace(basis.breaks()[:-1], basis.breaks()[1:], 65))
    half = np.diff(edges)[:, None] / 2
    values, slopes, at_edges = jax.device_get(
        _basis_terms(basis, (edges[:-1, None] + half * (1 + nodes)).ravel(), edges)
    )
    areas = np.cumsum(np.einsum("pn,pnb->pb", half * weights, values.reshape(len(half), len(nodes), -1)), axis=0)
    pairs = (slopes, values), (at_edges[1:] - at_edges[0], areas)
    return [np.max(np.abs(found - truth) / np.maximum(np.abs(truth).max(axis=0), 1e-300)) for found, truth in pairs]


@eqx.filter_jit
def _basis_terms(basis: Basis, times: Any, edges: Any) -> tuple[jax.Array, ...]:
    return basis.values(times), jax.jvp(basis.integrals, (times,), (jnp.ones_like(times),))[1], basis.integrals(edges)


def _in_float64(leaf: Any) -> Any:
    return np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf


def _parts(
    given: tuple[Derivative, Derivative], params: Params, data: Observations, basis: Basis, smoothing: float
) -> Iterator[tuple[str, list[np.ndarray], Observations, float]]:
    """Each term's name, the given derivatives of it, and the data and λ that isolate it."""
    size = np.size(params.beta) + np.size(params.theta)

    def evaluate(data: Observations, smoothing: float) -> list[np.ndarray]:
        score, hessian = (function(params, data, basis, smoothing) for function in given)
        values = [np.append(score.beta, score.theta) if isinstance(score, Params) else np.asarray(score)]
        values.append(np.asarray(hessian))
        for name, value, shape in zip(("score", "hessian"), values, ((size,), (size, size)), strict=True):
            if value.shape != shape:
                raise DataError(f"`{name}` returned shape {value.shape}, but must return {shape}: β, then θ.")
        return values

    for kind, chosen in appendix.rows_of_kind(data).items():
        if np.any(chosen & (data.weights != 0)):
            # The references take weights of zero instead, which keeps one shape to compile.
            isolated = replace_fields(data, weights=np.where(chosen, data.weights, 0))
            yield kind, evaluate(take_rows(data, np.asarray(chosen)), 0.0), isolated, 0.0
    whole = evaluate(data, smoothing)
    if smoothing:
        found = [with_it - without for with_it, without in zip(whole, evaluate(data, 0.0), strict=True)]
        yield "penalty", found, replace_fields(data, weights=np.zeros_like(data.weights)), smoothing
    yield "all", whole, data, smoothing


def _natural_units(position: np.ndarray, data: Observations, basis: Basis, family: Family) -> np.ndarray:
    """About one standard error of each parameter, so that errors and steps do not depend on units."""
    (score, hessian), _ = jax.device_get(_references(position, np.ones_like(position), data, basis, 0.0, family))
    if not np.isfinite(score).all():
        raise DataError("The log-likelihood is not finite at `params`: a row is impossible, or has zero hazard.")
    terms = data.x.shape[1]
    natural = np.append(np.ones(terms), np.full(len(position) - terms, position[terms:].max()))
    if basis.on_log_scale:
        # A step must not take a `θ` through zero, where its logarithm ends.
        natural[terms:] = np.where(position[terms:] > 0, position[terms:], natural[terms:])
    curvature = np.abs(np.diagonal(hessian))
    return 1 / np.sqrt(np.where((np.arange(len(position)) < terms) & (curvature > 0), 0, natural**-2) + curvature)


def _references(position: Any, steps: Any, data: Observations, basis: Basis, smoothing: float, family: Family) -> tuple:
    return _compiled_references(position, steps, data, basis, np.asarray(smoothing), family)


@eqx.filter_jit
def _compiled_references(
    position: Any, steps: Any, data: Observations, basis: Basis, smoothing: Any, family: Family
) -> tuple:
    """Score and Hessian by autodiff; then by differences of the value, and of the automatic score."""
    terms = data.x.shape[1]

    def objective(position: jax.Array) -> jax.Array:
        return penalized_log_likelihood(Params(position[:terms], position[terms:]), data, basis, smoothing, family)

    shifted = position + jnp.stack([jnp.diag(steps), -jnp.diag(steps)])
    values, scores = jax.vmap(jax.vmap(jax.value_and_grad(objective)))(shifted)
    differences = (values[0] - values[1]) / (2 * steps), (scores[0] - scores[1]) / (2 * steps[:, None])
    return (jax.grad(objective)(position), jax.hessian(objective)(position)), differences


def _relative_error(found: np.ndarray, reference: np.ndarray, floor: float) -> float:
    return float(np.max(np.abs(found - reference)) / max(np.max(np.abs(reference)), floor))
