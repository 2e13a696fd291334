"""Running a study."""

import collections
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import loky

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.progress import Progress, reporter
from jaxmpl.batch.runner import as_finished, executor_for, explaining_cancellation
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.study import store
from jaxmpl.study.design import Truth
from jaxmpl.study.methods import BLOCK, BY_NAME, METHODS, Penalized
from jaxmpl.study.records import Records
from jaxmpl.study.results import Study
from jaxmpl.study.scenarios import Scenario

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# Fewer comparison fits than this do not repay starting processes.
_FITS_FOR_PROCESSES = 1000


def run_study(
    scenarios: Iterable[Scenario] | Scenario,
    methods: Sequence[str] = ("MPL-M",),
    replicates: int = 1000,
    seed: int = 0,
    *,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | Callable[[Progress], None] | None = None,
) -> Study:
    """Fit every method to the same synthetic data sets of every scenario.

    Args:
        scenarios: From `scenarios()`, or your own.
        methods: Names from `METHODS`.
        replicates: The number of data sets in each scenario.
        seed: With a scenario's name and a replicate's number, it fixes the data.
        out: A folder for the results and the report. A run that was stopped resumes from it.
        client, progress: As in `solve_many`.

    Raises:
        DataError: If `out` holds a study with other settings.
    """
    chosen = [scenarios] if isinstance(scenarios, Scenario) else list(scenarios)
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    _check(chosen, names, replicates, seed)
    plan, folder = Plan(client=client), None if out is None else Path(out).expanduser()
    settings = store.settings_of(chosen, names, int(replicates), int(seed), BLOCK)
    parts: dict[store.Key, Records] = {}
    if folder is not None:
        store.open_folder(folder, settings)
        parts = store.read_parts(folder, settings)

    def finished() -> str:
        kept = "Give `out`, so that a run can resume." if folder is None else f"Run it again to resume from {folder}."
        return f"{sum(len(part.converged) for part in parts.values()):,} fits had finished. {kept}"

    with reporter(progress) as report, explaining_cancellation(finished):
        for found in _fit_missing(chosen, settings, set(parts), plan):
            parts |= found
            if folder is not None:
                for key, records in found.items():
                    store.write_part(folder, key, records)
            done = sum(len(part.converged) for part in parts.values())
            failed = done - sum(int(part.converged.sum()) for part in parts.values())
            report(Progress(done, len(chosen) * len(names) * replicates, failed, 0.0))
    study = Study(settings, parts)
    if folder is not None:
        study.write_report(folder)
    return study


def _check(scenarios: list[Any], methods: list[str], replicates: Any, seed: Any) -> None:
    if not scenarios or not methods or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise DataError("A study needs at least one method, and a list of one or more jaxmpl.study.Scenario.")
    for name in methods:
        check_choice("methods", name, METHODS)
    for name, value, least in (("replicates", replicates, 2), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise DataError(f"`{name}` must be a whole number, at least {least}; not {value!r}.")
    for name, count in collections.Counter(scenario.name.lower() for scenario in scenarios).items():
        if count > 1:
            raise DataError(f"The scenario {name} comes {count} times. Give each design a name of its own.")


def _fit_missing(
    scenarios: list[Scenario], settings: dict[str, Any], done: set[store.Key], plan: Plan
) -> Iterator[dict[store.Key, Records]]:
    """The engine's methods in threads, which share its compiled code; the others, in Python, in processes."""
    for on_engine in (True, False):
        methods = [name for name in settings["methods"] if isinstance(BY_NAME[name], Penalized) == on_engine]
        calls = _calls(scenarios, methods, settings, done)
        fits = sum(len(names) * len(block) for _, _, names, block, _ in calls)
        if on_engine or plan.client is not None:
            yield from as_finished(executor_for(plan), plan.in_flight, _fit_block, calls)
        elif fits < _FITS_FOR_PROCESSES:
            yield from (_fit_block(*call) for call in calls)
        else:
            processes = loky.ProcessPoolExecutor(loky.cpu_count(), timeout=10, env=_ONE_THREAD)
            try:
                yield from as_finished(processes, lambda: 2 * loky.cpu_count(), _fit_block, calls)
            finally:
                processes.shutdown(wait=False, kill_workers=True)


def _calls(scenarios: list[Scenario], methods: list[str], settings: dict[str, Any], done: set[store.Key]) -> list[Any]:
    """Sample sizes take turns, so that threads compile different programs and do not wait for one."""
    calls, turns = [], collections.Counter[int]()
    for scenario in sorted(scenarios, key=lambda scenario: -scenario.n):
        for first in range(0, settings["replicates"], BLOCK):
            if names := [name for name in methods if (scenario.name, name, first) not in done]:
                block = range(first, min(first + BLOCK, settings["replicates"]))
                turns[scenario.n] += 1
                calls.append((turns[scenario.n], (scenario, scenario.design.truth, names, block, settings["seed"])))
    return [call for _, call in sorted(calls, key=lambda item: item[0])]


def _fit_block(
    scenario: Scenario, truth: Truth, methods: list[str], block: range, seed: int
) -> dict[store.Key, Records]:
    datasets = [scenario.sample(replicate, seed) for replicate in block]
    return {(scenario.name, name, block.start): BY_NAME[name](datasets, truth) for name in methods}
