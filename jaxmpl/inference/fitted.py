"""A fit has two records. `Fitted` holds what is saved, and `Training` what rests on the subjects' rows."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmpl.engine.covariance import sandwich_of
from jaxmpl.engine.options import COVARIANCES, Options
from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile, quadratic_form, wald_table
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.populations import read_population
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.subject_counts import SubjectCounts, count_subjects
from jaxmpl.frames.subjects import look_split
from jaxmpl.inference.checks.first_visits import unseen_until
from jaxmpl.inference.laws import findings_for
from jaxmpl.inference.laws.base import ClusterTerms, Findings
from jaxmpl.inference.laws.scenarios.terms import subject_terms
from jaxmpl.inference.predictions.row_curves import RATES
from jaxmpl.inference.profiles import INTERVALS, CoefficientProfile, likelihood_ratio
from jaxmpl.inference.row_terms import (
    Part,
    RowTerms,
    independent_parts,
    projected_scores,
    row_terms,
    variance_of_scores,
)
from jaxmpl.inference.selection import WHY_NO_INTERVALS, Selection
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import flatten
from jaxmpl.running.padding import Padding
from jaxmpl.running.refit import Refit
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.runtime.tiers import Tiered

_sandwich = Tiered(sandwich_of)

# A saved model keeps its profile limits at this level.
SAVED_LEVEL = 0.95

_HYPOTHESES = {"tv": "constant effect", "periods": "constant effect", "s": "straight line", "ridge": "no effect"}


def parts_of(data: Observations, solution: Solution) -> Iterable[Part]:
    """Return the terms of any rows that have the solution's `center`, a few rows at a time."""
    if solution.law.shares_clusters:
        return findings_for(solution.law).cluster_terms(data, solution).parts
    return independent_parts(data, solution)


@dataclass(frozen=True)
class Training:
    """These are the rows of a fit, with its options and the engine's result.

    Attributes:
        found: The solution as the engine gave it, with the Bayesian covariance and on the sample's scaled weights.
    """

    sample: Sample
    options: Options
    found: Solution

    @functools.cached_property
    def solution(self) -> Solution:
        """This is the solution on the basis that it was fitted on, by which these rows are judged."""
        return as_fitted(self.found)

    @property
    def findings(self) -> Findings:
        """The findings are what the law adds to the checks."""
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
        """This is true if each row has a share of the likelihood that can be worked out."""
        if self.sample.layout.scheme is not None:
            return False
        return not self.solution.law.shares_clusters or self.findings.has_cluster_terms

    @functools.cached_property
    def cluster_terms(self) -> ClusterTerms:
        """These are the terms of rows that share clusters. They are kept, as they cannot be made in parts."""
        return self.findings.cluster_terms(self.sample.data, self.solution)

    def parts(self) -> Iterable[Part]:
        """Return the rows' terms, a few rows at a time."""
        self.sample.layout.refuse_scheme("A residual, or a test that is made of residuals,")
        if self.solution.law.shares_clusters:
            return self.cluster_terms.parts
        return independent_parts(self.sample.data, self.solution)

    @functools.cached_property
    def rows(self) -> RowTerms:
        """These are the terms of all the rows at once."""
        return row_terms(self.parts())

    @property
    def strata(self) -> np.ndarray:
        """This holds the code of each row's stratum, which is zero if the model has no strata."""
        data = self.sample.data
        if data.strata is None:
            return np.zeros(len(data.left), int)
        return np.asarray(data.strata)

    def projected_scores(self, matrix: np.ndarray) -> np.ndarray:
        """Return each row's unweighted score in all the parameters, times `matrix`."""
        if self.sample.layout.scheme is not None:
            _, scores = subject_terms(self.sample.data, self.solution)
            return scores @ matrix
        return projected_scores(self.rows.design, self.rows.derivatives.first, self.solution.params, matrix)

    def influence(self) -> np.ndarray:
        """Return the change in `β` for each unit of a row's weight, at fixed λ."""
        n_coefficients = self.solution.params.beta.size
        return self.projected_scores(np.asarray(self.solution.covariance)[:, :n_coefficients])

    def profile(self, position: int, name: str) -> CoefficientProfile:
        """Return the profile of the parameter at this position in the covariance."""
        if position not in self._profiles:
            self._profiles[position] = CoefficientProfile(self.refit(), position, name)
        return self._profiles[position]

    @functools.cached_property
    def _profiles(self) -> dict[int, CoefficientProfile]:
        return {}


class Test(NamedTuple):
    """This is the result of a test. `df` is the mean of the `statistic` under the hypothesis."""

    statistic: float
    df: float
    p: float


class TermTests(NamedTuple):
    """These are the two tests of a `tv`, `s` or `ridge` term.

    Attributes:
        simple: The test that the term has the simple form that its penalty favours.
        absent: The test that the term has no effect at all.
    """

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
    """This is the call behind a fit.

    Attributes:
        frame: The user's frame.
        rows: The positions in it of the rows that were given to the fit.
        keywords: All of `fit`'s keywords.
        warnings: The fit's warnings, in a form that names no row.
    """

    frame: pd.DataFrame
    rows: np.ndarray | slice
    keywords: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True)
