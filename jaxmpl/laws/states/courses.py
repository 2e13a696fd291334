"""The chances of the states along time, from the trajectory of each transition, as pure functions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.laws.states.chances import Chances
from jaxmpl.laws.trajectory import Trajectory

# Each span between two knots is cut into so many cells.
_CELLS_IN_A_SPAN = 6

# A parametric hazard goes on bending, so it has further spans, to these multiples of the last knot.
_BEYOND_THE_DATA = np.geomspace(1, 30, 12)[1:]


def bends_of(transition: Trajectory) -> Float[Array, " bends"]:
    """Return times between which a transition's hazard is nearly constant. They include any at which it jumps."""
    knots = jnp.asarray(transition.basis.landmarks)
    if transition.basis.is_parametric:
        knots = jnp.append(knots, knots[-1] * _BEYOND_THE_DATA.astype(knots.dtype))
    times = [jnp.linspace(knots[:-1], knots[1:], _CELLS_IN_A_SPAN + 1)[1:].ravel(), knots[:1]]
    if transition.law.shapes is not None:
        times.append(transition.law.shapes.fine_edges())
    return jnp.concatenate(times)


def grid_between(start: Array | None, end: Float[Array, ""], bends: list[Array]) -> Float[Array, "grid 1"]:
    """Return a grid from the start to the end, for all the subjects, with a point at each bend between the two."""
    first = jnp.zeros_like(end) if start is None else start
    points = jnp.concatenate([first[None], end[None], *bends])
    # At a tie, `clip` would give half of the derivative in the end to another point.
    inside = jnp.where(points < first, first, jnp.where(points > end, end, points))
    return jnp.sort(inside)[:, None]


def of_each_subject(of_one: Callable[[Array], Chances], hazards: list[Float[Array, "grid rows"]]) -> Chances:
    """Return the chances of every subject, on a leading axis, from each transition's cumulative hazards."""
    return jax.vmap(of_one, in_axes=-1)(jnp.stack(hazards))


def earliest_alone(times: Float[Array, "exits rows"]) -> Float[Array, "exits rows"]:
    """Return the times at which each way out of a state would be taken, with `inf` for all but the first."""
    is_later = jnp.arange(len(times))[:, None] != jnp.argmin(times, axis=0)
    return jnp.where(is_later & ~jnp.isnan(times), jnp.inf, times)
