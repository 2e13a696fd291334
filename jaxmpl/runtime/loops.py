"""The loops and the conditional of `lax`, made to work inside `shard_map` too.

There JAX types each value by the mesh's axes along which it varies, and wants one type of a loop's carry throughout.
A carry that starts as a constant does not vary until the data reach it, so it is cast. Elsewhere nothing is added.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import ArrayLike, PyTree

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], ArrayLike], step: Callable[[T], T], start: T) -> T:
    """Run `lax.while_loop`, with a carry that has one type throughout."""
    cast = _cast_like(lambda: (start, goes_on(start), step(start)))
    return lax.while_loop(goes_on, lambda carry: cast(step(carry)), cast(start))


def fori_loop(first: ArrayLike, end: ArrayLike, step: Callable[[Any, T], T], start: T) -> T:
    """Run `lax.fori_loop`, with a carry that has one type throughout."""
    cast = _cast_like(lambda: (start, end, step(jax.numpy.asarray(first), start)))
    return lax.fori_loop(first, end, lambda index, carry: cast(step(index, carry)), cast(start))


def scan(step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, items: PyTree) -> tuple[T, PyTree]:
    """Run `lax.scan`, with a carry that has one type throughout."""

    def first_step() -> tuple[T, PyTree]:
        first_item = jax.tree.map(lambda leaf: leaf[0], items)
        return step(start, first_item)

    cast = _cast_like(lambda: (start, first_step()))

    def cast_step(carry: T, item: PyTree) -> tuple[T, PyTree]:
        carry, result = step(carry, item)
        return cast(carry), result

    return lax.scan(cast_step, cast(start), items)


def cond(holds: ArrayLike, then: Callable[..., T], otherwise: Callable[..., T], *operands: PyTree) -> T:
    """Run `lax.cond`, with results that have one type in both branches."""
    cast = _cast_like(lambda: (holds, then(*operands), otherwise(*operands)))
    return lax.cond(holds, lambda *args: cast(then(*args)), lambda *args: cast(otherwise(*args)), *cast(operands))


def varying_alike(tree: T) -> T:
    """Return the tree with each array cast to vary along every axis that any of them does.

    Under `vmap`, a conditional fails on inputs that vary less than its condition.
    """
    cast = _cast_like(lambda: tree)
    return cast(tree)


def varying_axes(value: ArrayLike) -> frozenset[Hashable]:
    """Return the mesh's axes along which a value varies. There are none outside `shard_map` or without `check_vma`."""
    return jax.typeof(value).manual_axis_type.varying


def _cast_like(values: Callable[[], PyTree]) -> Callable[[PyTree], PyTree]:
    """Return a cast that makes a pytree vary along every axis that any of the `values` does. Those are only traced."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes: set[Hashable] = set()

    def collect_axes() -> None:
        for leaf in jax.tree.leaves(values()):
            axes.update(varying_axes(leaf))

    def cast_leaf(leaf: ArrayLike) -> ArrayLike:
        missing_axes = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing_axes, to="varying")

    jax.eval_shape(collect_axes)
    return lambda tree: jax.tree.map(cast_leaf, tree)
