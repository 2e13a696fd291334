"""The records of a fit: what is saved, and what rests on the subjects' rows."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmpl.engine.covariance import sandwich_of
from jaxmpl.engine.options import COVARIANCES, Options
from jaxmpl.engine.size_classes import Padding
from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import symmetric_table
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.populations import read_population
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.subjects import look_split
from jaxmpl.frames.tallies import Tallies, tally
from jaxmpl.inference.mixtures.profile import VarianceProfile
from jaxmpl.inference.row_terms import (
    Part,
    RowTerms,
    Shared,
    in_parts,
    outer_sum,
    projected_scores,
    row_terms,
    with_frailties,
)
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning, check_choice, warn
from jaxmpl.runtime.tiers import Tiered

_sandwich = Tiered(sandwich_of)

_HYPOTHESES = {"tv": "constant effect", "periods": "constant effect", "s": "straight line", "ridge": "no effect"}


@dataclass(frozen=True)
class Training:
    """The rows, and what the engine `found` for them: Bayesian, and on the sample's scaled weights."""

    sample: Sample
    options: Options
    found: Solution

    @functools.cached_property
    def solution(self) -> Solution:
        """On the basis that it was fitted on, by which these rows are judged."""
        return as_fitted(self.found)

    def covariance(self, kind: str) -> Any:
        """Of all the parameters."""
        check_choice("covariance", kind, COVARIANCES)
        if kind == "bayesian":
            return np.asarray(self.solution.covariance)
        if kind == "robust":
            return outer_sum(self.projected_scores(np.asarray(self.solution.covariance)), self.sample.data)
        padding = Padding(self.sample.data, self.options)
        with jax.enable_x64(True):
            found = _sandwich(padding.data(), *padding.estimate(self.solution))
        real = padding.real(self.solution.params)
        return np.asarray(found)[np.ix_(real, real)]

    @functools.cached_property
    def shared(self) -> Shared:
        """For a model with a frailty."""
        return with_frailties(self.sample.data, self.solution)

    def parts(self) -> Iterable[Part]:
        """The rows' terms, a few at a time."""
        independent = self.sample.layout.frailty is None
        return in_parts(self.sample.data, self.solution) if independent else self.shared.parts

    @functools.cached_property
    def rows(self) -> RowTerms:
        return row_terms(self.parts())

    @property
    def strata(self) -> np.ndarray:
        data = self.sample.data
        return np.zeros(len(data.left), int) if data.strata is None else np.asarray(data.strata)

    def projected_scores(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's unweighted score in all the parameters, times `matrix`."""
        return projected_scores(self.sample.data, self.rows, self.solution.params, matrix)

    def influence(self) -> np.ndarray:
        """The change in `β` for each unit of a row's weight, at fixed λ."""
        return self.projected_scores(np.asarray(self.solution.covariance)[:, : self.solution.params.beta.size])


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


class Cured(NamedTuple):
    """Of a cure model: whether the data show a `plateau`; the sample's mean share cured, and its `gradient`."""

    plateau: bool
    share: float
    gradient: np.ndarray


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
    some levels have no events, `infinite` lists their coefficients, and the others stand.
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
    profile: VarianceProfile | None = None
    cured: Cured | None = None
    origin: Origin | None = None
    saved_tallies: Tallies | None = None
    infinite: list[int] | None = None

    def is_estimable(self, position: int) -> bool:
        """Whether a coefficient's figures can be shown."""
        return self.converged or (self.infinite is not None and position not in self.infinite)

    @property
    def plateau(self) -> bool:
        """False only for a cure model that the data do not identify."""
        return self.cured is None or self.cured.plateau

    @property
    def terms(self) -> pd.Index:
        """The names of the coefficients."""
        return self.layout.names

    def summary(self, level: float) -> pd.DataFrame:
        """Of the coefficients that are log ratios."""
        solution, own = self.solution, self.layout.expansion.ratios
        return symmetric_table(
            self.terms[own], np.asarray(solution.params.beta)[own], solution.se[own], level, solution.family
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
        """With a warning if the data cannot say who is susceptible."""
        if among.susceptible and not self.plateau:
            warn(
                "The follow-up shows no plateau, so the curves of the susceptible are not identified. These assume "
                "that none of them has the event after the model's `cure.horizon`.",
                ConvergenceWarning,
            )
        return among.of(self.layout, profiles)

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
