"""The file of a saved model."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxmpl
from jaxmpl.engine.options import COVARIANCES, RULES
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.strata import Strata
from jaxmpl.frames.tallies import Count, Tallies
from jaxmpl.inference.fitted import Fitted
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.files import write_whole
from jaxmpl.saving.covariates import decode_covariates, encode_covariates
from jaxmpl.saving.laws import decode_law_formula, decode_record, encode_law
from jaxmpl.saving.migrations import VERSION, migrated
from jaxmpl.saving.solution import decode_solution, encode_solution
from jaxmpl.saving.terms import decode_expansion, decode_tracking, encode_expansion, encode_tracking
from jaxmpl.saving.values import decode, decode_labels, encode

FORMAT = "jaxmpl-model"


def checksum(model: Any) -> str:
    """Of the content, whatever its white space."""
    return hashlib.sha256(json.dumps(model, separators=(",", ":")).encode()).hexdigest()


def write(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """`Model.save`."""
    layout = fitted.layout
    model = {
        "formula": layout.formula,
        "covariates": encode_covariates(layout.covariates),
        "expansion": encode_expansion(layout.expansion, fitted.term_tests),
        "tracking": encode_tracking(layout.tracking),
        "law": encode_law(fitted),
        "outcome": {name: encode(value) for name, value in layout.outcome._asdict().items()},
        "strata": encode(layout.strata.option),
        "strata_levels": encode(layout.strata.levels),
        **{name: encode(getattr(layout, name)) for name in ("offset", "weights")},
        "follow_up": layout.follow_up.tolist(),
        "clusters": layout.clusters,
        "labels": layout.labels,
        "reaches": layout.reaches,
        "tallies": None if fitted.tallies is None else fitted.tallies._asdict(),
        **{name: getattr(fitted, name) for name in ("covariance", "rule", "counts", "converged", "notes", "infinite")},
        "solution": encode_solution(fitted.solution),
    }
    head = {"format": FORMAT, "version": VERSION, "jaxmpl": jaxmpl.__version__, "sha256": checksum(model)}
    write_whole(path, (json.dumps(head | {"model": model}, indent=1, allow_nan=False) + "\n").encode())


def read(path: str | os.PathLike[str]) -> Fitted:
    """What `write` wrote, in this version of the format or an earlier one."""
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise DataError(f"{path} is damaged, or is not a saved model: it is not complete JSON.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved jaxmpl model.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(f"{path} has format version {version}, and needs a newer jaxmpl than {jaxmpl.__version__}.")
    if version not in range(1, VERSION + 1) or document.get("sha256") != checksum(document.get("model")):
        raise DataError(f"{path} is damaged: it has changed since it was saved. Use another copy, or fit it again.")
    try:
        return _decode(migrated(document["model"], int(document["version"])))
    except DataError as error:
        raise DataError(f"{path} cannot be used. {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}).") from None


def _decode_tallies(saved: dict[str, Any] | None) -> Tallies | None:
    def count(pair: Any) -> Count:
        subjects, events = map(int, pair)
        return subjects, events

    if saved is None:
        return None
    ones, law_ones = ({name: count(pair) for name, pair in saved[key].items()} for key in ("ones", "law_ones"))
    sampled, joined = bool(saved["sampled"]), bool(saved["joined"])
    return Tallies(count(saved["total"]), float(saved["weight"]), sampled, ones, law_ones, joined)


def _decode_strata(option: Any, levels: Any) -> Strata:
    several = isinstance(option, list)
    strata = Strata(decode_labels(option) if several else decode_labels([option])[0], decode_labels(levels))
    ragged = several and (
        len(option) < 2 or any(not isinstance(v, tuple) or len(v) != len(option) for v in strata.levels)
    )
    if ragged or bool(strata.columns) != bool(strata.levels):
        raise ValueError("the strata do not match their columns")
    return strata


def _decode(model: dict[str, Any]) -> Fitted:
    covariates = decode_covariates(model["covariates"])
    expansion, tests = decode_expansion(model["expansion"], covariates)
    layout = Layout(
        str(model["formula"]),
        covariates,
        expansion,
        OutcomeColumns(**{name: decode(value) for name, value in model["outcome"].items()}),
        _decode_strata(model["strata"], model["strata_levels"]),
        **{name: decode_labels([model[name]])[0] for name in ("offset", "weights")},
        follow_up=np.array(model["follow_up"], float).reshape(max(len(model["strata_levels"]), 1), 2),
        clusters=None if model["clusters"] is None else int(model["clusters"]),
        tracking=decode_tracking(model["tracking"]),
        shared_by=decode_labels([model["law"]["shared_by"]])[0],
        law_formula=decode_law_formula(model["law"]["formula"]),
        labels={name: str(label) for name, label in model["labels"].items()},
        reaches={term: np.array(reach, float).reshape(3).tolist() for term, reach in model["reaches"].items()},
    )
    if model["covariance"] not in COVARIANCES or model["rule"] not in (*RULES, None):
        raise ValueError("an unknown covariance or smoothing rule")
    counts = {str(kind): int(count) for kind, count in model["counts"].items()}
    strata = len(layout.strata.levels) if layout.strata.columns else None
    solution, notes = (
        decode_solution(model["solution"], len(expansion.names), strata),
        [str(note) for note in model["notes"]],
    )
    if (solution.law.shapes is None) == any(smooth.kind in ("tv", "periods") for smooth in expansion.smooths):
        raise ValueError("the shapes in time do not fit the terms")
    return Fitted(
        layout,
        solution,
        model["covariance"],
        model["rule"],
        counts,
        bool(model["converged"]),
        notes,
        tests,
        record=decode_record(model["law"]["record"], layout, solution),
        saved_tallies=_decode_tallies(model["tallies"]),
        infinite=None if model["infinite"] is None else list(map(int, model["infinite"])),
    )
