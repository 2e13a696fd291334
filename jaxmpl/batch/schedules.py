"""A schedule is a way to run a chunk of fits on one device. All three drive the optimizer's one loop.

Each takes a job, the stacked `items`, and a mask of those that are `real`. The real items come first, and the rest
only fill up a short chunk. Each returns the stacked results, and the work that they took.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jaxmpl.optimize import loop
from jaxmpl.optimize.solver import Solver


class Recipe(eqx.Module):
    """A recipe makes a `Job` inside the program of each chunk, which saves compiling another program for that."""

    @abc.abstractmethod
    def shared(self) -> "Job":
        """Do the work that is the same for every item, and return the job that holds its outcome."""


class Job(Recipe):
    """A job turns each item of a chunk into a fit, and the fit into a result. Its fields are shared by all items."""

    solver: Solver

    def shared(self) -> "Job":
        """Return the job itself, which has nothing left to work out."""
        return self

    @abc.abstractmethod
    def prepare(self, item: PyTree) -> PyTree:
        """Return the arrays that the fit of one item needs."""

    @abc.abstractmethod
    def launch(self, prepared: PyTree) -> tuple[loop.Task, loop.Start]:
        """Return the loop's inputs. This is called in every pass, so it should only rearrange `prepared`."""

    @abc.abstractmethod
    def report(self, item: PyTree, prepared: PyTree, state: loop.State) -> PyTree:
        """Return the arrays to keep, from the last state of the loop."""


class Work(NamedTuple):
    """Work counts passes of the loop, summed over lanes: those that some fit `needed`, and all that were `spent`."""

    needed: Int[Array, " 1"]
    spent: Int[Array, " 1"]


def one_at_a_time(job: Job, items: PyTree, real: Bool[Array, " items"]) -> tuple[PyTree, Work]:
    """Run each fit in turn, so that its design stays in the cache and it waits for no other."""

    @jax.jit
    def fit(item: PyTree) -> tuple[PyTree, Array]:
        prepared = job.prepare(item)
        task, start = job.launch(prepared)
        state = loop.run(task, job.solver, loop.begin(task, job.solver, start))
        return job.report(item, prepared, state), state.iterations + 1

    def fit_and_store(index: Array, outputs: PyTree) -> PyTree:
        item = jax.tree.map(lambda leaf: leaf[index], items)
        output = fit(item)
        return jax.tree.map(lambda stack, leaf: lax.dynamic_update_index_in_dim(stack, leaf, index, 0), outputs, output)

    first_item = jax.tree.map(lambda leaf: leaf[0], items)
    shapes = jax.eval_shape(fit, first_item)
    empty_outputs = jax.tree.map(lambda leaf: jnp.zeros((len(real), *leaf.shape), leaf.dtype), shapes)
    # The real items come first, so the filling of a short chunk costs nothing.
    results, passes = lax.fori_loop(0, jnp.sum(real), fit_and_store, empty_outputs)
    return results, Work(needed=jnp.sum(passes, keepdims=True), spent=jnp.sum(passes, keepdims=True))


def _begin(job: Job, item: PyTree, is_real: Array) -> tuple[PyTree, loop.State]:
    """Return an item's prepared arrays and its first state. Filling begins as a fit that has finished."""
    prepared = job.prepare(item)
    task, start = job.launch(prepared)
    start = start._replace(status=jnp.where(is_real, start.status, 0))
    return prepared, loop.begin(task, job.solver, start)


def all_at_once(job: Job, items: PyTree, real: Bool[Array, " items"]) -> tuple[PyTree, Work]:
    """Give each fit a lane of its own. None is waiting, so no pass pays for moving fits in and out of lanes."""

    def fit(item: PyTree, is_real: Array) -> tuple[PyTree, Array]:
        prepared, state = _begin(job, item, is_real)
        task, _ = job.launch(prepared)
        state = loop.run(task, job.solver, state)
        return job.report(item, prepared, state), state.iterations + 1

    results, passes = jax.vmap(fit)(items, real)
    needed = jnp.sum(passes, keepdims=True)
    spent = len(real) * jnp.max(passes, keepdims=True)
    return results, Work(needed=needed, spent=spent)


class _Carry(NamedTuple):
    """The loop of `in_lanes` carries the state of every fit, and the number of passes so far."""

    states: loop.State
    passes: Int[Array, " 1"]


def in_lanes(job: Job, items: PyTree, real: Bool[Array, " items"], lanes: int) -> tuple[PyTree, Work]:
    """Run `vmap` over one pass of the loop at a time. Before every pass, waiting fits take the lanes of finished ones.

    A plain `vmap` of whole fits would keep every lane busy until the slowest had finished.
    """
    n_items = len(real)

    def map_in_rounds(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        # `lax.map` with a `batch_size` fails on an empty array, such as the β of a model with no covariates.
        rounds = jax.tree.map(lambda leaf: leaf.reshape(n_items // lanes, lanes, *leaf.shape[1:]), arguments)
        outputs = lax.map(lambda one_round: jax.vmap(function)(*one_round), rounds)
        return jax.tree.map(lambda leaf: leaf.reshape(n_items, *leaf.shape[2:]), outputs)

    prepared, first_states = map_in_rounds(functools.partial(_begin, job), items, real)

    def any_is_running(carry: _Carry) -> Array:
        return jnp.any(carry.states.status == loop.RUNNING)

    def advance_one_fit(prepared: PyTree, state: loop.State) -> loop.State:
        task, _ = job.launch(prepared)
        return loop.advance(task, job.solver, state)

    def advance_lanes(carry: _Carry) -> _Carry:
        # An idle lane gets an index out of range: it repeats the last fit, and its result is dropped.
        (chosen,) = jnp.nonzero(carry.states.status == loop.RUNNING, size=lanes, fill_value=n_items)
        loaded = jax.tree.map(lambda stack: jnp.take(stack, chosen, axis=0, mode="clip"), (prepared, carry.states))
        advanced = jax.vmap(advance_one_fit)(*loaded)
        states = jax.tree.map(lambda stack, leaf: stack.at[chosen].set(leaf, mode="drop"), carry.states, advanced)
        return _Carry(states=states, passes=carry.passes + 1)

    first_carry = _Carry(states=first_states, passes=jnp.zeros(1, jnp.int32))
    states, passes = lax.while_loop(any_is_running, advance_lanes, first_carry)

    results = map_in_rounds(job.report, items, prepared, states)
    needed = jnp.sum(states.iterations + 1, keepdims=True)
    return results, Work(needed=needed, spent=passes * lanes)
