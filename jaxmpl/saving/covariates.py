"""This module saves a formula with its levels, contrasts and spline terms, as data.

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
from jaxmpl.saving.values import decode, decode_labels, decode_names, decode_positions, encode

# In version 1, a column that was named by a Python keyword had this mark after its name.
_KEYWORD_MARK = "\N{MIDDLE DOT} "


def encode_covariates(covariates: Covariates) -> dict[str, Any]:
    """Return the covariates as JSON. Raise `DataError` if the formula has a part that a saved model may not hold."""
    recipe = None
    if covariates.recipe is not None:
        recipe = _encode_recipe(covariates.recipe, covariates.columns)
    return {
        "columns": covariates.columns,
        "levels": {name: encode(levels) for name, levels in covariates.levels.items()},
        "names": covariates.names,
        "terms": covariates.terms,
        "recipe": recipe,
    }


def decode_covariates(saved: dict[str, Any]) -> Covariates:
    """Return the saved covariates. A part of the formula that is not allowed raises `DataError` before it can run."""
    columns = decode_names(saved["columns"])
    names = decode_names(saved["names"])
    recipe = None
    if saved["recipe"] is not None:
        recipe = _decode_recipe(saved["recipe"], columns)
    elif columns != names:
        raise ValueError("the coefficients are not those of the columns")
    return Covariates(
        recipe=recipe,
        columns=columns,
        levels={name: decode_labels(levels) for name, levels in saved["levels"].items()},
        names=names,
        terms={term: decode_positions(positions, len(names)) for term, positions in saved["terms"].items()},
    )


def _encode_recipe(recipe: Recipe, columns: list[str]) -> dict[str, Any]:
    _refuse_unlisted(list(recipe.formula), columns)
    return {
        "terms": [_encode_term(term) for term in recipe.formula],
        "state": {name: encode(state) for name, state in recipe.states.items()},
        "categories": {
            name: encode(list(state["categories"]))
            for name, (_, state) in recipe.encoders.items()
            if "categories" in state
        },
        "counting": recipe.counting,
    }


def _decode_recipe(saved: dict[str, Any], columns: list[str]) -> Recipe:
    terms = [_decode_term(term) for term in saved["terms"]]
    _refuse_unlisted(terms, columns)
    return Recipe(
        formula=SimpleFormula(terms),
        states={name: decode(state) for name, state in saved["state"].items()},
        encoders={
            name: (Factor.Kind.CATEGORICAL, {"categories": decode_labels(categories)})
            for name, categories in saved["categories"].items()
        },
        counting=bool(saved["counting"]),
    )


def _encode_term(term: Term) -> list[list[str]]:
    """Return each of a term's factors as its text and the way that it is evaluated."""
    return [[factor.expr, factor.eval_method.value] for factor in term.factors]


def _decode_term(saved: list[list[str]]) -> Term:
    return Term([Factor(str(text), eval_method=method) for text, method in saved])


def _refuse_unlisted(terms: list[Term], columns: list[str]) -> None:
    """Raise `DataError` if any factor has a part that is not on the list of what is safe to evaluate."""
    for term in terms:
        for factor in term.factors:
            part = unlisted_part(factor, columns)
            if part is not None:
                raise DataError(
                    f"The formula has {part!r}, which a saved model may not hold, since it could run any code. Compute "
                    f"that term as a column before fitting, or use arithmetic, comparisons and {', '.join(FUNCTIONS)}."
                )


def covariates_from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Bring covariates that were saved in version 1 of the format up to date.

    In that version, formulaic evaluated each term. It kept states under other names, and did not count true as 1.
    """
    recipe = saved["recipe"]
    if recipe is None:
        return saved
    terms = []
    expressions: set[str] = set()
    for old_term in recipe["terms"]:
        term = [[text.replace(_KEYWORD_MARK, ""), method] for text, method in old_term]
        terms.append(term)
        expressions.update(text for text, method in term if method == "python")

    old_states = recipe["state"]
    states = {}
    for text in expressions:
        for call in Expression(text, saved["columns"]).stateful_calls():
            old_name = _name_in_version_1(call)
            if old_name in old_states:
                states[spelled(call)] = old_states[old_name]

    categories = {name.replace(_KEYWORD_MARK, ""): levels for name, levels in recipe["categories"].items()}
    return saved | {"recipe": {"terms": terms, "state": states, "categories": categories, "counting": False}}


def _name_in_version_1(call: ast.Call) -> str:
    """Return the name that version 1 kept a call's state under: its text, with each column as an identifier."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, Column):
            node.id = _as_identifier(node.name)
    return spelled(call)


def _as_identifier(name: str) -> str:
    """Return the Python identifier that stood for a column in version 1."""
    if keyword.iskeyword(name):
        return f"{name}__"
    if name.isidentifier():
        return name
    return re.sub(r"\W|^(?=\d)", "_", name)
