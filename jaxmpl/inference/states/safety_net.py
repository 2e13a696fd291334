"""Checks of a fit of several transitions: for a subject that decides it, and for what its model can get wrong."""

import numpy as np

from jaxmpl.frames.layout import plain_ratios
from jaxmpl.frames.states.sample import StateSample, about_transition
from jaxmpl.inference.checks.safety_net import ROW_LIMIT, SUSPECT_CHANGE, remote_rows, unit_of_change, without_rows
from jaxmpl.inference.fitted import Training
from jaxmpl.tables.rows import name_rows

# Of the deaths of those who were never seen ill, it is doubted that fewer than this share came while they were well.
_LEAST_SHARE_WELL = 0.1


@np.errstate(all="ignore")
def deciding_subjects(sample: StateSample, joint: Training, influence: np.ndarray) -> list[str]:
    """Return a warning if one subject, or a few, decide a coefficient. Suspects are confirmed by a fit without them.

    `influence` has the change in every parameter for each unit of a subject's weight.
    """
    # Each ratio's transition and term, by its position among all the coefficients.
    names = {}
    trials: list[list[int]] = []
    first_position = 0
    for transition, own in sample.samples.items():
        for position in plain_ratios(own.layout):
            names[first_position + position] = transition, own.layout.names[position]
        first_position += len(own.layout.names)
        trials += [rows for rows in remote_rows(own) if rows not in trials]
    watched = list(names)
    if not watched:
        return []

    data = sample.data
    before = np.asarray(joint.found.params.beta)
    se = np.asarray(joint.found.se)
    weights = np.minimum(data.weights, 1) if data.cluster is None else np.asarray(data.weights)
    changes = weights * np.max(np.abs(influence[:, watched]) / se[watched], axis=1)
    most_influential = [int(np.argmax(changes))]
    if changes.max() > SUSPECT_CHANGE and most_influential not in trials:
        trials.append(most_influential)

    for rows in trials:
        refitted = joint.refit().with_data(without_rows(data, rows)).solve()
        after = np.asarray(refitted.params.beta)
        unit = unit_of_change(len(rows), se, refitted.se)
        distance = np.nan_to_num(np.abs(after - before) / unit)[watched]
        if refitted.converged and distance.max() > ROW_LIMIT:
            position = watched[np.argmax(distance)]
            transition, term = names[position]
            who = "One row decides" if len(rows) == 1 else "A few far values decide"
            message = (
                f"{who} the coefficient of {term!r}: without {name_rows(sample.whole.index[rows])} it would be "
                f"{after[position]:.3g}, not {before[position]:.3g}. Check the values."
            )
            return [about_transition(transition, message)]
    return []


def deaths_explained_away(sample: StateSample, chances_of_events: np.ndarray) -> list[str]:
    """Return a warning if an illness-death model puts nearly every death down to an illness that was not seen."""
    weights = np.asarray(sample.data.weights)
    _, deaths_well, _ = weights @ chances_of_events
    never_seen_ill = weights @ sample.crude["death_well"].events
    if not deaths_well < _LEAST_SHARE_WELL * never_seen_ill:
        return []
    return [
        "The fit puts nearly every death of someone who was never seen ill down to an unseen illness. The data can "
        "hardly tell a death while well from an illness that kills before the next visit, least of all with the clock "
        "reset. Unless that is plausible, give 'death_ill' a constant hazard, or use the forward clock."
    ]


def excess_of_incidence(sample: StateSample, excess: np.ndarray) -> list[str]:
    """Return a warning if the incidences add up to more than 1 by the last times of some subjects."""
    if not np.any(excess > 0):
        return []
    return [
        f"The incidences of the causes add up to more than 1, and as much as {1 + excess.max():.3f}, by the events of "
        f"{name_rows(sample.whole.index[excess > 0])}. Fine and Gray's model cannot be true of subjects like those, so "
        'its intervals may be too narrow. With effects_on="hazard" the incidences always add up.'
    ]
