"""Derivatives of a fit, by the implicit function theorem. No iteration is ever differentiated.

At the optimum the free unknowns `w = (β, θ, μ)` solve `U(w, ρ, inputs) = 0`, whose Jacobian in `w` is
`-K`; and `ρ = log 2λ` is either an input or solves one more equation. The loop has already inverted
`K`, so a derivative costs a few passes over the rows and no linear solve. The rule is written in terms
of `maximize`'s own results, so it can be differentiated again.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.engine import loop
from jaxmpl.engine.design import Expansion, expand
from jaxmpl.engine.objective import Objective
from jaxmpl.engine.optimum import Frozen, Smooth, finish
from jaxmpl.engine.problem import Problem
from jaxmpl.engine.saddle import Split, assemble, stratum_systems
from jaxmpl.engine.smoothing import FIXED, Rule, residual
from jaxmpl.engine.solvers.base import Solver
from jaxmpl.engine.status import Status


@eqx.filter_custom_jvp
def maximize(task: loop.Task, start: loop.Start, solver: Solver) -> tuple[Smooth, Frozen]:
    """Run the loop. Differentiable in `task.problem`, and in `start.log_stiffness` when λ is given."""
    return finish(loop.run(task, solver, loop.begin(task, solver, start)))


@maximize.def_jvp
def _maximize_jvp(primals: Any, tangents: Any) -> Any:
    task, _, _ = primals
    found, frozen = maximize(*primals)
    unknowns = jnp.concatenate([found.position, found.forces])
    point = (unknowns, found.log_stiffness, task.problem)

    equations = functools.partial(_equations, frozen=frozen)

    def response(d_log_stiffness: Array, d_problem: Any) -> tuple[Smooth, Array]:
        """How the optimum, and the gradient at the held bounds, move with `ρ` and the problem."""
        pushed, _, _ = eqx.filter_jvp(equations, point, (None, d_log_stiffness, d_problem))[1]
        moved = found.inverse @ pushed
        d_gradient, d_matrix, d_expansion = eqx.filter_jvp(equations, point, (moved, d_log_stiffness, d_problem))[1]
        d_expansion = _filled(d_expansion, found.expansion)
        size = len(found.position)
        d_inverse = -found.inverse @ d_matrix @ found.inverse
        return Smooth(moved[:size], moved[size:], d_log_stiffness, d_expansion, d_inverse), d_gradient

    zero = jnp.zeros_like(found.log_stiffness)
    d_given = tangents[1].log_stiffness
    change, d_gradient = response(zero if task.rule is not None or d_given is None else d_given, tangents[0].problem)
    if task.rule is not None:
        unit, unit_gradient = response(zero + 1, jax.tree.map(lambda _: None, task.problem))
        imbalance = _imbalance(task.rule, found, frozen, change, d_gradient)
        restoring = _imbalance(task.rule, found, frozen, unit, unit_gradient)
        fixed = frozen.equation == FIXED
        d_log_stiffness = -imbalance * jnp.where(fixed, 0, 1 / jnp.where(fixed, 1, restoring))
        change = jax.tree.map(lambda direct, through: direct + d_log_stiffness * through, change, unit)

    # A product, not a `where`, so that reverse mode carries the NaN back too.
    trust = jnp.where(frozen.status == Status.CONVERGED, zero + 1, jnp.nan)
    return (found, frozen), (jax.tree.map(lambda part: trust * part, change), jax.tree.map(lambda _: None, frozen))


# Under `jit`, its derivative is traced once and not four times.
@jax.jit
def _equations(
    unknowns: Float[Array, " unknowns"], log_stiffness: Array, problem: Problem, frozen: Frozen
) -> tuple[Float[Array, " unknowns"], Float[Array, "unknowns unknowns"], Expansion]:
    """`U`, `K` and the expansion, with the direct part of the stiffness held constant."""
    size, stiffness = len(frozen.free), jnp.exp(log_stiffness)
    beta, theta = Objective(problem, stiffness).unpack(unknowns[:size])
    expansion = expand(problem.blocks, beta, theta)
    split = Split(frozen.direct, stiffness - frozen.direct)
    system = assemble(
        stratum_systems(expansion, problem.root, split, theta, unknowns[size:]), len(beta), theta.shape[1]
    )
    return system[-1, :-1], system[:-1, :-1], expansion


def _imbalance(rule: Rule, found: Smooth, frozen: Frozen, change: Smooth, d_gradient: Array) -> Float[Array, ""]:
    """The change in the equation that ended the search for λ."""

    def equation(found: Smooth) -> Array:
        ratio = Split(frozen.direct, jnp.exp(found.log_stiffness) - frozen.direct).ratio
        diagonal = -jnp.diagonal(found.inverse)[len(frozen.free) :]
        return residual(rule, frozen.equation, ratio, diagonal, found.forces)

    # At a jump, λ keeps one bound's multiplier at zero.
    at_bound = jnp.sum(jnp.where(jnp.arange(len(d_gradient)) == frozen.equation, d_gradient, 0))
    return jnp.where(frozen.equation >= 0, at_bound, jax.jvp(equation, (found,), (change,))[1])


def _filled(tangents: Any, like: Any) -> Any:
    return jax.tree.map(lambda part, tangent: jnp.zeros_like(part) if tangent is None else tangent, like, tangents)
