"""Feeding chunks to threads or to a Dask cluster, a few at a time."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmpl.batch.chunks import Chunk, Finished, run_chunk
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress, reporter
from jaxmpl.engine.solution import Status

T = TypeVar("T")


def run_chunks(chunks: Iterable[Chunk], plan: Plan, total: int | None) -> Collector:
    """The results of all the chunks, in the caller's precision."""
    results = Collector()
    for part in finished_chunks(chunks, plan, total, bool(jax.enable_x64.value)):
        results.add(part)
    return results


def finished_chunks(chunks: Iterable[Chunk], plan: Plan, total: int | None, x64: bool) -> Iterator[Finished]:
    """Each chunk's results as they arrive."""
    done = failed = needed = spent = 0
    calls = ((chunk, plan.targets, x64) for chunk in chunks)
    with reporter(plan.progress) as report, explaining_cancellation(lambda: _so_far(done, total)):
        for part in as_finished(executor_for(plan), plan.in_flight, run_chunk, calls):
            done, failed = done + len(part.positions), failed + int(np.sum(part.results.status != Status.CONVERGED))
            needed, spent = needed + int(part.needed), spent + int(part.spent)
            report(Progress(done, total, failed, 1 - needed / spent if spent else 0.0))
            yield part


def _so_far(done: int, total: int | None) -> str:
    count = f"{done:,}" if total is None else f"{done:,} of {total:,}"
    return f"{count} fits had finished; a batch is returned only whole. Run it again, in smaller parts if this recurs."


@contextlib.contextmanager
def explaining_cancellation(finished: Callable[[], str]) -> Iterator[None]:
    """Dask's own error has no message."""
    try:
        yield
    except CancelledError as error:
        raise CancelledError(
            "Dask cancelled a task, as it does when its client is closed or loses the scheduler, when the cluster is "
            f"restarted, or when someone cancels it. {finished()}"
        ) from error


def executor_for(plan: Plan) -> Executor:
    """Threads, or the Dask cluster. A task carries its own inputs, so Dask can run it again if a worker dies."""
    return ThreadPoolExecutor(plan.workers) if plan.client is None else plan.client.get_executor(pure=False)


def as_finished(
    executor: Executor, in_flight: Callable[[], int], function: Callable[..., T], calls: Iterable[Any]
) -> Iterator[T]:
    """`function` of each tuple of arguments, in the order in which they finish. `in_flight` limits those sent."""
    pending: set[Future[T]] = set()

    def drain(until: int) -> Iterator[T]:
        while len(pending) > until:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                pending.remove(future)
                yield future.result()

    try:
        for arguments in calls:
            pending.add(executor.submit(function, *arguments))
            # A generator is read no faster than it is fitted.
            yield from drain(in_flight() - 1)
        yield from drain(0)
    finally:
        for future in pending:
            future.cancel()
