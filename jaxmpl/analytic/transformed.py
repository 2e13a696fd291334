"""This module gives the score and Hessian in any family, in closed form given the first three derivatives of its `G`.

A row's log-likelihood is a function `f` of `u = exp(η) Ψ·θ` at its entry and its two ends; an exact time adds
`η + log ψ·θ`. Nothing here calls the likelihood, and autodiff is used on `transform` alone.

The suffixes `E`, `L` and `R` stand for the entry, the left end and the right end. An axis called `times` has those
three, in that order. `G1`, `G2` and `G3` are the derivatives of `G`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.analytic.appendix import Derivatives, RowsByKind, Symbols
from jaxmpl.hazards.families import Family


def transformed_derivatives(
    family: Family,
    s: Symbols,
    theta: Float[Array, " thetas"],
    rows_by_kind: RowsByKind,
    x: Float[Array, "rows terms"],
    w: Float[Array, "rows 1"],
) -> Derivatives:
    """Return the score and Hessian of the log-likelihood in this family, by the chain rule through `u`.

    Args:
        family: The family, whose `transform` is `G`.
        s: The appendix's symbols at the parameters.
        theta: The coefficients of the baseline, stratum after stratum.
        rows_by_kind: The rows to add up, for each kind of censoring that is to count.
        x: The centred covariates.
        w: The weights, as a column.
    """
    no_rows = jnp.zeros(len(x), bool)
    is_exact = rows_by_kind.get("exact", no_rows)
    is_right_censored = rows_by_kind.get("right", no_rows)
    is_interval = rows_by_kind.get("left", no_rows) | rows_by_kind.get("interval", no_rows)
    is_used = is_exact | is_right_censored | is_interval

    Psi_from_entry = jnp.stack([0 * s.Psi_L, s.Psi_L, s.Psi_R])
    du_dtheta = jnp.where(is_used[:, None], s.risk * (s.Psi_E + Psi_from_entry), 0)
    u = du_dtheta @ theta
    df_du, d2f_du2 = _derivatives_in_u(family, u, is_exact, is_interval)
    df_du = jnp.where(is_used, w[:, 0] * df_du, 0)
    d2f_du2 = jnp.where(is_used, w[:, 0] * d2f_du2, 0)

    # In the sums, k and l run over the three times, i over rows, j over `β`, and p and q over all parameters.
    du_dbeta = u[..., None] * x
    jacobian = jnp.concatenate([du_dbeta, du_dtheta], axis=-1)
    exact_weights = jnp.where(is_exact[:, None], w, 0)
    dlog_h0_dtheta = jnp.where(is_exact[:, None], s.psi / s.h0, 0)
    score_of_f = jnp.einsum("ki,kip->p", df_du, jacobian)
    score_of_exact_times = jnp.sum(exact_weights * jnp.hstack([x, dlog_h0_dtheta]), axis=0)
    score = score_of_f + score_of_exact_times

    # One part of the Hessian has the second derivatives of each `u`, and of log ψ·θ. The other has those of `f`.
    beta_rows = jnp.einsum("ki,ij,kip->jp", df_du, x, jacobian)
    beta_beta, beta_theta = jnp.split(beta_rows, [x.shape[1]], axis=1)
    theta_theta = -(exact_weights * dlog_h0_dtheta).T @ dlog_h0_dtheta
    inner_curvature = jnp.block([[beta_beta, beta_theta], [beta_theta.T, theta_theta]])
    outer_curvature = jnp.einsum("kli,kip,liq->pq", d2f_du2, jacobian, jacobian)
    return Derivatives(score=score, hessian=inner_curvature + outer_curvature)


def _derivatives_in_u(
    family: Family, u: Float[Array, "times rows"], is_exact: Bool[Array, " rows"], is_interval: Bool[Array, " rows"]
) -> tuple[Float[Array, "times rows"], Float[Array, "times times rows"]]:
    """Return the first and second derivatives of each row's `f` with respect to its three values of `u`.

    For a right-censored row, `f` is `G_E - G_L`. An exact time adds `log G1_L`. An interval, which includes a
    left-censored time, adds `log(1 - q)`, where `q` is `S_R / S_L`.
    """
    G, G1, G2, G3 = _transform_and_derivatives(family, u)
    G1_E, G1_L, G1_R = G1
    G2_E, G2_L, G2_R = G2
    _, G3_L, _ = G3

    # Outside the intervals, `q` is taken as zero.
    one_minus_q = jnp.where(is_interval, -jnp.expm1(G[1] - G[2]), 1)
    odds = jnp.where(is_interval, jnp.exp(G[1] - G[2]) / one_minus_q, 0)

    exact_L = jnp.where(is_exact, G2_L / G1_L, 0)
    f_L = exact_L - G1_L / one_minus_q
    f_R = G1_R * odds

    exact_LL = jnp.where(is_exact, G3_L / G1_L - (G2_L / G1_L) ** 2, 0)
    f_LL = exact_LL - G2_L / one_minus_q - G1_L**2 * odds / one_minus_q
    f_LR = G1_L * G1_R * odds / one_minus_q
    f_RR = G2_R * odds - G1_R**2 * odds / one_minus_q

    zero = jnp.zeros_like(one_minus_q)
    df_du = jnp.array([G1_E, f_L, f_R])
    d2f_du2 = jnp.array([[G2_E, zero, zero], [zero, f_LL, f_LR], [zero, f_LR, f_RR]])
    return df_du, d2f_du2


def _transform_and_derivatives(family: Family, u: Array) -> list[Array]:
    """Return `G` and its first three derivatives at each `u`."""
    functions: list[Callable[[Array], Array]] = [family.transform]
    for _ in range(3):
        functions.append(_elementwise_derivative(functions[-1]))
    return [function(u) for function in functions]


def _elementwise_derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.grad(lambda u: jnp.sum(function(u)))
