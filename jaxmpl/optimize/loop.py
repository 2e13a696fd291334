"""The one loop that every fit runs, whatever its solver.

Each pass evaluates one trial position, keeps it unless it is worse, solves the Newton equations
there, and asks the solver or the search for λ for the next trial. Backtracking and the search are
passes of this loop, not loops inside it, so the lanes of a `vmap` stay in step.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmpl.optimize.objective import Expansion, Objective
from jaxmpl.optimize.quadratic import Quadratic, maximize_quadratic
from jaxmpl.optimize.rule import Rule
from jaxmpl.optimize.saddle import Split
from jaxmpl.optimize.search import Search, propose, start_search
from jaxmpl.optimize.solver import Iterate, Solver
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import reciprocal, select

# These are the statuses of the loop. A caller may start it in a higher one of its own, which it keeps.
RUNNING = -1
CONVERGED = 0
MAX_ITERATIONS = 1
STALLED = 2
UNDETERMINED = 3

StatusCode = TypeVar("StatusCode", bound=int)

# A fit has stalled once so many trials in a row have been refused.
_MOST_REJECTIONS = 30

# After a step with a larger decrement than this, the next one allows for the change of curvature along its way.
# If it is refused, the step from the true curvature is tried.
_FAR = 0.01

_LARGEST_INT32 = 2**31 - 1


class Task(NamedTuple):
    """A task is what stays fixed while the loop runs.

    Attributes:
        objective: The function to maximize.
        rule: The equations that choose λ, or `None` when every λ is given.
        weight: The objective sums about so many terms of order 1, which sets the size of its rounding error.
    """

    objective: Objective
    rule: Rule | None
    weight: Float[Array, ""]


class Start(NamedTuple):
    """A start says where the loop begins.

    Attributes:
        position: The first values of the unknowns.
        log_stiffness: The first `log 2λ` of each penalty.
        status: Anything other than `RUNNING` ends the fit before its first pass.
    """

    position: Float[Array, " position"]
    log_stiffness: Float[Array, " penalties"]
    status: Int[Array, ""]


class State(NamedTuple):
    """The state is what one pass of the loop hands to the next.

    Attributes:
        trial: The position that the next pass evaluates.
        log_stiffness: Each `log 2λ` that goes with the `trial`.
        position: The best position so far.
        expansion: The unpenalized objective at `position`, to second order.
        quadratic: The solved Newton equations at `position`.
        search: The state of the search for λ.
        solver: The solver's own state.
        rejections: How many trials in a row have been refused.
        iterations: How many trials have been evaluated after the start. It is -1 until the start has been.
        status: `RUNNING`, or the reason why the loop has ended.
    """

    trial: Float[Array, " position"]
    log_stiffness: Float[Array, " penalties"]
    position: Float[Array, " position"]
    expansion: Expansion
    quadratic: Quadratic
    search: Search
    solver: PyTree
    rejections: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def first_status(conditions: Mapping[StatusCode, Array]) -> Int[Array, ""]:
    """Return the first status whose condition holds, or `RUNNING` if none does."""
    status = jnp.int32(RUNNING)
    for code, holds in reversed(list(conditions.items())):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def tolerance_of(solver: Solver, dtype: jnp.dtype) -> float:
    """Return the solver's tolerance, or the default for this precision if it has none."""
    if solver.tolerance is not None:
        return solver.tolerance
    if dtype == jnp.float64:
        return 1e-12
    return 1e-5


def begin(task: Task, solver: Solver, start: Start) -> State:
    """Return the state before the first evaluation. Zeros stand in for all that the first pass computes."""
    size = len(start.position)
    contrasts = len(task.objective.penalties.root)
    side = size + contrasts + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, start.position.dtype)

    expansion = Expansion(value=zeros(), gradient=zeros(size), information=zeros(size, size))
    quadratic = Quadratic(
        tableau=zeros(side, side),
        split=Split(direct=zeros(contrasts), indirect=zeros(contrasts)),
        free=jnp.zeros(size, bool),
        step=zeros(size),
        decrement=zeros(),
    )
    return State(
        trial=start.position,
        log_stiffness=start.log_stiffness,
        position=start.position,
        expansion=expansion,
        quadratic=quadratic,
        search=start_search(size, start.log_stiffness),
        solver=solver.init(task.objective.at(start.log_stiffness), start.position),
        rejections=jnp.int32(0),
        iterations=jnp.int32(-1),
        status=start.status,
    )


def run(task: Task, solver: Solver, state: State) -> State:
    """Advance until the status is no longer `RUNNING`, and return the last state."""

    def is_running(state: State) -> Bool[Array, ""]:
        return state.status == RUNNING

    return loops.while_loop(is_running, lambda state: advance(task, solver, state), state)


