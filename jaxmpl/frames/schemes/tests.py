"""The scenarios of repeated tests that can be wrong: the event lies in some gap between them, or after the last."""

from collections.abc import Hashable
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.outcome import refuse_bad_times
from jaxmpl.frames.schemes.scheme import Scenarios, Scheme
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import require_memory
from jaxmpl.tables.columns import column, numbers
from jaxmpl.tables.rows import refuse_rows


class Results(NamedTuple):
    """There is a row for each subject, with its tests in order of time. A short row repeats its last time.

    Attributes:
        if_free, if_past: The logarithm of each result's chance, before the event and after it. Padding has zeros.
    """

    times: np.ndarray
    is_positive: np.ndarray
    if_free: np.ndarray
    if_past: np.ndarray

    @np.errstate(divide="ignore")
    def scenarios(self, prevalence: float) -> Scenarios:
        """Return one for each gap, then one for no event by the last test, and one for an event before time 0."""
        zero = np.zeros((len(self.times), 1))
        before = np.hstack([zero, np.cumsum(self.if_free, axis=1)])
        after = np.hstack([np.cumsum(self.if_past[:, ::-1], axis=1)[:, ::-1], zero])
        left = np.hstack([zero, self.times])
        right = np.hstack([self.times, zero + np.inf])
        log_weights = np.where(left < right, np.log1p(-prevalence) + before + after, -np.inf)
        prevalent = np.log(prevalence) + after[:, :1]
        return Scenarios(np.c_[left, zero], np.c_[right, zero + np.inf], np.c_[log_weights, prevalent])

    def face_value(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval that ends at each subject's first positive test after time 0."""
        right = np.where(self.is_positive & (self.times > 0), self.times, np.inf).min(axis=1)
        return np.where(self.times < right[:, None], self.times, 0).max(axis=1), right

    def crude_intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the same, but with one stretched to the last positive test of all, which the hazard must reach."""
        left, right = self.face_value()
        latest = np.where(self.is_positive, self.times, 0).max(axis=1)
        if latest.any():
            right[latest.argmax()] = latest.max()
        return left, right

    @property
    def are_perfect(self) -> bool:
        """This is true if every result rules out one of the two states."""
        return not np.any(np.isfinite(self.if_free + self.if_past) & (self.if_free + self.if_past < 0))


def read_results(tests: pd.DataFrame, codes: np.ndarray, time: Hashable, status: np.ndarray, scheme: Scheme) -> Results:
    """Read the tests that have a `status`. Each subject has a code, from zero up, and at least one test."""
    times = numbers(column(tests, time, "`time`"))
    refuse_rows(np.isnan(times), tests.index, f"A result has no time in {time!r}", "Give one, or remove the result.")
    refuse_bad_times(times, time, tests.index)
    sensitivity = _accuracy(tests, scheme.sensitivity, "sensitivity")
    specificity = _accuracy(tests, scheme.specificity, "specificity")
    fault = "`sensitivity` and `specificity` add up to 1 or less"
    reason = "Such a test is no better than a coin. Specificity is the chance of a negative result before the event."
    is_useless = sensitivity + specificity <= 1 + 1e-12
    if is_useless.all():
        raise DataError(f"{fault}. {reason}")
    refuse_rows(is_useless, tests.index, fault, reason)

    counts = np.bincount(codes)
    # Studies with about as many tests share a program.
    shape = (len(counts), int(counts.max() + counts.max() % 2))
    require_memory(200 * shape[0] * shape[1], f"{shape[0]:,} subjects of up to {counts.max():,} tests", "Use fewer.")
    order = np.lexsort((times, codes))
    places = np.arange(len(order)) - (np.cumsum(counts) - counts)[codes[order]]

    def by_subject(values: np.ndarray) -> np.ndarray:
        table = np.zeros(shape, values.dtype)
        table[codes[order], places] = values[order]
        return table

    is_positive = status == 1
    with np.errstate(divide="ignore"):
        if_free = np.log(np.where(is_positive, 1 - specificity, specificity))
        if_past = np.log(np.where(is_positive, sensitivity, 1 - sensitivity))
    return Results(np.maximum.accumulate(by_subject(times), axis=1), *map(by_subject, (is_positive, if_free, if_past)))


def checked_prevalence(prevalence: object) -> float:
    """Return the share, or raise `DataError`."""
    if not (isinstance(prevalence, Real) and 0 <= float(prevalence) < 1):
        raise DataError(f"`prevalence` must be a share, from 0 up to but not including 1; not {prevalence!r}.")
    return float(prevalence)


def _accuracy(tests: pd.DataFrame, given: object, name: str) -> np.ndarray:
    """Return the sensitivity or the specificity of each test."""
    if isinstance(given, Real):
        if not 0 < float(given) <= 1:
            raise DataError(f"`{name}` must be a chance above 0 and at most 1, such as 0.9; not {given!r}.")
        return np.full(len(tests), float(given))
    if not isinstance(given, str):
        raise DataError(f"`{name}` must be one number, or the name of a column that has one for each test.")
    values = numbers(column(tests, given, f"`{name}`"))
    refuse_rows(~((values > 0) & (values <= 1)), tests.index, f"Column {given!r} is not a chance", "Give one up to 1.")
    return values
