"""This module feeds chunks to threads or to a Dask cluster, a few at a time."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxmpl.batch.chunks import Chunk, Finished, run_chunk
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress, reporter
from jaxmpl.engine.solution import Status

T = TypeVar("T")


@dataclass
class _Counts:
    """These are the running counts of a batch's fits, and of the passes of the loop that they took."""

    total: int | None
    done: int = 0
    failed: int = 0
    passes_needed: int = 0
    passes_spent: int = 0

    def add(self, finished: Finished) -> None:
        self.done += len(finished.positions)
        self.failed += int(np.sum(finished.results.status != Status.CONVERGED))
        self.passes_needed += int(finished.needed)
        self.passes_spent += int(finished.spent)

    def progress(self) -> Progress:
        wasted = 0.0
        if self.passes_spent:
            wasted = 1 - self.passes_needed / self.passes_spent
        return Progress(done=self.done, total=self.total, failed=self.failed, wasted=wasted)

    def advice_if_cancelled(self) -> str:
        count = f"{self.done:,}"
        if self.total is not None:
            count += f" of {self.total:,}"
        return (
            f"{count} fits had finished; a batch is returned only whole. Run it again, in smaller parts if this recurs."
        )


def run_chunks(chunks: Iterable[Chunk], plan: Plan, total: int | None) -> Collector:
    """Run all the chunks in the caller's precision, and collect their results.

    `total` is the number of fits, if it is known.
    """
    collector = Collector()
    for finished in finished_chunks(chunks, plan, total, x64=bool(jax.enable_x64.value)):
        collector.add(finished)
    return collector


def finished_chunks(chunks: Iterable[Chunk], plan: Plan, total: int | None, x64: bool) -> Iterator[Finished]:
    """Run the chunks, and yield each one's results as they arrive. Progress is reported after each."""
    counts = _Counts(total=total)
    calls = ((chunk, plan.targets, x64) for chunk in chunks)
    with reporter(plan.progress) as report, explaining_cancellation(counts.advice_if_cancelled):
        for finished in as_finished(executor_for(plan), plan.in_flight, run_chunk, calls):
            counts.add(finished)
            report(counts.progress())
            yield finished


@contextlib.contextmanager
def explaining_cancellation(finished: Callable[[], str]) -> Iterator[None]:
    """Give a message to a cancellation in this block, since Dask's own error has none.

    `finished` returns the end of the message, which says how far the work had come and what to do next.
    """
    try:
        yield
    except CancelledError as error:
        raise CancelledError(
            "Dask cancelled a task, as it does when its client is closed or loses the scheduler, when the cluster is "
            f"restarted, or when someone cancels it. {finished()}"
        ) from error


def executor_for(plan: Plan) -> Executor:
    """Return a pool of threads, or the executor of the plan's Dask cluster.

    A task carries its own inputs, so Dask can run it again if a worker dies.
    """
    if plan.client is None:
        return ThreadPoolExecutor(plan.workers)
    return plan.client.get_executor(pure=False)


def as_finished(
    executor: Executor, in_flight: Callable[[], int], function: Callable[..., T], calls: Iterable[Iterable[object]]
) -> Iterator[T]:
    """Call `function` with each tuple of arguments in `calls`, and yield the results in the order in which they finish.

    `in_flight` returns the most calls that may have been sent and not yet have come back.
    """
    pending: set[Future[T]] = set()

    def wait_until_pending(limit: int) -> Iterator[T]:
        while len(pending) > limit:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                pending.remove(future)
                yield future.result()

    try:
        for arguments in calls:
            pending.add(executor.submit(function, *arguments))
            # A generator is read no faster than it is fitted.
            yield from wait_until_pending(in_flight() - 1)
        yield from wait_until_pending(0)
    finally:
        for future in pending:
            future.cancel()
