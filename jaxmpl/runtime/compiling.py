"""Compiling jaxmpl's functions: once for each shape of input, with settings that suit a CPU, and kept on disk."""

import collections
import contextlib
import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxmpl.runtime import cache, cache_keys
from jaxmpl.runtime.arrays import explicit_mesh, inside_jit, is_traced, lenient
from jaxmpl.runtime.errors import passing_line
from jaxmpl.runtime.loops import varying_alike
from jaxmpl.runtime.memory import release_free_heap

T = TypeVar("T")

# These change speed only. They stay because a first fit compiles in two thirds of the time with XLA's older emitters.
FAST_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# The older emitters add pieces into their rows, and rows into their clusters, several times as slowly.
FAST_TO_SCATTER = FAST_TO_COMPILE | {"xla_cpu_use_fusion_emitters": True}
# For batches, whose other threads keep the other cores busy: no kernel is split between cores, and loops copy less.
# They stay because a batch takes 12% longer without them, and one fit of a cure model 50%.
FAST_TO_RUN = FAST_TO_COMPILE | {
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# For a study, which has a program for each sample size, and would spend half its time compiling them.
FAST_TO_START_MANY = FAST_TO_RUN | {"xla_cpu_use_fusion_emitters": False}

# A program maps hundreds of pages, and Linux lets a process have some 65,000 maps.
_MOST_LOADED = 80


class Skeleton(NamedTuple):
    """A pytree without its arrays, whose places are `None` among the `others`."""

    structure: Any
    others: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        rest = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(rest) if leaf is None else leaf for leaf in self.others])


class _Program(NamedTuple):
    """From the arguments' arrays to those of the `result`."""

    run: Any
    result: Skeleton


_loaded: collections.OrderedDict[Any, _Program] = collections.OrderedDict()
_loading = threading.Lock()
_turns: dict[Any, threading.Lock] = {}


