"""Which rows are spells of one subject, as start-stop rows and repeated events are."""

import numpy as np
import pandas as pd

from jaxmpl.likelihood.observations import Observations


def subject_codes(data: Observations) -> np.ndarray | None:
    """The clusters, if some have several rows and none has two at risk together. Each is then one subject."""
    if data.cluster is None or data.entry is None:
        return None
    entry, cluster = np.asarray(data.entry), np.asarray(data.cluster)
    order = np.lexsort((data.left, entry, cluster))
    follows = np.diff(cluster[order]) == 0
    # A later spell may begin anywhere in the interval of the event that ended the one before.
    ends, starts = np.asarray(data.left)[order[:-1]], entry[order[1:]]
    overlaps = (starts < ends * (1 - 1e-9)) | ((starts == entry[order[:-1]]) & (data.right[order[:-1]] < np.inf))
    return cluster if follows.any() and not (follows & overlaps).any() else None


def first_spells(subjects: np.ndarray, entry: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Marks the earliest row of each subject, of those that are marked in `among`."""
    rows = np.flatnonzero(among)
    rows = rows[np.argsort(entry[rows], kind="stable")]
    marks = np.zeros(len(subjects), bool)
    marks[rows[np.unique(subjects[rows], return_index=True)[1]]] = True
    return marks


def look_split(data: Observations) -> bool:
    """Whether many rows take up where another left off, so that the rows seem not to be subjects."""
    if data.entry is None:
        return False
    entry, is_censored = np.asarray(data.entry), np.isinf(data.right)
    ends, is_late = np.where(is_censored, data.left, np.nan), entry > entry.min()
    if is_late.sum() < 10:
        return False
    if np.sum(entry[1:] == ends[:-1]) > is_late.sum() / 3:
        return True
    # In any order of the rows, each late start still has an end of its own to follow.
    starts, stops = (pd.Series(times).value_counts() for times in (entry[is_late], ends))
    return bool((starts <= stops.reindex(starts.index, fill_value=0)).all())
