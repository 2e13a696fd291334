"""`pool` combines the fits of one model to imputed copies of a table."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl import reports
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference import hypotheses
from jaxmpl.inference.predictions.bands import Band, as_risk, as_survival
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.trials import comparisons, contrasts, pooling
from jaxmpl.models import printing
from jaxmpl.models.groups import Models
from jaxmpl.models.model import Model
from jaxmpl.models.states.model import StateModel
from jaxmpl.runtime.errors import DataError, printable, warning_once

if TYPE_CHECKING:
    from jaxmpl.reports.table import Table


def pool(models: Iterable[Model] | Models) -> "Pooled":
    """Combine the fits to imputed copies of a table by Rubin's rules.

    Args:
        models: Two or more models, or the result of `fit_many` with a group for each copy.

    Raises:
        DataError: If the models differ in their terms, their kind or their number of rows, or if any failed.
    """
    if isinstance(models, Models) and len(models) < len(models.status):
        raise DataError("Some copies could not be fitted, and leaving them out would bias the rest. See `notes()`.")
    if isinstance(models, Mapping):
        models = models.values()
    listed = list(models) if isinstance(models, Iterable) else [models]
    if any(isinstance(model, StateModel) for model in listed):
        raise DataError("`pool` cannot take a model of competing risks, or of illness and death.")
    if len(listed) < 2 or not all(isinstance(model, Model) for model in listed):
        raise DataError("`pool` takes two or more fitted models, one for each imputed copy; or what `fit_many` gives.")
    return Pooled(listed)


class Pooled:
    """This is what `pool` returns. Its intervals and tests allow for the spread between the copies.

    Attributes:
        models: The fit to each copy.
    """

    def __init__(self, models: list[Model]) -> None:
        self.models = models
        self._fitted = pooling.pooled_fit([model._fitted for model in models])

    @property
    def coef(self) -> pd.Series:
        """The mean of the copies' coefficients, by term. Those of the splines in `tv` and `s` are left out."""
        return self.summary()["coef"]

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary()["se"]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the columns of `Model.summary`, then `df`, and the share of the information that is `missing`.

        The limits and `p` are from Student's t, with Barnard and Rubin's degrees of freedom.
        """
        pooled = self._fitted.pooled_coefficients()
        ratios = self._fitted.layout.expansion.ratios
        return self._fitted.summary(level).assign(df=pooled.df[ratios], missing=pooled.missing[ratios])

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        *,
        units: Mapping[str, Any] | None = None,
        level: float = 0.95,
        digits: int = 2,
        overall_p: bool = False,
    ) -> "Table":
        """Return the pooled ratios as `Model.table` does. A level that was partly imputed has no counts."""
        table = reports.columns.side_by_side({"": [self._fitted]}, labels, units, level, digits, None, overall_p)
        table.attrs["notes"].append(" ".join(self._notes(labels)))
        return table

    def wald_test(self, what: Any = None) -> pd.DataFrame:
        """Test terms or contrasts as `Model.wald_test` does, by an F `statistic` with `df` and `df_denominator`.

        A term of `tv`, `s` or `ridge` that has a penalty has no pooled test.
        """
        expansion = self._fitted.layout.expansion
        penalized = [smooth for smooth in expansion.smooths if smooth.penalized]
        unpenalized_terms = [term for term in expansion.terms if term not in [smooth.label for smooth in penalized]]
        tests = {}
        for hypothesis in unpenalized_terms if what is None else [what]:
            matrix = hypotheses.contrast_matrix(expansion, hypothesis)
            for smooth in penalized:
                if matrix.to_numpy()[:, smooth.positions].any():
                    raise DataError(f"{smooth.label} is penalized, so it has no pooled test. Use `compare`.")
            weights = hypotheses.independent_contrasts(matrix.to_numpy())
            statistic, df, p = pooling.joint_test(*self._fitted.of_copies(weights), self._fitted.complete_df)
            label = hypothesis if isinstance(hypothesis, str) else ", ".join(map(str, matrix.index))
            tests[label] = (statistic, len(weights), p, df)
        columns = ["statistic", "df", "p", "df_denominator"]
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), columns)

    def predict(
        self, newdata: Any, times: Any, kind: str = "survival", level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Return pooled curves, with the arguments and the columns of `Model.predict`.

        Survival and risk are pooled on the log(-log) scale, and the other curves on the log scale.
        """
        convert = {"survival": as_survival, "risk": as_risk}.get(kind)
        pooled_kind = kind if convert is None else "cumulative_hazard"
        with warning_once():
            copies = [model.predict(newdata, times, pooled_kind, level, **options) for model in self.models]
        table = pooling.combined_curves(copies, level, self._fitted.complete_df)
        if convert is None:
            return table
        with np.errstate(invalid="ignore"):
            return table.assign(**convert(Band(*table[list(Band._fields)].to_numpy().T))._asdict())

    def compare(
        self,
        column: Any,
        kind: str | None = None,
        at: Any = None,
        scale: str = "difference",
        reference: Any = None,
        within: Any = None,
        pairs: bool = False,
        margin: float | None = None,
        alternative: str = "two-sided",
        *,
        level: float = 0.95,
        population: Any = None,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Return the pooled table of `Model.compare`. Each copy is averaged over its own sample, by default."""
        request = contrasts.Request(column, kind, at, scale, reference, within, pairs, population, weights)
        testing = comparisons.Testing(margin, alternative, level)
        null = comparisons.checked_null(request, testing)
        with warning_once():
            copies = [contrasts.contrasts_of(copy, request, normal_quantile(level)) for copy in self._fitted.copies]
        pooled = pooling.combined_contrasts(copies, self._fitted.complete_df)
        table = comparisons.comparison_table(pooled, comparisons.wald_limits(pooled, null, request, testing), request)
        table.attrs["comparison"] = comparisons.description(self._fitted.copies[0], request, testing, "wald")
        table.attrs["comparison"]["notes"].append(self._notes()[0])
        return table

    def _notes(self, labels: Mapping[Any, str] | None = None) -> list[str]:
        """Return the sentence on the pooling, and what the law has to say of the ratios."""
        first = self._fitted.copies[0]
        of_law = first.findings.table_notes(first) + first.findings.caveats(first, Naming(first.layout, labels))
        return [f"Pooled over {len(self.models):,} imputed copies by Rubin's rules.", *of_law]

    def __repr__(self) -> str:
        fitted = self._fitted
        summary = self.summary()
        ratios = printing.rounded(summary, 0.95).assign(missing=[f"{share:.0%}" for share in summary["missing"]])
        heading = [
            f"{wording.name_of_fit(fitted)}: {wording.shortened(fitted.layout.formula)}",
            wording.size_words(fitted),
        ]
        below = [
            *self._notes(),
            *wording.caveats(fitted, Naming(fitted.layout)),
            *(f"Warning: {note}" for note in fitted.notes),
        ]
        body = printing.spaced(ratios) if len(ratios) else "No ratios."
        return "\n".join([*map(printable, heading), "", body, "", *map(printable, below)])
