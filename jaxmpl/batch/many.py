"""Fitting many data sets."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any

import equinox as eqx
import jax
from jax import lax

from jaxmpl.arrays import namespace
from jaxmpl.basis.base import Basis
from jaxmpl.batch.packing import pack, unstack, widened
from jaxmpl.batch.plan import DEFAULT_MEMORY, Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.batch.runner import run_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.engine import estimate, loop
from jaxmpl.engine.compiling import inside_transformation
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.optimum import finish
from jaxmpl.engine.options import Options, checked_options, subject_count, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.engine.solve import solve_checked
from jaxmpl.engine.solvers.base import Solver
from jaxmpl.errors import DataError


class FitEach(Job):
    """Each item is a data set, fitted as `solve` would."""

    options: Options

    def __init__(self, options: Options) -> None:
        self.solver, self.options = options.solver, options

    def prepare(self, item: Observations) -> estimate.Prepared:
        return eqx.filter(estimate.prepare(item, estimate.in_precision(self.options, item.left.dtype)), eqx.is_array)

    def launch(self, prepared: estimate.Prepared) -> tuple[loop.Task, loop.Start]:
        return prepared.task, prepared.start

    def report(self, item: Observations, prepared: estimate.Prepared, state: loop.State) -> Solution:
        return estimate.report(item, self.options, prepared, *finish(state))


def solve_many(
    datasets: Iterable[Observations] | Observations,
    basis: str | Basis = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: Any = "reml",
    solver: Solver | None = None,
    *,
    covariance: str = "bayesian",
    schedule: str = "auto",
    chunk_size: int | None = None,
    memory: float = DEFAULT_MEMORY,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
) -> Solution:
    """`solve` for each data set, as one `Solution` with a leading axis. A failed fit has its own `status`.

    If the default number of knots differs between data sets, the smaller bases repeat their last knot
    and get coefficients of zero, which changes no curve.

    Inside `jit`, `vmap` or `grad` this is one differentiable `lax.map` or `vmap` of `solve`.

    Args:
        datasets: A sequence or generator of `Observations` of any sizes, or one with a leading axis.
        basis, knots, order, smoothing, solver, covariance: As in `solve`.
        schedule: `"map"` runs one fit at a time on each core; `"vmap"` runs many in lanes. `"auto"` is
            the first on a CPU and the second on an accelerator.
        chunk_size: The most fits to send to a core, a worker or the devices at once.
        memory: The bytes that the chunks in flight may use, beside the results. One fit is always allowed.
        devices: The JAX devices to shard each chunk over. The default is all the local ones.
        client: A `dask.distributed.Client`, to run the chunks on its workers.
        progress: Whether to show a bar, by default on long runs in a terminal; or a function to be given
            a `Progress` after each chunk.
    """
    options = checked_options(basis, knots, order, smoothing, solver, covariance)
    plan = Plan(schedule, chunk_size, memory, devices, client, progress)
    if isinstance(datasets, Observations) and datasets.left.ndim != 2:
        raise DataError("These observations have no batch axis. Use `solve`, or pass a list of them.")
    if not isinstance(datasets, Observations | Iterable):
        raise DataError(f"`datasets` must be a sequence of jaxmpl.Observations, not {type(datasets).__name__}.")
    if inside_transformation():
        return _traced(datasets, options, plan)

    total = len(datasets) if isinstance(datasets, Sized) else None
    if isinstance(datasets, Observations):
        total = len(datasets.left)
        datasets = unstack(datasets)
    finished = run_chunks(pack(datasets, options, plan, total, FitEach), plan, total)
    size = max(example.params.theta.shape[-1] for example in finished.examples())
    solutions = finished.in_order(lambda results: widened(results, size))
    return _with_whole_basis(jax.device_put(solutions), options)


def _with_whole_basis(solutions: Solution, options: Options) -> Solution:
    """Put back the fields of a user's basis that are not arrays."""
    if not isinstance(options.basis, Basis):
        return solutions
    return dataclasses.replace(solutions, basis=eqx.combine(solutions.basis, options.basis))


def _traced(datasets: Iterable[Observations] | Observations, options: Options, plan: Plan) -> Solution:
    if plan.client is not None:
        raise DataError("A Dask client cannot be used inside `jit`, `vmap` or `grad`.")
    if not isinstance(datasets, Observations):
        sets = list(datasets)
        if len({data.left.shape for data in sets}) != 1:
            raise DataError("Inside a transformation the data sets must have one size: pad them with weights of 0.")

        datasets = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *sets)
    assert isinstance(datasets, Observations)
    options = with_default_knots(options, subject_count(datasets))

    def fit(data: Observations) -> Solution:
        return eqx.filter(solve_checked(data, options), eqx.is_array)

    in_turn = plan.schedule == "map" or (plan.schedule == "auto" and plan.on_cpu)
    solutions = lax.map(fit, datasets) if in_turn else jax.vmap(fit)(datasets)
    return _with_whole_basis(solutions, options)
