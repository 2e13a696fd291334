"""The score and the information, by the fast contraction: autodiff of one row's likelihood, times the design.

Here `params.theta` has a row for each stratum, even if there is only one.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmpl.hazards.transition import Scalars
from jaxmpl.likelihood.design import Design, by_stratum, row_logliks, scalars_of, sum_tiles
from jaxmpl.likelihood.params import BETA, THETA, Params, block_of, by_block
from jaxmpl.likelihood.rows import RowLaw
from jaxmpl.runtime import loops
from jaxmpl.runtime.arrays import materialized, sum_by

# On a CPU, XLA's product with up to so many columns takes twice as long as a product with each of them in turn.
_FEW_COLUMNS = 4


class Expanded(NamedTuple):
    """A log-likelihood to second order, in the flattened parameters. The information is minus the Hessian."""

    loglik: Float[Array, ""]
    score: Float[Array, " position"]
    information: Float[Array, "position position"]


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the scalars. `second` has each pair once, unless it is zero."""

    loglik: Float[Array, " rows"]
    first: Scalars
    second: dict[tuple[str, str], Float[Array, " rows"]]

    def mixed(self, one: str, other: str) -> Float[Array, " rows"] | None:
        """Return the second derivative in two scalars, or `None` if it is always zero."""
        return self.second.get((one, other), self.second.get((other, one)))

    def with_respect_to(self, name: str) -> Scalars:
        """Return the derivatives of `first` in one scalar, without those that are always zero."""
        seconds = {other: self.mixed(name, other) for other in self.first}
        return {other: second for other, second in seconds.items() if second is not None}


class Contracted(NamedTuple):
    """The score of each block of parameters, and the information of each pair of blocks."""

    scores: dict[str, Array]
    information: dict[tuple[str, str], Array]


def row_derivatives(law: RowLaw, design: Design, weights: Array, scalars: Scalars) -> RowDerivatives:
    """Differentiate each row twice in its scalars. The derivatives are weighted, and the value is not."""
    linear = {"a": scalars["a"]} if law.is_memoryless else {}

    def slopes(curved: Scalars) -> tuple[Scalars, Array]:
        logliks, pullback = jax.vjp(functools.partial(row_logliks, law, design), curved | linear)
        return pullback(weights)[0], logliks

    # `eta` goes first, so that its pass gives the one second derivative that a linear scalar has.
    names = sorted(set(scalars) - set(linear), key=lambda name: (name != "eta", name))
    first, change_along, logliks = jax.linearize(slopes, {name: scalars[name] for name in names}, has_aux=True)
    second = {}
    for index, name in enumerate(names):
        # Rows are independent, so a tangent of ones gives every row's own second derivative.
        changes = change_along({other: jnp.full_like(scalars[other], other == name) for other in names})
        partners = names[index:] if index else [*names, *linear]
        second.update({(name, other): changes[other] for other in partners})
    return RowDerivatives(logliks, first, second)


def expand_rows(law: RowLaw, tiles: Design, params: Params, store: bool = False) -> Expanded:
    """Return the log-likelihood of independent rows, with its score and its information.

    To `store` the rows' derivatives is faster, unless the result is itself to be differentiated.
    """

    def of_tile(tile: Design) -> tuple[Array, Contracted]:
        differentiate = functools.partial(row_derivatives, law, tile, tile.weights)
        scalars = scalars_of(tile, params)
        if store:
            derivatives = materialized(differentiate, scalars, jnp.any(tile.weights > 0))
        else:
            derivatives = differentiate(scalars)
        return tile.weights @ derivatives.loglik, contracted(tile, params, derivatives, store)

    loglik, total = sum_tiles(of_tile, tiles)
    return Expanded(loglik, *assembled(total, params))


