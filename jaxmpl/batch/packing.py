"""Sorting data sets of any sizes into chunks of a few shapes, and their results back into one."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmpl.batch.chunks import Chunk
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.options import Options, basis_size, check_size, subject_count, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import padded_history, padded_size, row_arrays
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError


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


class _Bin:
    """A chunk that is being filled. Data are copied in at once, so a generator may reuse its arrays."""

    def __init__(self, example: Observations, rows: int, options: Options, plan: Plan, total: int | None) -> None:
        check_size(example, options)
        columns = example.x.shape[1] + example.n_strata * basis_size(options) + options.model.workspace
        columns += 0 if example.cure_x is None else example.cure_x.shape[1]
        pieces = 0 if example.history is None else rows + len(example.history.row)
        self.shape = plan.shape(rows + pieces, columns, example.left.dtype.itemsize, total)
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
        if "cure_x" in fields:
            layout += f", with {fields['cure_x'].shape[1]} covariates of cure"
        if layout != (common := common or layout):
            raise DataError(f"Data set {position} has {layout}, but the first has {common}. A batch needs one model.")
        knots = with_default_knots(options, subject_count(data), data.n_strata).knots if options.knots is None else None
        rows = padded_size(len(fields["left"]))
        fields |= _measurements(data)
        measured = len(fields.get("history.row", ()))
        key = (rows, measured, knots, fields["left"].dtype, "entry" in fields, "cluster" in fields)
        if key not in bins:
            bins[key] = _Bin(data, rows, options if knots is None else options._replace(knots=knots), plan, total)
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
    return dataclasses.replace(
        solutions,
        params=wider(params),
        basis=jax.tree.map(lambda leaf: extend(leaf, "edge") if leaf.ndim > 1 else leaf, solutions.basis),
        covariance=covariance,
        bias=bias,
        boundary=jax.tree.map(extend, solutions.boundary),
    )
