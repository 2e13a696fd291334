"""The Newton equations, in a form that stays accurate for any smoothing value.

The penalized information `F = G + L'sL` loses `G` to rounding once `s` is large, and some rows of `L`
can be 1e10 times stiffer than others. So each row's stiffness is split, `s = c + e`. The part `c` that
`G` can bear joins it; the rest gets an unknown of its own, the force `μ = √e L position`:

    K = [ G + L'cL   L'√e ]        the leading block of inv(K) is inv(F)
        [   √e L      -I  ]

The forces follow the position, and the right-hand side is one more row and column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpl.optimize.objective import Expansion, Groups, Objective
from jaxmpl.optimize.sweep import sweep_in


class Split(NamedTuple):
    """`stiffness = direct + indirect`, for each row of `L`."""

    direct: Float[Array, " contrasts"]
    indirect: Float[Array, " contrasts"]

    @property
    def ratio(self) -> Float[Array, " contrasts"]:
        """`s / e`."""
        return 1 + self.direct / self.indirect


def pivot_scales(objective: Objective, expansion: Expansion, position: Array) -> Float[Array, " position"]:
    """The information on each unknown. With a bound or a group, it is at least that of knowing its extent."""
    own, extent = jnp.abs(jnp.diagonal(expansion.information)), objective.extent(position)
    floored = objective.bounded | objective.groups.holds(len(own))
    return jnp.where(floored, own + 1 / jnp.where(extent > 0, extent, 1) ** 2, jnp.where(own > 0, own, 1))


def split_stiffness(objective: Objective, scales: Float[Array, " position"]) -> Split:
    """Any split gives the same solution. For concave groups, this one keeps `L'cL` near the size of `G`.

    Elsewhere `G` may be indefinite where only the penalty makes a maximum, and the pivots of `G + L'cL` would be
    damped for no reason. There `c` is as much of `s` as can be, at the price of a quarter of the digits.
    """
    stiffness, groups, penalties = objective.row_stiffness, objective.groups, objective.penalties
    concave = np.arange(len(stiffness)) < groups.concave * groups.number * groups.contrasts
    tolerated = np.where(concave, 1, jnp.finfo(scales.dtype).eps ** -0.25).astype(scales.dtype)
    flexibility = penalties.root**2 @ (1 / scales)
    if penalties.count > 1:
        # An unknown that only its penalty determines would otherwise hold back every row that it is in.
        flexibility = jnp.fmin(flexibility, penalties.by_row(1 / penalties.as_stiff_as(scales).at[0].set(0)))
    direct = stiffness / (1 + (1 + stiffness * flexibility) / tolerated)
    return Split(direct, stiffness - direct)


def newton_system(
    expansion: Expansion, root: Float[Array, "contrasts position"], split: Split, position: Array, forces: Array
) -> Float[Array, "side side"]:
    """`K`. The last row and column are what is left of the equations at `μ = forces`."""
    rough, scale = root @ position, jnp.sqrt(split.indirect)
    coupling = scale[:, None] * root
    pull = (expansion.gradient - (split.direct * rough + scale * forces) @ root)[:, None]
    strain = (forces - scale * rough)[:, None]
    return jnp.block(
        [
            [expansion.information + (root.T * split.direct) @ root, coupling.T, pull],
            [coupling, -jnp.eye(len(root), dtype=root.dtype), strain],
            [pull.T, strain.T, jnp.zeros((1, 1), root.dtype)],
        ]
    )


def group_indices(groups: Groups, size: int) -> np.ndarray:
    """A row for each group: where its unknowns, and then its forces, stand in `K`."""
    group = np.arange(groups.number)[:, None]
    own = groups.first + group * groups.size + np.arange(groups.size)
    return np.hstack([own, size + group * groups.contrasts + np.arange(groups.contrasts)])


def eliminate(
    system: Float[Array, "side side"], groups: Groups, free: Bool[Array, " position"], scales: Array
) -> Float[Array, "side side"]:
    """Sweep the free unknowns and the forces: each group's first, so that any damping falls on the shared ones."""
    side, own = len(system), group_indices(groups, len(free))
    shared = np.setdiff1d(np.arange(side), own)
    # The forces need no repair: their pivots are at most -1.
    wanted, scales = jnp.pad(free, (0, side - len(free)), constant_values=True), jnp.pad(scales, (0, side - len(free)))
    if groups.number < 2 or groups.coupled:
        return sweep_in(system, np.append(own, shared[:-1]), wanted, scales)

    local = np.hstack([own, np.tile(shared, (groups.number, 1))])
    cells, is_shared = (local[:, :, None], local[:, None, :]), np.isin(local[0], shared)
    parts = system[cells] / np.where(is_shared[:, None] & is_shared, groups.number, 1).astype(system.dtype)
    parts = jax.vmap(sweep_in, (0, None, 0, 0))(parts, np.arange(own.shape[1]), wanted[local], scales[local])
    return sweep_in(jnp.zeros_like(system).at[cells].add(parts), shared[:-1], wanted, scales)
