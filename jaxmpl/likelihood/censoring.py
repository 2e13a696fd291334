"""Observations are sorted into kinds here, with every value made safe to compute on and to differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import has_tail
from jaxmpl.likelihood.history import History, faulty_rows
from jaxmpl.likelihood.observations import Observations, check_center
from jaxmpl.runtime.arrays import namespace, replace_fields


class Rows(NamedTuple):
    """These are classified observations, in which `entry ≤ left ≤ right` and all three are finite.

    A row is `exact`, or is censored in an `interval`, or else is right censored and has `right == left`.
    The covariates `x` are centred. An `impossible` row had a weight and a value that cannot be, and is now blank.
    """

    entry: Float[Array, " rows"] | None
    left: Float[Array, " rows"]
    right: Float[Array, " rows"]
    exact: Bool[Array, " rows"]
    interval: Bool[Array, " rows"]
    x: Float[Array, "rows terms"]
    offset: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    strata: Array | None
    impossible: Bool[Array, " rows"]
    history: History | None = None
    cluster: Array | None = None
    law_x: Float[Array, "rows law_terms"] | None = None

    @property
    def has_event(self) -> Bool[Array, " rows"]:
        """This marks the rows that are not right censored."""
        return self.exact | self.interval


def censored_rows(entry: Float[Array, " rows"], end: Float[Array, " rows"]) -> Rows:
    """Return rows with no covariates that are followed from `entry` to `end` without an event."""
    xp = namespace(entry, end)
    never = xp.zeros(end.shape, bool)
    return Rows(
        entry=entry,
        left=end,
        right=end,
        exact=never,
        interval=never,
        x=xp.zeros((*end.shape, 0), end.dtype),
        offset=xp.zeros_like(end),
        weights=xp.ones_like(end),
        strata=None,
        impossible=never,
    )


def by_cluster(rows: Rows) -> tuple[Rows, Int[Array, " rows"]]:
    """Sort the rows by cluster, and renumber the clusters without gaps. Also return where each row came from."""
    assert rows.cluster is not None
    order = jnp.argsort(rows.cluster).astype(jnp.int32)
    codes = rows.cluster[order]
    begins_cluster = jnp.diff(codes, prepend=codes[:1]) != 0
    in_order = jax.tree.map(lambda column: column[order], rows)
    return in_order._replace(cluster=jnp.cumsum(begins_cluster, dtype=jnp.int32)), order


def classify(data: Observations) -> Rows:
    """Centre the covariates, close the open ends, and blank the rows that are impossible."""
    check_center(data)
    data = jax.tree.map(jnp.asarray, data)
    entry = jnp.zeros_like(data.left) if data.entry is None else data.entry
    exact = data.left == data.right
    is_left_censored = ~exact & ((data.left == 0) | (data.left == -jnp.inf))
    left = jnp.where(is_left_censored, entry, data.left)

    possible = _is_possible(data, entry, left, exact)
    history = data.history
    if history is not None:
        last_time = jnp.where(data.right < jnp.inf, data.right, left)
        possible &= ~faulty_rows(history, entry, last_time)
        history = _centred_history(history, data.center, possible)

    interval = possible & ~exact & (data.right < jnp.inf)
    left = jnp.where(possible, left, 0)
    return Rows(
        entry=None if data.entry is None else jnp.where(possible, entry, 0),
        left=left,
        right=jnp.where(interval, data.right, left),
        exact=possible & exact,
        interval=interval,
        x=jnp.where(possible[:, None], data.x - data.center, 0),
        offset=jnp.where(possible, data.offset, 0),
        weights=jnp.where(possible, data.weights, 0),
        strata=data.strata,
        impossible=~possible & (data.weights != 0),
        history=history,
        cluster=data.cluster,
        law_x=None if data.law_x is None else jnp.where(possible[:, None], data.law_x, 0),
    )


def _is_possible(
    data: Observations, entry: Float[Array, " rows"], left: Float[Array, " rows"], exact: Bool[Array, " rows"]
) -> Bool[Array, " rows"]:
    """Return which rows have their times in order, and every other value in range. A NaN fails its comparison."""
    possible = (
        (entry >= 0)
        & (left >= entry)
        & (left < jnp.inf)
        & (exact | (data.right > left))
        & (data.weights >= 0)
        & jnp.isfinite(data.weights + data.offset)
        & jnp.all(jnp.isfinite(data.x), axis=1)
    )
    if data.strata is not None:
        possible &= (data.strata >= 0) & (data.strata < data.n_strata)
    if data.law_x is not None:
        possible &= jnp.all(jnp.isfinite(data.law_x), axis=1)
    return possible


def _centred_history(history: History, center: Float[Array, " terms"], possible: Bool[Array, " rows"]) -> History:
    """Return the history centred, with zero for each value that cannot be used, and `inf` for a missing time."""
    is_usable = possible[history.row, None] & jnp.isfinite(history.x)
    x = jnp.where(is_usable, history.x - center, 0)
    time = jnp.where(jnp.isnan(history.time), jnp.inf, history.time)
    return replace_fields(history, x=x, time=time)


def without_late_follow_up(data: Observations, basis: Basis) -> Observations:
    """Return the data with any follow-up that has no event ended where the basis's tail begins.

    A fit does not count the rest of that follow-up, so a likelihood that is to agree with it must not either.
    """
    if not has_tail(basis):
        return data
    xp = namespace(data, basis)
    end = xp.maximum(basis.last_event, 0 if data.entry is None else data.entry)
    is_late = (data.right == jnp.inf) & (data.left > end) & (data.left < jnp.inf)
    return replace_fields(data, left=xp.where(is_late, end, data.left))


def followed(rows: Rows) -> Bool[Array, " rows"]:
    """Return which rows are known to have been free of the event for some time.

    Without any such row, the likeliest hazard is infinite.
    """
    entry = 0 if rows.entry is None else rows.entry
    return (rows.weights > 0) & (rows.left > entry)


def informative(rows: Rows) -> Bool[Array, " rows"]:
    """Return which rows add to the likelihood. One that ends where it enters, with no event, does not."""
    return (rows.weights > 0) & (followed(rows) | rows.has_event)


def time_range(rows: Rows) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the span that a basis must cover, from the earliest entry to the last finite time."""
    used = informative(rows)
    last = jnp.max(jnp.where(used, rows.right, 0))
    if rows.entry is None:
        return jnp.zeros_like(last), last
    return jnp.min(jnp.where(used, rows.entry, last)), last


def end_points(rows: Rows) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """Return the finite times after entry, and their weights. An exact time counts once."""
    left_weights = jnp.where(followed(rows), rows.weights, 0)
    right_weights = jnp.where(rows.interval, rows.weights, 0)
    return jnp.concatenate([rows.left, rows.right]), jnp.concatenate([left_weights, right_weights])
