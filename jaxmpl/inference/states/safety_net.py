"""Checks of a converged fit of several transitions: for one subject that decides it, and for incidences above 1."""

import numpy as np

from jaxmpl.frames.layout import plain_ratios
from jaxmpl.frames.new_data.profiles import own_profiles
from jaxmpl.frames.states.sample import StateSample, about_transition
from jaxmpl.inference.checks.safety_net import LIMITS_FOR_SEVERAL, ROW_LIMIT, SUSPECT_CHANGE, remote_rows, without_rows
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.row_curves import Times, in_groups, row_curves
from jaxmpl.inference.states.fitted import StateFitted
from jaxmpl.tables.rows import name_rows

# The incidences at a subject's event count as bounded once they add up to this much.
_AT_THE_BOUND = 1 + 1e-6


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
        unit = se if len(rows) == 1 else np.fmax(se, LIMITS_FOR_SEVERAL * refitted.se)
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


@np.errstate(all="ignore")
def excess_of_incidence(fitted: StateFitted) -> list[str]:
    """Return a warning if Fine and Gray's incidences add up to more than 1 by the last time of some of the subjects."""
    sample = fitted.rows_for("The check of the incidences").sample
    data = sample.data
    last_times = np.where(np.isfinite(data.right), data.right, data.left)
    total = np.zeros(len(last_times))
    for name, transition in fitted.transitions.items():
        solution = transition.solution
        profiles = own_profiles(sample.samples[name])
        for rows in in_groups(solution, profiles, points=1):
            curves = row_curves(solution, profiles.take(rows), solution.params)
            total[rows] += curves.at("risk", Times(solution, last_times[rows, None], None)).linearized.value[:, 0]

    is_bounded = (total > _AT_THE_BOUND) & (np.asarray(data.weights) > 0)
    if not is_bounded.any():
        return []
    return [
        f"The incidences of the causes add up to more than 1, and as much as {total[is_bounded].max():.3f}, by the "
        f"events of {name_rows(sample.whole.index[is_bounded])}. Too few subjects are censored late for Fine and "
        "Gray's model to hold for every cause at once, so a bound holds the fit, and its ratios and intervals are not "
        'to be trusted. Use effects_on="hazard", whose incidences always add up.'
    ]
