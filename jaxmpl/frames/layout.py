"""A record of how a fit read its frame, so that new rows are read in the same way."""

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
from jaxmpl.frames.schemes.scheme import Scheme
from jaxmpl.frames.strata import Strata
from jaxmpl.frames.terms.expansion import Expansion
from jaxmpl.runtime.errors import DataError

_LONGEST_UNIT = 40


@dataclass(frozen=True)
class Layout:
    """A layout says which columns a fit read, and how they became its coefficients. It holds no subject's row.

    Attributes:
        formula: The formula as the user wrote it.
        covariates: The ordinary terms of the formula.
        expansion: How the columns of those terms become the coefficients.
        outcome: The columns of the times.
        strata: The columns and the levels of the strata.
        offset: The name of the column of offsets, if any.
        weights: The name of the column of weights, if any.
        follow_up: A row for each stratum, with its earliest entry and its last time.
        clusters: The number of clusters, if the fit had any and it is known.
        tracking: How the covariates that change were read, if the fit had a history.
        shared_by: The column of the clusters, if the law makes their rows depend on each other.
        law_formula: The law's own formula, if it has one.
        labels: The labels that came with the columns.
        reaches: For each term such as `bs(x)`, the least, the median and the greatest value of its column.
        time_unit: What the times are in, such as "months", if the user said.
        cluster: The column that was given as `cluster`, if any was and that is known.
        scheme: How the events were observed, if not directly. The `outcome` is then only part of it.
    """

    formula: str
    covariates: Covariates
    expansion: Expansion
    outcome: OutcomeColumns
    strata: Strata
    offset: str | None
    weights: str | None
    follow_up: np.ndarray
    clusters: int | None
    tracking: Tracking | None
    shared_by: str | None = None
    law_formula: LawFormula | None = None
    labels: dict[str, str] = field(default_factory=dict)
    reaches: dict[str, list[float]] = field(default_factory=dict)
    time_unit: str | None = None
    cluster: str | None = None
    scheme: Scheme | None = None

    @functools.cached_property
    def names(self) -> pd.Index:
        """The names of the coefficients."""
        return pd.Index(self.expansion.names, name="term")

    def refuse_scheme(self, purpose: str) -> None:
        """Raise a `DataError` that names the `purpose`, if the rows' intervals are not all that was observed."""
        if self.scheme is not None:
            raise DataError(
                f"{purpose} cannot take a model with {self.scheme.name}, as it would take each row's interval at face "
                "value."
            )

    @property
    def formulas(self) -> list[Covariates]:
        """The terms of the formula, and those of the law's own."""
        if self.law_formula is None:
            return [self.covariates]
        return [self.covariates, self.law_formula.covariates]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the formulas read, each given once."""
        names = []
        for covariates in self.formulas:
            names += covariates.columns
        return list(dict.fromkeys(names))

    @property
    def needed(self) -> list[str]:
        """The names of the columns that a prediction needs: those of the formulas, the strata and the offset."""
        names = self.columns + self.strata.columns
        if self.offset is not None:
            names.append(self.offset)
        return list(dict.fromkeys(names))

    def levels(self) -> dict[str, list[Any]]:
        """Return the levels of each column that is a factor in a formula, or that defines the strata."""
        levels: dict[str, list[Any]] = {}
        for covariates in self.formulas:
            levels.update(covariates.levels)
        for name in self.strata.columns:
            levels[name] = self.strata.levels_of(name)
        return levels

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the design matrix of new rows, which has a column for each coefficient."""
        return self.expansion.apply(self.covariates.matrix(frame))


def check_time_unit(unit: object) -> None:
    """Raise `DataError` unless the unit is a few words, or `None`."""
    if unit is not None and not (isinstance(unit, str) and 0 < len(unit.strip()) <= _LONGEST_UNIT):
        raise DataError(f'`time_unit` must be a short name, such as "months"; not {unit!r}.')


def plain_ratios(layout: Layout) -> list[int]:
    """Return the positions of the coefficients that have no penalty, and are no part of a curve."""
    in_curves: set[int] = set()
    for term in curved_terms(layout.covariates):
        in_curves.update(layout.expansion.terms.get(term, ()))
    return [position for position in layout.expansion.unpenalized if position not in in_curves]
