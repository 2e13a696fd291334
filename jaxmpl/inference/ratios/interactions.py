"""This module says in words what each ratio of a model with interactions compares."""

from formulaic.parser.types import Factor

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.curved import curved_factors, curved_terms, modified_by_curves
from jaxmpl.inference.ratios.naming import Naming, marks_of, owner_of


def interaction_notes(covariates: Covariates, naming: Naming) -> list[str]:
    """Return a sentence for each term that is an interaction, or that an interaction modifies."""
    factors_of = {name: list(term.factors) for name, term in covariates.parsed_terms().items()}
    if all(len(factors) == 1 for factors in factors_of.values()):
        return []
    compared_in = {term: _compared_factors(covariates, term, factors) for term, factors in factors_of.items()}
    curved = curved_terms(covariates)
    modified = modified_by_curves(covariates)

    def listed(factors: list[Factor]) -> str:
        return " and ".join(naming.column(owner_of(factor, covariates)) for factor in factors)

    notes = []
    for term, factors in factors_of.items():
        variable = naming.term(covariates, term).variable
        compared = compared_in[term]
        by_level = [factor for factor in factors if factor not in compared]
        modifiers = _modifiers(term, factors_of, compared_in)
        where = ""
        if modifiers:
            where = " where " + " and ".join(_at_zero(factor, covariates, naming) for factor in modifiers)

        if term in modified:
            curves = [factor for factor in modifiers if factor in curved_factors(covariates)]
            notes.append(f"The ratio for {variable} varies with {listed(curves)}, so none is shown.")
        elif term in curved:
            if where:
                notes.append(f"The curve in {variable} is that{where}.")
        elif len(compared) > 1:
            notes.append(f"{variable} is a ratio of ratios{where}.")
        elif by_level and compared:
            notes.append(f"{variable} is the ratio for {listed(compared)} at each level of {listed(by_level)}{where}.")
        elif by_level and len(factors) > 1:
            notes.append(f"{variable} compares each combination with the one that is not shown{where}.")
        elif where:
            notes.append(f"The ratio for {variable} is that{where}.")
    return notes


def _compared_factors(covariates: Covariates, term: str, factors: list[Factor]) -> list[Factor]:
    """Return the factors that enter a term by a contrast or as a number, and not with a column for every level."""
    levels = covariates.factor_levels()
    marks = marks_of(covariates, term)
    if marks is None:
        return factors
    compared = []
    for position, factor in enumerate(factors):
        distinct_marks = {column_marks[position] for column_marks in marks}
        has_every_level = factor.expr in levels and len(distinct_marks) == len(levels[factor.expr])
        if not has_every_level:
            compared.append(factor)
    return compared


def _modifiers(term: str, factors_of: dict[str, list[Factor]], compared_in: dict[str, list[Factor]]) -> list[Factor]:
    """Return the other factors that are compared in interactions with a term. Its ratio holds where they are zero."""
    factors = factors_of[term]
    modifiers = []
    for other_term, other_factors in factors_of.items():
        if set(factors) < set(other_factors):
            modifiers += [factor for factor in compared_in[other_term] if factor not in factors]
    return list(dict.fromkeys(modifiers))


def _at_zero(factor: Factor, covariates: Covariates, naming: Naming) -> str:
    """Say at which value the factor's columns are all zero, as in "age is 0"."""
    owner = owner_of(factor, covariates)
    variable = naming.column(owner)
    levels = covariates.factor_levels()
    if factor in curved_factors(covariates):
        return f"the curve in {variable} is zero"
    if factor.expr not in levels:
        return f"{variable} is 0"
    all_names = "".join(covariates.names)
    levels_without_column = [level for level in levels[factor.expr] if f"{factor.expr}[T.{level}]" not in all_names]
    if len(levels_without_column) == 1:
        return f"{variable} is {naming.level(owner, levels_without_column[0])}"
    return f"{variable} is averaged over"
