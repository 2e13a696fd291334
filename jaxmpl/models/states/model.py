"""A fitted model of several transitions. Its methods only hand its record to the other parts."""

import functools
import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmpl import inference, plots, reports
from jaxmpl.engine.solution import Solution
from jaxmpl.inference import trials
from jaxmpl.inference.states.fitted import StateFitted, term_index
from jaxmpl.likelihood.observations import Observations
from jaxmpl.models.model import Model
from jaxmpl.models.states import printing
from jaxmpl.models.states.transition import TransitionView
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.saving import document
from jaxmpl.tables.libraries import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmpl.inference.states.bootstrap import StateBootstrap
    from jaxmpl.reports.table import Table


class StateModel:
    """This is what `fit_competing` and `fit_illness_death` return. `print(model)` gives each transition's ratios.

    Wherever they appear, `given` is a time at which the subject is known to be in the state `start`, which by default
    is the first, and `level` is that of the intervals. With the clock reset, a subject who starts `"ill"` has just
    fallen ill at the time `given`.

    Attributes:
        transitions: A view of each transition, by its name or its cause.
        states: `"well"`, `"ill"` and `"dead"`; or `"event_free"` and the causes.
        converged: Whether the estimate is a finite maximum.
        n: The number of rows used.
        loglik: The log-likelihood, without the penalties.
        edf: The effective degrees of freedom of all the coefficients and baselines.
        aic: `2 edf - 2 loglik`.
    """

    def __init__(self, fitted: StateFitted) -> None:
        self._fitted = fitted
        self._terms = term_index({name: own.terms for name, own in fitted.transitions.items()})
        self.transitions: dict[Hashable, TransitionView] = {
            name: TransitionView(own) for name, own in fitted.transitions.items()
        }
        self.states = fitted.states
        self.converged = fitted.converged
        self.n = fitted.n_rows
        self.loglik = fitted.loglik
        self.edf = fitted.edf
        self.aic = 2 * self.edf - 2 * self.loglik

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by transition and term."""
        return pd.Series(np.concatenate([own.coef for own in self.transitions.values()]), self._terms, name="coef")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.concatenate([own.se for own in self.transitions.values()]), self._terms, name="se")

    def cov(self) -> pd.DataFrame:
        """Return the covariance of all the coefficients, within and between the transitions."""
        transitions = self._fitted.transitions.values()
        is_coefficient = np.concatenate(
            [np.arange(len(own.solution.covariance)) < len(own.terms) for own in transitions]
        )
        return pd.DataFrame(self._fitted.covariance[np.ix_(is_coefficient, is_coefficient)], self._terms, self._terms)

    def summary(self, level: float = 0.95, *, interval: str = "wald") -> pd.DataFrame:
        """Return the columns of `Model.summary`, by `transition` and `term`. The `interval` can only be Wald's."""
        _check_interval(interval)
        return self._fitted.summary(level)

    def describe(self, level: float = 0.95, details: bool = False) -> str:
        """Return what `print(model)` shows. `details` adds the knots, each λ, the log-likelihood and the AIC."""
        return printing.as_text(self._fitted, level, details)

    def table(
        self,
        labels: Mapping[Any, str] | None = None,
        *,
        units: Mapping[str, Any] | None = None,
        level: float = 0.95,
        digits: int = 2,
        interval: str = "wald",
        overall_p: bool = False,
    ) -> "Table":
        """Return the ratios as `Model.table` does, with columns for each transition. `labels` can name those too."""
        _check_interval(interval)
        return reports.states.table_of(self._fitted, labels, units, level, digits, overall_p)

    def report(
        self,
        path: str | os.PathLike[str],
        labels: Mapping[Any, str] | None = None,
        *,
        units: Mapping[str, Any] | None = None,
        level: float = 0.95,
        title: str | None = None,
        by: Any = None,
    ) -> None:
        """Write one HTML file that needs no network and holds no subject's row, as `Model.report` does."""
        wishes = reports.page.ReportOptions(labels=labels, units=units, level=level, title=title, by=by)
        reports.states.write_report(self._fitted, path, wishes)

    def predict(
        self,
        newdata: Any,
        times: Any,
        kind: str = "states",
        level: float = 0.95,
        *,
        given: Any = None,
        start: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's chances at some times, in the columns of `Model.predict` and `state`.

        With `"states"` they are of being in each state, and add up to 1. With `"incidence"` they are of having left
        the first state in each way. The incidence of `"illness"` by a late time is the lifetime risk.
        """
        check_choice("kind", kind, ("states", "incidence"))
        return inference.states.questions.StateQuestion(self._fitted, kind, times, level, given, start).of_rows(newdata)

    def time_in_states(
        self,
        newdata: Any,
        horizon: Any,
        level: float = 0.95,
        *,
        reference: int | None = None,
        given: Any = None,
        start: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's mean time in each state up to `horizon`, from time 0, the earliest entry or `given`.

        With `reference`, the position of a row, it gives the other rows' differences from that one.
        """
        question = inference.states.questions.StateQuestion(
            self._fitted, "time_in_states", horizon, level, given, start
        )
        return question.of_rows(newdata, reference)

    def standardize(
        self,
        at: Any,
        by: Any = None,
        kind: str = "states",
        level: float = 0.95,
        *,
        reference: Any = None,
        population: Any = None,
        weights: str | None = None,
        given: Any = None,
        start: str | None = None,
        weight_type: str | None = None,
    ) -> pd.DataFrame:
        """Return `"states"`, `"incidence"` or `"time_in_states"` averaged over a population.

        The arguments are those of `Model.standardize`. Every row is taken to be in `start` at the time `given`.
        """
        question = inference.states.questions.StateQuestion(self._fitted, kind, at, level, given, start)
        frame, shares = self._fitted.population(population, weights, weight_type)
        return question.of_population(frame, shares, by, reference)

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
        """Compare the levels of a column, as `Model.compare` does.

        By default each `transition` that the column acts on has its ratio. A `kind` is `"states"`, `"incidence"` or
        `"time_in_states"`, and gives a row for each `state`.
        """
        request = trials.contrasts.Request(column, kind, at, scale, reference, within, pairs, population, weights)
        return trials.comparisons.compare(self._fitted, request, trials.comparisons.Testing(margin, alternative, level))

    def plot(
        self,
        kind: str = "states",
        ax: "Axes | None" = None,
        level: float = 0.95,
        *,
        by: Any = None,
        newdata: Any = None,
        given: Any = None,
        at_risk: Any = None,
        labels: Mapping[Any, str] | None = None,
        at: Any = None,
    ) -> "Axes":
        """Draw on `ax`, or on new axes. A plot of several panels divides `ax`.

        Args:
            kind: `"states"` stacks the chances of the states, `"incidence"` has a panel for each way to leave the
                first, and `"hazard"` one for each transition. `"calibration"` has one for each competing cause.
            ax: Matplotlib's axes. Legends go under them, so their figure should have a constrained layout.
            level: The confidence level of the intervals.
            by: A column whose levels each get a curve or a stack, or `{column: values}`. The chances are averaged over
                the sample, and the hazards are those of a typical subject.
            newdata: Rows that each get a curve or a stack. For `"calibration"`, as in `validate`.
            given: As in `predict`.
            at_risk: Whether to put the numbers at risk under the incidence, or the times at which to.
            labels: As in `table`. They can name the states too.
            at: For `"calibration"`, the time that the risks are for.
        """
        options = {"by": by, "newdata": newdata, "given": given, "at_risk": at_risk, "at": at}
        return plots.plot_states(self._fitted, kind, ax, level, labels, **options)

    def validate(
        self,
        newdata: Any = None,
        times: Any = None,
        bootstrap: int = 0,
        seed: int | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Score the incidence of each competing cause, as `Model.validate` does. The column `state` names the cause."""
        return inference.validation.of_models.validate(self._fitted, newdata, times, bootstrap, seed, level)

    def bootstrap(
        self, n: int = 1000, seed: int | None = None, *, smoothing: Any = None, **batch: Any
    ) -> "StateBootstrap":
        """Refit on `n` resamples, as `Model.bootstrap` does. `smoothing` may be `"fixed"`, but not a number."""
        return inference.states.bootstrap.run_bootstrap(self._fitted, n, seed, smoothing, batch)

    def simulate(
        self,
        newdata: Any,
        visits: Any,
        seed: Any = None,
        *,
        jitter: float = 0.0,
        dropout: float = 0.0,
        exact: Any = 0.0,
    ) -> pd.DataFrame:
        """Return a copy of `newdata` with a synthetic outcome for each row, as `Model.simulate` does.

        Competing risks also get the column of the causes, and `exact` may list those that are seen at their exact
        times. Illness and death also get those of `end` and `died`: a death is always exact, up to the last contact.
        """
        frame = as_frame(newdata)
        exact_causes = ()
        if isinstance(exact, str):
            exact = [exact]
        if isinstance(exact, list | tuple | set):
            exact_causes = tuple(exact)
            exact = 0.0
        schedule = inference.arrays.visits.checked_schedule(visits, jitter, dropout, exact, len(frame))
        rng = inference.arrays.visits.generator_of(seed)
        return inference.arrays.states.simulated_frame(self._fitted, frame, schedule, rng, exact_causes)

    @functools.cached_property
    def solution(self) -> Solution:
        """The engine's `Solution` of all the transitions together. Its `params.beta` is `coef`."""
        return inference.arrays.states.joint_solution(self._fitted)

    @property
    def observations(self) -> Observations:
        """The rows that were fitted, as arrays. `x` has a column for each of `coef`.

        `cure_x` has the rest of the outcome: the position of the cause, or -1 if it is unknown; or `end` and `died`.
        """
        return inference.arrays.rows.own_observations(self._fitted.rows_for("`observations`").joint.sample)

    def observations_for(self, newdata: Any) -> Observations:
        """Return new rows as arrays, with the fit's columns and centre. With no outcome, their times are NaN."""
        return inference.arrays.states.new_observations(self._fitted, as_frame(newdata))

    def solve(self, observations: Observations) -> Solution:
        """Fit the same model to other arrays, as `Model.solve` does. It keeps the fit's number of `nodes`."""
        return inference.arrays.states.solve_again(self._fitted, observations)

    def with_solution(self, solution: Solution) -> "StateModel":
        """Return the model with the estimates that `solve` gave, as `Model.with_solution` does."""
        return StateModel(inference.arrays.states.adopted(self._fitted, solution))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, with no subject's row. `jaxmpl.load` opens it."""
        document.write(self._fitted, path)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(Model, name):
                where = "Look in `model.transitions`." if hasattr(TransitionView, name) else "Only a Model has it."
                raise AttributeError(f"A StateModel has no `{name}`. {where}")
            raise AttributeError(f"'StateModel' object has no attribute {name!r}")

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        return printing.as_html(self._fitted)


def _check_interval(interval: object) -> None:
    if not (isinstance(interval, str) and interval == "wald"):
        raise DataError(
            f"A model of several transitions has only Wald's `interval`, not {interval!r}; or the bootstrap."
        )
