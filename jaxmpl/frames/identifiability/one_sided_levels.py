"""Finding levels of factors whose rows all point one way, so that their likeliest risk is zero or infinite.

A level with no events is likeliest at a risk of zero. A level whose events all came before the first visit is
likeliest at an infinite risk.
"""

import itertools
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.column_values import ColumnValues
from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.formula import columns_of, declared_factors
from jaxmpl.likelihood.observations import Observations

# For each set of factors and each fault, no more groups than this are looked into.
_MOST_GROUPS = 5


def one_sided_groups(
    data: Observations, covariates: Covariates, columns: dict[str, ColumnValues]
) -> Iterator[tuple[str, np.ndarray]]:
    """Find each level, or combination of levels, whose risk the model can send to zero or to infinity by itself.

    They are found under any contrasts, and a reference level is found too.

    Yields:
        A sentence that describes the group, and a mask of the columns of `data.x` that move its risk.
    """
    x = np.asarray(data.x)
    is_used = np.asarray(data.weights) > 0
    entry = 0 if data.entry is None else data.entry
    has_event = np.isfinite(data.right)
    was_seen_free_of_event = np.asarray(data.left > entry)

    # Plain numeric columns form groups only by having two values. If both occur among these rows, both are cleared.
    if covariates.recipe is None and _every_column_varies(x, is_used & has_event & was_seen_free_of_event):
        return

    # A group has a fault unless one of its rows clears it.
    clearing_rows = {
        "has no events": has_event,
        "has only events before the first visit": was_seen_free_of_event,
    }
    for names in _crossed_factors(covariates, columns):
        group_of_row = _group_codes([columns[name] for name in names])
        has_rows = np.bincount(group_of_row, is_used) > 0
        for fault, clears in clearing_rows.items():
            is_cleared = np.bincount(group_of_row, is_used & clears) > 0
            for group in np.flatnonzero(has_rows & ~is_cleared)[:_MOST_GROUPS]:
                is_member = group_of_row == group
                strata = None if data.strata is None else np.asarray(data.strata)[is_used]
                moving_columns = _columns_that_single_out(is_member[is_used], x[is_used], strata)
                if moving_columns.any():
                    levels = _describe_levels(names, columns, row=int(np.argmax(is_member)))
                    yield f"The level {levels} {fault}.", moving_columns


def _every_column_varies(x: np.ndarray, is_chosen: np.ndarray) -> bool:
    """Return whether each column has at least two values among the chosen rows."""
    columns = x.T.take(np.flatnonzero(is_chosen), axis=1)
    return columns.size > 0 and bool((columns != columns[:, :1]).any(axis=1).all())


def _crossed_factors(covariates: Covariates, columns: dict[str, ColumnValues]) -> list[tuple[str, ...]]:
    """Return the sets of columns whose levels form groups: each factor alone, then two or three that share a term.

    A column of two numbers is as good as a factor.
    """
    terms = list(covariates.parsed_terms().values())
    factor_columns = {*covariates.levels, *declared_factors(terms, columns)}
    for name, values in columns.items():
        if name not in factor_columns and _has_two_values(values):
            factor_columns.add(name)

    single_factors = [(name,) for name in columns if name in factor_columns]
    combinations: list[tuple[str, ...]] = []
    for term in terms:
        term_columns = [name for factor in term.factors for name in columns_of(factor, columns)]
        term_factors = [name for name in dict.fromkeys(term_columns) if name in factor_columns]
        for size in (2, 3):
            combinations.extend(itertools.combinations(term_factors, size))
    return [*single_factors, *dict.fromkeys(combinations)]


def _has_two_values(values: np.ndarray) -> bool:
    """Return whether a column has at most two values. The first rows rule most columns out cheaply."""
    if len(np.unique(values[:100])) > 2:
        return False
    return bool(((values == values.min()) | (values == values.max())).all())


def _group_codes(factors: list[ColumnValues]) -> np.ndarray:
    """Return a code for each row's combination of levels. The codes follow the order of the levels."""
    groups, _ = pd.factorize(factors[0], sort=True)
    for factor in factors[1:]:
        codes, _ = pd.factorize(factor, sort=True)
        groups, _ = pd.factorize(groups * len(codes) + codes, sort=True)
    return groups


def _columns_that_single_out(is_member: np.ndarray, x: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """Return a mask of the columns that combine to tell a group's members from the rest of their stratum.

    It is all false if no combination does, since the model then cannot move the risk of that group alone.
    """
    if strata is None:
        strata = np.zeros(len(x))
    table = pd.DataFrame(np.c_[is_member, x])
    centred = (table - table.groupby(strata).transform("mean")).to_numpy()
    indicator = centred[:, 0]
    columns = centred[:, 1:] / np.linalg.norm(centred[:, 1:], axis=0)

    multipliers = np.linalg.lstsq(columns, indicator)[0]
    length = np.linalg.norm(indicator)
    varies_within_strata = length > 1e-9
    is_reproduced = np.linalg.norm(columns @ multipliers - indicator) < 1e-7 * length
    return (np.abs(multipliers) > 1e-6 * length) & varies_within_strata & is_reproduced


def _describe_levels(names: tuple[str, ...], columns: dict[str, ColumnValues], row: int) -> str:
    """Return the levels that one row has, as in `'b' of 'arm' with 2 of 'site'`."""
    descriptions = []
    for name in names:
        # Going through a list gives Python's own numbers, which print without their type.
        level = columns[name][[row]].tolist()[0]
        descriptions.append(f"{_spell_level(level)} of {name!r}")
    return " with ".join(descriptions)


def _spell_level(level: Hashable) -> str:
    if isinstance(level, float):
        return f"{level:g}"
    return repr(level)
