"""The scenarios of right truncation, and of an origin that is known only to lie in a window."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.outcome import Outcome, join_if_equal, refuse_bad_times
from jaxmpl.frames.schemes.scheme import Scenarios, Scheme, as_law_x
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column, numbers
from jaxmpl.tables.rows import refuse_rows

# The quadrature over a window has two panels of so many nodes.
NODES = 12


class Windows(NamedTuple):
    """These are the rows' times, all on one clock. Each origin lies between `first` and `last`, if those are given."""

    left: np.ndarray
    right: np.ndarray
    first: np.ndarray | None
    last: np.ndarray | None
    truncation: np.ndarray | None

    def take(self, rows: np.ndarray | slice) -> "Windows":
        """Return some of the rows."""
        return Windows._make(None if times is None else times[rows] for times in self)

    def longest(self) -> np.ndarray:
        """Return the longest time since its origin that each row could have had, and been seen."""
        assert self.truncation is not None
        return self.truncation - (0 if self.first is None else self.first)

    def law_x(self, nodes: int = NODES) -> np.ndarray:
        """Return the scenarios of each event, and the conditions that it came by any truncation time."""
        parts = [self._scenarios(self.left, self.right, nodes)]
        if self.truncation is not None:
            start = np.zeros_like(self.left) if self.first is None else self.first
            parts.append(self._scenarios(start, self.truncation, nodes))
        return as_law_x(*parts)

    def _scenarios(self, left: np.ndarray, right: np.ndarray, nodes: int) -> Scenarios:
        if self.first is None or self.last is None:
            return Scenarios(left[:, None], right[:, None], np.zeros((len(left), 1)))
        return _over_origins(self.first[:, None], self.last[:, None], left[:, None], right[:, None], nodes)


def scenario_counts(scheme: Scheme, nodes: int = NODES) -> tuple[int, int]:
    """Return the law's `n_scenarios` and `n_conditions`."""
    count = 1 if scheme.origin_window is None else 2 * nodes
    return count, 0 if scheme.truncation is None else count


def checked_window(origin_window: object) -> tuple[Hashable, Hashable] | None:
    """Return the names of the two columns, or raise `DataError`."""
    if origin_window is None:
        return None
    if not isinstance(origin_window, tuple | list) or len(origin_window) != 2:
        raise DataError(f"`origin_window` must name two columns, the earliest and the latest; not {origin_window!r}.")
    return origin_window[0], origin_window[1]


def read_windows(frame: pd.DataFrame, outcome: Outcome, scheme: Scheme) -> tuple[Windows, Outcome]:
    """Return the checked times of a frame, and a crude outcome on the time since the origin."""
    missing = dict(outcome.missing)

    def read(name: Hashable, role: str) -> np.ndarray:
        series = column(frame, name, role)
        times = numbers(series)
        missing[repr(name)] = np.isnan(times)
        join_if_equal(times, outcome.right, (series, series))
        return times

    windows = Windows(outcome.left, outcome.right, None, None, None)
    if scheme.truncation is not None:
        truncation = read(scheme.truncation, "`truncation`")
        has_times = ~np.any(list(missing.values()), axis=0)
        refuse_rows(
            has_times & (outcome.right > truncation),
            frame.index,
            f"The event is, or may be, after the time in {scheme.truncation!r}",
            "A row is seen only if its event came by then, so none is right censored. Both must be on one clock.",
        )
        windows = windows._replace(truncation=truncation)
    if scheme.origin_window is None:
        return windows, outcome._replace(missing=missing)

    first, last = (read(name, "`origin_window`") for name in scheme.origin_window)
    windows = windows._replace(first=first, last=last)
    _check_origins(first, last, outcome.right, scheme.origin_window, frame.index)
    left = np.maximum(outcome.left - np.where(np.isinf(outcome.right), first, (first + last) / 2), 0)
    return windows, Outcome(left, outcome.right - first, None, missing, early=left == 0)


def _check_origins(
    first: np.ndarray, last: np.ndarray, right: np.ndarray, names: tuple[Hashable, Hashable], index: pd.Index
) -> None:
    refuse_bad_times(first, names[0], index)
    refuse_bad_times(last, names[1], index)
    refuse_rows(first > last, index, f"Column {names[0]!r} is greater than {names[1]!r}", "They may be swapped.")
    refuse_rows(
        right <= first,
        index,
        f"The event is no later than the earliest origin, in {names[0]!r},",
        "Its times must be on the window's clock, and not count from the origin. A whole day is an interval.",
    )


@np.errstate(divide="ignore", invalid="ignore")
def _over_origins(first: np.ndarray, last: np.ndarray, left: np.ndarray, right: np.ndarray, nodes: int) -> Scenarios:
    """Return a quadrature for the chance of an event in `(left, right]`, if the origin is uniform on its window.

    The two windows can change places in that double integral. So the nodes run over the narrower, and each scenario is
    an interval as long as the wider. One panel has the intervals that are cut short at zero, and one has the others.
    """
    of_origin = last - first
    of_event = right - left
    narrow = np.minimum(of_origin, of_event)
    wide = np.maximum(of_origin, of_event)
    shortest = left - last
    # An exact event has a density, and an interval a chance.
    total_weight = np.where(of_origin > 0, np.where(of_event > 0, narrow, 1) / of_origin, 1)

    below_zero = np.clip(-shortest, 0, narrow)
    starts, whole_weights = _panel(np.maximum(shortest, 0), narrow - below_zero, nodes)
    whole_share = np.where(narrow > 0, 1 - below_zero / narrow, shortest >= 0)

    cut_width = below_zero - np.clip(-shortest - wide, 0, below_zero)
    ends, cut_weights = _panel(np.maximum(shortest + wide, 0), cut_width, nodes)
    cut_share = np.where(narrow > 0, cut_width / narrow, shortest < 0)

    weights = total_weight * np.hstack([whole_share * whole_weights, cut_share * cut_weights])
    return Scenarios(np.hstack([starts, 0 * starts]), np.hstack([starts + wide, ends]), np.log(weights))


def _panel(start: np.ndarray, width: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss's nodes, and weights that add up to 1. Near time 0, where a hazard may be infinite, they crowd."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    places = (1 + points) / 2
    power = np.where(start < width / 10, 2, 1)
    return start + width * places**power, weights / 2 * power * places ** (power - 1)
