"""Recognizing rows that are successive spells of one subject, as start-stop rows and repeated events are."""

import numpy as np
import pandas as pd

from jaxmpl.likelihood.observations import Observations

# With fewer rows that enter late, a match between entries and ends may be chance.
_FEWEST_LATE_ENTRIES = 10


def subject_codes(data: Observations) -> np.ndarray | None:
    """Return the codes of the clusters if each cluster is one subject, and otherwise `None`.

    Clusters are taken for subjects if some have several rows, and none has two rows at risk together.
    """
    if data.cluster is None or data.entry is None:
        return None
    cluster = np.asarray(data.cluster)
    entry = np.asarray(data.entry)
    left = np.asarray(data.left)

    order = np.lexsort((left, entry, cluster))
    earlier = order[:-1]
    later = order[1:]
    share_a_cluster = cluster[earlier] == cluster[later]

    # A later spell may begin anywhere in the interval of the event that ended the one before.
    begins_too_soon = entry[later] < left[earlier] * (1 - 1e-9)
    begins_with_an_event_row = (entry[later] == entry[earlier]) & (data.right[earlier] < np.inf)
    overlaps = share_a_cluster & (begins_too_soon | begins_with_an_event_row)
    if share_a_cluster.any() and not overlaps.any():
        return cluster
    return None


def first_spells(subjects: np.ndarray, entry: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return a mask of each subject's earliest row, of those that are marked in `among`."""
    rows = np.flatnonzero(among)
    rows_by_entry = rows[np.argsort(entry[rows], kind="stable")]
    _, first_of_each_subject = np.unique(subjects[rows_by_entry], return_index=True)

    is_first = np.zeros(len(subjects), bool)
    is_first[rows_by_entry[first_of_each_subject]] = True
    return is_first


def look_split(data: Observations) -> bool:
    """Return whether many rows take up where another left off, so that the rows seem to be spells and not subjects."""
    if data.entry is None:
        return False
    entry = np.asarray(data.entry)
    enters_late = entry > entry.min()
    n_late = enters_late.sum()
    if n_late < _FEWEST_LATE_ENTRIES:
        return False

    censoring_times = np.where(np.isinf(data.right), data.left, np.nan)
    continues_previous_row = entry[1:] == censoring_times[:-1]
    if np.sum(continues_previous_row) > n_late / 3:
        return True

    # In any order of the rows, each late start still has an end of its own to follow.
    starts_by_time = pd.Series(entry[enters_late]).value_counts()
    stops_by_time = pd.Series(censoring_times).value_counts()
    stops_by_time = stops_by_time.reindex(starts_by_time.index, fill_value=0)
    return bool((starts_by_time <= stops_by_time).all())
