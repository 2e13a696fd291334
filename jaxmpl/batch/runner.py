"""Feeding chunks to threads or to a Dask cluster, a few at a time."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmpl.batch.chunks import Chunk, run_chunk
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress, reporter
from jaxmpl.engine.solution import Status

T = TypeVar("T")


def run_chunks(chunks: Iterable[Chunk], plan: Plan, total: int | None) -> Collector:
    """The results of all the chunks."""
    results = Collector()
    done = failed = needed = spent = 0
    calls = ((chunk, plan.targets, bool(jax.enable_x64.value)) for chunk in chunks)
    with reporter(plan.progress) as report:
        for part in as_finished(executor_for(plan), plan.workers, run_chunk, calls):
            results.add(part)
            done, failed = done + len(part.positions), failed + int(np.sum(part.results.status != Status.CONVERGED))
            needed, spent = needed + int(part.needed), spent + int(part.spent)
            report(Progress(done, total, failed, 1 - needed / spent if spent else 0.0))
    return results


def executor_for(plan: Plan) -> Executor:
    """Threads, or the Dask cluster. A task carries its own inputs, so Dask can run it again if a worker dies."""
    return ThreadPoolExecutor(plan.workers) if plan.client is None else plan.client.get_executor(pure=False)


def as_finished(executor: Executor, workers: int, function: Callable[..., T], calls: Iterable[Any]) -> Iterator[T]:
    """`function` of each tuple of arguments, in the order in which they finish."""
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
            yield from drain(2 * workers - 1)
        yield from drain(0)
    finally:
        for future in pending:
            future.cancel()
