"""What a law adds to a saved model: the column of its clusters, its own formula, and its record of the fit."""

from typing import Any

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.formulas.law_formula import LawFormula
from jaxmpl.frames.layout import Layout
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.laws import findings_for
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.saving.covariates import decode_covariates, encode_covariates
from jaxmpl.saving.values import decode, encode


def encode_law(fitted: Fitted) -> dict[str, Any]:
    """Return the law's part of the file. Raise `DataError` for a formula that may not be saved."""
    record = fitted.findings.saved(fitted.record)
    return {
        "shared_by": encode(fitted.layout.shared_by),
        "formula": _encode_formula(fitted.layout.law_formula),
        "record": {name: encode(value) for name, value in record.items()},
    }


def _encode_formula(formula: LawFormula | None) -> dict[str, Any] | None:
    if formula is None:
        return None
    return {
        "keyword": formula.keyword,
        "formula": encode(formula.formula),
        "center": encode(formula.center),
        "covariates": encode_covariates(formula.covariates),
    }


def decode_law_formula(saved: dict[str, Any] | None) -> LawFormula | None:
    """Return the law's own formula, if it has one."""
    if saved is None:
        return None
    covariates = decode_covariates(saved["covariates"])
    center = np.array(decode(saved["center"]), float).reshape(len(covariates.names))
    return LawFormula(str(saved["keyword"]), str(saved["formula"]), covariates, center)


def decode_record(saved: dict[str, Any], layout: Layout, solution: Solution) -> Any:
    """Return the law's record. Raise `ValueError` unless the solution is of the kind that the layout says."""
    law = solution.law
    formula = layout.law_formula
    is_of_that_kind = law.shares_clusters == (layout.shared_by is not None) and law.has_covariates == (
        formula is not None
    )
    is_of_that_kind &= isinstance(law, ScenarioLaw) == (layout.scheme is not None)
    labels = law.block_labels(len(layout.names), None if formula is None else len(formula.center))
    sizes = {name: len(values) for name, values in solution.params.extra.items()}
    if not is_of_that_kind or sizes != {name: len(of_block) for name, of_block in labels.items()}:
        raise ValueError("the law does not fit the solution")
    return findings_for(law).restored({name: decode(value) for name, value in saved.items()}, layout, solution)
