"""Fitting many data sets."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmpl.basis.base import Basis
from jaxmpl.batch.packing import pack, pack_in_place, stays_on_device, unstack, widened
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.batch.runner import run_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.fit import solution_of
from jaxmpl.engine.options import Options, checked_options, in_precision, subject_count, with_default_knots
from jaxmpl.engine.prepare import Prepared, prepare
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.hazards.families import Family
from jaxmpl.laws.choice import checked_law
from jaxmpl.laws.cure import Cure
from jaxmpl.laws.frailty.settings import Frailty
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.penalties import Penalty
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import finish
from jaxmpl.optimize.solver import Solver
from jaxmpl.running.solve import solve_checked
from jaxmpl.runtime.arrays import explicit_mesh, inside_jit, is_traced, namespace
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning, warn


class FitEach(Job):
    """Each item is a data set, fitted as `solve` would."""

    options: Options

    def __init__(self, options: Options) -> None:
        self.solver, self.options = options.solver, options

    def prepare(self, item: Observations) -> Prepared:
        return eqx.filter(prepare(item, in_precision(self.options, item.left.dtype)), eqx.is_array)

    def launch(self, prepared: Prepared) -> tuple[loop.Task, loop.Start]:
        return prepared.with_fields_of(self.options).task, prepared.start

    def report(self, item: Observations, prepared: Prepared, state: loop.State) -> Solution:
        prepared = prepared.with_fields_of(self.options)
        return eqx.filter(solution_of(item, self.options, prepared, *finish(prepared.objective, state)), eqx.is_array)


def solve_many(
    datasets: Iterable[Observations] | Observations,
    basis: str | Basis = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: Any = "auto",
    solver: str | Solver | None = None,
    *,
    covariance: str = "bayesian",
    schedule: str = "auto",
    chunk_size: int | None = None,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
    family: str | Family = "hazards",
    penalties: Sequence[Penalty] = (),
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> Solution:
    """`solve` for each data set, as one `Solution` with a leading axis. A failed fit has its own `status`.

    If the default number of knots differs between data sets, the smaller bases repeat their last knot
    and get coefficients of zero, which changes no curve.

    Inside `jit`, `vmap` or `grad` this is one differentiable `lax.map` or `vmap` of `solve`.

    Args:
        datasets: A sequence or generator of `Observations` of any sizes, or one with a leading axis.
            Those that are on an accelerator stay there.
        basis, knots, order, smoothing, solver, covariance, family, penalties, frailty, cure: As in `solve`.
        schedule: `"map"` runs one fit at a time on each core; `"vmap"` runs many in lanes. `"auto"` is
            the first on a CPU and the second on an accelerator.
        chunk_size: The most fits to send to a core, a worker or the devices at once.
        memory: The bytes that the chunks in flight may use, beside the results. One fit is always allowed.
            The default is 1 GiB on a CPU, and up to half of what is free on an accelerator.
        devices: The JAX devices to shard each chunk over. The default is all the local ones.
        client: A `dask.distributed.Client`, to run the chunks on its workers.
        progress: Whether to show a bar, by default on long runs in a terminal; or a function to be given
            a `Progress` after each chunk.

    Warns:
        DataWarning: Once, if float64 data are fitted in float32 because `jax_enable_x64` is not set.
        ConvergenceWarning: Once, if any fits failed. Inside a transformation there are no warnings.
    """
    law = checked_law(family, frailty, cure)
    options = checked_options(basis, knots, order, smoothing, solver, covariance, law, penalties)
    plan = Plan(schedule, chunk_size, memory, devices, client, progress)
    if isinstance(datasets, Observations) and datasets.left.ndim != 2:
        raise DataError("These observations have no batch axis. Use `solve`, or pass a list of them.")
    if not isinstance(datasets, Observations | Iterable):
        raise DataError(f"`datasets` must be a sequence of jaxmpl.Observations, not {type(datasets).__name__}.")
    if inside_jit() or is_traced(options) or (isinstance(datasets, Observations) and is_traced(datasets)):
        return _completed(_traced(datasets, options, plan), options)

    # Under `vmap` or `grad`, any of the data sets may be the first to be traced.
    traced: list[Observations] = []
    total = len(datasets) if isinstance(datasets, Sized) else None
    if isinstance(datasets, Observations):
        total = len(datasets.left)
    if isinstance(datasets, Observations) and stays_on_device(datasets, plan):
        chunks = pack_in_place(datasets, options, plan, FitEach)
    else:
        each = unstack(datasets) if isinstance(datasets, Observations) else iter(datasets)
        chunks = pack(_warning_of_precision(_until_traced(each, traced)), options, plan, total, FitEach)
    finished = run_chunks(chunks, plan, total)
    parts = [_traced(traced, options, plan)] if traced else []
    if sizes := [example.params.theta.shape[-1] for example in finished.examples()]:
        solutions = finished.in_order(lambda results: widened(results, max(sizes)))
        _warn_of_failures(solutions.status)
        parts.insert(0, jax.device_put(solutions))
    if not parts:
        raise DataError("There are no data sets to fit.")
    if len({part.params.theta.shape[1:] for part in parts}) > 1:
        raise DataError("Inside a transformation the data sets must have one number of knots: give `knots`.")
    return _completed(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts) if parts[1:] else parts[0], options)


def _warning_of_precision(datasets: Iterator[Any]) -> Iterator[Any]:
    if not jax.enable_x64.value:
        for data in datasets:
            yield data
            if isinstance(data, Observations) and data.left.dtype == np.float64:
                warn(
                    "The data are float64, but are fitted in float32, which is JAX's default. Call "
                    'jax.config.update("jax_enable_x64", True) first; or, if float32 will do, give float32 arrays.',
                    DataWarning,
                )
                break
    yield from datasets


def _warn_of_failures(statuses: np.ndarray) -> None:
    failed = np.flatnonzero(statuses != Status.CONVERGED)
    if len(failed):
        codes, counts = np.unique(statuses[failed], return_counts=True)
        reasons = ", ".join(f"{count:,} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        warn(
            f"{len(failed):,} of {len(statuses):,} fits failed ({reasons}), the first at position {failed[0]}. Their "
            "figures may look sound, but mean nothing: keep only those where `converged` is true.",
            ConvergenceWarning,
        )


def _until_traced(datasets: Iterator[Any], rest: list[Observations]) -> Iterator[Any]:
    """The data sets before the first that is traced. That one and those after it go into `rest`."""
    for data in datasets:
        if isinstance(data, Observations) and _has_tracer(data):
            rest += [data, *datasets]
            return
        yield data


def _has_tracer(data: Observations) -> bool:
    """Quicker than `is_traced`, which would hold the interpreter's lock for longer."""
    fields = vars(data)
    in_history = fields["history"] is not None and is_traced(fields["history"])
    return in_history or any(isinstance(field, jax.core.Tracer) for field in fields.values())


