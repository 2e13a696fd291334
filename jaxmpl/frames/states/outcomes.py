"""Reading what became of each subject: the cause of its event, or the end of its follow-up and whether it died."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.outcome import Outcome, OutcomeColumns, join_if_equal, refuse_bad_times
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import YES_OR_NO, categories, column, numbers, refuse_lists
from jaxmpl.tables.rows import name_rows, refuse_rows

FIRST_STATE = "event_free"
MOST_CAUSES = 20

# An end is far if it is so many times as late as nine in ten of them.
_FAR = 20


class Ending(NamedTuple):
    """These are the times of an illness, with each subject's time of death or of last contact, and which that is."""

    illness: Outcome
    end: np.ndarray
    died: np.ndarray

    def follow_up(self) -> Outcome:
        """Return the outcome of each subject's whole follow-up, in which an illness or a death counts as an event."""
        has_event = self.died | np.isfinite(self.illness.right)
        return self.illness._replace(left=self.end, right=np.where(has_event, self.end, np.inf))


def read_ending(frame: pd.DataFrame, times: OutcomeColumns, end_name: Hashable, died_name: Hashable) -> Ending:
    """Return the checked times of illness and of death. A row that lacks either is marked as missing."""
    illness = times.read(frame)
    end_column = column(frame, end_name, "`end`")
    end = numbers(end_column)
    died = _read_died(column(frame, died_name, "`died`"))
    refuse_bad_times(end, end_name, frame.index)

    _check_ends(end, died, end_name, frame.index)

    was_seen_ill = np.isfinite(illness.right)
    last_visit = np.where(was_seen_ill, illness.right, illness.left)
    join_if_equal(end, last_visit, (end_column, column(frame, times.left, "`left`")))
    refuse_rows(
        end < illness.left,
        frame.index,
        f"The death or the last contact, in {end_name!r}, comes before the last visit, in {times.left!r},",
        "Check both times, and that they are on one scale.",
    )
    refuse_rows(
        end < last_visit,
        frame.index,
        f"The illness is found, in {times.right!r}, after the death or the last contact, in {end_name!r},",
        f"If it was found at death, make the two equal. If it was never found, leave {times.right!r} empty.",
    )
    missing = illness.missing | {repr(end_name): np.isnan(end), repr(died_name): np.isnan(died)}
    return Ending(illness._replace(missing=missing), end, died == 1)


def _check_ends(end: np.ndarray, died: np.ndarray, name: Hashable, index: pd.Index) -> None:
    """Refuse a column that has only the times of death, and warn of a time that is far beyond all the others."""
    is_alive = died == 0
    if np.isnan(end[is_alive]).all():
        fault = f"Column {name!r} is missing for everyone who did not die, as"
        refuse_rows(is_alive, index, fault, "Give them the time of their last contact.")
    known_ends = end[~np.isnan(end)]
    if len(known_ends) == 0:
        return
    is_far = end > _FAR * np.quantile(known_ends, 0.9)
    if is_far.any():
        warn(
            f"Column {name!r} is as much as {known_ends.max():g}, far beyond nearly all the others, in "
            f"{name_rows(index[is_far])}. Check that it is a time on the same scale, and no code.",
            DataWarning,
        )


def refuse_no_time_ill(ending: Ending, index: pd.Index) -> None:
    """Raise `DataError` for a death at the very time of the illness, which the reset clock cannot have."""
    refuse_rows(
        ending.died & (ending.illness.left == ending.end) & np.isfinite(ending.illness.right),
        index,
        "With the clock reset, a death must come some time after the illness, but the two are at one time",
        "If the illness was found at death, make its left end the last visit; or use the forward clock.",
    )


def _read_died(series: pd.Series) -> np.ndarray:
    """Return 1 for a death, 0 for a last contact, and NaN where the column is missing."""
    refuse_lists(series)
    codes, values = pd.factorize(series)
    meanings = [YES_OR_NO.get(str(value).strip().lower(), -1) for value in values]
    died = np.array([*meanings, np.nan], float)[codes]
    fault = f"Column {series.name!r} must be 0/1, true/false or yes/no, but is not"
    refuse_rows(died == -1, series.index, fault, "It says whether `end` is a time of death.")
    return died


