"""The one loop of every fit.

Each pass evaluates one trial position, keeps it unless it is worse, solves the Newton equations
there, and asks the solver or the search for λ for the next trial. Backtracking and the search are
passes of this loop, not loops inside it, so the lanes of a `vmap` stay in step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.arrays import select
from jaxmpl.engine.design import Expansion, expand
from jaxmpl.engine.objective import Iterate, Objective
from jaxmpl.engine.problem import Problem
from jaxmpl.engine.quadratic import Quadratic, maximize_quadratic
from jaxmpl.engine.saddle import Split
from jaxmpl.engine.smoothing import FIXED, Rule, Search, propose, start_search
from jaxmpl.engine.solvers.base import Solver
from jaxmpl.engine.status import Status

RUNNING = -1

_MOST_REJECTIONS = 30


class Task(NamedTuple):
    """What stays fixed during a fit. `rule` is `None` when λ is given."""

    problem: Problem
    rule: Rule | None
    weight: Float[Array, ""]


class Start(NamedTuple):
    """Where to begin. A `status` other than `RUNNING` ends the fit before its first pass."""

    position: Float[Array, " position"]
    log_stiffness: Float[Array, ""]
    status: Int[Array, ""]


class State(NamedTuple):
    """`expansion` and `quadratic` belong to `position`; `log_stiffness` belongs to `trial`."""

    trial: Float[Array, " position"]
    log_stiffness: Float[Array, ""]
    position: Float[Array, " position"]
    expansion: Expansion
    quadratic: Quadratic
    search: Search
    equation: Int[Array, ""]
    solver: Any
    rejections: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def first_status(conditions: dict[Status, Array]) -> Int[Array, ""]:
    """The first status whose condition holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for code, holds in reversed(conditions.items()):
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
    objective = Objective(task.problem, jnp.exp(log_stiffness))
    expansion, quadratic = _blank(objective.terms, objective.unpack(position)[1], len(task.problem.root))
    return State(
        trial=position,
        log_stiffness=log_stiffness,
        position=position,
        expansion=expansion,
        quadratic=quadratic,
        search=start_search(len(position), position.dtype),
        equation=jnp.int32(FIXED),
        solver=solver.init(objective, position),
        rejections=jnp.int32(0),
        iterations=jnp.int32(-1),
        status=status,
    )


def _blank(terms: int, theta: Array, contrasts: int) -> tuple[Expansion, Quadratic]:
    """Zeros in the shapes that a pass returns. Asking `eval_shape` would trace the pass twice."""
    strata, bases = theta.shape
    size = terms + theta.size
    side = size + strata * contrasts + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, theta.dtype)

    scores = zeros(terms), zeros(strata, bases)
    information = zeros(terms, terms), zeros(strata, bases, terms), zeros(strata, bases, bases)
    split = Split(zeros(strata, contrasts), zeros(strata, contrasts))
    quadratic = Quadratic(zeros(side, side), split, jnp.zeros(size, bool), zeros(size), zeros())
    return Expansion(zeros(), *scores, *information), quadratic


def advance(task: Task, solver: Solver, state: State) -> State:
    """One pass."""
    objective = Objective(task.problem, jnp.exp(state.log_stiffness))
    current = _keep_the_better(task, objective, state)
    _, theta = objective.unpack(current.position)
    quadratic = maximize_quadratic(
        current.expansion, task.problem.root, objective.stiffness, theta, state.quadratic.forces
    )
    trial, solver_state = solver.step(objective, current._replace(newton_step=quadratic.step), state.solver)

    tolerance = tolerance_of(solver, theta.dtype)
    close = quadratic.decrement <= tolerance
    # Coefficients that are nearly zero, but not yet held, can make the equations indefinite, and the
    # damping would stay in the covariance. One more pass, with them exactly at zero, removes it.
    settled = jnp.all(quadratic.free[objective.terms :] == (theta.ravel() > 0))
    converged = close & (settled | ((state.iterations >= 0) & (state.quadratic.decrement <= tolerance)))
    log_stiffness, search, equation, step = state.log_stiffness, state.search, state.equation, quadratic.step
    if task.rule is not None:
        proposal = propose(task.rule, search, quadratic, theta, log_stiffness)
        converged &= jnp.abs(proposal.search.move) <= tolerance**0.6
        moving = (proposal.ready & (current.rejections == 0)) | close
        step, equation = proposal.step, proposal.equation
        trial = jnp.where(moving, current.position + step, trial)
        log_stiffness += jnp.where(moving, proposal.search.move, 0)
        search = select(moving, proposal.search, search)

    iterations = state.iterations + 1
    status = first_status(
        {
            Status.CONVERGED: converged,
            Status.STALLED: (current.rejections >= _MOST_REJECTIONS) | ~jnp.isfinite(current.value),
            Status.MAX_ITERATIONS: iterations >= min(solver.max_iterations, 2**31 - 1),
        }
    )
    # The last Newton step is free: it squares the error, and puts the held coefficients exactly at zero.
    trial = jnp.where(close, current.position + step, trial)
    return State(
        trial=objective.project(trial),
        log_stiffness=jnp.where(status > Status.CONVERGED, state.log_stiffness, log_stiffness),
        position=current.position,
        expansion=current.expansion,
        quadratic=quadratic,
        search=search,
        equation=equation,
        solver=solver_state,
        rejections=current.rejections,
        iterations=iterations,
        status=status,
    )


def _keep_the_better(task: Task, objective: Objective, state: State) -> Iterate:
    beta, theta = objective.unpack(state.trial)
    expansion = expand(task.problem.blocks, beta, theta, store=True)
    value = expansion.loglik - objective.penalty(theta)
    _, old_theta = objective.unpack(state.position)
    old_value = state.expansion.loglik - objective.penalty(old_theta)
    noise = objective.noise(state.expansion.loglik, old_theta, task.weight)
    finite = jnp.isfinite(value + jnp.sum(expansion.theta_theta) + jnp.sum(expansion.beta_beta))
    keep = (state.iterations < 0) | (finite & (value >= old_value - noise))
    position, value, expansion = select(
        keep, (state.trial, value, expansion), (state.position, old_value, state.expansion)
    )
    pull = expansion.theta_score - objective.penalty_gradient(objective.unpack(position)[1])
    return Iterate(
        position=position,
        value=value,
        gradient=objective.pack(expansion.beta_score, pull),
        newton_step=jnp.zeros_like(position),
        rejections=jnp.where(keep, 0, state.rejections + 1),
        noise=noise,
        expansion=expansion,
    )


def run(task: Task, solver: Solver, state: State) -> State:
    """Advance until the fit has a status."""
    return lax.while_loop(lambda state: state.status == RUNNING, lambda state: advance(task, solver, state), state)