def contracted(design: Design, params: Params, derivatives: RowDerivatives, store: bool = False) -> Contracted:
    """Multiply the rows' weighted derivatives by the design. With `store`, the result will not be differentiated."""
    jacobians = jacobians_by_block(design, params)
    strata = len(params.theta)
    product = _quick_product if store else _product

    def score(block: str) -> Array:
        products = []
        for name, matrix in jacobians[block].items():
            if block == THETA:
                matrix = by_stratum(matrix, design, strata)
            products.append(matrix @ derivatives.first[name])
        return _total(products)

    def information(left: str, right: str) -> Array:
        products = []
        for right_scalar, right_matrix in jacobians[right].items():
            seconds = {name: derivatives.mixed(name, right_scalar) for name in jacobians[left]}
            factors = {name: second for name, second in seconds.items() if second is not None}
            if factors:
                products.append(product(_combined(design, jacobians, left, factors, strata), right_matrix))
        return -_total(products)

    # `θ` stands on the left of each of its pairs, where it has an axis for the strata.
    blocks = [THETA, BETA, *params.extra]
    return Contracted(
        scores={block: score(block) for block in blocks},
        information={pair: information(*pair) for pair in itertools.combinations_with_replacement(blocks, 2)},
    )


def assembled(total: Contracted, params: Params) -> tuple[Float[Array, " position"], Float[Array, "position position"]]:
    """Return the score as one vector, and the information as one matrix."""
    sizes = {block: values.size for block, values in by_block(params).items()}

    def part(left: str, right: str) -> Array:
        if (left, right) not in total.information:
            return part(right, left).T
        information = total.information[left, right]
        if left == right == THETA:
            # No row is in two strata.
            same_stratum = jnp.eye(len(params.theta), dtype=bool)[:, None, :, None]
            information = jnp.where(same_stratum, information[:, :, None, :], 0)
        return information.reshape(sizes[left], sizes[right])

    score = jnp.concatenate([total.scores[block].ravel() for block in sizes])
    return score, jnp.block([[part(left, right) for right in sizes] for left in sizes])


def row_scores(design: Design, params: Params, first: Scalars) -> Float[Array, "position rows"]:
    """Return each row's score, from its derivatives in the scalars."""
    jacobians = jacobians_by_block(design, params)
    scores = [_combined(design, jacobians, block, first, len(params.theta)) for block in jacobians]
    return jnp.concatenate([score.reshape(-1, len(design.weights)) for score in scores])


def score_variance(
    scores: Float[Array, "rows columns"], weights: Float[Array, " rows"], cluster: Int[Array, " rows"] | None
) -> Float[Array, "columns columns"]:
    """Return `Σ s sᵀ` over the clusters, from the rows' unweighted scores. This is the middle of a robust covariance.

    Without clusters, a row of weight `w` stands for `w` independent subjects.
    """
    weighted = scores * weights[:, None]
    if cluster is None:
        return weighted.T @ scores
    totals = sum_by(cluster, weighted, len(cluster))
    return totals.T @ totals


def jacobians_by_block(design: Design, params: Params) -> dict[str, dict[str, Float[Array, "_ rows"]]]:
    """Return, for each block of parameters, the derivatives in it of the scalars that depend on it."""
    jacobians: dict[str, dict[str, Array]] = {block: {} for block in by_block(params)}
    for name, matrix in design.matrices.items():
        jacobians[block_of(name)][name] = matrix
    jacobians[BETA].update(design.drifts or {})
    return jacobians


def _combined(
    design: Design, jacobians: dict[str, dict[str, Array]], block: str, factors: Scalars, strata: int
) -> Array:
    """Return the sum of one block's matrices, each times its own factor for each row."""
    total = _total(matrix * factors[name] for name, matrix in jacobians[block].items() if name in factors)
    return by_stratum(total, design, strata) if block == THETA else total


def _product(left: Float[Array, "... rows"], right: Float[Array, "columns rows"]) -> Float[Array, "... columns"]:
    return left @ right.T


def _quick_product(left: Float[Array, "... rows"], right: Float[Array, "columns rows"]) -> Float[Array, "... columns"]:
    """Return the `_product`, in the form that is quickest on the device."""

    def by_column(left: Array, right: Array) -> Array:
        return jnp.stack([left @ column for column in right], axis=-1)

    if not 1 < len(right) <= _FEW_COLUMNS:
        return _product(left, right)
    return lax.platform_dependent(*loops.varying_alike((left, right)), cpu=by_column, numpy=_product, default=_product)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
