"""The bootstrap of a model of several transitions."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmpl.batch.resampling import Replicates
from jaxmpl.engine.solution import Status
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.new_data.row_labels import row_labels, with_labels
from jaxmpl.inference.advice import aligned
from jaxmpl.inference.bootstrap import Bootstrap, acceleration_of, band_of_replicates, run_replicates
from jaxmpl.inference.predictions.bands import Band
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.inference.states.courses import Course
from jaxmpl.inference.states.fitted import StateFitted, stacked_tables, term_index
from jaxmpl.inference.states.questions import state_frame
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.errors import DataError, printable

# The chances of so many replicates are worked out together.
_REPLICATES_AT_ONCE = 100


class StateBootstrap:
    """`StateModel.bootstrap` returns this record. Its figures come from the replicates that converged.

    Attributes:
        coef: The coefficients, with a row for each replicate and a column for each transition and term. The row of a
            failed replicate is NaN.
        status: Each replicate's `Status`, by name.
        n: The number of replicates.
        n_failed: How many of them failed.
        seed: The seed that gives these replicates again.
    """

    def __init__(self, fitted: StateFitted, replicates: Replicates, seed: int) -> None:
        training = fitted.rows_for("The bootstrap")
        law = training.joint.solution.law
        assert isinstance(law, StateLaw)
        self._fitted = fitted
        self._transitions: dict[Hashable, Bootstrap] = {}
        self._params: list[Params] = []
        converged = np.asarray(replicates.status) == Status.CONVERGED
        parts = zip(fitted.transitions.items(), law.by_transition(replicates.params), law.column_slices, strict=True)
        for (name, transition), params, columns in parts:
            acceleration = functools.partial(acceleration_of, training.influence[:, columns], training.sample.data)
            own = replicates._replace(params=params)
            self._transitions[name] = Bootstrap(own, transition.solution, transition.layout, acceleration, seed)
            self._params.append(jax.tree.map(lambda draws: draws[converged], params))

        first = next(iter(self._transitions.values()))
        terms = term_index({name: transition.terms for name, transition in fitted.transitions.items()})
        self.coef = pd.concat([own.coef for own in self._transitions.values()], axis=1).set_axis(terms, axis=1)
        self.status = first.status
        self.n = first.n
        self.n_failed = first.n_failed
        self.seed = seed

    @property
    def se(self) -> pd.Series:
        """A coefficient's standard error is its standard deviation over the replicates."""
        return self.coef.std().rename("se")

    def summary(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Return the model's table with bootstrap standard errors, and `"percentile"` or `"bca"` intervals."""
        return stacked_tables({name: own.summary(level, method) for name, own in self._transitions.items()})

    def predict(
        self,
        newdata: object,
        times: Any,
        kind: str = "states",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        given: float | None = None,
        start: str | None = None,
    ) -> pd.DataFrame:
        """Return the chances of `StateModel.predict`, with percentile intervals.

        A `simultaneous` band holds the share `level` of one state's replicates at all the `times` at once.
        """
        normal_quantile(level)  # This checks the level.
        n_converged = self.n - self.n_failed
        if n_converged < 2:
            raise DataError(f"Only {n_converged} of {self.n} replicates converged, which is too few. See `status`.")
        fitted = self._fitted
        course = Course(fitted, kind, given, start)
        subjects = course.subjects(newdata)
        times = checked_times(times)
        course.warn_of_extrapolation(times, subjects)

        estimate = [transition.solution.params for transition in fitted.transitions.values()]
        # Only the estimate's own course warns of incidences above 1.
        of_replicates = Course(fitted, kind, given, start)
        batches = []
        for first in range(0, n_converged, _REPLICATES_AT_ONCE):
            batches.append(jax.tree.map(lambda draws, at=first: draws[at : at + _REPLICATES_AT_ONCE], self._params))
        rows = np.arange(len(subjects[0].x))
        columns = np.empty((len(Band._fields), len(rows), len(course.labels), len(times)))
        for row in rows.tolist():
            subject = [profiles.take([row]) for profiles in subjects]
            with np.errstate(all="ignore"):
                replicates = [of_replicates.at(subject, times, params).value for params in batches]
                curves = np.concatenate([course.at(subject, times, estimate).value, *replicates])
            for state in range(len(course.labels)):
                columns[:, row, state] = band_of_replicates(curves[:, state], level, simultaneous)
        course.warn_of_excess()
        table = state_frame(dict(zip(Band._fields, columns, strict=True)), course.labels, times, "row", rows)
        return with_labels(table, row_labels(fitted.first.layout, newdata, names=fitted.needed))

    def __repr__(self) -> str:
        head = f"Bootstrap: {self.n:,} replicates, {self.n_failed:,} failed; seed {self.seed}"
        if self.n - self.n_failed < 2:
            return head
        table = aligned(self.summary().rename(index=printable), float_format="{:.4g}".format)
        return f"{head}\n{table}"


def run_bootstrap(
    fitted: StateFitted, n: object, seed: object, smoothing: object, batch: dict[str, Any]
) -> StateBootstrap:
    """Check the arguments of `StateModel.bootstrap`, and run its replicates."""
    if not fitted.converged:
        raise DataError(f"The bootstrap cannot be trusted, as the fit did not converge. {fitted.notes[0]}")
    if not (smoothing is None or (isinstance(smoothing, str) and smoothing == "fixed")):
        raise DataError(f"Each transition has its own λ, so `smoothing` must be None or 'fixed'; not {smoothing!r}.")
    training = fitted.rows_for("The bootstrap")
    return StateBootstrap(fitted, *run_replicates(training.joint, n, seed, smoothing, batch))