def advance(task: Task, solver: Solver, state: State) -> State:
    """Make one pass of the loop: judge the trial, test for convergence, and choose the next trial."""
    objective = task.objective.at(state.log_stiffness)
    current = _keep_the_better(objective, task.weight, state)
    is_far = (state.quadratic.decrement > _FAR) & (current.rejections == 0)
    midway = _with_midway_curvature(objective, current, is_far)
    quadratic = maximize_quadratic(objective, midway, current.position, state.quadratic.forces)
    trial, solver_state = solver.step(objective, current._replace(newton_step=quadratic.step), state.solver)

    tolerance = tolerance_of(solver, trial.dtype)
    is_close = quadratic.decrement <= tolerance
    # Unknowns that are nearly at their bounds, but not yet held, can make the equations indefinite, and the
    # damping would stay in the inverse. One more pass, with them exactly there, removes it.
    bounds_are_settled = jnp.all(quadratic.free == (current.position > objective.lower))
    was_close = (state.iterations >= 0) & (state.quadratic.decrement <= tolerance)
    converged = is_close & (bounds_are_settled | was_close)
    if objective.log_rates.any():
        # The covariance comes from the last pass, which must have the true curvature.
        converged &= ~is_far

    step = quadratic.step
    log_stiffness = state.log_stiffness
    search = state.search
    if task.rule is not None:
        proposal = propose(task.rule, objective, search, quadratic, current.position, log_stiffness)
        converged &= jnp.max(jnp.abs(proposal.search.move)) <= tolerance**0.5
        # In a pass that moves λ, the search's step replaces the solver's.
        smoothing_moves = (proposal.ready & (current.rejections == 0)) | is_close
        step = proposal.step
        trial = jnp.where(smoothing_moves, current.position + step, trial)
        log_stiffness += jnp.where(smoothing_moves, proposal.search.move, 0)
        search = select(smoothing_moves, proposal.search, search)

    iterations = state.iterations + 1
    status = first_status(
        {
            CONVERGED: converged,
            STALLED: (current.rejections >= _MOST_REJECTIONS) | ~jnp.isfinite(current.value),
            MAX_ITERATIONS: iterations >= min(solver.max_iterations, _LARGEST_INT32),
        }
    )
    has_failed = status > CONVERGED
    # The last Newton step is free: it squares the error, and puts the held unknowns exactly at their bounds.
    trial = jnp.where(is_close, current.position + step, trial)
    return State(
        trial=objective.project(trial),
        log_stiffness=jnp.where(has_failed, state.log_stiffness, log_stiffness),
        position=current.position,
        expansion=current.expansion,
        quadratic=quadratic,
        search=search,
        solver=solver_state,
        rejections=current.rejections,
        iterations=iterations,
        status=status,
    )


def _with_midway_curvature(objective: Objective, current: Iterate, is_far: Bool[Array, ""]) -> Expansion:
    """Return the expansion, and if it `is_far`, with the curvature that each log rate will have halfway to its goal.

    In the logarithm of a rate, the curvature changes as fast as the gradient does. Newton's method ignores that, so it
    overshoots on the way up, and on the way down it crawls by 1 a step. This is Halley's correction for those terms.
    """
    is_rate = objective.log_rates
    if not is_rate.any():
        return current.expansion
    information = current.expansion.information
    curvature = jnp.abs(jnp.diagonal(information))
    change = jnp.where(is_far & is_rate, jnp.clip(current.gradient, -curvature, curvature) / 2, 0)

    # A rate's term also bends along `β`, by the mean covariates of its expected events. Without that part, the
    # information could turn indefinite.
    expected_events = jnp.maximum(jnp.sum(jnp.where(is_rate, information, 0), axis=1), curvature)
    means = jnp.where(~is_rate[:, None] & is_rate, information * reciprocal(expected_events), 0)
    directions = jnp.eye(len(is_rate), dtype=means.dtype) + means
    return current.expansion._replace(information=information + (directions * change) @ directions.T)


def _keep_the_better(objective: Objective, weight: Float[Array, ""], state: State) -> Iterate:
    """Evaluate the trial, and return it as the iterate unless it is worse than the best position so far.

    Both positions are judged at the trial's λ. The iterate's Newton step is left at zero, for the caller to fill in.
    """
    trial_expansion = objective.expand(state.trial, store=True)
    trial_value = trial_expansion.value - objective.penalty(state.trial)
    best_value = state.expansion.value - objective.penalty(state.position)

    noise = 8 * jnp.finfo(trial_value.dtype).eps * (jnp.abs(state.expansion.value) + weight)
    noise += objective.penalty_noise(state.position) + objective.imprecision * weight
    is_finite = jnp.isfinite(trial_value + jnp.sum(trial_expansion.information))
    is_first_pass = state.iterations < 0
    accepted = is_first_pass | (is_finite & (trial_value >= best_value - noise))

    position = jnp.where(accepted, state.trial, state.position)
    value = jnp.where(accepted, trial_value, best_value)
    expansion = select(accepted, trial_expansion, state.expansion)
    return Iterate(
        position=position,
        value=value,
        gradient=expansion.gradient - objective.penalty_gradient(position),
        newton_step=jnp.zeros_like(position),
        rejections=jnp.where(accepted, 0, state.rejections + 1),
        noise=noise,
        expansion=expansion,
    )
