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

from jaxmpl.arrays import materialized
from jaxmpl.likelihood.design import Block, by_stratum, row_logliks, scalars_of, sum_blocks
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, RowModel, Scalars


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in the scalars. `second` has each pair once, unless it is zero."""

    loglik: Float[Array, " rows"]
    first: Scalars
    second: dict[tuple[str, str], Float[Array, " rows"]]

    def mixed(self, one: str, other: str) -> Float[Array, " rows"] | None:
        """The second derivative in two scalars; `None` if it is always zero."""
        return self.second.get((one, other), self.second.get((other, one)))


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


def row_scores(model: RowModel, block: Block, params: Params) -> Float[Array, "position rows"]:
    """Each row's score, unweighted."""
    first = jax.grad(lambda scalars: jnp.sum(row_logliks(model, block, scalars)))(scalars_of(block, params))
    scores = [_combined(block, names, first, len(params.theta)) for names in _scalars_by_parameter(block, params)]
    return jnp.concatenate([score.reshape(-1, len(block.weights)) for score in scores])


def design_loglik(model: RowModel, blocks: Block, params: Params) -> Float[Array, ""]:
    """The log-likelihood alone."""
    return sum_blocks(lambda block: block.weights @ row_logliks(model, block, scalars_of(block, params)), blocks)


def expand(
    model: RowModel, blocks: Block, params: Params, store: bool = False
) -> tuple[Float[Array, ""], Float[Array, " position"], Float[Array, "position position"]]:
    """The log-likelihood, its score and the information `G`.

    To `store` the rows' derivatives is faster, unless the result is itself to be differentiated.
    """
    count, parameters = len(params.theta), _scalars_by_parameter(blocks, params)
    # `θ` stands on the left of each of its blocks, where it has an axis for the strata.
    order = [1, 0, *range(2, len(parameters))]
    pairs = [(row, column) for at, row in enumerate(order) for column in order[at:]]

    def of_block(block: Block) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
        derivatives, scalars = (
            functools.partial(row_derivatives, model, block, block.weights),
            scalars_of(block, params),
        )
        found = materialized(derivatives, scalars, jnp.any(block.weights > 0)) if store else derivatives(scalars)

        def score(name: str) -> Array:
            matrix = by_stratum(block.matrices[name], block, count) if name in BASELINE else block.matrices[name]
            return matrix @ found.first[name]

        def information(rows: list[str], columns: list[str]) -> Array:
            factors = {
                column: {row: part for row in rows if (part := found.mixed(row, column)) is not None}
                for column in columns
            }
            return -_total(
                _combined(block, parts, parts, count) @ block.matrices[column].T
                for column, parts in factors.items()
                if parts
            )

        scores = [_total(map(score, names)) for names in parameters]
        return (
            block.weights @ found.loglik,
            scores,
            {(i, j): information(parameters[i], parameters[j]) for i, j in pairs},
        )

    loglik, scores, parts = sum_blocks(of_block, blocks)
    own = jnp.eye(count, dtype=bool)[:, None, :, None]
    parts[1, 1] = jnp.where(own, parts[1, 1][:, :, None, :], 0)
    parts = {(i, j): part.reshape(scores[i].size, scores[j].size) for (i, j), part in parts.items()}
    indices = range(len(parameters))
    information = jnp.block([[parts[i, j] if (i, j) in parts else parts[j, i].T for j in indices] for i in indices])
    return loglik, jnp.concatenate([score.ravel() for score in scores]), information


def _scalars_by_parameter(block: Block, params: Params) -> list[list[str]]:
    return [["eta"], [name for name in BASELINE if name in block.matrices], *([name] for name in params.extra)]


def _combined(block: Block, names: Iterable[str], factors: Scalars, count: int) -> Array:
    """The sum of one parameter's matrices, each times a factor for each row."""
    total = _total(block.matrices[name] * factors[name] for name in names)
    return by_stratum(total, block, count) if set(names) <= set(BASELINE) else total


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
