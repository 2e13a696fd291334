"""The interface that every basis provides, and the terms of the likelihood that are built from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmpl.basis.quadrature import gram_root
from jaxmpl.runtime.arrays import as_float, is_traced, lenient, nonnegative, reciprocal
from jaxmpl.runtime.errors import DataError

MAX_KNOTS = 200


def checked_knots(knots: Any) -> Any:
    """Return the knots as a floating-point array. Concrete ones must be finite and increasing."""
    knots = as_float(knots, "knots")
    if knots.ndim != 1 or len(knots) < 2:
        raise DataError("`knots` must list at least two times: the boundaries and any between them.")
    if len(knots) > MAX_KNOTS + 2:
        raise DataError(f"{len(knots):,} knots were given; the limit is {MAX_KNOTS} interior knots.")
    if is_traced(knots):
        return knots
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise DataError(f"`knots` must be finite, sorted and distinct, but are {knots.tolist()}.")
    return knots


class Basis(eqx.Module):
    """A basis is a set of non-negative functions `ψ` on `[knots[0], knots[-1]]`. The baseline hazard is `ψ(t)·θ`.

    A subclass defines `values` and `integrals`, and may assume that `t` lies between the boundary
    knots. Its penalty is `∫ ψ''ψ''ᵀ`, by autodiff and quadrature, unless it defines `roughness_root`.

    `roughness_weights`, if any, multiply the penalty on each knot interval. `smoothing="adaptive"` sets them.
    """

    knots: Float[Array, " knots"] = eqx.field(converter=checked_knots)
    roughness_weights: Float[Array, " intervals"] | None = eqx.field(default=None, kw_only=True)

    # If this is true, the penalty is on the logarithms of `θ * heights()`, and not on `θ`.
    on_log_scale: ClassVar[bool] = False
    # The rule for λ adds this to the roughness, so that it never takes a curve to be perfectly smooth.
    least_roughness: ClassVar[float] = 0.0
    # If this is true, the functions depend on `θ`, may be negative, and go on beyond the knots.
    is_parametric: ClassVar[bool] = False

    @abc.abstractmethod
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        """Return `ψ(t)`, the value of each function at each time."""

    @abc.abstractmethod
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        """Return `Ψ(t)`, the integral of each function from the first knot to each time."""

    @property
    def size(self) -> int:
        """The basis has this many functions."""
        in_jax = jax.tree.map(jnp.asarray, self)
        return jax.eval_shape(lambda: in_jax.values(in_jax.knots[0])).shape[-1]

    @property
    @lenient
    def nullity(self) -> int:
        """This many shapes cost no penalty. It is `k` in the REML rule."""
        if not has_own_penalty(self):
            return self.size - jax.eval_shape(self.roughness_root).shape[0]

        # The rows of a user's root need not be independent. Its columns and rows are scaled before they are counted.
        root = jax.lax.stop_gradient(self.roughness_root())
        for axis in (0, 1):
            root *= reciprocal(jnp.max(jnp.abs(root), axis=axis, keepdims=True, initial=0))
        if root.size == 0:
            return self.size
        rank: Any = jnp.linalg.matrix_rank(root)
        if is_traced(rank):
            # Under `jit`, the nullity is a placeholder too.
            return self.size - rank
        return self.size - int(rank)

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        """Return a matrix `L` with `R = L'L`. The engine never forms `R`, whose products cancel badly."""
        return gram_root(weighted(self, self._curvatures), jnp.asarray(self.knots), nodes=16)

    @lenient
    def roughness(self) -> Float[Array, "bases bases"]:
        """Return `R`, the matrix of the penalty `w'Rw`.

        `w` is `penalized(θ)`. That is `θ` itself, or for the default basis the logarithms of the heights.
        """
        root = self.roughness_root()
        return root.T @ root

    def breaks(self) -> np.ndarray:
        """Return the times between which every function is smooth, as an array on the host."""
        return np.asarray(self.landmarks)

    @property
    def landmarks(self) -> Float[Array, " landmarks"]:
        """These times, from the first knot to the last, are closest where the hazard can bend the most."""
        return self.knots

    def at(self, theta: ArrayLike) -> Self:
        """Return the functions that go with `θ`, which has a row for each stratum. Only parametric ones differ."""
        return self

    def in_strata(self, strata: ArrayLike | None) -> Self:
        """Return those of the functions from `at` that suit times in these strata, or for `None` in the only one."""
        return self

    def heights(self) -> Float[Array, " bases"]:
        """Return the height of the hazard for each unit of a `θ`, or zero if that `θ` is not penalized.

        Only a basis that is `on_log_scale` defines this.
        """
        raise NotImplementedError

    def penalized(self, theta: Float[Array, "strata bases"]) -> Float[Array, "strata bases"]:
        """Return the values that `roughness_root` multiplies. A stratum with no hazard at all is not rough."""
        if not self.on_log_scale:
            return theta
        has_hazard = jnp.any(theta > 0, axis=1, keepdims=True)
        is_counted = (self.heights() > 0) & has_hazard
        return jnp.log(jnp.where(is_counted, theta * self.heights(), 1))

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"]) -> Float[Array, "bases *times"]:
        """Return `Ψ(t)` at the times that are marked `integrated`, and `ψ(t)` at the others."""
        integrals = jnp.moveaxis(self.integrals(t), -1, 0)
        values = jnp.moveaxis(self.values(t), -1, 0)
        return jnp.where(integrated, integrals, values)

    def _curvatures(self, t: Float[Array, " times"]) -> Float[Array, "times bases"]:
        """Return `ψ''(t)`, by autodiff."""

        def slopes(t: Array) -> Array:
            return jax.jvp(self.values, (t,), (jnp.ones_like(t),))[1]

        return jax.jvp(slopes, (t,), (jnp.ones_like(t),))[1]


def has_own_penalty(basis: Basis) -> bool:
    """Return whether the basis's `roughness_root` is defined by a user's class."""
    package = type(basis).roughness_root.__module__.partition(".")[0]
    return package != "jaxmpl"


def is_penalized(size: int, nullity: int | Array) -> bool:
    """Return whether a basis has anything to smooth. If its nullity is traced, it is taken to have."""
    return is_traced(nullity) or bool(size > nullity)


def weighted(basis: Basis, functions: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the `functions` of a vector of times, multiplied by the square root of the roughness weight at each."""
    if basis.roughness_weights is None:
        return functions
    root_weights = jnp.sqrt(basis.roughness_weights)

    def weighted_functions(t: Array) -> Array:
        interval = jnp.sum(t[:, None] > basis.knots[1:-1], axis=1)
        return functions(t) * root_weights[interval, None]

    return weighted_functions


