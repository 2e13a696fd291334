"""One transition of a fitted model, as its user sees it."""

from typing import Any

import pandas as pd

from jaxmpl.inference.fitted import Fitted
from jaxmpl.models.model import Model
from jaxmpl.models.printing import spaced, tables_of
from jaxmpl.runtime.errors import DataError

_KINDS = ("hazard", "cumulative_hazard")


class TransitionView:
    """This is one transition of a `StateModel`. Its standard errors allow for the others having been estimated too.

    Attributes:
        smoothing: The λ of its baseline.
        distribution: The shape and the scale of a parametric hazard, as in `Model`; or `None`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._model = Model(fitted)
        self.smoothing = self._model.smoothing
        self.distribution = self._model.distribution

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term, as in `Model.coef`."""
        return self._model.coef

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self._model.se

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return Wald tests and ratios, as `Model.summary` does."""
        return self._model.summary(level)

    def term_tests(self) -> pd.DataFrame:
        """Return the tests of the `tv`, `s` and `ridge` terms, as `Model.term_tests` does."""
        return self._model.term_tests()

    def baseline(self, times: Any, kind: str = "hazard", level: float = 0.95) -> pd.DataFrame:
        """Return the `"hazard"` or the `"cumulative_hazard"` with every covariate at 0, as `Model.baseline` does.

        With the clock reset, the times of `"death_ill"` count from the illness.
        """
        if not (isinstance(kind, str) and kind in _KINDS):
            raise DataError(
                f"`kind` must be 'hazard' or 'cumulative_hazard', not {kind!r}. One transition alone gives no chance: "
                "for those, use the model's `predict`."
            )
        return self._model.baseline(times, kind, level)

    def effect(
        self, name: str | None = None, at: Any = None, reference: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the curve of a `tv`, an `s` or a spline term, as `Model.effect` does."""
        return self._model.effect(name, at, reference, level)

    def __repr__(self) -> str:
        return "\n\n".join(spaced(table) for table in tables_of(self._fitted, 0.95)) or "No covariates."
