"""`jaxmpl doctor`: what is installed, whether the default device gives right answers, and how fast it is."""

import contextlib
import functools
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import loky
import numpy as np

import jaxmpl
from jaxmpl.cli.specimens import KINDS, Specimen
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.running.solve import solve_checked, solve_in_class
from jaxmpl.runtime import cache, devices
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError
from jaxmpl.study.designs import DESIGNS

Tree = TypeVar("Tree")

# The largest gaps from the CPU that pass, in standard errors.
_FLOAT64_LIMIT = 1e-6
_FLOAT32_LIMIT = 1e-2
_GRADIENT_LIMIT = 1e-4

_BATCH_FITS = 10_000
_BATCH_ROWS = 500

_ENVIRONMENT_VARIABLES = (
    "JAXMPL_COMPILE",
    "JAX_PLATFORMS",
    "XLA_FLAGS",
    "CUDA_VISIBLE_DEVICES",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
)


class _Finding(NamedTuple):
    """A check passes if its `gap` from the CPU is at most the `limit`, so a gap of NaN fails."""

    gap: float
    limit: float
    remark: str = ""


def run_doctor() -> int:
    """Print the report, a line at a time, and return the exit status."""
    if devices.host() is None:
        raise DataError("The checks compare with the CPU, which JAX_PLATFORMS leaves out. Add cpu to it, or unset it.")
    for name, value in _installation():
        print(f"{name:<10}{value}")
    print("\nEach gap is in standard errors: compiled code on the device, against `fit` on the CPU in float64.")
    print("Times include compiling.\n")
    print(_row("Check", "Gap", "Limit", "Time"))

    failed = []
    with jax.enable_x64(True):
        for name, check in _checks():
            passed = _run_check(name, check)
            if not passed:
                failed.append(name)
    if failed:
        print(f"\nFAILED: {'; '.join(failed)}.")
        return 1
    print("\nEvery check passed.")
    return 0


def _installation() -> Iterator[tuple[str, str]]:
    """Yield the heading and the text of each line that describes the software, the devices and the settings."""
    yield "jaxmpl", jaxmpl.__version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}, {loky.cpu_count()} cores"
    libraries = ["jax", "jaxlib", *_jax_plugins(), "equinox", "numpy", "scipy"]
    yield "Libraries", ", ".join(f"{name} {metadata.version(name)}" for name in libraries)
    for device in devices.default_devices():
        yield "Device", _describe_device(device)
    if not devices.is_accelerator(devices.default_devices()[0]):
        yield "", "JAX sees no GPU. For NVIDIA's, install jaxmpl with the extra cuda12 or cuda13."
    yield "Cache", _describe_cache()
    yield "JAX cache", "on" if jax.config.values["jax_compilation_cache_dir"] else "off"
    for name in _ENVIRONMENT_VARIABLES:
        if os.environ.get(name):
            yield "Setting", f"{name}={os.environ[name]}"


def _jax_plugins() -> list[str]:
    """Return the names of the installed packages that add a kind of device to JAX."""
    names = {package.name or "" for package in metadata.distributions()}
    return sorted(name for name in names if name.startswith("jax") and "-plugin" in name)


def _describe_device(device: jax.Device) -> str:
    text = f"{device}, {device.device_kind}"
    free_bytes = devices.free_memory(device)
    if free_bytes is not None:
        text += f", {free_bytes / 1e9:.1f} GB free"
    return text


def _describe_cache() -> str:
    """Return the folder of the compiled programs, with their number and their size."""
    folder = cache.folder()
    if folder is None:
        return "off"
    sizes = []
    for path in folder.glob("*.program"):
        with contextlib.suppress(OSError):
            sizes.append(path.stat().st_size)
    # A report that is pasted in public should not name the user's home.
    if folder.is_relative_to(Path.home()):
        folder = Path("~", folder.relative_to(Path.home()))
    return f"{folder}, {len(sizes)} programs, {sum(sizes) / 1e6:.1f} MB"


def _checks() -> Iterator[tuple[str, Callable[[], _Finding]]]:
    """Yield the name of each check, and the function that makes it."""
    for kind, make_specimen in KINDS.items():
        yield kind, functools.partial(_check_fit, make_specimen)
    yield "plain, in float32", _check_float32
    yield "a gradient", _check_gradient
    yield f"a batch of {_BATCH_FITS:,} fits", _check_batch


def _run_check(name: str, check: Callable[[], _Finding]) -> bool:
    """Make one check, print its row, and return whether it passed."""
    start = time.perf_counter()
    try:
        finding = check()
    except Exception as error:
        # Whatever goes wrong on the device is a finding, and the other checks still run.
        one_line = " ".join(str(error).split())
        finding = _Finding(gap=np.nan, limit=np.nan, remark=f"{type(error).__name__}: {one_line[:300]}")
    seconds = time.perf_counter() - start

    passed = bool(finding.gap <= finding.limit)
    verdict = "ok" if passed else "FAILED"
    print(_row(name, f"{finding.gap:.0e}", f"{finding.limit:.0e}", f"{seconds:.1f} s", verdict), flush=True)
    if finding.remark:
        print(f"  {finding.remark}", flush=True)
    return passed


