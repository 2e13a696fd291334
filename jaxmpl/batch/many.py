"""`solve_many` fits many data sets with one set of options."""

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
from jaxmpl.batch.packing import pack, unstack, widened
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress
from jaxmpl.batch.runner import run_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.batch.stacked import is_cut_on_device, solve_stacked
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
    """In this job each item is a data set, which is fitted as `solve` would fit it."""

    options: Options

    def __init__(self, options: Options) -> None:
        self.solver = options.solver
        self.options = options

    def prepare(self, item: Observations) -> Prepared:
        options = in_precision(self.options, item.left.dtype)
        return eqx.filter(prepare(item, options), eqx.is_array)

    def launch(self, prepared: Prepared) -> tuple[loop.Task, loop.Start]:
        return prepared.with_fields_of(self.options).task, prepared.start

    def report(self, item: Observations, prepared: Prepared, state: loop.State) -> Solution:
        prepared = prepared.with_fields_of(self.options)
        maximum, ending = finish(prepared.objective, state)
        return eqx.filter(solution_of(item, self.options, prepared, maximum, ending), eqx.is_array)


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
    distribution: str | None = None,
) -> Solution:
    """Run `solve` on each data set, and return one `Solution` with a leading axis.

    A fit that fails has its own `status`.

    If the default number of knots differs between data sets, the smaller bases repeat their last knot
    and get coefficients of zero, which changes no curve.

    Inside `jit`, `vmap` or `grad` this is one differentiable `lax.map` or `vmap` of `solve`.

    Args:
        datasets: A sequence or generator of `Observations` of any sizes, or one with a leading axis.
            Those that are on an accelerator stay there.
        basis, knots, order, smoothing, solver, covariance, family, penalties, frailty, cure, distribution: As in
            `solve`.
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
    options = checked_options(basis, knots, order, smoothing, solver, covariance, law, penalties, distribution)
    plan = Plan(
        schedule=schedule, chunk_size=chunk_size, memory=memory, devices=devices, client=client, progress=progress
    )
    if isinstance(datasets, Observations) and datasets.left.ndim != 2:
        raise DataError("These observations have no batch axis. Use `solve`, or pass a list of them.")
    if not isinstance(datasets, Observations | Iterable):
        raise DataError(f"`datasets` must be a sequence of jaxmpl.Observations, not {type(datasets).__name__}.")
    if inside_jit() or is_traced(options) or (isinstance(datasets, Observations) and is_traced(datasets)):
        return _completed(_solve_traced(datasets, options, plan), options)
    if isinstance(datasets, Observations) and is_cut_on_device(datasets, plan):
        return _completed(_solve_on_device(datasets, options, plan), options)
    return _completed(_solve_in_chunks(datasets, options, plan), options)


def _solve_on_device(batch: Observations, options: Options, plan: Plan) -> Solution:
    """Return the arrays of the solutions, for a batch that is cut into chunks on an accelerator."""
    if _loses_precision(batch):
        _warn_of_precision()
    solutions = solve_stacked(batch, options, plan, FitEach)
    _warn_of_failures(np.asarray(solutions.status))
    return jax.device_put(solutions)


def _solve_in_chunks(datasets: Iterable[Observations] | Observations, options: Options, plan: Plan) -> Solution:
    """Return the arrays of the solutions, after packing the data sets into chunks and running those.

    Under `vmap` or `grad`, any of the data sets may be the first to be traced. That one and the rest cannot be packed.
    """
    traced: list[Observations] = []
    total = _count(datasets)
    one_by_one = unstack(datasets) if isinstance(datasets, Observations) else iter(datasets)
    concrete = _warning_of_precision(_until_traced(one_by_one, rest=traced))
    finished = run_chunks(pack(concrete, options, plan, total, FitEach), plan, total)

    # The chunks are made lazily, so `traced` is complete only now.
    parts = []
    if traced:
        parts.append(_solve_traced(traced, options, plan))
    basis_sizes = [example.params.theta.shape[-1] for example in finished.examples()]
    if basis_sizes:
        solutions = finished.in_order(lambda results: widened(results, max(basis_sizes)))
        _warn_of_failures(solutions.status)
        parts.insert(0, jax.device_put(solutions))
    return _concatenated(parts)


def _count(datasets: Iterable[Observations] | Observations) -> int | None:
    """Return the number of data sets, or `None` if only running through them would tell."""
    if isinstance(datasets, Observations):
        return len(datasets.left)
    if isinstance(datasets, Sized):
        return len(datasets)
    return None


def _concatenated(parts: list[Solution]) -> Solution:
    """Join stacked solutions along their leading axis."""
    if not parts:
        raise DataError("There are no data sets to fit.")
    if len(parts) == 1:
        return parts[0]
    if len({part.params.theta.shape[1:] for part in parts}) > 1:
        raise DataError("Inside a transformation the data sets must have one number of knots: give `knots`.")
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _warning_of_precision(datasets: Iterator[object]) -> Iterator[object]:
    """Yield the data sets, and warn once if any is float64 but will be fitted in float32."""
    if not jax.enable_x64.value:
        for data in datasets:
            yield data
            if _loses_precision(data):
                _warn_of_precision()
                break
    yield from datasets


def _loses_precision(data: object) -> bool:
    """Return whether the data are float64, but will be fitted in float32."""
    return not jax.enable_x64.value and isinstance(data, Observations) and data.left.dtype == np.float64


def _warn_of_precision() -> None:
    warn(
        "The data are float64, but are fitted in float32, which is JAX's default. Call "
        'jax.config.update("jax_enable_x64", True) first; or, if float32 will do, give float32 arrays.',
        DataWarning,
    )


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


def _until_traced(datasets: Iterator[Observations], rest: list[Observations]) -> Iterator[Observations]:
    """Yield the data sets before the first that is traced. That one and those after it go into `rest`."""
    for data in datasets:
        if isinstance(data, Observations) and _has_tracer(data):
            rest += [data, *datasets]
            return
        yield data


def _has_tracer(data: Observations) -> bool:
    """Return what `is_traced` would, but sooner, so that the interpreter's lock is held for less time."""
    fields = vars(data)
    in_history = fields["history"] is not None and is_traced(fields["history"])
    return in_history or any(isinstance(field, jax.core.Tracer) for field in fields.values())


