"""Helpers for arrays that may be concrete or traced.

Every eager JAX operation compiles once for each new shape. Doing the bookkeeping of concrete inputs
in NumPy lets data sets of many sizes share a few compiled programs.
"""

import functools
import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, ArrayLike, PyTree

from jaxmpl.runtime import loops
from jaxmpl.runtime.errors import DataError

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def lenient(function: F) -> F:
    """Make the function run with the settings of JAX that jaxmpl relies on, whatever the caller has set.

    Those are the usual broadcasting and promotion, and products in full precision, where a GPU would use TF32.
    This goes on each public function, and on each derivative rule, since those are traced later.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return cast(F, call)


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a placeholder inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Return whether calls are being traced for compilation. Then even a constant becomes a placeholder."""
    # Of all operations, naming a value takes the least time outside `jit`.
    return isinstance(checkpoint_name(np.False_, "probe"), jax.core.Tracer)


def explicit_mesh(tree: PyTree) -> jax.sharding.AbstractMesh | None:
    """Return the mesh, if any, whose sharding is part of these arrays' types, as that of `jax.make_mesh` is."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                return mesh
    return None


def namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if anything is traced, and `numpy` otherwise."""
    return jnp if is_traced(*trees) else np


def typed_as_jax(array: np.ndarray) -> jax.Array:
    """Return a NumPy array unchanged, for a function or a record that takes either kind and is annotated with JAX's."""
    return cast(jax.Array, array)


def as_array(value: Any, name: str) -> Any:
    """Return the argument called `name` as a numeric array. A traced value stays so, and any other goes to NumPy."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array
        return array.astype(object).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"`{name}` must be an array of numbers: {error}") from None


def as_float(value: Any, name: str) -> Any:
    """Return the array that `as_array` would, with integers and booleans made floating point."""
    array = as_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array.astype(float)


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Apply `jnp.where` to each pair of leaves of two pytrees of the same structure."""
    return jax.tree.map(lambda true_leaf, false_leaf: jnp.where(condition, true_leaf, false_leaf), if_true, if_false)


def nonnegative(value: Array) -> Array:
    """Clip rounding error at zero. Unlike `jnp.maximum`, this leaves the derivative as it was."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def reciprocal(width: Array | np.ndarray | float) -> Array:
    """Return `1 / width`, or zero where the width is not positive."""
    return jnp.where(width > 0, 1 / jnp.where(width > 0, width, 1), 0)


def materialized(function: Callable[[Any], T], operand: PyTree, needed: ArrayLike) -> T:
    """Return `function(operand)`, computed just once, or zeros if it is not `needed`.

    On a CPU, XLA would rather recompute a long elementwise expression for every use of it, and it drops
    optimization barriers before it decides. It cannot look across a conditional.
    """
    jitted = jax.jit(function)
    shapes = jax.eval_shape(jitted, operand)
    return loops.cond(needed, jitted, lambda _: jax.tree.map(jnp.zeros_like, shapes), operand)


def sum_by(codes: Any, values: Any, count: int) -> Any:
    """Return the sum of the rows of `values` that have each code below `count`. A row may have axes of its own.

    The result is a NumPy array, unless the values are JAX's or anything is traced.
    """
    if is_traced(codes, values) or isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, codes, count)

    # `bincount` sums only a vector, so each element of a row gets a code of its own.
    row_shape = values.shape[1:]
    row_size = math.prod(row_shape)
    if row_shape:
        codes = (np.asarray(codes, np.intp)[:, None] * row_size + np.arange(row_size)).ravel()
    sums = np.bincount(codes, values.ravel(), count * row_size)[: count * row_size]
    return sums.reshape(count, *row_shape).astype(values.dtype)


def replace_fields(module: T, **fields: Any) -> T:
    """Return a copy with other fields, which are not checked. `eqx.tree_at` would take as long as a small fit."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__, **fields)
    return copy


def as_table(columns: Mapping[str, Any], index: Any) -> Any:
    """Return a data frame, for display. pandas is imported only now, so that the array functions run without it."""
    import pandas as pd

    index_name = getattr(index, "name", "term")
    return pd.DataFrame(dict(columns), pd.Index(index, name=index_name))


def without_derivatives(tree: T) -> T:
    """Apply `lax.stop_gradient` to a pytree that may have leaves other than arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)
