"""A batch of fits that may differ in everything: rows, columns, strata, knots and penalties.

Each is padded as `fit` would pad it, so that the groups of a table share one program whatever their sizes.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmpl.batch.chunks import Chunk, Pace, paced
from jaxmpl.batch.plan import Plan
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


class _FitOwn(Job):
    """Each item is a data set with the arrays of its own options. `rest` is the other fields, which they share."""

    rest: Options

    def prepare(self, item: tuple[Observations, Options]) -> Prepared:
        options = in_precision(eqx.combine(item[1], self.rest), item[0].left.dtype)
        return eqx.filter(prepare(item[0], options), eqx.is_array)

    def launch(self, prepared: Prepared) -> tuple[loop.Task, loop.Start]:
        return prepared.with_fields_of(self.rest).task, prepared.start

    def report(self, item: tuple[Observations, Options], prepared: Prepared, state: loop.State) -> Solution:
        prepared, options = prepared.with_fields_of(self.rest), eqx.combine(item[1], self.rest)
        return eqx.filter(solution_of(item[0], options, prepared, *finish(prepared.objective, state)), eqx.is_array)


def solve_each(problems: Sequence[tuple[Observations, Options]], plan: Plan) -> Iterator[tuple[int, Solution]]:
    """`solve_in_class` of each, with its position, in the order in which they finish."""
    paddings = paddings_for(problems)
    workspaces = (options.law.workspace for _, options in problems)
    effort = sum(padding.size.effort(workspace) for padding, workspace in zip(paddings, workspaces, strict=True))
    plan, pace = paced(plan, effort)
    for part in finished_chunks(_chunks(paddings, plan, pace), plan, len(problems), x64=True):
        options = problems[part.positions[0]][1]
        leaves, skeleton = split(_completed(part.results, eqx.filter(options, eqx.is_array, inverse=True)))
        for index, position in enumerate(part.positions.tolist()):
            yield position, paddings[position].stripped(skeleton.filled(leaf[index, ...] for leaf in leaves))


def _completed(solutions: Solution, rest: Options) -> Solution:
    basis = solutions.basis if isinstance(rest.basis, str) else eqx.combine(solutions.basis, rest.basis)
    return dataclasses.replace(solutions, basis=basis, row_model=eqx.combine(solutions.law, rest.law))


def _filled_up(items: Any, positions: np.ndarray, length: int) -> Any:
    """Where the chunk runs, so that no zeros are sent to a worker."""
    return items if len(positions) == length else jax.tree.map(lambda leaf: grown(leaf, length, *leaf.shape[1:]), items)


def _chunks(paddings: Sequence[Padding], plan: Plan, pace: Pace) -> Iterator[Chunk]:
    waiting: dict[Any, dict[int, list[np.ndarray]]] = collections.defaultdict(dict)
    shapes: dict[Any, Any] = {}

    def chunk(kind: tuple[Skeleton, Any]) -> Chunk:
        fits, shape = waiting.pop(kind), shapes[kind][0]
        stacks = map(np.array, zip(*fits.values(), strict=True))
        items, (_, rest) = eqx.partition(kind[0].filled(stacks), eqx.is_array)
        job = _FitOwn(rest.solver, rest)
        return Chunk(job, functools.partial(_filled_up, items), np.array(list(fits)), shape, pace)

    for position, padding in enumerate(paddings):
        options = padding.options()
        arrays, skeleton = split((padding.data(), options))
        kind = skeleton, tuple((array.shape, array.dtype) for array in arrays)
        if kind not in shapes:
            # In lanes, every empty place of a chunk would cost NumPy a design.
            shape = plan.shape_for(padding.size, options.law.workspace, len(paddings))._replace(numpy_lanes=None)
            # Even a few fits, such as those of a cross-validation, are shared among the workers.
            shapes[kind] = shape, min(plan.fill(shape, len(paddings)), -(-len(paddings) // plan.workers))
        (fits := waiting[kind])[position] = arrays
        if len(fits) == shapes[kind][1]:
            yield chunk(kind)
    yield from map(chunk, list(waiting))
