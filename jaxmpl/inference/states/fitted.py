"""The records of a fit of several transitions. Each transition has a `Fitted` of its own."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.engine.options import Options
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.populations import read_population
from jaxmpl.frames.states.outcomes import FIRST_STATE
from jaxmpl.frames.states.sample import StateSample
from jaxmpl.frames.subject_counts import SubjectCounts
from jaxmpl.inference.fitted import Fitted, Origin, Training
from jaxmpl.runtime.errors import DataError

# A structure says how the transitions make up a model.
COMPETING = "competing risks"
FINE_GRAY = "Fine and Gray"
ILLNESS_FORWARD = "illness and death"
ILLNESS_RESET = "illness and death, clock reset"
STRUCTURES = (COMPETING, FINE_GRAY, ILLNESS_FORWARD, ILLNESS_RESET)

# These keywords say where the rest of the outcome is. A model that was saved without them has these values.
USUAL_OUTCOME_COLUMNS = {"cause": "cause", "censored": None, "end": "end", "died": "died"}


@dataclass(frozen=True)
class StateTraining:
    """These are the subjects of a fit.

    Attributes:
        options: Those with which each transition would be fitted alone, before its basis is placed.
        joint: The engine's data, options and solution for the whole model. It serves for refits.
        influence: The change in each coefficient for each unit of a subject's weight.
    """

    sample: StateSample
    options: dict[Hashable, Options]
    joint: Training
    influence: np.ndarray


@dataclass(frozen=True)
class StateFitted:
    """This is all that a model needs to print and to predict. Everything but `training` and `origin` is saved.

    Attributes:
        structure: One of `STRUCTURES`.
        transitions: The fit of each transition, by its name or its cause.
        covariance: Of every transition's parameters, one transition after another.
        size: The number of subjects, and their weight. Its events are the subjects who had any.
        outcomes: How many subjects had each outcome, by words that describe it.
        expected_events: Each transition's number of events, with each unseen one counted by its chance.
        nodes: The number of times at which the likelihood was evaluated within an interval, or 0 if it needed none.
        last_visit: The last time at which anyone was seen to have had the first event, or not to have.
        outcome_columns: The fit's values of the keywords in `USUAL_OUTCOME_COLUMNS`.
    """

    structure: str
    transitions: dict[Hashable, Fitted]
    covariance: np.ndarray
    loglik: float
    edf: float
    converged: bool
    notes: list[str]
    n_rows: int
    size: SubjectCounts
    outcomes: dict[str, int]
    expected_events: list[float]
    nodes: int
    last_visit: float
    training: StateTraining | None = None
    origin: Origin | None = None
    outcome_columns: dict[str, Any] = field(default_factory=USUAL_OUTCOME_COLUMNS.copy)

    @property
    def has_illness(self) -> bool:
        """Whether this is an illness-death model."""
        return self.structure in (ILLNESS_FORWARD, ILLNESS_RESET)

    @property
    def states(self) -> list[Hashable]:
        """The states, of which everyone begins in the first."""
        if self.has_illness:
            return ["well", "ill", "dead"]
        return [FIRST_STATE, *self.transitions]

    @property
    def exits(self) -> list[Hashable]:
        """The transitions that leave the first state."""
        names = list(self.transitions)
        return names[:2] if self.has_illness else names

    @property
    def first(self) -> Fitted:
        """The fit of the first transition. Its strata, weights, clusters and follow-up are those of all."""
        return next(iter(self.transitions.values()))

    @property
    def needed(self) -> list[str]:
        """The names of the columns that a prediction needs."""
        names = [name for fitted in self.transitions.values() for name in fitted.layout.needed]
        return list(dict.fromkeys(names))

    def layout_with(self, name: object) -> Layout:
        """Return the layout of a transition that uses a column. Raise `DataError` if none does."""
        for fitted in self.transitions.values():
            if name in fitted.layout.needed:
                return fitted.layout
        raise DataError(f"`by` must be a column that the model uses, one of {self.needed}; not {name!r}.")

    def summary(self, level: float) -> pd.DataFrame:
        """Return every transition's table of ratios, one below another."""
        return stacked_tables({name: fitted.summary(level) for name, fitted in self.transitions.items()})

    def rows_for(self, purpose: str) -> StateTraining:
        """Return the subjects. For a saved model, raise a `DataError` that names the `purpose`."""
        if self.training is None:
            raise self.first.lack_of_rows(purpose)
        return self.training

    def population(
        self, population: object = None, weights: str | None = None, weight_type: str | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the covariates and weights of a population to average over. The default is the fit's subjects."""
        if population is not None:
            return read_population(population, weights, weight_type)
        if weights is not None or weight_type is not None:
            raise DataError("`weights` names a column of `population`, so give that too.")
        sample = self.rows_for("Averaging over the fit's own rows").sample
        return sample.frame(), sample.whole.weights * sample.whole.firsts()


def stacked_tables(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Return tables by term as one, whose index has the `transition` and the `term`."""
    index = term_index({name: table.index for name, table in tables.items()})
    return pd.concat(tables.values()).set_axis(index)


def term_index(terms: dict[Hashable, pd.Index]) -> pd.MultiIndex:
    """Return an index of each transition's terms. Its levels keep their order, so that it counts as sorted."""
    of_transitions = np.repeat(np.arange(len(terms)), [len(names) for names in terms.values()])
    of_terms, term_names = pd.factorize(pd.Index([name for names in terms.values() for name in names], dtype=object))
    levels = [pd.Index(list(terms), tupleize_cols=False), term_names]
    return pd.MultiIndex(levels, [of_transitions, of_terms], names=["transition", "term"])
