"""Sorting data sets of any sizes into chunks of a few shapes, and their results back into one."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.basis.log_spline import has_tail, without_tail
from jaxmpl.batch.chunks import Chunk
from jaxmpl.batch.plan import Plan, Shape
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.options import Options, basis_size, check_size, subject_count, subjects_of_each, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.observations import LAW_X, Observations, row_arrays
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.running.rows import padded_history
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.devices import is_on_accelerator
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import padded_size


def _arrays(data: Observations) -> dict[str, Any]:
    return {**row_arrays(data), "center": vars(data)["center"]}


def _measurements(data: Observations) -> dict[str, Any]:
    history = vars(data)["history"]
    return (
        {} if history is None else {f"history.{name}": value for name, value in vars(padded_history(history)).items()}
    )


def _with_arrays(data: Observations, arrays: dict[str, Any]) -> Observations:
    own = {name: value for name, value in arrays.items() if "." not in name}
    if data.history is not None:
        own["history"] = replace_fields(
            data.history, **{name: arrays[f"history.{name}"] for name in vars(data.history)}
        )
    return replace_fields(data, **own)


def _chunk_shape(example: Observations, rows: int, options: Options, plan: Plan, total: int | None) -> Shape:
    """For data sets like the `example`, which may have a batch axis, when they have so many rows."""
    check_size(example, options)
    columns = example.x.shape[-1] + example.n_strata * basis_size(options) + options.law.workspace
    columns += 0 if example.law_x is None else example.law_x.shape[-1]
    pieces = 0 if example.history is None else rows + example.history.row.shape[-1]
    return plan.shape(rows + pieces, columns, example.left.dtype.itemsize, total)


def stays_on_device(data: Observations, plan: Plan) -> bool:
    """Whether the data are on an accelerator, and are to be fitted on one of this process."""
    return plan.client is None and not plan.on_cpu and any(map(is_on_accelerator, (data.left, data.x)))


class _Bin:
    """A chunk that is being filled. Data are copied in at once, so a generator may reuse its arrays."""

    def __init__(self, example: Observations, rows: int, options: Options, plan: Plan, total: int | None) -> None:
        self.shape = _chunk_shape(example, rows, options, plan, total)
        self._capacity, self.fill = plan.capacity(self.shape), plan.fill(self.shape, total)
        self.options, self._rows, self._example = options, rows, example
        self.positions: list[int] = []

    def add(self, position: int, fields: dict[str, Any]) -> None:
        if not self.positions:
            self._arrays = {name: np.zeros(*self._layout(name, value)) for name, value in fields.items()}
        for name, value in fields.items():
            self._arrays[name][len(self.positions), : len(value)] = value
        self.positions.append(position)

    def _layout(self, name: str, value: Any) -> tuple[tuple[int, ...], np.dtype]:
        shape = value.shape if name.startswith(("center", "history")) else (self._rows, *value.shape[1:])
        return (self._capacity, *shape), value.dtype

    def take(self, job: Job) -> Chunk:
        chunk = Chunk(job, _with_arrays(self._example, self._arrays), np.array(self.positions), self.shape)
        self.positions, self._arrays = [], {}
        return chunk


class _DeviceBin(_Bin):
    """The same for arrays on an accelerator, which are stacked there. They cannot change, so none is copied before."""

    def add(self, position: int, fields: dict[str, Any]) -> None:
        if not self.positions:
            self._waiting: list[dict[str, Any]] = []
        self._waiting.append({name: self._padded(name, value) for name, value in fields.items()})
        self.positions.append(position)

    def _padded(self, name: str, value: Any) -> Any:
        missing = self._layout(name, value)[0][1] - len(value)
        return jnp.pad(value, [(0, missing)] + [(0, 0)] * (value.ndim - 1)) if missing else value

    def take(self, job: Job) -> Chunk:
        filled = self._waiting + self._waiting[-1:] * (self._capacity - len(self._waiting))
        self._arrays = jax.tree.map(lambda *leaves: jnp.stack(leaves), *filled)
        self._waiting = []
        return super().take(job)


def pack_in_place(batch: Observations, options: Options, plan: Plan, job: Callable[[Options], Job]) -> Iterator[Chunk]:
    """Chunks of a batch that `stays_on_device`. Each is picked out there in one step, when its turn comes."""
    batch = jax.tree.map(jnp.asarray, batch)
    for settled, positions in _by_default_knots(batch, options):
        shape = _chunk_shape(batch, batch.left.shape[-1], settled, plan, len(positions))
        step = plan.fill(shape, len(positions))
        for first in range(0, len(positions), step):
            yield Chunk(job(settled), functools.partial(_picked, batch), positions[first : first + step], shape)


def _by_default_knots(batch: Observations, options: Options) -> list[tuple[Options, np.ndarray]]:
    """The settled options, each with the positions of the data sets that get them."""
    if options.knots is not None or not isinstance(options.basis, str):
        return [(options, np.arange(len(batch.left)))]
    subjects, places = np.unique(np.asarray(subjects_of_each(batch.weights)), return_inverse=True)
    knots = np.array([with_default_knots(options, float(n), batch.n_strata).knots for n in subjects])[places]
    return [(options._replace(knots=count), np.flatnonzero(knots == count)) for count in np.unique(knots).tolist()]


def _picked(batch: Observations, positions: np.ndarray, length: int) -> Observations:
    """They are repeated up to `length`."""
    index = np.resize(positions, length)
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), batch)


def pack(
    datasets: Iterable[Any], options: Options, plan: Plan, total: int | None, job: Callable[[Options], Job]
) -> Iterator[Chunk]:
    """Chunks of data sets that share a padded size, a number of knots and their optional columns."""
    bins: dict[Any, _Bin] = {}
    common = None
    for position, data in enumerate(datasets):
        # Read once, as a plain mapping: this loop holds the interpreter's lock, and a Module's attributes are slow.
        fields = _arrays(data) if isinstance(data, Observations) else {}
        if not fields or fields["left"].ndim != 1:
            raise DataError(f"Data set {position} must be jaxmpl.Observations with no batch axis.")
        layout = f"{fields['x'].shape[1]} covariates and {data.n_strata if 'strata' in fields else 'no'} strata"
        if LAW_X in fields:
            layout += f", with {fields[LAW_X].shape[1]} columns of `{LAW_X}`"
        if layout != (common := common or layout):
            raise DataError(f"Data set {position} has {layout}, but the first has {common}. A batch needs one model.")
        knots = with_default_knots(options, subject_count(data), data.n_strata).knots if options.knots is None else None
        rows = padded_size(len(fields["left"]))
        fields |= _measurements(data)
        measured = len(fields.get("history.row", ()))
        key = (rows, measured, knots, fields["left"].dtype, "entry" in fields, "cluster" in fields)
        if key not in bins:
            kind = _DeviceBin if stays_on_device(data, plan) else _Bin
            bins[key] = kind(data, rows, options if knots is None else options._replace(knots=knots), plan, total)
        bins[key].add(position, fields)
        if len(bins[key].positions) == bins[key].fill:
            yield bins[key].take(job(bins[key].options))
    yield from (last.take(job(last.options)) for last in bins.values() if last.positions)


def unstack(batch: Observations) -> Iterator[Observations]:
    """Views of each data set of a batch."""
    fields = {name: np.asarray(value) for name, value in (_arrays(batch) | _measurements(batch)).items()}
    for index in range(len(batch.left)):
        yield _with_arrays(batch, {name: value[index] for name, value in fields.items()})


def widened(solutions: Solution, size: int) -> Solution:
    """Stacked solutions with `size` basis functions: the last knot repeats, and the added `θ` are zero."""
    params = solutions.params
    extra = size - params.theta.shape[-1]
    if extra == 0:
        return solutions

    def extend(leaf: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, extra)], mode)

    def wider(params: Params) -> Params:
        return Params(params.beta, extend(np.asarray(params.theta)), params.extra)

    count, real = len(params.theta), flatten(wider(jax.tree.map(lambda leaf: np.ones(leaf.shape[1:], bool), params)))
    covariance: Any = np.zeros((count, len(real), len(real)), solutions.covariance.dtype)
    covariance[:, real[:, None] & real] = solutions.covariance.reshape(count, -1)
    bias: Any = np.zeros((count, len(real)), solutions.bias.dtype)
    bias[:, real] = solutions.bias
    basis = jax.tree.map(lambda leaf: extend(leaf, "edge") if leaf.ndim > 1 else leaf, without_tail(solutions.basis))
    return dataclasses.replace(
        solutions,
        params=wider(params),
        basis=replace_fields(basis, tail=solutions.basis.tail) if has_tail(solutions.basis) else basis,
        covariance=covariance,
        bias=bias,
        boundary=jax.tree.map(extend, solutions.boundary),
    )
