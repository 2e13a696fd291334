"""This module tells the user how far a batch has come."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

# Unless the user asks for a bar, a run that is shorter than this many seconds shows none.
_SECONDS_BEFORE_BAR = 2.0


class Progress(NamedTuple):
    """The state of a batch, which a `progress` function is given after each chunk.

    Attributes:
        done: The fits finished so far.
        total: The number of fits, or `None` for a generator.
        failed: The finished fits that did not converge.
        wasted: The share of the `vmap` schedule's passes that were run in idle lanes.
    """

    done: int
    total: int | None
    failed: int
    wasted: float


@contextlib.contextmanager
def reporter(progress: bool | Callable[[Progress], None] | None) -> Iterator[Callable[[Progress], None]]:
    """Yield the function to call after each chunk, for the user's choice of `progress`.

    That is the user's own function, if one was given. `True` draws a bar on standard error, and `False` shows nothing.
    `None` draws the bar only for a long run in a terminal.
    """
    if callable(progress):
        yield progress
    elif progress:
        with _progress_bar(delay=0) as update:
            yield update
    elif progress is None and sys.stderr is not None and sys.stderr.isatty():
        with _progress_bar(delay=_SECONDS_BEFORE_BAR) as update:
            yield update
    else:
        yield lambda _: None


@contextlib.contextmanager
def _progress_bar(delay: float) -> Iterator[Callable[[Progress], None]]:
    """Yield a function that updates a bar. The bar appears at the first update after `delay` seconds."""
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.BarColumn(), rich.MofNCompleteColumn(), "{task.description}", rich.TimeRemainingColumn())
    bar = rich.Progress(*columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task("fits", total=None)
    time_to_appear = time.monotonic() + delay

    def update(progress: Progress) -> None:
        description = f"fits, {progress.failed} failed"
        if progress.wasted:
            description += f", {progress.wasted:.0%} of lanes idle"
        bar.update(task, completed=progress.done, total=progress.total, description=description)
        if time.monotonic() >= time_to_appear:
            bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
