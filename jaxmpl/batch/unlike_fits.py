"""This module runs a batch of fits that may differ in everything: rows, columns, strata, knots and penalties.

Each is padded as `fit` would pad it, so that the groups of a table share one program whatever their sizes.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmpl.batch.chunks import Chunk, Pace, paced
from jaxmpl.batch.plan import Plan, Shape
from jaxmpl.batch.runner import finished_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.fit import solution_of
from jaxmpl.engine.options import Options, in_precision
from jaxmpl.engine.prepare import Prepared, prepare
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.observations import Observations
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import finish
from jaxmpl.running.padding import Padding, paddings_for
from jaxmpl.runtime.calls import Skeleton, split
from jaxmpl.runtime.padding import grown


class _FitWithOwnOptions(Job):
    """In this job each item is a data set with the arrays of its own options.

    The fields of the options that are not arrays are the same for all the items, and are in `constants`.
    """

    constants: Options

    def prepare(self, item: tuple[Observations, Options]) -> Prepared:
        data, option_arrays = item
        options = in_precision(eqx.combine(option_arrays, self.constants), data.left.dtype)
        return eqx.filter(prepare(data, options), eqx.is_array)

    def launch(self, prepared: Prepared) -> tuple[loop.Task, loop.Start]:
        return prepared.with_fields_of(self.constants).task, prepared.start

    def report(self, item: tuple[Observations, Options], prepared: Prepared, state: loop.State) -> Solution:
        data, option_arrays = item
        options = eqx.combine(option_arrays, self.constants)
        prepared = prepared.with_fields_of(self.constants)
        maximum, ending = finish(prepared.objective, state)
        return eqx.filter(solution_of(data, options, prepared, maximum, ending), eqx.is_array)


def solve_each(problems: Sequence[tuple[Observations, Options]], plan: Plan) -> Iterator[tuple[int, Solution]]:
    """Yield the position of each problem, with what `solve_in_class` would give, in the order in which they finish."""
    paddings = paddings_for(problems)
    workspaces = (options.law.workspace for _, options in problems)
    effort = sum(padding.size.effort(workspace) for padding, workspace in zip(paddings, workspaces, strict=True))
    plan, pace = paced(plan, effort)
    for finished in finished_chunks(_chunks(paddings, plan, pace), plan, len(problems), x64=True):
        _, options = problems[finished.positions[0]]
        constants = eqx.filter(options, eqx.is_array, inverse=True)
        # Models keep these arrays, so they are copied out of the chunk's own.
        results = jax.tree.map(np.array, finished.results)
        stacks, skeleton = split(_completed(results, constants))
        for index, position in enumerate(finished.positions.tolist()):
            solution = skeleton.filled(stack[index, ...] for stack in stacks)
            yield position, paddings[position].stripped(solution)


def _completed(solutions: Solution, constants: Options) -> Solution:
    """Put back the fields of the solutions that are not arrays."""
    basis = solutions.basis
    if not isinstance(constants.basis, str):
        basis = eqx.combine(basis, constants.basis)
    return dataclasses.replace(solutions, basis=basis, row_model=eqx.combine(solutions.law, constants.law))


class _Signature(NamedTuple):
    """Fits of one signature differ only in the values of their arrays, so they can share a chunk."""

    skeleton: Skeleton
    shapes_and_dtypes: tuple[tuple[tuple[int, ...], np.dtype], ...]


def _chunks(paddings: Sequence[Padding], plan: Plan, pace: Pace) -> Iterator[Chunk]:
    """Sort the fits by their signature, and yield a chunk whenever enough of one signature are waiting."""
    n_fits = len(paddings)
    # The arrays of each fit wait under its signature and its position.
    waiting: dict[_Signature, dict[int, list[np.ndarray]]] = collections.defaultdict(dict)
    shapes_and_fills: dict[_Signature, tuple[Shape, int]] = {}

    for position, padding in enumerate(paddings):
        options = padding.options()
        arrays, skeleton = split((padding.data(), options))
        signature = _Signature(skeleton, tuple((array.shape, array.dtype) for array in arrays))
        if signature not in shapes_and_fills:
            # In lanes, every empty place of a chunk would cost NumPy a design.
            shape = plan.shape_for(padding.size, options.law.workspace, n_fits)._replace(numpy_lanes=None)
            # Even a few fits, such as those of a cross-validation, are shared among the workers.
            fill = min(plan.fill(shape, n_fits), math.ceil(n_fits / plan.workers))
            shapes_and_fills[signature] = shape, fill

        shape, fill = shapes_and_fills[signature]
        fits = waiting[signature]
        fits[position] = arrays
        if len(fits) == fill:
            yield _chunk_of(waiting.pop(signature), skeleton, shape, pace)

    for signature in list(waiting):
        shape, _ = shapes_and_fills[signature]
        yield _chunk_of(waiting.pop(signature), signature.skeleton, shape, pace)


def _chunk_of(fits: dict[int, list[np.ndarray]], skeleton: Skeleton, shape: Shape, pace: Pace) -> Chunk:
    """Return a chunk of fits of one signature, given the arrays of each by its position in the batch."""
    stacks = [np.array(same_leaf) for same_leaf in zip(*fits.values(), strict=True)]
    items, (_, constants) = eqx.partition(skeleton.filled(stacks), eqx.is_array)
    return Chunk(
        job=_FitWithOwnOptions(solver=constants.solver, constants=constants),
        items=functools.partial(_filled_up, items),
        positions=np.array(list(fits)),
        shape=shape,
        pace=pace,
    )


def _filled_up(items: PyTree, positions: np.ndarray, length: int) -> PyTree:
    """Return the items, followed by zeros up to `length`.

    This is called where the chunk runs, so that no zeros are sent to a worker.
    """
    if len(positions) == length:
        return items
    return jax.tree.map(lambda leaf: grown(leaf, length, *leaf.shape[1:]), items)
