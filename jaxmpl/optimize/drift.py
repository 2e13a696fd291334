"""How the optimum drifts as the smoothing values move, and which unknown then first reaches or leaves its bound.

The search for λ uses this to carry the iterate along with each move, and to find where `ν` jumps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.optimize.objective import Objective
from jaxmpl.optimize.quadratic import Quadratic
from jaxmpl.optimize.rule import Rule


class Drift(NamedTuple):
    """A drift describes, to first order, the path of the optimum from the end of a Newton step as each `log λ` moves.

    An unknown changes sides when a free one reaches its bound, or when the multiplier of a held one reaches zero.

    Attributes:
        free: Which unknowns are free at the start of the path.
        rates: How fast each free unknown, or the multiplier of each held one, changes with each `log λ`.
        margins: How far each unknown is from changing sides.
        jumps: The freedom that each penalty would gain if that unknown changed sides.
    """

    free: Bool[Array, " position"]
    rates: Float[Array, "penalties position"]
    margins: Float[Array, " position"]
    jumps: Float[Array, "penalties position"]

    def first_change_of_side(self, direction: Float[Array, ""]) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """Return how far the first `log λ` can go in this direction before an unknown changes sides, and which one."""
        closing_rates = direction * jnp.where(self.free, -self.rates[0], self.rates[0])
        return _first_to_close(self.margins, closing_rates)

    def carry(self, move: Float[Array, " penalties"]) -> Float[Array, " position"]:
        """Return the step that follows the optimum through this move of each `log λ`, as far as the first bound."""
        # Stiff shapes are linear in 1/λ and soft ones in λ; this much of the drift overshoots neither.
        cautious_move = jnp.sign(move) * -jnp.expm1(-jnp.abs(move))
        step = jnp.where(self.free, cautious_move @ self.rates, 0)
        share_to_bound, _ = _first_to_close(self.margins, -step)
        return jnp.minimum(1, share_to_bound) * step


def drift_of(rule: Rule, objective: Objective, quadratic: Quadratic, position: Float[Array, " position"]) -> Drift:
    """Return the drift from the end of the Newton step, which is read off the swept equations."""
    tableau = quadratic.tableau
    size = len(position)
    members = objective.penalties.members
    ratio = quadratic.split.ratio
    # This block says how each unknown, or its multiplier, responds to each force.
    responses = tableau[size:-1, :size]

    heights = position - objective.lower + quadratic.step
    multipliers = -tableau[-1, :size]
    return Drift(
        free=quadratic.free,
        rates=(members * (ratio * quadratic.forces)) @ responses,
        margins=jnp.maximum(jnp.where(quadratic.free, heights, multipliers), 0),
        jumps=-((members * (ratio * rule.counted)) @ responses**2) / jnp.diagonal(tableau)[:size],
    )


def _first_to_close(
    margins: Float[Array, " position"], closing_rates: Float[Array, " position"]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return when the first of the margins closes, at these rates, and its index."""
    distances = jnp.where(closing_rates > 0, margins / closing_rates, jnp.inf)
    nearest = jnp.min(distances)
    indices = jnp.arange(len(distances), dtype=jnp.int32)
    return nearest, jnp.min(jnp.where(distances == nearest, indices, len(distances) - 1))