def _row(name: str, gap: str, limit: str, seconds: str, verdict: str = "") -> str:
    return f"{name:<26}{gap:>7}{limit:>8}{seconds:>10}  {verdict}".rstrip()


def _solve_on_device(specimen: Specimen) -> Solution:
    """Solve with compiled code on the default device."""
    return solve_checked(specimen.data, specimen.options)


def _solve_on_cpu(specimen: Specimen) -> Solution:
    """Solve on the CPU as `fit` would, so in NumPy unless a compiled program is at hand."""
    with jax.default_device(devices.host()):
        return solve_in_class(specimen.data, specimen.options)


def _gap(solution: Solution, reference: Solution) -> float:
    """Return the largest gap in a coefficient or a standard error, of one fit or of a batch, in standard errors."""
    _require_convergence(solution, "the device")
    _require_convergence(reference, "the CPU")
    beta_gaps = np.asarray(solution.params.beta) - np.asarray(reference.params.beta)
    se_gaps = solution.se - reference.se
    return float(np.max(np.abs([beta_gaps, se_gaps]) / reference.se))


def _require_convergence(solution: Solution, where: str) -> None:
    statuses = np.ravel(solution.status)
    failures = statuses[statuses != Status.CONVERGED]
    if failures.size > 0:
        raise RuntimeError(f"On {where}, {failures.size:,} of the fits ended as {Status(failures[0]).name}.")


def _check_fit(make_specimen: Callable[[], Specimen]) -> _Finding:
    """Compare one kind of model on the device with the same on the CPU."""
    specimen = make_specimen()
    gap = _gap(_solve_on_device(specimen), _solve_on_cpu(specimen))
    return _Finding(gap=gap, limit=_FLOAT64_LIMIT)


def _check_float32() -> _Finding:
    """Compare a plain model in single precision on the device with the same in double precision on the CPU."""
    specimen = KINDS["plain"]()
    gap = _gap(_solve_on_device(specimen.in_float32()), _solve_on_cpu(specimen))
    return _Finding(gap=gap, limit=_FLOAT32_LIMIT)


def _check_gradient() -> _Finding:
    """Compare the derivative of a coefficient along a change in the offsets with central differences on the CPU."""
    specimen = KINDS["plain"]()
    direction = np.cos(np.arange(len(specimen.data.left)))

    def shifted(amount: float | jax.Array) -> Specimen:
        return specimen._replace(data=replace_fields(specimen.data, offset=amount * direction))

    def coefficient(amount: jax.Array) -> jax.Array:
        return _solve_on_device(shifted(amount)).params.beta[0]

    derivative = jax.jit(jax.grad(coefficient))(0.0)
    step = 1e-4
    above = _solve_on_cpu(shifted(step))
    below = _solve_on_cpu(shifted(-step))
    central_difference = (above.params.beta[0] - below.params.beta[0]) / (2 * step)
    gap = float(abs(derivative - central_difference) / above.se[0])
    return _Finding(gap=gap, limit=_GRADIENT_LIMIT)


def _check_batch() -> _Finding:
    """Time a batch on the device, and compare it with the same batch on the CPU.

    On a machine with only a CPU, the batch is compared with some of its fits made alone.
    """
    datasets = [DESIGNS["sim2"].sample(_BATCH_ROWS, exact=0.25, seed=seed) for seed in range(_BATCH_FITS)]
    batch = _stacked(datasets)
    device = devices.default_devices()[0]
    solutions, seconds = _timed_batch(batch, device)
    speed = f"{_BATCH_ROWS} rows each, warm: {1e3 * seconds / _BATCH_FITS:.3g} ms a fit on {device}"
    if devices.is_accelerator(device):
        reference, cpu_seconds = _timed_batch(batch, devices.host())
        speed += f", {1e3 * cpu_seconds / _BATCH_FITS:.3g} ms on the CPU: {cpu_seconds / seconds:.3g} times as fast"
    else:
        stride = max(_BATCH_FITS // 100, 1)
        solutions = jax.tree.map(lambda leaf: np.asarray(leaf)[::stride], solutions)
        reference = _stacked([jaxmpl.solve(data) for data in datasets[::stride]])
    return _Finding(gap=_gap(solutions, reference), limit=_FLOAT64_LIMIT, remark=speed)


def _stacked(trees: Sequence[Tree]) -> Tree:
    """Return several data sets, or several solutions, as one batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _timed_batch(batch: jaxmpl.Observations, device: jax.Device) -> tuple[Solution, float]:
    """Return a batch's solutions, and the median seconds of three runs after the first, which compiles.

    The data are on the device before the clock starts.
    """
    batch = jax.device_put(batch, device)
    seconds = []
    with jax.default_device(device):
        for _ in range(4):
            start = time.perf_counter()
            solutions = jax.block_until_ready(jaxmpl.solve_many(batch, progress=False))
            seconds.append(time.perf_counter() - start)
    return solutions, statistics.median(seconds[1:])
