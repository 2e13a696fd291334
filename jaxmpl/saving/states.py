"""A model of several transitions as data for JSON, and back. Each transition is saved as an ordinary fit is."""

from typing import Any

import numpy as np

from jaxmpl.inference.states.fitted import STRUCTURES, USUAL_OUTCOME_COLUMNS, StateFitted
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.illness_death import TRANSITIONS
from jaxmpl.saving.fits import decode_fit, decode_subject_counts, encode_fit
from jaxmpl.saving.migrations import migrated
from jaxmpl.saving.values import decode, decode_labels, encode

_FIRST_WITH_OUTCOME_COLUMNS = 9


def encode_states(fitted: StateFitted) -> dict[str, Any]:
    """Return a fit as data for JSON. The order of the keys is part of the checksum."""
    return {
        "structure": fitted.structure,
        "names": encode(list(fitted.transitions)),
        "transitions": [encode_fit(transition) for transition in fitted.transitions.values()],
        "covariance": encode(fitted.covariance.tolist()),
        "loglik": encode(fitted.loglik),
        "edf": encode(fitted.edf),
        "converged": fitted.converged,
        "notes": fitted.notes,
        "rows": fitted.n_rows,
        "size": fitted.size._asdict(),
        "outcomes": fitted.outcomes,
        "expected_events": encode(fitted.expected_events),
        "nodes": fitted.nodes,
        "last_visit": fitted.last_visit,
        "outcome_columns": {name: encode(value) for name, value in fitted.outcome_columns.items()},
    }


def decode_states(model: dict[str, Any], version: int) -> StateFitted:
    """Return the fit that `encode_states` encoded. Raise `ValueError` if its parts do not fit together."""
    names = decode_labels(model["names"])
    fits = [decode_fit(migrated(transition, version)) for transition in model["transitions"]]
    n_params = sum(len(fit.solution.covariance) for fit in fits)
    size = decode_subject_counts(model["size"])
    if model["structure"] not in STRUCTURES or size is None or not fits or len(set(names)) != len(fits):
        raise ValueError("the transitions do not make up a model")
    if any(type(fit.solution.law) is not OrdinaryLaw or fit.layout.strata != fits[0].layout.strata for fit in fits):
        raise ValueError("the transitions are not of one model")

    outcome_columns = model["outcome_columns"] if version >= _FIRST_WITH_OUTCOME_COLUMNS else USUAL_OUTCOME_COLUMNS
    fitted = StateFitted(
        structure=model["structure"],
        transitions=dict(zip(names, fits, strict=True)),
        covariance=np.array(decode(model["covariance"]), float).reshape(n_params, n_params),
        loglik=float(decode(model["loglik"])),
        edf=float(decode(model["edf"])),
        converged=bool(model["converged"]),
        notes=[str(note) for note in model["notes"]],
        n_rows=int(model["rows"]),
        size=size,
        outcomes={str(outcome): int(count) for outcome, count in model["outcomes"].items()},
        expected_events=np.array(decode(model["expected_events"]), float).reshape(len(fits)).tolist(),
        nodes=int(model["nodes"]),
        last_visit=float(model["last_visit"]),
        outcome_columns={name: decode(outcome_columns[name]) for name in USUAL_OUTCOME_COLUMNS},
    )
    if fitted.has_illness and tuple(names) != TRANSITIONS:
        raise ValueError("the transitions are not those of illness and death")
    return fitted
