"""Compiling the engine's functions, with XLA settings that suit small matrices on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax

from jaxmpl.arrays import inside_jit, is_traced

T = TypeVar("T")

# These change speed only. They stay because a first fit compiles in two thirds of the time with XLA's older emitters.
FAST_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# For batches, whose other threads keep the other cores busy: no kernel is split between cores, and loops copy less.
# They stay because a batch takes 12% longer without them.
FAST_TO_RUN = FAST_TO_COMPILE | {
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


class Compiled(Generic[T]):
    """`function` under `jit`, with arrays traced and all other leaves static.

    XLA takes settings only for a whole program, so they apply when this is the outermost call.
    """

    def __init__(self, function: Callable[..., T], settings: dict[str, Any] = FAST_TO_COMPILE) -> None:
        def call(arrays: list[Any], structure: Any, others: tuple[Any, ...]) -> Any:
            leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
            results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            arrays, others = _partition(results)
            return arrays, _Static((shape, others))

        call.__name__ = call.__qualname__ = function.__name__
        self._jit = functools.cache(
            lambda settings: jax.jit(call, static_argnums=(1, 2), compiler_options=dict(settings) or None)
        )
        self._settings = settings

    def __call__(self, *args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        arrays, others = _partition(leaves)
        if is_traced(arrays) or jax.default_backend() != "cpu":
            arrays, static = self._jit(())(arrays, structure, others)
        else:
            arrays, static = self._with_settings(arrays, structure, others)
        shape, others = static.value
        return jax.tree.unflatten(shape, [b if a is None else a for a, b in zip(arrays, others, strict=True)])

    def _with_settings(self, *args: Any) -> Any:
        while True:
            settings = self._settings
            try:
                return self._jit(tuple(settings.items()))(*args)
            except jax.errors.JaxRuntimeError as error:
                # Settings come and go between releases of XLA.
                self._settings = {name: value for name, value in settings.items() if name not in str(error)}
                if self._settings == settings:
                    raise
            except ValueError:
                # JAX refuses settings inside `jit`, even on constants. Asking beforehand would slow every call.
                if not inside_jit():
                    raise
                return self._jit(())(*args)


@jax.tree_util.register_static
class _Static:
    def __init__(self, value: Any) -> None:
        self.value = value


def _partition(leaves: list[Any]) -> tuple[list[Any], tuple[Any, ...]]:
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return arrays, tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
