"""This module saves the `tv`, `s` and `ridge` terms with their tests, and the way that a history was read, as data."""

from typing import Any

import numpy as np

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.history import Tracking
from jaxmpl.frames.terms.curved_basis import CurvedBasis
from jaxmpl.frames.terms.expansion import Expansion, Smooth
from jaxmpl.inference.fitted import TermTests, Test
from jaxmpl.saving.values import decode, decode_labels, decode_names, decode_positions, encode

# Each kind of term has this many numbers in its `reach`.
_REACH_LENGTHS = {"tv": 2, "periods": 2, "s": 3, "ridge": 0}


def encode_expansion(expansion: Expansion, tests: dict[str, TermTests]) -> dict[str, Any] | None:
    """Return the terms and their tests as JSON, or `None` if the terms are all ordinary."""
    if not expansion.smooths:
        return None
    smooths = [_encode_smooth(smooth, tests[smooth.label]) for smooth in expansion.smooths]
    return {"names": expansion.names, "sources": expansion.sources, "terms": expansion.terms, "smooths": smooths}


def decode_expansion(saved: dict[str, Any] | None, covariates: Covariates) -> tuple[Expansion, dict[str, TermTests]]:
    """Return the saved terms and their tests. Raise `ValueError` or `LookupError` if the parts do not fit together."""
    if saved is None:
        return Expansion.of_ordinary(covariates), {}
    names = decode_names(saved["names"])
    sources = decode_positions(saved["sources"], len(covariates.names))
    terms = {term: decode_positions(positions, len(names)) for term, positions in saved["terms"].items()}
    smooths = []
    tests = {}
    for saved_smooth in saved["smooths"]:
        smooth = _decode_smooth(saved_smooth, terms, len(names))
        if len(sources) != len(names) or not _is_sound(smooth, covariates):
            raise ValueError(f"the term {smooth.label} does not fit its columns")
        tests[smooth.label] = _decode_tests(saved_smooth["tests"])
        smooths.append(smooth)
    if len(tests) != len(smooths) or not smooths:
        raise ValueError("the terms are not distinct")
    return Expansion(names=names, sources=sources, terms=terms, smooths=smooths), tests


def _encode_smooth(smooth: Smooth, tests: TermTests) -> dict[str, Any]:
    """Return one term with its tests. Its positions are left out, since the expansion's `terms` has them."""
    curves = None
    if smooth.curves is not None:
        curves = [smooth.curves.knots.tolist(), smooth.curves.values.tolist()]
    return {
        "kind": smooth.kind,
        "label": smooth.label,
        "inner": smooth.inner,
        "penalized": smooth.penalized,
        "reach": smooth.reach,
        "bends": curves,
        "tests": encode([tests.edf, tests.smoothing, list(tests.simple), list(tests.absent)]),
    }


def _decode_smooth(saved: dict[str, Any], terms: dict[str, list[int]], n_coefficients: int) -> Smooth:
    curves = None
    if saved["bends"] is not None:
        knots, values = saved["bends"]
        curves = CurvedBasis(knots=np.array(knots, float), values=np.array(values, float))
    return Smooth(
        kind=saved["kind"],
        label=saved["label"],
        inner=decode_names(saved["inner"]),
        positions=terms[saved["label"]],
        penalized=decode_positions(saved["penalized"], n_coefficients),
        reach=[float(value) for value in saved["reach"]],
        curves=curves,
    )


def _decode_tests(saved: object) -> TermTests:
    edf, smoothing, simple, absent = decode(saved)
    return TermTests(edf=float(edf), smoothing=float(smoothing), simple=_as_test(simple), absent=_as_test(absent))


def _as_test(figures: list[float]) -> Test:
    statistic, df, p = figures
    return Test(statistic=float(statistic), df=float(df), p=float(p))


def _is_sound(smooth: Smooth, covariates: Covariates) -> bool:
    """Return whether a term that was read from a file has all that its kind needs."""
    if len(smooth.reach) != _REACH_LENGTHS[smooth.kind] or not np.isfinite(smooth.reach).all():
        return False
    if not smooth.inner or not smooth.positions:
        return False
    if not all(covariates.terms.get(term) for term in smooth.inner):
        return False
    if smooth.curves is None:
        return smooth.kind != "s"
    # The first coefficient of an `s` term is that of its straight line.
    return smooth.kind == "s" and _are_sound_curves(smooth.curves, n_curves=len(smooth.positions) - 1)


def _are_sound_curves(curves: CurvedBasis, n_curves: int) -> bool:
    """Return whether there are at least three increasing knots, with a finite value of each bend at each."""
    knots, values = curves
    if knots.ndim != 1 or len(knots) <= 2 or values.shape != (len(knots), n_curves):
        return False
    return bool((np.diff(knots) > 0).all() and np.isfinite(values + knots[:, None]).all())


def encode_tracking(tracking: Tracking | None) -> dict[str, Any] | None:
    """Return the way that a history was read as JSON. It holds names and counts, and no measurement."""
    if tracking is None:
        return None
    return {name: encode(value) for name, value in tracking._asdict().items()}


def decode_tracking(saved: dict[str, Any] | None) -> Tracking | None:
    """Return the record that `encode_tracking` saved."""
    if saved is None:
        return None
    (id_column,) = decode_labels([saved["id"]])
    (time_column,) = decode_labels([saved["time"]])
    return Tracking(
        id=id_column,
        time=time_column,
        columns=decode_names(saved["columns"]),
        shadowed=decode_names(saved["shadowed"]),
        used=int(saved["used"]),
        late=int(saved["late"]),
    )
