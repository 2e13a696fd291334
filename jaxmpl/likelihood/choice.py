"""From the options `family`, `frailty` and `cure` to a model, and whether it suits the data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.cure import CURE, Cure, CureModel
from jaxmpl.likelihood.families import checked_family
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel, checked_frailty
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.runtime.errors import DataError


def checked_model(family: Any, frailty: Any = None, cure: Any = False) -> RowModel:
    """Raise `DataError` for an option that is not valid."""
    family = checked_family(family)
    if not (cure is None or isinstance(cure, bool | np.bool_ | Cure)):
        raise DataError(
            "On arrays, `cure` must be true, false or a jaxmpl.Cure. Its covariates are the data's `cure_x`."
        )
    if not cure:
        return RowModel(family) if frailty is None else FrailtyModel(family, checked_frailty(frailty))
    if frailty is not None:
        raise DataError(
            "A model cannot have both `frailty` and `cure`. For a cure model of correlated rows, give `cluster`."
        )
    return CureModel(family, cure if isinstance(cure, Cure) else Cure())


def check_suits(model: RowModel, data: Observations) -> None:
    """Raise `DataError` if the data lack what the model needs, or have what it would ignore."""
    if isinstance(model, FrailtyModel) and data.cluster is None:
        raise DataError("A `frailty` is shared within clusters, so the observations need `cluster` codes.")
    if data.cure_x is not None and not isinstance(model, CureModel):
        raise DataError("The observations have `cure_x`, which only a cure model uses. Give `cure=True`.")


def added_sizes(model: RowModel, data: Observations) -> dict[str, int]:
    """The length of each vector in `Params.extra`."""
    if isinstance(model, CureModel):
        return {CURE: 1 if data.cure_x is None else 1 + data.cure_x.shape[-1]}
    return {FRAILTY: 1} if isinstance(model, FrailtyModel) else {}


def invalid_rows(model: RowModel, rows: Rows) -> Bool[Array, " rows"]:
    """The impossible rows, and those that a settled model rules out."""
    if isinstance(model, CureModel):
        horizon = model.cure.horizon
        after = (rows.exact & (rows.left > horizon)) | (rows.interval & (rows.left >= horizon))
        return rows.impossible | (after & (rows.weights > 0))
    if isinstance(model, FrailtyModel) and rows.cluster is not None:
        return rows.impossible | (rows.cluster < 0) | (rows.cluster >= len(rows.cluster))
    return rows.impossible
