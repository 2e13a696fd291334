"""Ordinary terms such as `bs(age, df=4)`, whose coefficients draw a curve and are no ratios."""

import dataclasses

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.formula import columns_of


def curved_factors(covariates: Covariates) -> set[Factor]:
    """Those that are numbers, and have several columns."""
    levels, found = covariates.factor_levels(), set()
    for name, term in covariates.parsed_terms().items():
        names = [covariates.names[index] for index in covariates.terms[name]]
        for factor in (factor for factor in term.factors if factor.expr not in levels):
            marks = {own.partition(f"{factor.expr}[")[2].partition("]")[0] for own in names}
            found |= {factor} if len(marks) > 1 else set()
    return found


def curved_terms(covariates: Covariates) -> list[str]:
    """Those that have such a factor, alone or in an interaction."""
    factors = curved_factors(covariates)
    return [name for name, term in covariates.parsed_terms().items() if factors & set(term.factors)]


def curve_columns(covariates: Covariates) -> dict[str, str]:
    """The curved terms that are a function of one column of numbers, each with that column."""
    parsed, found = covariates.parsed_terms(), {}
    for name in curved_terms(covariates) if covariates.row_by_row else ():
        factor, *others = parsed[name].factors
        columns = set(columns_of(factor, covariates.columns))
        if not others and len(columns) == 1 and not columns & covariates.levels.keys():
            found[name] = columns.pop()
    return found


def curve_at(covariates: Covariates, term: str, values: np.ndarray) -> np.ndarray:
    """The columns of one of `curve_columns`, with a row for each value."""
    assert covariates.recipe is not None
    intercept = covariates.recipe.formula[0]
    alone = dataclasses.replace(covariates.recipe, formula=SimpleFormula([intercept, covariates.parsed_terms()[term]]))
    x, spec, _ = alone.apply({curve_columns(covariates)[term]: values}, pd.RangeIndex(len(values)))
    return x[:, [spec.column_names.index(covariates.names[index]) - 1 for index in covariates.terms[term]]]


def modified_by_curves(covariates: Covariates) -> list[str]:
    """The terms that are not curved, but interact with a curve. Their coefficients are for no value in particular."""
    factors = {name: set(term.factors) for name, term in covariates.parsed_terms().items()}
    curved = curved_terms(covariates)
    return [name for name in factors if name not in curved and any(factors[name] < factors[own] for own in curved)]
