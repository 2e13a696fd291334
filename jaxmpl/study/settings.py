"""A study's settings: all that decides its results, and all that its report needs.

They are plain values, because they are also the contents of `study.json`.
"""

import hashlib
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

import jaxmpl
from jaxmpl.study.design import Design
from jaxmpl.study.designs import DESIGNS
from jaxmpl.study.scenarios import PAPER_DESIGNS, Scenario

FORMAT = "jaxmpl-study"
VERSION = 1


class ScenarioSettings(TypedDict):
    """What is kept of a scenario.

    Attributes:
        design: The name of its design.
        n, exact, beta: As in the scenario and its design.
        in_paper: Whether the design is one of the paper's, so that the paper's figures apply.
        fingerprint: A hash that tells this design from another of the same name.
        times, hazard: Those of the design's `Truth`.
    """

    design: str
    n: int
    exact: float
    beta: list[float]
    in_paper: bool
    fingerprint: str
    times: list[float]
    hazard: list[float]


class Settings(TypedDict):
    """The settings of a whole study.

    Attributes:
        format, version: The kind of file, and the version of its format.
        jaxmpl: The version of the package that ran the study.
        replicates, seed, methods: As in `run_study`.
        block: The number of replicates in a full block.
        scenarios: Each scenario, by its name.
    """

    format: str
    version: int
    jaxmpl: str
    replicates: int
    seed: int
    block: int
    methods: list[str]
    scenarios: dict[str, ScenarioSettings]


@dataclass(frozen=True)
class BlockKey:
    """A key names a block: the replicates of one method in one scenario that are fitted, and stored, together.

    It is not a named tuple, because Dask would send that back from a worker as a plain tuple.
    """

    scenario: str
    method: str
    first_replicate: int


def settings_of(scenarios: list[Scenario], methods: list[str], replicates: int, seed: int, block_size: int) -> Settings:
    """Return the settings of a new study."""
    return Settings(
        format=FORMAT,
        version=VERSION,
        jaxmpl=jaxmpl.__version__,
        replicates=replicates,
        seed=seed,
        block=block_size,
        methods=methods,
        scenarios={scenario.name: _scenario_settings(scenario) for scenario in scenarios},
    )


def block_keys(settings: Settings) -> list[BlockKey]:
    """Return every block of the study, in order."""
    keys = []
    for scenario in settings["scenarios"]:
        for method in settings["methods"]:
            for first in range(0, settings["replicates"], settings["block"]):
                keys.append(BlockKey(scenario=scenario, method=method, first_replicate=first))
    return keys


def _scenario_settings(scenario: Scenario) -> ScenarioSettings:
    design = scenario.design
    return ScenarioSettings(
        design=design.name,
        n=int(scenario.n),
        exact=float(scenario.exact),
        beta=[float(value) for value in design.beta],
        in_paper=design.name in PAPER_DESIGNS and design is DESIGNS[design.name],
        fingerprint=_fingerprint(design),
        times=design.truth.times.tolist(),
        hazard=design.truth.hazard.tolist(),
    )


def _fingerprint(design: Design) -> str:
    """Return a hash of a fixed sample. A design is made of functions, so it is known by what it draws."""
    sample = design.sample(n=500, exact=0.5, seed=0)
    # Single precision hides a platform's rounding.
    values = np.column_stack([sample.left, sample.right, sample.x]).astype("<f4")
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]
