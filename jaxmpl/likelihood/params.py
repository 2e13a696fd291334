"""The parameters of a model, and their order as one vector."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxmpl.runtime.arrays import as_float, namespace


class Params(eqx.Module):
    """The coefficients `beta`, and the baseline's `theta`: a row for each stratum, if any.

    `extra` has a vector for each further parameter that a model adds, by name. In a covariance they follow
    `beta` and `theta`, in the order of their names.
    """

    beta: Float[Array, " terms"]
    theta: Float[Array, "*strata bases"]
    extra: dict[str, Float[Array, " _"]]

    def __init__(self, beta: Any, theta: Any, extra: Mapping[str, Any] | None = None) -> None:
        self.beta, self.theta = _listed(beta, "beta"), _listed(theta, "theta")
        self.extra = {name: _listed(value, name) for name, value in sorted((extra or {}).items())}


def _listed(value: Any, name: str) -> Any:
    # Anything but a list passes through, so that a `Params` can hold `in_axes` or a filter.
    return as_float(value, name) if isinstance(value, list | tuple) else value


def flatten(params: Params) -> Float[Array, " position"]:
    """`β`, then `θ` by stratum, then the others."""
    return namespace(params).concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])


def unflatten(position: Float[Array, " position"], like: Params) -> Params:
    """The inverse of `flatten`, in the shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        parts.append(position[start : (start := start + math.prod(leaf.shape))].reshape(leaf.shape))
    return jax.tree.unflatten(structure, parts)
