"""The parameters of a model as named blocks, and their order as one vector."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.transition import BASELINE
from jaxmpl.runtime.arrays import as_float, namespace

BETA = "beta"
THETA = "theta"


class Params(eqx.Module):
    """The coefficients `beta`, and the baseline's `theta`, which has a row for each stratum if there are strata.

    `extra` has a vector for each further parameter that a model adds, by name. In a covariance they follow
    `beta` and `theta`, in the order of their names.
    """

    beta: Float[Array, " terms"]
    theta: Float[Array, "*strata bases"]
    extra: dict[str, Float[Array, " _"]]

    def __init__(self, beta: Any, theta: Any, extra: Mapping[str, Any] | None = None) -> None:
        self.beta = _listed(beta, BETA)
        self.theta = _listed(theta, THETA)
        self.extra = {name: _listed(value, name) for name, value in sorted((extra or {}).items())}


def _listed(value: Any, name: str) -> Any:
    # Anything but a list passes through, so that a `Params` can hold `in_axes` or a filter.
    return as_float(value, name) if isinstance(value, list | tuple) else value


class ParameterBlock(NamedTuple):
    """A block says how the engine is to treat one named vector of parameters. Its values are in the user's units.

    Attributes:
        start: Where a fit begins.
        lower: The bound below which a parameter cannot go.
        held: The values at which parameters are held, with NaN for those that are estimated.
        units: The change in each parameter that the optimizer counts as 1. By default it is the change that moves no
            row's scalar by more than 1.
        basis: For a baseline's coefficients, the basis whose roughness penalizes them. Its λ is chosen from the data.
        flat: If that penalty is on their logarithms, the coefficients of a constant hazard. The optimizer then works
            on `log(θ / flat)`. A coefficient that no event supports has zero here, and stays at zero.
        has_events: For a baseline's coefficients, whether each stratum has any events.
        is_even: Whether the likelihood ignores the parameters' signs. Zero is then always a stationary point, which a
            fit can end at, but must not start from.
        labels: What to call the parameters in print. By default they are numbered.
    """

    start: ArrayLike = 0.0
    lower: ArrayLike = -jnp.inf
    held: ArrayLike | None = None
    units: Array | None = None
    basis: Basis | None = None
    flat: Array | None = None
    has_events: Array | None = None
    is_even: bool = False
    labels: tuple[str, ...] = ()


def block_of(scalar: str) -> str:
    """Return the name of the block in which a scalar is linear. Outside a transition the two have the same name."""
    transition, dot, short_name = scalar.rpartition(".")
    if short_name == "eta":
        return transition + dot + BETA
    if short_name in BASELINE:
        return transition + dot + THETA
    return scalar


def by_block(params: Params) -> dict[str, Array]:
    """Return every block by its name, in the order of `flatten`."""
    return {BETA: params.beta, THETA: params.theta, **params.extra}


def from_blocks(blocks: Mapping[str, ArrayLike]) -> Params:
    """Undo `by_block`."""
    extra = {name: values for name, values in blocks.items() if name not in (BETA, THETA)}
    return Params(blocks[BETA], blocks[THETA], extra)


def block_positions(params: Params) -> dict[str, slice]:
    """Return where each block of one fit stands in `flatten(params)`."""
    positions = {}
    start = 0
    for name, values in by_block(params).items():
        stop = start + math.prod(values.shape)
        positions[name] = slice(start, stop)
        start = stop
    return positions


def flatten(params: Params) -> Float[Array, " position"]:
    """Return one vector with `β`, then `θ` by stratum, then the other blocks."""
    return namespace(params).concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])


def unflatten(position: Float[Array | np.ndarray, " position"], like: Params) -> Params:
    """Undo `flatten`, giving the blocks the shapes that they have in `like`."""
    positions = block_positions(like)
    blocks = {name: position[positions[name]].reshape(values.shape) for name, values in by_block(like).items()}
    return from_blocks(blocks)
