"""From the released arguments `family`, `frailty` and `cure` to a law, and the names under which laws are saved."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmpl.hazards.families import checked_family
from jaxmpl.laws.base import Law
from jaxmpl.laws.cure import Cure, CureLaw
from jaxmpl.laws.frailty.law import FrailtyLaw
from jaxmpl.laws.frailty.settings import Frailty, checked_frailty
from jaxmpl.laws.given_event import GivenEventLaw
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.scenarios import ScenarioLaw
from jaxmpl.runtime.errors import DataError

# A file can name these laws and their settings, and no others.
SAVED_AS: dict[str, type[eqx.Module]] = {
    "rows": OrdinaryLaw,
    "frailty rows": FrailtyLaw,
    "frailty": Frailty,
    "cure rows": CureLaw,
    "cure": Cure,
    "scenarios": ScenarioLaw,
    "scenarios given an event": GivenEventLaw,
}


def checked_law(family: Any = "hazards", frailty: object = None, cure: object = False) -> Law:
    """Return the law that the arguments ask for, or raise `DataError`. A `Law` may stand in for `family`."""
    if not (cure is None or isinstance(cure, bool | np.bool_ | Cure)):
        raise DataError(
            "On arrays, `cure` must be true, false or a jaxmpl.Cure. Its covariates are the data's `cure_x`."
        )
    if isinstance(family, Law):
        if cure or frailty is not None:
            raise DataError(f"The law {type(family).__name__} cannot be combined with `frailty` or `cure`.")
        return family
    family = checked_family(family)
    if cure and frailty is not None:
        raise DataError(
            "A model cannot have both `frailty` and `cure`. For a cure model of correlated rows, give `cluster`."
        )
    if cure:
        return CureLaw(family, cure if isinstance(cure, Cure) else Cure())
    if frailty is not None:
        return FrailtyLaw(family, checked_frailty(frailty))
    return OrdinaryLaw(family)
