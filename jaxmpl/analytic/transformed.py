"""The score and Hessian in any family, in closed form given the first three derivatives of its `G`.

A row's log-likelihood is a function `f` of `u = exp(η) Ψ·θ` at its entry and its two ends; an exact time adds
`η + log ψ·θ`. Nothing here calls the likelihood, and autodiff is used on `transform` alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmpl.analytic.appendix import Symbols
from jaxmpl.likelihood.families import Family


def transformed_derivatives(
    family: Family, s: Symbols, theta: Array, chosen: dict[str, Array], x: Array, w: Array
) -> tuple[Array, Array]:
    """As `appendix_derivatives`."""
    none = jnp.zeros(len(x), bool)
    exact, right = chosen.get("exact", none), chosen.get("right", none)
    between = chosen.get("left", none) | chosen.get("interval", none)
    used = exact | right | between
    Psi = jnp.where(used[:, None], s.risk * (s.Psi_E + jnp.stack([0 * s.Psi_L, s.Psi_L, s.Psi_R])), 0)
    u = Psi @ theta
    G, (G1_E, G1_L, G1_R), (G2_E, G2_L, G2_R), (_, G3_L, _) = _with_derivatives(family, u)

    # With S_R / S_L = q, an interval's term is -G_L + log(1 - q).
    gap = jnp.where(between, -jnp.expm1(G[1] - G[2]), 1)
    odds = jnp.where(between, jnp.exp(G[1] - G[2]) / gap, 0)
    f_L = jnp.where(exact, G2_L / G1_L, 0) - G1_L / gap
    f_LL = jnp.where(exact, G3_L / G1_L - (G2_L / G1_L) ** 2, 0) - G2_L / gap - G1_L**2 * odds / gap
    f_LR, f_RR, zero = G1_L * G1_R * odds / gap, G2_R * odds - G1_R**2 * odds / gap, jnp.zeros_like(gap)
    first = jnp.where(used, w[:, 0] * jnp.array([G1_E, f_L, G1_R * odds]), 0)
    second = jnp.where(used, w[:, 0] * jnp.array([[G2_E, zero, zero], [zero, f_LL, f_LR], [zero, f_LR, f_RR]]), 0)

    jacobian = jnp.concatenate([u[..., None] * x, Psi], axis=-1)
    seen, share = jnp.where(exact[:, None], w, 0), jnp.where(exact[:, None], s.psi / s.h0, 0)
    score = jnp.einsum("ki,kip->p", first, jacobian) + jnp.sum(seen * jnp.hstack([x, share]), axis=0)
    # The second derivatives of each `u`, and of log ψ·θ.
    beta_beta, beta_theta = jnp.split(jnp.einsum("ki,ij,kip->jp", first, x, jacobian), [x.shape[1]], axis=1)
    own = jnp.block([[beta_beta, beta_theta], [beta_theta.T, -(seen * share).T @ share]])
    return score, own + jnp.einsum("kli,kip,liq->pq", second, jacobian, jacobian)


def _with_derivatives(family: Family, u: Array) -> list[Array]:
    functions = [family.transform]
    for _ in range(3):
        functions.append(jax.grad(lambda u, function=functions[-1]: jnp.sum(function(u))))
    return [function(u) for function in functions]
