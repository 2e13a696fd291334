"""The records of a fit: what is saved, and what rests on the subjects' rows."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmpl.engine.covariance import sandwich_of
from jaxmpl.engine.options import COVARIANCES, Options
from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile, wald_table
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.populations import read_population
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.subjects import look_split
from jaxmpl.frames.tallies import Tallies, tally
from jaxmpl.inference.laws import findings_for
from jaxmpl.inference.laws.base import ClusterTerms, Findings
from jaxmpl.inference.profiles import INTERVALS, CoefficientProfile
from jaxmpl.inference.row_terms import (
    Part,
    RowTerms,
    independent_parts,
    projected_scores,
    row_terms,
    variance_of_scores,
)
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import flatten
from jaxmpl.running.padding import Padding
from jaxmpl.running.refit import Refit
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.runtime.tiers import Tiered

_sandwich = Tiered(sandwich_of)

_HYPOTHESES = {"tv": "constant effect", "periods": "constant effect", "s": "straight line", "ridge": "no effect"}


def parts_of(data: Observations, solution: Solution) -> Iterable[Part]:
    """Return the terms of any rows that have the solution's `center`, a few rows at a time."""
    if solution.law.shares_clusters:
        return findings_for(solution.law).cluster_terms(data, solution).parts
    return independent_parts(data, solution)


@dataclass(frozen=True)
class Training:
    """These are the rows, and what the engine `found` for them: Bayesian, and on the sample's scaled weights."""

    sample: Sample
    options: Options
    found: Solution

    @functools.cached_property
    def solution(self) -> Solution:
        """The solution on the basis that it was fitted on, by which these rows are judged."""
        return as_fitted(self.found)

    @property
    def findings(self) -> Findings:
        """What the law adds to the checks."""
        return findings_for(self.found.law)

    def refit(self) -> Refit:
        """Return this fit, ready to be changed and run again."""
        return Refit(self.sample.data, self.options, self.solution)

    def covariance(self, kind: str) -> np.ndarray:
        """Return one of the covariances of all the parameters."""
        check_choice("covariance", kind, COVARIANCES)
        bayesian = np.asarray(self.solution.covariance)
        if kind == "bayesian":
            return bayesian
        if kind == "robust":
            return variance_of_scores(self.projected_scores(bayesian), self.sample.data)
        padding = Padding(self.sample.data, self.options)
        with jax.enable_x64(True):
            sandwich = _sandwich(padding.data(), *padding.estimate(self.solution))
        real = padding.real(self.solution.params)
        return np.asarray(sandwich)[np.ix_(real, real)]

    @property
    def has_row_terms(self) -> bool:
        """Whether each row has a share of the likelihood that can be worked out."""
        return not self.solution.law.shares_clusters or self.findings.has_cluster_terms

    @functools.cached_property
    def cluster_terms(self) -> ClusterTerms:
        """The terms of rows that share clusters. They are kept, as they cannot be made a few rows at a time."""
        return self.findings.cluster_terms(self.sample.data, self.solution)

    def parts(self) -> Iterable[Part]:
        """Return the rows' terms, a few rows at a time."""
        if self.solution.law.shares_clusters:
            return self.cluster_terms.parts
        return independent_parts(self.sample.data, self.solution)

    @functools.cached_property
    def rows(self) -> RowTerms:
        """The terms of all the rows."""
        return row_terms(self.parts())

    @property
    def strata(self) -> np.ndarray:
        """The code of each row's stratum."""
        data = self.sample.data
        return np.zeros(len(data.left), int) if data.strata is None else np.asarray(data.strata)

    def projected_scores(self, matrix: np.ndarray) -> np.ndarray:
        """Return each row's unweighted score in all the parameters, times `matrix`."""
        return projected_scores(self.rows.design, self.rows.derivatives.first, self.solution.params, matrix)

    def influence(self) -> np.ndarray:
        """Return the change in `β` for each unit of a row's weight, at fixed λ."""
        return self.projected_scores(np.asarray(self.solution.covariance)[:, : self.solution.params.beta.size])

    def profile(self, position: int, name: str) -> CoefficientProfile:
        """Return the profile of the parameter at this position in the covariance."""
        if position not in self._profiles:
            self._profiles[position] = CoefficientProfile(self.refit(), position, name)
        return self._profiles[position]

    @functools.cached_property
    def _profiles(self) -> dict[int, CoefficientProfile]:
        return {}


class Test(NamedTuple):
    """`df` is the mean of the `statistic` under the hypothesis."""

    statistic: float
    df: float
    p: float


class TermTests(NamedTuple):
    """Of a `tv`, `s` or `ridge` term: that it has the `simple` form that its penalty favours, or is `absent`."""

    edf: float
    smoothing: float
    simple: Test
    absent: Test


class Coefficient(NamedTuple):
    """These are one coefficient's figures. Its limits are on its own scale, which is that of a log ratio."""

    coef: float
    se: float
    lower: float
    upper: float
    p: float


class Origin(NamedTuple):
    """The call behind a fit: some `rows` of the user's frame, and all of `fit`'s keywords. `warnings` name no row."""

    frame: pd.DataFrame
    rows: np.ndarray | slice
    keywords: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True)
