"""This module gives the columns `end` and `died`, for a table of visits or of dates that also tells of deaths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import YES_OR_NO, column, refuse_lists

DEATH_COLUMNS = ("end", "died")


class VitalStatus(NamedTuple):
    """A `VitalStatus` says when each subject was known to be alive or dead, counting from the subject's origin.

    A time that is not known is NaN.

    Attributes:
        died: Whether the subject has a death on record. Its time is still unknown if the origin is.
        death: The time of death.
        last_visit: The time of the last visit that had a result.
        last_contact: Any other time at which the subject was last known to be alive.
    """

    died: np.ndarray
    death: np.ndarray
    last_visit: np.ndarray
    last_contact: np.ndarray

    def end(self) -> np.ndarray:
        """Return the time of death, or for the others the last time at which they were known to be alive."""
        last_alive = np.fmax(self.last_visit, self.last_contact)
        return np.where(self.died, self.death, last_alive)

    def check_order(self, death_name: object, refuse: Callable[[np.ndarray, str, str], None]) -> None:
        """Refuse any death that comes before the origin, a visit or the last contact.

        `refuse` takes the subjects at fault, the fault and the remedy. It names them, as rows or by their ids.
        """
        fault = f"The death in column {death_name!r} is before"
        refuse(self.death < 0, f"{fault} the origin", "Correct one of the two.")
        refuse(self.death < self.last_visit, f"{fault} the last visit", "Correct one of the two.")
        refuse(self.death < self.last_contact, f"{fault} the last contact", "Correct one of the two.")


def vital_columns(
    frame: pd.DataFrame, death: str | None, last_contact: str | None, subject_codes: np.ndarray
) -> list[pd.Series]:
    """Return the columns of deaths and of last contacts, or no columns if the user named no `death`.

    Without a `last_contact`, the second column is empty. `subject_codes` says whose each row is.
    """
    if death is None:
        if last_contact is not None:
            raise DataError("`last_contact` needs `death`, the column that says when each subject died.")
        return []

    deaths = column(frame, death, "`death`")
    if _looks_like_a_flag(deaths, subject_codes):
        raise DataError(
            f"Column {deaths.name!r} seems to say whether each subject died, but `death` must say when. "
            "Give the time or the date of death, and leave it empty for those who are not known to have died."
        )
    if last_contact is None:
        return [deaths, pd.Series(np.nan, index=frame.index)]

    contacts = column(frame, last_contact, "`last_contact`")
    if _looks_like_a_flag(contacts, subject_codes):
        raise DataError(
            f"Column {contacts.name!r} seems to hold yes or no, but `last_contact` must say when each subject was "
            "last known to be alive."
        )
    return [deaths, contacts]


def _looks_like_a_flag(series: pd.Series, subject_codes: np.ndarray) -> bool:
    """Return whether the column holds nothing but 0 and 1, true and false, or yes and no."""
    refuse_lists(series)
    is_filled = series.notna().to_numpy()
    words = {str(value).strip().lower() for value in series[is_filled].unique()}
    if not words or not words.issubset(YES_OR_NO):
        return False
    # In a small table, the only death may well have come at time 1.
    is_one_subject = len(np.unique(subject_codes[is_filled])) == 1
    return not (is_one_subject and words <= {"1", "1.0"})
