"""Giving a sample its scenarios, and refusing what a sum over scenarios cannot take."""

import dataclasses
from typing import Any

import numpy as np

from jaxmpl.frames.sample import Sample
from jaxmpl.frames.schemes.scheme import Scheme
from jaxmpl.laws.base import Law
from jaxmpl.runtime.errors import DataError

# These keywords of `fit` are refused, each with what to do instead.
_REFUSED = {
    "frailty": "For rows that are alike in groups, give `cluster`.",
    "cure": "A smooth baseline can level off without one.",
    "history": "Covariates must keep their values at time 0.",
    "firth": "For few events, use fewer terms or a `ridge`.",
}


def refuse_with_scheme(scheme: Scheme, keywords: dict[str, Any]) -> None:
    """Raise `DataError` for a keyword of `fit` that cannot go with the scheme."""
    refused = dict(_REFUSED)
    if scheme.origin_window is not None:
        refused["entry"] = "The time from the origin to the entry would be uncertain too."
    for name, remedy in refused.items():
        if keywords[name] is not None and keywords[name] is not False:
            raise DataError(f"A model with {scheme.name} cannot take `{name}`. {remedy}")
    if isinstance(keywords["family"], Law):
        raise DataError(f"A model with {scheme.name} cannot take the law {type(keywords['family']).__name__}.")


def with_scenarios(sample: Sample, scheme: Scheme, law_x: np.ndarray) -> Sample:
    """Return a sample of crude intervals with the scenarios of its rows."""
    if sample.shapes is not None:
        raise DataError(f"A model with {scheme.name} cannot take `tv`. For a baseline of each level, use `strata`.")
    layout = dataclasses.replace(sample.layout, scheme=scheme)
    return dataclasses.replace(sample, data=sample.data.with_law_x(law_x), layout=layout)
