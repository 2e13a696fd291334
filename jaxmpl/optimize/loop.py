"""The one loop of every fit.

Each pass evaluates one trial position, keeps it unless it is worse, solves the Newton equations
there, and asks the solver or the search for λ for the next trial. Backtracking and the search are
passes of this loop, not loops inside it, so the lanes of a `vmap` stay in step.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.quadratic import Quadratic, maximize_quadratic
from jaxmpl.optimize.rule import Rule
from jaxmpl.optimize.saddle import Split
from jaxmpl.optimize.search import Search, propose, start_search
from jaxmpl.optimize.solver import Iterate, Solver
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import select

# The states of the loop. A caller may start it in a higher one of its own, which it keeps.
RUNNING, CONVERGED, MAX_ITERATIONS, STALLED, UNDETERMINED = range(-1, 4)

_MOST_REJECTIONS = 30


class Task(NamedTuple):
    """What stays fixed. `rule` is `None` when every λ is given. The objective sums about `weight` terms of order 1."""

    objective: Objective
    rule: Rule | None
    weight: Float[Array, ""]


class Start(NamedTuple):
    """Where to begin. A `status` other than `RUNNING` ends the fit before its first pass."""

    position: Float[Array, " position"]
    log_stiffness: Float[Array, " penalties"]
    status: Int[Array, ""]


class State(NamedTuple):
    """`expansion` and `quadratic` belong to `position`; `log_stiffness` belongs to `trial`."""

    trial: Float[Array, " position"]
    log_stiffness: Float[Array, " penalties"]
    position: Float[Array, " position"]
    expansion: Expansion
    quadratic: Quadratic
    search: Search
    solver: Any
    rejections: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def first_status(conditions: Mapping[Any, Array]) -> Int[Array, ""]:
    """The first status whose condition holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for code, holds in reversed(list(conditions.items())):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def tolerance_of(solver: Solver, dtype: jnp.dtype) -> float:
    """The solver's tolerance, or the default for this precision."""
    if solver.tolerance is not None:
        return solver.tolerance
    return 1e-12 if dtype == jnp.float64 else 1e-5


def begin(task: Task, solver: Solver, start: Start) -> State:
    """The state before the first evaluation."""
    position, log_stiffness, status = start
    size, contrasts = len(position), len(task.objective.penalties.root)
    side = size + contrasts + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, position.dtype)

    split = Split(zeros(contrasts), zeros(contrasts))
    return State(
        trial=position,
        log_stiffness=log_stiffness,
        position=position,
        expansion=Expansion(zeros(), zeros(size), zeros(size, size)),
        quadratic=Quadratic(zeros(side, side), split, jnp.zeros(size, bool), zeros(size), zeros()),
        search=start_search(size, log_stiffness),
        solver=solver.init(task.objective.at(log_stiffness), position),
        rejections=jnp.int32(0),
        iterations=jnp.int32(-1),
        status=status,
    )


def advance(task: Task, solver: Solver, state: State) -> State:
    """One pass."""
    objective = task.objective.at(state.log_stiffness)
    current = _keep_the_better(objective, task.weight, state)
    quadratic = maximize_quadratic(objective, current.expansion, current.position, state.quadratic.forces)
    trial, solver_state = solver.step(objective, current._replace(newton_step=quadratic.step), state.solver)

    tolerance = tolerance_of(solver, trial.dtype)
    close = quadratic.decrement <= tolerance
    # Unknowns that are nearly at their bounds, but not yet held, can make the equations indefinite, and the
    # damping would stay in the inverse. One more pass, with them exactly there, removes it.
    settled = jnp.all(quadratic.free == (current.position > objective.lower))
    converged = close & (settled | ((state.iterations >= 0) & (state.quadratic.decrement <= tolerance)))
    log_stiffness, search, step = state.log_stiffness, state.search, quadratic.step
    if task.rule is not None:
        proposal = propose(task.rule, objective, search, quadratic, current.position, log_stiffness)
        converged &= jnp.max(jnp.abs(proposal.search.move)) <= tolerance**0.6
        moving = (proposal.ready & (current.rejections == 0)) | close
        step = proposal.step
        trial = jnp.where(moving, current.position + step, trial)
        log_stiffness += jnp.where(moving, proposal.search.move, 0)
        search = select(moving, proposal.search, search)

    iterations = state.iterations + 1
    status = first_status(
        {
            CONVERGED: converged,
            STALLED: (current.rejections >= _MOST_REJECTIONS) | ~jnp.isfinite(current.value),
            MAX_ITERATIONS: iterations >= min(solver.max_iterations, 2**31 - 1),
        }
    )
    # The last Newton step is free: it squares the error, and puts the held unknowns exactly at their bounds.
    trial = jnp.where(close, current.position + step, trial)
    return State(
        trial=objective.project(trial),
        log_stiffness=jnp.where(status > CONVERGED, state.log_stiffness, log_stiffness),
        position=current.position,
        expansion=current.expansion,
        quadratic=quadratic,
        search=search,
        solver=solver_state,
        rejections=current.rejections,
        iterations=iterations,
        status=status,
    )


def _keep_the_better(objective: Objective, weight: Array, state: State) -> Iterate:
    expansion = objective.expand(state.trial, store=True)
    value = expansion.value - objective.penalty(state.trial)
    old_value = state.expansion.value - objective.penalty(state.position)
    noise = 8 * jnp.finfo(value.dtype).eps * (jnp.abs(state.expansion.value) + weight)
    noise += objective.penalty_noise(state.position) + objective.imprecision * weight
    finite = jnp.isfinite(value + jnp.sum(expansion.information))
    keep = (state.iterations < 0) | (finite & (value >= old_value - noise))
    position, value, expansion = select(
        keep, (state.trial, value, expansion), (state.position, old_value, state.expansion)
    )
    return Iterate(
        position=position,
        value=value,
        gradient=expansion.gradient - objective.penalty_gradient(position),
        newton_step=jnp.zeros_like(position),
        rejections=jnp.where(keep, 0, state.rejections + 1),
        noise=noise,
        expansion=expansion,
    )


def run(task: Task, solver: Solver, state: State) -> State:
    """Advance until the fit has a status."""
    return loops.while_loop(lambda state: state.status == RUNNING, lambda state: advance(task, solver, state), state)
