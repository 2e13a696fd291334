"""A fit's basis and family, evaluated for NumPy in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.basis.base import Basis, cumulative_terms, hazard_terms
from jaxmpl.engine.size_classes import for_evaluation
from jaxmpl.likelihood.families import Family, is_linear
from jaxmpl.runtime.tiers import Tiered

# Each function always takes this many values, so that one compiled program serves every call.
_TIMES_AT_ONCE, _VALUES_AT_ONCE = 512, 4096


class CurveTerms(NamedTuple):
    """A row for each time, to be multiplied by `θ`: `ψ`, and its `integral` since the time `given`.

    `before` is one row, the integral up to that time, if there is one.
    """

    psi: np.ndarray
    integral: np.ndarray
    before: np.ndarray | None = None


class Transformed(NamedTuple):
    """`G(u) - G(start)`, `G'(u)`, `G''(u)` and `G'(start)`."""

    cumulative: np.ndarray
    slope: np.ndarray | float
    bend: np.ndarray | float
    start_slope: np.ndarray | float


def basis_at(basis: Basis, times: np.ndarray, given: float | None = None) -> CurveTerms:
    """There is no hazard before `given`."""
    times = np.append(times, given or 0.0)
    wide = for_evaluation(basis)
    real = slice(len(basis.knots) - len(wide.knots) or None)
    psi, integral = (part[:, real] for part in in_parts_of(_both_terms, _TIMES_AT_ONCE, wide, times))
    at_risk, before = (times >= times[-1])[:-1, None], integral[-1:]
    return CurveTerms(psi[:-1] * at_risk, np.maximum(integral[:-1] - before, 0) * at_risk, before if given else None)


def family_at(family: Family, start: np.ndarray | float, rise: np.ndarray) -> Transformed:
    """At `u = start + rise`."""
    if is_linear(family):
        return Transformed(rise, 1.0, 0.0, 1.0)
    return Transformed(*in_parts_of(_transformed, _VALUES_AT_ONCE, family, start, rise))


def rise_for(family: Family, start: np.ndarray | float, cumulative: np.ndarray) -> np.ndarray:
    """The `rise` at which `family_at` gives this cumulative hazard."""
    return cumulative if is_linear(family) else in_parts_of(_rise, _VALUES_AT_ONCE, family, start, cumulative)[0]


def relative_risk(family: Family, eta: np.ndarray) -> np.ndarray:
    """`exp(η)`. In other families it is kept where its powers, which their derivatives are, stay in range."""
    return np.exp(np.minimum(eta, 600) if is_linear(family) else np.clip(eta, -200, 200))


@Tiered
def _both_terms(basis: Basis, times: jax.Array) -> tuple[jax.Array, ...]:
    return hazard_terms(basis, times).T, cumulative_terms(basis, times).T


@Tiered
def _transformed(family: Family, start: jax.Array, rise: jax.Array) -> tuple[jax.Array, ...]:
    slope, bend = jax.jvp(family.slope, (start + rise,), (jnp.ones_like(rise),))
    return family.increment(start, rise), slope, bend, family.slope(start)


@Tiered
def _rise(family: Family, start: jax.Array, cumulative: jax.Array) -> tuple[jax.Array, ...]:
    return (family.inverse(family.transform(start) + cumulative) - start,)


def in_parts_of(function: Callable[..., tuple[Any, ...]], length: int, first: Any, *arrays: Any) -> list[np.ndarray]:
    """`function(first, *arrays)` for each element of the arrays, broadcast together."""
    arrays = np.broadcast_arrays(*arrays)
    shape, size = arrays[0].shape, arrays[0].size
    parts = (np.pad(array.ravel(), (0, -size % length if size else length)).reshape(-1, length) for array in arrays)
    with jax.enable_x64(True):
        found = [function(first, *part) for part in zip(*parts, strict=True)]
    return [np.concatenate(same)[:size].reshape(shape + same[0].shape[1:]) for same in zip(*found, strict=True)]