def _completed(solutions: Solution, options: Options) -> Solution:
    """Put back the fields of the solutions that are not arrays. A family's numbers get the leading axis too."""

    def for_each_fit(leaf: object) -> object:
        if isinstance(leaf, numbers.Number):
            return np.full(solutions.status.shape, leaf)
        return leaf

    law = jax.tree.map(for_each_fit, eqx.combine(solutions.law, options.law))
    basis = solutions.basis
    if isinstance(options.basis, Basis):
        basis = eqx.combine(basis, options.basis)
    return dataclasses.replace(solutions, basis=basis, row_model=law)


def _solve_traced(datasets: Iterable[Observations] | Observations, options: Options, plan: Plan) -> Solution:
    """Return the arrays of the solutions, from one differentiable `lax.map` or `vmap`."""
    if plan.client is not None:
        raise DataError("A Dask client cannot be used inside `jit`, `vmap` or `grad`.")
    batch = datasets if isinstance(datasets, Observations) else _stacked(list(datasets))
    options = with_default_knots(options, subject_count(batch), batch.n_strata)

    def fit(data: Observations) -> Solution:
        return eqx.filter(solve_checked(data, options), eqx.is_array)

    in_turn = plan.schedule == "map" or (plan.schedule == "auto" and plan.on_cpu)
    # A loop cannot run along an axis that is spread over devices.
    if in_turn and explicit_mesh(batch) is None:
        return lax.map(fit, batch)
    return jax.vmap(fit)(batch)


def _stacked(datasets: list[Observations]) -> Observations:
    """Return data sets of one size as a batch with a leading axis."""
    if len({data.left.shape for data in datasets}) != 1:
        raise DataError("Inside a transformation the data sets must have one size: pad them with weights of 0.")
    history_shapes = {None if data.history is None else data.history.row.shape for data in datasets}
    if len(history_shapes) != 1:
        raise DataError("Inside a transformation the histories must have one size: pad them with times of `inf`.")
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *datasets)
