"""The `tv`, `s` and `ridge` terms with their tests, and the way a history was read, as data."""

from typing import Any

import numpy as np

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.history import Tracking
from jaxmpl.frames.terms.bends import Bends
from jaxmpl.frames.terms.expansion import Expansion, Smooth
from jaxmpl.inference.fitted import TermTests, Test
from jaxmpl.saving.values import decode, decode_labels, encode

_REACHES = {"tv": 2, "periods": 2, "s": 3, "ridge": 0}


def encode_expansion(expansion: Expansion, tests: dict[str, TermTests]) -> dict[str, Any] | None:
    """`None` if the terms are all ordinary."""
    if not expansion.smooths:
        return None
    smooths = [
        {name: value for name, value in smooth._asdict().items() if name != "positions"}
        | {
            "bends": None if smooth.bends is None else [part.tolist() for part in smooth.bends],
            "tests": encode([*tests[smooth.label][:2], *map(list, tests[smooth.label][2:])]),
        }
        for smooth in expansion.smooths
    ]
    return {"names": expansion.names, "sources": expansion.sources, "terms": expansion.terms, "smooths": smooths}


def decode_expansion(saved: dict[str, Any] | None, covariates: Covariates) -> tuple[Expansion, dict[str, TermTests]]:
    """Raises `ValueError` or `LookupError` if the parts do not fit together."""
    if saved is None:
        return Expansion.of_ordinary(covariates), {}
    names, smooths, tests = [str(name) for name in saved["names"]], [], {}

    def among(positions: Any, count: int = len(names)) -> list[int]:
        return [range(count)[position] for position in positions]

    sources = among(saved["sources"], len(covariates.names))
    terms = {name: among(own) for name, own in saved["terms"].items()}
    for item in saved["smooths"]:
        bends = None if item["bends"] is None else Bends(*(np.array(part, float) for part in item["bends"]))
        inner, reach = [str(name) for name in item["inner"]], [float(value) for value in item["reach"]]
        smooth = Smooth(
            item["kind"], item["label"], inner, terms[item["label"]], among(item["penalized"]), reach, bends
        )
        if len(sources) != len(names) or len(reach) != _REACHES[smooth.kind] or not _is_sound(smooth, covariates):
            raise ValueError(f"the term {smooth.label} does not fit its columns")
        edf, smoothing, *both = decode(item["tests"])
        tests[smooth.label] = TermTests(float(edf), float(smoothing), *(Test(*map(float, test)) for test in both))
        smooths.append(smooth)
    if len(tests) != len(smooths) or not smooths:
        raise ValueError("the terms are not distinct")
    return Expansion(names, sources, terms, smooths), tests


def _is_sound(smooth: Smooth, covariates: Covariates) -> bool:
    if not (
        smooth.inner
        and smooth.positions
        and np.isfinite(smooth.reach).all()
        and all(map(covariates.terms.get, smooth.inner))
    ):
        return False
    if smooth.bends is None:
        return smooth.kind != "s"
    knots, values = smooth.bends
    fits = smooth.kind == "s" and knots.ndim == 1 and values.shape == (len(knots), len(smooth.positions) - 1)
    return bool(fits and len(knots) > 2 and (np.diff(knots) > 0).all() and np.isfinite(values + knots[:, None]).all())


def encode_tracking(tracking: Tracking | None) -> dict[str, Any] | None:
    """It holds names and counts, and no measurement."""
    return None if tracking is None else {name: encode(value) for name, value in tracking._asdict().items()}


def decode_tracking(saved: dict[str, Any] | None) -> Tracking | None:
    """The inverse of `encode_tracking`."""
    if saved is None:
        return None
    id, time = (decode_labels([saved[name]])[0] for name in ("id", "time"))
    columns, shadowed = ([str(name) for name in saved[key]] for key in ("columns", "shadowed"))
    return Tracking(id, time, columns, shadowed, int(saved["used"]), int(saved["late"]))
