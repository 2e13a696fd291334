"""This module times the models that account for death: beside R's SmoothHazard, and as the table grows.

The real table is read from the folder that `JAXMPL_REFERENCE_DIR` names. `python -m benchmarks.deaths` fits it once,
and prints the seconds that the fit took.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable

import numpy as np

import jaxmpl
from benchmarks import death_designs, peers
from benchmarks.growth import alone
from benchmarks.timing import Timing, duration, once, peak_memory, row, side_by_side

_COLUMNS = ("certificate", "male")
_ROUNDS = 3


def _dementia_fit() -> Callable[[], "jaxmpl.StateModel"]:
    """Return the default fit of the dementia cohort, with its table read and its modules imported."""
    frame = peers.reference_table("dementia_death")
    return functools.partial(jaxmpl.fit_illness_death, frame, " + ".join(_COLUMNS), entry="entry")


def _seconds_of_first_fit() -> float:
    """Return the seconds of a fit in a fresh process with an empty cache, timed after the imports."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXMPL_CACHE_DIR": cache, "JAXMPL_COMPILE": "auto"}
        output = subprocess.run([sys.executable, "-m", __name__], env=environment, stdout=subprocess.PIPE, check=True)
    return float(output.stdout)


def beside_r() -> None:
    """Time a warm fit and a first fit beside SmoothHazard's splines, once the two are seen to agree."""
    frame = peers.reference_table("dementia_death")
    peer_seconds, *peer_estimates = peers.r_numbers("deaths.R", "SmoothHazard", frame, str(_ROUNDS), *_COLUMNS)
    fit = _dementia_fit()
    model = fit()
    transitions = [model.transitions[name] for name in ("illness", "death_well", "death_ill")]
    estimates = np.concatenate([transition.coef for transition in transitions])
    errors = np.concatenate([transition.se for transition in transitions])
    largest_gap = np.max(np.abs(estimates - peer_estimates) / errors)
    if not (model.converged and largest_gap <= 0.5):
        raise SystemExit("jaxmpl and SmoothHazard differ on dementia_death, so their times are not compared.")

    (warm,) = side_by_side(fit, rounds=21)
    first_seconds = statistics.median(_seconds_of_first_fit() for _ in range(_ROUNDS))
    peer = f"SmoothHazard {duration(peer_seconds)}"
    row("dementia_death: a warm fit", f"{warm}; {peer}", f"{peer_seconds / warm.seconds:.0f} times as fast")
    row(
        "dementia_death: a first fit, with an empty cache",
        f"{duration(first_seconds)}; {peer}",
        f"{peer_seconds / first_seconds:.1f} times as fast",
    )
    row("dementia_death: the largest gap in β", "from SmoothHazard's", f"{largest_gap:.2f} standard errors")


def _large_fits(title: str) -> tuple[list[Timing], int]:
    """Return the warm times of a small and a large fit of one design, and the peak memory of the process."""
    design = death_designs.DESIGNS[title]
    fits = [functools.partial(design.fit, design.sample(0, subjects)) for subjects in (10_000, 100_000)]
    for fit in fits:
        with warnings.catch_warnings(action="error", category=jaxmpl.ConvergenceWarning):
            repr(fit())
    return side_by_side(*fits, rounds=_ROUNDS), peak_memory()


def growth() -> None:
    """Measure how the time of each model grows with the subjects, and its peak memory, in a process of its own."""
    for title in death_designs.DESIGNS:
        (small, large), peak = alone(_large_fits, title)
        result = f"{large.seconds / small.seconds:.1f} times the time; {peak / 1e9:.2f} GB"
        row(f"10,000 to 100,000 subjects, {title}", f"{small}, then {large}", result)


if __name__ == "__main__":
    print(once(_dementia_fit()).seconds)
