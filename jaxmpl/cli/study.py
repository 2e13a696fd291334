"""`jaxmpl study` runs a simulation study on the built-in designs."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmpl.batch.progress import Progress
from jaxmpl.cli.options import parse_list
from jaxmpl.runtime.errors import DataError
from jaxmpl.study import METHODS, run_study, scenarios

if TYPE_CHECKING:
    from distributed import Client


def run_study_command(
    designs: str,
    n: str | None,
    exact: str | None,
    methods: str,
    replicates: int,
    seed: int,
    out: Path,
    scheduler: str | None,
) -> None:
    """Run the study, print its overview, and leave the rest in the folder `out`."""
    design_names = parse_list(designs, str.lower, "--designs")
    sizes = None if n is None else parse_list(n, int, "--n")
    exact_shares = None if exact is None else parse_list(exact, float, "--exact")
    chosen_scenarios = scenarios(design_names, sizes, exact_shares)
    method_names = parse_list(methods, _method_name, "--methods")

    with _connect(scheduler) as client:
        try:
            study = run_study(
                chosen_scenarios, method_names, replicates, seed, out=out, client=client, progress=_progress()
            )
        except KeyboardInterrupt:
            print(f"The same command resumes from {out}.", file=sys.stderr)
            raise
    print(study)
    print(f"\nWrote {out / 'report.md'} and {out / 'summary.csv'}", file=sys.stderr)


def _method_name(text: str) -> str:
    """Return the method that `text` spells in any case. Other text is left for `run_study` to refuse."""
    for method in METHODS:
        if method.lower() == text.lower():
            return method
    return text


def _progress() -> bool | Callable[[Progress], None]:
    """Return the option `progress`: a bar on a terminal, and otherwise a line for each tenth of the fits.

    In a log file, a bar would show only at the end.
    """
    if sys.stderr.isatty():
        return True
    tenths_shown = set()

    def report(progress: Progress) -> None:
        tenth = 10 * progress.done // (progress.total or 1)
        if tenth not in tenths_shown:
            tenths_shown.add(tenth)
            print(f"{progress.done:,}/{progress.total:,} fits, {progress.failed:,} failed", file=sys.stderr, flush=True)

    return report


def _connect(address: str | None) -> "contextlib.AbstractContextManager[Client | None]":
    """Return a context that gives a client of the Dask scheduler at `address`, or `None` if there is no address."""
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask: install jaxmpl with the extra `dask`.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
