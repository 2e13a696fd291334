"""What the data cannot determine: redundant columns, infinite coefficients, the hazard's shape, tiny strata."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.formula import columns_of, declared_factors
from jaxmpl.likelihood.history import periods
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError

# A column is redundant if others explain all but this share of its standard deviation.
_REDUNDANT = 1e-6

# Each stratum's baseline uses up about two events. In simulations, that inflates the coefficients by about
# 0.8 / (events a stratum): these counts are where it passes 7%, and 25%. With a few strata it is lost in the noise.
FEW_EVENTS, _TOO_FEW_EVENTS, _MANY_STRATA = 12, 3.5, 5

_MOST_GROUPS = 5


def refuse_redundant_columns(
    x: np.ndarray, strata: np.ndarray | None, names: list[str], level: str = "the baseline"
) -> None:
    """Raise `DataError` for a column that is constant within strata, or that earlier columns determine."""
    if not names:
        return
    firsts = np.zeros(1, int)
    if strata is not None:
        _, first, groups = np.unique(strata, return_index=True, return_inverse=True)
        firsts = first[groups]
    # Subtracting each stratum's first row removes the baseline's part, and leaves a constant exactly zero.
    spread = np.subtract(x, x[firsts], order="F")
    size = np.maximum(spread.max(axis=0), -spread.min(axis=0))
    constant = size <= 1e-13 * np.abs(x[firsts]).max(axis=0)
    if constant.any():
        where = "in the rows used" if strata is None else "within each stratum"
        message = f"{name_terms(names, constant)} constant {where}, so {level} absorbs it. Remove it."
        raise DataError(message, status="CONSTANT_COLUMN")
    spread /= size
    products = spread.T @ spread
    lengths = np.sqrt(np.diagonal(products))
    # Products square the rounding error, so they can clear a design but not convict one. They are far quicker than QR.
    if np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0] > _REDUNDANT:
        return
    triangle = np.zeros((len(names), len(names)))
    triangle[: len(x)] = np.linalg.qr(spread / lengths, mode="r")
    for j in np.flatnonzero(np.abs(np.diagonal(triangle)) < _REDUNDANT)[:1]:
        shares = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
        others = ", ".join(repr(names[i]) for i in np.flatnonzero(shares > 1e-4 * shares.max()))
        message = f"The term {names[j]!r} is collinear with {others}, which determine it. Remove one of them."
        raise DataError(message, status="COLLINEAR_COLUMNS")


def redundant_columns(x: np.ndarray) -> np.ndarray:
    """Those to leave out, so that `refuse_redundant_columns` passes the rest."""
    spread, span = x - x[0], np.zeros((len(x), 0))
    redundant = np.abs(spread).max(axis=0) <= 1e-13 * np.abs(x[0])
    for index in np.flatnonzero(~redundant):
        rest = spread[:, index] / np.linalg.norm(spread[:, index])
        for _ in range(2):
            rest = rest - span @ (rest @ span)
        redundant[index] = (length := np.linalg.norm(rest)) < 2 * _REDUNDANT
        span = span if redundant[index] else np.c_[span, rest / length]
    return redundant


def absorbed_terms(x: np.ndarray, strata: np.ndarray, covariates: Covariates) -> list[str]:
    """Terms that are there for an interaction's sake, as `site` is in `arm * site`, and that the baselines absorb."""
    parsed = {name: set(term.factors) for name, term in covariates.parsed_terms().items()}
    _, first, groups = np.unique(strata, return_index=True, return_inverse=True)
    constant = {
        name for name in parsed if (x[:, covariates.terms[name]] == x[:, covariates.terms[name]][first[groups]]).all()
    }
    return [name for name in constant if any(parsed[name] < parsed[other] for other in parsed.keys() - constant)]


