"""What a frailty or a cure adds to a saved model. The clusters' labels and frailties are not saved: they are data."""

from typing import Any

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.formulas.susceptibility import Susceptibility
from jaxmpl.frames.layout import Layout
from jaxmpl.inference.fitted import Cured, Fitted
from jaxmpl.inference.mixtures.profile import VarianceProfile
from jaxmpl.likelihood.cure import CURE, Cure, CureModel
from jaxmpl.likelihood.frailty.model import FRAILTY, Frailty, FrailtyModel
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.saving.covariates import decode_covariates, encode_covariates
from jaxmpl.saving.values import decode, decode_labels, encode


def encode_frailty(fitted: Fitted) -> dict[str, Any] | None:
    """With the test and the 95% interval of its variance, which could not be worked out again."""
    if (profile := fitted.profile) is None:
        return None
    figures = {"column": fitted.layout.frailty, "statistic": profile.statistic, "interval": list(profile.limits())}
    return {name: encode(value) for name, value in figures.items()}


def decode_frailty(saved: dict[str, Any] | None) -> tuple[Any, VarianceProfile | None]:
    """The column, and the figures."""
    if saved is None:
        return None, None
    lower, upper = map(float, decode(saved["interval"]))
    profile = VarianceProfile(None, abs(float(decode(saved["statistic"]))), {0.95: (lower, upper)})
    return decode_labels([saved["column"]])[0], profile


def encode_cure(fitted: Fitted) -> dict[str, Any] | None:
    """Raises `DataError` for a formula that may not be saved."""
    if (terms := fitted.layout.cure) is None or fitted.cured is None:
        return None
    figures = {"formula": terms.formula, "center": terms.center, **fitted.cured._asdict()}
    return {name: encode(value) for name, value in figures.items()} | {
        "covariates": encode_covariates(terms.covariates)
    }


def decode_cure(saved: dict[str, Any] | None) -> tuple[Susceptibility | None, Cured | None]:
    """The terms, and the figures."""
    if saved is None:
        return None, None
    covariates = decode_covariates(saved["covariates"])
    center, gradient = (np.array(decode(saved[name]), float) for name in ("center", "gradient"))
    count = len(covariates.names)
    cured = Cured(bool(saved["plateau"]), float(decode(saved["share"])), gradient.reshape(count + 1))
    return Susceptibility(str(saved["formula"]), covariates, center.reshape(count)), cured


def check_mixture(layout: Layout, solution: Solution) -> None:
    """Raise `ValueError` unless the solution is of the kind that the layout says."""
    model, sizes = solution.row_model, {name: len(value) for name, value in solution.params.extra.items()}
    shared = isinstance(model, FrailtyModel) and isinstance(model.frailty, Frailty) and layout.clusters is not None
    cured = isinstance(model, CureModel) and isinstance(model.cure, Cure) and model.cure.horizon > 0
    wanted = {} if layout.frailty is None else {FRAILTY: 1}
    wanted |= {} if layout.cure is None else {CURE: len(layout.cure.names)}
    if (
        sizes != wanted
        or (shared, cured) != (FRAILTY in wanted, CURE in wanted)
        or (type(model) is RowModel) == bool(wanted)
    ):
        raise ValueError("the frailty or the cure does not fit the solution")
