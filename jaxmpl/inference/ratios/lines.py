"""The lines of a model's table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmpl.engine.wald import symmetric_table
from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.curved import curved_terms, modified_by_curves
from jaxmpl.frames.tallies import Count
from jaxmpl.inference import mixtures
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.hypotheses import quadratic_form
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.rounding import NOT_ESTIMABLE, ratio_text
from jaxmpl.likelihood.families import ProportionalHazards

REFERENCE = "1 (reference)"

_SHAPES = {"tv": "changes with time", "s": "curved"}


class Line(NamedTuple):
    """`figures` is a ratio and its limits; a line that has none has `words`. `key` is the same in any model."""

    key: tuple[Any, ...]
    variable: str
    level: str
    tally: Count | None = None
    figures: tuple[float, float, float] | None = None
    p: float = np.nan
    words: str = ""

    def text(self, digits: int = 2) -> str:
        return self.words if self.figures is None else ratio_text(*self.figures, digits)


def curve_tests(fitted: Fitted) -> dict[str, float]:
    """For each ordinary term such as `bs(x)`, the `p` of the joint test that it has no effect."""
    solution, positions, found = fitted.solution, fitted.layout.expansion.terms, {}
    for term in (term for term in curved_terms(fitted.layout.covariates) if term in positions):
        own = positions[term]
        statistic = quadratic_form(
            np.asarray(solution.params.beta)[own], np.asarray(solution.covariance)[np.ix_(own, own)]
        )
        found[term] = chdtrc(len(own), statistic) if all(map(fitted.is_estimable, own)) else np.nan
    return found


def event_lines(fitted: Fitted, naming: Naming, level: float) -> list[Line]:
    """Of the formula's terms. A `tv`, `s` or spline term has no ratio, and the test of its having any effect."""
    layout, solution, tallies = fitted.layout, fitted.solution, fitted.tallies
    expansion, covariates = layout.expansion, layout.covariates
    smooths = {inner: smooth for smooth in expansion.smooths for inner in smooth.inner}
    counter = _Counter(covariates, None if tallies is None else tallies.total, {} if tallies is None else tallies.ones)
    lines, curved = [], curve_tests(fitted)
    for term in covariates.terms:
        if term in curved:
            variable = naming.term(covariates, term).variable
            lines.append(Line((variable, "s"), variable, "", counter.total, None, curved[term], _SHAPES["s"]))
            continue
        if term in smooths and (smooth := smooths[term]).kind in _SHAPES:
            test, variable = fitted.term_tests[smooth.label].absent, naming.column(term)
            lines.append(Line((variable, smooth.kind), variable, "", counter.total, None, test.p, _SHAPES[smooth.kind]))
            continue
        coefficients = {
            column: [
                _Coefficient(
                    expansion.names[at].removeprefix(covariates.names[column]),
                    solution.params.beta[at],
                    solution.se[at],
                    fitted.is_estimable(at),
                )
                for at in np.flatnonzero(np.equal(expansion.sources, column)).tolist()
            ]
            for column in covariates.terms[term]
        }
        lines += _of_term(counter, term, naming, coefficients, level)
    return lines


def cure_lines(fitted: Fitted, naming: Naming, level: float) -> list[Line]:
    """The odds ratios of being susceptible, if the model has them and the data identify them."""
    if fitted.layout.cure is None or not fitted.plateau:
        return []
    cure, covariates, tallies = mixtures.cure.CureEstimate(fitted), fitted.layout.cure.covariates, fitted.tallies
    counter = _Counter(covariates, *((None, {}) if tallies is None else (tallies.total, tallies.cure_ones)))
    pairs = zip(cure.coef[1:], cure.se[1:], strict=True)
    coefficients = {column: [_Coefficient("", coef, se, fitted.converged)] for column, (coef, se) in enumerate(pairs)}
    lines, curved = [], curved_terms(covariates)
    for term, columns in covariates.terms.items():
        if term in curved:
            own, variable = 1 + np.array(columns), naming.term(covariates, term).variable
            statistic = quadratic_form(np.asarray(cure.coef)[own], cure.cov().to_numpy()[np.ix_(own, own)])
            p = chdtrc(len(own), statistic) if fitted.converged else np.nan
            lines.append(Line((variable, "s"), variable, "", counter.total, None, p, _SHAPES["s"]))
        else:
            lines += _of_term(counter, term, naming, coefficients, level)
    return [line._replace(key=(f"cure: {line.key[0]}", *line.key[1:])) for line in lines]


def subgroup_lines(fitted: Fitted, table: pd.DataFrame, naming: Naming, level: float) -> list[Line]:
    """From `Model.subgroups`, after the ratio in the whole sample. Their `p` is that of the interaction."""
    whole, names = fitted.summary(level).loc[table["term"].unique()], naming.coefficients(fitted.layout.covariates)
    figures, total = [whole.columns[-3], "lower", "upper"], fitted.tallies and fitted.tallies.total

    def which(term: str) -> str:
        return names[term] if len(whole) > 1 else ""

    lines = [Line((), "All", which(term), total, tuple(row[figures])) for term, row in whole.iterrows()]
    for _, row in table.iterrows():
        shown = ", ".join(filter(None, (naming.level(row["by"], row["level"]), which(row["term"]))))
        count = row["n"], row["events"]
        lines.append(Line((), naming.column(row["by"]), shown, count, tuple(row[figures]), row["p_interaction"]))
    return lines


class _Coefficient(NamedTuple):
    """`period` is empty unless the effect has one for each."""

    period: str
    coef: Any
    se: Any
    is_estimable: bool


class _Counter(NamedTuple):
    covariates: Covariates
    total: Count | None
    ones: dict[str, Count]

    def of(self, column: int | None, columns: list[int], is_factor: bool) -> Count | None:
        """The subjects at a level, or with `None` at the reference. A number's ratio rests on them all."""
        own = [self.ones.get(self.covariates.names[index]) for index in (columns if column is None else [column])]
        if self.total is None or None in own:
            return None if is_factor else self.total
        subjects, events = np.sum(np.array(own), axis=0).tolist()
        return (self.total[0] - subjects, self.total[1] - events) if column is None else (subjects, events)


def _of_term(
    counter: _Counter, term: str, naming: Naming, coefficients: dict[int, list[_Coefficient]], level: float
) -> Iterator[Line]:
    """Each of the term's columns has a list of its coefficients."""
    covariates = counter.covariates
    variable, levels, unit = naming.term(covariates, term, counter.ones)
    parsed, factors = covariates.parsed_terms().get(term), covariates.factor_levels()
    is_factor = any(column is None for _, column in levels)
    is_factor |= parsed is not None and any(factor.expr in factors for factor in parsed.factors)
    varies = term in modified_by_curves(covariates)
    for text, column in levels:
        count = counter.of(column, covariates.terms[term], is_factor)
        if column is None:
            yield Line((variable, text), variable, text, count, words=REFERENCE)
            continue
        for at, (period, coef, se, is_estimable) in enumerate(coefficients[column]):
            shown = ", time".join(filter(None, (text, period)))
            line = Line((variable, shown), variable, shown, None if at else count)
            row = symmetric_table([0], [unit * coef], [abs(unit) * se], level, ProportionalHazards()).iloc[0]
            figures: Any = tuple(row[["hazard_ratio", "lower", "upper"]])
            if varies or not is_estimable:
                yield line._replace(words="varies" if varies else NOT_ESTIMABLE)
            else:
                yield line._replace(figures=figures, p=row["p"])