class Fitted:
    """All that prints and predicts, and is saved; and the `training` rows and their `origin`, which are not.

    `solution` has the kind of `covariance` named, and the user's scale of weights. If the fit failed only because
    some levels have no events, `infinite` lists their coefficients, and the others stand. The `record` is the
    law's own, and its `findings` read it.
    """

    layout: Layout
    solution: Solution
    covariance: str
    rule: str | None
    counts: dict[str, int]
    converged: bool
    notes: list[str]
    term_tests: dict[str, TermTests]
    training: Training | None = None
    record: Any = None
    origin: Origin | None = None
    saved_tallies: Tallies | None = None
    infinite: list[int] | None = None

    def is_estimable(self, position: int) -> bool:
        """Whether a coefficient's figures can be shown."""
        return self.converged or (self.infinite is not None and position not in self.infinite)

    @property
    def findings(self) -> Findings:
        """What the law adds to the output."""
        return findings_for(self.solution.law)

    @property
    def is_identified(self) -> bool:
        """Whether the data identify the law's own parameters."""
        return self.findings.is_identified(self.record)

    @property
    def terms(self) -> pd.Index:
        """The names of the coefficients."""
        return self.layout.names

    def summary(self, level: float, interval: str = "wald") -> pd.DataFrame:
        """Return the table of the coefficients that are log ratios."""
        self.check_interval(interval)
        normal_quantile(level)
        positions = self.layout.expansion.ratios
        rows = [self.coefficient(position, self.terms[position], level, interval) for position in positions]
        coef, se, lower, upper, p = np.reshape(rows, (-1, len(Coefficient._fields))).T
        return wald_table(self.terms[positions], coef, se, lower, upper, self.solution.family).assign(p=p)

    @np.errstate(all="ignore")
    def coefficient(self, position: int, name: str, level: float, interval: str) -> Coefficient:
        """Return the figures of the parameter at this position in the covariance. The `interval` has been checked."""
        coef = float(self._parameters[position])
        se = float(np.sqrt(self.solution.covariance[position, position]))
        if interval == "profile":
            profile = self.rows_for("A profile interval").profile(position, name)
            return Coefficient(coef, se, *profile.limits(level), p=profile.p())
        reach = normal_quantile(level) * se
        return Coefficient(coef, se, coef - reach, coef + reach, p=math.erfc(abs(np.divide(coef, se)) / math.sqrt(2)))

    @functools.cached_property
    def _parameters(self) -> np.ndarray:
        return np.asarray(flatten(self.solution.params))

    def check_interval(self, interval: str) -> None:
        """Raise `DataError` unless the coefficients can have this kind of interval."""
        check_choice("interval", interval, INTERVALS)
        if interval == "wald":
            return
        sample = self.sound_rows_for("A profile interval").sample
        has_dependent_rows = sample.data.cluster is not None and not self.solution.law.shares_clusters
        if has_dependent_rows or self.covariance == "robust":
            raise DataError(
                "A profile interval takes the likelihood to be right, so it cannot allow for clusters, sampling "
                'weights or a robust covariance. Use `interval="wald"`, or the bootstrap.'
            )

    @functools.cached_property
    def tallies(self) -> Tallies | None:
        """`None` for a model that was saved before they were kept."""
        return self.saved_tallies if self.training is None else tally(self.training.sample)

    def origin_for(self, purpose: str) -> Origin:
        """As `rows_for`."""
        self.rows_for(purpose)
        assert self.origin is not None
        return self.origin

    def term_table(self) -> pd.DataFrame:
        """`Model.term_tests`."""
        kinds = {smooth.label: smooth.kind for smooth in self.layout.expansion.smooths}
        rows = [
            (own.edf, own.smoothing, _HYPOTHESES[kinds[name]], *own.simple) for name, own in self.term_tests.items()
        ]
        columns = ["edf", "smoothing", "hypothesis", *Test._fields]
        return pd.DataFrame(rows, pd.Index(list(self.term_tests), name="term"), columns)

    def refuse_history(self, what: str, remedy: str) -> None:
        """Raise `DataError` if covariates came from one: a subject's path ends with its own follow-up."""
        if (tracking := self.layout.tracking) is not None and tracking.columns:
            raise DataError(
                f"{what} needs every subject's covariates at every time, but the fit's `history` gives "
                f"{', '.join(map(repr, tracking.columns))} only while each was followed. {remedy}"
            )

    def rows_for(self, purpose: str) -> Training:
        """The training rows, or an error that says what needed them."""
        if self.training is None:
            raise DataError(f"{purpose} needs the original data, which a saved model does not hold. Fit it again.")
        return self.training

    def sound_rows_for(self, purpose: str) -> Training:
        """`rows_for`, if the fit converged."""
        if not self.converged:
            raise DataError(f"{purpose} cannot be trusted, as the fit did not converge. {self.notes[0]}")
        return self.rows_for(purpose)

    def narrowed(self, profiles: Profiles, among: Subpopulation) -> Profiles:
        """Return the profiles of a subpopulation, with a warning if the data cannot say who is in it."""
        profiles = among.of(self.layout, profiles)
        if not profiles.is_mixed:
            self.findings.warn_of_unmixed(self)
        return profiles

    def population(
        self, population: Any = None, weights: str | None = None, weight_type: Any = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The covariates and weights of a population to average over: by default, the subjects of the fit."""
        if population is not None:
            return read_population(population, weights, weight_type)
        if weights is not None or weight_type is not None:
            raise DataError("`weights` names a column of `population`, so give that too.")
        return self.rows_for("Averaging over the fit's own rows").sample.frame(), self.shares()

    def shares(self, among: Any = True) -> np.ndarray:
        """Each row's weight in an average over the subjects of the rows marked. A subject counts by its first."""
        sample = self.rows_for("Averaging over the fit's own rows").sample
        if sample.subjects is None and look_split(sample.data):
            warn(
                "Many rows begin where another ends, as a subject's start-stop rows do, but this average is over rows, "
                "so those followed longest count most. Give the column of the subjects as `cluster`.",
                DataWarning,
            )
        return sample.weights * sample.firsts(among)
