"""A batch with a leading axis is cut into chunks on an accelerator, with no work on the host for each data set."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.batch.chunks import Chunk, Finished
from jaxmpl.batch.collecting import put_in_order
from jaxmpl.batch.packing import (
    Fields,
    chunk_shape,
    data_fields,
    history_fields,
    padded_shape,
    stays_on_device,
    widened,
    with_fields,
)
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.runner import finished_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.options import Options, basis_size, subjects_of_each, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.padding import padded_size

# A batch on the host is sent to an accelerator whole if it takes at most this share of the plan's budget.
_SHARE_OF_BUDGET = 0.25


def is_cut_on_device(batch: Observations, plan: Plan) -> bool:
    """Return whether the batch is on an accelerator already, or is small enough to be sent to the plan's only one."""
    if len(batch.left) == 0:
        return False
    if stays_on_device(batch, plan):
        return True
    if len(plan.targets) != 1 or plan.on_cpu:
        return False
    n_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(batch))
    return n_bytes <= _SHARE_OF_BUDGET * plan.budget


def solve_stacked(batch: Observations, options: Options, plan: Plan, job: Callable[[Options], Job]) -> Solution:
    """Return the arrays of the solutions, on the host, for a batch that `is_cut_on_device`."""
    device = None if stays_on_device(batch, plan) else plan.targets[0]
    fields = jax.device_put(data_fields(batch) | history_fields(batch), device)
    batch = with_fields(batch, fields)
    total, n_rows = batch.left.shape
    rows = padded_size(n_rows)
    groups = _by_default_knots(batch, options)
    most_bases = max(basis_size(settled) for settled, _ in groups)

    def pick(positions: np.ndarray, length: int) -> Observations:
        """Return the data sets at these positions, repeated until there are `length` of them."""
        return with_fields(batch, _picked(fields, np.resize(positions, length), rows))

    def chunks() -> Iterator[Chunk]:
        for settled, positions in groups:
            shape = chunk_shape(batch, rows, settled, plan, len(positions))
            fill = plan.fill(shape, len(positions))
            for first in range(0, len(positions), fill):
                yield Chunk(job=job(settled), items=pick, positions=positions[first : first + fill], shape=shape)

    def with_most_bases(finished: Finished) -> Finished:
        return finished._replace(results=widened(finished.results, most_bases))

    finished = finished_chunks(chunks(), plan, total, x64=bool(jax.enable_x64.value))
    return put_in_order(map(with_most_bases, finished), total)


def _by_default_knots(batch: Observations, options: Options) -> list[tuple[Options, np.ndarray]]:
    """Return each way in which the options are settled, with the positions of the data sets that get it."""
    if options.knots is not None or not isinstance(options.basis, str):
        return [(options, np.arange(len(batch.left)))]
    subjects = np.asarray(_subjects_of_each(batch.weights))
    distinct_sizes, size_codes = np.unique(subjects, return_inverse=True)
    knots_by_size = np.array([with_default_knots(options, float(n), batch.n_strata).knots for n in distinct_sizes])
    knots = knots_by_size[size_codes]
    return [(options._replace(knots=count), np.flatnonzero(knots == count)) for count in np.unique(knots).tolist()]


_subjects_of_each = jax.jit(subjects_of_each)


@functools.partial(jax.jit, static_argnames="rows")
def _picked(fields: Fields, positions: np.ndarray, rows: int) -> Fields:
    """Return the arrays of the data sets at these positions, with rows of zeros added as `pack` would add them."""
    picked = {}
    for name, stack in fields.items():
        own_shape = stack.shape[1:]
        widths = [(0, wanted - own) for wanted, own in zip(padded_shape(name, own_shape, rows), own_shape, strict=True)]
        picked[name] = jnp.pad(jnp.take(stack, positions, axis=0, mode="clip"), [(0, 0), *widths])
    return picked
