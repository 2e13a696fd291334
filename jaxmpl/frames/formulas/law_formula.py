"""A law's own formula, such as that for being susceptible. Its columns become the observations' `law_x`."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.covariates import Covariates, build_covariates
from jaxmpl.frames.formulas.formula import parse, requests_in, used_columns
from jaxmpl.frames.history import has_column
from jaxmpl.frames.identifiability import refuse_redundant_columns
from jaxmpl.runtime.errors import DataError


class GivenFormula(NamedTuple):
    """This is the `text` of a law's formula, and the `keyword` that it was given as."""

    keyword: str
    text: str


@dataclass(frozen=True)
class LawFormula:
    """The engine gets the columns less their `center`, so the law's intercept is that of an average row."""

    keyword: str
    formula: str
    covariates: Covariates
    center: np.ndarray

    @property
    def names(self) -> pd.Index:
        """The names of the coefficients, with the intercept first."""
        return pd.Index(["Intercept", *self.covariates.names], name="term")

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the centred columns of new rows."""
        return self.covariates.matrix(frame) - self.center

    def uncentering(self) -> np.ndarray:
        """Return the matrix from the engine's coefficients to those whose intercept is at covariates of zero."""
        return np.vstack([np.append(1, -self.center), np.eye(len(self.names))[1:]])


def law_columns(given: GivenFormula, frame: pd.DataFrame, history: pd.DataFrame | None = None) -> list[str]:
    """Return the columns that the formula reads. They must be in the frame."""
    with _naming(given.keyword):
        used = used_columns(parse(given.text), frame, history)
        for request in requests_in(given.text):
            raise DataError(f"The term {request.label} is not supported. For a curved effect, use bs(x, df=3).")
        for name in used:
            if not has_column(frame, name):
                raise DataError(
                    f"Column {name!r} comes from the `history`, but what this formula describes is settled at the "
                    "start. Put its first value in the frame, under another name."
                )
    return used


def build_law_formula(
    given: GivenFormula, frame: pd.DataFrame, weights: np.ndarray
) -> tuple[np.ndarray, LawFormula, dict[str, Any]]:
    """Return the centred matrix, the recipe for new rows, and the columns that were read."""
    with _naming(given.keyword):
        x, covariates, columns = build_covariates(parse(given.text), frame)
        refuse_redundant_columns(x[weights > 0], None, covariates.names, "the intercept")
    center = weights @ x / weights.sum()
    return x - center, LawFormula(given.keyword, given.text, covariates, center), columns


@contextlib.contextmanager
def _naming(keyword: str) -> Iterator[None]:
    """Say in any error which formula it is about."""
    try:
        yield
    except DataError as error:
        raise DataError(f"In `{keyword}`: {error}", status=error.status) from None
