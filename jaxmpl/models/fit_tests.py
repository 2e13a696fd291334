"""The function `fit_tests`, which fits a model to the results of repeated tests that can be wrong."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.formula import parse, used_columns
from jaxmpl.frames.sample import Sample, Visits
from jaxmpl.frames.schemes.samples import refuse_with_scheme, with_scenarios
from jaxmpl.frames.schemes.scheme import Scenarios, Scheme, as_law_x
from jaxmpl.frames.schemes.tests import checked_prevalence, read_results
from jaxmpl.frames.strata import Strata, strata_option
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.models.fit import specification_of
from jaxmpl.models.model import Model
from jaxmpl.models.specification import Specification
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import check_ids, column
from jaxmpl.tables.dates import read_status, refuse_taken
from jaxmpl.tables.libraries import as_frame, without_blanks
from jaxmpl.tables.rows import name_rows, refuse_subjects

# The tests take the place of these keywords of `fit`.
_OF_OUTCOME = ("left", "right", "event", "event_value", "no_event_code", "entry", "truncation", "origin_window")


def fit_tests(
    visits: Any,
    formula: str,
    id: str = "id",
    time: str = "time",
    status: str = "status",
    *,
    sensitivity: float | str,
    specificity: float | str,
    prevalence: float = 0.0,
    status_values: tuple[object, ...] | None = None,
    **options: Any,
) -> Model:
    """Fit the time to an event that is known only through tests, any of which may be wrong.

    Tests err independently, given whether the event has happened. Their accuracy is taken as known. If both figures are
    1 and `prevalence` is 0, the result is that of `fit` on the intervals.

    Args:
        visits: A table with a row for each test, in any order.
        formula: As in `fit`. Its columns must not change within a subject, and may be filled in only once.
        id: The column that names the subject.
        time: The column of the tests' times, as numbers from time 0. For dates, see `visit_times`.
        status: The result: 1/0, true/false, yes/no or positive/negative. A test with none was missed.
        sensitivity: The chance of a positive result after the event; or a column, with that of each test.
        specificity: The chance of a negative result before the event; or a column.
        prevalence: The share of the subjects who had had the event before time 0. The model is of the others.
        status_values: As in `intervals_from_visits`.
        options: Other keywords of `fit`, such as `distribution`, `family`, `strata`, `weights` or `cluster`.

    Raises:
        DataError: If the two figures add up to 1 or less, or if a subject's results are impossible with them.
    """
    for name in options.keys() & _OF_OUTCOME:
        raise DataError(f"`fit_tests` cannot take `{name}`. It reads the outcome from the tests, from time 0 on.")
    scheme = Scheme(sensitivity=sensitivity, specificity=specificity, prevalence=checked_prevalence(prevalence))
    specification = specification_of(formula, options)
    refuse_with_scheme(scheme, specification.keywords)

    frame = as_frame(visits)
    statuses = read_status(column(frame, status, "`status`"), status_values)
    has_result = statuses >= 0
    codes, ids = _tested_subjects(column(frame, id, "`id`"), has_result)
    results = read_results(frame[has_result], codes[has_result], time, statuses[has_result], scheme)
    scenarios = results.scenarios(scheme.prevalence)
    refuse_subjects(
        ids[np.isinf(scenarios.log_weights).all(axis=1)],
        "The results are impossible",
        "A negative after a positive needs an imperfect test, and a positive at time 0 needs a `prevalence` or a "
        "`specificity` below 1.",
    )

    subjects = _by_subject(frame, _columns_read(frame, specification), codes, ids)
    refuse_taken(subjects, ["left", "right"])
    if results.are_perfect and not scheme.prevalence:
        subjects["left"], subjects["right"] = results.face_value()
    else:
        subjects["left"], subjects["right"] = results.crude_intervals()
        specification = _OfTests(specification, scheme, scenarios)
    return Model(specification.fitted(subjects))


class _OfTests(Specification):
    """This reads a table of subjects with crude intervals, and gives each the scenarios of its tests."""

    def __init__(self, plain: Specification, scheme: Scheme, scenarios: Scenarios) -> None:
        super().__init__(plain.formula, plain.keywords)
        self.options = self.options._replace(law=ScenarioLaw(self.options.law.family, scenarios.left.shape[1]))
        self._tests = scheme
        self._law_x = as_law_x(scenarios)

    def read(self, frame: pd.DataFrame, visits: Visits | None = None, for_lasso: bool = False) -> Sample:
        sample = super().read(frame)
        return with_scenarios(sample, self._tests, self._law_x[sample.kept])


def _tested_subjects(id_column: pd.Series, has_result: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Return the code of each row's subject, and the ids. A subject with no result is left out, with the code -1."""
    if not has_result.any():
        raise DataError("No test has a result.")
    check_ids(id_column)
    codes, ids = pd.factorize(id_column, sort=True)
    is_tested = np.bincount(codes, has_result) > 0
    if not is_tested.all():
        warn(f"Dropped those with no result at any visit: {name_rows(ids[~is_tested], 'subject')}.", DataWarning)
    return np.where(is_tested, np.cumsum(is_tested) - 1, -1)[codes], ids[is_tested]


def _columns_read(frame: pd.DataFrame, specification: Specification) -> list[Hashable]:
    keywords = specification.keywords
    strata = Strata(strata_option(keywords["strata"], frame), levels=[]).columns
    roles = [keywords[role] for role in ("cluster", "weights", "offset") if keywords[role] is not None]
    return list(dict.fromkeys([*used_columns(parse(specification.formula), frame, None), *strata, *roles]))


def _by_subject(frame: pd.DataFrame, names: list[Hashable], codes: np.ndarray, ids: pd.Index) -> pd.DataFrame:
    """Return each subject's one value in each of these columns, or raise `DataError` if it has several."""
    is_used = codes >= 0
    subjects = pd.DataFrame(index=ids)
    subjects.attrs = frame.attrs
    for name in names:
        by_subject = without_blanks(column(frame, name, "`fit_tests`"))[is_used].groupby(codes[is_used])
        has_several = by_subject.nunique().to_numpy() > 1
        refuse_subjects(ids[has_several], f"Column {name!r} changes", "Give each subject its value at time 0.")
        subjects[name] = by_subject.first().set_axis(ids)
    return subjects
