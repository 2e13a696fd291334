"""`BaselineHazard` is a baseline hazard to train inside a larger model."""

import zlib
from collections.abc import Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards import curves
from jaxmpl.hazards.families import Family
from jaxmpl.laws.log_likelihood import row_log_likelihood
from jaxmpl.likelihood.design import basis_masses
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import penalty
from jaxmpl.runtime.arrays import is_traced, lenient
from jaxmpl.runtime.errors import DataError

# A coefficient given as zero starts at this share of the largest, since its logarithm must be finite.
_LEAST_SHARE = 1e-4


class BaselineHazard(eqx.Module):
    """This Equinox module's only numbers are `log θ`, so any optax update leaves the hazard positive.

    The basis is static: neither a gradient nor weight decay can move its knots. An empty array has a shape that comes
    from the basis, so that `eqx.tree_deserialise_leaves` refuses to put `log θ` on other knots.

    Args:
        basis: A built basis, such as `solve(data).basis` or `place_basis(data)`.
        theta: Where to start, with a row for each stratum if there are strata. The default spreads a
            cumulative hazard of 1 evenly over the basis functions.
    """

    log_theta: Float[Array, "*strata bases"]
    _stamp_of_the_knots: Float[Array, "0 high low"] = eqx.field(repr=False)
    _fixed: "_Fixed" = eqx.field(static=True, repr=False)

    @lenient
    def __init__(self, basis: Basis, theta: Float[ArrayLike, "*strata bases"] | None = None) -> None:
        if is_traced(basis):
            raise DataError("The basis of a BaselineHazard is static: build it outside `jit`, `vmap` and `grad`.")
        self._fixed = _Fixed(basis)
        self._stamp_of_the_knots = jnp.zeros((0, *self._fixed.stamp()))
        mass = basis_masses(basis)
        theta = 1 / (basis.size * mass) if theta is None else jnp.asarray(theta)
        if theta.shape[-1:] != (basis.size,):
            raise DataError(f"`theta` has shape {theta.shape}, but the basis has {basis.size} functions.")
        if not is_traced(theta) and not (jnp.all(jnp.isfinite(theta) & (theta >= 0)) and jnp.any(theta > 0)):
            raise DataError("`theta` must be finite and not negative, and not all zero.")
        in_place_of_zero = _LEAST_SHARE * jnp.max(theta * mass) / mass
        self.log_theta = jnp.log(jnp.where(theta > 0, theta, in_place_of_zero))

    @property
    def basis(self) -> Basis:
        """This is the basis, as it was given."""
        return self._fixed.basis

    @property
    def theta(self) -> Float[Array, "*strata bases"]:
        """These are the coefficients of the basis functions."""
        return jnp.exp(self.log_theta)

    def log_likelihood(
        self, eta: Float[ArrayLike, " rows"], data: Observations, family: str | Family = "hazards"
    ) -> Float[Array, " rows"]:
        """Return each row's log-likelihood, given its linear predictor."""
        return row_log_likelihood(eta, self.theta, data, self.basis, family)

    def penalty(self) -> Float[Array, ""]:
        """Return `jaxmpl.penalty`. On a default basis, that is the roughness of the hazard's logarithm."""
        return penalty(self.theta, self.basis)

    def hazard(self, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards") -> Array:
        """Return the hazard at these times, as `jaxmpl.hazard` does."""
        return curves.hazard(self.theta, self.basis, times, eta, family)

    def cumulative_hazard(self, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards") -> Array:
        """Return the cumulative hazard at these times, as `jaxmpl.cumulative_hazard` does."""
        return curves.cumulative_hazard(self.theta, self.basis, times, eta, family)

    def survival(self, times: ArrayLike, eta: ArrayLike = 0.0, family: str | Family = "hazards") -> Array:
        """Return the probability of surviving to these times, as `jaxmpl.survival` does."""
        return curves.survival(self.theta, self.basis, times, eta, family)


class _Fixed:
    """This wraps a basis so that it compares and hashes by value, as a static field must."""

    def __init__(self, basis: Basis) -> None:
        self.basis = jax.tree.map(lambda leaf: np.array(leaf) if eqx.is_array(leaf) else leaf, basis)

    def stamp(self) -> tuple[int, int]:
        """Return two lengths that differ between bases, but do not change with rounding error."""
        rounded: list[str] = []
        for leaf in jax.tree.leaves(self.basis):
            if eqx.is_array(leaf):
                rounded.extend(f"{value:.3e}" for value in leaf.ravel())
        text = type(self.basis).__name__ + " ".join(rounded)
        checksum = zlib.crc32(text.encode()) % 2**24
        high, low = divmod(checksum, 2**12)
        return 1 + high, 1 + low

    def _key(self) -> tuple[Hashable, ...]:
        leaves, structure = jax.tree.flatten(self.basis)
        key: list[Hashable] = [structure]
        for leaf in leaves:
            if eqx.is_array(leaf):
                key.append((leaf.shape, leaf.dtype, leaf.tobytes()))
            else:
                key.append(leaf)
        return tuple(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
