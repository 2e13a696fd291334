"""The fit of one transition as data for JSON, and back."""

from typing import Any

import numpy as np

from jaxmpl.engine.options import COVARIANCES, RULES
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.schemes.scheme import Scheme
from jaxmpl.frames.schemes.windows import checked_window
from jaxmpl.frames.strata import Strata
from jaxmpl.frames.subject_counts import Count, SubjectCounts
from jaxmpl.inference.fitted import SAVED_LEVEL, Coefficient, Fitted
from jaxmpl.inference.selection import Selection
from jaxmpl.saving.covariates import decode_covariates, encode_covariates
from jaxmpl.saving.laws import decode_law_formula, decode_record, encode_law
from jaxmpl.saving.solution import decode_solution, encode_solution
from jaxmpl.saving.terms import decode_expansion, decode_tracking, encode_expansion, encode_tracking
from jaxmpl.saving.values import decode, decode_labels, decode_names, encode


def encode_fit(fitted: Fitted) -> dict[str, Any]:
    """Return a fit as data for JSON. The order of the keys is part of the checksum."""
    layout = fitted.layout
    return {
        "formula": layout.formula,
        "covariates": encode_covariates(layout.covariates),
        "expansion": encode_expansion(layout.expansion, fitted.term_tests),
        "tracking": encode_tracking(layout.tracking),
        "law": encode_law(fitted),
        "outcome": {name: encode(value) for name, value in layout.outcome._asdict().items()},
        "strata": encode(layout.strata.option),
        "strata_levels": encode(layout.strata.levels),
        "offset": encode(layout.offset),
        "weights": encode(layout.weights),
        "follow_up": layout.follow_up.tolist(),
        "clusters": layout.clusters,
        "labels": layout.labels,
        "reaches": layout.reaches,
        "tallies": None if fitted.subject_counts is None else fitted.subject_counts._asdict(),
        "covariance": fitted.covariance,
        "rule": fitted.rule,
        "counts": fitted.counts,
        "converged": fitted.converged,
        "notes": fitted.notes,
        "infinite": fitted.infinite,
        "time_unit": layout.time_unit,
        "firth": fitted.firth,
        "profiles": _encode_profiles(fitted),
        "cluster": encode(layout.cluster),
        "selection": _encode_selection(fitted.selection),
        "scheme": None if layout.scheme is None else [encode(value) for value in layout.scheme],
        "unseen_until": fitted.unseen_until,
        "solution": encode_solution(fitted.solution, has_covariance=fitted.selection is None),
    }


def decode_fit(model: dict[str, Any]) -> Fitted:
    """Return the fit that `encode_fit` encoded. Raise `ValueError` if its parts do not fit together."""
    covariates = decode_covariates(model["covariates"])
    expansion, term_tests = decode_expansion(model["expansion"], covariates)
    layout = Layout(
        formula=str(model["formula"]),
        covariates=covariates,
        expansion=expansion,
        outcome=OutcomeColumns(**{name: decode(value) for name, value in model["outcome"].items()}),
        strata=_decode_strata(model["strata"], model["strata_levels"]),
        offset=_decode_label(model["offset"]),
        weights=_decode_label(model["weights"]),
        follow_up=np.array(model["follow_up"], float).reshape(max(len(model["strata_levels"]), 1), 2),
        clusters=None if model["clusters"] is None else int(model["clusters"]),
        tracking=decode_tracking(model["tracking"]),
        shared_by=_decode_label(model["law"]["shared_by"]),
        law_formula=decode_law_formula(model["law"]["formula"]),
        labels={name: str(label) for name, label in model["labels"].items()},
        reaches={term: np.array(reach, float).reshape(3).tolist() for term, reach in model["reaches"].items()},
        time_unit=None if model["time_unit"] is None else str(model["time_unit"]),
        cluster=_decode_label(model["cluster"]),
        scheme=_decode_scheme(model["scheme"]),
    )
    if model["covariance"] not in COVARIANCES or model["rule"] not in (*RULES, None):
        raise ValueError("an unknown covariance or smoothing rule")

    counts = {str(kind): int(count) for kind, count in model["counts"].items()}
    n_strata = len(layout.strata.levels) if layout.strata.columns else None
    solution = decode_solution(model["solution"], len(expansion.names), n_strata)
    notes = [str(note) for note in model["notes"]]
    has_shapes = solution.law.shapes is not None
    needs_shapes = any(smooth.kind in ("tv", "periods") for smooth in expansion.smooths)
    if has_shapes != needs_shapes:
        raise ValueError("the shapes in time do not fit the terms")

    return Fitted(
        layout=layout,
        solution=solution,
        covariance=model["covariance"],
        rule=model["rule"],
        counts=counts,
        converged=bool(model["converged"]),
        notes=notes,
        term_tests=term_tests,
        record=decode_record(model["law"]["record"], layout, solution),
        saved_subject_counts=decode_subject_counts(model["tallies"]),
        infinite=None if model["infinite"] is None else list(map(int, model["infinite"])),
        firth=bool(model["firth"]),
        saved_profiles=_decode_profiles(model["profiles"], expansion.ratios),
        saved_unseen_until=float(model["unseen_until"]),
        selection=_decode_selection(model["selection"], expansion.names),
    )


