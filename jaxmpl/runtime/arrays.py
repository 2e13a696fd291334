"""Helpers for arrays that may be concrete or traced.

Every eager JAX operation compiles once for each new shape. Doing the bookkeeping of concrete inputs
in NumPy lets data sets of many sizes share a few compiled programs.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxmpl.runtime import loops
from jaxmpl.runtime.errors import DataError

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def lenient(function: F) -> F:
    """Run with the settings of JAX that jaxmpl relies on, whatever the caller has set.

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


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a placeholder inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def inside_jit() -> bool:
    """Whether calls are being traced for compilation. Then even a constant becomes a placeholder."""
    # Of all operations, naming a value takes the least time outside `jit`.
    return isinstance(checkpoint_name(np.False_, "probe"), jax.core.Tracer)


def explicit_mesh(tree: Any) -> Any:
    """The mesh, if any, whose sharding is part of these arrays' types, as that of `jax.make_mesh` is."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if anything is traced, else `numpy`."""
    return jnp if is_traced(*trees) else np


def as_array(value: Any, name: str) -> Any:
    """A numeric array: a traced value stays traced, anything else becomes a NumPy array."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else array.astype(object).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"`{name}` must be an array of numbers: {error}") from None


def as_float(value: Any, name: str) -> Any:
    """Like `as_array`, with integers and booleans made floating point."""
    array = as_array(value, name)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nonnegative(value: Any) -> Any:
    """Clip rounding error at zero. Unlike `jnp.maximum`, this leaves the derivative as it was."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def reciprocal(width: Any) -> Any:
    """`1 / width`, and zero for a width of zero."""
    return jnp.where(width > 0, 1 / jnp.where(width > 0, width, 1), 0)


def materialized(function: Callable[[Any], T], operand: Any, needed: Any) -> T:
    """`function(operand)`, computed once; or zeros if it is not `needed`.

    On a CPU, XLA would rather recompute a long elementwise expression for every use of it, and it drops
    optimization barriers before it decides. It cannot look across a conditional.
    """
    traced = jax.jit(function)
    shapes = jax.eval_shape(traced, operand)
    return loops.cond(needed, traced, lambda _: jax.tree.map(jnp.zeros_like, shapes), operand)


def sum_by(codes: Any, values: Any, count: int) -> Any:
    """The sum of a vector for each code below `count`."""
    if is_traced(codes, values) or isinstance(values, jax.Array):
        return jax.ops.segment_sum(values, codes, count)
    return np.bincount(codes, values, count)[:count].astype(values.dtype)


def replace_fields(module: T, **fields: Any) -> T:
    """A copy with other fields, unchecked. `eqx.tree_at` takes as long as a small fit."""
    copy = object.__new__(type(module))
    copy.__dict__.update(module.__dict__, **fields)
    return copy


def as_table(columns: Mapping[str, Any], index: Any) -> Any:
    """A data frame, for display. pandas is imported only now, so that the array functions run without it."""
    import pandas as pd

    return pd.DataFrame(dict(columns), pd.Index(index, name=getattr(index, "name", "term")))


def without_derivatives(tree: T) -> T:
    """`lax.stop_gradient`, for a pytree that may have leaves other than arrays."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)
