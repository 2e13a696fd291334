"""Compiling jaxmpl's functions: once for each shape of input, with settings that suit a CPU, and kept on disk."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxmpl.runtime import cache, devices
from jaxmpl.runtime.arrays import explicit_mesh, lenient
from jaxmpl.runtime.calls import Call, Loaded, Skeleton, split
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


class Executable(NamedTuple):
    """Machine code, from the arguments' arrays to those of the `result`."""

    code: jax.stages.Compiled
    result: Skeleton

    def run(self, call: Call) -> Any:
        return self.result.filled(self.code(*call.arrays))


# A program maps hundreds of pages, and Linux lets a process have some 65,000 maps.
executables: Loaded[Executable] = Loaded(capacity=80)


class Compiled(Generic[T]):
    """`function` under `jit`, with arrays traced and all other leaves static.

    Called by itself on the first CPU, it is a whole program: it gets XLA's `settings`, and is kept in the cache.
    Under a transformation it is plain `jit`, and pure. A person who is watching is told of a `slow` compilation.
    """

    def __init__(self, function: Callable[..., T], settings: dict[str, Any] = FAST_TO_COMPILE, slow: bool = False):
        self.function = lenient(function)
        self._settings = settings
        self._slow = slow

        def call(arrays: list[Any], arguments: Skeleton) -> Any:
            def run(arrays: list[Any]) -> Any:
                arrays, result = split(self.function(*arguments.filled(varying_alike(arrays))))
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
        return self.run(Call(self.function, args))

    def run(self, call: Call) -> T:
        """The result of a call of this `function`."""
        if devices.is_forked():
            raise RuntimeError(
                "This needs compiled code, which would hang in a process that was forked after a fit. Start the "
                'processes with multiprocessing.get_context("spawn"); or use `fit_many`, which needs none.'
            )
        if call.is_ordinary():
            return executables.obtain(call.signature, lambda: self._read_or_compile(call)).run(call)

        def with_jit(settings: dict[str, Any]) -> Any:
            return self._jit(tuple(settings.items()))(call.arrays, call.arguments)

        arrays, static = _with_known_settings(with_jit, self._settings) if call.is_whole_on_cpu() else with_jit({})
        return static.value.filled(arrays)

    def from_disk(self, call: Call) -> Executable | None:
        """The program for an ordinary call, if it can be had without tracing."""
        executable = None if call.description is None else self._read(call, None)
        return executable and executables.obtain(call.signature, lambda: executable)

    def _read(self, call: Call, text: str | None) -> Executable | None:
        if (entry := call.read(text, self._settings)) is not None:
            with contextlib.suppress(Exception):
                return Executable(_deserialized(entry[0]), entry[1])
        return None

    def _read_or_compile(self, call: Call) -> Executable:
        if cache.folder() is None:
            return self._compile(call)
        # The user's own code is known by what it computes.
        text = call.trace().traced.lower().as_text() if call.description is None else None
        if text is not None and "callback" in text:
            # A call back to Python is an address in this process.
            return self._compile(call)
        if (executable := self._read(call, text)) is not None:
            return executable
        executable = self._compile(call)
        # Whatever keeps a program from being stored, it can still be run.
        with contextlib.suppress(Exception):
            serialized = serialize(executable.code)
            if jax.config.values["jax_compilation_cache_dir"]:
                # A program that came from JAX's own cache is serialized without its kernels. Only a run shows it.
                jax.block_until_ready(_deserialized(serialized)(*call.arrays))
            call.write(serialized, text, self._settings)
        return executable

    def _compile(self, call: Call) -> Executable:
        notice = passing_line("jaxmpl is compiling, which takes a few seconds...")
        with notice if self._slow else contextlib.nullcontext():
            traced, result = call.trace()
            executable = Executable(_with_known_settings(traced.lower().compile, self._settings), result)
        if self._slow:
            release_free_heap()
        return executable


def _with_known_settings(build: Callable[[dict[str, Any]], T], settings: dict[str, Any]) -> T:
    """Settings come and go between releases of XLA: that of JAX 0.12 has only one kind of emitter, and no choice."""
    if jax.__version_info__ >= (0, 12):
        settings = {name: value for name, value in settings.items() if name != "xla_cpu_use_fusion_emitters"}
    while True:
        try:
            return build(settings)
        except jax.errors.JaxRuntimeError as error:
            remaining = {name: value for name, value in settings.items() if name not in str(error)}
            if remaining == settings:
                raise
            settings = remaining


def _deserialized(serialized: tuple[bytes, Any, Any]) -> jax.stages.Compiled:
    _bind_lapack()
    return deserialize_and_load(*serialized, backend="cpu", execution_devices=[devices.host()])


@functools.cache
def _bind_lapack() -> None:
    """jaxlib binds all of LAPACK when it first lowers a call to it. Until then, a program that calls it would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


@jax.tree_util.register_static
class _Static:
    def __init__(self, value: Skeleton) -> None:
        self.value = value