def one_sided_groups(
    data: Observations, covariates: Covariates, columns: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each level, or combination of levels, whose risk the model can send to zero or to infinity by itself.

    That is so under any contrasts, and for a reference level too. Yields what to say, and the columns that move it.
    """
    used, x = np.asarray(data.weights) > 0, np.asarray(data.x)
    sides = {
        "has no events": np.isfinite(data.right),
        "has only events before the first visit": np.asarray(data.left > (0 if data.entry is None else data.entry)),
    }
    if covariates.recipe is None and _all_vary(x.T[:, np.logical_and.reduce([used, *sides.values()])]):
        return
    for names in _crossed_factors(covariates, columns):
        groups = np.zeros(len(x), int)
        for name in names:
            codes = pd.factorize(columns[name], sort=True)[0]
            groups = codes if name == names[0] else pd.factorize(groups * len(x) + codes, sort=True)[0]
        for fault, against in sides.items():
            one_sided = (np.bincount(groups, used) > 0) & (np.bincount(groups, used & against) == 0)
            for group in np.flatnonzero(one_sided)[:_MOST_GROUPS]:
                moving = _columns_for(
                    groups[used] == group, x[used], None if data.strata is None else data.strata[used]
                )
                if moving.any():
                    first = [np.argmax(groups == group)]
                    levels = " with ".join(f"{_level(columns[name][first].tolist()[0])} of {name!r}" for name in names)
                    yield f"The level {levels} {fault}.", moving


def _all_vary(rows: np.ndarray) -> bool:
    return rows.size > 0 and bool((rows != rows[:, :1]).any(axis=1).all())


def _level(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else repr(level)


def _crossed_factors(covariates: Covariates, columns: dict[str, Any]) -> list[tuple[str, ...]]:
    """The factors alone, then those that share a term. A column of two numbers is as good as a factor."""
    terms = list(covariates.parsed_terms().values())
    factors = {*covariates.levels, *declared_factors(terms, columns)}
    factors |= {name for name, values in columns.items() if name not in factors and _has_two_values(values)}
    shared = [[n for factor in term.factors for n in columns_of(factor, columns) if n in factors] for term in terms]
    sets = [part for names in shared for size in (2, 3) for part in itertools.combinations(dict.fromkeys(names), size)]
    return [*((name,) for name in columns if name in factors), *dict.fromkeys(sets)]


def _has_two_values(values: np.ndarray) -> bool:
    return len(np.unique(values[:100])) <= 2 and bool(((values == values.min()) | (values == values.max())).all())


def _columns_for(members: np.ndarray, x: np.ndarray, strata: Any) -> np.ndarray:
    """The columns that combine to tell the members from the rest of their stratum; none, if they cannot."""
    both = pd.DataFrame(np.c_[members, x])
    both = (both - both.groupby(np.zeros(len(x)) if strata is None else strata).transform("mean")).to_numpy()
    target, x = both[:, 0], both[:, 1:] / np.linalg.norm(both[:, 1:], axis=0)
    shares = np.linalg.lstsq(x, target)[0]
    size = np.linalg.norm(target)
    return (np.abs(shares) > 1e-6 * size) & (size > 1e-9) & (np.linalg.norm(x @ shares - target) < 1e-7 * size)


def separating_columns(data: Observations, terms: dict[str, list[int]], beta: np.ndarray) -> np.ndarray:
    """The columns along which the likelihood of a free baseline rises for ever.

    That happens when, in some direction, no row that is known to outlast an event has a higher risk.
    The penalty can keep such an estimate finite, but its size then means nothing. The directions tried
    are each column, each factor against its reference level, and the estimate itself.
    """
    x, count = np.asarray(data.x), len(beta)
    if count == 0:
        return np.zeros(0, bool)
    whole_terms = [np.isin(np.arange(count), found) for found in terms.values() if len(found) > 1]
    directions = np.vstack([np.eye(count), *whole_terms, np.where(np.isfinite(beta), beta, 0)])
    left, right = np.asarray(data.left), np.asarray(data.right)
    used = np.asarray(data.weights) > 0
    if data.strata is None and _early_and_late_overlap(x, left, right, used, directions):
        return np.zeros(count, bool)
    scores = np.hstack([x, x @ directions[count:].T])
    outlasted_by_higher, outlasted_by_lower = np.zeros((2, len(directions)), bool)
    for stratum in range(data.n_strata):
        rows = np.flatnonzero(used if data.strata is None else used & (data.strata == stratum))
        rows = rows[np.argsort(-left[rows])]
        survivors = np.searchsorted(-left[rows], -right[rows], side="right")
        events, last = scores[rows[survivors > 0]], survivors[survivors > 0] - 1
        outlasted_by_higher |= (np.maximum.accumulate(scores[rows])[last] > events).any(axis=0)
        outlasted_by_lower |= (np.minimum.accumulate(scores[rows])[last] < events).any(axis=0)
    separates = outlasted_by_higher != outlasted_by_lower
    # Name the narrowest explanation.
    for tier in (slice(count), slice(count, -1), slice(-1, None)):
        if separates[tier].any():
            return (directions[tier][separates[tier]] != 0).any(axis=0)
    return np.zeros(count, bool)


def _early_and_late_overlap(
    x: np.ndarray, left: np.ndarray, right: np.ndarray, used: np.ndarray, directions: np.ndarray
) -> bool:
    """Whether a few rows on either side of one time already show that no direction separates. That needs no sort."""
    seen = right[right < np.inf]
    middle = seen.sum() / max(len(seen), 1)
    early, late = (directions @ x[(side & used).nonzero()[0][:50]].T for side in (right <= middle, left >= middle))
    if not (early.size and late.size):
        return False
    # A product may round equal rows differently.
    slack = 1e-9 * np.abs(early).max(axis=1)
    return bool((np.minimum(late.max(axis=1) - early.min(axis=1), early.max(axis=1) - late.min(axis=1)) > slack).all())


def runaway_columns(data: Observations, beta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The columns that the engine most likely meant, when it found a coefficient infinite."""
    size = np.nan_to_num(np.fmax(np.abs(beta), np.sqrt(np.abs(variance))) * reach(data))
    return size >= 0.2 * size.max(initial=0)


def reach(data: Observations) -> np.ndarray:
    """How far each column gets from its centre."""
    return np.abs(np.asarray(data.x if data.history is None else data.history.x) - data.center).max(axis=0)


def small_strata(data: Observations, events_each: float) -> str | None:
    """Their description, if the strata that have events are many, and have fewer than this on average."""
    if data.strata is None or data.x.shape[1] == 0:
        return None
    events = np.bincount(data.strata, np.where(np.isfinite(data.right), data.weights, 0))
    count = np.count_nonzero(events)
    if count < _MANY_STRATA or events.sum() >= events_each * count:
        return None
    return f"The strata are small: {count} of them share {events.sum():.0f} events"


def refuse_tiny_strata(data: Observations) -> None:
    """Raise `DataError` where a baseline for each stratum would badly inflate the coefficients."""
    if small := small_strata(data, _TOO_FEW_EVENTS):
        raise DataError(
            f"{small}, too few for a baseline each: the coefficients would be far too large. Give the column as "
            "`cluster=` in place of `strata`, for standard errors that allow for the groups; or as `frailty=`, "
            "to compare rows within them."
        )


def shape_is_unidentified(data: Observations) -> bool:
    """Whether one time lies in every row's interval, as when everyone is seen at a single visit."""
    used = np.asarray(data.weights) > 0
    return bool(np.asarray(data.left)[used].max() <= np.asarray(data.right)[used].min())


def columns_of_time_alone(data: Observations) -> np.ndarray:
    """Those of a history that change, but that seem to be the same for everyone at risk at any one time."""
    if (history := data.history) is None:
        return np.zeros(data.x.shape[1], bool)
    row, x, (begins, until) = np.asarray(history.row), np.asarray(history.x), map(np.asarray, periods(history))
    begins = np.maximum(begins, 0 if data.entry is None else data.entry[row])
    until = np.minimum(until, np.where(np.isinf(data.right), data.left, data.right)[row])
    changes = (x != np.roll(x, 1, axis=0)) & (row == np.roll(row, 1))[:, None] & (begins < until)[:, None]
    suspect = changes.any(axis=0)
    for column in np.flatnonzero(suspect):
        # If rows ever differ, they are likeliest to just before or after one of them changes.
        times = begins[changes[:, column]]
        for time in times[:: 1 + len(times) // 20]:
            if suspect[column]:
                suspect &= _are_equal(x[(begins <= time) & (time < until)])
                suspect &= _are_equal(x[(begins < time) & (time <= until)])
    return suspect


def _are_equal(rows: np.ndarray) -> np.ndarray:
    return np.all(rows == rows[:1], axis=0)


def name_terms(names: list[str], chosen: np.ndarray) -> str:
    """`The term 'a' is`, or `The terms 'a', 'b' are`."""
    listed = ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
    return f"The term {listed} is" if chosen.sum() == 1 else f"The terms {listed} are"
