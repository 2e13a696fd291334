"""A study's folder: `study.json` with its settings, and a file in `parts/` for each finished block."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxmpl
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.files import write_whole
from jaxmpl.study.designs import DESIGNS
from jaxmpl.study.records import Records
from jaxmpl.study.scenarios import PAPER_DESIGNS, Scenario

FORMAT, VERSION = "jaxmpl-study", 1
_OWN_NAMES = ("parts", "plots", "summary.csv", "report.md")

# A scenario's name, a method, and the first replicate of the block.
Key = tuple[str, str, int]


def settings_of(
    scenarios: list[Scenario], methods: list[str], replicates: int, seed: int, block: int
) -> dict[str, Any]:
    """All that decides the results, and all that a report needs."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "jaxmpl": jaxmpl.__version__,
        "replicates": replicates,
        "seed": seed,
        "block": block,
        "methods": methods,
        "scenarios": {scenario.name: _describe(scenario) for scenario in scenarios},
    }


def _describe(scenario: Scenario) -> dict[str, Any]:
    design = scenario.design
    # A design is made of functions, so it is known by what it draws. Single precision hides a platform's rounding.
    drawn = design.sample(500, 0.5, 0)
    fingerprint = hashlib.sha256(np.column_stack([drawn.left, drawn.right, drawn.x]).astype("<f4").tobytes())
    return {
        "design": design.name,
        "n": int(scenario.n),
        "exact": float(scenario.exact),
        "beta": [float(value) for value in design.beta],
        "in_paper": design.name in PAPER_DESIGNS and design is DESIGNS[design.name],
        "fingerprint": fingerprint.hexdigest()[:16],
        "times": design.truth.times.tolist(),
        "hazard": design.truth.hazard.tolist(),
    }


def read_settings(folder: Path) -> dict[str, Any]:
    """The checked contents of `study.json`."""
    path = folder / "study.json"
    try:
        settings = json.loads(path.read_bytes())
        if settings["format"] != FORMAT:
            raise KeyError("format")
        newer = settings["version"] > VERSION
        if not newer:
            _comparable(settings)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Is {folder} a study's folder?") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged, or is not from a jaxmpl study.") from None
    if newer:
        raise DataError(f"{path} has format version {settings['version']}, which needs a newer jaxmpl.")
    return settings


def _comparable(settings: dict[str, Any]) -> dict[str, Any]:
    scenarios = settings["scenarios"]
    return {name: settings[name] for name in ("replicates", "seed", "jaxmpl", "block")} | {
        "methods": sorted(settings["methods"]),
        "scenarios": sorted(scenarios),
        "designs": {entry["design"]: entry["fingerprint"] for entry in scenarios.values()},
    }


def open_folder(folder: Path, settings: dict[str, Any]) -> None:
    """Start a folder, or make sure that it was started with these settings."""
    if (folder / "study.json").exists():
        theirs, ours = _comparable(read_settings(folder)), _comparable(settings)
        for name in (name for name in ours if ours[name] != theirs[name]):
            raise DataError(
                f"{folder} holds a study with other settings: {name} {theirs[name]} there, {ours[name]} here. "
                "Give the same settings to resume it, or choose another folder."
            )
    elif taken := [name for name in _OWN_NAMES if (folder / name).exists()]:
        raise DataError(f"{folder} has {taken[0]}, which a study would overwrite. Choose another folder.")
    else:
        make_folder(folder)
        write_whole(folder / "study.json", json.dumps(settings, allow_nan=False).encode())
    make_folder(folder / "parts")


def make_folder(folder: Path) -> None:
    """With its parents."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def keys_of(settings: dict[str, Any]) -> list[Key]:
    """Every block of the study, in order."""
    firsts = range(0, settings["replicates"], settings["block"])
    return [
        (name, method, first) for name in settings["scenarios"] for method in settings["methods"] for first in firsts
    ]


def _path(folder: Path, key: Key) -> Path:
    return folder / "parts" / "{}_{}_{}.npz".format(*key)


def write_part(folder: Path, key: Key, records: Records) -> None:
    """A block is on disk whole, or not at all."""
    content = io.BytesIO()
    np.savez(content, **records._asdict())
    write_whole(_path(folder, key), content.getvalue())


def read_parts(folder: Path, settings: dict[str, Any]) -> dict[Key, Records]:
    """The blocks that are finished."""
    parts = {}
    for key in keys_of(settings):
        if (path := _path(folder, key)).exists():
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    parts[key] = Records(*(arrays[name] for name in Records._fields))
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                raise DataError(f"{path} is damaged. Delete it and run the study again to remake it.") from None
    return parts
