"""The Newton equations, as a saddle-point system that stays accurate for any smoothing value.

Let `J` be the information, `L` the rows of the penalties, and `s` the stiffness `2λ` of each row. The penalized
information `F = J + L'sL` loses `J` to rounding once `s` is large, and some rows of `L` can be 1e10 times stiffer than
others. So each row's stiffness is split, `s = c + e`. The direct part `c`, which `J` can bear, joins it. The indirect
part `e` gets an unknown of its own, the force `μ = √e L position`:

    K = [ J + L'cL   L'√e ]        the leading block of inv(K) is inv(F)
        [   √e L      -I  ]

The forces follow the position, and the right-hand side is one more row and column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.objective import Expansion, Groups, Objective
from jaxmpl.optimize.sweep import sweep_in


class Split(NamedTuple):
    """A split divides the stiffness of each row of `L` in two: `s = direct + indirect`, or `c + e`."""

    direct: Float[Array, " contrasts"]
    indirect: Float[Array, " contrasts"]

    @property
    def ratio(self) -> Float[Array, " contrasts"]:
        """This is `s / e`, the whole stiffness over its indirect part."""
        return 1 + self.direct / self.indirect


def pivot_scales(
    objective: Objective, expansion: Expansion, position: Float[Array, " position"]
) -> Float[Array, " position"]:
    """Return the information on each unknown, as the scale against which its pivot is judged.

    For an unknown with a bound or in a group, it is at least the information of knowing its extent.
    """
    information = jnp.abs(jnp.diagonal(expansion.information))
    extent = objective.extent(position)
    has_extent = objective.bounded | objective.groups.holds(len(information))
    with_extent = information + 1 / jnp.where(extent > 0, extent, 1) ** 2
    without_extent = jnp.where(information > 0, information, 1)
    return jnp.where(has_extent, with_extent, without_extent)


def split_stiffness(objective: Objective, scales: Float[Array, " position"]) -> Split:
    """Return the split of each row's stiffness that keeps the equations accurate. Any split gives the same solution.

    For concave groups, this one keeps `L'cL` near the size of `J`. Elsewhere `J` may be indefinite where only the
    penalty makes a maximum, and the pivots of `J + L'cL` would be damped for no reason. There `c` is as much of `s` as
    can be, at the price of a quarter of the digits.
    """
    stiffness = objective.row_stiffness
    groups = objective.groups
    penalties = objective.penalties

    # `L'cL` may be about so many times the size of `J`.
    is_concave = np.arange(len(stiffness)) < groups.concave * groups.number * groups.contrasts
    tolerated = np.where(is_concave, 1, jnp.finfo(scales.dtype).eps ** -0.25).astype(scales.dtype)

    # This would be each contrast's variance, if the `scales` were all the information.
    variance = penalties.root**2 @ (1 / scales)
    if penalties.count > 1:
        # An unknown that only its penalty determines would otherwise hold back every row that it is in.
        matching_stiffness = penalties.as_stiff_as(scales).at[0].set(0)
        variance = jnp.fmin(variance, penalties.by_row(1 / matching_stiffness))
    direct = stiffness / (1 + (1 + stiffness * variance) / tolerated)
    return Split(direct=direct, indirect=stiffness - direct)


def newton_system(
    expansion: Expansion, root: Float[Array, "contrasts position"], split: Split, position: Array, forces: Array
) -> Float[Array, "side side"]:
    """Return `K`, with one more row and column for what is left of the equations at `μ = forces`."""
    contrasts = root @ position
    root_indirect = jnp.sqrt(split.indirect)
    coupling = root_indirect[:, None] * root

    penalty_gradient = (split.direct * contrasts + root_indirect * forces) @ root
    score_residual = (expansion.gradient - penalty_gradient)[:, None]
    force_residual = (forces - root_indirect * contrasts)[:, None]
    return jnp.block(
        [
            [expansion.information + (root.T * split.direct) @ root, coupling.T, score_residual],
            [coupling, -jnp.eye(len(root), dtype=root.dtype), force_residual],
            [score_residual.T, force_residual.T, jnp.zeros((1, 1), root.dtype)],
        ]
    )


def group_indices(groups: Groups, size: int) -> Int[np.ndarray, "groups members"]:
    """Return where each group's unknowns, and then its forces, stand in `K`. There are `size` unknowns in all."""
    group = np.arange(groups.number)[:, None]
    unknowns = groups.first + group * groups.size + np.arange(groups.size)
    forces = size + group * groups.contrasts + np.arange(groups.contrasts)
    return np.hstack([unknowns, forces])


def eliminate(
    system: Float[Array, "side side"], groups: Groups, free: Bool[Array, " position"], scales: Float[Array, " position"]
) -> Float[Array, "side side"]:
    """Return the `system` with the free unknowns and the forces swept in.

    Each group's are swept first, so that any damping falls on the shared ones.
    """
    side = len(system)
    grouped = group_indices(groups, len(free))
    shared = np.setdiff1d(np.arange(side), grouped)
    # The last index is the right-hand side, which is never a pivot.
    shared_pivots = shared[:-1]

    padding = (0, side - len(free))
    wanted = jnp.pad(free, padding, constant_values=True)
    # A scale of zero exempts the forces from damping. They need none: their pivots are at most -1.
    scales = jnp.pad(scales, padding)
    if groups.number < 2 or groups.coupled:
        return sweep_in(system, np.append(grouped, shared_pivots), wanted, scales)

    tableau = _sweep_groups_apart(system, grouped, shared, wanted, scales)
    return sweep_in(tableau, shared_pivots, wanted, scales)


def _sweep_groups_apart(
    system: Float[Array, "side side"],
    grouped: Int[np.ndarray, "groups members"],
    shared: Int[np.ndarray, " shared"],
    wanted: Bool[Array, " side"],
    scales: Float[Array, " side"],
) -> Float[Array, "side side"]:
    """Sweep each group in a small system of its own indices and the shared ones, and add those systems up."""
    group_count, member_count = grouped.shape
    indices = np.hstack([grouped, np.tile(shared, (group_count, 1))])
    cells = (indices[:, :, None], indices[:, None, :])

    # Each small system gets an equal part of the shared block, so that their sum holds it once.
    is_shared = np.isin(indices[0], shared)
    copies = np.where(is_shared[:, None] & is_shared, group_count, 1).astype(system.dtype)
    small_systems = system[cells] / copies

    sweep_each = jax.vmap(sweep_in, in_axes=(0, None, 0, 0))
    swept = sweep_each(small_systems, np.arange(member_count), wanted[indices], scales[indices])
    return jnp.zeros_like(system).at[cells].add(swept)