def read_causes(
    frame: pd.DataFrame, times: OutcomeColumns, name: Hashable, censored: object
) -> tuple[Outcome, pd.Series]:
    """Return the times of the first event, and its cause, which is missing where it is unknown or there is no event.

    With `time` and no `event`, the rows whose cause is the value `censored` have no event.
    """
    causes = column(frame, name, "`cause`")
    refuse_lists(causes)
    if times.time is not None and times.event is None:
        outcome = _outcome_from_causes(frame, times, causes, censored)
    elif censored is not None:
        raise DataError("`censored` is the value of `cause` that marks no event. It goes with `time`, and no `event`.")
    else:
        outcome = times.read(frame)

    is_missing = np.any(list(outcome.missing.values()), axis=0)
    has_event = np.isfinite(outcome.right) & ~is_missing
    _refuse_causes_without_events(causes, has_event, is_censored=~has_event & ~is_missing)
    return outcome, causes.where(has_event) if causes.dtype.kind == "f" else _as_objects(causes).where(has_event)


def _as_objects(causes: pd.Series) -> pd.Series:
    """Return the causes in a type that can hold a missing value, and leaves whole numbers whole."""
    if isinstance(causes.dtype, pd.CategoricalDtype):
        return causes
    return causes.astype(object)


def _outcome_from_causes(frame: pd.DataFrame, times: OutcomeColumns, causes: pd.Series, censored: object) -> Outcome:
    if censored is None:
        raise DataError("With `time`, give `censored`, the value of `cause` that marks no event; or give `event`.")
    is_censored = (causes.astype(object).where(causes.notna(), None) == censored).to_numpy()
    if not is_censored.any():
        values = ", ".join(map(repr, causes.dropna().unique().tolist()[:6]))
        warn(
            f"Column {causes.name!r} never has the value {censored!r} of `censored`, so every row has an event. "
            f"Its values are {values}.",
            DataWarning,
        )
    has_event = "(has an event)"
    outcome = times._replace(event=has_event).read(frame.assign(**{has_event: ~is_censored}))
    # Here a blank does not even say that there was an event.
    blank = f"{causes.name!r} (for an event whose cause is unknown, give `event` in place of `censored`)"
    return outcome._replace(missing=outcome.missing | {blank: causes.isna().to_numpy()})


def _refuse_causes_without_events(causes: pd.Series, has_event: np.ndarray, is_censored: np.ndarray) -> None:
    """Raise `DataError` if one value is both a cause and a mark of censoring. The rarer use is taken for the fault."""
    codes, values = pd.factorize(causes)
    for code in np.intersect1d(codes[has_event], codes[is_censored]):
        if code < 0:
            continue
        value = values.tolist()[code]
        with_event = has_event & (codes == code)
        without_event = is_censored & (codes == code)
        if with_event.sum() < without_event.sum():
            fault = f"Column {causes.name!r} has {value!r}, which elsewhere marks no event, beside an event"
            refuse_rows(with_event, causes.index, fault, "Give its cause, or leave that empty if it is unknown.")
        fault = f"Column {causes.name!r} has the cause {value!r}, but there is no event,"
        refuse_rows(without_event, causes.index, fault, "Give the time of the event, or leave the cause empty.")


def causes_of_ending(ending: Ending, index: pd.Index) -> tuple[Outcome, pd.Series]:
    """Return the first of illness and death as competing risks, taking an illness that was not found as absent."""
    illness = ending.illness
    was_seen_ill = np.isfinite(illness.right)
    n_unseen = np.count_nonzero(~was_seen_ill & (ending.end > illness.left))
    if n_unseen:
        warn(
            f"{n_unseen:,} subjects were followed beyond their last visit, and are taken to have stayed free of the "
            "illness until death or last contact. If it could have been missed, use `fit_illness_death`.",
            DataWarning,
        )
    left = np.where(was_seen_ill, illness.left, ending.end)
    right = np.where(was_seen_ill, illness.right, np.where(ending.died, ending.end, np.inf))
    codes = np.where(was_seen_ill, 0, np.where(ending.died, 1, -1))
    causes = pd.Series(pd.Categorical.from_codes(codes, ["illness", "death"]), index, name="cause")
    return illness._replace(left=left, right=right), causes


def coded_causes(causes: pd.Series) -> tuple[list[Hashable], np.ndarray]:
    """Return the distinct causes in order, and each row's code among them, which is -1 where its cause is missing."""
    factor = categories(causes)
    names = factor.categories.tolist()
    if not names:
        raise DataError(f"Column {causes.name!r} is missing for every event, so there are no causes to tell apart.")
    if len(names) > MOST_CAUSES:
        raise DataError(f"Column {causes.name!r} has {len(names):,} causes; the limit is {MOST_CAUSES}. Merge some.")
    if FIRST_STATE in names:
        raise DataError(f"Column {causes.name!r} has the cause {FIRST_STATE!r}, which is the name of having none.")
    return names, np.asarray(factor.codes)