def _whole_basis(basis: Basis, options: Options) -> Basis:
    return eqx.combine(basis, options.basis) if isinstance(options.basis, Basis) else basis


def _completed(solutions: Solution, options: Options) -> Solution:
    """With the fields that are not arrays. A family's numbers get the leading axis too."""
    model = jax.tree.map(
        lambda leaf: np.full(solutions.status.shape, leaf) if isinstance(leaf, numbers.Number) else leaf,
        eqx.combine(solutions.law, options.law),
    )
    return dataclasses.replace(solutions, basis=_whole_basis(solutions.basis, options), row_model=model)


def _traced(datasets: Iterable[Observations] | Observations, options: Options, plan: Plan) -> Solution:
    if plan.client is not None:
        raise DataError("A Dask client cannot be used inside `jit`, `vmap` or `grad`.")
    if not isinstance(datasets, Observations):
        sets = list(datasets)
        if len({data.left.shape for data in sets}) != 1:
            raise DataError("Inside a transformation the data sets must have one size: pad them with weights of 0.")
        if len({data.history and data.history.row.shape for data in sets}) != 1:
            raise DataError("Inside a transformation the histories must have one size: pad them with times of `inf`.")
        datasets = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *sets)
    assert isinstance(datasets, Observations)
    options = with_default_knots(options, subject_count(datasets), datasets.n_strata)

    def fit(data: Observations) -> Solution:
        return eqx.filter(solve_checked(data, options), eqx.is_array)

    in_turn = plan.schedule == "map" or (plan.schedule == "auto" and plan.on_cpu)
    # A loop cannot run along an axis that is spread over devices.
    return lax.map(fit, datasets) if in_turn and explicit_mesh(datasets) is None else jax.vmap(fit)(datasets)
