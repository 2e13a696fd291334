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

from jaxmpl.runtime import cache, cache_keys, devices
from jaxmpl.runtime.arrays import inside_jit, is_traced

P = TypeVar("P")


class Skeleton(NamedTuple):
    """A pytree without its arrays, whose places are `None` among the `others`."""

    structure: Any
    others: tuple[Any, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        rest = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(rest) if leaf is None else leaf for leaf in self.others])


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """A pytree's arrays, and the rest of it, which can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [leaf for leaf, other in zip(leaves, others, strict=True) if other is None], Skeleton(structure, others)


class Trace(NamedTuple):
    """From the arguments' arrays to those of the `result`."""

    traced: jax.stages.Traced
    result: Skeleton


class Call:
    """A function with its arguments. Calls of one `signature` differ only in the values of their arrays."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.arrays, self.arguments = split(args)
        self._trace: Trace | None = None

    def is_transformed(self) -> bool:
        """Whether it is made under the user's own `jit`, `vmap` or `grad`."""
        return is_traced(self.arrays) or inside_jit()

    def is_whole_on_cpu(self) -> bool:
        """Whether it is a whole program, and runs on no accelerator."""
        if self.is_transformed() or devices.is_accelerator(devices.default_devices()[0]):
            return False
        return not any(map(devices.is_on_accelerator, self.arrays))

    def is_ordinary(self) -> bool:
        """Whether it is a whole program for the first CPU, and JAX has not been asked to look inside it."""
        first = devices.host()
        if devices.default_devices()[0] != first or self.is_transformed():
            return False
        debugging = any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
        here = all(isinstance(array, np.ndarray | np.generic) or array.devices() == {first} for array in self.arrays)
        return here and not debugging

    @functools.cached_property
    def shapes(self) -> tuple[Any, ...]:
        return tuple((array.shape, array.dtype, getattr(array, "weak_type", False)) for array in self.arrays)

    @property
    def signature(self) -> Hashable:
        return self.function, self.arguments, self.shapes, jax.enable_x64.value

    @functools.cached_property
    def description(self) -> bytes | None:
        """Of the static arguments; `None` if they bring the user's own code, which only a trace can describe."""
        return cache_keys.described(self.arguments)

    def trace(self) -> Trace:
        """It is made once."""
        if self._trace is None:
            results = []

            def on_arrays(*arrays: Any) -> list[Any]:
                result_arrays, result = split(self.function(*self.arguments.filled(arrays)))
                results.append(result)
                return result_arrays

            on_arrays.__name__ = on_arrays.__qualname__ = self.function.__name__
            traced = jax.jit(on_arrays).trace(*self.arrays)
            self._trace = Trace(traced, results[0])
        return self._trace

    def read(self, *identity: Any) -> tuple[Any, Skeleton] | None:
        """The program that was kept on disk under this `identity`, and the skeleton of its result."""
        folder = cache.folder()
        entry = None if folder is None else cache.read(folder, self._key(identity))
        if entry is not None:
            # Whatever is wrong with an entry, building the program again gives the right answer.
            with contextlib.suppress(Exception):
                program, hollow = pickle.loads(entry)
                return program, self.trace().result if self.description is None else split(hollow)[1]
        return None

    def write(self, program: Any, *identity: Any) -> None:
        """Keep a program on disk, if it can be kept."""
        if (folder := cache.folder()) is not None:
            with contextlib.suppress(Exception):
                # Equinox's pytree structures do not survive pickling, but its pytrees do.
                hollow = None if self.description is None else self.trace().result.filled(itertools.repeat(np.zeros(0)))
                cache.write(folder, self._key(identity), pickle.dumps((program, hollow)))

    def _key(self, identity: tuple[Any, ...]) -> str:
        return cache_keys.key(self.function.__name__, self.function.__module__, self.description, self.shapes, identity)


class Loaded(Generic[P]):
    """The programs that were used last in this process, up to a `capacity`. Any thread may ask for one."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._programs: collections.OrderedDict[Hashable, P] = collections.OrderedDict()
        self._turns: dict[Hashable, threading.Lock] = {}
        self._lock = threading.Lock()

    def get(self, signature: Hashable) -> P | None:
        with self._lock:
            program = self._programs.get(signature)
            if program is not None:
                self._programs.move_to_end(signature)
            return program

    def obtain(self, signature: Hashable, build: Callable[[], P]) -> P:
        """Threads that need one program wait for it, and those that need others build theirs meanwhile."""
        if (program := self.get(signature)) is not None:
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
        with self._lock:
            self._programs.clear()
