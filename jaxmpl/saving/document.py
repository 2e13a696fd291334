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
from jaxmpl.saving.covariates import covariates_from_version_1, decode_covariates, encode_covariates
from jaxmpl.saving.mixtures import check_mixture, decode_cure, decode_frailty, encode_cure, encode_frailty
from jaxmpl.saving.solution import decode_solution, encode_solution
from jaxmpl.saving.terms import decode_expansion, decode_tracking, encode_expansion, encode_tracking
from jaxmpl.saving.values import decode, decode_labels, encode

FORMAT, VERSION = "jaxmpl-model", 6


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
        "frailty": encode_frailty(fitted),
        "cure": encode_cure(fitted),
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
        model = document["model"]
        migrations = _from_version_1, _from_version_2, _from_version_3, _from_version_4, _from_version_5
        for migrate in migrations[int(document["version"]) - 1 :]:
            model = migrate(model)
        return _decode(model)
    except DataError as error:
        raise DataError(f"{path} cannot be used. {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}).") from None


def _from_version_1(model: dict[str, Any]) -> dict[str, Any]:
    """It knew only proportional hazards, and took every stratum to be followed from the first knot to the last."""
    added = {"row_model": {"kind": "rows", "family": {"kind": "hazards"}}, "extra": {}, "penalty_smoothing": []}
    knots = model["solution"]["basis"]["knots"]
    follow_up = [[knots[0], knots[-1]]] * max(len(model["strata_levels"]), 1)
    changed = {"solution": model["solution"] | added, "covariates": covariates_from_version_1(model["covariates"])}
    return model | changed | {"follow_up": follow_up, "clusters": None}


def _from_version_2(model: dict[str, Any]) -> dict[str, Any]:
    """It had only ordinary terms, and no history."""
    return model | {"expansion": None, "tracking": None}


def _from_version_3(model: dict[str, Any]) -> dict[str, Any]:
    """It had no frailty and no cure."""
    return model | {"frailty": None, "cure": None}


def _from_version_4(model: dict[str, Any]) -> dict[str, Any]:
    """It had no labels, and did not count the subjects at each level."""
    return model | {"labels": {}, "tallies": None}


def _from_version_5(model: dict[str, Any]) -> dict[str, Any]:
    """Its default basis had no tail, and still has none, so that it gives the answers that it gave."""
    tallies = model["tallies"] and model["tallies"] | {"joined": False}
    return model | {"tallies": tallies, "reaches": {}, "infinite": None}


def _decode_tallies(saved: dict[str, Any] | None) -> Tallies | None:
    def count(pair: Any) -> Count:
        subjects, events = map(int, pair)
        return subjects, events

    if saved is None:
        return None
    ones, cure_ones = ({name: count(pair) for name, pair in saved[key].items()} for key in ("ones", "cure_ones"))
    sampled, joined = bool(saved["sampled"]), bool(saved["joined"])
    return Tallies(count(saved["total"]), float(saved["weight"]), sampled, ones, cure_ones, joined)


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
    (frailty, profile), (cure, cured) = decode_frailty(model["frailty"]), decode_cure(model["cure"])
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
        frailty=frailty,
        cure=cure,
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
    if (solution.row_model.shapes is None) == any(smooth.kind in ("tv", "periods") for smooth in expansion.smooths):
        raise ValueError("the shapes in time do not fit the terms")
    check_mixture(layout, solution)
    return Fitted(
        layout,
        solution,
        model["covariance"],
        model["rule"],
        counts,
        bool(model["converged"]),
        notes,
        tests,
        None,
        profile,
        cured,
        saved_tallies=_decode_tallies(model["tallies"]),
        infinite=None if model["infinite"] is None else list(map(int, model["infinite"])),
    )
