"""A call of one of jaxmpl's pure functions: its arrays, the rest of its arguments, and where its program is kept."""

import collections
import contextlib
import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmpl.runtime import cache, cache_keys, devices
from jaxmpl.runtime.arrays import inside_jit, is_traced

P = TypeVar("P")

# With any of these settings, JAX has been asked to look inside a program.
_DEBUG_SETTINGS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


class Skeleton(NamedTuple):
    """A skeleton is a pytree without its arrays. `others` lists its leaves, with `None` in the place of each array."""

    structure: Any
    others: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> PyTree:
        """Return the pytree that has these arrays in the empty places."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Return a pytree's arrays, and its skeleton, which can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, Skeleton(structure, others)


class Trace(NamedTuple):
    """A trace is the computation that takes the arguments' arrays to those of the `result`."""

    traced: jax.stages.Traced
    result: Skeleton


class Entry(NamedTuple):
    """An entry is a program that was read from the disk, with the skeleton of its result."""

    program: Any
    result: Skeleton


class Call:
    """A call is a function with its arguments. Calls of one `signature` differ only in the values of their arrays."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.arrays, self.arguments = split(args)
        self._trace: Trace | None = None

    @functools.cached_property
    def is_transformed(self) -> bool:
        """Whether the call is made under the user's own `jit`, `vmap` or `grad`."""
        return is_traced(self.arrays) or inside_jit()

    def is_whole_on_cpu(self) -> bool:
        """Return whether the call is a whole program, and runs on no accelerator."""
        if self.is_transformed or devices.is_accelerator(devices.default_devices()[0]):
            return False
        return not any(map(devices.is_on_accelerator, self.arrays))

    def is_ordinary(self) -> bool:
        """Return whether the call is a whole program for the first CPU, which JAX has not been asked to look inside."""
        host = devices.host()
        if devices.default_devices()[0] != host or self.is_transformed:
            return False
        if any(getattr(jax.config, name) for name in _DEBUG_SETTINGS):
            return False
        return all(isinstance(array, np.ndarray | np.generic) or array.devices() == {host} for array in self.arrays)

    @functools.cached_property
    def shapes(self) -> tuple[tuple[tuple[int, ...], np.dtype, bool], ...]:
        """Each array is described by its shape, its type, and whether that type is weak."""
        return tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in self.arrays)

    @property
    def signature(self) -> Hashable:
        """Calls that are equal in this can share a program."""
        return self.function, self.arguments, self.shapes, jax.enable_x64.value

    @functools.cached_property
    def description(self) -> bytes | None:
        """This spells out the static arguments. It is `None` if they bring the user's own code, which needs a trace."""
        return cache_keys.described(self.arguments)

    def trace(self) -> Trace:
        """Return the call's trace, which is made only once."""
        if self._trace is None:
            results = []

            def on_arrays(*arrays: Any) -> list[Any]:
                result_arrays, result = split(self.function(*self.arguments.filled(arrays)))
                results.append(result)
                return result_arrays

            on_arrays.__name__ = on_arrays.__qualname__ = self.function.__name__
            traced = jax.jit(on_arrays).trace(*self.arrays)
            self._trace = Trace(traced=traced, result=results[0])
        return self._trace

    def read(self, *identity: object) -> Entry | None:
        """Return the program that was kept on disk for this call under this `identity`, if there is one."""
        folder = cache.folder()
        if folder is None:
            return None
        content = cache.read(folder, self._key(identity))
        if content is None:
            return None
        # Whatever is wrong with an entry, building the program again gives the right answer.
        with contextlib.suppress(Exception):
            program, hollow_result = pickle.loads(content)
            if self.description is None:
                return Entry(program, self.trace().result)
            _, result = split(hollow_result)
            return Entry(program, result)
        return None

    def write(self, program: object, *identity: object) -> None:
        """Keep a program on disk for this call under this `identity`, if it can be kept."""
        folder = cache.folder()
        if folder is None:
            return
        with contextlib.suppress(Exception):
            hollow_result = None
            if self.description is not None:
                # Equinox's pytree structures do not survive pickling, but its pytrees do. So it gets empty arrays.
                hollow_result = self.trace().result.filled(itertools.repeat(np.zeros(0)))
            cache.write(folder, self._key(identity), pickle.dumps((program, hollow_result)))

    def _key(self, identity: tuple[object, ...]) -> str:
        return cache_keys.key(self.function.__name__, self.function.__module__, self.description, self.shapes, identity)


class Loaded(Generic[P]):
    """This holds the programs that were used last in this process, up to a `capacity`. Any thread may ask for one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._programs: collections.OrderedDict[Hashable, P] = collections.OrderedDict()
        self._turns: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def get(self, signature: Hashable) -> P | None:
        """Return the program if it is loaded, and count that as a use of it."""
        with self._lock:
            program = self._programs.get(signature)
            if program is not None:
                self._programs.move_to_end(signature)
            return program

    def obtain(self, signature: Hashable, build: Callable[[], P]) -> P:
        """Return the program, after building it if it is not loaded.

        Threads that need one program wait for it, and those that need others build theirs meanwhile.
        """
        program = self.get(signature)
        if program is not None:
            return program
        with self._lock:
            turn = self._turns.setdefault(signature, threading.Lock())
        with turn:
            program = self.get(signature) or build()
            with self._lock:
                self._programs[signature] = program
                self._turns.pop(signature, None)
                if len(self._programs) > self.capacity:
                    self._programs.popitem(last=False)
        return program

    def clear(self) -> None:
        """Drop every program."""
        with self._lock:
            self._programs.clear()
