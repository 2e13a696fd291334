"""The chances of the states, as pure functions of the transitions' cumulative hazards on a grid of times.

Within each cell of the grid the hazards count as constant. The chances then add up to 1 on any grid, and a risk that is
very high needs no finer one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Chances(NamedTuple):
    """These are the chance of each state at the end of the grid, and of having left the first state by each way."""

    states: Float[Array, " states"]
    incidence: Float[Array, " exits"]


def of_competing_risks(hazards: Float[Array, "causes grid"]) -> Chances:
    """Take each cause's cumulative hazard, from the start of the grid."""
    total = jnp.sum(hazards, axis=0)
    incidence = jnp.diff(hazards) @ mean_survival(total)
    return Chances(jnp.append(jnp.exp(-total[-1]), incidence), incidence)


def of_illness(hazards: Float[Array, "3 grid"], is_reset: bool) -> Chances:
    """Take the cumulative hazards of the three transitions.

    With the clock reset, the last is at the time that remains from each point to the end of the grid.
    """
    of_illness, of_death_well, of_death_ill = hazards
    after_onset = of_death_ill if is_reset else of_death_ill[-1] - of_death_ill
    leaving_health = of_competing_risks(hazards[:2])
    well = leaving_health.states[0]
    ill = jnp.diff(of_illness) @ mean_survival(of_illness + of_death_well + after_onset)
    dead = jnp.sum(leaving_health.incidence) - ill
    return Chances(jnp.stack([well, ill, dead]), leaving_health.incidence)


def of_the_ill(hazards: Float[Array, "1 grid"]) -> Chances:
    """Take the cumulative hazard of death for someone who is ill at the start of the grid."""
    hazard = hazards[0, -1]
    return Chances(jnp.stack([0 * hazard, jnp.exp(-hazard), -jnp.expm1(-hazard)]), jnp.zeros(0))


def of_fine_and_gray(hazards: Float[Array, "causes 2"]) -> Chances:
    """Take `-log(1 - F)` for each cause, at the start and at the end. The first chance may come out negative."""
    at_start, at_end = -jnp.expm1(-hazards.T)
    free_at_start = 1 - jnp.sum(at_start)
    incidence = (at_end - at_start) / jnp.where(free_at_start > 0, free_at_start, jnp.nan)
    return Chances(jnp.append(1 - jnp.sum(incidence), incidence), incidence)


def mean_survival(cumulative_hazard: Float[Array, " grid"]) -> Float[Array, " cells"]:
    """Return the mean of `exp(-H)` in each cell, across which `H` is straight. It may rise or fall."""
    before = cumulative_hazard[:-1]
    after = cumulative_hazard[1:]
    is_rising = after >= before
    least = jnp.where(is_rising, before, after)
    change = jnp.where(is_rising, after - before, before - after)
    is_small = change < 1e-5
    safe_change = jnp.where(is_small, 1, change)
    share = jnp.where(is_small, 1 - change / 2 + change**2 / 6, -jnp.expm1(-safe_change) / safe_change)
    return jnp.exp(-least) * share
