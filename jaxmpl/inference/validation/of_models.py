"""Scoring a fitted model's own risks: on new rows, or on its own with the bootstrap's correction."""

import abc
import numbers
import operator
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmpl.batch.resampling import Resampler
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.frames.history import has_column
from jaxmpl.frames.new_data.profiles import Profiles, new_profiles, own_profiles
from jaxmpl.frames.outcome import Outcome
from jaxmpl.frames.sample import Sample, read_sample
from jaxmpl.inference.advice import with_advice
from jaxmpl.inference.arrays.rows import outcome_columns_in
from jaxmpl.inference.arrays.states import read_outcome
from jaxmpl.inference.bootstrap import checked_seed, run_replicates
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.lasso.descent import PathEnded
from jaxmpl.inference.predictions.row_curves import Times, in_groups, row_curves
from jaxmpl.inference.predictions.times import warn_of_extrapolation
from jaxmpl.inference.selection import Selection
from jaxmpl.inference.states.courses import Course
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.inference.validation.cohort import Cohort, cohort_of
from jaxmpl.inference.validation.optimism import Replicate, optimism
from jaxmpl.inference.validation.scores import bare_scores, by_state, checked_scoring_times, score_table
from jaxmpl.laws.states.base import StateLaw
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.errors import DataError, DataWarning, gathered_warnings, warn
from jaxmpl.runtime.threads import on_one_thread
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame

_APPARENT = "These are the rows that the model was fitted to, so the estimates flatter it."


class Predictor(abc.ABC):
    """This is a model together with the rows that it is to be scored on.

    Attributes:
        cohorts: The rows' outcomes for each cause, by its name. A model of one event has the one name `None`.
    """

    cohorts: dict[Hashable, Cohort]

    @abc.abstractmethod
    def risks(self, times: np.ndarray) -> list[np.ndarray]:
        """Return each cause's risks, with a row for each row and a column for each time."""

    @abc.abstractmethod
    def replicates(self, times: np.ndarray, count: int, seed: int) -> Iterator[Replicate]:
        """Build the model again on resamples of its own rows."""


def predictor_of(fitted: Fitted | StateFitted, newdata: object) -> Predictor:
    """Return the model with some new rows, or for `None` with its own."""
    frame = None if newdata is None else as_frame(newdata)
    if not fitted.converged:
        warn(f"The fit did not converge, so its risks are not to be trusted. {fitted.notes[0]}", DataWarning)
    return _OfCauses(fitted, frame) if isinstance(fitted, StateFitted) else _OfOneEvent(fitted, frame)


def validate(
    fitted: Fitted | StateFitted, newdata: object, times: object, bootstrap: Any, seed: object, level: float
) -> pd.DataFrame:
    """Return the table of `Model.validate`."""
    checked = checked_scoring_times(times)
    if isinstance(bootstrap, bool) or not isinstance(bootstrap, numbers.Integral) or bootstrap == 1 or bootstrap < 0:
        raise DataError(f"`bootstrap` must be 0, or a number of replicates such as 200; not {bootstrap!r}.")
    if bootstrap and newdata is not None:
        raise DataError("`bootstrap` corrects the scores of the model's own rows. Those of `newdata` need none.")
    resampling_seed = checked_seed(seed)
    predictor = predictor_of(fitted, newdata)

    tables = {}
    for (name, cohort), risks in zip(predictor.cohorts.items(), predictor.risks(checked), strict=True):
        tables[name] = score_table(cohort, risks, checked, level)
    table = by_state(tables) if isinstance(fitted, StateFitted) else tables[None]
    if newdata is not None:
        return table
    if not bootstrap:
        return with_advice(table, f"{_APPARENT} Give `bootstrap=200` to correct them, or give `newdata`.")

    replicates = predictor.replicates(checked, int(bootstrap), resampling_seed)
    with on_one_thread():
        corrected = table["estimate"] - optimism(list(predictor.cohorts.values()), replicates, checked)
    return with_advice(table.assign(corrected=corrected), f"{_APPARENT} Report the column `corrected`.")


