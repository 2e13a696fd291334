"""The score and the information: autodiff of one row's likelihood, contracted with the design.

Here `params.theta` has a row for each stratum, even if there is only one.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpl.likelihood.design import Block, by_stratum, row_logliks, scalars_of, sum_blocks
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, RowModel, Scalars
from jaxmpl.runtime.arrays import materialized

# Its place among the parameters, after `β`.
_THETA = 1

# The log-likelihood, its score and the information.
Expanded = tuple[Float[Array, ""], Float[Array, " position"], Float[Array, "position position"]]


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the scalars. `second` has each pair once, unless it is zero."""

    loglik: Float[Array, " rows"]
    first: Scalars
    second: dict[tuple[str, str], Float[Array, " rows"]]

    def mixed(self, one: str, other: str) -> Float[Array, " rows"] | None:
        """The second derivative in two scalars; `None` if it is always zero."""
        return self.second.get((one, other), self.second.get((other, one)))


class Contracted(NamedTuple):
    """The score of each vector of parameters, and the information of each pair of them."""

    scores: list[Array]
    information: dict[tuple[int, int], Array]


def row_derivatives(model: RowModel, block: Block, weights: Array, scalars: Scalars) -> RowDerivatives:
    """The derivatives are multiplied by `weights`, and the value is not."""
    straight = {"a": scalars["a"]} if model.is_memoryless else {}

    def slopes(curved: Scalars) -> tuple[Scalars, Array]:
        values, pullback = jax.vjp(functools.partial(row_logliks, model, block), curved | straight)
        return pullback(weights)[0], values

    # `eta` goes first, so that its pass gives the one second derivative that a straight scalar has.
    names = sorted(set(scalars) - set(straight), key=lambda name: (name != "eta", name))
    first, along, values = jax.linearize(slopes, {name: scalars[name] for name in names}, has_aux=True)
    second: dict[tuple[str, str], Array] = {}
    for index, name in enumerate(names):
        # Rows are independent, so a tangent of ones gives every row's own second derivative.
        found = along({other: jnp.full_like(scalars[other], other == name) for other in names})
        second |= {(name, other): found[other] for other in [*names[index:], *(() if index else straight)]}
    return RowDerivatives(values, first, second)


def row_scores(block: Block, params: Params, first: Scalars) -> Float[Array, "position rows"]:
    """Each row's score, from its derivatives in the scalars."""
    parameters, count = _matrices_by_parameter(block, params), len(params.theta)
    scores = [_combined(block, parameters, index, first, count) for index in range(len(parameters))]
    return jnp.concatenate([score.reshape(-1, len(block.weights)) for score in scores])


def expand_rows(model: RowModel, blocks: Block, params: Params, store: bool = False) -> Expanded:
    """The log-likelihood of independent rows, its score and the information `G`.

    To `store` the rows' derivatives is faster, unless the result is itself to be differentiated.
    """

    def of_block(block: Block) -> tuple[Array, Contracted]:
        derivatives, scalars = (
            functools.partial(row_derivatives, model, block, block.weights),
            scalars_of(block, params),
        )
        found = materialized(derivatives, scalars, jnp.any(block.weights > 0)) if store else derivatives(scalars)
        return block.weights @ found.loglik, contracted(block, params, found)

    loglik, total = sum_blocks(of_block, blocks)
    return loglik, *assembled(total)


def contracted(block: Block, params: Params, found: RowDerivatives) -> Contracted:
    """The rows' weighted derivatives, times the design."""
    count, indices = len(params.theta), range(2 + len(params.extra))
    # `θ` stands on the left of each of its blocks, where it has an axis for the strata.
    order = [_THETA, 0, *indices[2:]]
    pairs = [(row, column) for at, row in enumerate(order) for column in order[at:]]
    parameters = _matrices_by_parameter(block, params)

    def score(index: int) -> Array:
        return _total(
            (by_stratum(matrix, block, count) if index == _THETA else matrix) @ found.first[name]
            for name, matrix in parameters[index].items()
        )

    def information(index: int, other: int) -> Array:
        factors = {
            column: {row: part for row in parameters[index] if (part := found.mixed(row, column)) is not None}
            for column in parameters[other]
        }
        return -_total(
            _combined(block, parameters, index, parts, count) @ parameters[other][column].T
            for column, parts in factors.items()
            if parts
        )

    return Contracted(list(map(score, indices)), {pair: information(*pair) for pair in pairs})


def assembled(total: Contracted) -> tuple[Float[Array, " position"], Float[Array, "position position"]]:
    """The score as one vector, and the information as one matrix."""
    scores, parts, indices = total.scores, dict(total.information), range(len(total.scores))
    own = jnp.eye(len(scores[_THETA]), dtype=bool)[:, None, :, None]
    parts[1, 1] = jnp.where(own, parts[1, 1][:, :, None, :], 0)
    parts = {(i, j): part.reshape(scores[i].size, scores[j].size) for (i, j), part in parts.items()}
    information = jnp.block([[parts[i, j] if (i, j) in parts else parts[j, i].T for j in indices] for i in indices])
    return jnp.concatenate([score.ravel() for score in scores]), information


def _matrices_by_parameter(block: Block, params: Params) -> list[dict[str, Array]]:
    """The derivatives of the scalars that depend on each."""
    names = [["eta"], BASELINE, *([name] for name in params.extra)]
    found = [{name: block.matrices[name] for name in own if name in block.matrices} for own in names]
    return [found[0] | (block.drifts or {}), *found[1:]]


def _combined(block: Block, parameters: list[dict[str, Array]], index: int, factors: Scalars, count: int) -> Array:
    """The sum of one parameter's matrices, each times a factor for each row."""
    total = _total(matrix * factors[name] for name, matrix in parameters[index].items() if name in factors)
    return by_stratum(total, block, count) if index == _THETA else total


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