class Fitted:
    """This is all that a model needs to print and to predict. Everything but `training` and `origin` is saved.

    Attributes:
        solution: The estimate, with the user's scale of weights.
        covariance: The kind of covariance that `solution` has.
        counts: The number of rows of each kind of censoring. It is empty if the estimates are of unknown rows.
        training: The rows that were fitted.
        record: The law's own record, which its `findings` read.
        infinite: If the fit failed only because some levels have no events, the positions of their coefficients.
            The other coefficients stand.
        firth: Whether the fit had Firth's penalty.
        saved_profiles: For such a model that was saved, the 95% profile figures of each ratio, by its position.
        selection: How the lasso chose the terms, if it did. The covariance is then NaN.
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
    saved_subject_counts: SubjectCounts | None = None
    infinite: list[int] | None = None
    firth: bool = False
    saved_profiles: dict[int, Coefficient] | None = None
    selection: Selection | None = None
    saved_unseen_until: float = 0.0

    def is_estimable(self, position: int) -> bool:
        """Return whether a coefficient's figures can be shown."""
        return self.converged or (self.infinite is not None and position not in self.infinite)

    @property
    def findings(self) -> Findings:
        """The findings are what the law adds to the output."""
        return findings_for(self.solution.law)

    @property
    def is_identified(self) -> bool:
        """This is true if the data identify the law's own parameters."""
        return self.findings.is_identified(self.record)

    @property
    def terms(self) -> pd.Index:
        """These are the names of the coefficients."""
        return self.layout.names

    def summary(self, level: float, interval: str | None = None) -> pd.DataFrame:
        """Return the table of the coefficients that are log ratios."""
        interval = self.checked_interval(interval)
        normal_quantile(level)  # This checks the level, even if the table has no rows.
        positions = self.layout.expansion.ratios
        rows = [self.coefficient(position, self.terms[position], level, interval) for position in positions]
        coef, se, lower, upper, p = np.reshape(rows, (-1, len(Coefficient._fields))).T
        return wald_table(self.terms[positions], coef, se, lower, upper, self.solution.family).assign(p=p)

    @np.errstate(all="ignore")
    def coefficient(self, position: int, name: str, level: float, interval: str) -> Coefficient:
        """Return the figures of the parameter at this position in the covariance. The `interval` has been checked."""
        coef = float(self._parameters[position])
        se = float(np.sqrt(self.solution.covariance[position, position]))
        if interval == "profile" and self.saved_profiles is not None:
            if level != SAVED_LEVEL:
                raise DataError('A saved model has only its 95% profile limits. Fit it again, or use interval="wald".')
            return self.saved_profiles[position]
        if interval == "profile":
            profile = self.rows_for("A profile interval").profile(position, name)
            lower, upper = profile.limits(level)
            return Coefficient(coef=coef, se=se, lower=lower, upper=upper, p=profile.p())
        reach = normal_quantile(level) * se
        z = np.divide(coef, se)
        p = math.erfc(abs(z) / math.sqrt(2))
        return Coefficient(coef=coef, se=se, lower=coef - reach, upper=coef + reach, p=p)

    @functools.cached_property
    def _parameters(self) -> np.ndarray:
        return np.asarray(flatten(self.solution.params))

    def joint_p(self, positions: Sequence[int], interval: str = "wald") -> float:
        """Return the `p` of the test that the parameters at these positions are all zero. `interval` is checked."""
        from scipy.special import chdtrc

        if not all(map(self.is_estimable, positions)):
            return np.nan
        if interval == "profile" and len(positions) == 1:
            return self.coefficient(positions[0], "", SAVED_LEVEL, interval).p
        if interval == "profile":
            statistic = likelihood_ratio(self.rows_for("A likelihood ratio test").refit(), positions)
        else:
            covariance = np.asarray(self.solution.covariance)[np.ix_(positions, positions)]
            statistic = quadratic_form(self._parameters[list(positions)], covariance)
        return chdtrc(len(positions), statistic)

    @property
    def usual_interval(self) -> str:
        """This is the kind of interval that the ratios have unless another is asked for."""
        has_profiles = self.training is not None or self.saved_profiles is not None
        return "profile" if self.firth and self.converged and has_profiles else "wald"

    def checked_interval(self, interval: str | None) -> str:
        """Return the kind of interval, or for `None` the usual one. Raise `DataError` if the ratios cannot have it."""
        if interval is None:
            return self.usual_interval
        check_choice("interval", interval, INTERVALS)
        if interval in ("wald", self.usual_interval):
            return interval
        sample = self.sound_rows_for("A profile interval").sample
        has_dependent_rows = sample.data.cluster is not None and not self.solution.law.shares_clusters
        if has_dependent_rows or self.covariance == "robust":
            raise DataError(
                "A profile interval takes the likelihood to be right, so it cannot allow for clusters, sampling "
                'weights or a robust covariance. Use `interval="wald"`, or the bootstrap.'
            )
        return interval

    @functools.cached_property
    def subject_counts(self) -> SubjectCounts | None:
        """These count subjects and events. They are `None` for a model that was saved before they were kept."""
        if self.training is None:
            return self.saved_subject_counts
        return count_subjects(self.training.sample)

    @functools.cached_property
    def unseen_until(self) -> float:
        """Before this time, too few were seen to show the shape of a smooth hazard. It is 0 if none is known."""
        if self.training is None:
            return self.saved_unseen_until
        if self.solution.basis.is_parametric or not self.converged:
            return 0.0
        return unseen_until(self.training.sample.data, self.training.solution)

    def warn_of_unseen(self, times: np.ndarray, kind: str) -> None:
        """Warn if a rate is asked for before the first visits."""
        if kind in RATES and np.any(times < self.unseen_until):
            warn(
                f"Some times lie before {self.unseen_until:.3g}, by which many had had the event but hardly anyone had "
                "been seen. The hazard's shape there comes from the smoothing, and its interval may be far too narrow.",
                DataWarning,
            )

    def origin_for(self, purpose: str) -> Origin:
        """Return the call behind the fit. If a model is saved or the lasso's, raise a `DataError` for the `purpose`."""
        self.refuse_selection(purpose)
        self.layout.refuse_scheme(purpose)
        self.rows_for(purpose)
        assert self.origin is not None
        return self.origin

    def term_table(self) -> pd.DataFrame:
        """Return the table of `Model.term_tests`, which tests each penalized term for its simple form."""
        kinds = {smooth.label: smooth.kind for smooth in self.layout.expansion.smooths}
        rows = []
        for name, tests in self.term_tests.items():
            hypothesis = _HYPOTHESES[kinds[name]]
            rows.append((tests.edf, tests.smoothing, hypothesis, *tests.simple))
        index = pd.Index(list(self.term_tests), name="term")
        return pd.DataFrame(rows, index=index, columns=["edf", "smoothing", "hypothesis", *Test._fields])

    def refuse_history(self, what: str, remedy: str) -> None:
        """Raise `DataError` if covariates came from a history, since a subject's path ends with its own follow-up."""
        tracking = self.layout.tracking
        if tracking is not None and tracking.columns:
            raise DataError(
                f"{what} needs every subject's covariates at every time, but the fit's `history` gives "
                f"{', '.join(map(repr, tracking.columns))} only while each was followed. {remedy}"
            )

    def refuse_selection(self, purpose: str) -> None:
        """Raise a `DataError` that names the `purpose`, if the lasso chose the terms."""
        if self.selection is not None:
            raise DataError(
                f"{purpose} cannot take a model from the lasso. {WHY_NO_INTERVALS} Judge it by `validate`, or `fit` "
                "its terms to other rows."
            )

    def by_candidate(self, values: np.ndarray, name: str, if_left_out: float) -> pd.Series:
        """Return a value for each coefficient, by its name, and for each that the lasso left out."""
        series = pd.Series(values, self.terms, name=name)
        if self.selection is None:
            return series
        return series.reindex(pd.Index(self.selection.candidates, name="term"), fill_value=if_left_out)

    def rows_for(self, purpose: str) -> Training:
        """Return the training rows. For a saved model, raise a `DataError` that names the `purpose`."""
        if self.training is None:
            raise self.lack_of_rows(purpose)
        return self.training

    def lack_of_rows(self, purpose: str) -> DataError:
        """Return the error for a `purpose` that needs rows which the model does not have."""
        if self.counts:
            return DataError(f"{purpose} needs the original data, which a saved model does not hold. Fit it again.")
        return DataError(f"{purpose} needs the rows that were fitted, which `with_solution` was not given.")

    def sound_rows_for(self, purpose: str) -> Training:
        """Return the training rows as `rows_for` does, but raise `DataError` if the fit failed or was the lasso's."""
        self.refuse_selection(purpose)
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
        self, population: object = None, weights: str | None = None, weight_type: str | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the covariates and weights of a population to average over. The default is the fit's subjects."""
        if population is not None:
            return read_population(population, weights, weight_type)
        if weights is not None or weight_type is not None:
            raise DataError("`weights` names a column of `population`, so give that too.")
        sample = self.rows_for("Averaging over the fit's own rows").sample
        return sample.frame(), self.shares()

    def shares(self, among: np.ndarray | bool = True) -> np.ndarray:
        """Return each row's weight in an average over the subjects of the rows that `among` marks.

        A subject with several such rows counts by the first of them.
        """
        sample = self.rows_for("Averaging over the fit's own rows").sample
        if sample.subjects is None and look_split(sample.data):
            warn(
                "Many rows begin where another ends, as a subject's start-stop rows do, but this average is over rows, "
                "so those followed longest count most. Give the column of the subjects as `cluster`.",
                DataWarning,
            )
        return sample.weights * sample.firsts(among)
