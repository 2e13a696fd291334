"""The log-likelihood of a whole design and its derivatives, whether its rows are independent or share frailties."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmpl.likelihood.derivatives import Expanded, expand_rows, row_scores
from jaxmpl.likelihood.design import Block, row_logliks, scalars_of, sum_blocks
from jaxmpl.likelihood.frailty.clusters import Clusters
from jaxmpl.likelihood.frailty.information import cluster_slopes, expand_clusters
from jaxmpl.likelihood.frailty.model import FrailtyModel
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.row_model import RowModel, Scalars


def design_loglik(model: RowModel, blocks: Block, params: Params) -> Float[Array, ""]:
    """The log-likelihood alone."""
    if isinstance(model, FrailtyModel):
        clusters = Clusters.at(model, blocks, params)
        return clusters.copies @ clusters.posterior().loglik
    return sum_blocks(lambda block: block.weights @ row_logliks(model, block, scalars_of(block, params)), blocks)


def row_slopes(model: RowModel, blocks: Block, params: Params) -> Scalars:
    """Its derivatives in each row's scalars, for each unit of that row's weight."""
    if isinstance(model, FrailtyModel):
        return cluster_slopes(model, blocks, params)

    def of_block(block: Block) -> Scalars:
        return jax.grad(lambda scalars: jnp.sum(row_logliks(model, block, scalars)))(scalars_of(block, params))

    return lax.map(jax.checkpoint(of_block), blocks)


def design_score(model: RowModel, blocks: Block, params: Params) -> Float[Array, " position"]:
    """Its score, which is not going to be differentiated."""
    if not isinstance(model, FrailtyModel):
        return flatten(jax.grad(design_loglik, 2)(model, blocks, params))
    parts = blocks, cluster_slopes(model, blocks, params, store=True)
    return jnp.sum(lax.map(lambda part: row_scores(part[0], params, part[1]) @ part[0].weights, parts), axis=0)


def expand(model: RowModel, blocks: Block, params: Params, store: bool = False) -> Expanded:
    """With its score and information. With `store`, the result is not going to be differentiated."""
    if isinstance(model, FrailtyModel):
        return expand_clusters(model, blocks, params, store)
    return expand_rows(model, blocks, params, store)
