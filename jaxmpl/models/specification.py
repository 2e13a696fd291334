"""A model before it meets any rows: the steps that `fit`, `fit_many` and `cross_validate` share."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl import inference
from jaxmpl.engine.options import COVARIANCES, baseline_kind, checked_options
from jaxmpl.engine.solution import for_weights_times
from jaxmpl.frames.fit_options import options_for
from jaxmpl.frames.formulas.law_formula import GivenFormula
from jaxmpl.frames.layout import check_time_unit
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import Sample, Visits, read_sample
from jaxmpl.frames.schemes.samples import refuse_with_scheme, with_scenarios
from jaxmpl.frames.schemes.scheme import Scheme
from jaxmpl.frames.schemes.windows import checked_window, read_windows, scenario_counts
from jaxmpl.frames.weights import warn_of_doubtful_counts, weight_type_of
from jaxmpl.inference.checks.convergence import infinite_levels, too_few_clusters, too_few_shared_clusters
from jaxmpl.inference.checks.review import review
from jaxmpl.inference.fitted import Fitted, Origin, Training
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import checked_law
from jaxmpl.laws.frailty.settings import ENTRIES, Frailty, checked_frailty
from jaxmpl.laws.given_event import GivenEventLaw
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime.arrays import typed_as_jax
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, recording, warn
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import own_copy


class Specification:
    """A specification is a formula with every one of `fit`'s keywords. It can read and fit any frame.

    Attributes:
        formula: The right-hand side of the model.
        keywords: All of `fit`'s keywords, by name.
        learned: The states of an earlier fit's transforms, which a refit of some of its rows must keep.
        options: The engine's options. They are checked, but not yet settled for a sample.
        visits: The keywords for covariates that change.
    """

    def __init__(self, formula: str, keywords: dict[str, Any], learned: dict[str, Any] | None = None) -> None:
        # The model reads these again, long after the user may have changed them.
        keywords = dict(keywords)
        keywords["knots"] = copy.copy(keywords["knots"])
        keywords["strata"] = copy.copy(keywords["strata"])
        if keywords["history"] is not None:
            keywords["history"] = own_copy(keywords["history"])

        self.formula = formula
        self.keywords = keywords
        self.learned = learned
        self.options = checked_options(
            basis=keywords["basis"],
            knots=keywords["knots"],
            order=keywords["order"],
            smoothing=keywords["smoothing"],
            solver=keywords["solver"],
            covariance="bayesian",
            law=_law_of(keywords),
            distribution=keywords["distribution"],
        )._replace(firth=_checked_firth(keywords))
        self._scheme = _scheme_of(keywords)
        if self._scheme is not None:
            is_conditional = self._scheme.truncation is not None and not baseline_kind(self.options).is_parametric
            law = GivenEventLaw if is_conditional else ScenarioLaw
            self.options = self.options._replace(law=law(self.options.law.family, *scenario_counts(self._scheme)))
        check_time_unit(keywords["time_unit"])
        if keywords["covariance"] is not None:
            check_choice("covariance", keywords["covariance"], COVARIANCES)
        self.visits = Visits(id=keywords["id"], history=keywords["history"], time=keywords["history_time"])

    def settle_weights(self, frame: pd.DataFrame) -> None:
        """Decide the type of the weights from the whole frame, so that every part that is read later has the same."""
        self.keywords["weight_type"] = settled_weight_type(frame, self.keywords, self.options.law)

    def read(self, frame: pd.DataFrame, visits: Visits | None = None, for_lasso: bool = False) -> Sample:
        """Return the sample of a frame.

        `visits` stand in for those of the keywords, where the frame has only some of the subjects.
        """
        outcome = OutcomeColumns(**{name: self.keywords[name] for name in OutcomeColumns._fields})
        roles = {role: self.keywords[role] for role in ("strata", "cluster", "frailty", "weights", "offset")}
        law = self.options.law
        of_law = None
        if law.has_covariates and law.keyword in self.keywords:
            of_law = GivenFormula(law.keyword, self.keywords[law.keyword])
        windows = None
        crude = None
        if self._scheme is not None:
            windows, crude = read_windows(frame, outcome.read(frame), self._scheme)
        sample = read_sample(
            frame,
            self.formula,
            times=outcome,
            roles=roles,
            visits=visits or self.visits,
            of_law=of_law,
            weight_type=self.keywords["weight_type"],
            learned=self.learned,
            time_unit=self.keywords["time_unit"],
            for_lasso=for_lasso,
            outcome=crude,
        )
        if self._scheme is None or windows is None:
            return sample
        windows = windows.take(sample.kept)
        return dataclasses.replace(with_scenarios(sample, self._scheme, windows.law_x()), windows=windows)

    def fitted(self, frame: pd.DataFrame, visits: Visits | None = None) -> Fitted:
        """Read a frame, solve for the estimates, check the fit, and warn of what the checks find."""
        with recording() as warnings:
            self.settle_weights(frame)
            sample = self.read(frame, visits)
            options = options_for(sample, self.options)
            training = Training(sample, options, solve_in_class(sample.data, options))
            fitted = self.reviewed(training, own_copy(frame), slice(None), warnings)
            for note in fitted.notes:
                warn(note, ConvergenceWarning)
        return fitted

    def covariance_of(self, sample: Sample) -> str:
        """Return the kind of covariance that the model of this sample reports."""
        return covariance_kind(sample, self.keywords)

    def reviewed(
        self, training: Training, frame: pd.DataFrame, rows: np.ndarray | slice, warnings: list[str]
    ) -> Fitted:
        """Return the fit of some `rows` of the frame after all its checks, on the user's scale of weights."""
        sample = training.sample
        solution = training.found
        failure, notes, record = review(training)
        converged = failure is None
        kind = self.covariance_of(sample)
        few_clusters = too_few_clusters(sample.layout.clusters) if kind == "robust" else too_few_shared_clusters(sample)
        if few_clusters:
            notes.append(few_clusters)
        reported = dataclasses.replace(solution, covariance=typed_as_jax(training.covariance(kind)))
        reported = for_weights_times(reported, sample.weight_unit)
        term_tests = {}
        if sample.layout.expansion.smooths:
            covariance = np.asarray(reported.covariance)
            term_tests = inference.term_tests.term_tests(training, covariance, kind == "robust", converged)
        return Fitted(
            layout=sample.layout,
            solution=reported,
            covariance=kind,
            rule=training.options.rule,
            counts=sample.counts,
            converged=converged,
            notes=notes,
            term_tests=term_tests,
            training=training,
            record=record,
            origin=Origin(frame=frame, rows=rows, keywords=self.keywords, warnings=warnings),
            infinite=None if converged or training.options.firth else infinite_levels(sample, solution),
            firth=training.options.firth,
        )


