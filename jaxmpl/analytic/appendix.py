"""This module is Appendix A of the paper, term by term. Nothing here calls the likelihood or autodiff.

Two misprints are corrected: the left-censored term of the β-θ block lacks a factor `Ψ_u`, and the θ-θ
block lacks the penalty's `-2λR`. Weights, offsets and strata enter in the obvious way, and delayed
entry by counting `Ψ` from the entry time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis, cumulative_terms, hazard_terms
from jaxmpl.likelihood.history import refuse_history
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params

KINDS = ("exact", "left", "interval", "right")

# For each kind of censoring, this says which rows are of that kind.
RowsByKind = dict[str, Bool[Array, " rows"]]


class Derivatives(NamedTuple):
    """A `Derivatives` is a score and a Hessian, each in the order `β`, then `θ` by stratum."""

    score: Float[Array, " position"]
    hessian: Float[Array, "position position"]


class Symbols(NamedTuple):
    """A `Symbols` holds the appendix's symbols, with a row for each subject.

    A scalar is a column, so that it broadcasts over the index `u` of the basis functions.

    Attributes:
        risk: The relative risk, `exp(x·β + offset)`.
        psi: The basis functions `ψ` at the left end, which for an exact time is that time.
        h0: The baseline hazard there, `ψ·θ`.
        Psi_L: The integrals `Ψ` of the basis functions, from entry to the left end.
        Psi_R: The same integrals from entry to the right end, or to the left end if the right is infinite.
        H_L: The subject's cumulative hazard from entry to the left end.
        H_R: The subject's cumulative hazard over the span of `Psi_R`.
        Psi_E: The integrals of the basis functions up to entry.
    """

    risk: Float[Array, "rows 1"]
    psi: Float[Array, "rows thetas"]
    h0: Float[Array, "rows 1"]
    Psi_L: Float[Array, "rows thetas"]
    Psi_R: Float[Array, "rows thetas"]
    H_L: Float[Array, "rows 1"]
    H_R: Float[Array, "rows 1"]
    Psi_E: Float[Array, "rows thetas"]


class _Terms(NamedTuple):
    """A `_Terms` holds the factors from which each subject's derivatives are formed.

    A subject's score is `(x beta, theta)`. Minus its Hessian has the blocks `x x' beta_beta`, `x beta_theta'` and
    `theta_theta direction direction'`.
    """

    beta: Float[Array, "rows 1"]
    theta: Float[Array, "rows thetas"]
    beta_beta: Float[Array, "rows 1"]
    beta_theta: Float[Array, "rows thetas"]
    theta_theta: Float[Array, "rows 1"]
    direction: Float[Array, "rows thetas"]


def _exact_terms(s: Symbols) -> _Terms:
    """Return the terms for an exact time, whose log-likelihood is `log h0 + log risk - H_L`."""
    return _Terms(
        beta=1 - s.H_L,
        theta=s.psi / s.h0 - s.Psi_L * s.risk,
        beta_beta=s.H_L,
        beta_theta=s.risk * s.Psi_L,
        theta_theta=1 / s.h0**2,
        direction=s.psi,
    )


def _right_censored_terms(s: Symbols) -> _Terms:
    """Return the terms for a right-censored time, whose log-likelihood is `-H_L`."""
    return _Terms(
        beta=-s.H_L,
        theta=-s.Psi_L * s.risk,
        beta_beta=s.H_L,
        beta_theta=s.risk * s.Psi_L,
        theta_theta=jnp.zeros_like(s.risk),
        direction=s.psi,
    )


def _left_censored_terms(s: Symbols) -> _Terms:
    """Return the terms for a left-censored time, whose log-likelihood is `log(1 - S)` at the right end."""
    H = s.H_R
    Psi = s.Psi_R
    S = jnp.exp(-H)
    one_minus_S = -jnp.expm1(-H)
    return _Terms(
        beta=S * H / one_minus_S,
        theta=S * Psi / one_minus_S * s.risk,
        beta_beta=S * H * (H - one_minus_S) / one_minus_S**2,
        beta_theta=s.risk * S / one_minus_S * (H / one_minus_S - 1) * Psi,
        theta_theta=s.risk**2 * S / one_minus_S**2,
        direction=Psi,
    )


def _interval_censored_terms(s: Symbols) -> _Terms:
    """Return the terms for an interval-censored time, whose log-likelihood is `log(S_L - S_R)`."""
    # Every term is a ratio of survival probabilities, so they are taken relative to S_L, which may underflow.
    S_L = 1.0
    S_R = jnp.exp(s.H_L - s.H_R)
    S_L_minus_S_R = -jnp.expm1(s.H_L - s.H_R)
    mean_H = (S_L * s.H_L - S_R * s.H_R) / S_L_minus_S_R
    mean_Psi = (S_L * s.Psi_L - S_R * s.Psi_R) / S_L_minus_S_R
    curvature = S_L * S_R / S_L_minus_S_R**2
    return _Terms(
        beta=-mean_H,
        theta=-mean_Psi * s.risk,
        beta_beta=curvature * (s.H_R - s.H_L) ** 2 + mean_H,
        beta_theta=s.risk * (curvature * (s.H_R - s.H_L) * (s.Psi_R - s.Psi_L) + mean_Psi),
        theta_theta=s.risk**2 * curvature,
        direction=s.Psi_R - s.Psi_L,
    )


_FORMULAS: dict[str, Callable[[Symbols], _Terms]] = {
    "exact": _exact_terms,
    "left": _left_censored_terms,
    "interval": _interval_censored_terms,
    "right": _right_censored_terms,
}


def rows_of_kind(data: Observations) -> RowsByKind:
    """Return the appendix's indicators δ, which say for each kind of censoring which rows have it."""
    is_finite_interval = (data.left < data.right) & (data.right < jnp.inf)
    entry = 0 if data.entry is None else data.entry
    starts_at_entry = data.left <= entry
    return {
        "exact": data.left == data.right,
        "left": is_finite_interval & starts_at_entry,
        "interval": is_finite_interval & ~starts_at_entry,
        "right": data.right == jnp.inf,
    }


