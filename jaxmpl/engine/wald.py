"""Wald tests and intervals for coefficients, as the table that every `summary` returns."""

import math
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxmpl.hazards.families import Family, ratio_name
from jaxmpl.runtime.arrays import as_table
from jaxmpl.runtime.errors import DataError


def normal_quantile(level: Any) -> float:
    """The `z` of a two-sided interval."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise DataError(f"`level` must lie between 0 and 1, such as 0.95; not {level!r}.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


@np.errstate(all="ignore")
def wald_table(terms: Any, coef: Any, se: Any, lower: Any, upper: Any, family: Family) -> Any:
    """From an interval for `coef`. The column of `exp(coef)` is named for what it is in this family."""
    coef, se = np.asarray(coef), np.asarray(se)
    z = coef / se
    p = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
    ratios = {ratio_name(family): np.exp(coef), "lower": np.exp(lower), "upper": np.exp(upper)}
    return as_table({"coef": coef, "se": se, "z": z, "p": p, **ratios}, terms)


def symmetric_table(terms: Any, coef: Any, se: Any, level: float, family: Family) -> Any:
    """`wald_table` with Wald's own interval."""
    coef, reach = np.asarray(coef), normal_quantile(level) * np.asarray(se)
    return wald_table(terms, coef, se, coef - reach, coef + reach, family)