def settled_weight_type(frame: pd.DataFrame, keywords: dict[str, Any], law: Law) -> str | None:
    """Return the type of the weights, and warn if they were taken for counts and may not be."""
    name = keywords["weights"]
    declared = keywords["weight_type"]
    weight_type = weight_type_of(frame, name, declared)
    if declared is None and weight_type == "counts" and not law.shares_clusters:
        is_robust = keywords["cluster"] is not None or keywords["covariance"] == "robust"
        warn_of_doubtful_counts(column(frame, name, "`weights`"), is_robust)
    return weight_type


def covariance_kind(sample: Sample, keywords: dict[str, Any]) -> str:
    """Return the kind of covariance that was asked for, or else the one that suits the sample."""
    if keywords["covariance"]:
        return keywords["covariance"]
    is_robust = sample.sampled or keywords["cluster"] is not None
    return "robust" if is_robust else "bayesian"


def _scheme_of(keywords: dict[str, Any]) -> Scheme | None:
    """Return the scheme that `fit`'s keywords ask for, if any."""
    if keywords["truncation"] is None and keywords["origin_window"] is None:
        return None
    scheme = Scheme(keywords["truncation"], checked_window(keywords["origin_window"]))
    refuse_with_scheme(scheme, keywords)
    return scheme


def _checked_firth(keywords: dict[str, Any]) -> bool:
    firth = keywords["firth"]
    if not isinstance(firth, bool | np.bool_):
        raise DataError(f"`firth` must be true or false, not {firth!r}.")
    if firth and keywords["covariance"] == "robust":
        raise DataError('`firth` has profile intervals, so it cannot take covariance="robust".')
    return bool(firth)


def _law_of(keywords: dict[str, Any]) -> Law:
    """Return the law that `fit`'s keywords ask for."""
    return checked_law(keywords["family"], _frailty_of(keywords), cure=keywords["cure"] is not None)


def _frailty_of(keywords: dict[str, Any]) -> Frailty | None:
    """Return the settings of the frailty that `fit`'s keywords ask for, or `None` if they ask for none."""
    check_choice("frailty_entry", keywords["frailty_entry"], ENTRIES)
    if keywords["frailty"] is None:
        for name, default in {"frailty_distribution": "gamma", "frailty_entry": "unconditional"}.items():
            if not (isinstance(keywords[name], str) and keywords[name] == default):
                raise DataError(f"`{name}` is that of a frailty, so give `frailty` too: the column of the groups.")
        return None
    frailty = checked_frailty(keywords["frailty_distribution"])
    if keywords["frailty_entry"] == "conditional":
        frailty = dataclasses.replace(frailty, entry="conditional")
    elif frailty.is_conditional:
        raise DataError('The Frailty is conditional, but the fit is not. In `fit`, give `frailty_entry="conditional"`.')
    if frailty.is_conditional and keywords["entry"] is None:
        raise DataError("A frailty that is conditioned on survival to entry needs `entry`: the column of those times.")
    return frailty
