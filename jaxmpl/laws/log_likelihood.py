"""The log-likelihood of a data set, with and without its penalties, as public pure functions."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.families import Family, checked_family
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import checked_law
from jaxmpl.laws.cure import Cure
from jaxmpl.laws.frailty.settings import Frailty
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.censoring import Rows, classify, without_late_follow_up
from jaxmpl.likelihood.design import Design, row_logliks, scalars_of
from jaxmpl.likelihood.history import cut_everywhere, refuse_history
from jaxmpl.likelihood.observations import LAW_X, Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.paths import at_beta, with_pieces
from jaxmpl.likelihood.penalties import Penalty, check_columns, checked_penalties, penalty
from jaxmpl.runtime.arrays import lenient, replace_fields
from jaxmpl.runtime.errors import DataError


@lenient
def row_log_likelihood(
    eta: Float[ArrayLike, " rows"],
    theta: Float[ArrayLike, "*strata bases"],
    data: Observations,
    basis: Basis,
    family: str | Family = "hazards",
) -> Float[Array, " rows"]:
    """Return each row's weighted log-likelihood, for a linear predictor `eta` from any function.

    `data.offset` is added to `eta`, and `data.x` is not used. An impossible row gives NaN.
    """
    refuse_history(data, "A likelihood with one `eta` for each row", "Use `log_likelihood`.")
    if data.law_x is not None:
        raise DataError(f"A likelihood with one `eta` for each row cannot take `{LAW_X}`. Use `log_likelihood`.")
    rows = classify(without_late_follow_up(data, basis))
    law = OrdinaryLaw(checked_family(family))
    eta = jnp.asarray(eta)
    params = Params(jnp.zeros(0, rows.x.dtype), _checked_theta(theta, data, basis))
    if eta.shape not in ((), rows.left.shape):
        raise DataError(f"`eta` has shape {eta.shape}, but needs one value a row: {rows.left.shape}.")
    design = law.design(rows._replace(x=rows.x[:, :0], offset=eta + rows.offset), basis.at(params.theta))
    logliks = row_logliks(law, design, scalars_of(design, params))
    return jnp.where(rows.impossible, jnp.nan, rows.weights * logliks)


def log_likelihood(
    params: Params,
    data: Observations,
    basis: Basis,
    family: str | Family = "hazards",
    *,
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> Float[Array, ""]:
    """Return the log-likelihood, with `h0 = ψ(t)·θ` and the linear predictor `(x - center)·β + offset`.

    Each `Observations` has its own `center`. To score other rows under a fit, use `solution.log_likelihood`.
    With `frailty`, `params.extra["frailty"]` holds the square root of its variance. With `cure`, `params.extra["cure"]`
    holds the coefficients of being susceptible, the intercept first. A solution's `law` may stand in for `family`, and
    then brings its own settings: that is how a model with `tv` terms or with death is given.
    """
    return log_likelihood_under(checked_law(family, frailty, cure), params, data, basis)


@lenient
def log_likelihood_under(law: Law, params: Params, data: Observations, basis: Basis, total: bool = True) -> Array:
    """Return `log_likelihood` for a law that has already been chosen, or else the terms that it is the `total` of.

    Where rows share clusters, there is a term for each code below the number of rows.
    """
    law, params, rows = settled_for(law, params, data, basis)
    value = jnp.zeros((), rows.left.dtype)
    for part_law, part_rows, part_basis in law.scored_parts(rows, basis):
        tiles = _one_tile(part_law, params, part_rows, part_basis)
        if total:
            value += part_law.total(tiles, params)
        else:
            value += part_law.logliks(jax.tree.map(lambda array: array[0], tiles), params)

    is_invalid = law.invalid_rows(rows)
    if total:
        is_invalid = jnp.any(is_invalid)
    elif law.shares_clusters and rows.cluster is not None:
        codes = jnp.clip(rows.cluster, 0, len(is_invalid) - 1)
        is_invalid = jnp.zeros_like(is_invalid).at[codes].max(is_invalid)
    return jnp.where(is_invalid, jnp.nan, value)


def settled_for(law: Law, params: Params, data: Observations, basis: Basis) -> tuple[Law, Params, Rows]:
    """Check the arguments of a likelihood. Return the settled law, the parameters with any held ones, and the rows."""
    if jnp.shape(params.beta) != data.x.shape[-1:]:
        raise DataError(f"`beta` has shape {jnp.shape(params.beta)}, but `x` has {data.x.shape[-1]} columns.")
    law.check(data)
    theta = _checked_theta(params.theta, data, basis)
    extra = _checked_extra(params, law, data)

    if law.has_tail:
        data = without_late_follow_up(data, basis)
    rows = classify(cut_for(law, data))
    law = law.settled(rows, basis)
    for name, block in law.blocks(rows).items():
        if block.held is not None:
            extra[name] = jnp.where(jnp.isnan(block.held), extra[name], block.held)
    return law, Params(params.beta, theta, extra), rows


def cut_for(law: Law, data: Observations) -> Observations:
    """Return the data with a history that is cut wherever the law's shapes in time need it, if the law has any."""
    if law.shapes is None:
        return data
    return replace_fields(data, history=cut_everywhere(data.history, jnp.asarray(data.x), law.shapes.edges))


def _one_tile(law: Law, params: Params, rows: Rows, basis: Basis) -> Design:
    """Return the design of all the rows at these parameters, with a leading axis of length 1."""
    basis = basis.at(params.theta)
    law = law.at(params)
    pieces = None
    if rows.history is not None:
        rows, pieces = with_pieces(law.transition(basis), rows, with_entry=not law.is_memoryless)
    one_tile = jax.tree.map(lambda array: array[None], law.design(rows, basis))
    return at_beta(one_tile, pieces, params)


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
    """Return `Φ`, which `solve` maximizes: `log_likelihood - smoothing * penalty`, less any `penalties` at their λ."""
    value = log_likelihood(params, data, basis, family, frailty=frailty, cure=cure)
    value -= smoothing * penalty(params.theta, basis)
    penalties = checked_penalties(penalties)
    check_columns([item.columns for item in penalties], len(params.beta))
    for item in penalties:
        if item.smoothing is None:
            raise DataError("Each penalty needs its `smoothing` here. A fit's are in `solution.penalty_smoothing`.")
        coefficients = jnp.asarray(params.beta)[jnp.array(item.columns)]
        value -= item.smoothing * (coefficients @ item.matrix @ coefficients)
    return value


def _checked_theta(theta: ArrayLike, data: Observations, basis: Basis) -> Array:
    theta = jnp.asarray(theta)
    if theta.size != data.n_strata * basis.size:
        for_each = "" if data.strata is None else f" for each of {data.n_strata} strata"
        raise DataError(f"`theta` has shape {theta.shape}, but needs {basis.size} coefficients{for_each}.")
    return theta


def _checked_extra(params: Params, law: Law, data: Observations) -> dict[str, Array]:
    extra = {name: jnp.ravel(values) for name, values in params.extra.items()}
    given = {name: len(values) for name, values in extra.items()}
    needed = law.block_sizes(data)
    if given != needed:
        raise DataError(
            f"`params.extra` has vectors of the lengths {given}, but this model needs {needed}. "
            "Give the `frailty` or `cure` that the parameters belong to."
        )
    return extra
