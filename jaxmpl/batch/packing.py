"""Data sets of any sizes are sorted into chunks of a few shapes, and their results are given one shape again."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.basis.log_spline import has_tail, without_tail
from jaxmpl.batch.chunks import Chunk
from jaxmpl.batch.plan import Plan, Shape
from jaxmpl.batch.schedules import Job
from jaxmpl.engine.options import Options, basis_size, check_size, subject_count, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.observations import LAW_X, Observations, row_arrays
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.running.rows import padded_history
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.devices import is_on_accelerator
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import padded_size

# These are the arrays of a data set, by name. Those of its history have names such as "history.row".
Fields = dict[str, jax.Array]


def data_fields(data: Observations) -> Fields:
    """Return the arrays of a data set, apart from its history."""
    return {**row_arrays(data), "center": vars(data)["center"]}


def history_fields(data: Observations) -> Fields:
    """Return the arrays of a data set's history, padded, if it has one."""
    history = vars(data)["history"]
    if history is None:
        return {}
    return {f"history.{name}": value for name, value in vars(padded_history(history)).items()}


def with_fields(data: Observations, fields: Mapping[str, jax.Array | np.ndarray]) -> Observations:
    """Return observations like `data` that hold these arrays instead."""
    replacements: dict[str, object] = {name: value for name, value in fields.items() if "." not in name}
    if data.history is not None:
        of_history = {name: fields[f"history.{name}"] for name in vars(data.history)}
        replacements["history"] = replace_fields(data.history, **of_history)
    return replace_fields(data, **replacements)


def padded_shape(name: str, shape: tuple[int, ...], rows: int) -> tuple[int, ...]:
    """Return the shape of one data set's array in a chunk. A centre has no rows, and a history comes padded."""
    if name.startswith(("center", "history")):
        return shape
    return (rows, *shape[1:])


def chunk_shape(example: Observations, rows: int, options: Options, plan: Plan, total: int | None) -> Shape:
    """Return the shape of a chunk of data sets that have so many rows, and are otherwise like the `example`.

    The example may have a batch axis.
    """
    check_size(example, options)
    columns = example.x.shape[-1] + example.n_strata * basis_size(options) + options.law.workspace
    if example.law_x is not None:
        columns += example.law_x.shape[-1]
    pieces = 0
    if example.history is not None:
        pieces = rows + example.history.row.shape[-1]
    return plan.shape(rows + pieces, columns, example.left.dtype.itemsize, total)


def stays_on_device(data: Observations, plan: Plan) -> bool:
    """Return whether the data are on an accelerator, and are to be fitted on one of this process."""
    return plan.client is None and not plan.on_cpu and any(map(is_on_accelerator, (data.left, data.x)))


class _Bin:
    """A bin is a chunk that is being filled. Data are copied in at once, so a generator may reuse its arrays.

    Attributes:
        options: The settled options, which all its data sets share.
        shape: The shape of its chunks.
        fill: The number of data sets at which it should be emptied.
        positions: The place in the batch of each data set that it holds now.
    """

    def __init__(self, example: Observations, rows: int, options: Options, plan: Plan, total: int | None) -> None:
        self.options = options
        self.shape = chunk_shape(example, rows, options, plan, total)
        self.fill = plan.fill(self.shape, total)
        self.positions: list[int] = []
        self._capacity = plan.capacity(self.shape)
        self._rows = rows
        self._example = example
        self._stacks: dict[str, Any] = {}

    def add(self, position: int, fields: Fields) -> None:
        """Put in the data set that has this position in the batch."""
        if not self.positions:
            for name, value in fields.items():
                shape = padded_shape(name, value.shape, self._rows)
                self._stacks[name] = self._zeros((self._capacity, *shape), value.dtype)
        self._write(len(self.positions), fields)
        self.positions.append(position)

    def take(self, job: Job) -> Chunk:
        """Return the contents as a chunk, and leave the bin empty."""
        items = with_fields(self._example, self._stacks)
        chunk = Chunk(job=job, items=items, positions=np.array(self.positions), shape=self.shape)
        self.positions = []
        self._stacks = {}
        return chunk

    def _zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray | jax.Array:
        return np.zeros(shape, dtype)

    def _write(self, slot: int, fields: Fields) -> None:
        for name, value in fields.items():
            self._stacks[name][slot, : len(value)] = value


class _DeviceBin(_Bin):
    """This is a bin for arrays on an accelerator, which is filled there."""

    def _zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
        return jnp.zeros(shape, jax.dtypes.canonicalize_dtype(dtype))

    def _write(self, slot: int, fields: Fields) -> None:
        self._stacks = _written(self._stacks, slot, fields)


