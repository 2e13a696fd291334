"""What each ratio of a model with interactions compares, in words."""

from formulaic.parser.types import Factor

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.curved import curved_factors, curved_terms, modified_by_curves
from jaxmpl.inference.ratios.naming import Naming, marks_of, owner_of


def interaction_notes(covariates: Covariates, naming: Naming) -> list[str]:
    """A sentence for each term that is an interaction, or that one modifies."""
    terms = {name: list(term.factors) for name, term in covariates.parsed_terms().items()}
    if all(len(factors) == 1 for factors in terms.values()):
        return []
    compared = {name: _compared(covariates, name, factors) for name, factors in terms.items()}

    def names(factors: list[Factor]) -> str:
        return " and ".join(naming.column(owner_of(factor, covariates)) for factor in factors)

    notes, curved, modified = [], curved_terms(covariates), modified_by_curves(covariates)
    for name, factors in terms.items():
        wider = [other for other in terms if set(factors) < set(terms[other])]
        held = dict.fromkeys(factor for other in wider for factor in compared[other] if factor not in factors)
        where = " and ".join(_zero_of(factor, covariates, naming) for factor in held)
        where, variable = where and f" where {where}", naming.term(covariates, name).variable
        within = [factor for factor in factors if factor not in compared[name]]
        if name in modified:
            curves = [factor for factor in held if factor in curved_factors(covariates)]
            notes.append(f"The ratio for {variable} varies with {names(curves)}, so none is shown.")
        elif name in curved:
            notes += [f"The curve in {variable} is that{where}."] * bool(where)
        elif len(compared[name]) > 1:
            notes.append(f"{variable} is a ratio of ratios{where}.")
        elif within and compared[name]:
            notes.append(
                f"{variable} is the ratio for {names(compared[name])} at each level of {names(within)}{where}."
            )
        elif within and factors[1:]:
            notes.append(f"{variable} compares each combination with the one that is not shown{where}.")
        elif where:
            notes.append(f"The ratio for {variable} is that{where}.")
    return notes


def _compared(covariates: Covariates, term: str, factors: list[Factor]) -> list[Factor]:
    """Of a term's factors, those that enter by a contrast or as a number, and not with a column for every level."""
    levels, marks = covariates.factor_levels(), marks_of(covariates, term)
    if marks is None:
        return factors

    def has_every_level(at: int, factor: Factor) -> bool:
        return factor.expr in levels and len({own[at] for own in marks}) == len(levels[factor.expr])

    return [factor for at, factor in enumerate(factors) if not has_every_level(at, factor)]


def _zero_of(factor: Factor, covariates: Covariates, naming: Naming) -> str:
    """The value at which the factor's columns are all zero."""
    owner, levels = owner_of(factor, covariates), covariates.factor_levels()
    if factor in curved_factors(covariates):
        return f"the curve in {naming.column(owner)} is zero"
    if factor.expr not in levels:
        return f"{naming.column(owner)} is 0"
    coded = "".join(covariates.names)
    uncoded = [level for level in levels[factor.expr] if f"{factor.expr}[T.{level}]" not in coded]
    return f"{naming.column(owner)} is {naming.level(owner, uncoded[0]) if len(uncoded) == 1 else 'averaged over'}"