def weighted_at_knots(basis: Basis, contrasts: Float[Array, "interior bases"]) -> Float[Array, "interior bases"]:
    """Weight the contrast at each interior knot by the geometric mean of the roughness weights on its two sides."""
    weights = basis.roughness_weights
    if weights is None:
        return contrasts
    # A contrast is squared in the penalty, so it takes the square root of that mean.
    root_weights = (weights[:-1] * weights[1:]) ** 0.25
    return contrasts * root_weights[:, None]


def as_column(vector: Array, t: ArrayLike) -> Array:
    """Return `vector` with axes added at its end, so that it broadcasts against the times."""
    return vector.reshape(vector.shape + (1,) * jnp.ndim(t))


# The functions below keep the times on the last axis, where a CPU vectorizes them, in derivatives too.


def hazard_terms(basis: Basis, t: Float[Array, "*times"]) -> Float[Array, "bases *times"]:
    """Return `ψ(t)` at any time. It is zero before the first knot, and held at its last value after the last."""
    values = jnp.moveaxis(basis.values(_clip_to_knots(basis, t)), -1, 0)
    return jnp.where(t < basis.knots[0], 0, values)


def cumulative_terms(basis: Basis, t: Float[Array, "*times"]) -> Float[Array, "bases *times"]:
    """Return the integral of `hazard_terms` from time 0 to `t`."""
    integrals = jnp.moveaxis(basis.integrals(_clip_to_knots(basis, t)), -1, 0)
    return _from_time_zero(basis, t, integrals)


def event_terms(
    basis: Basis, left: Float[Array, " rows"], right: Float[Array, " rows"], to_left: Float[Array, "bases rows"]
) -> Float[Array, "bases rows"]:
    """Return `Ψ(right) - Ψ(left)`, accurate however narrow the interval, or `ψ(left)` where the two times are equal.

    `to_left` is `Ψ(left)`, which the caller has already.
    """
    width = right - left
    is_exact = width == 0
    knots = jnp.asarray(basis.knots)[:, None]
    # Below this width the midpoint rule errs less than the subtraction cancels.
    scale_of_bends = right if basis.is_parametric else jnp.min(jnp.diff(basis.knots))
    is_narrow = width < jnp.finfo(width.dtype).eps ** (1 / 3) * scale_of_bends
    # The midpoint rule would miss a step at a knot.
    holds_a_knot = jnp.any((left < knots) & (knots < right), axis=0)
    uses_midpoint = is_exact | (is_narrow & ~holds_a_knot)

    # Each row needs `ψ` or `Ψ` at just one time, and the two share most of their arithmetic.
    t = jnp.where(uses_midpoint, left + width / 2, right)
    terms = basis._values_or_integrals(_clip_to_knots(basis, t), ~uses_midpoint)
    by_midpoint = jnp.where(t < basis.knots[0], 0, terms) * jnp.where(is_exact, 1, width)
    by_subtraction = _from_time_zero(basis, t, terms) - to_left
    return as_rise(basis, jnp.where(uses_midpoint, by_midpoint, by_subtraction))


def as_rise(basis: Basis, difference: Array) -> Array:
    """Return a difference of two integrals, without the negative values that only rounding can have caused."""
    if basis.is_parametric:
        return difference
    return np.maximum(difference, 0) if isinstance(difference, np.ndarray) else nonnegative(difference)


def rise_terms(basis: Basis, start: Array, stop: Array) -> Float[Array, "bases *times"]:
    """Return `Ψ(stop) - Ψ(start)`."""
    return as_rise(basis, cumulative_terms(basis, stop) - cumulative_terms(basis, start))


def _from_time_zero(basis: Basis, t: Array, integrals: Float[Array, "bases *times"]) -> Float[Array, "bases *times"]:
    """Turn the `integrals` within the knots into integrals from time 0 to `t`, which may lie beyond the last knot."""
    if basis.is_parametric:
        return integrals
    last = basis.knots[-1]
    zero = jnp.zeros((), jnp.result_type(last))
    before_zero = basis.integrals(_clip_to_knots(basis, zero))
    within_knots = integrals - as_column(before_zero, t)
    time_beyond = jnp.where(t > last, t - last, 0)
    return within_knots + time_beyond * as_column(basis.values(last), t)


def _clip_to_knots(basis: Basis, t: Array) -> Array:
    if basis.is_parametric:
        return t
    first = basis.knots[0]
    last = basis.knots[-1]
    # jnp.clip would halve the derivative at a boundary knot, which is often an observed time.
    return jnp.where(t < first, first, jnp.where(t > last, last, t))
