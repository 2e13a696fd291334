"""A model before it meets any rows: the steps that `fit`, `fit_many` and `cross_validate` share."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl import inference
from jaxmpl.engine.options import COVARIANCES, checked_options
from jaxmpl.engine.solve import solve_in_class
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import Sample, Visits, read_sample
from jaxmpl.frames.settling import settled
from jaxmpl.frames.weights import warn_of_doubtful_counts, weight_type_of
from jaxmpl.inference.checks.convergence import infinite_levels, too_few_clusters, too_few_frailties
from jaxmpl.inference.checks.review import review
from jaxmpl.inference.fitted import Fitted, Origin, Training
from jaxmpl.likelihood.frailty.model import checked_frailty
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, recording, warn
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import own_copy


class Specification:
    """The formula, and every one of `fit`'s keywords. The `options` are checked, but not yet settled for a sample.

    `learned` has the states of an earlier fit's transforms, which a refit of some of its rows must keep.
    """

    def __init__(self, formula: str, keywords: dict[str, Any], learned: dict[str, Any] | None = None) -> None:
        # The model reads these again, long after the user may have changed them.
        keywords = keywords | {name: copy.copy(keywords[name]) for name in ("knots", "strata")}
        keywords["history"] = None if keywords["history"] is None else own_copy(keywords["history"])
        self.formula, self.keywords, self.learned = formula, keywords, learned
        frailty, distribution = keywords["frailty"], keywords["frailty_distribution"]
        if frailty is None and not (isinstance(distribution, str) and distribution == "gamma"):
            raise DataError(
                "`frailty_distribution` is that of a frailty, so give `frailty` too: the column of the groups."
            )
        self.options = checked_options(
            **self._some("basis", "knots", "order", "smoothing", "solver", "family"),
            covariance="bayesian",
            frailty=None if frailty is None else checked_frailty(distribution),
            cure=keywords["cure"] is not None,
        )
        if keywords["covariance"] is not None:
            check_choice("covariance", keywords["covariance"], COVARIANCES)
        self.visits = Visits(keywords["id"], keywords["history"], keywords["history_time"])

    def settle_weights(self, frame: pd.DataFrame) -> None:
        """Decide their type from the whole frame, so that every part of it that is read later has the same."""
        name, declared = self.keywords["weights"], self.keywords["weight_type"]
        self.keywords["weight_type"] = weight_type_of(frame, name, declared)
        if declared is None and self.keywords["weight_type"] == "counts" and self.keywords["frailty"] is None:
            is_robust = self.keywords["cluster"] is not None or self.keywords["covariance"] == "robust"
            warn_of_doubtful_counts(column(frame, name, "`weights`"), is_robust)

    def read(self, frame: pd.DataFrame, visits: Visits | None = None) -> Sample:
        """`visits` stand in for those of the keywords, where the frame has only some of the subjects."""
        outcome = OutcomeColumns(**self._some(*OutcomeColumns._fields))
        roles = self._some("strata", "cluster", "frailty", "weights", "offset")
        details = self._some("cure", "weight_type")
        return read_sample(frame, self.formula, outcome, roles, visits or self.visits, **details, learned=self.learned)

    def fitted(self, frame: pd.DataFrame, visits: Visits | None = None) -> Fitted:
        """Read, solve, check and warn."""
        with recording() as warnings:
            self.settle_weights(frame)
            sample = self.read(frame, visits)
            options = settled(sample, self.options)
            training = Training(sample, options, solve_in_class(sample.data, options))
            fitted = self.reviewed(training, own_copy(frame), slice(None), warnings)
            for note in fitted.notes:
                warn(note, ConvergenceWarning)
        return fitted

    def covariance_of(self, sample: Sample) -> str:
        """The kind that the model reports."""
        is_robust = sample.sampled or self.keywords["cluster"] is not None
        return self.keywords["covariance"] or ("robust" if is_robust else "bayesian")

    def reviewed(self, training: Training, frame: pd.DataFrame, rows: Any, warnings: list[str]) -> Fitted:
        """The fit of some `rows` of the frame after all its checks, on the user's scale of weights."""
        sample, solution, unit = training.sample, training.found, training.sample.weight_unit
        (failure, notes, profile, cured), kind = review(training), self.covariance_of(sample)
        few = too_few_clusters(sample.layout.clusters) if kind == "robust" else too_few_frailties(sample)
        if few:
            notes.append(few)
        reported = dataclasses.replace(
            solution,
            covariance=training.covariance(kind),
            loglik=solution.loglik * unit,
            smoothing=solution.smoothing * unit,
            penalty_smoothing=solution.penalty_smoothing * unit,
        )
        tests, converged = {}, failure is None
        if sample.layout.expansion.smooths:
            tests = inference.term_tests.term_tests(
                training, np.asarray(reported.covariance), kind == "robust", converged
            )
        found = sample.layout, reported, kind, training.options.rule, sample.counts, converged, notes, tests
        origin = Origin(frame, rows, self.keywords, warnings)
        infinite = None if converged else infinite_levels(sample, solution)
        return Fitted(*found, training, profile, cured, origin, infinite=infinite)

    def _some(self, *names: str) -> dict[str, Any]:
        return {name: self.keywords[name] for name in names}
