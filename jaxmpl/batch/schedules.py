"""The ways to run a chunk of fits on one device. All drive the optimizer's one loop."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxmpl.optimize import loop
from jaxmpl.optimize.solver import Solver


class Recipe(eqx.Module):
    """Makes a `Job` inside the program of each chunk, which saves compiling another program for that."""

    @abc.abstractmethod
    def shared(self) -> "Job":
        """The work that is the same for every item."""


class Job(Recipe):
    """Turns each item of a chunk into a fit, and the fit into a result. Its fields are shared by all items."""

    solver: Solver

    def shared(self) -> "Job":
        return self

    @abc.abstractmethod
    def prepare(self, item: Any) -> Any:
        """The arrays that the fit of one item needs."""

    @abc.abstractmethod
    def launch(self, prepared: Any) -> tuple[loop.Task, loop.Start]:
        """The loop's inputs. This is called in every pass, so it only rearranges."""

    @abc.abstractmethod
    def report(self, item: Any, prepared: Any, state: loop.State) -> Any:
        """The arrays to keep."""


class Work(NamedTuple):
    """Passes of the loop, summed over lanes: those that some fit needed, and all that were run."""

    needed: Int[Array, " 1"]
    spent: Int[Array, " 1"]


def one_at_a_time(job: Job, items: Any, real: Bool[Array, " items"]) -> tuple[Any, Work]:
    """Each fit in turn, so that its design stays in the cache and it waits for no other."""

    @jax.jit
    def fit(item: Any) -> tuple[Any, Array]:
        prepared = job.prepare(item)
        task, start = job.launch(prepared)
        state = loop.run(task, job.solver, loop.begin(task, job.solver, start))
        return job.report(item, prepared, state), state.iterations + 1

    def step(index: Array, results: Any) -> Any:
        result = fit(jax.tree.map(lambda leaf: leaf[index], items))
        return jax.tree.map(lambda store, leaf: lax.dynamic_update_index_in_dim(store, leaf, index, 0), results, result)

    shapes = jax.eval_shape(fit, jax.tree.map(lambda leaf: leaf[0], items))
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(real), *leaf.shape), leaf.dtype), shapes)
    # The real items come first, so the filling of a short chunk costs nothing.
    results, passes = lax.fori_loop(0, jnp.sum(real), step, empty)
    return results, Work(jnp.sum(passes, keepdims=True), jnp.sum(passes, keepdims=True))


def _begin(job: Job, item: Any, is_real: Array) -> tuple[Any, loop.State]:
    """The filling of a short chunk begins as a fit that has finished."""
    prepared = job.prepare(item)
    task, start = job.launch(prepared)
    return prepared, loop.begin(task, job.solver, start._replace(status=jnp.where(is_real, start.status, 0)))


def all_at_once(job: Job, items: Any, real: Bool[Array, " items"]) -> tuple[Any, Work]:
    """A lane for each fit. None is waiting, so no pass pays for moving fits in and out of lanes."""

    def fit(item: Any, is_real: Array) -> tuple[Any, Array]:
        prepared, state = _begin(job, item, is_real)
        state = loop.run(job.launch(prepared)[0], job.solver, state)
        return job.report(item, prepared, state), state.iterations + 1

    results, passes = jax.vmap(fit)(items, real)
    return results, Work(jnp.sum(passes, keepdims=True), len(real) * jnp.max(passes, keepdims=True))


def in_lanes(job: Job, items: Any, real: Bool[Array, " items"], lanes: int) -> tuple[Any, Work]:
    """`vmap` over one pass of the loop. Before every pass, waiting fits take the lanes of finished ones.

    A plain `vmap` of whole fits would keep every lane busy until the slowest had finished.
    """
    count = len(real)

    def in_rounds(function: Callable[..., Any], *arguments: Any) -> Any:
        # `lax.map` with a `batch_size` fails on an empty array, such as the β of a model with no covariates.
        rounds = jax.tree.map(lambda leaf: leaf.reshape(count // lanes, lanes, *leaf.shape[1:]), arguments)
        found = lax.map(lambda some: jax.vmap(function)(*some), rounds)
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), found)

    prepared, states = in_rounds(functools.partial(_begin, job), items, real)

    def advance(carry: tuple[loop.State, Array]) -> tuple[loop.State, Array]:
        states, passes = carry
        # An idle lane gets an index out of range: it repeats the last fit, and its result is dropped.
        (chosen,) = jnp.nonzero(states.status == loop.RUNNING, size=lanes, fill_value=count)
        loaded = jax.tree.map(lambda store: jnp.take(store, chosen, axis=0, mode="clip"), (prepared, states))
        moved = jax.vmap(lambda ready, state: loop.advance(job.launch(ready)[0], job.solver, state))(*loaded)
        return jax.tree.map(lambda store, leaf: store.at[chosen].set(leaf, mode="drop"), states, moved), passes + 1

    states, passes = lax.while_loop(
        lambda carry: jnp.any(carry[0].status == loop.RUNNING), advance, (states, jnp.zeros(1, jnp.int32))
    )

    results = in_rounds(job.report, items, prepared, states)
    return results, Work(jnp.sum(states.iterations + 1, keepdims=True), passes * lanes)
