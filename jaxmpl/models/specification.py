"""A model before it meets any rows: the steps that `fit`, `fit_many` and `cross_validate` share."""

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
from jaxmpl.inference.checks.convergence import too_few_clusters
from jaxmpl.inference.checks.review import review
from jaxmpl.inference.fitted import Fitted, Origin, Training
from jaxmpl.likelihood.frailty.model import checked_frailty
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, recording, warn


class Specification:
    """The formula, and every one of `fit`'s keywords. The `options` are checked, but not yet settled for a sample."""

    def __init__(self, formula: str, keywords: dict[str, Any]) -> None:
        self.formula, self.keywords = formula, keywords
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

    def read(self, frame: pd.DataFrame, visits: Visits | None = None) -> Sample:
        """`visits` stand in for those of the keywords, where the frame has only some of the subjects."""
        outcome = OutcomeColumns(**self._some(*OutcomeColumns._fields))
        roles = self._some("strata", "cluster", "frailty", "weights", "offset")
        return read_sample(frame, self.formula, outcome, roles, visits or self.visits, self.keywords["cure"])

    def fitted(self, frame: pd.DataFrame, visits: Visits | None = None) -> Fitted:
        """Read, solve, check and warn."""
        with recording() as warnings:
            sample = self.read(frame, visits)
            options = settled(sample, self.options)
            training = Training(sample, options, solve_in_class(sample.data, options))
            fitted = self.reviewed(training, frame.copy(deep=False), slice(None), warnings)
            for note in fitted.notes:
                warn(note, ConvergenceWarning)
        return fitted

    def covariance_of(self, sample: Sample) -> str:
        """The kind that the model reports."""
        sampled = sample.data.cluster is not None and self.keywords["frailty"] is None
        is_robust = sampled or self.keywords["cluster"] is not None
        return self.keywords["covariance"] or ("robust" if is_robust else "bayesian")

    def reviewed(self, training: Training, frame: pd.DataFrame, rows: Any, warnings: list[str]) -> Fitted:
        """The fit of some `rows` of the frame after all its checks, on the user's scale of weights."""
        sample, solution, unit = training.sample, training.solution, training.sample.weight_unit
        (failure, notes, profile, cured), kind = review(training), self.covariance_of(sample)
        if kind == "robust" and (few := too_few_clusters(sample.layout.clusters)):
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
        return Fitted(*found, training, profile, cured, Origin(frame, rows, self.keywords, warnings))

    def _some(self, *names: str) -> dict[str, Any]:
        return {name: self.keywords[name] for name in names}
