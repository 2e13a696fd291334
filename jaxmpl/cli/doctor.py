"""`jaxmpl doctor`: what is installed, whether the default device gives right answers, and how fast it is."""

import contextlib
import functools
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import loky
import numpy as np

import jaxmpl
from jaxmpl.cli.specimens import KINDS, Specimen
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.engine.solve import solve_checked, solve_in_class
from jaxmpl.runtime import cache, devices
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.study.designs import DESIGNS

# The largest gaps from the CPU that pass, in standard errors.
_FLOAT64_LIMIT, _FLOAT32_LIMIT, _GRADIENT_LIMIT = 1e-6, 1e-2, 1e-4

_BATCH_FITS, _BATCH_ROWS = 10_000, 500

_VARIABLES = ("JAXMPL_COMPILE", "JAX_PLATFORMS", "XLA_FLAGS", "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION")


class _Finding(NamedTuple):
    """A check passes if its `gap` from the CPU is at most the `limit`, so a gap of NaN fails."""

    gap: float
    limit: float
    remark: str = ""


def run_doctor() -> int:
    """Print the report, a line at a time. Returns the exit status."""
    if devices.host() is None:
        raise DataError("The checks compare with the CPU, which JAX_PLATFORMS leaves out. Add cpu to it, or unset it.")
    for name, value in _installation():
        print(f"{name:<10}{value}")
    print("\nEach gap is in standard errors: compiled code on the device, against `fit` on the CPU in float64.")
    print(f"Times include compiling.\n\n{_row('Check', 'Gap', 'Limit', 'Time')}")
    with jax.enable_x64(True):
        failed = [name for name, check in _checks() if not _passes(name, check)]
    print(f"\nFAILED: {'; '.join(failed)}." if failed else "\nEvery check passed.")
    return 1 if failed else 0


def _installation() -> Iterator[tuple[str, str]]:
    yield "jaxmpl", jaxmpl.__version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}, {loky.cpu_count()} cores"
    plugins = sorted({package.name for package in metadata.distributions() if "-plugin" in (package.name or "")})
    libraries = ["jax", "jaxlib", *(name for name in plugins if name.startswith("jax")), "equinox", "numpy", "scipy"]
    yield "Libraries", ", ".join(f"{name} {metadata.version(name)}" for name in libraries)
    for device in devices.default_devices():
        free = devices.free_memory(device)
        yield "Device", f"{device}, {device.device_kind}" + ("" if free is None else f", {free / 1e9:.1f} GB free")
    if not devices.is_accelerator(devices.default_devices()[0]):
        yield "", "JAX sees no GPU. For NVIDIA's, install jaxmpl with the extra cuda12 or cuda13."
    yield "Cache", _cache_state()
    yield "JAX cache", "on" if jax.config.values["jax_compilation_cache_dir"] else "off"
    for name in filter(os.environ.get, _VARIABLES):
        yield "Setting", f"{name}={os.environ[name]}"


def _cache_state() -> str:
    """A report that is pasted in public should not name the user's home."""
    folder = cache.folder()
    if folder is None:
        return "off"
    sizes = []
    for path in folder.glob("*.program"):
        with contextlib.suppress(OSError):
            sizes.append(path.stat().st_size)
    shown = Path("~", folder.relative_to(Path.home())) if folder.is_relative_to(Path.home()) else folder
    return f"{shown}, {len(sizes)} programs, {sum(sizes) / 1e6:.1f} MB"


def _checks() -> Iterator[tuple[str, Callable[[], _Finding]]]:
    for kind, make in KINDS.items():
        yield kind, functools.partial(_check_fit, make)
    yield "plain, in float32", _check_float32
    yield "a gradient", _check_gradient
    yield f"a batch of {_BATCH_FITS:,} fits", _check_batch


def _passes(name: str, check: Callable[[], _Finding]) -> bool:
    """Whatever goes wrong on the device is a finding, and the other checks still run."""
    start = time.perf_counter()
    try:
        gap, limit, remark = check()
    except Exception as error:
        gap, limit, remark = np.nan, np.nan, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    passed = bool(gap <= limit)
    print(
        _row(name, f"{gap:.0e}", f"{limit:.0e}", f"{time.perf_counter() - start:.1f} s", "ok" if passed else "FAILED"),
        flush=True,
    )
    if remark:
        print(f"  {remark}", flush=True)
    return passed