def symbols_of(params: Params, data: Observations, basis: Basis) -> Symbols:
    """Return the appendix's symbols for these data, at these parameters."""
    refuse_history(data, "The paper's closed forms")
    entry = data.entry
    if entry is None:
        entry = jnp.zeros_like(data.left)
    left = jnp.maximum(data.left, entry)
    strata = data.strata
    if strata is None:
        strata = jnp.zeros(len(left), int)
    in_stratum = jax.nn.one_hot(strata, data.n_strata, dtype=bool)

    def by_stratum(terms: Float[Array, "bases rows"]) -> Float[Array, "rows thetas"]:
        """Put each row's terms in the columns of its own stratum's `θ`, with zeros in the others."""
        return (in_stratum[:, :, None] * terms.T[:, None, :]).reshape(len(left), -1)

    psi = by_stratum(hazard_terms(basis, left))
    Psi_E = by_stratum(cumulative_terms(basis, entry))
    finite_right = jnp.where(data.right < jnp.inf, data.right, left)
    Psi_L = by_stratum(cumulative_terms(basis, left)) - Psi_E
    Psi_R = by_stratum(cumulative_terms(basis, finite_right)) - Psi_E
    theta = jnp.reshape(params.theta, (-1, 1))
    risk = jnp.exp((data.x - data.center) @ params.beta + data.offset)[:, None]
    return Symbols(
        risk=risk,
        psi=psi,
        h0=psi @ theta,
        Psi_L=Psi_L,
        Psi_R=Psi_R,
        H_L=risk * (Psi_L @ theta),
        H_R=risk * (Psi_R @ theta),
        Psi_E=Psi_E,
    )


def appendix_derivatives(
    symbols: Symbols, rows_by_kind: RowsByKind, x: Float[Array, "rows terms"], w: Float[Array, "rows 1"]
) -> Derivatives:
    """Return the score and Hessian of the log-likelihood under proportional hazards.

    Args:
        symbols: The appendix's symbols at the parameters.
        rows_by_kind: The rows to add up, for each kind of censoring that is to count.
        x: The centred covariates.
        w: The weights, as a column.
    """
    terms = _terms_of_each_row(symbols, rows_by_kind)
    theta_score = jnp.sum(w * terms.theta, axis=0)
    beta_beta = -(w * x * terms.beta_beta).T @ x
    beta_theta = -(w * x).T @ terms.beta_theta
    theta_theta = -(w * terms.direction * terms.theta_theta).T @ terms.direction
    beta_score = jnp.sum(w * x * terms.beta, axis=0)
    return Derivatives(
        score=jnp.concatenate([beta_score, theta_score]),
        hessian=jnp.block([[beta_beta, beta_theta], [beta_theta.T, theta_theta]]),
    )


def _terms_of_each_row(symbols: Symbols, rows_by_kind: RowsByKind) -> _Terms:
    """Return for each row the terms of its own kind, or zeros if it is not among the rows given."""
    terms_by_kind = []
    for kind, rows in rows_by_kind.items():
        terms = _FORMULAS[kind](symbols)
        terms_by_kind.append(_zero_outside(rows, terms))
    return jax.tree.map(_add_up, *terms_by_kind)


def _zero_outside(rows: Bool[Array, " rows"], terms: _Terms) -> _Terms:
    return jax.tree.map(lambda term: jnp.where(rows[:, None], term, 0), terms)


def _add_up(first: Array, *others: Array) -> Array:
    return sum(others, start=first)
