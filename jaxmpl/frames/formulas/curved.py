"""Finding and evaluating curved terms: ordinary terms such as `bs(age, df=4)` or `poly(age, 2)`.

The coefficients of such a term draw a curve together, and none of them is a ratio by itself.
"""

import dataclasses

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.formula import columns_of


def curved_factors(covariates: Covariates) -> set[Factor]:
    """Return the factors of the formula that are curves: those that are numeric, and have several columns."""
    categorical = covariates.factor_levels()
    curved = set()
    for name, term in covariates.parsed_terms().items():
        column_names = [covariates.names[position] for position in covariates.terms[name]]
        for factor in term.factors:
            if factor.expr in categorical:
                continue
            subscripts = {_subscript_of(factor, column_name) for column_name in column_names}
            if len(subscripts) > 1:
                curved.add(factor)
    return curved


def _subscript_of(factor: Factor, column_name: str) -> str:
    """Return what stands in brackets after the factor in a column's name, as the 2 does in `bs(age, df=4)[2]`."""
    _, _, after_bracket = column_name.partition(f"{factor.expr}[")
    subscript, _, _ = after_bracket.partition("]")
    return subscript


def curved_terms(covariates: Covariates) -> list[str]:
    """Return the names of the terms that have a curved factor, alone or in an interaction."""
    factors = curved_factors(covariates)
    return [name for name, term in covariates.parsed_terms().items() if factors & set(term.factors)]


def curve_columns(covariates: Covariates) -> dict[str, str]:
    """Return the curved terms that can be drawn, each with the one numeric column that it is a function of."""
    if not covariates.row_by_row:
        return {}
    parsed_terms = covariates.parsed_terms()
    column_of_term = {}
    for name in curved_terms(covariates):
        factors = parsed_terms[name].factors
        if len(factors) > 1:
            continue
        columns = set(columns_of(factors[0], covariates.columns))
        if len(columns) == 1 and columns.isdisjoint(covariates.levels):
            column_of_term[name] = columns.pop()
    return column_of_term


def curve_at(covariates: Covariates, term: str, values: np.ndarray) -> np.ndarray:
    """Return the columns of a term from `curve_columns`, with a row for each of these values of its covariate."""
    assert covariates.recipe is not None
    intercept = covariates.recipe.formula[0]
    formula = SimpleFormula([intercept, covariates.parsed_terms()[term]])
    recipe = dataclasses.replace(covariates.recipe, formula=formula)

    covariate = curve_columns(covariates)[term]
    x, spec, _ = recipe.apply({covariate: values}, pd.RangeIndex(len(values)))
    # Formulaic counts the intercept, which `x` lacks.
    positions = [spec.column_names.index(covariates.names[position]) - 1 for position in covariates.terms[term]]
    return x[:, positions]


def modified_by_curves(covariates: Covariates) -> list[str]:
    """Return the terms that are not curved, but that interact with a curve.

    Their coefficients are the effects at no value of the curve's covariate in particular.
    """
    factors_of_term = {name: set(term.factors) for name, term in covariates.parsed_terms().items()}
    curved = curved_terms(covariates)
    modified = []
    for name, factors in factors_of_term.items():
        if name not in curved and any(factors < factors_of_term[curved_term] for curved_term in curved):
            modified.append(name)
    return modified
