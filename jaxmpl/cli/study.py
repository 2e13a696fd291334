"""`jaxmpl study`."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxmpl.batch.progress import Progress
from jaxmpl.cli.options import items
from jaxmpl.runtime.errors import DataError
from jaxmpl.study import METHODS, run_study, scenarios


def run_study_command(
    designs: str,
    n: str | None,
    exact: str | None,
    methods: str,
    replicates: int,
    seed: int,
    out: Path,
    address: str | None,
) -> None:
    """Print the overview, and leave the rest in `out`."""
    chosen = scenarios(items(designs, str.lower, "--designs"), items(n, int, "--n"), items(exact, float, "--exact"))
    spelled = {name.lower(): name for name in METHODS}
    names = items(methods, lambda name: spelled.get(name.lower(), name), "--methods")
    with contextlib.nullcontext() if address is None else _connect(address) as client:
        try:
            progress = sys.stderr.isatty() or _by_tenths()
            study = run_study(chosen, names, replicates, seed, out=out, client=client, progress=progress)
        except KeyboardInterrupt:
            print(f"The same command resumes from {out}.", file=sys.stderr)
            raise
    print(study)
    print(f"\nWrote {out / 'report.md'} and {out / 'summary.csv'}", file=sys.stderr)


def _by_tenths() -> Callable[[Progress], None]:
    """For a log file, where a bar would show only at the end."""
    shown = set()

    def report(progress: Progress) -> None:
        if (tenth := 10 * progress.done // (progress.total or 1)) not in shown:
            shown.add(tenth)
            print(f"{progress.done:,}/{progress.total:,} fits, {progress.failed:,} failed", file=sys.stderr, flush=True)

    return report


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask: install jaxmpl with the extra `dask`.") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
