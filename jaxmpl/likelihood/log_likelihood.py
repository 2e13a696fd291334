"""The log-likelihood of a data set, with and without its penalties."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.likelihood.censoring import Rows, classify, without_late_follow_up
from jaxmpl.likelihood.choice import added_sizes, check_suits, checked_model, invalid_rows
from jaxmpl.likelihood.cure import Cure
from jaxmpl.likelihood.design import Block, design, row_logliks, scalars_of
from jaxmpl.likelihood.families import Family, checked_family
from jaxmpl.likelihood.frailty.model import Frailty
from jaxmpl.likelihood.history import refuse_history
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.paths import at_beta, with_pieces
from jaxmpl.likelihood.penalties import Penalty, check_columns, checked_penalties, penalty
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.likelihood.totals import design_loglik
from jaxmpl.runtime.arrays import lenient
from jaxmpl.runtime.errors import DataError


@lenient
def row_log_likelihood(
    eta: Float[ArrayLike, " rows"],
    theta: Float[ArrayLike, "*strata bases"],
    data: Observations,
    basis: Basis,
    family: str | Family = "hazards",
) -> Float[Array, " rows"]:
    """Each row's weighted log-likelihood, for a linear predictor `eta` from any function.

    `data.offset` is added to `eta`, and `data.x` is not used. An impossible row gives NaN.
    """
    refuse_history(data, "A likelihood with one `eta` for each row", "Use `log_likelihood`.")
    if data.cure_x is not None:
        raise DataError("A likelihood with one `eta` for each row cannot take `cure_x`. Use `log_likelihood`.")
    rows, model = classify(without_late_follow_up(data, basis)), RowModel(checked_family(family))
    eta, theta = jnp.asarray(eta), _checked_theta(theta, data, basis)
    if eta.shape not in ((), rows.left.shape):
        raise DataError(f"`eta` has shape {eta.shape}, but needs one value a row: {rows.left.shape}.")
    block = design(model, rows._replace(x=rows.x[:, :0], offset=eta + rows.offset), basis)
    return _of_rows(model, rows, block, Params(jnp.zeros(0, rows.x.dtype), theta))


def _checked_theta(theta: ArrayLike, data: Observations, basis: Basis) -> Array:
    theta = jnp.asarray(theta)
    if theta.size != data.n_strata * basis.size:
        each = "" if data.strata is None else f" for each of {data.n_strata} strata"
        raise DataError(f"`theta` has shape {theta.shape}, but needs {basis.size} coefficients{each}.")
    return theta


def _of_rows(model: RowModel, rows: Rows, block: Block, params: Params) -> Float[Array, " rows"]:
    return jnp.where(rows.impossible, jnp.nan, rows.weights * row_logliks(model, block, scalars_of(block, params)))


@lenient
def log_likelihood(
    params: Params,
    data: Observations,
    basis: Basis,
    family: str | Family = "hazards",
    *,
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> Float[Array, ""]:
    """The log-likelihood, with `h0 = ψ(t)·θ` and the linear predictor `(x - center)·β + offset`.

    Each `Observations` has its own `center`. To score other rows under a fit, use `solution.log_likelihood`.
    With `frailty`, `params.extra["frailty"]` holds the square root of its variance. With `cure`, `params.extra["cure"]`
    holds the coefficients of being susceptible, the intercept first.
    """
    if jnp.shape(params.beta) != data.x.shape[-1:]:
        raise DataError(f"`beta` has shape {jnp.shape(params.beta)}, but `x` has {data.x.shape[-1]} columns.")
    model = checked_model(family, frailty, cure)
    check_suits(model, data)
    params = Params(params.beta, _checked_theta(params.theta, data, basis), _checked_extra(params, model, data))
    basis = basis if model.has_tail else without_tail(basis)
    rows, pieces = classify(without_late_follow_up(data, basis)), None
    model = model.settled(rows, basis)
    if data.history is not None:
        rows, pieces = with_pieces(model, rows, basis, (1, 1, 1))
    blocks = at_beta(jax.tree.map(lambda part: part[None], design(model, rows, basis)), pieces, params)
    return jnp.where(jnp.any(invalid_rows(model, rows)), jnp.nan, design_loglik(model, blocks, params))


def _checked_extra(params: Params, model: RowModel, data: Observations) -> dict[str, Array]:
    extra, sizes = {name: jnp.ravel(value) for name, value in params.extra.items()}, added_sizes(model, data)
    if (given := {name: len(value) for name, value in extra.items()}) != sizes:
        raise DataError(
            f"`params.extra` has vectors of the lengths {given}, but this model needs {sizes}. "
            "Give the `frailty` or `cure` that the parameters belong to."
        )
    return extra


@lenient
def penalized_log_likelihood(
    params: Params,
    data: Observations,
    basis: Basis,
    smoothing: Float[ArrayLike, ""],
    family: str | Family = "hazards",
    penalties: Sequence[Penalty] = (),
    *,
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> Float[Array, ""]:
    """`Φ`, which `solve` maximizes: `log_likelihood - smoothing * penalty`, less any `penalties`, each with its λ."""
    value = log_likelihood(params, data, basis, family, frailty=frailty, cure=cure)
    value -= smoothing * penalty(params.theta, basis)
    penalties = checked_penalties(penalties)
    check_columns([item.columns for item in penalties], len(params.beta))
    for item in penalties:
        if item.smoothing is None:
            raise DataError("Each penalty needs its `smoothing` here. A fit's are in `solution.penalty_smoothing`.")
        own = jnp.asarray(params.beta)[jnp.array(item.columns)]
        value -= item.smoothing * (own @ item.matrix @ own)
    return value
