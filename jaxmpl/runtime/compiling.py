"""A function is compiled once for each shape of input, with settings that suit a CPU, and is kept on disk."""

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

# XLA's settings change speed only. With its older emitters, a first fit compiles in two thirds of the time.
FAST_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# The older emitters add pieces into their rows, and rows into their clusters, several times as slowly.
FAST_TO_SCATTER = FAST_TO_COMPILE | {"xla_cpu_use_fusion_emitters": True}
# In a batch, other threads keep the other cores busy. So no kernel is split between cores, and loops copy less.
# Without these settings a batch takes 12% longer, and some single fits 50%.
FAST_TO_RUN = FAST_TO_COMPILE | {
    "xla_cpu_use_fusion_emitters": True,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# A study has a program for each sample size, and would otherwise spend half its time compiling them.
FAST_TO_START_MANY = FAST_TO_RUN | {"xla_cpu_use_fusion_emitters": False}


class Executable(NamedTuple):
    """An executable is machine code that takes the arguments' arrays to those of the `result`."""

    code: jax.stages.Compiled
    result: Skeleton

    def run(self, call: Call) -> Any:
        """Return the result of a call that has the signature for which this was compiled."""
        return self.result.filled(self.code(*call.arrays))


# A program maps hundreds of pages, and Linux lets a process have some 65,000 maps.
executables: Loaded[Executable] = Loaded(capacity=80)


class Compiled(Generic[T]):
    """This runs `function` under `jit`, with arrays traced and all other leaves static.

    Called by itself on the first CPU, it is a whole program: it gets XLA's `settings`, and is kept in the cache.
    Under a transformation it is plain `jit`, and pure. A person who is watching is told of a `slow` compilation.
    """

    def __init__(self, function: Callable[..., T], settings: dict[str, Any] = FAST_TO_COMPILE, slow: bool = False):
        self.function = lenient(function)
        self._settings = settings
        self._slow = slow
        on_arrays = _on_arrays(self.function)

        @functools.cache
        def jit_with(settings: tuple[tuple[str, Any], ...]) -> Callable[..., tuple[list[Any], _Static]]:
            return jax.jit(on_arrays, static_argnums=1, compiler_options=dict(settings) or None)

        self._jit_with = jit_with

    def __call__(self, *args: Any) -> T:
        return self.run(Call(self.function, args))

    def run(self, call: Call) -> T:
        """Return the result of a call of this `function`."""
        if devices.is_forked():
            raise RuntimeError(
                "This needs compiled code, which would hang in a process that was forked after a fit. Start the "
                'processes with multiprocessing.get_context("spawn"); or use `fit_many`, which needs none.'
            )
        if call.is_ordinary():
            executable = executables.obtain(call.signature, lambda: self._read_or_compile(call))
            return executable.run(call)

        def run_with_jit(settings: dict[str, Any]) -> tuple[list[Any], _Static]:
            jitted = self._jit_with(tuple(settings.items()))
            return jitted(call.arrays, call.arguments)

        if call.is_whole_on_cpu():
            arrays, result = _with_known_settings(run_with_jit, self._settings)
        else:
            arrays, result = run_with_jit({})
        return result.skeleton.filled(arrays)

    def from_disk(self, call: Call) -> Executable | None:
        """Return the program for an ordinary call, if it can be had without tracing."""
        if call.description is None:
            return None
        executable = self._read(call, lowered_text=None)
        if executable is None:
            return None
        return executables.obtain(call.signature, lambda: executable)

    def _read_or_compile(self, call: Call) -> Executable:
        if cache.folder() is None:
            return self._compile(call)

        lowered_text = None
        if call.description is None:
            # The user's own code is known by what it computes.
            lowered_text = call.trace().traced.lower().as_text()
            if "callback" in lowered_text:
                # A call back to Python is an address in this process, so the program cannot be kept.
                return self._compile(call)

        executable = self._read(call, lowered_text)
        if executable is None:
            executable = self._compile(call)
            self._write(call, lowered_text, executable)
        return executable

    def _read(self, call: Call, lowered_text: str | None) -> Executable | None:
        entry = call.read(lowered_text, self._settings)
        if entry is not None:
            with contextlib.suppress(Exception):
                return Executable(code=_deserialized(entry.program), result=entry.result)
        return None

    def _write(self, call: Call, lowered_text: str | None, executable: Executable) -> None:
        # Whatever keeps a program from being stored, it can still be run.
        with contextlib.suppress(Exception):
            serialized = serialize(executable.code)
            if jax.config.values["jax_compilation_cache_dir"]:
                # A program that came from JAX's own cache is serialized without its kernels. Only a run shows it.
                jax.block_until_ready(_deserialized(serialized)(*call.arrays))
            call.write(serialized, lowered_text, self._settings)

    def _compile(self, call: Call) -> Executable:
        with contextlib.ExitStack() as notices:
            if self._slow:
                notices.enter_context(passing_line("jaxmpl is compiling, which takes a few seconds..."))
            traced, result = call.trace()
            code = _with_known_settings(traced.lower().compile, self._settings)
        if self._slow:
            release_free_heap()
        return Executable(code=code, result=result)


@jax.tree_util.register_static
class _Static:
    """This carries the skeleton of a result out of `jit`, as a pytree with no leaves."""

    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton


def _on_arrays(function: Callable[..., Any]) -> Callable[[list[Any], Skeleton], tuple[list[Any], _Static]]:
    """Return the function in a form for `jit`, which takes and gives its arrays apart from their skeleton."""

    def call(arrays: list[Any], arguments: Skeleton) -> tuple[list[Any], _Static]:
        def run(arrays: list[Any]) -> tuple[list[Any], _Static]:
            args = arguments.filled(varying_alike(arrays))
            result_arrays, result = split(function(*args))
            return result_arrays, _Static(result)

        mesh = explicit_mesh(arrays)
        if mesh is None:
            return run(arrays)
        # A fit does not say how each of its steps is sharded, so the compiler chooses. A `vmap` keeps its own axis.
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)

    call.__name__ = call.__qualname__ = function.__name__
    return call


def _with_known_settings(build: Callable[[dict[str, Any]], T], settings: dict[str, Any]) -> T:
    """Return `build(settings)`, leaving out any setting that XLA refuses.

    Settings come and go between releases of XLA: that of JAX 0.12 has only one kind of emitter, and no choice.
    """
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
    """Make jaxlib bind all of LAPACK, as it does when it first lowers a call to it.

    Until then, a stored program that calls LAPACK would crash.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
