"""How a fit read its frame, and so how new rows are read."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.frames.formulas.law_formula import LawFormula
from jaxmpl.frames.history import Tracking
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.strata import Strata
from jaxmpl.frames.terms.expansion import Expansion


@dataclass(frozen=True)
class Layout:
    """`covariates` gives the ordinary terms of the formula, and `expansion` makes the coefficients of them.

    `follow_up` has a row for each stratum: its earliest entry, and its last time. `clusters` is their number,
    if the fit had any and it is known. `shared_by` is their column, if the law makes their rows depend on each other.
    `labels` has those that came with the columns. `reaches` has, for each term such as `bs(x)`, the least, median
    and greatest value of its column.
    """

    formula: str
    covariates: Covariates
    expansion: Expansion
    outcome: OutcomeColumns
    strata: Strata
    offset: Any
    weights: Any
    follow_up: np.ndarray
    clusters: int | None
    tracking: Tracking | None
    shared_by: Any = None
    law_formula: LawFormula | None = None
    labels: dict[str, str] = field(default_factory=dict)
    reaches: dict[str, list[float]] = field(default_factory=dict)

    @functools.cached_property
    def names(self) -> pd.Index:
        """Of the coefficients."""
        return pd.Index(self.expansion.names, name="term")

    @property
    def formulas(self) -> list[Covariates]:
        """The terms of the formula, and those of the law's own."""
        return [self.covariates, *([] if self.law_formula is None else [self.law_formula.covariates])]

    @property
    def columns(self) -> list[Any]:
        """Those that they read."""
        return list(dict.fromkeys(name for covariates in self.formulas for name in covariates.columns))

    @property
    def needed(self) -> list[Any]:
        """The columns that a prediction needs."""
        offset = [] if self.offset is None else [self.offset]
        return list(dict.fromkeys([*self.columns, *self.strata.columns, *offset]))

    def levels(self) -> dict[Any, list[Any]]:
        """Of those that are factors."""
        factors = {name: own for covariates in self.formulas for name, own in covariates.levels.items()}
        return factors | {name: self.strata.levels_of(name) for name in self.strata.columns}

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """A column for each coefficient."""
        return self.expansion.apply(self.covariates.matrix(frame))


def plain_ratios(layout: Layout) -> list[int]:
    """The coefficients that have no penalty, and are no part of a curve."""
    terms = layout.expansion.terms
    in_curves = {position for term in curved_terms(layout.covariates) for position in terms.get(term, ())}
    return [position for position in layout.expansion.unpenalized if position not in in_curves]
