"""This folder finds what the data cannot determine: columns that are redundant, coefficients that are infinite,
and baselines that have too little to go on."""

from jaxmpl.frames.identifiability.baselines import FEW_EVENTS, refuse_tiny_strata, shape_is_unidentified, small_strata
from jaxmpl.frames.identifiability.collinearity import (
    absorbed_terms,
    columns_of_time_alone,
    name_terms,
    redundant_columns,
    refuse_redundant_columns,
)
from jaxmpl.frames.identifiability.one_sided_levels import one_sided_groups
from jaxmpl.frames.identifiability.separation import reach, runaway_columns, separating_columns

__all__ = [
    "FEW_EVENTS",
    "absorbed_terms",
    "columns_of_time_alone",
    "name_terms",
    "one_sided_groups",
    "reach",
    "redundant_columns",
    "refuse_redundant_columns",
    "refuse_tiny_strata",
    "runaway_columns",
    "separating_columns",
    "shape_is_unidentified",
    "small_strata",
]
