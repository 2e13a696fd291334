"""Running a study: fitting the blocks that are missing, in threads, in processes or on a Dask cluster."""

import collections
import itertools
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import loky

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress, reporter
from jaxmpl.batch.runner import as_finished, executor_for, explaining_cancellation
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.study import store
from jaxmpl.study.design import Truth
from jaxmpl.study.methods import BLOCK_SIZE, METHOD_BY_NAME, METHODS, Penalized
from jaxmpl.study.records import Records
from jaxmpl.study.results import Study
from jaxmpl.study.scenarios import Scenario
from jaxmpl.study.settings import BlockKey, Settings, settings_of

if TYPE_CHECKING:
    from distributed import Client

Blocks = dict[BlockKey, Records]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

# Fewer comparison fits than this do not repay starting processes.
_FITS_FOR_PROCESSES = 1000


class _Task(NamedTuple):
    """The arguments of one call of `_fit_block`. The truth travels with them, so that no worker computes it again."""

    scenario: Scenario
    truth: Truth
    methods: list[str]
    replicates: range
    seed: int


def run_study(
    scenarios: Iterable[Scenario] | Scenario,
    methods: Sequence[str] = ("MPL-M",),
    replicates: int = 1000,
    seed: int = 0,
    *,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool | Callable[[Progress], None] | None = None,
) -> Study:
    """Fit every method to the same synthetic data sets of every scenario.

    Args:
        scenarios: Those from `scenarios()`, or your own.
        methods: Names from `METHODS`.
        replicates: The number of data sets in each scenario.
        seed: With a scenario's name and a replicate's number, it fixes the data.
        out: A folder for the results and the report. A run that was stopped resumes from it.
        client, progress: As in `solve_many`.

    Raises:
        DataError: If `out` holds a study with other settings.
    """
    if isinstance(scenarios, Scenario):
        scenarios = [scenarios]
    if isinstance(methods, str):
        methods = [methods]
    scenarios = list(scenarios)
    methods = list(dict.fromkeys(methods))
    _check_arguments(scenarios, methods, replicates, seed)
    plan = Plan(client=client)
    folder = None if out is None else Path(out).expanduser()
    settings = settings_of(scenarios, methods, int(replicates), int(seed), BLOCK_SIZE)

    blocks: Blocks = {}
    if folder is not None:
        store.open_folder(folder, settings)
        blocks = store.read_blocks(folder, settings)

    total_fits = len(scenarios) * len(methods) * replicates
    with reporter(progress) as report, explaining_cancellation(lambda: _advice_on_resuming(blocks, folder)):
        for new_blocks in _fit_missing(scenarios, settings, set(blocks), plan):
            blocks.update(new_blocks)
            if folder is not None:
                for key, records in new_blocks.items():
                    store.write_block(folder, key, records)
            report(_progress(blocks, total_fits))

    study = Study(settings, blocks)
    if folder is not None:
        study.write_report(folder)
    return study


def _check_arguments(scenarios: list[Scenario], methods: list[str], replicates: object, seed: object) -> None:
    if not scenarios or not methods or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise DataError("A study needs at least one method, and a list of one or more jaxmpl.study.Scenario.")
    for method in methods:
        check_choice("methods", method, METHODS)
    _check_whole_number("replicates", replicates, least=2)
    _check_whole_number("seed", seed, least=0)
    # The names become those of files, which some systems do not tell apart by case.
    name_counts = collections.Counter(scenario.name.lower() for scenario in scenarios)
    for name, count in name_counts.items():
        if count > 1:
            raise DataError(f"The scenario {name} comes {count} times. Give each design a name of its own.")


def _check_whole_number(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"`{name}` must be a whole number, at least {least}; not {value!r}.")


def _count_fits(blocks: Blocks) -> int:
    return sum(len(records.converged) for records in blocks.values())


def _progress(blocks: Blocks, total_fits: int) -> Progress:
    n_done = _count_fits(blocks)
    n_converged = sum(int(records.converged.sum()) for records in blocks.values())
    return Progress(done=n_done, total=total_fits, failed=n_done - n_converged, wasted=0.0)


def _advice_on_resuming(blocks: Blocks, folder: Path | None) -> str:
    """Return what to tell a user whose run Dask has cancelled."""
    finished = f"{_count_fits(blocks):,} fits had finished."
    if folder is None:
        return f"{finished} Give `out`, so that a run can resume."
    return f"{finished} Run it again to resume from {folder}."


def _fit_missing(scenarios: list[Scenario], settings: Settings, done: set[BlockKey], plan: Plan) -> Iterator[Blocks]:
    """Yield the blocks that are not `done`, as they finish.

    Without a Dask cluster, the engine's methods run in threads, which share its compiled code. The comparison
    estimators are written in Python, so they run in processes.
    """
    engine_methods = [name for name in settings["methods"] if isinstance(METHOD_BY_NAME[name], Penalized)]
    comparison_methods = [name for name in settings["methods"] if name not in engine_methods]

    tasks = _missing_tasks(scenarios, engine_methods, settings, done)
    yield from as_finished(executor_for(plan), plan.in_flight, _fit_block, tasks)

    tasks = _missing_tasks(scenarios, comparison_methods, settings, done)
    n_fits = sum(len(task.methods) * len(task.replicates) for task in tasks)
    if plan.client is not None:
        yield from as_finished(executor_for(plan), plan.in_flight, _fit_block, tasks)
    elif n_fits < _FITS_FOR_PROCESSES:
        for task in tasks:
            yield _fit_block(*task)
    else:
        yield from _fit_in_processes(tasks)


def _fit_in_processes(tasks: list[_Task]) -> Iterator[Blocks]:
    processes = loky.ProcessPoolExecutor(loky.cpu_count(), timeout=10, env=_ONE_THREAD)
    try:
        yield from as_finished(processes, lambda: 2 * loky.cpu_count(), _fit_block, tasks)
    finally:
        processes.shutdown(wait=False, kill_workers=True)


def _missing_tasks(
    scenarios: list[Scenario], methods: list[str], settings: Settings, done: set[BlockKey]
) -> list[_Task]:
    """Return a task for each block of data sets that some of the `methods` have yet to fit.

    Sample sizes take turns, the largest first, so that threads compile different programs and do not wait for one.
    """
    tasks_by_size: dict[int, list[_Task]] = collections.defaultdict(list)
    for scenario in sorted(scenarios, key=lambda scenario: -scenario.n):
        for first in range(0, settings["replicates"], BLOCK_SIZE):
            missing = [method for method in methods if BlockKey(scenario.name, method, first) not in done]
            if not missing:
                continue
            task = _Task(
                scenario=scenario,
                truth=scenario.design.truth,
                methods=missing,
                replicates=range(first, min(first + BLOCK_SIZE, settings["replicates"])),
                seed=settings["seed"],
            )
            tasks_by_size[scenario.n].append(task)

    tasks = []
    for turn in itertools.zip_longest(*tasks_by_size.values()):
        tasks += [task for task in turn if task is not None]
    return tasks


def _fit_block(scenario: Scenario, truth: Truth, methods: list[str], replicates: range, seed: int) -> Blocks:
    """Draw the data sets of some replicates, and fit every one of the `methods` to them."""
    datasets = [scenario.sample(replicate, seed) for replicate in replicates]
    blocks = {}
    for method in methods:
        key = BlockKey(scenario=scenario.name, method=method, first_replicate=replicates.start)
        blocks[key] = METHOD_BY_NAME[method](datasets, truth)
    return blocks
