"""What every basis provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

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
    """The knots as a floating-point array; concrete ones must be finite and increasing."""
    knots = as_float(knots, "knots")
    if knots.ndim != 1 or len(knots) < 2:
        raise DataError("`knots` must list at least two times: the boundaries and any between them.")
    if len(knots) > MAX_KNOTS + 2:
        raise DataError(f"{len(knots):,} knots were given; the limit is {MAX_KNOTS} interior knots.")
    if not is_traced(knots) and not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise DataError(f"`knots` must be finite, sorted and distinct, but are {knots.tolist()}.")
    return knots


class Basis(eqx.Module):
    """Non-negative functions `ψ` on `[knots[0], knots[-1]]`; the baseline hazard is `ψ(t)·θ`.

    A subclass defines `values` and `integrals`, and may assume that `t` lies between the boundary
    knots. Its penalty is `∫ ψ''ψ''ᵀ`, by autodiff and quadrature, unless it defines `roughness_root`.

    `roughness_weights`, if any, multiply the penalty on each knot interval. `smoothing="adaptive"` sets them.
    """

    knots: Float[Array, " knots"] = eqx.field(converter=checked_knots)
    roughness_weights: Float[Array, " intervals"] | None = eqx.field(default=None, kw_only=True)

    # Whether the penalty is on the logarithms of `θ * heights()`, and not on `θ`.
    on_log_scale: ClassVar[bool] = False
    # The rule for λ adds this to the roughness, so that it never takes a curve to be perfectly smooth.
    least_roughness: ClassVar[float] = 0.0

    @abc.abstractmethod
    def values(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        """`ψ(t)`."""

    @abc.abstractmethod
    def integrals(self, t: Float[ArrayLike, "*times"]) -> Float[Array, "*times bases"]:
        """`Ψ(t)`, the integral of `ψ` from the first knot."""

    @property
    def size(self) -> int:
        """The number of functions."""
        one = jax.tree.map(jnp.asarray, self)
        return jax.eval_shape(lambda: one.values(one.knots[0])).shape[-1]

    @property
    @lenient
    def nullity(self) -> int:
        """The number of shapes that cost no penalty: `k` in the REML rule."""
        if not has_own_penalty(self):
            return self.size - jax.eval_shape(self.roughness_root).shape[0]
        # Its rows need not be independent. Under `jit`, their rank is a placeholder.
        root = jax.lax.stop_gradient(self.roughness_root())
        for axis in (0, 1):
            root *= reciprocal(jnp.max(jnp.abs(root), axis=axis, keepdims=True, initial=0))
        rank: Any = jnp.linalg.matrix_rank(root) if root.size else 0
        return self.size - (rank if is_traced(rank) else int(rank))

    @lenient
    def roughness_root(self) -> Float[Array, "contrasts bases"]:
        """A matrix `L` with `R = L'L`. The engine never forms `R`, whose products cancel badly."""
        return gram_root(weighted(self, self._curvatures), jnp.asarray(self.knots), nodes=16)

    @lenient
    def roughness(self) -> Float[Array, "bases bases"]:
        """`R`, the matrix of the penalty `w'Rw`. `w` is `penalized(θ)`: `θ`, or by default the heights' logarithms."""
        root = self.roughness_root()
        return root.T @ root

    def breaks(self) -> np.ndarray:
        """The times between which every function is smooth, on the host."""
        return np.asarray(self.knots)

    def heights(self) -> Float[Array, " bases"]:
        """On the log scale: the height of the hazard for each unit of a `θ`, or zero if that `θ` is not penalized."""
        raise NotImplementedError

    def penalized(self, theta: Float[Array, "strata bases"]) -> Float[Array, "strata bases"]:
        """What `roughness_root` multiplies. A stratum with no hazard at all is not rough."""
        if not self.on_log_scale:
            return theta
        counted = (self.heights() > 0) & jnp.any(theta > 0, axis=1, keepdims=True)
        return jnp.log(jnp.where(counted, theta * self.heights(), 1))

    def _values_or_integrals(self, t: Array, integrated: Bool[Array, "*times"]) -> Float[Array, "bases *times"]:
        return jnp.where(integrated, jnp.moveaxis(self.integrals(t), -1, 0), jnp.moveaxis(self.values(t), -1, 0))

    def _curvatures(self, t: Float[Array, " times"]) -> Float[Array, "times bases"]:
        def slopes(t: Array) -> Array:
            return jax.jvp(self.values, (t,), (jnp.ones_like(t),))[1]

        return jax.jvp(slopes, (t,), (jnp.ones_like(t),))[1]


