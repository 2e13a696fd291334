"""Appendix A of the paper, term by term. Nothing here calls the likelihood or autodiff.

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


class Symbols(NamedTuple):
    """The appendix's symbols, a row for each subject: scalars are columns, to broadcast over `u`.

    `Psi_L` and `Psi_R` count from entry, and `Psi_E` up to it.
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
    """A subject's score is `(x beta, theta)`, and minus its Hessian has the blocks
    `x x' beta_beta`, `x beta_theta'` and `theta_theta along along'`."""

    beta: Float[Array, "rows 1"]
    theta: Float[Array, "rows thetas"]
    beta_beta: Float[Array, "rows 1"]
    beta_theta: Float[Array, "rows thetas"]
    theta_theta: Float[Array, "rows 1"]
    along: Float[Array, "rows thetas"]


def _exact(s: Symbols) -> _Terms:
    return _Terms(
        beta=1 - s.H_L,
        theta=s.psi / s.h0 - s.Psi_L * s.risk,
        beta_beta=s.H_L,
        beta_theta=s.risk * s.Psi_L,
        theta_theta=1 / s.h0**2,
        along=s.psi,
    )


def _right(s: Symbols) -> _Terms:
    return _Terms(
        beta=-s.H_L,
        theta=-s.Psi_L * s.risk,
        beta_beta=s.H_L,
        beta_theta=s.risk * s.Psi_L,
        theta_theta=jnp.zeros_like(s.risk),
        along=s.psi,
    )


def _left(s: Symbols) -> _Terms:
    H, Psi = s.H_R, s.Psi_R
    S, one_minus_S = jnp.exp(-H), -jnp.expm1(-H)
    return _Terms(
        beta=S * H / one_minus_S,
        theta=S * Psi / one_minus_S * s.risk,
        beta_beta=S * H * (H - one_minus_S) / one_minus_S**2,
        beta_theta=s.risk * S / one_minus_S * (H / one_minus_S - 1) * Psi,
        theta_theta=s.risk**2 * S / one_minus_S**2,
        along=Psi,
    )


def _interval(s: Symbols) -> _Terms:
    # Every term is a ratio of survival probabilities, so they are taken relative to S_L, which may underflow.
    S_L, S_R, gap = 1.0, jnp.exp(s.H_L - s.H_R), -jnp.expm1(s.H_L - s.H_R)
    mean_H = (S_L * s.H_L - S_R * s.H_R) / gap
    mean_Psi = (S_L * s.Psi_L - S_R * s.Psi_R) / gap
    spread = S_L * S_R / gap**2
    return _Terms(
        beta=-mean_H,
        theta=-mean_Psi * s.risk,
        beta_beta=spread * (s.H_R - s.H_L) ** 2 + mean_H,
        beta_theta=s.risk * (spread * (s.H_R - s.H_L) * (s.Psi_R - s.Psi_L) + mean_Psi),
        theta_theta=s.risk**2 * spread,
        along=s.Psi_R - s.Psi_L,
    )


_FORMULAS: dict[str, Callable[[Symbols], _Terms]] = dict(zip(KINDS, (_exact, _left, _interval, _right), strict=True))


def rows_of_kind(data: Observations) -> dict[str, Bool[Array, " rows"]]:
    """The appendix's indicators δ."""
    bounded = (data.left < data.right) & (data.right < jnp.inf)
    early = data.left <= (0 if data.entry is None else data.entry)
    return {
        "exact": data.left == data.right,
        "left": bounded & early,
        "interval": bounded & ~early,
        "right": data.right == jnp.inf,
    }


def symbols_of(params: Params, data: Observations, basis: Basis) -> Symbols:
    """At these parameters."""
    refuse_history(data, "The paper's closed forms")
    entry = jnp.zeros_like(data.left) if data.entry is None else data.entry
    left = jnp.maximum(data.left, entry)
    own = jax.nn.one_hot(jnp.zeros(len(left), int) if data.strata is None else data.strata, data.n_strata, dtype=bool)

    def by_stratum(terms: Array) -> Array:
        return (own[:, :, None] * terms.T[:, None, :]).reshape(len(left), -1)

    psi = by_stratum(hazard_terms(basis, left))
    Psi_E = by_stratum(cumulative_terms(basis, entry))
    Psi_L, Psi_R = (
        by_stratum(cumulative_terms(basis, t)) - Psi_E
        for t in (left, jnp.where(data.right < jnp.inf, data.right, left))
    )
    theta = jnp.reshape(params.theta, (-1, 1))
    risk = jnp.exp((data.x - data.center) @ params.beta + data.offset)[:, None]
    return Symbols(risk, psi, psi @ theta, Psi_L, Psi_R, risk * (Psi_L @ theta), risk * (Psi_R @ theta), Psi_E)


def appendix_derivatives(symbols: Symbols, chosen: dict[str, Array], x: Array, w: Array) -> tuple[Array, Array]:
    """The score and Hessian of the log-likelihood, from the `chosen` rows of each kind. `w` is a column of weights."""
    parts = [[jnp.where(rows[:, None], part, 0) for part in _FORMULAS[name](symbols)] for name, rows in chosen.items()]
    terms = _Terms(*(sum(same[1:], same[0]) for same in zip(*parts, strict=True)))
    theta_score = jnp.sum(w * terms.theta, axis=0)
    beta_beta = -(w * x * terms.beta_beta).T @ x
    beta_theta = -(w * x).T @ terms.beta_theta
    theta_theta = -(w * terms.along * terms.theta_theta).T @ terms.along
    gradient = jnp.concatenate([jnp.sum(w * x * terms.beta, axis=0), theta_score])
    return gradient, jnp.block([[beta_beta, beta_theta], [beta_theta.T, theta_theta]])
