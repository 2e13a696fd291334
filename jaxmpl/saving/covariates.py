"""A formula with its levels, contrasts and spline terms, as data.

The terms are stored already parsed. Formulaic's parser evaluates parts of what it reads, so it never sees a file.
"""

from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxmpl.errors import DataError
from jaxmpl.frames.formula import Covariates
from jaxmpl.frames.safe_formulas import FUNCTIONS, unlisted_part
from jaxmpl.saving.values import decode, encode


def _refuse_unlisted(terms: list[Term], columns: list[str]) -> None:
    for factor in (factor for term in terms for factor in term.factors):
        if (part := unlisted_part(factor, columns)) is not None:
            raise DataError(
                f"The formula has {part!r}, which a saved model may not hold, since it could run any code. Compute "
                f"that term as a column before fitting, or use arithmetic, comparisons and {', '.join(FUNCTIONS)}."
            )


def encode_covariates(covariates: Covariates) -> dict[str, Any]:
    """Raises `DataError` for a formula outside the list."""
    spec, recipe = covariates.spec, None
    if spec is not None:
        _refuse_unlisted(list(spec.formula), covariates.columns)
        recipe = {
            "terms": [[[factor.expr, factor.eval_method.value] for factor in term.factors] for term in spec.formula],
            "state": {name: encode(state) for name, state in spec.transform_state.items()},
            "categories": {
                name: encode(list(state["categories"]))
                for name, (_, state) in spec.encoder_state.items()
                if "categories" in state
            },
        }
    return {
        "columns": covariates.columns,
        "levels": {name: encode(levels) for name, levels in covariates.levels.items()},
        "names": covariates.names,
        "terms": covariates.terms,
        "recipe": recipe,
    }


def decode_covariates(saved: dict[str, Any]) -> Covariates:
    """Raises `DataError` for a formula outside the list, before any of it can run."""
    columns, names = ([str(name) for name in saved[key]] for key in ("columns", "names"))
    spec, recipe = None, saved["recipe"]
    if recipe is not None:
        terms = [Term([Factor(str(text), eval_method=method) for text, method in term]) for term in recipe["terms"]]
        _refuse_unlisted(terms, columns)
        spec = ModelSpec(
            formula=SimpleFormula(terms),
            output="pandas",
            na_action="ignore",
            transform_state={name: decode(state) for name, state in recipe["state"].items()},
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": decode(categories)})
                for name, categories in recipe["categories"].items()
            },
        )
    elif columns != names:
        raise ValueError("the coefficients are not those of the columns")
    levels = {name: decode(found) for name, found in saved["levels"].items()}
    positions = {term: [range(len(names))[index] for index in found] for term, found in saved["terms"].items()}
    return Covariates(spec, columns, levels, names, positions)