def has_own_penalty(basis: Basis) -> bool:
    """Whether a user's class defines its `roughness_root`."""
    return type(basis).roughness_root.__module__.partition(".")[0] != "jaxmpl"


def is_penalized(size: int, nullity: Any) -> bool:
    """Whether there is anything to smooth."""
    return is_traced(nullity) or bool(size > nullity)


def weighted(basis: Basis, functions: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`functions` of a vector of times, times the square root of the roughness weight at each."""
    if basis.roughness_weights is None:
        return functions
    roots = jnp.sqrt(basis.roughness_weights)
    return lambda t: functions(t) * roots[jnp.sum(t[:, None] > basis.knots[1:-1], axis=1), None]


def weighted_at_knots(basis: Basis, contrasts: Float[Array, "interior bases"]) -> Float[Array, "interior bases"]:
    """A contrast at a knot takes the geometric mean of the roughness weights on its two sides."""
    weights = basis.roughness_weights
    return contrasts if weights is None else contrasts * ((weights[:-1] * weights[1:]) ** 0.25)[:, None]


def as_column(vector: Any, t: ArrayLike) -> Any:
    """`vector` with axes added at its end, to broadcast against the times."""
    return vector.reshape(vector.shape + (1,) * jnp.ndim(t))


# The engine keeps the times on the last axis, where a CPU vectorizes them, in derivatives too.


def hazard_terms(basis: Basis, t: Float[Array, "*times"]) -> Float[Array, "bases *times"]:
    """`ψ(t)` at any time: zero before the first knot, and held at its last value after the last."""
    return jnp.where(t < basis.knots[0], 0, jnp.moveaxis(basis.values(_inside(basis, t)), -1, 0))


def cumulative_terms(basis: Basis, t: Float[Array, "*times"]) -> Float[Array, "bases *times"]:
    """The integral of `hazard_terms` from time 0 to `t`."""
    return _from_zero(basis, t, jnp.moveaxis(basis.integrals(_inside(basis, t)), -1, 0))


def _from_zero(basis: Basis, t: Array, integrals: Float[Array, "bases *times"]) -> Float[Array, "bases *times"]:
    last = basis.knots[-1]
    before_zero = basis.integrals(_inside(basis, jnp.zeros((), jnp.result_type(last))))
    within = integrals - as_column(before_zero, t)
    return within + jnp.where(t > last, t - last, 0) * as_column(basis.values(last), t)


def event_terms(
    basis: Basis, left: Float[Array, " rows"], right: Float[Array, " rows"], to_left: Float[Array, "bases rows"]
) -> Float[Array, "bases rows"]:
    """`Ψ(right) - Ψ(left)`, accurate however narrow the interval; `ψ(left)` where the two are equal.

    `to_left` is `Ψ(left)`, which the caller has already.
    """
    width, knots = right - left, jnp.asarray(basis.knots)[:, None]
    # Below this width the midpoint rule errs less than the subtraction cancels.
    narrow = width < jnp.finfo(width.dtype).eps ** (1 / 3) * jnp.min(jnp.diff(basis.knots))
    # The midpoint rule would miss a step at a knot.
    narrow = (width == 0) | (narrow & ~jnp.any((left < knots) & (knots < right), axis=0))
    # At one time for both, `ψ` and `Ψ` share most of their arithmetic.
    at = jnp.where(narrow, left + width / 2, right)
    either = basis._values_or_integrals(_inside(basis, at), ~narrow)
    midpoint = jnp.where(at < basis.knots[0], 0, either) * jnp.where(width == 0, 1, width)
    return nonnegative(jnp.where(narrow, midpoint, _from_zero(basis, at, either) - to_left))


def _inside(basis: Basis, t: Array) -> Array:
    # jnp.clip would halve the derivative at a boundary knot, which is often an observed time.
    first, last = basis.knots[0], basis.knots[-1]
    return jnp.where(t < first, first, jnp.where(t > last, last, t))