@functools.partial(jax.jit, donate_argnums=0)
def _written(stacks: Fields, slot: int, fields: Fields) -> Fields:
    """Write one data set into the stacks, in place. One `stack` of thousands is very slow to compile."""
    return {name: stacks[name].at[slot, : len(value)].set(value) for name, value in fields.items()}


def pack(
    datasets: Iterable[object], options: Options, plan: Plan, total: int | None, job: Callable[[Options], Job]
) -> Iterator[Chunk]:
    """Yield chunks of data sets that share a padded size, a number of knots and their optional columns."""
    bins: dict[Hashable, _Bin] = {}
    first_layout = None

    @functools.cache
    def knots_for(n_subjects: float, n_strata: int) -> Any:
        return with_default_knots(options, n_subjects, n_strata).knots

    for position, data in enumerate(datasets):
        # The arrays are read as a plain mapping: this loop holds the interpreter's lock, and attributes are slow.
        if not isinstance(data, Observations) or vars(data)["left"].ndim != 1:
            raise DataError(f"Data set {position} must be jaxmpl.Observations with no batch axis.")
        fields = data_fields(data)
        layout = _describe_layout(data, fields)
        if first_layout is None:
            first_layout = layout
        if layout != first_layout:
            raise DataError(
                f"Data set {position} has {layout}, but the first has {first_layout}. A batch needs one model."
            )

        default_knots = None
        if options.knots is None:
            default_knots = knots_for(subject_count(data), data.n_strata)
        rows = padded_size(len(fields["left"]))
        fields |= history_fields(data)
        measurements = len(fields.get("history.row", ()))
        key = (rows, measurements, default_knots, fields["left"].dtype, "entry" in fields, "cluster" in fields)
        if key not in bins:
            bin_class = _DeviceBin if stays_on_device(data, plan) else _Bin
            settled = options if default_knots is None else options._replace(knots=default_knots)
            bins[key] = bin_class(data, rows, settled, plan, total)

        its_bin = bins[key]
        its_bin.add(position, fields)
        if len(its_bin.positions) == its_bin.fill:
            yield its_bin.take(job(its_bin.options))

    for unfilled in bins.values():
        if unfilled.positions:
            yield unfilled.take(job(unfilled.options))


def _describe_layout(data: Observations, fields: Fields) -> str:
    """Say what all the data sets of a batch must have in common, in words for a message."""
    strata = data.n_strata if "strata" in fields else "no"
    layout = f"{fields['x'].shape[1]} covariates and {strata} strata"
    if LAW_X in fields:
        layout += f", with {fields[LAW_X].shape[1]} columns of `{LAW_X}`"
    return layout


def unstack(batch: Observations) -> Iterator[Observations]:
    """Yield each data set of a batch, as views of its arrays on the host."""
    fields = data_fields(batch) | history_fields(batch)
    on_host = {name: np.asarray(value) for name, value in fields.items()}
    for index in range(len(batch.left)):
        yield with_fields(batch, {name: value[index] for name, value in on_host.items()})


def widened(solutions: Solution, size: int) -> Solution:
    """Return stacked solutions with `size` basis functions. The last knot repeats, and the added `θ` are zero."""
    params = solutions.params
    n_added = size - params.theta.shape[-1]
    if n_added == 0:
        return solutions

    def extend(leaf: np.ndarray, mode: Literal["constant", "edge"] = "constant") -> np.ndarray:
        return np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, n_added)], mode)

    def with_wider_theta(params: Params) -> Params:
        return Params(params.beta, extend(np.asarray(params.theta)), params.extra)

    # Widening parameters that are all true shows where the original ones land.
    all_true = jax.tree.map(lambda leaf: np.ones(leaf.shape[1:], bool), params)
    is_original = flatten(with_wider_theta(all_true))
    n_fits = len(params.theta)
    n_parameters = len(is_original)
    covariance = np.zeros((n_fits, n_parameters, n_parameters), solutions.covariance.dtype)
    covariance[:, is_original[:, None] & is_original] = solutions.covariance.reshape(n_fits, -1)
    bias = np.zeros((n_fits, n_parameters), solutions.bias.dtype)
    bias[:, is_original] = solutions.bias

    # A leaf with one axis has a single number for each fit.
    basis = jax.tree.map(lambda leaf: extend(leaf, "edge") if leaf.ndim > 1 else leaf, without_tail(solutions.basis))
    if has_tail(solutions.basis):
        basis = replace_fields(basis, tail=solutions.basis.tail)
    return dataclasses.replace(
        solutions,
        params=with_wider_theta(params),
        basis=basis,
        covariance=typed_as_jax(covariance),
        bias=typed_as_jax(bias),
        boundary=jax.tree.map(extend, solutions.boundary),
    )
