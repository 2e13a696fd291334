"""Strata, from one column or from the combinations of several. A level of several is a tuple."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.options import check_strata
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import categories, column_of_levels, level_codes
from jaxmpl.tables.rows import refuse_rows


def strata_option(strata: Any, frame: pd.DataFrame) -> Any:
    """`None`, a column's name, or a list of at least two."""
    if not (isinstance(strata, list) or (isinstance(strata, tuple) and strata not in frame.columns)):
        return strata
    if any(not pd.api.types.is_hashable(name) or isinstance(name, pd.Series) for name in strata):
        raise DataError("`strata` must be the name of a column, or a list of names.")
    names = list(dict.fromkeys(strata))
    return names if len(names) > 1 else next(iter(names), None)


class Strata(NamedTuple):
    """`option` is from `strata_option`. Only the `levels` that occur are strata."""

    option: Any
    levels: list[Any]

    @property
    def columns(self) -> list[Any]:
        return self.option if isinstance(self.option, list) else [] if self.option is None else [self.option]

    @property
    def title(self) -> str | None:
        return ", ".join(map(str, self.columns)) or None

    def labels(self) -> list[Any]:
        """For people to read."""
        return [", ".join(map(str, level)) for level in self.levels] if len(self.columns) > 1 else self.levels

    def values_of(self, name: Any) -> list[Any]:
        """One of the columns, in each stratum."""
        return [level[self.columns.index(name)] for level in self.levels] if len(self.columns) > 1 else self.levels

    def levels_of(self, name: Any) -> list[Any]:
        return list(dict.fromkeys(self.values_of(name)))

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """The stratum of each new row."""
        matches = np.ones((len(frame), len(self.levels)), bool)
        for name in self.columns:
            own = self.levels_of(name)
            found = level_codes(column_of_levels(frame, name, "the fit's `strata`", own), own)
            if len(self.columns) == 1:
                return found
            matches &= found[:, None] == list(map(own.index, self.values_of(name)))
        fault = f"The fit never saw the combination of {self.title} that is"
        refuse_rows(matches.sum(axis=1) == 0, frame.index, fault, "Each stratum has a baseline of its own.")
        return matches.argmax(axis=1)


def read_strata(option: Any, columns: list[pd.Series]) -> tuple[Strata, np.ndarray | None]:
    """The strata of complete rows, and each row's code."""
    factors = [categories(series) for series in columns]
    if not factors:
        return Strata(None, []), None
    if len(factors) == 1:
        levels, codes = factors[0].categories.tolist(), factors[0].codes
    else:
        found, codes = np.unique([factor.codes for factor in factors], axis=1, return_inverse=True)
        levels = list(zip(*(f.categories[own].tolist() for f, own in zip(factors, found, strict=True)), strict=True))
    check_strata(len(levels))
    return Strata(option, levels), codes.ravel()
