"""The loops and the conditional of `lax`, made to work inside `shard_map` too.

There JAX types each value by the mesh's axes along which it varies, and wants one type of a loop's carry throughout.
A carry that starts as a constant does not vary until the data reach it, so it is cast. Elsewhere nothing is added.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    cast = _cast_like(lambda: (start, goes_on(start), step(start)))
    return lax.while_loop(goes_on, lambda carry: cast(step(carry)), cast(start))


def fori_loop(first: Any, end: Any, step: Callable[[Any, T], T], start: T) -> T:
    cast = _cast_like(lambda: (start, end, step(jax.numpy.asarray(first), start)))
    return lax.fori_loop(first, end, lambda index, carry: cast(step(index, carry)), cast(start))


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, items: Any) -> tuple[T, Any]:
    cast = _cast_like(lambda: (start, step(start, jax.tree.map(lambda leaf: leaf[0], items))))

    def cast_step(carry: T, item: Any) -> tuple[T, Any]:
        carry, result = step(carry, item)
        return cast(carry), result

    return lax.scan(cast_step, cast(start), items)


def cond(holds: Any, then: Callable[..., T], otherwise: Callable[..., T], *operands: Any) -> T:
    cast = _cast_like(lambda: (holds, then(*operands), otherwise(*operands)))
    return lax.cond(holds, lambda *own: cast(then(*own)), lambda *own: cast(otherwise(*own)), *cast(operands))


def varying_alike(tree: T) -> T:
    """Each array varies as any does. Under `vmap`, a conditional fails on inputs that vary less than its condition."""
    return _cast_like(lambda: tree)(tree)


def _cast_like(values: Callable[[], Any]) -> Callable[[Any], Any]:
    """A cast of pytrees, to vary along every axis that any of the `values` does. Those are only traced."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes: set[Any] = set()
    jax.eval_shape(lambda: axes.update(*map(varying_axes, jax.tree.leaves(values()))))
    return lambda tree: jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)


def varying_axes(value: Any) -> frozenset[Any]:
    """Empty outside `shard_map`, and where its `check_vma` is off."""
    return jax.typeof(value).manual_axis_type.varying
