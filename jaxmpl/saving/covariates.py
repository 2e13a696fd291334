"""A formula with its levels, contrasts and spline terms, as data.

The terms are stored already parsed. Formulaic's parser evaluates parts of what it reads, so it never sees a file.
"""

import ast
import copy
import keyword
import re
from typing import Any

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.covariates import Covariates, Recipe
from jaxmpl.frames.formulas.expressions import Column, Expression, spelled
from jaxmpl.frames.formulas.safe_formulas import FUNCTIONS, unlisted_part
from jaxmpl.runtime.errors import DataError
from jaxmpl.saving.values import decode, decode_labels, encode


def _refuse_unlisted(terms: list[Term], columns: list[str]) -> None:
    for factor in (factor for term in terms for factor in term.factors):
        if (part := unlisted_part(factor, columns)) is not None:
            raise DataError(
                f"The formula has {part!r}, which a saved model may not hold, since it could run any code. Compute "
                f"that term as a column before fitting, or use arithmetic, comparisons and {', '.join(FUNCTIONS)}."
            )


def encode_covariates(covariates: Covariates) -> dict[str, Any]:
    """Raises `DataError` for a formula outside the list."""
    found, recipe = covariates.recipe, None
    if found is not None:
        _refuse_unlisted(list(found.formula), covariates.columns)
        recipe = {
            "terms": [[[factor.expr, factor.eval_method.value] for factor in term.factors] for term in found.formula],
            "state": {name: encode(state) for name, state in found.states.items()},
            "categories": {
                name: encode(list(state["categories"]))
                for name, (_, state) in found.encoders.items()
                if "categories" in state
            },
            "counting": found.counting,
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
    found, recipe = None, saved["recipe"]
    if recipe is not None:
        terms = [Term([Factor(str(text), eval_method=method) for text, method in term]) for term in recipe["terms"]]
        _refuse_unlisted(terms, columns)
        found = Recipe(
            SimpleFormula(terms),
            {name: decode(state) for name, state in recipe["state"].items()},
            {
                name: (Factor.Kind.CATEGORICAL, {"categories": decode_labels(categories)})
                for name, categories in recipe["categories"].items()
            },
            bool(recipe["counting"]),
        )
    elif columns != names:
        raise ValueError("the coefficients are not those of the columns")
    levels = {name: decode_labels(found) for name, found in saved["levels"].items()}
    positions = {term: [range(len(names))[index] for index in found] for term, found in saved["terms"].items()}
    return Covariates(found, columns, levels, names, positions)


def covariates_from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """There, formulaic evaluated each term. It kept states under other names, and did not count true as 1."""
    if (recipe := saved["recipe"]) is None:
        return saved
    # A column named by a Python keyword had this mark after its name.
    mark = "\N{MIDDLE DOT} "
    terms = [[[text.replace(mark, ""), method] for text, method in term] for term in recipe["terms"]]
    python = {text for term in terms for text, method in term if method == "python"}
    calls = [call for text in python for call in Expression(text, saved["columns"]).stateful_calls()]
    old = recipe["state"]
    states = {spelled(call): old[name] for call in calls if (name := _name_in_version_1(call)) in old}
    categories = {name.replace(mark, ""): found for name, found in recipe["categories"].items()}
    return saved | {"recipe": {"terms": terms, "state": states, "categories": categories, "counting": False}}


def _name_in_version_1(call: ast.Call) -> str:
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, Column):
            node.id = _as_identifier(node.name)
    return spelled(call)


def _as_identifier(name: str) -> str:
    if keyword.iskeyword(name):
        return f"{name}__"
    return name if name.isidentifier() else re.sub(r"\W|^(?=\d)", "_", name)