def _decode_scheme(saved: list[object] | None) -> Scheme | None:
    if saved is None:
        return None
    truncation, window, *accuracy, prevalence = map(_decode_label, saved)
    sensitivity, specificity = (
        value if value is None or isinstance(value, str) else float(value) for value in accuracy
    )
    if (sensitivity is None) != (specificity is None):
        raise ValueError("the tests lack a sensitivity or a specificity")
    return Scheme(truncation, checked_window(window), sensitivity, specificity, float(prevalence))


def _encode_selection(selection: Selection | None) -> dict[str, Any] | None:
    if selection is None:
        return None
    return {name: value for name, value in selection._asdict().items() if name != "lasso"}


def _decode_selection(saved: dict[str, Any] | None, chosen: list[str]) -> Selection | None:
    if saved is None:
        return None
    candidates = decode_names(saved["candidates"])
    if not set(chosen) <= set(candidates):
        raise ValueError("the coefficients are not among the candidates")
    folds = None if saved["folds"] is None else int(saved["folds"])
    return Selection(float(saved["penalty"]), float(saved["l1_ratio"]), folds, candidates)


def _encode_profiles(fitted: Fitted) -> object:
    """Return the figures of each ratio, if the model's own are from a profile, which could not be worked out again."""
    if fitted.usual_interval != "profile":
        return None
    positions = fitted.layout.expansion.ratios
    figures = [fitted.coefficient(position, fitted.terms[position], SAVED_LEVEL, "profile") for position in positions]
    return encode(np.array(figures, float).tolist())


def _decode_profiles(saved: object, positions: list[int]) -> dict[int, Coefficient] | None:
    if saved is None:
        return None
    figures = [Coefficient(*map(float, row)) for row in decode(saved)]
    return dict(zip(positions, figures, strict=True))


def _decode_label(saved: object) -> Any:
    """Return the name of one column, which may be anything that pandas allows; or `None`."""
    return decode_labels([saved])[0]


def _decode_strata(saved_option: object, saved_levels: object) -> Strata:
    """Return the strata. Raise `ValueError` if the levels are not those of so many columns."""
    option = decode_labels(saved_option) if isinstance(saved_option, list) else _decode_label(saved_option)
    strata = Strata(option=option, levels=decode_labels(saved_levels))

    is_consistent = bool(strata.columns) == bool(strata.levels)
    if isinstance(saved_option, list):
        n_columns = len(saved_option)
        are_combinations = all(isinstance(level, tuple) and len(level) == n_columns for level in strata.levels)
        is_consistent = is_consistent and n_columns >= 2 and are_combinations
    if not is_consistent:
        raise ValueError("the strata do not match their columns")
    return strata


def decode_subject_counts(saved: dict[str, Any] | None) -> SubjectCounts | None:
    """Return the counts of subjects and events, or `None` for a model that was saved before they were kept."""
    if saved is None:
        return None
    return SubjectCounts(
        ones={name: _decode_count(pair) for name, pair in saved["ones"].items()},
        law_ones={name: _decode_count(pair) for name, pair in saved["law_ones"].items()},
        sampled=bool(saved["sampled"]),
        joined=bool(saved["joined"]),
        total=_decode_count(saved["total"]),
        weight=float(saved["weight"]),
    )


def _decode_count(pair: list[int]) -> Count:
    subjects, events = map(int, pair)
    return subjects, events
