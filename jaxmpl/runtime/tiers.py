"""A call is answered at once in NumPy, and changes to compiled code when the work repays the compiler's time.

Nobody knows how many calls are to come. So a program is compiled once NumPy has spent on it about as long as compiling
takes, and the total is never much more than twice that of the best choice.
"""

import contextlib
import logging
import math
import os
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from jaxmpl.runtime.calls import Call, Loaded, Skeleton
from jaxmpl.runtime.compiling import FAST_TO_COMPILE, Compiled, executables
from jaxmpl.runtime.devices import is_forked, preferring_host
from jaxmpl.runtime.errors import check_choice
from jaxmpl.runtime.interpreter.blocks import Meter, OverBudget, Translation
from jaxmpl.runtime.memory import without_collections

T = TypeVar("T")

# XLA takes about this long to compile an equation of a jaxpr, in the nanoseconds of a `Meter`.
_COMPILING_AN_EQUATION = 1e6

_log = logging.getLogger("jaxmpl")


@dataclass
class _Interpreted:
    """This is a program for NumPy, with the count of its work in this process.

    Attributes:
        translation: The program, or `None` if the call needs XLA.
        result: The skeleton of its result.
        meter: The work that it has done so far.
        turn: Threads take a turn each. Side by side, they would pass the interpreter's lock at every call, and take
            longer.
    """

    translation: Translation | None = None
    result: Skeleton | None = None
    meter: Meter = field(default_factory=Meter)
    turn: threading.Lock = field(default_factory=threading.Lock)


class _NeedsCompiling(Exception):
    """NumPy cannot make this call, or has done enough of them."""


interpreted: Loaded[_Interpreted] = Loaded(capacity=200)


def compile_mode() -> str:
    """Return the setting `JAXMPL_COMPILE`, which is read at each call. A forked process can never compile."""
    mode = os.environ.get("JAXMPL_COMPILE") or "auto"
    check_choice("JAXMPL_COMPILE", mode, ("auto", "always", "never"))
    if is_forked():
        return "never"
    return mode


def forget_programs() -> None:
    """Drop the programs that are loaded, as `jax.clear_caches` does its own."""
    executables.clear()
    interpreted.clear()


class Tiered(Generic[T]):
    """This is like `Compiled`, but light work is done on the CPU, and starts in NumPy, which gives its own arrays.

    Attributes:
        compiled: The same function, always compiled.
    """

    def __init__(self, function: Callable[..., T], settings: dict[str, Any] = FAST_TO_COMPILE, slow: bool = False):
        self.compiled = Compiled(function, settings, slow)

    def __call__(self, *args: Any, heavy: bool = False, for_numpy: tuple[Any, ...] | None = None) -> T:
        """Return the function's result.

        Args:
            args: Its arguments.
            heavy: Whether the caller knows that this call, with those to come, will repay compiling.
            for_numpy: Other arguments for the same result, if NumPy is quicker with them.
        """
        call = Call(self.compiled.function, args)
        mode = compile_mode()
        if (heavy and mode != "never") or call.is_transformed:
            return self.compiled.run(call)
        with preferring_host():
            if mode == "always" or not call.is_ordinary():
                return self.compiled.run(call)
            return self._run_light(call, for_numpy, mode)

    def _run_light(self, call: Call, for_numpy: tuple[Any, ...] | None, mode: str) -> T:
        """Use a compiled program if one is at hand. Otherwise use NumPy, for as long as that is the better choice."""
        numpy_call = call
        if for_numpy is not None:
            numpy_call = Call(call.function, for_numpy)
        if mode == "auto":
            executable = executables.get(call.signature)
            if executable is None and interpreted.get(numpy_call.signature) is None:
                executable = self.compiled.from_disk(call)
            if executable is not None:
                return executable.run(call)
        with contextlib.suppress(_NeedsCompiling):
            return _in_numpy(numpy_call, is_limited=mode == "auto")
        return self.compiled.run(call)


def _in_numpy(call: Call, is_limited: bool) -> Any:
    """Return the call's result from NumPy, or raise `_NeedsCompiling`.

    A limited call is given up midway, if its program's work in this process passes that of compiling it.
    """
    program = interpreted.obtain(call.signature, lambda: _read_or_translate(call))
    translation = program.translation
    if translation is None or program.result is None:
        raise _NeedsCompiling
    with program.turn:
        if is_limited:
            program.meter.budget = _COMPILING_AN_EQUATION * translation.equations
        else:
            program.meter.budget = math.inf
        try:
            arrays = translation.run(call.arrays, program.meter)
        except OverBudget:
            raise _NeedsCompiling from None
        except Exception:
            _log_fallback(call)
            program.translation = None
            raise _NeedsCompiling from None
    return program.result.filled(arrays)


@without_collections()
def _read_or_translate(call: Call) -> _Interpreted:
    """Return the call's program for NumPy, from the disk if it is there.

    The user's own code is traced in every process, and translating costs little more, so its programs are not kept.
    """
    is_ours = call.description is not None
    if is_ours:
        entry = call.read("numpy")
        if entry is not None:
            return _Interpreted(translation=entry.program, result=entry.result)

    # An error in tracing is the caller's, and XLA would meet it too.
    traced, result = call.trace()
    try:
        # Its tables of rules load SciPy, which a process that only compiles can do without.
        from jaxmpl.runtime.interpreter.translation import translate

        # Later releases of JAX have primitives that stand for other jaxprs, and `lojax` spells those out.
        translation = translate(traced.lojax.jaxpr)
    except Exception:
        _log_fallback(call)
        return _Interpreted()
    if is_ours:
        call.write(translation, "numpy")
    return _Interpreted(translation=translation, result=result)


def _log_fallback(call: Call) -> None:
    """Log one line on the present exception, with the note that names the primitive. Debugging adds the traceback."""
    error = sys.exception()
    notes = getattr(error, "__notes__", ())
    cause = "; ".join([repr(error), *notes[:1]])
    is_debugging = _log.isEnabledFor(logging.DEBUG)
    _log.info("NumPy cannot run %s, so XLA compiles it: %s.", call.function.__name__, cause, exc_info=is_debugging)
