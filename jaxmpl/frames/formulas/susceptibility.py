"""The formula of a cure model: the covariates of being susceptible."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.covariates import Covariates, build_covariates
from jaxmpl.frames.formulas.formula import parse, requests_in, used_columns
from jaxmpl.frames.history import has_column
from jaxmpl.frames.identifiability import refuse_redundant_columns
from jaxmpl.runtime.errors import DataError


@dataclass(frozen=True)
class Susceptibility:
    """The engine gets the columns less their `center`, so its intercept is that of an average row."""

    formula: str
    covariates: Covariates
    center: np.ndarray

    @property
    def names(self) -> pd.Index:
        """Of the coefficients."""
        return pd.Index(["Intercept", *self.covariates.names], name="term")

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Of new rows, with a column for each of the engine's coefficients."""
        return self.with_intercept(self.covariates.matrix(frame))

    def with_intercept(self, x: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(x)), x - self.center]

    def uncentering(self) -> np.ndarray:
        """From the engine's coefficients to those whose intercept is at covariates of zero."""
        return np.vstack([np.append(1, -self.center), np.eye(len(self.names))[1:]])


def cure_columns(formula: Any, frame: pd.DataFrame, history: pd.DataFrame | None = None) -> list[str]:
    """Those that the formula reads. They must be in the frame."""
    with _in_cure():
        used = used_columns(parse(formula), frame, history)
        for request in requests_in(formula):
            raise DataError(f"The term {request.label} is not supported. For a curved effect, use bs(x, df=3).")
        for name in (name for name in used if not has_column(frame, name)):
            raise DataError(
                f"Column {name!r} comes from the `history`, but whether a subject is susceptible is settled at the "
                "start. Put its first value in the frame, under another name."
            )
    return used


def build_susceptibility(
    formula: str, frame: pd.DataFrame, weights: np.ndarray
) -> tuple[np.ndarray, Susceptibility, dict[str, Any]]:
    """The centred matrix, the recipe for new rows, and the columns read."""
    with _in_cure():
        x, covariates, columns = build_covariates(parse(formula), frame)
        refuse_redundant_columns(x[weights > 0], None, covariates.names, "the intercept")
    center = weights @ x / weights.sum()
    return x - center, Susceptibility(formula, covariates, center), columns


@contextlib.contextmanager
def _in_cure() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In `cure`: {error}", status=error.status) from None