class Compiled(Generic[T]):
    """`function` under `jit`, with arrays traced and all other leaves static.

    Called by itself on the first CPU, it is a whole program: it gets XLA's `settings`, and is kept in the cache.
    Under a transformation it is plain `jit`, and pure. A person who is watching is told of a `slow` compilation.
    """

    def __init__(self, function: Callable[..., T], settings: dict[str, Any] = FAST_TO_COMPILE, slow: bool = False):
        function = lenient(function)
        self._function, self._settings, self._slow = function, settings, slow

        def call(arrays: list[Any], arguments: Skeleton) -> Any:
            def run(arrays: list[Any]) -> Any:
                arrays, result = split(function(*arguments.filled(varying_alike(arrays))))
                return arrays, _Static(result)

            if (mesh := explicit_mesh(arrays)) is None:
                return run(arrays)
            # A fit does not say how each of its steps is sharded, so the compiler chooses. A `vmap` keeps its own axis.
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)

        call.__name__ = call.__qualname__ = function.__name__
        self._jit = functools.cache(
            lambda settings: jax.jit(call, static_argnums=1, compiler_options=dict(settings) or None)
        )

    def __call__(self, *args: Any) -> T:
        arrays, arguments = split(args)
        if is_traced(arrays) or jax.default_backend() != "cpu" or inside_jit():
            arrays, static = self._jit(())(arrays, arguments)
        elif _is_ordinary(arrays):
            program = self._program(arrays, arguments)
            return program.result.filled(program.run(*arrays))
        else:
            arrays, static = self._with_settings(lambda settings: self._jit(tuple(settings.items()))(arrays, arguments))
        return static.value.filled(arrays)

    def _program(self, arrays: list[Any], arguments: Skeleton) -> _Program:
        shapes = tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in arrays)
        signature = self, arguments, shapes, jax.enable_x64.value
        program = _loaded.get(signature)
        if program is None:
            with _loading:
                turn = _turns.setdefault(signature, threading.Lock())
            # Threads that need one program wait for it, and those that need others compile meanwhile.
            with turn:
                program = _loaded.get(signature) or self._load_or_compile(arrays, arguments, shapes)
                with _loading:
                    _loaded[signature] = program
                    _turns.pop(signature, None)
                    if len(_loaded) > _MOST_LOADED:
                        _loaded.popitem(last=False)
        with contextlib.suppress(KeyError):
            _loaded.move_to_end(signature)
        return program

    def _load_or_compile(self, arrays: list[Any], arguments: Skeleton, shapes: Any) -> _Program:
        folder, lower = cache.folder(), functools.cache(lambda: self._lower(arrays, arguments))
        if folder is None:
            return self._compile(lower)
        spelled = cache_keys.described(arguments)
        identity = spelled or lower()[0].as_text()
        if spelled is None and "callback" in identity:
            # A call back to Python is an address in this process.
            return self._compile(lower)
        function = self._function
        key = cache_keys.key(function.__name__, function.__module__, identity, shapes, self._settings)

        # Whatever is wrong with an entry, or keeps a program from becoming one, compiling gives the right answer.
        if (entry := cache.read(folder, key)) is not None:
            with contextlib.suppress(Exception):
                code, hollow = pickle.loads(entry)
                return _Program(_loaded_from(code), split(hollow)[1] if spelled else lower()[1])
        program = self._compile(lower)
        with contextlib.suppress(Exception):
            code = serialize(program.run)
            if jax.config.values["jax_compilation_cache_dir"]:
                # A program that came from JAX's own cache is serialized without its kernels. Only a run shows it.
                jax.block_until_ready(_loaded_from(code)(*arrays))
            # Equinox's pytree structures do not survive pickling, but its pytrees do.
            hollow = program.result.filled(itertools.repeat(np.zeros(0))) if spelled else None
            cache.write(folder, key, pickle.dumps((code, hollow)))
        return program

    def _lower(self, arrays: list[Any], arguments: Skeleton) -> tuple[jax.stages.Lowered, Skeleton]:
        results = []

        def call(*arrays: Any) -> list[Any]:
            found, result = split(self._function(*arguments.filled(arrays)))
            results.append(result)
            return found

        call.__name__ = call.__qualname__ = self._function.__name__
        return jax.jit(call).lower(*arrays), results[0]

    def _compile(self, lower: Callable[[], tuple[jax.stages.Lowered, Skeleton]]) -> _Program:
        with (
            passing_line("jaxmpl is compiling, which takes a few seconds...")
            if self._slow
            else contextlib.nullcontext()
        ):
            lowered, result = lower()
            program = _Program(self._with_settings(lowered.compile), result)
        if self._slow:
            release_free_heap()
        return program

    def _with_settings(self, build: Callable[[dict[str, Any]], Any]) -> Any:
        settings = self._settings
        while True:
            try:
                return build(settings)
            except jax.errors.JaxRuntimeError as error:
                # Settings come and go between releases of XLA.
                tried, settings = settings, {name: value for name, value in settings.items() if name not in str(error)}
                if settings == tried:
                    raise


def forget_programs() -> None:
    """Drop those that are loaded, as `jax.clear_caches` does its own."""
    with _loading:
        _loaded.clear()


def _loaded_from(code: tuple[bytes, Any, Any]) -> jax.stages.Compiled:
    return deserialize_and_load(*code, execution_devices=jax.local_devices()[:1])


@jax.tree_util.register_static
class _Static:
    def __init__(self, value: Skeleton) -> None:
        self.value = value


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """A pytree's arrays, and the rest of it, which can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, others, strict=True) if other is None], Skeleton(structure, others)


def _is_ordinary(arrays: list[Any]) -> bool:
    """Whether the call is for the first device, and JAX has not been asked to look inside it."""
    first = jax.local_devices()[0]
    debugging = any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
    here = all(isinstance(array, np.ndarray | np.generic) or array.devices() == {first} for array in arrays)
    return here and not debugging and jax.default_device.value in (None, first, "cpu")
