"""The questions that the generic parts of jaxmpl put to a law, with answers that suit any law."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError

if TYPE_CHECKING:
    from jaxmpl.engine.solution import Solution
    from jaxmpl.frames.layout import Layout
    from jaxmpl.frames.sample import Sample
    from jaxmpl.hazards.transition import Scalars
    from jaxmpl.inference.fitted import Fitted, Training
    from jaxmpl.inference.ratios.lines import Line
    from jaxmpl.inference.ratios.naming import Naming
    from jaxmpl.inference.row_terms import Part
    from jaxmpl.laws.base import Law
    from jaxmpl.likelihood.observations import Observations


class ClusterTerms(NamedTuple):
    """These are the `parts` of rows that depend on each other, and any `details` that their law keeps with them."""

    parts: list[Part]
    details: Any


class Findings:
    """A law's findings are all that it has to say in checks, tables and text.

    They hold no state. What a law learns from one fit is its record, which `review` returns, and which is then kept in
    `Fitted.record` and saved.
    """

    # Whether the law can share out its clusters' terms among their rows. Independent rows need no such help.
    has_cluster_terms: ClassVar[bool] = False
    # Whether `fit_many` reviews every group at once, however many there are.
    always_reviewed: ClassVar[bool] = False
    # If the formula's ratios hold for only some subjects, these words say which.
    condition: ClassVar[str] = ""
    why_quantiles_are_infinite: ClassVar[str] = "survival levels off before it reaches them."

    # The checks of a fit.

    def failure(self, sample: Sample, solution: Solution) -> str | None:
        """Say why a fit failed, if the law's own parameters are the cause."""
        return None

    def review(self, training: Training, converged: bool) -> tuple[list[str], Any]:
        """Return any doubts about a fresh fit, and the law's record of it."""
        return [], None

    def record_without_rows(self, training: Training, earlier: Any) -> Any:
        """Return the record of a solution for unknown rows. The sample and the `earlier` record are of another fit."""
        return None

    def is_identified(self, record: Any) -> bool:
        """Return whether the data identify the law's own parameters."""
        return True

    def warn_of_unmixed(self, fitted: Fitted) -> None:
        """Warn if the curves of `law.unmixed()` are in doubt."""

    def refuse_comparison(self, one: Training, other: Training) -> None:
        """Raise `DataError` if a likelihood ratio cannot compare two fits, of which at least one has this law."""
        laws = type(one.solution.law), type(other.solution.law)
        if laws[0] is not laws[1]:
            raise DataError(
                f"The models have different laws, {laws[0].__name__} and {laws[1].__name__}. Compare `aic`."
            )

    # The rows.

    def cluster_terms(self, data: Observations, solution: Solution) -> ClusterTerms:
        """Return the terms of rows that share clusters."""
        raise DataError(f"{type(solution.law).__name__} has a likelihood for each cluster, and none for each row.")

    def residual_scale(self, training: Training, kind: str) -> tuple[Law, Scalars]:
        """Return the law and the rows' scalars whose cumulative hazard a kind of residual is measured on."""
        return training.solution.law, training.rows.scalars

    def risk_scores(self, fitted: Fitted, data: Observations, rows: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the scores by which a concordance orders some spells, from their `rows` and linear predictors."""
        return eta

    # The output.

    def estimate(self, fitted: Fitted) -> Any:
        """Return what a `Model` has as its attribute of the law's `keyword`."""
        return None

    def heading_lines(self, fitted: Fitted) -> list[str]:
        """Return the lines to print above the table."""
        return []

    def result_lines(self, fitted: Fitted, level: float) -> list[str]:
        """Return the lines to print under the table. By default they list the further parameters."""
        solution = fitted.solution
        if not solution.params.extra:
            return []
        law_terms = None if fitted.layout.law_formula is None else len(fitted.layout.law_formula.center)
        lines = [f"Law: {type(solution.law).__name__}."]
        for name, labels in solution.law.block_labels(len(fitted.terms), law_terms).items():
            if name not in solution.further_baselines:
                figures = zip(labels, solution.block(name), solution.block_se(name), strict=True)
                lines += [_parameter_line(*of_one) for of_one in figures]
        return lines

    def summaries(self, fitted: Fitted, level: float) -> dict[str, pd.DataFrame]:
        """Return further tables to print, by title. Each has the columns of `Model.summary`."""
        return {}

    def ratio_lines(self, fitted: Fitted, naming: Naming, level: float, interval: str) -> list[Line]:
        """Return the lines of a journal's table for the ratios of the law's own formula."""
        return []

    def closing_lines(self, fitted: Fitted, level: float) -> list[Line]:
        """Return the last lines of such a table, if the model has a column to itself."""
        return []

    def table_notes(self, fitted: Fitted) -> list[str]:
        """Return the sentences that only such a table needs."""
        return []

    def caveats(self, fitted: Fitted, naming: Naming) -> list[str]:
        """Return the sentences that a reader needs wherever the ratios are shown."""
        return []

    def methods(self, fitted: Fitted, naming: Naming) -> list[str]:
        """Return the law's sentences of a methods paragraph."""
        return []

    # Saving.

    def saved(self, record: Any) -> dict[str, object]:
        """Return a record as named numbers, truth values and arrays."""
        return {}

    def restored(self, saved: Mapping[str, Any], layout: Layout, solution: Solution) -> Any:
        """Undo `saved`. Raise `ValueError` if the record or the law's settings make no sense."""
        return None


def _parameter_line(label: str, value: float, se: float) -> str:
    if se == 0:
        return f"{label}: {value:.4g}, held or at its bound. The other intervals take it as known."
    return f"{label}: {value:.4g} (standard error {se:.4g})."
