"""Reading the strata of a fit, from one column or from the combinations of several."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.options import check_strata
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import categories, column_of_levels, level_codes
from jaxmpl.tables.rows import refuse_rows

# The keyword `strata` in its standard form: `None`, a column's name, or a list of at least two names.
StrataOption = str | list[str] | None


def strata_option(strata: StrataOption, frame: pd.DataFrame) -> StrataOption:
    """Return the user's keyword `strata` in its standard form, in which a list has at least two distinct names.

    A tuple is taken for a list, unless it is the name of one of the frame's columns.
    """
    if not isinstance(strata, list | tuple):
        return strata
    if isinstance(strata, tuple) and strata in frame.columns:
        return strata

    for name in strata:
        if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
            raise DataError("`strata` must be the name of a column, or a list of names.")
    names = list(dict.fromkeys(strata))
    if not names:
        return None
    if len(names) == 1:
        return names[0]
    return names


class Strata(NamedTuple):
    """The strata of a fit, each of which has a baseline of its own.

    Attributes:
        option: The column or columns that define them, from `strata_option`.
        levels: The level of each stratum, which for several columns is a tuple. Only levels that occur are strata.
    """

    option: StrataOption
    levels: list[Any]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that define the strata. The list is empty if the fit has no strata."""
        if self.option is None:
            return []
        if isinstance(self.option, list):
            return self.option
        return [self.option]

    @property
    def title(self) -> str | None:
        """The names of the columns as one text, for a heading; or `None` if the fit has no strata."""
        return ", ".join(map(str, self.columns)) or None

    def labels(self) -> list[Hashable]:
        """Return a label for each stratum, for people to read. The levels of several columns are joined by commas."""
        if len(self.columns) <= 1:
            return self.levels
        return [", ".join(map(str, combination)) for combination in self.levels]

    def values_of(self, name: str) -> list[Hashable]:
        """Return the value that one of the columns has in each stratum."""
        if len(self.columns) <= 1:
            return self.levels
        position = self.columns.index(name)
        return [combination[position] for combination in self.levels]

    def levels_of(self, name: str) -> list[Hashable]:
        """Return the distinct values of one of the columns, in the order of the strata."""
        return list(dict.fromkeys(self.values_of(name)))

    def codes(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the code of each new row's stratum. Raise `DataError` for one that the fit never saw."""
        if len(self.columns) == 1:
            return self._codes_in_column(frame, self.columns[0])

        # Whether each row agrees with each stratum, in all of the columns so far.
        matches = np.ones((len(frame), len(self.levels)), bool)
        for name in self.columns:
            levels = self.levels_of(name)
            codes_of_strata = [levels.index(value) for value in self.values_of(name)]
            codes_of_rows = self._codes_in_column(frame, name)
            matches &= codes_of_rows[:, None] == codes_of_strata
        refuse_rows(
            matches.sum(axis=1) == 0,
            frame.index,
            f"The fit never saw the combination of {self.title} that is",
            "Each stratum has a baseline of its own.",
        )
        return matches.argmax(axis=1)

    def _codes_in_column(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        """Return the position of each new row's value among the levels of one column."""
        levels = self.levels_of(name)
        series = column_of_levels(frame, name, "the fit's `strata`", levels)
        return level_codes(series, levels)


def read_strata(option: StrataOption, columns: list[pd.Series]) -> tuple[Strata, np.ndarray | None]:
    """Return the strata that some columns without missing values define, and the code of each row's stratum."""
    if not columns:
        return Strata(option=None, levels=[]), None

    factors = [categories(series) for series in columns]
    if len(factors) == 1:
        levels = factors[0].categories.tolist()
        codes = factors[0].codes
    else:
        combinations, codes = np.unique([factor.codes for factor in factors], axis=1, return_inverse=True)
        values_by_column = []
        for factor, factor_codes in zip(factors, combinations, strict=True):
            values_by_column.append(factor.categories[factor_codes].tolist())
        levels = list(zip(*values_by_column, strict=True))

    check_strata(len(levels))
    return Strata(option=option, levels=levels), codes.ravel()
