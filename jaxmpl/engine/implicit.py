"""Derivatives of a fit, by the implicit function theorem. No iteration is ever differentiated.

At the optimum the free unknowns and the forces, `w`, solve `U(w, ρ, inputs) = 0`, whose Jacobian in `w` is
`-K`; and each `ρ = log 2λ` is either an input or solves one more equation. The loop has already inverted
`K`, so a derivative costs a few passes over the rows. The rule is written in terms of `maximize`'s own
results, so it can be differentiated again.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import Ending, Maximum, finish
from jaxmpl.optimize.objective import Expansion, Objective, Penalties
from jaxmpl.optimize.rule import Rule, cost, freedom, slack_of
from jaxmpl.optimize.saddle import Split, newton_system
from jaxmpl.optimize.search import CAP, FIXED
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.arrays import lenient


@eqx.filter_custom_jvp
def maximize(task: loop.Task, start: loop.Start, solver: Solver) -> tuple[Maximum, Ending]:
    """Run the loop. Differentiable in `task.objective`, and in `start.log_stiffness` where λ is given."""
    return finish(task.objective, loop.run(task, solver, loop.begin(task, solver, start)))


@maximize.def_jvp
@lenient
def _maximize_jvp(primals: Any, tangents: Any) -> Any:
    (objective, rule, _), d_objective = primals[0], tangents[0].objective
    found, ending = maximize(*primals)
    point = (jnp.concatenate([found.position, found.forces]), found.log_stiffness, objective)
    equations = functools.partial(_equations, ending=ending)

    def response(d_log_stiffness: Array, d_objective: Any) -> tuple[Maximum, Any]:
        """How the optimum moves with `ρ` and the objective, and how far that upsets the equations for `ρ`."""
        pushed, _, _ = eqx.filter_jvp(equations, point, (None, d_log_stiffness, d_objective))[1]
        moved = found.inverse @ pushed
        d_gradient, d_matrix, d_expansion = eqx.filter_jvp(equations, point, (moved, d_log_stiffness, d_objective))[1]
        size, d_inverse = len(found.position), -found.inverse @ d_matrix @ found.inverse
        change = Maximum(moved[:size], moved[size:], d_log_stiffness, _filled(d_expansion, found.expansion), d_inverse)
        if rule is None:
            return change, None
        residuals = functools.partial(_residuals, rule, ending)
        upset = eqx.filter_jvp(residuals, (found, objective.penalties), (change, d_objective.penalties))
        # At a jump, λ keeps one bound's multiplier at zero.
        at_bound = jnp.sum(jnp.where(jnp.arange(len(d_gradient)) == ending.equation[0], d_gradient, 0))
        return change, jnp.where(ending.equation >= 0, at_bound, upset[1])

    d_given = _filled(tangents[1].log_stiffness, found.log_stiffness)
    change, upset = response(d_given if rule is None else jnp.where(rule.chosen, 0, d_given), d_objective)
    if rule is not None:
        identity, still = jnp.eye(len(d_given), dtype=d_given.dtype), jax.tree.map(lambda _: None, objective)
        per_unit, restoring = jax.vmap(lambda unit: response(unit, still), out_axes=-1)(identity)
        fixed = ending.equation == FIXED
        restoring = jnp.where(fixed[:, None] | fixed, identity, restoring)
        inverse = 1 / restoring if len(identity) == 1 else jnp.linalg.inv(restoring)
        d_chosen = -inverse @ jnp.where(fixed, 0, upset)
        change = jax.tree.map(lambda direct, through: direct + through @ d_chosen, change, per_unit)

    # A product, not a `where`, so that reverse mode carries the NaN back too.
    trust = jnp.where(ending.status == loop.CONVERGED, jnp.ones((), d_given.dtype), jnp.nan)
    return (found, ending), (jax.tree.map(lambda part: trust * part, change), jax.tree.map(lambda _: None, ending))


# Under `jit`, its derivative is traced once and not four times.
@eqx.filter_jit
def _equations(
    unknowns: Float[Array, " unknowns"], log_stiffness: Array, objective: Objective, ending: Ending
) -> tuple[Float[Array, " unknowns"], Float[Array, "unknowns unknowns"], Expansion]:
    """`U`, `K` and the expansion, with the stiffness split in constant shares."""
    position, forces = jnp.split(unknowns, [len(ending.free)])
    expansion = objective.expand(position)
    split = _split(objective.penalties, log_stiffness, ending)
    system = newton_system(expansion, objective.penalties.root, split, position, forces)
    return system[-1, :-1], system[:-1, :-1], expansion


def _residuals(rule: Rule, ending: Ending, found: Maximum, penalties: Penalties) -> Float[Array, " penalties"]:
    """Functions that are constant along the solutions of each λ's equation, or of its cap."""
    split, size = _split(penalties, found.log_stiffness, ending), len(found.position)
    slack = jnp.diagonal(slack_of(split.ratio, -found.inverse[size:, size:]))
    left = freedom(rule, penalties, split.direct + split.indirect, slack)
    return jnp.where(ending.equation == CAP, left, left - cost(rule, penalties, split, found.forces))


def _split(penalties: Penalties, log_stiffness: Array, ending: Ending) -> Split:
    return Split(*(share * penalties.by_row(jnp.exp(log_stiffness)) for share in ending.shares))


def _filled(tangents: Any, like: Any) -> Any:
    return jax.tree.map(lambda part, tangent: jnp.zeros_like(part) if tangent is None else tangent, like, tangents)
