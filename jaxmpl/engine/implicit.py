"""The derivatives of a fit come from the implicit function theorem. No iteration is ever differentiated.

At the optimum the free unknowns and the forces, `w`, solve `U(w, ρ, inputs) = 0`, whose Jacobian in `w` is
`-K`; and each `ρ = log 2λ` is either an input or solves one more equation. The loop has already inverted
`K`, so a derivative costs a few passes over the rows. The rule is written in terms of `maximize`'s own
results, so it can be differentiated again.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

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
    """Run the loop to its end.

    The maximum is differentiable in `task.objective`, and in `start.log_stiffness` where λ is given.
    """
    state = loop.run(task, solver, loop.begin(task, solver, start))
    return finish(task.objective, state)


@maximize.def_jvp
@lenient
def _maximize_jvp(
    primals: tuple[loop.Task, loop.Start, Solver], tangents: tuple[loop.Task, loop.Start, Solver]
) -> tuple[tuple[Maximum, Ending], tuple[Maximum, Ending]]:
    """Return the results and their changes. The change of `x` is called `d_x`, and is `None` for a constant."""
    task, start, solver = primals
    d_task, d_start, _ = tangents
    objective = task.objective
    rule = task.rule
    maximum, ending = maximize(task, start, solver)
    size = len(maximum.position)
    optimum = (jnp.concatenate([maximum.position, maximum.forces]), maximum.log_stiffness, objective)
    equations = functools.partial(_equations, ending=ending)

    def response(d_log_stiffness: Array, d_objective: Objective) -> tuple[Maximum, Array | None]:
        """Return how the optimum moves with `ρ` and the objective, and how far that upsets the equations for `ρ`."""
        _, (d_at_fixed_unknowns, _, _) = eqx.filter_jvp(equations, optimum, (None, d_log_stiffness, d_objective))
        d_unknowns = maximum.inverse @ d_at_fixed_unknowns
        _, (d_gradient, d_matrix, d_expansion) = eqx.filter_jvp(
            equations, optimum, (d_unknowns, d_log_stiffness, d_objective)
        )
        d_inverse = -maximum.inverse @ d_matrix @ maximum.inverse
        d_maximum = Maximum(
            position=d_unknowns[:size],
            forces=d_unknowns[size:],
            log_stiffness=d_log_stiffness,
            expansion=_with_zeros(d_expansion, like=maximum.expansion),
            inverse=d_inverse,
        )
        if rule is None:
            return d_maximum, None

        residuals = functools.partial(_residuals, rule, ending)
        _, d_residuals = eqx.filter_jvp(residuals, (maximum, objective.penalties), (d_maximum, d_objective.penalties))
        # At a jump, λ keeps one bound's multiplier at zero.
        is_at_jump = jnp.arange(len(d_gradient)) == ending.equation[0]
        d_multiplier = jnp.sum(jnp.where(is_at_jump, d_gradient, 0))
        return d_maximum, jnp.where(ending.equation >= 0, d_multiplier, d_residuals)

    # First comes the direct change, in which every chosen λ stays where it is.
    d_given = _with_zeros(d_start.log_stiffness, like=maximum.log_stiffness)
    if rule is not None:
        d_given = jnp.where(rule.chosen, 0, d_given)
    d_maximum, d_residuals = response(d_given, d_task.objective)

    # Then the chosen λ move just enough to satisfy their equations again, and take the optimum with them.
    if rule is not None:
        assert d_residuals is not None
        identity = jnp.eye(len(d_given), dtype=d_given.dtype)
        unchanged_objective = _no_change(objective)
        per_unit, jacobian = jax.vmap(lambda unit: response(unit, unchanged_objective), out_axes=-1)(identity)
        assert jacobian is not None
        is_fixed = ending.equation == FIXED
        jacobian = jnp.where(is_fixed[:, None] | is_fixed, identity, jacobian)
        inverse_jacobian = 1 / jacobian if len(identity) == 1 else jnp.linalg.inv(jacobian)
        d_chosen = -inverse_jacobian @ jnp.where(is_fixed, 0, d_residuals)
        d_maximum = jax.tree.map(lambda direct, slope: direct + slope @ d_chosen, d_maximum, per_unit)

    # A fit that failed has NaN for derivatives. A product carries that back in reverse mode, as a `where` would not.
    one_or_nan = jnp.where(ending.status == loop.CONVERGED, jnp.ones((), d_given.dtype), jnp.nan)
    d_maximum = jax.tree.map(lambda leaf: one_or_nan * leaf, d_maximum)
    return (maximum, ending), (d_maximum, _no_change(ending))


# Under `jit`, its derivative is traced once and not four times.
@eqx.filter_jit
def _equations(
    unknowns: Float[Array, " unknowns"], log_stiffness: Array, objective: Objective, ending: Ending
) -> tuple[Float[Array, " unknowns"], Float[Array, "unknowns unknowns"], Expansion]:
    """Return `U`, `K` and the expansion, with the stiffness split in constant shares."""
    position, forces = jnp.split(unknowns, [len(ending.free)])
    expansion = objective.expand(position)
    split = _split(objective.penalties, log_stiffness, ending)
    system = newton_system(expansion, objective.penalties.root, split, position, forces)
    return system[-1, :-1], system[:-1, :-1], expansion


def _residuals(rule: Rule, ending: Ending, maximum: Maximum, penalties: Penalties) -> Float[Array, " penalties"]:
    """Return, for each λ, a function that is constant along the solutions of its equation, or of its cap."""
    split = _split(penalties, maximum.log_stiffness, ending)
    size = len(maximum.position)
    slack = jnp.diagonal(slack_of(split.ratio, -maximum.inverse[size:, size:]))
    freedom_left = freedom(rule, penalties, split.direct + split.indirect, slack)
    is_capped = ending.equation == CAP
    return jnp.where(is_capped, freedom_left, freedom_left - cost(rule, penalties, split, maximum.forces))


def _split(penalties: Penalties, log_stiffness: Array, ending: Ending) -> Split:
    """Return the stiffness of each row, divided in the shares that the loop ended with."""

    def part(share: Float[Array, " contrasts"]) -> Float[Array, " contrasts"]:
        return share * penalties.by_row(jnp.exp(log_stiffness))

    return Split(direct=part(ending.shares.direct), indirect=part(ending.shares.indirect))


def _no_change(tree: PyTree) -> PyTree:
    """Return the tangent of a constant, which has `None` for every leaf."""
    return jax.tree.map(lambda _: None, tree)


def _with_zeros(tangents: PyTree, like: PyTree) -> PyTree:
    """Return the tangents with an array of zeros in the place of each `None`."""
    return jax.tree.map(lambda leaf, tangent: jnp.zeros_like(leaf) if tangent is None else tangent, like, tangents)