def fold_scores(fitted: Fitted, held_out: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Return only the estimates of `validate`, for the rows of one fold."""
    predictor = _OfOneEvent(fitted, held_out)
    with on_one_thread():
        return bare_scores(predictor.cohorts[None], predictor.risks(times)[0], times)


class _OfOneEvent(Predictor):
    def __init__(self, fitted: Fitted, frame: pd.DataFrame | None) -> None:
        fitted.layout.refuse_scheme("A score of prediction")
        fitted.refuse_history("A risk that is predicted at the start", "Fit the values at entry, and score that model.")
        self._fitted = fitted
        if frame is None:
            sample = fitted.rows_for("Scoring the model's own rows").sample
            self._profiles = own_profiles(sample)
        else:
            outcome = outcome_columns_in(fitted, frame).read(frame, needs_events=False)
            sample = _new_sample(fitted, frame, outcome)
            self._profiles = new_profiles(fitted.layout, frame[sample.kept])
        self._cohort = cohort_of(sample)
        self.cohorts = {None: self._cohort}

    def risks(self, times: np.ndarray) -> list[np.ndarray]:
        start = _start_of(self._cohort)
        warn_of_extrapolation(times, start, self._fitted.solution, self._profiles.follow_up)
        return [_risks(self._fitted.solution, self._fitted.solution.params, self._profiles, times, start)]

    def replicates(self, times: np.ndarray, count: int, seed: int) -> Iterator[Replicate]:
        fitted = self._fitted
        if fitted.selection is not None:
            yield from self._selected_again(fitted.selection, times, count, seed)
            return
        for weights, params in _refits(fitted.sound_rows_for("The bootstrap"), count, seed):
            if params is None:
                yield weights, None
            else:
                params = Params(params.beta, params.theta.reshape(fitted.solution.params.theta.shape), params.extra)
                yield weights, [_risks(fitted.solution, params, self._profiles, times, _start_of(self._cohort))]

    def _selected_again(self, selection: Selection, times: np.ndarray, count: int, seed: int) -> Iterator[Replicate]:
        """Repeat the lasso from all its candidates, and its cross-validation too if that chose the penalty."""
        lasso = selection.lasso
        assert lasso is not None
        penalty = selection.penalty if selection.folds is None else None
        for replicate in range(count):
            resampled = lasso.resampled(seed, replicate)
            weights = np.asarray(resampled.data.weights)
            try:
                descent, point = resampled.chosen_again(penalty)
            except PathEnded:
                yield weights, None
                continue
            offset = self._profiles.offset + point.linear_predictor(lasso.candidates)
            profiles = self._profiles._replace(x=self._profiles.x[:, :0], offset=offset)
            baseline = descent.baseline_of(point)
            yield weights, [_risks(baseline, baseline.params, profiles, times, _start_of(self._cohort))]


class _OfCauses(Predictor):
    def __init__(self, fitted: StateFitted, frame: pd.DataFrame | None) -> None:
        if fitted.has_illness:
            raise DataError(
                "The risks of `fit_illness_death` cannot be scored: an illness between the last visit and death is "
                "never seen, and only the model under test could fill it in. Score its risk of death by `score_risks`."
            )
        self._fitted = fitted
        if frame is None:
            own = fitted.rows_for("Scoring the model's own rows").sample
            sample = own.whole
            law_x = np.asarray(own.data.law_x)
            self._subjects = [own_profiles(of_cause) for of_cause in own.samples.values()]
        else:
            outcome, law_x = read_outcome(fitted, frame)
            sample = _new_sample(fitted.first, frame, outcome)
            law_x = law_x[sample.kept]
            self._subjects = [new_profiles(own.layout, frame[sample.kept]) for own in fitted.transitions.values()]
        cohort = cohort_of(sample)
        self.cohorts = {name: cohort.of_cause(law_x[:, 0], code) for code, name in enumerate(fitted.transitions)}
        self._course = Course(fitted, "incidence", _start_of(cohort), None)

    def risks(self, times: np.ndarray) -> list[np.ndarray]:
        self._course.warn_of_extrapolation(times, self._subjects)
        risks = self._incidences([own.solution.params for own in self._fitted.transitions.values()], times)
        self._course.warn_of_excess()
        return risks

    def replicates(self, times: np.ndarray, count: int, seed: int) -> Iterator[Replicate]:
        training = self._fitted.rows_for("The bootstrap").joint
        law = training.solution.law
        assert isinstance(law, StateLaw)
        for weights, params in _refits(training, count, seed):
            yield weights, None if params is None else self._incidences(law.by_transition(params), times)

    @np.errstate(all="ignore")
    def _incidences(self, params: list[Params], times: np.ndarray) -> list[np.ndarray]:
        incidences = np.empty((len(self._subjects[0].x), len(params), len(times)))
        for rows in self._course.groups(self._subjects, len(times)):
            incidences[rows] = self._course.at([own.take(rows) for own in self._subjects], times, params).value
        return list(incidences.swapaxes(0, 1).clip(0, 1))


def _new_sample(fitted: Fitted, frame: pd.DataFrame, outcome: Outcome) -> Sample:
    """Return the outcomes of new rows, with the weights and the clusters that the fit read, if they have those."""
    layout = fitted.layout
    roles = {}
    for role, name in {"weights": layout.weights, "cluster": layout.shared_by or layout.cluster}.items():
        if name is not None and has_column(frame, name):
            roles[role] = name
        elif name is not None:
            consequence = "each counts once" if role == "weights" else "they are taken to be independent"
            warn(f"The new rows lack the fit's column {name!r}, so {consequence}.", DataWarning)
    # The scores of one cluster are those of its subjects.
    if "cluster" in roles and column(frame, roles["cluster"], "the fit's clusters").nunique() == 1:
        del roles["cluster"]
    was_sampled = fitted.subject_counts is not None and fitted.subject_counts.sampled
    weight_type = "sampling" if was_sampled and "weights" in roles else None
    return read_sample(frame, "1", layout.outcome, roles, weight_type=weight_type, outcome=outcome)


def _start_of(cohort: Cohort) -> float | None:
    """Return the earliest entry, from which the risks count, unless it is time 0."""
    return float(cohort.entry[cohort.weights > 0].min()) or None


@np.errstate(all="ignore")
def _risks(
    solution: Solution, params: Params, profiles: Profiles, times: np.ndarray, start: float | None
) -> np.ndarray:
    shared_times = Times(times, start)
    risks = np.empty((len(profiles.x), len(times)))
    for rows in in_groups(solution, profiles, len(times)):
        risks[rows] = row_curves(solution, profiles.take(rows), params).at("risk", shared_times).linearized.value
    return risks


def _refits(training: Training, count: int, seed: int) -> Iterator[tuple[np.ndarray, Params | None]]:
    """Yield the weights of each replicate of the bootstrap, with its parameters if its fit converged."""
    with gathered_warnings():
        replicates, _ = run_replicates(training, count, seed, None, {})
    data = training.sample.data
    resampler = Resampler(np.asarray(data.weights), None if data.cluster is None else np.asarray(data.cluster), seed)
    for index in range(count):
        weights = resampler(np.array([index]), 1)[0]
        params = jax.tree.map(operator.itemgetter(index), replicates.params)
        yield weights, params if replicates.status[index] == Status.CONVERGED else None
