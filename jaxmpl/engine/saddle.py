"""The Newton equations, in a form that stays accurate for any smoothing value.

The penalized information `F = G + s L'L` loses `G` to rounding once `s` is large, and with uneven
knots some rows of `L` are 1e10 times stiffer than others. So each row's stiffness is split, `s = c + e`.
The part `c` that is no larger than the data's own information joins `G`; the rest gets an unknown of
its own, `μ = √e L θ`:

    K = [ G + L'cL   L'√e ]        the leading block of inv(K) is inv(F)
        [   √e L      -I  ]

No entry of `K` is a sum of terms of very different size. Unknowns are ordered `β`, `θ`, `μ`, with
`θ` and `μ` by stratum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.design import Expansion
from jaxmpl.engine.sweep import sweep_in


class Split(NamedTuple):
    """`stiffness = direct + indirect`, for each stratum and row of `L`."""

    direct: Float[Array, "strata contrasts"]
    indirect: Float[Array, "strata contrasts"]

    @property
    def ratio(self) -> Float[Array, " forces"]:
        """`s / e`, between 1 and 2."""
        return (1 + self.direct / self.indirect).ravel()


def theta_scales(expansion: Expansion, theta: Float[Array, "strata bases"]) -> Float[Array, "strata bases"]:
    """The information on each `θ`; at least that of knowing nothing but the total hazard."""
    total = jnp.sum(theta, axis=1, keepdims=True)
    return jnp.diagonal(expansion.theta_theta, axis1=1, axis2=2) + 1 / jnp.where(total > 0, total, 1) ** 2


def split_stiffness(stiffness: Array, root: Float[Array, "contrasts bases"], scales: Array) -> Split:
    """Any split gives the same solution; this one keeps `L'cL` near the size of `G`."""
    direct = stiffness / (2 + stiffness * ((1 / scales) @ (root**2).T))
    return Split(direct, stiffness - direct)


def stratum_systems(
    expansion: Expansion, root: Float[Array, "contrasts bases"], split: Split, theta: Array, forces: Array
) -> Float[Array, "strata size size"]:
    """Each stratum's share of `K`. The last row and column are what is left of the equations at `μ = forces`."""
    beta_beta, beta_score = (part / len(theta) for part in (expansion.beta_beta, expansion.beta_score))
    terms, contrasts = len(beta_score), len(root)

    def system(theta: Array, score: Array, cross: Array, information: Array, split: Split, mu: Array) -> Array:
        rough = root @ theta
        scale = jnp.sqrt(split.indirect)
        coupling = scale[:, None] * root
        pull = (score - (split.direct * rough + scale * mu) @ root)[:, None]
        strain = (mu - scale * rough)[:, None]
        gap = jnp.zeros((terms, contrasts), root.dtype)
        return jnp.block(
            [
                [beta_beta, cross.T, gap, beta_score[:, None]],
                [
                    cross,
                    information + jnp.sum(split.direct[:, None, None] * root[:, :, None] * root[:, None], axis=0),
                    coupling.T,
                    pull,
                ],
                [gap.T, coupling, -jnp.eye(contrasts, dtype=root.dtype), strain],
                [beta_score[None], pull.T, strain.T, jnp.zeros((1, 1), root.dtype)],
            ]
        )

    mu = forces.reshape(split.direct.shape)
    return jax.vmap(system)(theta, expansion.theta_score, expansion.theta_beta, expansion.theta_theta, split, mu)


def assemble(systems: Float[Array, "strata local local"], terms: int, bases: int) -> Float[Array, "size size"]:
    """Join the strata's systems, which share `β` and the right-hand side."""
    count, local = systems.shape[:2]
    if count == 1:
        return systems[0]
    contrasts = local - terms - bases - 1
    size = terms + count * (bases + contrasts) + 1
    stratum = np.arange(count)[:, None]
    index = np.hstack(
        [
            np.tile(np.arange(terms), (count, 1)),
            terms + stratum * bases + np.arange(bases),
            terms + count * bases + stratum * contrasts + np.arange(contrasts),
            np.full((count, 1), size - 1),
        ]
    )
    return jnp.zeros((size, size), systems.dtype).at[index[:, :, None], index[:, None, :]].add(systems)


def pivot_scales(expansion: Expansion, scales: Array, contrasts: int) -> Float[Array, " size"]:
    """What each pivot is judged against. `μ` is exempt: its pivots are at most -1."""
    beta = jnp.diagonal(expansion.beta_beta)
    rest = jnp.zeros(len(scales) * contrasts + 1, scales.dtype)
    return jnp.concatenate([jnp.where(beta > 0, beta, 1), scales.ravel(), rest])


def eliminate(
    expansion: Expansion, systems: Array, free: Bool[Array, "strata bases"], scales: Array
) -> Float[Array, "size size"]:
    """Sweep the free `θ`, then `μ`, then `β`: the likelihood is concave in `θ`, but not jointly."""
    terms, (count, bases) = len(expansion.beta_score), free.shape
    local = systems.shape[1]
    contrasts = local - terms - bases - 1
    baseline = np.arange(terms, local - 1)
    padding = ((0, 0), (terms, contrasts + 1))
    wanted = jnp.pad(free, padding, constant_values=True)
    all_scales = pivot_scales(expansion, scales, contrasts)
    if count == 1:
        return sweep_in(systems[0], np.append(baseline, np.arange(terms)), wanted[0], all_scales)
    systems = jax.vmap(sweep_in, (0, None, 0, 0))(systems, baseline, wanted, jnp.pad(scales, padding))
    return sweep_in(assemble(systems, terms, bases), np.arange(terms), jnp.ones(len(all_scales), bool), all_scales)