def _row(name: str, gap: str, limit: str, seconds: str, verdict: str = "") -> str:
    return f"{name:<26}{gap:>7}{limit:>8}{seconds:>10}  {verdict}".rstrip()


def _on_cpu(specimen: Specimen) -> Solution:
    """As `fit` would, so in NumPy unless a compiled program is at hand."""
    with jax.default_device(devices.host()):
        return solve_in_class(*specimen)


def _gap(solution: Solution, reference: Solution) -> float:
    """The largest, among the coefficients and their standard errors, of one fit or of a batch."""
    for side, fit in (("the device", solution), ("the CPU", reference)):
        statuses = np.ravel(fit.status)
        if (failures := statuses[statuses != Status.CONVERGED]).size:
            raise RuntimeError(f"On {side}, {failures.size:,} of the fits ended as {Status(failures[0]).name}.")
    gaps = [np.asarray(solution.params.beta) - np.asarray(reference.params.beta), solution.se - reference.se]
    return float(np.max(np.abs(gaps) / reference.se))


def _check_fit(make: Callable[[], Specimen]) -> _Finding:
    specimen = make()
    return _Finding(_gap(solve_checked(*specimen), _on_cpu(specimen)), _FLOAT64_LIMIT)


def _check_float32() -> _Finding:
    specimen = KINDS["plain"]()
    return _Finding(_gap(solve_checked(*specimen.in_float32()), _on_cpu(specimen)), _FLOAT32_LIMIT)


def _check_gradient() -> _Finding:
    """Of a coefficient along a change in the offsets, against central differences."""
    data, options = KINDS["plain"]()
    direction = np.cos(np.arange(len(data.left)))

    def shifted(amount: Any) -> Specimen:
        return Specimen(replace_fields(data, offset=amount * direction), options)

    slope = jax.jit(jax.grad(lambda amount: solve_checked(*shifted(amount)).params.beta[0]))(0.0)
    step = 1e-4
    above, below = _on_cpu(shifted(step)), _on_cpu(shifted(-step))
    difference = (above.params.beta[0] - below.params.beta[0]) / (2 * step)
    return _Finding(float(abs(slope - difference) / above.se[0]), _GRADIENT_LIMIT)


def _check_batch() -> _Finding:
    """On a machine with only a CPU, the batch is compared with some of its fits made alone."""
    datasets = [DESIGNS["sim2"].sample(_BATCH_ROWS, 0.25, seed) for seed in range(_BATCH_FITS)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *datasets)
    device = devices.default_devices()[0]
    solutions, seconds = _timed_batch(batch, device)
    speed = f"{_BATCH_ROWS} rows each, warm: {1e3 * seconds / _BATCH_FITS:.3g} ms a fit on {device}"
    if devices.is_accelerator(device):
        reference, cpu_seconds = _timed_batch(batch, devices.host())
        speed += f", {1e3 * cpu_seconds / _BATCH_FITS:.3g} ms on the CPU: {cpu_seconds / seconds:.3g} times as fast"
    else:
        some = slice(None, None, max(_BATCH_FITS // 100, 1))
        solutions = jax.tree.map(lambda leaf: np.asarray(leaf)[some], solutions)
        reference = jax.tree.map(lambda *leaves: np.stack(leaves), *map(jaxmpl.solve, datasets[some]))
    return _Finding(_gap(solutions, reference), _FLOAT64_LIMIT, speed)


def _timed_batch(batch: jaxmpl.Observations, device: Any) -> tuple[Solution, float]:
    """The median of three runs after the first, with the data on the device already."""
    batch = jax.device_put(batch, device)
    seconds = []
    with jax.default_device(device):
        for _ in range(4):
            start = time.perf_counter()
            solutions = jax.block_until_ready(jaxmpl.solve_many(batch, progress=False))
            seconds.append(time.perf_counter() - start)
    return solutions, statistics.median(seconds[1:])
