"""A study's folder: `study.json` with its settings, and a file in `parts/` for each finished block."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np

from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.files import write_whole
from jaxmpl.study.records import Records
from jaxmpl.study.settings import FORMAT, VERSION, BlockKey, Settings, block_keys

# What a study writes in its folder, besides `study.json`.
_WRITTEN_NAMES = ("parts", "plots", "summary.csv", "report.md")


def open_folder(folder: Path, settings: Settings) -> None:
    """Start a study's folder, or make sure that it was started with these settings."""
    if (folder / "study.json").exists():
        _refuse_other_settings(folder, settings)
    else:
        _refuse_overwriting(folder)
        make_folder(folder)
        write_whole(folder / "study.json", json.dumps(settings, allow_nan=False).encode())
    make_folder(folder / "parts")


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, unless they exist."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def read_settings(folder: Path) -> Settings:
    """Return the checked contents of `study.json`."""
    path = folder / "study.json"
    try:
        settings = json.loads(path.read_bytes())
        if settings["format"] != FORMAT:
            raise KeyError("format")
        is_newer = settings["version"] > VERSION
        if not is_newer:
            # This fails if an entry is missing, or is of the wrong kind.
            _settings_to_compare(settings)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Is {folder} a study's folder?") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError(f"{path} is damaged, or is not from a jaxmpl study.") from None
    if is_newer:
        raise DataError(f"{path} has format version {settings['version']}, which needs a newer jaxmpl.")
    return settings


def write_block(folder: Path, key: BlockKey, records: Records) -> None:
    """Write a finished block. It is on disk whole, or not at all."""
    content = io.BytesIO()
    np.savez(content, **records._asdict())
    write_whole(_block_path(folder, key), content.getvalue())


def read_blocks(folder: Path, settings: Settings) -> dict[BlockKey, Records]:
    """Return the blocks that are finished."""
    blocks = {}
    for key in block_keys(settings):
        path = _block_path(folder, key)
        if path.exists():
            blocks[key] = _read_block(path)
    return blocks


def _block_path(folder: Path, key: BlockKey) -> Path:
    return folder / "parts" / f"{key.scenario}_{key.method}_{key.first_replicate}.npz"


def _read_block(path: Path) -> Records:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Records(**{name: arrays[name] for name in Records._fields})
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise DataError(f"{path} is damaged. Delete it and run the study again to remake it.") from None


def _settings_to_compare(settings: Settings) -> dict[str, object]:
    """Return what must be equal for one run to resume another. The order of methods and of scenarios may differ."""
    scenarios = settings["scenarios"]
    return {
        "replicates": settings["replicates"],
        "seed": settings["seed"],
        "jaxmpl": settings["jaxmpl"],
        "block": settings["block"],
        "methods": sorted(settings["methods"]),
        "scenarios": sorted(scenarios),
        "designs": {scenario["design"]: scenario["fingerprint"] for scenario in scenarios.values()},
    }


def _refuse_other_settings(folder: Path, settings: Settings) -> None:
    stored = _settings_to_compare(read_settings(folder))
    given = _settings_to_compare(settings)
    for name in given:
        if given[name] != stored[name]:
            raise DataError(
                f"{folder} holds a study with other settings: {name} {stored[name]} there, {given[name]} here. "
                "Give the same settings to resume it, or choose another folder."
            )


def _refuse_overwriting(folder: Path) -> None:
    for name in _WRITTEN_NAMES:
        if (folder / name).exists():
            raise DataError(f"{folder} has {name}, which a study would overwrite. Choose another folder.")
